// The Gaussian log-densities of a tile, for the passes in e_step.cc.
//
// Each mean is subtracted from each row before anything else, so the densities are as accurate, and
// as fast, for far and correlated components as for any other. Only a diagonal component that is
// near the middle of the model takes a shorter way.
#pragma once

#include "runtime/rows.h"

namespace emjax {

template <class T>
struct Gaussians {
  const T* means;      // (k, d)
  const T* whiteners;  // W with WᵀW = Σ⁻¹: lower triangular, (m, d, d), or diagonal, (k, d)
  const T* log_norms;  // the log-density at each mean, (k,)
  Index k, d;
  bool dense, tied;  // m is 1 if tied, and else k

  // Diagonal components also have: the mean of their means, (d,); W (mean - origin), (k, d); and
  // whether that is so small in every column that sums about the origin hardly cancel, (k,).
  Buffer<T> origin{}, shifts{};
  Buffer<bool> near{};

  // Returns a model of component j alone, which must be dense.
  Gaussians only(Index j) const {
    return {means + j * d, whiteners + (tied ? 0 : j * d * d), log_norms + j, 1, d, dense, tied};
  }

  void find_origin() {
    constexpr T kNear = 8;  // standard deviations
    origin = Buffer<T>(d), shifts = Buffer<T>(k, d), near = Buffer<bool>(k);
    T *middle = origin.data(), *scaled = shifts.data();
    std::fill_n(middle, d, 0);
    for (Index j = 0; j < k; ++j) {
      for (Index a = 0; a < d; ++a) middle[a] += means[j * d + a] / static_cast<T>(k);
    }
    for (Index j = 0; j < k; ++j, scaled += d) {
      for (Index a = 0; a < d; ++a)
        scaled[a] = (means[j * d + a] - middle[a]) * whiteners[j * d + a];
      near[j] =
          std::all_of(scaled, scaled + d, [](T shift) { return shift * shift < kNear * kNear; });
    }
  }
};

// Calls `visit(j, v, norms)` with |W (x - mean)|² for a slab. `offsets` has room for a tile.
template <class T, class Visit>
EMJAX_INLINE inline void diagonal_norms(const Gaussians<T>& model, const T* slab, T* offsets,
                                        Visit visit) {
  const Index d = model.d;
  const T* origin = model.origin.data();
  for (Index a = 0; a < d; ++a) {
    for (Index v = 0; v < kSlab<T>; v += kLanes<T>) {
      store(offsets + a * kTile + v, load(slab + a * kTile + v) - origin[a]);
    }
  }
  const bool* near = model.near.data();
  for (Index first = 0, end = 0; first < model.k; first = end) {
    end = std::find(near + first, near + model.k, !near[first]) - near;
    const T *means = model.means + first * d, *whiteners = model.whiteners + first * d;
    const T* shifts = &model.shifts[first * d];
    const auto keep = [&](Index j, int v, Vec<T> norms)
                          EMJAX_INLINE { visit(first + j, v, norms); };
    const auto fused = [=](Vec<T> y, Index at)
                           EMJAX_INLINE { return y * whiteners[at] - shifts[at]; };
    const auto exact = [=](Vec<T> x, Index at)
                           EMJAX_INLINE { return (x - means[at]) * whiteners[at]; };
    if (near[first]) {
      slab_squares(offsets, d, end - first, fused, keep);
    } else {
      slab_squares(slab, d, end - first, exact, keep);
    }
  }
}

// Writes |W (x - mean)|² for a slab and one dense component to `norms`.
template <class T>
inline void whitened_norms(const T* slab, Index d, const T* mean, const T* whitener, T* offsets,
                           Vec<T>* norms) {
  Vec<T> totals[2] = {};
  in_groups<kGroup>(d, [&](auto size, Index first) EMJAX_INLINE {
    Vec<T> white[size.value][2] = {};
    const T* rows = whitener + first * d;
    for (Index b = 0; b < first; ++b) {
      const Vec<T> offset[2] = {load(offsets + b * kSlab<T>),
                                load(offsets + b * kSlab<T> + kLanes<T>)};
      EMJAX_UNROLL
      for (int a = 0; a < size.value; ++a) {
        for (int v = 0; v < 2; ++v) white[a][v] += rows[a * d + b] * offset[v];
      }
    }
    EMJAX_UNROLL
    for (int b = 0; b < size.value; ++b) {  // the triangle on the diagonal
      EMJAX_UNROLL
      for (int v = 0; v < 2; ++v) {
        const Vec<T> offset = load(slab + (first + b) * kTile + v * kLanes<T>) - mean[first + b];
        store(offsets + (first + b) * kSlab<T> + v * kLanes<T>, offset);
        EMJAX_UNROLL
        for (int a = b; a < size.value; ++a) white[a][v] += rows[a * d + first + b] * offset;
        totals[v] += white[b][v] * white[b][v];
      }
    }
  });
  norms[0] = totals[0], norms[1] = totals[1];
}

// Writes minus half of a finite tile's squared distances from component j alone.
template <class T>
void one_log_density(const Gaussians<T>& model, Index j, const T* tile, T* offsets, T* out) {
  const Index d = model.d;
  const T* mean = model.means + j * d;
  const T* whitener = model.whiteners + (model.tied ? 0 : j * d * (model.dense ? d : 1));
  for (Index at = 0; at < kTile; at += kSlab<T>) {
    Vec<T> norms[2];
    if (model.dense) {
      whitened_norms(tile + at, d, mean, whitener, offsets, norms);
    } else {
      slab_squares(
          tile + at, d, 1, [=](Vec<T> x, Index a) { return (x - mean[a]) * whitener[a]; },
          [&](Index /*j*/, int v, Vec<T> found) { norms[v] = found; });
    }
    const Vec<T> farthest = splat(std::numeric_limits<T>::max() / 4);
    for (int v = 0; v < 2; ++v) store(out + at + v * kLanes<T>, min(farthest, norms[v]) * T(-0.5));
  }
}

// Writes the log-density under component j to `out + j * stride`; NaN for a row that is not finite.
template <class T>
void log_densities(const Gaussians<T>& model, const T* tile, T* offsets, T* out, Index stride,
                   const Watch& watch) {
  const Index d = model.d;
  // A row that is out of reach of every component must still get responsibilities.
  const Vec<T> farthest = splat(std::numeric_limits<T>::max() / 4);
  for (Index at = 0; at < kTile; at += kSlab<T>) {
    Vec<T> spoilt[2] = {};
    for (Index a = 0; a < d; ++a) {
      for (int v = 0; v < 2; ++v) spoilt[v] += load(tile + a * kTile + at + v * kLanes<T>) * 0;
    }
    const T* log_norms = model.log_norms;
    const auto keep = [&](Index j, int v, Vec<T> norms) EMJAX_INLINE {
      store(out + j * stride + at + v * kLanes<T>,
            spoilt[v] + log_norms[j] - min(farthest, norms) * T(0.5));
    };
    if (!model.dense) {
      diagonal_norms(model, tile + at, offsets, keep);
      continue;
    }
    for (Index j = 0; j < model.k; ++j) {
      watch.check();
      const T* whitener = model.whiteners + (model.tied ? 0 : j * d * d);
      Vec<T> norms[2];
      whitened_norms(tile + at, d, model.means + j * d, whitener, offsets, norms);
      for (int v = 0; v < 2; ++v) keep(j, v, norms[v]);
    }
  }
}

}  // namespace emjax
