// The passes of k-prototypes, for tables that mix numbers and categories. `mismatches` gives the
// cost of each row with each prototype, and `prototypes` updates the prototypes.
//
// A column whose entry in `sizes` is above 0 holds category codes below that. NaN is missing.
#include <cmath>

#include "runtime/rows.h"

namespace emjax {
namespace {

// The cost of a row: squared differences of numbers, plus gamma for each category that differs.
template <class T>
class Mismatch {
 public:
  Mismatch(const Label* sizes, Index d, T gamma) : sizes_(sizes, sizes + d), gamma_(gamma) {}

  EMJAX_INLINE T operator()(const T* row, const T* center) const {
    Vec<T> total{};
    in_vectors<T>(static_cast<Index>(sizes_.size()), [&](Index a, auto read) EMJAX_INLINE {
      const Vec<T> difference = read(row + a) - read(center + a);
      const Vec<T> term = read(&sizes_[a]) > 0 ? splat(gamma_) : difference * difference;
      total += ((difference < 0) | (difference > 0)) ? term : Vec<T>{};
    });
    return sum_lanes<T>(total);
  }

 private:
  std::vector<T> sizes_;
  T gamma_;
};

// Tallies for each cluster and column: the weight of each category, or for a numeric column the
// total weight and the sum about `anchors`.
template <class T>
class Tallies {
 public:
  Tallies(const Label* sizes, const T* anchors, Index k, Index d)
      : sizes_(sizes), anchors_(anchors), d_(d), starts_(d + 1) {
    for (Index a = 0; a < d; ++a) starts_[a + 1] = starts_[a] + (sizes[a] > 0 ? sizes[a] : 2);
    totals_.resize(k * starts_[d]);
  }

  void add(const T* row, Index j, double weight) {
    for (Index a = 0; a < d_; ++a) {
      if (!counts(row, a)) continue;
      double* tally = at(j, a);
      tally[sizes_[a] > 0 ? static_cast<Index>(row[a]) : 0] += weight;
      if (sizes_[a] <= 0) tally[1] += weight * (static_cast<double>(row[a]) - anchors_[j * d_ + a]);
    }
  }

  // Sets the mean, or the first mode, if more than `least` weight was observed.
  void settle(Index j, Index a, double least, T* centers) {
    const double* tally = at(j, a);
    const double* top = sizes_[a] > 0 ? std::max_element(tally, tally + sizes_[a]) : tally;
    if (!(*top > least)) return;
    const double mean = sizes_[a] > 0 ? 0 : anchors_[j * d_ + a] + tally[1] / tally[0];
    centers[j * d_ + a] = static_cast<T>(sizes_[a] > 0 ? static_cast<double>(top - tally) : mean);
  }

  // Moves a row to another cluster, and updates both prototypes. The row's category becomes the
  // mode of its new cluster only if it now outweighs the old mode.
  void move(const T* row, Index from, Index to, double weight, T* centers) {
    add(row, from, -weight), add(row, to, weight);
    for (Index a = 0; a < d_; ++a) {
      if (!counts(row, a)) continue;
      if (sizes_[a] <= 0 || centers[from * d_ + a] == row[a])
        settle(from, a, kNegligible * weight, centers);
      const T* mode = centers + to * d_;
      if (sizes_[a] <= 0) {
        settle(to, a, 0, centers);
      } else if (!counts(mode, a) ||
                 at(to, a)[static_cast<Index>(row[a])] > at(to, a)[static_cast<Index>(mode[a])]) {
        centers[to * d_ + a] = row[a];
      }
    }
  }

 private:
  // When a row leaves a cluster, a remainder below this share of its weight is only rounding.
  static constexpr double kNegligible = 1e-4;

  bool counts(const T* row, Index a) const {
    return sizes_[a] > 0 ? row[a] >= 0 && row[a] < static_cast<T>(sizes_[a]) : !std::isnan(row[a]);
  }
  double* at(Index j, Index a) { return &totals_[j * starts_[d_] + starts_[a]]; }

  const Label* sizes_;
  const T* anchors_;
  Index d_;
  std::vector<Index> starts_;
  std::vector<double> totals_;
};

template <class T>
void mismatches(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto sizes = call.input<Label>("d");
  const auto gamma = call.input<T>(""), all_centers = call.input<T>("kd");
  const auto all = call.output<T>("kn");
  const Index k = call.length('k'), n = all_rows.n, d = all_rows.d;
  const double cycles = row_cycles<T>(4 * d + 64, k);
  call.for_each_problem(n * cycles, [&](Index p, const Pool& pool) {
    const Mismatch<T> cost(sizes[p], d, *gamma[p]);
    const T *x = all_rows[p].x, *centers = all_centers[p];
    T* out = all[p];
    pool.for_each(Chunks(n, cycles, 16), [&](Index begin, Index end) {
      const Watch& watch = Watch::current();
      for (Index i = begin; i < end; ++i) {
        watch.check();
        for (Index j = 0; j < k; ++j) out[j * n + i] = cost(x + i * d, centers + j * d);
      }
    });
  });
}

// If `moves` is 0, this gives the prototypes of the labels. Otherwise it starts from the given
// modes and moves one row at a time, which is why it is serial.
template <class T>
void prototypes(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto all_sizes = call.input<Label>("d");
  const auto gamma = call.input<T>(""), given = call.input<T>("kd");
  const auto given_labels = call.input<Label>("n"), moves = call.input<Label>("");
  const auto all_centers = call.output<T>("kd");
  const auto all_labels = call.output<Label>("n");
  const Index k = call.length('k'), d = all_rows.d;
  call.for_each_problem(all_rows.n * row_cycles<T>(8 * d, k), [&](Index p, const Pool&) {
    const Rows<T> rows = all_rows[p];
    const Label* sizes = all_sizes[p];
    T* centers = updated(given[p], all_centers[p], k * d);
    Label* labels = updated(given_labels[p], all_labels[p], all_rows.n);
    const auto counts = [&](Index i) {
      return rows.weight(i) > 0 && labels[i] >= 0 && labels[i] < k;
    };
    Tallies<T> tallies(sizes, given[p], k, d);
    const Watch& watch = Watch::current();
    for (Index i = 0; i < rows.n; ++i) {
      watch.check();
      if (counts(i)) tallies.add(rows[i], labels[i], rows.weight(i));
    }
    const bool sweeps = *moves[p] != 0;
    for (Index at = 0; at < k * d; ++at) {
      if (!sweeps || sizes[at % d] <= 0) tallies.settle(at / d, at % d, 0, centers);
    }
    const Mismatch<T> cost(sizes, d, *gamma[p]);
    for (Index i = 0; sweeps && i < rows.n; ++i) {
      watch.check();
      if (!counts(i)) continue;
      Label best = labels[i];
      T least = kInfinity<T>;
      for (Label j = 0; j < k; ++j) {
        const T mismatch = cost(rows[i], centers + j * d);
        best = mismatch < least ? j : best, least = min(mismatch, least);
      }
      if (best != labels[i]) tallies.move(rows[i], labels[i], best, rows.weight(i), centers);
      labels[i] = best;
    }
  });
}

EMJAX_PASS(mismatches);
EMJAX_PASS(prototypes);

}  // namespace
}  // namespace emjax
