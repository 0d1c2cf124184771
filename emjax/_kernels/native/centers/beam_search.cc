// The pass `beam`: one step of the beam search with which a residual quantiser encodes rows. Each
// row holds b residuals, and keeps the b closest pairs of a residual and a centre.
#include "runtime/rows.h"

namespace emjax {
namespace {

// The lowest costs so far in each lane, in order, with the numbers of their pairs.
template <class T>
class Ranking {
 public:
  explicit Ranking(Index size) : size_(size), costs_(size), pairs_(size) {}

  void clear() {
    std::fill_n(costs_.data(), size_, splat(kInfinity<T>));
    std::fill_n(pairs_.data(), size_, splat<Int<T>>(-1));
  }

  EMJAX_INLINE void offer(Vec<T> cost, Index pair) {
    Vec<T>* costs = costs_.data();
    if (not_above<T>(cost, costs[size_ - 1]) == 0) return;
    Ints<T>*pairs = pairs_.data(), moving = splat(static_cast<Int<T>>(pair)), moves{};
    for (Index place = 0; place < size_; ++place) {
      moves |= cost < costs[place];
      const Vec<T> held = costs[place];
      const Ints<T> holder = pairs[place];
      costs[place] = moves ? cost : held, pairs[place] = moves ? moving : holder;
      cost = moves ? held : cost, moving = moves ? holder : moving;
    }
  }

  Label pair(Index place, Index lane) const { return static_cast<Label>(pairs_[place][lane]); }

 private:
  Index size_;
  Buffer<Vec<T>> costs_;
  Buffer<Ints<T>> pairs_;
};

template <class T>
void beam(Call& call) {
  const auto residuals = call.input<T>("nbd");
  const auto open = call.input<Label>("");
  const auto all_centers = call.input<T>("kd");
  const auto all = call.output<Label>("nb");
  const Index n = call.length('n'), b = call.length('b'), d = call.length('d'),
              k = call.length('k');
  const double cycles = row_cycles<T>(d, b * k);
  call.for_each_problem(n * cycles, [&](Index p, const Pool& pool) {
    const T *x = residuals[p], *centers = all_centers[p];
    const Index count = std::min<Index>(*open[p], b);
    Label* chosen = all[p];
    pool.for_each(Chunks(n, cycles, kTile), [&](Index begin, Index end) {
      const Watch& watch = Watch::current();
      const Buffer<T> tile(d, kTile);
      std::vector<Ranking<T>> rankings;
      rankings.reserve(kTile / kLanes<T>);
      for (Index v = 0; v < kTile / kLanes<T>; ++v) rankings.emplace_back(b);
      for (Index first = begin; first < end; first += kTile) {
        for (auto& ranking : rankings) ranking.clear();
        for (Index parent = 0; parent < count; ++parent) {
          watch.check();
          const auto row = [=](Index i) {
            return x + (std::min(first + i, n - 1) * b + parent) * d;
          };
          load_tile(row, d, T{1}, tile.data());
          for (Index at = 0; at < kTile; at += kSlab<T>) {
            slab_distances(&tile[at], d, centers, k, [&](Index j, int v, Vec<T> cost) EMJAX_INLINE {
              rankings[at / kLanes<T> + v].offer(cost, parent * k + j);
            });
          }
        }
        for (Index i = 0; i < std::min(kTile, end - first); ++i) {
          for (Index place = 0; place < b; ++place) {
            chosen[(first + i) * b + place] = rankings[i / kLanes<T>].pair(place, i % kLanes<T>);
          }
        }
      }
    });
  });
}

EMJAX_PASS(beam);

}  // namespace
}  // namespace emjax
