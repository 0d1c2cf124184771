// The pass `rivals`: the squared distance from each row to the nearest centre other than the one
// that it is labelled with. It tells what moving the row to another cluster would cost.
#include "runtime/rows.h"

namespace emjax {
namespace {

// With `sizes`, (k,), each distance is first multiplied by size / (size + the row's weight).
template <class T>
void find_second_nearest(const Rows<T>& rows, const T* centers, Index k, const Label* labels,
                         const T* sizes, Index begin, Index end, T* out) {
  const Buffer<T> tile(rows.d, kTile);
  const Watch& watch = Watch::current();
  for (Index first = begin; first < end; first += kTile) {
    watch.check();
    load_tile(rows, first, tile.data());
    const Index count = std::min(kTile, end - first);
    Int<T> assigned[kTile] = {};
    T weights[kTile] = {}, found[kTile];
    for (Index i = 0; i < count; ++i)
      assigned[i] = labels[first + i], weights[i] = rows.weight(first + i);
    for (Index at = 0; at < kTile; at += kSlab<T>) {
      Vec<T> least[2] = {splat(kInfinity<T>), splat(kInfinity<T>)};
      slab_distances(&tile[at], rows.d, centers, k, [&](Index j, int v, Vec<T> costs) EMJAX_INLINE {
        const Index lanes = at + v * kLanes<T>;
        if (sizes != nullptr) costs *= sizes[j] / (sizes[j] + load(weights + lanes));
        least[v] =
            load(assigned + lanes) == static_cast<Int<T>>(j) ? least[v] : min(costs, least[v]);
      });
      for (int v = 0; v < 2; ++v) store(found + at + v * kLanes<T>, least[v]);
    }
    std::copy_n(found, count, out + first);
  }
}

template <class T>
void rivals(Call& call) {
  const BatchedRows<T> rows(call);
  const auto centers = call.input<T>("kd");
  const auto labels = call.input<Label>("n");
  const auto sizes = call.input<T>("k?");
  const auto out = call.output<T>("n");
  const Index k = call.length('k');
  const double cycles = row_cycles<T>(rows.d, k);
  call.for_each_problem(rows.n * cycles, [&](Index p, const Pool& pool) {
    T* found = rows.cleared(out, p);
    pool.for_each(Chunks(rows[p].n, cycles, kTile), [&](Index begin, Index end) {
      find_second_nearest(rows[p], centers[p], k, labels[p], sizes[p], begin, end, found);
    });
  });
}

EMJAX_PASS(rivals);

}  // namespace
}  // namespace emjax
