// The pass `turn`: Jacobi's rotations towards the orthogonal axes u that minimise Σⱼ Σₐ weights[j,
// a] uₐᵀ Sⱼ uₐ. For one matrix these are its eigenvectors. For several they are the orientation
// that the components share in some of mclust's covariance models.
#include <cmath>

#include "runtime/call.h"

namespace emjax {
namespace {

// m symmetric matrices, expressed along the current axes. Doubles keep small variances accurate.
template <class T>
class RotatedMatrices {
 public:
  RotatedMatrices(const T* matrices, const T* axes, Index m, Index d)
      : m_(m), d_(d), axes_(d, d), rotated_(d, d * m) {
    for (Index a = 0; a < d; ++a) {
      for (Index b = 0; b < d; ++b) {
        axes_[a * d + b] = axes[b * d + a];
        for (Index j = 0; j < m; ++j) entry(a, b)[j] = matrices[(j * d + a) * d + b];
      }
    }
    const Buffer<double> half(d, d * m);
    for (int side = 0; side < 2; ++side) {
      multiply(half.data());
      for (Index a = 0; a < d; ++a) {
        for (Index b = 0; b < d; ++b) copy(&half[(b * d + a) * m], entry(a, b));
      }
    }
  }

  // Gives axes a and b their best angle, and returns whether that was worth a turn.
  bool turn(Index a, Index b, const T* weights) {
    watch_.check();
    const Index d = d_;
    double along = 0, across = 0, size = 0;  // the cost is along · cos 2θ + across · sin 2θ
    for (Index j = 0; j < m_; ++j) {
      const double difference = weights[j * d + a] - weights[j * d + b];
      const double first = difference * entry(a, a)[j], second = difference * entry(b, b)[j];
      along += (first - second) / 2;
      across += difference * entry(a, b)[j];
      size += std::abs(first * second);
    }
    if (!(along > 0 || across * across > size * kEpsilon<T> * kEpsilon<T>)) return false;
    // The standard hypot is slow, and needed only where the squares leave the range of doubles.
    const double square = along * along + across * across;
    const double radius = std::isnormal(square) ? std::sqrt(square) : std::hypot(along, across);
    const double larger = std::sqrt(0.5 + std::abs(along) / radius / 2);
    const double smaller = std::abs(across) / radius / larger / 2;
    const double cosine = along > 0 ? smaller : larger;
    const double sine = std::copysign(along > 0 ? larger : smaller, -across);
    const auto rotate = [=](double* __restrict first, double* __restrict second, Index count)
                            EMJAX_INLINE {
                              for (Index c = 0; c < count; ++c) {
                                const double old = first[c];
                                first[c] = cosine * old + sine * second[c];
                                second[c] = cosine * second[c] - sine * old;
                              }
                            };
    rotate(&axes_[a * d], &axes_[b * d], d);
    rotate(entry(a, 0), entry(b, 0), d * m_);
    // By symmetry the columns are the rows, except where they cross.
    rotate(entry(a, a), entry(a, b), m_);
    rotate(entry(b, a), entry(b, b), m_);
    for (Index c = 0; c < d; ++c) {
      if (c != a && c != b) copy(entry(a, c), entry(c, a)), copy(entry(b, c), entry(c, b));
    }
    copy(entry(a, b), entry(b, a));
    return true;
  }

  void write(T* axes, T* variances) const {
    for (Index a = 0; a < d_; ++a) {
      const double* axis = &axes_[a * d_];
      // An axis has no natural sign, so this follows the array body's rule.
      double side = 0;
      for (Index b = 0; b < d_; ++b) side += axis[b] * std::sqrt(b + 2);
      for (Index b = 0; b < d_; ++b)
        axes[b * d_ + a] = static_cast<T>(side < 0 ? -axis[b] : axis[b]);
      for (Index j = 0; j < m_; ++j) {
        variances[j * d_ + a] = static_cast<T>(entry(a, a)[j]);
      }
    }
  }

 private:
  // Entry (a, b) of all the matrices lies together, so that one loop rotates a row of each.
  double* entry(Index a, Index b) const { return &rotated_[(a * d_ + b) * m_]; }

  EMJAX_INLINE void copy(const double* from, double* to) const {
    Index j = 0;
    for (; j + kLanes<double> <= m_; j += kLanes<double>) store(to + j, load(from + j));
    EMJAX_UNROLL
    for (Index rest = 0; rest < kLanes<double> - 1; ++rest) {
      if (j + rest < m_) to[j + rest] = from[j + rest];
    }
  }

  // Writes the product of the axes with each matrix.
  void multiply(double* __restrict product) const {
    const Index d = d_, width = d * m_;
    std::fill_n(product, d * width, 0);
    for (Index a = 0; a < d; ++a) {
      watch_.check();
      for (Index b = 0; b < d; ++b) {
        const double factor = axes_[a * d + b], *row = entry(b, 0);
        for (Index c = 0; factor != 0 && c < width; ++c) product[a * width + c] += factor * row[c];
      }
    }
  }

  const Watch& watch_ = Watch::current();
  Index m_, d_;
  // Each axis is a row here, and `rotated_` holds the matrices along those axes.
  Buffer<double> axes_, rotated_;
};

template <class T>
void turn(Call& call) {
  const auto matrices = call.input<T>("mdd"), weights = call.input<T>("md");
  const auto start = call.input<T>("dd");
  const auto sweeps = call.input<Label>("");
  const auto axes = call.output<T>("dd"), variances = call.output<T>("md");
  const Index m = call.length('m'), d = call.length('d');
  const auto cycles = static_cast<double>(d * d * (200 + 8 * m * d));
  call.for_each_problem(cycles, [&](Index p, const Pool& /*pool*/) {
    RotatedMatrices<T> rotated(matrices[p], start[p], m, d);
    const T* problem_weights = weights[p];
    // The pairs whose sum is `round`, modulo d, share no axis: the array body turns them at once.
    for (Index round = 0, idle = 0; round < *sweeps[p] * d && idle < d; ++round, ++idle) {
      for (Index a = 0; a < d; ++a) {
        const Index b = (round + d - a) % d;
        if (a < b && rotated.turn(a, b, problem_weights)) idle = -1;
      }
    }
    rotated.write(axes[p], variances[p]);
  });
}

EMJAX_PASS(turn);

}  // namespace
}  // namespace emjax
