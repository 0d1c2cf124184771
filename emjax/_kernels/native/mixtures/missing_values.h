// Missing values, or *gaps*, in the E-step of dense Gaussians.
//
// For precisions Λ and a row's m missing columns M, the gaps have covariance Λ_MM⁻¹ and mean μ_M -
// Λ_MM⁻¹ Λ_MO (x_O - μ_O). With those means filled in, the row's distance is that of its observed
// part. So a row costs O(m·d + m³) more than a whole one. A vector lane is a component here, and
// holds a double, since Λ_MM may be nearly singular.
#pragma once

#include <cmath>
#include <vector>

#include "mixtures/log_density.h"
#include "runtime/exp_log.h"

namespace emjax {

// A *bundle* is as many components as fill a vector.
constexpr Index kBundle = kLanes<double>;

// A model in units in which each Λ has ones on its diagonal.
struct Precisions {
  template <class T>
  explicit Precisions(const Gaussians<T>& model)
      : k(model.k),
        d(model.d),
        bundles(ceil_div(k, kBundle)),
        matrices(bundles * d, d),
        means(bundles, d),
        scales(bundles, d),
        log_scales(bundles, d) {
    const Buffer<Vec<double>> row(d);
    const Watch& watch = Watch::current();
    for (Index g = 0; g < bundles; ++g) {
      Vec<double>* matrix = &matrices[g * d * d];
      std::fill_n(matrix, d * d, Vec<double>{});
      for (Index r = 0; r < d; ++r) {
        watch.check();
        for (Index lane = 0; lane < kBundle; ++lane) {
          const Index j = std::min(g * kBundle + lane, k - 1);
          const T* whitener = model.whiteners + ((model.tied ? 0 : j * d) + r) * d;
          for (Index a = 0; a <= r; ++a) row[a][lane] = whitener[a];
          means[g * d + r][lane] = model.means[j * d + r];
        }
        for (Index a = 0; a <= r; ++a) {
          for (Index b = 0; b <= a; ++b) matrix[a * d + b] += row[a] * row[b];
        }
      }
      for (Index a = 0; a < d; ++a) {
        for (Index lane = 0; lane < kBundle; ++lane) {
          scales[g * d + a][lane] = std::sqrt(matrix[a * d + a][lane]);
          log_scales[g * d + a][lane] = std::log(scales[g * d + a][lane]);
        }
        for (Index b = 0; b <= a; ++b) {
          matrix[b * d + a] = matrix[a * d + b] /= scales[g * d + a] * scales[g * d + b];
        }
      }
    }
  }

  Index k, d, bundles;
  Buffer<Vec<double>> matrices, means, scales, log_scales;
};

// The gaps of one block of rows, and what each component expects in them.
template <class T>
class MissingValues {
 public:
  MissingValues(const Precisions& model, Index room)
      : model_(model), d_(model.d), rows_(room, d_), offsets_(d_), solved_(d_), table_(d_, d_) {}

  // Copies the rows and lists their gaps. Those of weight 0, if there are `weights`, have none.
  const T* take(const T* x, const T* weights, Index count) {
    const Index d = d_;
    std::copy_n(x, count * d, rows_.data());
    columns_.clear(), in_rows_.clear(), in_tiles_.clear(), starts_.assign(1, 0);
    for (Index i = 0; i < count; ++i) {
      in_vectors<T>(weights == nullptr || weights[i] > 0 ? d : 0, [&](Index first,
                                                                      auto read) EMJAX_INLINE {
        for_each_bit(not_above<T>(read(x + i * d + first), splat(-kInfinity<T>)), [&](int lane) {
          const Index a = first + lane;
          if (!std::isnan(x[i * d + a])) return;
          columns_.push_back(a);
          in_rows_.push_back(i * d + a);
          in_tiles_.push_back((i / kTile * d + a) * kTile + i % kTile);
        });
      });
      starts_.push_back(static_cast<Index>(columns_.size()));
    }
    return rows_.data();
  }

  // Finds what each component fills the gaps with. `gains`, (k, stride), gets the terms that turn
  // the log-density of a filled row into that of its observed part.
  void solve(T* gains, Index stride) {
    constexpr double kHalfLogTau = 0.91893853320467274178;
    const Index d = d_, total = starts_.back();
    fills_.resize(model_.bundles * kBundle * total);
    for_each_row([&](Index g, Index i, const Index* missing, Index m) {
      const Vec<double>*means = &model_.means[g * d], *scales = &model_.scales[g * d];
      Vec<double>*offsets = offsets_.data(), *solved = solved_.data(), *table = table_.data();
      Vec<double> gain = factor(g, missing, m, true);
      const T* row = &rows_[i * d];
      for (Index a = 0; a < d; ++a) offsets[a] = (means[a] - double{row[a]}) * scales[a];
      for (Index a = 0; a < m; ++a) offsets[missing[a]] = Vec<double>{};
      for (Index a = 0; a < m; ++a) {
        solved[a] = dot(&model_.matrices[(g * d + missing[a]) * d], offsets);
        for (Index b = 0; b < a; ++b) solved[a] -= table[a * m + b] * solved[b];
        gain += kHalfLogTau - model_.log_scales[g * d + missing[a]];
      }
      for (Index a = m; a-- > 0;) {
        solved[a] *= table[a * m + a];
        for (Index b = a + 1; b < m; ++b) solved[a] -= table[b * m + a] * solved[b];
        const Vec<double> fill = means[missing[a]] + solved[a] / scales[missing[a]];
        T* to = &fills_[(g * total + starts_[i] + a) * kBundle];
        for (Index lane = 0; lane < kBundle; ++lane) to[lane] = static_cast<T>(fill[lane]);
      }
      for (Index j = g * kBundle; j < std::min((g + 1) * kBundle, model_.k); ++j) {
        gains[j * stride + i] = static_cast<T>(gain[j % kBundle]);
      }
    });
  }

  void fill_tiles(Index j, T* tiles) const { fill(j, in_tiles_, tiles); }
  void fill_rows(Index j) const { fill(j, in_rows_, rows_.data()); }

  // Adds the covariances of the gaps, under `shares`, (k, stride), to `gap_covariances_size` sums.
  void add_gap_covariances(const T* shares, Index stride, double* sums) {
    const Index d = d_;
    for_each_row([&](Index g, Index i, const Index* missing, Index m) {
      Vec<double> share{};
      for (Index j = g * kBundle; j < std::min((g + 1) * kBundle, model_.k); ++j) {
        share[j % kBundle] = shares[j * stride + i];
      }
      if (sum_lanes<double>(share) == 0) return;
      factor(g, missing, m, false);
      // The inverse is the sum of z zᵀ / pivot over the rows z of L⁻¹.
      Vec<double>*table = table_.data(), *z = solved_.data();
      for (Index r = 0; r < m; ++r) {
        z[r] = splat(1.0);
        for (Index a = r; a-- > 0;) {
          z[a] = Vec<double>{};
          for (Index b = a + 1; b <= r; ++b) z[a] -= table[b * m + a] * z[b];
        }
        for (Index a = 0; a <= r; ++a) {
          const Vec<double> weighted = share * table[r * m + r] * z[a];
          for (Index b = 0; b <= a; ++b) {
            double* to = sums + ((g * d + missing[a]) * d + missing[b]) * kBundle;
            store(to, load(to) + weighted * z[b]);
          }
        }
      }
    });
  }

  static Index gap_covariances_size(Index k, Index d) { return round_up(k, kBundle) * d * d; }

  // Writes those sums as (k, d, d), in the units of the data.
  static void write_gap_covariances(const Precisions& model, const double* sums, T* out) {
    const Index d = model.d;
    for (Index j = 0; j < model.k; ++j, out += d * d) {
      const Index g = j / kBundle, lane = j % kBundle;
      for (Index a = 0; a < d; ++a) {
        for (Index b = 0; b <= a; ++b) {
          const double scale = model.scales[g * d + a][lane] * model.scales[g * d + b][lane];
          const double sum = sums[((g * d + a) * d + b) * kBundle + lane];
          out[a * d + b] = out[b * d + a] = static_cast<T>(sum / scale);
        }
      }
    }
  }

 private:
  // Calls `visit(bundle, row, missing columns, how many)` for the rows that have gaps.
  template <class Visit>
  void for_each_row(Visit visit) const {
    const Watch& watch = Watch::current();
    for (Index g = 0; g < model_.bundles; ++g) {
      for (std::size_t i = 0; i + 1 < starts_.size(); ++i) {
        watch.check();
        const Index m = starts_[i + 1] - starts_[i];
        if (m > 0) visit(g, static_cast<Index>(i), &columns_[starts_[i]], m);
      }
    }
  }

  // Λ_MM = L D Lᵀ: the table gets L below its diagonal, and D⁻¹ on it. Gives -½ log det Λ_MM.
  Vec<double> factor(Index g, const Index* missing, Index m, bool with_log) {
    Vec<double>* table = table_.data();
    Vec<double> product = splat(1.0), logs{};
    table[0] = product;
    for (Index a = 1; a < m; ++a) {
      const Vec<double>* row = &model_.matrices[(g * d_ + missing[a]) * d_];
      Vec<double> pivot = splat(1.0);
      for (Index b = 0; b < a; ++b) {
        Vec<double> rest = row[missing[b]];
        for (Index c = 0; c < b; ++c) rest -= table[c * m + a] * table[b * m + c];
        table[b * m + a] = rest;
        table[a * m + b] = rest * table[b * m + b];
        pivot -= rest * table[a * m + b];
      }
      product *= table[a * m + a] = 1 / max(splat(kEpsilon<double>), pivot);
      // The logarithm is taken before the product can overflow.
      constexpr Index kMostFactors = 16;
      if (with_log && (a % kMostFactors == 0 || a == m - 1)) {
        logs += log<double>(std::exchange(product, splat(1.0)));
      }
    }
    return logs / 2;
  }

  Vec<double> dot(const Vec<double>* first, const Vec<double>* second) const {
    Vec<double> sums[4] = {};
    in_groups<4>(d_, [&](auto size, Index a) EMJAX_INLINE {
      for (int b = 0; b < size.value; ++b) sums[b] += first[a + b] * second[a + b];
    });
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  void fill(Index j, const std::vector<Index>& places, T* to) const {
    const Index total = starts_.back(), first = j / kBundle * total * kBundle + j % kBundle;
    const T* fills = fills_.data();
    for (Index at = 0; at < total; ++at) to[places[at]] = fills[first + at * kBundle];
  }

  const Precisions& model_;
  Index d_;
  Buffer<T> rows_;
  Buffer<Vec<double>> offsets_, solved_, table_;
  std::vector<Index> starts_, columns_, in_rows_, in_tiles_;
  std::vector<T> fills_;
};

}  // namespace emjax
