// A projection of many features to a few coordinates, in which a k-d tree can draw useful boxes.
//
// The coordinates are a row's position along the main directions of the data, and its distance from
// their span. Two rows are at least as far apart as their projections, so a search that prunes by
// them stays exact.
#pragma once

#include <cmath>
#include <numeric>
#include <vector>

#include "runtime/rows.h"

namespace emjax {

template <class T>
class Projection {
 public:
  static constexpr Index kDirections = 15, kWidth = kDirections + 1;

  // The directions come from power iterations on a sample. They affect only the speed: any that are
  // orthonormal, or zero, give correct bounds.
  explicit Projection(const Rows<T>& rows) : d_(rows.d), origin_(d_) {
    const Index count = std::min(rows.n, kSampleSize);
    std::vector<double> sample(count * d_), basis(kDirections * d_), next(basis.size());
    for (Index i = 0; i < count; ++i) {
      std::copy_n(rows[i * rows.n / count], d_, &sample[i * d_]);
      for (Index a = 0; a < d_; ++a) origin_[a] += static_cast<T>(sample[i * d_ + a] / count);
    }
    for (Index at = 0; at < count * d_; ++at) sample[at] -= origin_[at % d_];
    for (Index k = 0; k < kDirections; ++k) {
      std::copy_n(&sample[k * count / kDirections * d_], d_, &basis[k * d_]);
    }
    for (int round = 0; round < kPowerIterations; ++round) {
      make_orthonormal(basis);
      std::fill(next.begin(), next.end(), 0);
      for (Index k = 0; k < kDirections; ++k) {
        for (Index i = 0; i < count; ++i) {
          add(&next[k * d_], dot(&sample[i * d_], &basis[k * d_]), &sample[i * d_]);
        }
      }
      basis.swap(next);
    }
    make_orthonormal(basis);
    basis_.assign(basis.begin(), basis.end());
  }

  // Projects a tile, (d, kTile), to (kWidth, kTile).
  void apply(const T* tile, T* projected) const {
    for (Index at = 0; at < kTile; at += kLanes<T>) {
      Vec<T> along[kDirections] = {}, rest{};
      for (Index a = 0; a < d_; ++a) {
        const Vec<T> offset = load(tile + a * kTile + at) - origin_[a];
        EMJAX_UNROLL
        for (Index k = 0; k < kDirections; ++k) along[k] += offset * basis_[k * d_ + a];
      }
      for (Index a = 0; a < d_; ++a) {
        Vec<T> offset = load(tile + a * kTile + at) - origin_[a];
        EMJAX_UNROLL
        for (Index k = 0; k < kDirections; ++k) offset -= along[k] * basis_[k * d_ + a];
        rest += offset * offset;
      }
      for (Index k = 0; k < kDirections; ++k) store(projected + k * kTile + at, along[k]);
      for (Index i = 0; i < kLanes<T>; ++i)
        projected[kDirections * kTile + at + i] = std::sqrt(rest[i]);
    }
  }

  // Returns more than rounding can move this projection and that of any near row, together.
  T slack(const T* coordinates) const {
    const T square = std::inner_product(coordinates, coordinates + kWidth, coordinates, T{0});
    constexpr T kUlps = 48;
    return kUlps * kEpsilon<T> * std::sqrt(static_cast<T>(d_)) * std::sqrt(square);
  }

 private:
  static constexpr Index kSampleSize = 192;
  static constexpr int kPowerIterations = 3;
  // A direction is dropped if so little of its squared length is new, or if that nearly underflows.
  static constexpr double kLeastShare = 1e-16, kLeastSquare = 1e-290;

  double dot(const double* a, const double* b) const {
    Vec<double> sums{};
    in_vectors<double>(d_, [&](Index at, auto read) { sums += read(a + at) * read(b + at); });
    return sum_lanes<double>(sums);
  }

  void add(double* to, double factor, const double* from) const {
    for (Index a = 0; a < d_; ++a) to[a] += factor * from[a];
  }

  void make_orthonormal(std::vector<double>& basis) const {
    for (Index k = 0; k < kDirections; ++k) {
      double* direction = &basis[k * d_];
      const double before = dot(direction, direction);
      for (Index j = 0; j < 2 * k; ++j)
        add(direction, -dot(direction, &basis[j % k * d_]), &basis[j % k * d_]);
      const double after = dot(direction, direction);
      const bool is_new = after > kLeastShare * before && after > kLeastSquare;
      for (Index a = 0; a < d_; ++a) direction[a] = is_new ? direction[a] / std::sqrt(after) : 0;
    }
  }

  Index d_;
  std::vector<T> origin_, basis_;
};

}  // namespace emjax
