// Sums of a node's links by the group at their far end, in time that follows the links.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "runtime/buffer.h"

namespace emjax {

// Each step is a loop of its own, whose reads do not wait for each other or for a branch.
template <class T>
class Tally {
 public:
  explicit Tally(Index groups) : sums_(groups) {}

  // Adds `strengths[at]`, which must be positive, to `group(at)`, for `at` from `begin` up to
  // `end`.
  template <class Group>
  EMJAX_INLINE void add(const T* strengths, Index begin, Index end, Group group) {
    const Index count = end - begin;
    if (count_ + count > static_cast<Index>(met_.size())) met_.resize(2 * (count_ + count));
    T* sums = sums_.data();
    Label* met = met_.data() + count_;
    for (Index j = 0; j < count; ++j) met[j] = group(begin + j);
    for (Index j = 0; j < count; ++j) sums[met[j]] += strengths[begin + j];
    count_ += count;
  }

  T operator[](Label group) const { return sums_[group]; }

  // The group of each link that was added since the last drain. It stays until the next is added.
  const Label* met() const { return met_.data(); }

  // Calls `visit(group, sum)` for each link in turn, and forgets them all. Only the first link of a
  // group has its sum, and the others have 0.
  template <class Visit>
  EMJAX_INLINE void drain(Visit visit) {
    const Label* met = met_.data();
    T* sums = sums_.data();
    for (Index j = 0; j < count_; ++j) visit(met[j], std::exchange(sums[met[j]], 0));
    count_ = 0;
  }

  // Drains into lists that have room for all the links, with each group once but `skipped` never.
  // Returns their length.
  EMJAX_INLINE Index drain(Label* groups, T* sums, Label skipped) {
    sums_[skipped] = 0;
    Index count = 0, kept = 0;
    drain([&](Label /*group*/, T sum) { sums[count++] = sum; });
    for (Index j = 0; j < count; ++j) {
      const T sum = sums[j];
      groups[kept] = met_[j], sums[kept] = sum;
      kept += bit_cast<Int<T>>(sum) != 0 ? 1 : 0;
    }
    return kept;
  }

  Index count() const { return count_; }

 private:
  std::vector<T> sums_;
  std::vector<Label> met_;
  Index count_ = 0;
};

// A tally is as long as the graph, so the chunks of a loop share as many as there are threads.
template <class T>
class Tallies {
 public:
  explicit Tallies(Index groups) : groups_(groups) {}

  // Calls `use(tally)` with an empty one, which it must leave empty.
  template <class Use>
  void lend(Use use) {
    std::unique_ptr<Tally<T>> tally;
    if (const std::scoped_lock lock(mutex_); !spare_.empty()) {
      tally = std::move(spare_.back());
      spare_.pop_back();
    }
    if (!tally) tally = std::make_unique<Tally<T>>(groups_);
    use(*tally);
    const std::scoped_lock lock(mutex_);
    spare_.push_back(std::move(tally));
  }

 private:
  Index groups_;
  std::mutex mutex_;
  std::vector<std::unique_ptr<Tally<T>>> spare_;
};

}  // namespace emjax
