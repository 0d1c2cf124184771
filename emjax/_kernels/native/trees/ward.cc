// The pass `ward`: Ward's merges, by following a chain of nearest neighbours until two clusters are
// each other's nearest. It works on the clusters' centres, so it needs no matrix of distances.
// With many features, ward_rounds.h takes over.
#include <mutex>

#include "trees/ward_rounds.h"

namespace emjax {
namespace {

// The clusters, one in each *slot*, in the order of their rows and transposed for vector loads. A
// centre is a row plus an offset, so that it is not rounded to the coarse steps that floats have
// far from 0.
template <class T>
class Centroids {
 public:
  struct Slot {
    Label row;
    T formed;  // the height of its last merge
  };

  explicit Centroids(const Space<T>& space)
      : d_(space.d),
        values_(ceil_div(space.n, kWidth), 2 * d_ * kWidth),
        sizes_(round_up(space.n, kWidth)),
        open_(sizes_.size()),
        query_(2, d_) {
    stoppable_fill<T>(values_.data(), round_up(space.n, kWidth) * 2 * d_, 0);
    const Watch& watch = Watch::current();
    for (const Label row : space.present()) {
      watch.check();
      const Index at = size();
      for (Index a = 0; a < d_; ++a) value(at, 2 * a) = space.at(row, a);
      open_[at] = sizes_[at] = space.weights[row];
      slots.push_back({row, 0});
    }
  }

  Index size() const { return static_cast<Index>(slots.size()); }
  Index first_alive() const {
    return std::find_if(sizes_.begin(), sizes_.end(), [](T weight) { return weight > 0; }) -
           sizes_.begin();
  }

  // Leaves a slot out of the searches until it merges.
  void close(Index slot) { open_[slot] = 0; }

  // Returns the least cost of a merge with an open slot, and the first slot that has it.
  std::pair<T, Index> nearest(Index slot, const Pool& pool) {
    for (Index a = 0; a < 2 * d_; ++a) query_[a] = value(slot, a);
    std::pair<T, Index> best{kInfinity<T>, 0};
    std::mutex mutex;
    const Chunks chunks(ceil_div(size(), kWidth), 8.0 * static_cast<double>(d_ + 4));
    pool.for_each(chunks, [&](Index begin, Index end) {
      const std::pair<T, Index> found = nearest_in(begin, end, sizes_[slot]);
      const std::scoped_lock lock(mutex);
      best = std::min(best, found);
    });
    return best;
  }

  void merge(Index gone, Index kept) {
    const T total = sizes_[kept] + sizes_[gone], share = sizes_[gone] / total;
    for (Index a = 0; a < 2 * d_; a += 2) {
      const T apart = value(gone, a) - value(kept, a);
      value(kept, a + 1) += share * (apart + (value(gone, a + 1) - value(kept, a + 1)));
    }
    open_[kept] = sizes_[kept] = total;
    open_[gone] = sizes_[gone] = 0;
  }

  // Drops the slots that have gone, and returns the new place of each.
  std::vector<Index> compact() {
    std::vector<Index> places(size());
    Index to = 0;
    for (Index from = 0; from < size(); ++from) {
      places[from] = to;
      if (!(sizes_[from] > 0)) continue;
      for (Index a = 0; a < 2 * d_; ++a) value(to, a) = value(from, a);
      sizes_[to] = std::exchange(sizes_[from], 0);
      open_[to] = std::exchange(open_[from], 0);
      slots[to++] = slots[from];
    }
    slots.resize(to);
    return places;
  }

  std::vector<Slot> slots;

 private:
  static constexpr Index kVectors = 4, kWidth = kVectors * kLanes<T>;

  // Entry 2a is a slot's anchor in feature a, and 2a + 1 its offset.
  T& value(Index slot, Index entry) const {
    return values_[(slot / kWidth * 2 * d_ + entry) * kWidth + slot % kWidth];
  }

  std::pair<T, Index> nearest_in(Index begin, Index end, T weight) const {
    std::pair<T, Index> best{kInfinity<T>, 0};
    const T* query = query_.data();
    for (Index first = begin * kWidth; first < end * kWidth; first += kWidth) {
      const T* slab = &value(first, 0);
      Vec<T> sums[kVectors] = {};
      for (Index a = 0; a < 2 * d_; a += 2) {
        EMJAX_UNROLL
        for (Index v = 0; v < kVectors; ++v) {
          const T* at = slab + a * kWidth + v * kLanes<T>;
          const Vec<T> difference = (load(at) - query[a]) + (load(at + kWidth) - query[a + 1]);
          sums[v] += difference * difference;
        }
      }
      EMJAX_UNROLL
      for (Index v = 0; v < kVectors; ++v) {
        const Vec<T> sizes = load(&open_[first + v * kLanes<T>]);
        const Vec<T> rise = sums[v] * (2 * weight * (sizes / (weight + sizes)));
        T costs[kLanes<T>];
        store(costs, sizes > 0 ? rise : splat(kInfinity<T>));
        for_each_bit(not_above<T>(load(costs), splat(best.first)), [&](int i) {
          if (costs[i] < best.first) best = {costs[i], first + v * kLanes<T> + i};
        });
      }
    }
    return best;
  }

  Index d_;
  Buffer<T> values_;
  std::vector<T> sizes_, open_;
  Buffer<T> query_;
};

template <class T>
void merge_all(const Space<T>& space, Label* pairs, T* heights, const Pool& pool) {
  Centroids<T> clusters(space);
  // The chain holds slots, each with the cost of its link to the one before.
  std::vector<std::pair<T, Index>> chain;
  Progress progress("merges", clusters.size() - 1);
  for (Index left = clusters.size(); left > 1; --left) {
    // Merged slots are still scanned, so they are dropped once they are one in so many.
    constexpr Index kSlotsPerHole = 8;
    if (kSlotsPerHole * left < (kSlotsPerHole - 1) * clusters.size()) {
      const std::vector<Index> places = clusters.compact();
      for (auto& link : chain) link.second = places[link.second];
    }
    if (chain.empty()) chain.emplace_back(kInfinity<T>, clusters.first_alive());
    while (true) {
      clusters.close(chain.back().second);
      const std::pair<T, Index> next = clusters.nearest(chain.back().second, pool);
      if (!(next.first < chain.back().first)) break;
      chain.push_back(next);
    }
    // The chain can be this short only if the costs have overflowed.
    if (chain.size() < 2) return;
    const auto [link, last] = chain.back();
    const Index before = chain[chain.size() - 2].second;
    chain.resize(chain.size() - 2);
    const Index gone = std::min(last, before), kept = std::max(last, before);
    auto& slots = clusters.slots;
    slots[kept].formed = std::max({link, slots[gone].formed, slots[kept].formed});
    *pairs++ = slots[gone].row, *pairs++ = slots[kept].row, *heights++ = slots[kept].formed;
    clusters.merge(gone, kept);
    progress.add(1);
  }
}

// Rounds are faster with fewer features too. But there distances often tie, as on a grid, and the
// chain breaks ties as SciPy's does.
constexpr Index kManyFeatures = 24;

// For each merge, the outputs are a row of each of its two clusters, and its squared height. A
// merge that is not needed has an infinite height.
template <class T>
void ward(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const Index n = call.length('n'), d = call.length('d');
  if (n < 2) throw std::invalid_argument("a tree needs two rows");
  call.set_length('m', n - 1);
  call.set_length('t', 2);
  const auto pairs = call.output<Label>("mt");
  const auto heights = call.output<T>("m");
  call.for_each_problem(n * row_cycles<T>(d, 3 * n), [&](Index p, const Pool& pool) {
    std::fill_n(pairs[p], 2 * (n - 1), 0);
    std::fill_n(heights[p], n - 1, kInfinity<T>);
    const Space<T> space{points[p], weights[p], n, d};
    if (d < kManyFeatures) return merge_all(space, pairs[p], heights[p], pool);
    WardRounds<T>(space, pool).merge_all(pairs[p], heights[p]);
  });
}

EMJAX_PASS(ward);

}  // namespace
}  // namespace emjax
