// The rows of a table, sorted by a label, for passes that work on one group of them at a time.
#pragma once

#include <numeric>
#include <vector>

#include "runtime/rows.h"

namespace emjax {

// Rows that are absent, or whose label is out of range, are in no group.
class RowGroups {
 public:
  template <class T>
  RowGroups(const Rows<T>& rows, const Label* labels, Index count)
      : starts_(count + 1), order_(rows.n) {
    const auto is_member = [&](Index i) {
      return labels[i] >= 0 && labels[i] < count && rows.weight(i) > 0;
    };
    for (Index i = 0; i < rows.n; ++i) {
      if (is_member(i)) ++starts_[labels[i] + 1];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    std::vector<Index> next(starts_);
    for (Index i = 0; i < rows.n; ++i) {
      if (is_member(i)) order_[next[labels[i]]++] = static_cast<Label>(i);
    }
  }

  Index size(Index group) const { return starts_[group + 1] - starts_[group]; }

  // The rows of a group, in rising order.
  const Label* members(Index group) const { return &order_[starts_[group]]; }

  // Lists two tiles of a group's rows, from its member `first` on. Places beyond its end hold the
  // rows of the next groups, which are worth prefetching.
  void number_from(Index group, Index first, Index* index) const {
    const Index last = starts_.back() - 1, count = std::min(kTile, size(group) - first);
    const Index at = starts_[group] + first;
    for (Index i = 0; i < kTile; ++i) {
      index[i] = order_[at + std::min(i, count - 1)];
      index[kTile + i] = order_[std::min(at + count + i, last)];
    }
  }

 private:
  std::vector<Index> starts_;
  Buffer<Label> order_;
};

}  // namespace emjax
