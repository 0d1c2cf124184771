// The three passes of DBSCAN: find the core rows, connect them, and label the rows near them.
#include <atomic>

#include "graphs/union_find.h"
#include "neighbors/kd_search.h"

namespace emjax {
namespace {

// The weight within reach of each row, counted until it is `enough`.
template <class T>
std::vector<double> masses(const Space<T>& space, T radius, T enough, const Pool& pool) {
  Boxes<T> all(space, space.present(), pool);
  Progress progress("core rows", all.size);
  all.add_screen(pool);
  std::vector<double> mass(space.n);
  from_each_leaf(all, radius, pool, [&](Probe<T>& probe, Index leaf) {
    double own[kTile] = {};
    probe.search(all, kEvery, kEvery, [&](Index place, unsigned lanes, const T* /*squares*/) {
      const T weight = space.weights[all.rows[place]];
      for_each_bit(lanes, [&](int i) {
        own[i] += weight;
        if (own[i] >= enough) probe.reach[i] = -1;
      });
    });
    for (Index i = 0; i < all.count_in(leaf); ++i) mass[all.rows[leaf * kTile + i]] = own[i];
    progress.add(all.count_in(leaf));
  });
  return mass;
}

// Joins the places of core rows that are within reach. Two boxes that already lie in one set have
// nothing to add.
template <class T>
void connect(const Boxes<T>& cores, T radius, Forest& forest, const Pool& pool) {
  using Node = typename Boxes<T>::Node;
  std::vector<std::atomic<bool>> united(2 * cores.leaves);
  const auto leaf_is_united = [&](Index leaf) {
    const Index first = leaf * kTile, root = forest.find(first);
    Index i = 1;
    while (i < cores.count_in(leaf) && forest.find(first + i) == root) ++i;
    return i == cores.count_in(leaf);
  };
  const std::function<bool(const Node&)> is_united = [&](const Node& node) {
    if (united[node.number]) return true;
    const bool found =
        node.is_leaf() ? leaf_is_united(node.first)
                       : forest.find(node.first * kTile) == forest.find(node.middle() * kTile) &&
                             is_united(node.left()) && is_united(node.right());
    if (found) united[node.number] = true;
    return found;
  };
  Progress progress("clusters", cores.size);
  from_each_leaf(cores, radius, pool, [&](Probe<T>& probe, Index leaf) {
    const Index first = leaf * kTile;
    Index roots[kTile];
    std::fill_n(roots, kTile, -1);
    bool whole = false;
    const auto wanted = [&](const Node& node) {
      if (node.first > leaf) return 0U;
      whole = whole || leaf_is_united(leaf);
      const bool adds_nothing =
          whole && is_united(node) && forest.find(node.first * kTile) == forest.find(first);
      return adds_nothing ? 0U : kAllLanes;
    };
    const auto cares = [&](Index place) {
      return whole && forest.find(place) == forest.find(first) ? 0U : kAllLanes;
    };
    probe.search(cores, wanted, cares, [&](Index place, unsigned lanes, const T* /*squares*/) {
      Index root = forest.find(place);
      for_each_bit(lanes, [&](int i) {
        if (roots[i] != root) roots[i] = root = forest.join(first + i, root);
      });
    });
    progress.add(cores.count_in(leaf));
  });
}

// Numbers the sets by their first row.
template <class T>
void number_in_order(const Boxes<T>& cores, Forest& forest, Index n, Label* labels) {
  std::fill_n(labels, n, -1);
  for (Index at = 0; at < cores.size; ++at) {
    labels[cores.rows[at]] = static_cast<Label>(forest.find(at));
  }
  std::vector<Label> numbers(cores.size, -1);
  Label count = 0;
  for (Index i = 0; i < n; ++i) {
    if (labels[i] < 0) continue;
    if (numbers[labels[i]] < 0) numbers[labels[i]] = count++;
    labels[i] = numbers[labels[i]];
  }
}

// Gives each row of the `fringe` the lowest label among the core rows within its reach.
template <class T>
void spread(const Boxes<T>& fringe, const Boxes<T>& cores, T radius, Label* labels,
            const Pool& pool) {
  Progress progress("border rows", fringe.size);
  from_each_leaf(fringe, radius, pool, [&](Probe<T>& probe, Index leaf) {
    probe.search(cores, kEvery, kEvery, [&](Index place, unsigned lanes, const T* /*squares*/) {
      const Label offer = labels[cores.rows[place]];
      for_each_bit(lanes, [&](int i) {
        Label& own = labels[fringe.rows[leaf * kTile + i]];
        if (own < 0 || offer < own) own = offer;
        if (own == 0) probe.reach[i] = -1;
      });
    });
    progress.add(fringe.count_in(leaf));
  });
}

// The radius is squared. It gives the labels, and 1 for each core row.
template <class T>
void dbscan(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto radii = call.input<T>(""), enough = call.input<T>("");
  const auto labels = call.output<Label>("n"), flags = call.output<Label>("n");
  const Index n = call.length('n'), d = call.length('d');
  call.for_each_problem(n * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d};
    const T radius = *radii[p];
    const std::vector<double> mass = masses(space, radius, *enough[p], pool);
    Label* core = flags[p];
    for (Index i = 0; i < n; ++i) core[i] = mass[i] > 0 && mass[i] >= *enough[p] ? 1 : 0;
    Boxes<T> cores(space, space.rows_where([&](Index i) { return core[i] != 0; }), pool);
    cores.add_screen(pool);
    Forest forest(cores.size);
    connect(cores, radius, forest, pool);
    number_in_order(cores, forest, n, labels[p]);
    const auto is_fringe = [&](Index i) { return core[i] == 0 && mass[i] > space.weights[i]; };
    spread(Boxes<T>(space, space.rows_where(is_fringe), pool), cores, radius, labels[p], pool);
  });
}

EMJAX_PASS(dbscan);

}  // namespace
}  // namespace emjax
