// The pass `peaks`, which ends mean shift. It takes the highest seed, drops those near it, and so
// on. Then it gives each row its nearest peak. Both go through k-d trees, since there may be about
// as many peaks as rows.
#include <tuple>

#include "neighbors/kd_search.h"

namespace emjax {
namespace {

// Returns the seeds that are peaks, highest first, and at most one more than there is `room` for.
template <class T>
std::vector<Label> highest_apart(const Space<T>& seeds, T squared_width, Index room,
                                 const Pool& pool) {
  const KdTree<T> tree(seeds, seeds.present(), pool);
  std::vector<Index> order(tree.size);
  std::iota(order.begin(), order.end(), 0);
  // A tie goes to the greater first coordinate, whatever the order of the rows.
  const auto rank = [&](Index place) {
    const Label row = tree.rows[place];
    return std::tuple(-seeds.weights[row], -min(seeds.at(row, 0), kInfinity<T>), row);
  };
  stoppable_sort(order.begin(), order.end(), [&](Index a, Index b) { return rank(a) < rank(b); });
  std::vector<Label> found;
  std::vector<bool> is_dropped(tree.size);
  KdSearch<T> search(seeds.d);
  for (const Index peak : order) {
    if (is_dropped[peak]) continue;
    found.push_back(tree.rows[peak]);
    if (static_cast<Index>(found.size()) > room) break;
    search.start(tree, [&](Index /*i*/) { return peak; }, 1, squared_width);
    search.visit_places(
        tree, kEvery, kEvery,
        [&](Index place, unsigned /*lanes*/, const T* /*squares*/) { is_dropped[place] = true; });
  }
  return found;
}

// The outputs are the peaks, (room, d); their number; each row's nearest, and its squared distance;
// and 1 if the room ran out.
template <class T>
void peaks(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto all_seeds = call.input<T>("ds"), masses = call.input<T>("s");
  const auto squared_widths = call.input<T>("");
  const auto centers = call.output<T>("kd");
  const auto counts = call.output<Label>(""), all_labels = call.output<Label>("n");
  const auto all_squares = call.output<T>("n");
  const auto is_cut_short = call.output<Label>("");
  const Index n = call.length('n'), d = call.length('d'), s = call.length('s');
  const Index room = call.length('k');
  call.for_each_problem((n + s) * row_cycles<T>(d, 1024), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d}, seeds{all_seeds[p], masses[p], s, d};
    std::vector<Label> found = highest_apart(seeds, *squared_widths[p], room, pool);
    *is_cut_short[p] = static_cast<Index>(found.size()) > room ? 1 : 0;
    found.resize(found.size() - *is_cut_short[p]);
    *counts[p] = static_cast<Label>(found.size());
    std::fill_n(centers[p], room * d, 0);
    std::vector<Label> numbers(s);
    for (Label j = 0; j < *counts[p]; ++j) {
      numbers[found[j]] = j;
      for (Index a = 0; a < d; ++a) centers[p][j * d + a] = seeds.at(found[j], a);
    }
    Label* labels = all_labels[p];
    T* squares = all_squares[p];
    std::fill_n(labels, n, 0), std::fill_n(squares, n, kInfinity<T>);
    const KdTree<T> rows(space, space.present(), pool), tops(seeds, found, pool);
    from_each_leaf(rows, std::numeric_limits<T>::max(), pool, [&](KdSearch<T>& search, Index leaf) {
      search.visit_places(tops, kEvery, kEvery, [&](Index place, unsigned lanes, const T* to_peak) {
        const Label number = numbers[tops.rows[place]];
        for_each_bit(lanes, [&](int i) {
          const Label row = rows.rows[leaf * kTile + i];
          if (std::pair(to_peak[i], number) >= std::pair(squares[row], labels[row])) return;
          search.reach[i] = squares[row] = to_peak[i], labels[row] = number;
        });
      });
    });
  });
}

EMJAX_PASS(peaks);

}  // namespace
}  // namespace emjax
