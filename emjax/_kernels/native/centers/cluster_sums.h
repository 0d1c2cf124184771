// Σ w (x - centre) and Σ w for each cluster, from which new centres are made. They are taken about
// the centres and in double precision, so that they stay accurate over many rows far from 0.
#pragma once

#include "runtime/rows.h"

namespace emjax {

// The sums lie in one array: d offsets for each cluster, in whole vectors, and then all weights.
template <class T>
class ClusterSums {
 public:
  ClusterSums(const Rows<T>& rows, const T* centers, Index k)
      : rows_(rows),
        centers_(centers),
        k_(k),
        width_(rows.d <= kFewFeatures ? rows.d : round_up(rows.d, kLanes<T>)) {}

  // A chunk has at least so many rows for each cluster, to repay zeroing and adding its sums.
  static constexpr Index kRowsPerCluster = 8;

  Index size() const { return k_ * (width_ + 1); }

  // Returns where entry (j, a) of a table of (k, d + 1) lies. The last column is the weights.
  Index place(Index j, Index a) const { return a < rows_.d ? j * width_ + a : k_ * width_ + j; }

  // Calls `visit(add)`, where `add(i, weight, j)` puts so many copies of row i in cluster j, if
  // there is one.
  template <class Visit>
  EMJAX_INLINE void add_to(double* sums, Visit visit) const {
    const Index k = k_, width = width_;
    const T *x = rows_.x, *centers = centers_;
    const double scale = rows_.scale;
    with_features(rows_.d, [&](auto d) EMJAX_INLINE {
      visit([=](Index i, double weight, Index j) EMJAX_INLINE {
        if (weight == 0 || j < 0 || j >= k) return;
        const T *row = x + i * d, *center = centers + j * d;
        double* offset_sums = sums + j * width;
        sums[k * width + j] += weight;
        if constexpr (std::is_integral_v<decltype(d)>) {
          in_vectors<T>(d, [&](Index a, auto read) EMJAX_INLINE {
            const Vec<T> values = read(row + a), anchor = read(center + a);
            EMJAX_UNROLL
            for (Index b = 0; b < kLanes<T>; b += kLanes<double>) {
              const Vec<double> offsets = widened<T>(values, b) * scale - widened<T>(anchor, b);
              store(offset_sums + a + b, load(offset_sums + a + b) + weight * offsets);
            }
          });
        } else {
          for (Index a = 0; a < d; ++a) offset_sums[a] += weight * (row[a] * scale - center[a]);
        }
      });
    });
  }

  // Returns the sums over all rows. Null `labels` put every row in cluster 0.
  Buffer<double> of(const Label* labels, const Pool& pool) const {
    const Chunks chunks(rows_.n, row_cycles<T>(rows_.d, 4), kRowsPerCluster * k_);
    return pool.sum(chunks, size(), [&](Index begin, Index end, double* sums) {
      add_to(sums, [=, rows = rows_](auto add) EMJAX_INLINE {
        for (Index i = begin; i < end; ++i) add(i, rows.weight(i), labels ? labels[i] : 0);
      });
    });
  }

  // Writes the sums as (k, d + 1) in T; and to `residues`, if given, what that rounding drops.
  void write(const double* sums, T* rounded, T* residues = nullptr) const {
    for (Index j = 0, at = 0; j < k_; ++j) {
      for (Index a = 0; a <= rows_.d; ++a, ++at) {
        rounded[at] = static_cast<T>(sums[place(j, a)]);
        if (residues != nullptr) residues[at] = static_cast<T>(sums[place(j, a)] - rounded[at]);
      }
    }
  }

 private:
  Rows<T> rows_;
  const T* centers_;
  Index k_, width_;
};

}  // namespace emjax
