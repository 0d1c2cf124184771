// The pass `dbscan`. It searches a k-d tree three times: to find the core rows, to connect them,
// and to label the border rows near them. No list of neighbours is kept, so memory stays linear in
// the rows at any radius.
#include <atomic>

#include "graphs/union_find.h"
#include "neighbors/kd_search.h"

namespace emjax {
namespace {

// Returns the weight within reach of each row, counted only until it is `enough`.
template <class T>
std::vector<double> masses(const Space<T>& space, T radius, T enough, const Pool& pool) {
  KdTree<T> all(space, space.present(), pool);
  Progress progress("core rows", all.size);
  all.add_screen(pool);
  std::vector<double> mass(space.n);
  from_each_leaf(all, radius, pool, [&](KdSearch<T>& search, Index leaf) {
    double totals[kTile] = {};
    search.visit_places(all, kEvery, kEvery,
                        [&](Index place, unsigned lanes, const T* /*squares*/) {
                          const T weight = space.weights[all.rows[place]];
                          for_each_bit(lanes, [&](int i) {
                            totals[i] += weight;
                            if (totals[i] >= enough) search.reach[i] = -1;
                          });
                        });
    for (Index i = 0; i < all.count_in(leaf); ++i) mass[all.rows[leaf * kTile + i]] = totals[i];
    progress.add(all.count_in(leaf));
  });
  return mass;
}

// Joins the places of core rows that are within reach of each other. A node is *united* once all
// its places are in one set. Two united nodes of the same set need not be compared.
template <class T>
void connect(const KdTree<T>& cores, T radius, UnionFind& sets, const Pool& pool) {
  using Node = typename KdTree<T>::Node;
  std::vector<std::atomic<bool>> united(2 * cores.leaves);
  const auto leaf_is_united = [&](Index leaf) {
    const Index first = leaf * kTile, root = sets.find(first);
    Index i = 1;
    while (i < cores.count_in(leaf) && sets.find(first + i) == root) ++i;
    return i == cores.count_in(leaf);
  };
  const std::function<bool(const Node&)> is_united = [&](const Node& node) {
    if (united[node.number]) return true;
    const bool found = node.is_leaf()
                           ? leaf_is_united(node.first)
                           : sets.find(node.first * kTile) == sets.find(node.middle() * kTile) &&
                                 is_united(node.left()) && is_united(node.right());
    if (found) united[node.number] = true;
    return found;
  };
  Progress progress("clusters", cores.size);
  from_each_leaf(cores, radius, pool, [&](KdSearch<T>& search, Index leaf) {
    const Index first = leaf * kTile;
    Index roots[kTile];
    std::fill_n(roots, kTile, -1);
    bool whole = false;
    const auto wanted = [&](const Node& node) {
      if (node.first > leaf) return 0U;
      whole = whole || leaf_is_united(leaf);
      const bool adds_nothing =
          whole && is_united(node) && sets.find(node.first * kTile) == sets.find(first);
      return adds_nothing ? 0U : kAllLanes;
    };
    const auto cares = [&](Index place) {
      return whole && sets.find(place) == sets.find(first) ? 0U : kAllLanes;
    };
    search.visit_places(cores, wanted, cares,
                        [&](Index place, unsigned lanes, const T* /*squares*/) {
                          Index root = sets.find(place);
                          for_each_bit(lanes, [&](int i) {
                            if (roots[i] != root) roots[i] = root = sets.join(first + i, root);
                          });
                        });
    progress.add(cores.count_in(leaf));
  });
}

// Numbers the sets by their first row.
template <class T>
void number_in_order(const KdTree<T>& cores, UnionFind& sets, Index n, Label* labels) {
  std::fill_n(labels, n, -1);
  for (Index at = 0; at < cores.size; ++at) {
    labels[cores.rows[at]] = static_cast<Label>(sets.find(at));
  }
  std::vector<Label> numbers(cores.size, -1);
  Label count = 0;
  for (Index i = 0; i < n; ++i) {
    if (labels[i] < 0) continue;
    if (numbers[labels[i]] < 0) numbers[labels[i]] = count++;
    labels[i] = numbers[labels[i]];
  }
}

// Gives each `border` row the lowest label among the core rows within its reach.
template <class T>
void label_border(const KdTree<T>& border, const KdTree<T>& cores, T radius, Label* labels,
                  const Pool& pool) {
  Progress progress("border rows", border.size);
  from_each_leaf(border, radius, pool, [&](KdSearch<T>& search, Index leaf) {
    search.visit_places(cores, kEvery, kEvery,
                        [&](Index place, unsigned lanes, const T* /*squares*/) {
                          const Label offer = labels[cores.rows[place]];
                          for_each_bit(lanes, [&](int i) {
                            Label& label = labels[border.rows[leaf * kTile + i]];
                            if (label < 0 || offer < label) label = offer;
                            if (label == 0) search.reach[i] = -1;
                          });
                        });
    progress.add(border.count_in(leaf));
  });
}

// The radius is squared. The outputs are the labels, and a flag that is 1 for each core row.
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
    KdTree<T> cores(space, space.rows_where([&](Index i) { return core[i] != 0; }), pool);
    cores.add_screen(pool);
    UnionFind sets(cores.size);
    connect(cores, radius, sets, pool);
    number_in_order(cores, sets, n, labels[p]);
    const auto is_border = [&](Index i) { return core[i] == 0 && mass[i] > space.weights[i]; };
    label_border(KdTree<T>(space, space.rows_where(is_border), pool), cores, radius, labels[p],
                 pool);
  });
}

EMJAX_PASS(dbscan);

}  // namespace
}  // namespace emjax
