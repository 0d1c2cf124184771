// The pass `agglomerate`, which makes a start for a mixture. It takes many small weighted
// Gaussians, the *cells*, and keeps merging the pair whose rows would lose the least likelihood. A
// cell may also be given up to the noise.
#include <numeric>
#include <vector>

#include "runtime/call.h"
#include "runtime/exp_log.h"

namespace emjax {
namespace {

constexpr Index kWidth = kLanes<double>;
constexpr double kNever = kInfinity<double>;

// Returns the logarithm of any x from 2⁻⁵⁰⁰ on, where `log` needs at least 1.
Vec<double> any_log(Vec<double> x) {
  return log<double>(max(x * 0x1p500, splat(1.0))) - 500 * (kLogTwoHigh + kLogTwoLow);
}

// The cells are stored with one row for each parameter, so that a vector lane is a cell.
class Cells {
 public:
  template <class T>
  Cells(const T* shares, const T* means, const T* covariances, Index m, Index d)
      : d_(d),
        width_(round_up(m, kWidth)),
        table_((1 + d + d * d) * width_),
        offsets_(d),
        lower_(d, d) {
    for (Index j = 0; j < m; ++j) {
      *share(j) = shares[j];
      for (Index a = 0; a < d; ++a) {
        *mean(j, a) = means[j * d + a];
        for (Index b = 0; b <= a; ++b) *covariance(j, a, b) = covariances[(j * d + a) * d + b];
      }
    }
  }

  Index width() const { return width_; }
  double* share(Index j) { return &table_[j]; }

  // Returns π (½ log det Σ - ¾ log π) for the union of cell i, taken with `weight`, and each of the
  // vector of cells from `first` on.
  Vec<double> cost(Index i, double weight, Index first) {
    const Index d = d_;
    const Vec<double> total = weight + load(share(first)), part_i = weight / total,
                      part_j = 1 - part_i;
    Vec<double>*offsets = offsets_.data(), *lower = lower_.data();
    Vec<double> log_det{};
    for (Index a = 0; a < d; ++a) {
      offsets[a] = load(mean(first, a)) - *mean(i, a);
      for (Index b = 0; b <= a; ++b) {
        Vec<double> rest =
            part_i * *covariance(i, a, b) +
            part_j * (load(covariance(first, a, b)) + part_i * offsets[a] * offsets[b]);
        if (a == b) rest *= 1 + kRidge;
        // L D Lᵀ: L is below the diagonal, L D above it, and D⁻¹ on it.
        for (Index c = 0; c < b; ++c) rest -= lower[a * d + c] * lower[c * d + b];
        lower[b * d + a] = rest;
        lower[a * d + b] = a == b ? 1 / rest : rest * lower[b * d + b];
        if (a == b) log_det += any_log(rest);
      }
    }
    return total * (log_det / 2 - kEntropy * any_log(total));
  }

  void join(Index i, Index j) {
    const double part_j = *share(j) / (*share(i) + *share(j)), part_i = 1 - part_j;
    for (Index a = 0; a < d_; ++a) {
      for (Index b = 0; b <= a; ++b) {
        const double apart = (*mean(j, a) - *mean(i, a)) * (*mean(j, b) - *mean(i, b));
        *covariance(i, a, b) =
            part_i * *covariance(i, a, b) + part_j * (*covariance(j, a, b) + part_i * apart);
      }
    }
    for (Index a = 0; a < d_; ++a) *mean(i, a) += part_j * (*mean(j, a) - *mean(i, a));
    *share(i) += *share(j);
  }

 private:
  // These must equal _RIDGE and ENTROPY in _kernels/agglomerate.py.
  static constexpr double kRidge = 1e-4, kEntropy = 0.75;

  double* mean(Index j, Index a) { return &table_[(1 + a) * width_ + j]; }
  double* covariance(Index j, Index a, Index b) { return mean(j, d_ + a * d_ + b); }

  Index d_, width_;
  std::vector<double> table_;
  Buffer<Vec<double>> offsets_, lower_;
};

void merge_greedily(Cells& cells, Index m, Index keep, double noise, Label* owners) {
  const Index width = cells.width();
  // The diagonal of `losses` holds the loss of giving a cell up to the noise.
  std::vector<double> costs(width), losses(m * width, kNever);
  const Watch& watch = Watch::current();
  const auto measure = [&](Index i, Index until) {
    const double share = *cells.share(i);
    costs[i] = cells.cost(i, 0, i / kWidth * kWidth)[i % kWidth];
    for (Index first = 0; first < until; first += kWidth) {
      watch.check();
      const Vec<double> shares = load(cells.share(first));
      if (sum_lanes<double>(shares) == 0) continue;
      const Vec<double> loss = cells.cost(i, share, first) - costs[i] - load(&costs[first]);
      for (Index j = first; j < std::min(until, first + kWidth); ++j) {
        if (!(shares[j - first] > 0)) continue;
        losses[std::min(i, j) * width + std::max(i, j)] = loss[j - first];
      }
    }
    losses[i * width + i] = share * noise - costs[i];
  };
  Index count = 0;
  for (Index i = 0; i < m; ++i) {
    const bool exists = *cells.share(i) > 0;
    owners[i] = exists ? static_cast<Label>(i) : -1;
    if (exists) measure(i, i), ++count;
  }
  for (; count > keep; --count) {
    watch.check();
    Index i = -1;
    double lowest = kNever;
    for (Index row = 0; row < m; ++row) {
      if (owners[row] != row) continue;
      Vec<double> least = splat(kNever);
      for (Index at = row / kWidth * kWidth; at < width; at += kWidth) {
        least = min(load(&losses[row * width + at]), least);
      }
      const auto row_least =
          fold<double>(least, [](Vec<double> a, Vec<double> b) { return min(a, b); });
      if (row_least < lowest) lowest = row_least, i = row;
    }
    if (i < 0) return;
    const double* row = &losses[i * width];
    const Index j = std::find(row, row + m, lowest) - row;
    if (i != j) cells.join(i, j);
    *cells.share(j) = 0;
    for (Index other = 0; other <= j; ++other) losses[other * width + j] = kNever;
    std::replace(owners, owners + m, static_cast<Label>(j), static_cast<Label>(i == j ? -1 : i));
    if (i != j) measure(i, m);
  }
}

template <class T>
void agglomerate(Call& call) {
  const auto shares = call.input<T>("k"), means = call.input<T>("kd");
  const auto covariances = call.input<T>("kdd"), noise = call.input<T>("");
  const auto keep = call.input<Label>("");
  const auto owners = call.output<Label>("k");
  const Index m = call.length('k'), d = call.length('d');
  const auto cycles = static_cast<double>(m * m * (m + d * d * d)) / kWidth;
  call.for_each_problem(cycles, [&](Index p, const Pool& /*pool*/) {
    Cells cells(shares[p], means[p], covariances[p], m, d);
    merge_greedily(cells, m, std::max<Index>(*keep[p], 1), *noise[p], owners[p]);
  });
}

EMJAX_PASS(agglomerate);

}  // namespace
}  // namespace emjax
