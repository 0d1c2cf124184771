// The pass `survey`, which every fit runs first. It finds the extremes of the input, from which
// Python tells whether the values are valid and which scale keeps their squares from overflowing.
#include <cmath>
#include <mutex>

#include "runtime/rows.h"

namespace emjax {
namespace {

// Returns the largest magnitude in a row. It is not finite if the row holds infinity, or holds NaN
// although `gaps` does not allow missing values.
template <class T>
T row_size(const T* row, Index d, bool gaps) {
  // Magnitudes sort like their bits, with NaN above infinity.
  constexpr Int<T> kMagnitude = std::numeric_limits<Int<T>>::max();
  const Int<T> highest = gaps ? bit_cast<Int<T>>(kInfinity<T>) : kMagnitude;
  const auto sized = [&](auto bits) {
    bits &= kMagnitude;
    return bits > highest ? decltype(bits){} : bits;
  };
  if (d <= kFewFeatures) {
    Int<T> size = 0;
    for (Index a = 0; a < d; ++a) size = max(sized(bit_cast<Int<T>>(row[a])), size);
    return bit_cast<T>(size);
  }
  Ints<T> sizes{};
  Index a = 0;
  for (; a + kLanes<T> <= d; a += kLanes<T>) {
    sizes = max(sized(bit_cast<Ints<T>>(load(row + a))), sizes);
  }
  if (a < d) sizes = max(sized(bit_cast<Ints<T>>(load_first(row + a, d - a))), sizes);
  return bit_cast<T>(fold<Int<T>>(sizes, [](Ints<T> x, Ints<T> y) { return max(x, y); }));
}

// The extremes of the sizes of the rows that are present. Any order of merging gives the same.
template <class T>
struct Extremes {
  T largest = 0, smallest = kInfinity<T>, smallest_ordinary = kInfinity<T>;
  Index present = 0;
  bool sound = true;

  void merge(const Extremes& other) {
    largest = max(other.largest, largest);
    smallest = min(other.smallest, smallest);
    smallest_ordinary = min(other.smallest_ordinary, smallest_ordinary);
    present += other.present;
    sound &= other.sound;
  }
};

template <class T>
Extremes<T> extremes_of(const Rows<T>& rows, Index begin, Index end, T ordinary, bool gaps) {
  Extremes<T> found;
  for (Index i = begin; i < end; ++i) {
    if (rows.weights != nullptr) {
      found.sound &= rows.weights[i] >= 0 && rows.weights[i] < kInfinity<T>;
      if (!(rows.weights[i] > 0)) continue;
    }
    const T size = row_size(rows[i], rows.d, gaps) * rows.scale;
    const bool finite = size < kInfinity<T>;
    found.merge({finite ? size : 0, size, size >= ordinary ? size : kInfinity<T>, 1, finite});
  }
  return found;
}

template <class T>
void survey(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto ordinary = call.input<T>("");
  const auto gaps = call.input<Label>("");
  const auto largest = call.output<T>(""), smallest = call.output<T>("");
  const auto smallest_ordinary = call.output<T>("");
  const auto present = call.output<Label>(""), sound = call.output<Label>("");
  const double cycles = row_cycles<T>(all_rows.d, 0);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    Extremes<T> all;
    std::mutex mutex;
    pool.for_each(Chunks(rows.n, cycles), [&](Index begin, Index end) {
      const Extremes<T> found = extremes_of(rows, begin, end, *ordinary[p], *gaps[p] != 0);
      const std::scoped_lock lock(mutex);
      all.merge(found);
    });
    *largest[p] = all.largest;
    *smallest[p] = all.smallest;
    *smallest_ordinary[p] = all.smallest_ordinary;
    *present[p] = static_cast<Label>(std::min<Index>(all.present, INT32_MAX));
    *sound[p] = all.sound ? 1 : 0;
  });
}

EMJAX_PASS(survey);

}  // namespace
}  // namespace emjax
