// The pass `cholesky`: the lower triangular L with L Lᵀ = A, and its inverse. The results are not
// finite unless A is positive definite. Each M-step factors a batch of small matrices, and LAPACK
// must not be given a batch.
#include <algorithm>
#include <cmath>

#include "runtime/call.h"

namespace emjax {
namespace {

// Row j of [A | I] becomes row j of [Lᵀ | L⁻¹] once the rows above it have been taken out.
template <class T>
void factor(const T* matrix, Index d, T* lower, T* inverse) {
  const Index half = round_up(d, kLanes<T>), width = 2 * half;
  const Buffer<T> buffer(d, width);
  T* const table = buffer.data();
  stoppable_fill<T>(table, d * width, 0);
  const Watch& watch = Watch::current();
  for (Index j = 0; j < d; ++j) {
    watch.check();
    T* const row = table + j * width;
    std::copy_n(matrix + j * d, d, row);
    row[half + j] = 1;
    // Only the columns from j of the left half, and up to j of the right, are of use.
    const Index from = j / kLanes<T>, to = half / kLanes<T> + from + 1;
    const auto eliminate = [&](auto size, Index first) EMJAX_INLINE {
      const Index at = first * kLanes<T>;
      Vec<T> sums[size.value];
      for (int v = 0; v < size.value; ++v) sums[v] = load(row + at + v * kLanes<T>);
      for (Index i = std::max<Index>(at - half, 0); i < j; ++i) {
        const T* above = table + i * width;
        for (int v = 0; v < size.value; ++v) sums[v] -= above[j] * load(above + at + v * kLanes<T>);
      }
      for (int v = 0; v < size.value; ++v) store(row + at + v * kLanes<T>, sums[v]);
    };
    in_groups<6>(to, eliminate, from);
    const T pivot = std::sqrt(row[j]);
    for (Index v = from; v < to; ++v) store(row + v * kLanes<T>, load(row + v * kLanes<T>) / pivot);
    for (Index a = 0; a < d; ++a) {
      lower[j * d + a] = a <= j ? table[a * width + j] : 0;
      inverse[j * d + a] = a <= j ? row[half + a] : 0;
    }
  }
}

template <class T>
void cholesky(Call& call) {
  const auto matrices = call.input<T>("dd");
  const auto lower = call.output<T>("dd"), inverse = call.output<T>("dd");
  const Index d = call.length('d');
  const auto side = static_cast<double>(d + 4);
  call.for_each_problem(side * side * (2 + side / kLanes<T>), [&](Index p, const Pool& /*pool*/) {
    factor(matrices[p], d, lower[p], inverse[p]);
  });
}

EMJAX_PASS(cholesky);

}  // namespace
}  // namespace emjax
