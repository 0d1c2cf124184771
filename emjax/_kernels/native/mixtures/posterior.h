// The middle of every E-step: from the joints of a block of rows to their shares and labels.
//
// A row's *share* in a component is its weight times its responsibility. Its *joint* is the log of
// the component's weight times its density.
#pragma once

#include <cmath>
#include <numeric>

#include "runtime/exp_log.h"
#include "runtime/rows.h"

namespace emjax {

// This must equal ALL_KNOWN in _kernels/gaussians.py.
constexpr Label kAllKnown = 2;

constexpr double kHalfLogTau = 0.9189385332046728;  // of 2π

// Returns the number of components, less the spare ones at the end, which have no weight.
template <class T>
Index count_weighted(const T* log_weights, Index k) {
  while (k > 1 && log_weights[k - 1] == -kInfinity<T>) --k;
  return k;
}

// One thread's joints and shares, (k, stride), for a block of at most `room` rows. A subclass loads
// the rows and fills the joints.
template <class T>
class Posterior {
 public:
  Posterior(Index k, Index room)
      : k_(k),
        room_(room),
        // Rows of a table that are a power of two apart would evict each other from the cache.
        stride_(room + kLanes<T>),
        joint_(k, stride_),
        shares_(k, stride_),
        weights_(room),
        terms_(room),
        labels_(room) {}

  // Finds, from the joints, each row's label, its shares, and its term log p(x) of the objective.
  void find_posterior() {
    // Dropping what is far below rounding keeps slow denormal numbers out of the sums.
    const Vec<T> negligible = splat(4 * std::log(kEpsilon<T>));
    const Index k = k_, stride = stride_;
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const T* joint = &joint_[at];
      T* shares = &shares_[at];
      Vec<T> peak = splat(-kInfinity<T>), total{};
      Ints<T> label = Ints<T>{} - 1;
      for (Index j = 0; j < k; ++j) {
        const Vec<T> value = load(joint + j * stride);
        label = value > peak ? static_cast<Int<T>>(j) + Ints<T>{} : label;
        peak = max(value, peak);
      }
      for (Index j = 0; j < k; ++j) {
        const Vec<T> below_peak = load(joint + j * stride) - peak;
        const Vec<T> odds = below_peak < negligible ? Vec<T>{} : exp<T>(below_peak);
        store(shares + j * stride, odds);
        total += odds;
      }
      const Vec<T> factor = load(&weights_[at]) / total;
      for (Index j = 0; j < k; ++j) store(shares + j * stride, load(shares + j * stride) * factor);
      store(&terms_[at], peak + log<T>(total));
      store(&labels_[at], label);
    }
  }

  // Gives a row wholly to its `known` component, or if `hard` to its most probable one.
  void assign(const Label* known, bool hard) {
    for (Index i = 0; i < count_; ++i) {
      const bool is_known = known != nullptr && known[i] >= 0 && weights_[i] > 0;
      if (!is_known && !hard) continue;
      const Index label = is_known ? known[i] : labels_[i];
      const bool exists = label >= 0 && label < k_;
      terms_[i] = exists ? joint_[label * stride_ + i] : std::numeric_limits<T>::quiet_NaN();
      labels_[i] = terms_[i] > -kInfinity<T> ? static_cast<Int<T>>(label) : -1;
      for (Index j = 0; j < k_; ++j) shares_[j * stride_ + i] = j == label ? weights_[i] : 0;
    }
  }

  // This replaces the three steps above when every label is known and no density is wanted.
  void assign_known(const Label* known) {
    std::fill_n(joint_.data(), k_ * stride_, 0);
    std::fill_n(shares_.data(), k_ * stride_, 0);
    for (Index i = 0; i < count_; ++i) {
      if (known[i] >= 0 && known[i] < k_) shares_[known[i] * stride_ + i] = weights_[i];
    }
  }

  // Discrete rows repeat, and so would the rounding errors of a sum in T.
  double total_of_terms() const {
    double sums[kLanes<T>] = {};
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const Vec<T> weights = load(&weights_[at]);
      add_to<T>(sums, weights > 0 ? weights * load(&terms_[at]) : Vec<T>{});
    }
    return std::accumulate(sums, sums + kLanes<T>, 0.0);
  }

  // Goes from the joints to the shares, and adds the log-likelihood, the objective and the weight
  // to `totals`.
  void share(const Label* known, bool hard, double* totals) {
    find_posterior();
    const double log_likelihood = total_of_terms();
    if (known != nullptr || hard) assign(known, hard);
    totals[0] += log_likelihood;
    totals[1] += known != nullptr || hard ? total_of_terms() : log_likelihood;
    totals[2] += total([&](Index at) { return load(&weights_[at]); });
  }

  // The last component gets the label `last`.
  void copy_labels(Label* out, Index last) const {
    std::replace_copy(labels_.data(), labels_.data() + count_, out, static_cast<Int<T>>(k_ - 1),
                      static_cast<Int<T>>(last));
  }

 protected:
  // Starts on the next rows of those up to `end`.
  void take_weights(const Rows<T>& rows, Index begin, Index end) {
    watch_.check();
    count_ = std::min(room_, end - begin);
    padded_ = round_up(count_, kTile);
    T* weights = weights_.data();
    for (Index i = 0; i < count_; ++i) weights[i] = rows.weight(begin + i);
    std::fill(weights + count_, weights + padded_, 0);
    complete_ = rows.weights == nullptr || std::count(weights, weights + count_, T{0}) == 0;
  }

  // Loads the tile of the block's rows from `at` on. If there is a `stand_in`, it is read in place
  // of the absent ones.
  void load_rows(const Rows<T>& rows, Index begin, Index at, const T* stand_in, T* tile) const {
    if (stand_in == nullptr || (complete_ && at + kTile <= count_)) {
      return load_tile(rows, begin + at, tile);
    }
    const auto row = [&](Index i) {
      return at + i < count_ && weights_[at + i] > 0 ? rows[begin + at + i] : stand_in;
    };
    load_tile(row, rows.d, rows.scale, tile);
  }

  double count_of(Index j) const {
    return total([&](Index at) { return load(&shares_[j * stride_ + at]); });
  }

  // Adds Σ share · term(feature, j, a) over the block to entry (j, a) of `sums`, (k, stride), for
  // the `width` features that each of the `tiles` holds.
  template <class Term>
  void add_weighted(const T* tiles, Index width, Term term, double* sums, Index stride) const {
    in_groups<kSide>(width, [&](auto columns, Index a) EMJAX_INLINE {
      in_groups<kSide>(k_, [&](auto rows, Index j) EMJAX_INLINE {
        constexpr int kRows = decltype(rows)::value, kColumns = decltype(columns)::value;
        Vec<T> products[kRows * kColumns] = {};
        const T *tile = tiles + a * kTile, *shares = &shares_[j * stride_];
        for (Index at = 0; at < padded_; at += kTile, tile += width * kTile) {
          EMJAX_UNROLL
          for (Index v = 0; v < kTile; v += kLanes<T>) {
            EMJAX_UNROLL
            for (int r = 0; r < kRows; ++r) {
              const Vec<T> share = load(shares + r * stride_ + at + v);
              EMJAX_UNROLL
              for (int c = 0; c < kColumns; ++c) {
                products[r * kColumns + c] +=
                    share * term(load(tile + c * kTile + v), j + r, a + c);
              }
            }
          }
        }
        T totals[kRows * kColumns];
        sum_each<kRows * kColumns>(products, totals);
        for (int r = 0; r < kRows; ++r) {
          for (int c = 0; c < kColumns; ++c)
            sums[(j + r) * stride + a + c] += totals[r * kColumns + c];
        }
      });
    });
  }

  template <class Term>
  double total(Term term) const {
    Vec<T> sums[2] = {};
    for (Index at = 0; at < padded_; at += kSlab<T>) {
      for (int v = 0; v < 2; ++v) sums[v] += term(at + v * kLanes<T>);
    }
    return sum_lanes<T>(sums[0] + sums[1]);
  }

  const Watch& watch_ = Watch::current();
  Index k_, room_, stride_, count_ = 0, padded_ = 0;
  bool complete_ = true;  // whether no row of the block is absent
  Buffer<T> joint_, shares_, weights_, terms_;
  Buffer<Int<T>> labels_;
};

}  // namespace emjax
