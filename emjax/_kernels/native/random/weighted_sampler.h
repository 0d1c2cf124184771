// Draws rows with odds of weight times cost, for k-means++ and the pass `draw`. It inverts the
// cumulative sum in two steps, a group of rows and then a row, so one draw reads only one group.
#pragma once

#include "runtime/rows.h"

namespace emjax {

template <class T>
class WeightedSampler {
 public:
  // Null `costs` are all ones.
  WeightedSampler(const Rows<T>& rows, const T* costs, const Pool& pool)
      : rows_(rows), costs_(costs), groups_(ceil_div(rows.n, kGroupSize)), masses_(groups_) {
    pool.for_each(Chunks(groups_, kGroupSize / 4.0), [&](Index begin, Index end) {
      for (Index group = begin; group < end; ++group) masses_[group] = mass_of(group * kGroupSize);
    });
    for (Index group = 0; group < groups_; ++group) total_ += masses_[group];
  }

  bool has_no_mass() const { return !(total_ > 0); }

  // Draws a row from two uniform numbers. The second gives the low bits that the first lacks.
  Index draw(const T* randoms) const {
    double target = (randoms[0] + randoms[1] * 0x1p-23) * total_;
    const Index first = kGroupSize * locate(groups_, target, [&](Index at) { return masses_[at]; });
    return first + locate(std::min(kGroupSize, rows_.n - first), target, [&](Index at) {
             const T weight = rows_.weight(first + at);
             return weight > 0 && costs_ != nullptr ? weight * costs_[first + at] : weight;
           });
  }

 private:
  static constexpr Index kGroupSize = 256;

  double mass_of(Index first) const {
    const Index size = std::min(kGroupSize, rows_.n - first);
    if (rows_.weights == nullptr && costs_ == nullptr) return static_cast<double>(size);
    Vec<T> sums{};
    in_vectors<T>(size, [&](Index at, auto read) EMJAX_INLINE {
      const Vec<T> weights = rows_.weights ? read(rows_.weights + first + at) : splat<T>(1);
      sums += weights > 0 ? (costs_ ? weights * read(costs_ + first + at) : weights) : Vec<T>{};
    });
    return sum_lanes<T>(sums);
  }

  // Returns the last entry with mass that starts at or before `target`, and takes that start off
  // it.
  template <class Mass>
  static Index locate(Index count, double& target, Mass mass) {
    Index found = 0;
    double start = 0, found_start = 0;
    for (Index at = 0; at < count && start <= target; ++at) {
      const double here = mass(at);
      if (here > 0) found = at, found_start = start;
      start += here;
    }
    target -= found_start;
    return found;
  }

  Rows<T> rows_;
  const T* costs_;
  Index groups_;
  Buffer<double> masses_;
  double total_ = 0;
};

}  // namespace emjax
