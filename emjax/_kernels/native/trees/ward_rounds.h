// Ward's merges for many features, where one search at a time would wait on memory.
//
// Each cluster keeps its nearest. In a round, many clusters search at once, through the
// low-precision screen, and all pairs that are each other's nearest merge. A merge brings no third
// cluster nearer, so a cluster's nearest stays so until that one merges. Even then, the next is
// usually among the few that its last search listed.
#pragma once

#include <array>
#include <memory>
#include <tuple>

#include "centers/distance_screen.h"
#include "neighbors/space.h"

namespace emjax {

template <class T>
class WardRounds {
 public:
  WardRounds(const Space<T>& space, const Pool& pool)
      : d_(space.d), pool_(pool), centers_(space.n, d_), origin_(d_) {
    for (const Label row : space.present()) clusters_.push_back({row, space.weights[row]});
    pool.for_each(Chunks(size(), 4.0 * d_, kTile), [&](Index begin, Index end) {
      for (Index a = 0; a < d_; ++a) {
        for (Index i = begin; i < end; ++i) center(i)[a] = space.at(clusters_[i].row, a);
      }
    });
    for (Index i = 0; i < size(); ++i) {
      for (Index a = 0; a < d_; ++a) origin_[a] += center(i)[a] / static_cast<double>(size());
    }
  }

  void merge_all(Label* pairs, T* heights) {
    Index left = size(), budget = left;
    Progress progress("merges", left - 1);
    // The searches of a round are in proportion to what the last one achieved. So rows that all
    // wait for the same cluster cost no more than a chain of nearest neighbours would.
    constexpr Index kSearchesPerMerge = 4, kLeastSearches = 2 * kTile, kSlotsPerHole = 8;
    while (left > 1) {
      Watch::current().check();
      if (!screen_ || kSlotsPerHole * left < (kSlotsPerHole - 1) * size()) compact();
      const std::vector<Index> asking = most_urgent(budget);
      search(asking);
      for (Index i = 0; i < size(); ++i) reciprocate(i);
      std::vector<Index> merged;
      for (Index gone = 0; gone < size(); ++gone) {
        const Index kept = clusters_[gone].nearest;
        if (kept <= gone || clusters_[kept].nearest != gone) continue;
        *pairs++ = clusters_[gone].row, *pairs++ = clusters_[kept].row;
        *heights++ = merge(gone, kept);
        merged.push_back(kept);
      }
      // The cheapest link is mutual, or leads to a search, unless the costs have overflowed.
      if (asking.empty() && merged.empty()) return;
      forget(merged);
      const auto count = static_cast<Index>(merged.size());
      left -= count, budget = std::max({kSearchesPerMerge * count, kLeastSearches, budget / 2});
      progress.add(count);
    }
  }

 private:
  static constexpr Index kUnknown = -1, kNone = -2;

  static constexpr int kListed = 6;

  // Another cluster, and the cost of merging with it when it was made of so many rows.
  struct Option {
    double cost = kInfinity<double>;
    Label slot = -1, rows = 0;
  };

  // If its `nearest` is unknown, a cluster's last `cost` is a lower bound.
  struct Cluster {
    Label row;
    double weight;  // 0 once it has gone
    Index nearest = kUnknown;
    double cost = 0;
    T formed = 0;               // the height of its last merge
    Label rows = 1, heir = -1;  // the latter is the slot that took it in
    // The nearest of its last search, and a bound on the cost of any that holds none of those.
    std::array<Option, kListed> options{};
    double beyond = 0;

    void offer(double price, Index other) {
      if (price < cost || (price == cost && other < nearest)) cost = price, nearest = other;
    }
  };

  Index size() const { return static_cast<Index>(clusters_.size()); }
  double* center(Index i) const { return &centers_[i * d_]; }

  // Converts up to a tile of clusters to low precision.
  void roughen(const Index* slots, Index count, RoughTile& rough) const {
    Index index[2 * kTile];
    for (Index i = 0; i < 2 * kTile; ++i) index[i] = slots[std::min(i, count - 1)];
    screen_->roughen({center(0), nullptr, 1, size(), d_}, index, rough);
  }

  // Chooses who searches. The nearest of a cluster that knows its own comes first: that follows the
  // chains, each of which ends in a merge.
  std::vector<Index> most_urgent(Index budget) const {
    std::vector<std::pair<bool, double>> keys(size());
    std::vector<Index> asking;
    for (Index i = 0; i < size(); ++i) {
      keys[i] = {true, clusters_[i].cost};
      if (clusters_[i].nearest == kUnknown) asking.push_back(i);
    }
    if (static_cast<Index>(asking.size()) <= budget) return asking;
    for (const Cluster& one : clusters_) {
      if (one.nearest >= 0) keys[one.nearest] = std::min(keys[one.nearest], {false, one.cost});
    }
    std::nth_element(asking.begin(), asking.begin() + budget, asking.end(),
                     [&](Index a, Index b) { return std::tie(keys[a], a) < std::tie(keys[b], b); });
    asking.resize(budget);
    std::sort(asking.begin(), asking.end());
    return asking;
  }

  void search(const std::vector<Index>& asking) {
    const auto count = static_cast<Index>(asking.size());
    pool_.for_each(Chunks(count, row_cycles<float>(d_, size()), kTile),
                   [&](Index begin, Index end) {
                     RoughTile rough(d_);
                     for (; begin < end; begin += kTile)
                       search_tile(&asking[begin], std::min(kTile, end - begin), rough);
                   });
  }

  // Rounding, or a tie, may favour a new cluster after all. This keeps the links free of cycles.
  void reciprocate(Index i) {
    const Index other = clusters_[i].nearest;
    if (other >= 0 && clusters_[other].nearest >= 0) clusters_[other].offer(clusters_[i].cost, i);
  }

  double cost_between(Index i, Index j) const {
    const double square = squared_distance(center(i), 1.0, center(j), d_);
    return 2 * square / (1 / clusters_[i].weight + 1 / clusters_[j].weight);
  }

  Label living(Label slot) const {
    while (slot >= 0 && clusters_[slot].heir >= 0) slot = clusters_[slot].heir;
    return slot;
  }

  // Finds a cluster's nearest among its options, if they prove it.
  void choose(Index i) {
    Cluster& one = clusters_[i];
    one.nearest = kNone, one.cost = kInfinity<T>;
    for (Option& option : one.options) {
      const Label slot = living(option.slot);
      if (slot < 0) continue;
      if (clusters_[slot].rows != option.rows)
        option = {cost_between(i, slot), slot, clusters_[slot].rows};
      one.offer(option.cost, slot);
    }
    if (one.cost > one.beyond) one.nearest = kUnknown, one.cost = one.beyond;
  }

  void search_tile(const Index* slots, Index count, RoughTile& rough) {
    roughen(slots, count, rough);
    // Each lane has the inverse of its weight, and half the cost of its last option, rounded up. A
    // reach of -1 ends its search.
    float inverses[kTile], reach[kTile];
    for (Index i = 0; i < kTile; ++i) {
      inverses[i] = i < count ? inverses_[slots[i]] : 1, reach[i] = i < count ? kFarthest : -1;
      if (i < count) clusters_[slots[i]].options = {};
    }
    Index searching = count;
    const auto settle = [&](Index j, Index at, unsigned lanes) __attribute__((noinline)) {
      for_each_bit(lanes, [&](int lane) {
        const Index i = at + lane;
        if (reach[i] < 0 || slots[i] == j) return;
        auto& options = clusters_[slots[i]].options;
        const Option option{cost_between(slots[i], j), static_cast<Label>(j), clusters_[j].rows};
        int place = kListed;
        for (; place > 0 && option.cost < options[place - 1].cost; --place) {
          if (place < kListed) options[place] = options[place - 1];
        }
        if (place < kListed) options[place] = option;
        reach[i] = static_cast<float>(options.back().cost * kHalfAndMore) + kAboveZero;
        if (options.back().cost == 0) reach[i] = -1, --searching;
      });
    };
    constexpr Index kRun = Index{64} * kGroup;
    const float* others = inverses_.data();
    for (Index first = 0; first < size() && searching > 0; first += kRun) {
      Watch::current().check();
      screen_->template lower_bounds<false>(
          rough, first, std::min(first + kRun, size()),
          [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
            const Index at = v * kLanes<float>;
            const Vec<float> limits = load(reach + at) * (load(inverses + at) + others[j]);
            const unsigned lanes = not_above<float>(bounds, limits);
            if (lanes != 0 && clusters_[j].weight > 0) settle(j, at, lanes);
          });
    }
    for (Index i = 0; i < count; ++i) {
      clusters_[slots[i]].beyond = clusters_[slots[i]].options.back().cost;
      choose(slots[i]);
    }
  }

  T merge(Index gone, Index kept) {
    Cluster &from = clusters_[gone], &to = clusters_[kept];
    const double share = from.weight / (from.weight + to.weight);
    for (Index a = 0; a < d_; ++a) center(kept)[a] += share * (center(gone)[a] - center(kept)[a]);
    to.weight += std::exchange(from.weight, 0);
    to.nearest = kUnknown, to.rows += from.rows, from.nearest = kNone,
    from.heir = static_cast<Label>(kept);
    inverses_[kept] = inverse(to.weight), inverses_[gone] = 0;
    return to.formed = std::max({static_cast<T>(to.cost), from.formed, to.formed});
  }

  // Shows the screen the `merged` clusters, and mends the links that led to their parts.
  void forget(const std::vector<Index>& merged) {
    const auto count = static_cast<Index>(merged.size());
    RoughTile rough(d_);
    for (Index first = 0; first < count; first += kTile) {
      roughen(&merged[first], std::min(kTile, count - first), rough);
      for (Index i = first; i < std::min(first + kTile, count); ++i)
        screen_->set(merged[i], rough, i - first);
    }
    std::vector<bool> is_new(size());
    for (const Index i : merged) is_new[i] = true;
    std::vector<Index> bereft;
    for (Index i = 0; i < size(); ++i) {
      const Index other = clusters_[i].nearest;
      if (other >= 0 && (is_new[other] || clusters_[other].weight == 0)) bereft.push_back(i);
    }
    const Chunks chunks(static_cast<Index>(bereft.size()), 2.0 * kListed * d_);
    pool_.for_each(chunks, [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) choose(bereft[at]);
    });
  }

  // Drops the slots that have gone, which the searches would still scan.
  void compact() {
    std::vector<Index> places(size());
    for (Cluster& one : clusters_) {
      for (Option& option : one.options) option.slot = living(option.slot);
    }
    Index to = 0;
    for (Index from = 0; from < size(); ++from) {
      places[from] = to;
      if (clusters_[from].weight == 0) continue;
      if (to < from) std::copy_n(center(from), d_, center(to));
      clusters_[to++] = clusters_[from];
    }
    clusters_.resize(to);
    inverses_.clear();
    for (Cluster& one : clusters_) {
      if (one.nearest >= 0) one.nearest = places[one.nearest];
      for (Option& option : one.options) {
        if (option.slot >= 0) option.slot = static_cast<Label>(places[option.slot]);
      }
      inverses_.push_back(inverse(one.weight));
    }
    screen_ =
        std::make_unique<DistanceScreen<double>>(center(0), size(), d_, origin_.data(), pool_);
  }

  static float inverse(double weight) { return static_cast<float>(1 / weight) + kAboveZero; }

  static constexpr double kHalfAndMore = 0.50001;
  static constexpr float kAboveZero = 1e-37F, kFarthest = kInfinity<float>;

  Index d_;
  const Pool& pool_;
  std::vector<Cluster> clusters_;
  Buffer<double> centers_;  // in double, so that they are not rounded far from 0
  std::vector<double> origin_;
  std::vector<float> inverses_;  // of the weights
  std::unique_ptr<DistanceScreen<double>> screen_;
};

}  // namespace emjax
