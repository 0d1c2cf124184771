// Drawing rows at random.
#pragma once

#include "runtime/rows.h"

namespace emjax {

// Draws rows with odds of weight times cost, by inverting their cumulative sum.
template <class T>
class Lottery {
 public:
  // Null `costs` are all ones.
  Lottery(const Rows<T>& rows, const T* costs, const Pool& pool)
      : rows_(rows), costs_(costs), groups_(ceil_div(rows.n, kSize)), masses_(groups_) {
    pool.for_each(Chunks(groups_, kSize / 4.0), [&](Index begin, Index end) {
      for (Index group = begin; group < end; ++group) masses_[group] = mass_of(group * kSize);
    });
    for (Index group = 0; group < groups_; ++group) total_ += masses_[group];
  }

  bool is_blank() const { return !(total_ > 0); }

  // From two uniform numbers, of which the second gives the bits that the first lacks.
  Index draw(const T* randoms) const {
    double target = (randoms[0] + randoms[1] * 0x1p-23) * total_;
    const Index first = kSize * locate(groups_, target, [&](Index at) { return masses_[at]; });
    return first + locate(std::min(kSize, rows_.n - first), target, [&](Index at) {
             const T weight = rows_.weight(first + at);
             return weight > 0 && costs_ != nullptr ? weight * costs_[first + at] : weight;
           });
  }

 private:
  static constexpr Index kSize = 256;

  double mass_of(Index first) const {
    const Index size = std::min(kSize, rows_.n - first);
    if (rows_.weights == nullptr && costs_ == nullptr) return static_cast<double>(size);
    Vec<T> sums{};
    in_vectors<T>(size, [&](Index at, auto read) EMJAX_INLINE {
      const Vec<T> weights = rows_.weights ? read(rows_.weights + first + at) : splat<T>(1);
      sums += weights > 0 ? (costs_ ? weights * read(costs_ + first + at) : weights) : Vec<T>{};
    });
    return sum_lanes<T>(sums);
  }

  // The last entry with mass that starts at or before `target`, which becomes the excess.
  template <class Mass>
  static Index locate(Index count, double& target, Mass mass) {
    Index found = 0;
    double start = 0, own = 0;
    for (Index at = 0; at < count && start <= target; ++at) {
      const double here = mass(at);
      if (here > 0) found = at, own = start;
      start += here;
    }
    target -= own;
    return found;
  }

  Rows<T> rows_;
  const T* costs_;
  Index groups_;
  Buffer<double> masses_;
  double total_ = 0;
};

}  // namespace emjax
