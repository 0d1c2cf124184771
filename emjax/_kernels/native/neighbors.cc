// For each of the first q rows, its m nearest others that are present; a tie goes to the first.
#include "probe.h"

namespace emjax {
namespace {

// Keeps m neighbours in order. Returns the squared distance of the last.
template <class T>
T insert(T square, Label row, Index m, T* squares, Label* rows) {
  const auto precedes = [&](Index at) {
    return square < squares[at] || (square == squares[at] && row < rows[at]);
  };
  if (precedes(m - 1)) {
    Index at = m - 1;
    for (; at > 0 && precedes(at - 1); --at) squares[at] = squares[at - 1], rows[at] = rows[at - 1];
    squares[at] = square, rows[at] = row;
  }
  return squares[m - 1];
}

template <class T>
void find_neighbors(const Boxes<T>& own, const Boxes<T>& others, Index m, T* squares, Label* rows,
                    const Pool& pool) {
  from_each_leaf(own, std::numeric_limits<T>::max(), pool, [&](Probe<T>& probe, Index leaf) {
    const Label* asking = &own.rows[leaf * kTile];
    for (Index i = 0; i < own.count_in(leaf); ++i) {
      std::fill_n(squares + asking[i] * m, m, kInfinity<T>);
      std::fill_n(rows + asking[i] * m, m, asking[i]);
    }
    // A row that has m copies can gain only from earlier ones.
    const auto wanted = [&](const auto& node) {
      unsigned lanes = kAllLanes;
      for_each_bit(~probe.within(splat(std::numeric_limits<T>::min())) & probe.real(), [&](int i) {
        if (others.first_row(node) > rows[asking[i] * m + m - 1]) lanes ^= 1U << i;
      });
      return lanes;
    };
    probe.search(others, wanted, [&](Index place, unsigned lanes, const T* found) {
      const Label row = others.rows[place];
      for_each_bit(lanes, [&](int i) {
        if (row == asking[i]) return;
        const T last = insert(found[i], row, m, squares + asking[i] * m, rows + asking[i] * m);
        probe.reach[i] = min(last, probe.reach[i]);
      });
    });
  });
}

template <class T>
void neighbors(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto squares = call.output<T>("qm");
  const auto rows = call.output<Label>("qm");
  const Index n = call.length('n'), d = call.length('d'), m = call.length('m');
  const Index q = call.length('q');
  if (q > n) throw std::invalid_argument("more rows ask for neighbours than there are");
  call.for_each_problem(q * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d};
    const Boxes<T> present(space, space.present(), pool);
    // The rows that are present have their tree already.
    if (q == n) find_neighbors(present, present, m, squares[p], rows[p], pool);
    const auto is_left = [&](Index i) { return i < q && (q < n || !(space.weights[i] > 0)); };
    const Boxes<T> rest(space, space.rows_where(is_left), pool);
    find_neighbors(rest, present, m, squares[p], rows[p], pool);
  });
}

EMJAX_PASS(neighbors);

}  // namespace
}  // namespace emjax
