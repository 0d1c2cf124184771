// The bounds with which `reassign` skips rows (Hamerly, 2010). Each row has an upper bound on the
// distance to its centre and a lower bound on that to any other. When the centres move, both are
// loosened, and the row is searched only if they then overlap.
//
// At worst, a row's centre moved straight away from it, and another one straight closer. By the
// triangle inequality, the only others that matter are those within the sum of the row's two bounds
// of its centre (after Ryšavý and Hamerly, 2016). So a table holds, for each centre and for several
// such distances, the greatest shift among the other centres within that distance.
#pragma once

#include "centers/center_search.h"

namespace emjax {

template <class T>
class HamerlyBounds {
 public:
  // `n` is the number of rows. With too few, measuring the distances between the centres does not
  // pay, and every other centre counts as near.
  HamerlyBounds(const T* old, const Centers<T>& centers, Index n, const Pool& pool)
      : margin_(1 + (8 + std::sqrt(static_cast<T>(centers.d))) * kEpsilon<T>),
        k_(static_cast<Label>(centers.k)),
        motions_(centers.k + 1) {
    const Index k = centers.k, d = centers.d;
    TopTwo<T, Index> fastest{0, 0};
    for (Index j = 0; j < k; ++j) {
      const T square = squared_distance<T>(old + j * d, 1, centers[j], d);
      const T underflow = static_cast<T>(d) * std::numeric_limits<T>::min();
      const bool stays = square == 0 && std::equal(centers[j], centers[j + 1], old + j * d);
      motions_[j].shift = stays ? 0 : min(std::sqrt(square + underflow) * margin_, kInfinity<T>);
      fastest.add(-motions_[j].shift, j);
    }
    for (Index j = 0; j < k; ++j) {
      motions_[j].separation = 0;
      std::fill_n(motions_[j].other_shifts, kLevels,
                  j == fastest.place ? -fastest.second : -fastest.first);
    }
    motions_[k] = {kInfinity<T>, 0, {}};
    if (k > kFewCenters && n >= kLeastRowsPerCenter * k) narrow(centers, pool);
  }

  // These turn a search's squared distances into bounds on distances that allow for rounding.
  T above(T square) const { return std::sqrt(square) * margin_; }
  T below(T square) const { return std::sqrt(max<T>(square, 0)) * (2 - margin_); }

  // Updates the bounds of `count` rows, at most kBatch. Those of a row with no label prove nothing.
  void loosen(const Label* labels, Index count, T* __restrict upper, T* __restrict lower) const {
    // The look-ups get loops of their own, so that the arithmetic between them is done in vectors.
    const Motion* motions = motions_.data();
    Label safe[kBatch];
    int levels[kBatch];
    T shifts[kBatch], separations[kBatch];
    for (Index i = 0; i < count; ++i) safe[i] = labels[i] >= 0 && labels[i] < k_ ? labels[i] : k_;
    for (Index i = 0; i < count; ++i) {
      const Motion* motion = scalar(motions + safe[i]);
      shifts[i] = motion->shift, separations[i] = motion->separation;
    }
    for (Index i = 0; i < count; ++i) {
      upper[i] = (upper[i] + shifts[i]) * (1 + 2 * kEpsilon<T>);
      levels[i] = level((upper[i] + lower[i]) * margin_, separations[i]);
    }
    for (Index i = 0; i < count; ++i)
      shifts[i] = scalar(motions + safe[i])->other_shifts[levels[i]];
    for (Index i = 0; i < count; ++i) {
      lower[i] = max(lower[i] - shifts[i], separations[i] - upper[i]) * (1 - 2 * kEpsilon<T>);
    }
  }

  static constexpr Index kBatch = 256;

 private:
  static constexpr int kLevels = 14;
  static constexpr Index kFewCenters = 4, kLeastRowsPerCenter = 16;

  // How far a centre moved; a lower bound on its distance to the nearest other centre; and for each
  // level of distance, the greatest shift among the other centres within it.
  struct Motion {
    T shift, separation, other_shifts[kLevels];
  };

  // Keeps the compiler from gathering in vectors, which is slower.
  static const Motion* scalar(const Motion* motion) {
    asm("" : "+r"(motion));
    return motion;
  }

  // The level is 0 for a `reach` below `separation`, and then rises by about 4 with each doubling.
  static int level(T reach, T separation) {
    constexpr int kShift = std::numeric_limits<T>::digits - 3;
    const Int<T> steps =
        (bit_cast<Int<T>>(max<T>(reach, 0)) - bit_cast<Int<T>>(separation)) >> kShift;
    return static_cast<int>(std::clamp<Int<T>>(steps + 1, 0, kLevels - 1));
  }

  // Fills in the table from the distances between the centres.
  void narrow(const Centers<T>& centers, const Pool& pool) {
    const Index k = centers.k;
    const Rows<T> points{centers.points, nullptr, 1, k, centers.d};
    pool.for_each(Chunks(k, row_cycles<T>(centers.d + 32, k), kTile), [&](Index begin, Index end) {
      CenterSearch<T> search(points, centers);
      const Buffer<T> distances(k, kTile);
      for (Index first = begin; first < end; first += kTile) {
        search.all_distances(first, distances.data());
        narrow_tile(first, std::min(kTile, end - first), k, distances.data());
      }
    });
  }

  void narrow_tile(Index first, Index count, Index k, T* distances) {
    T least[kTile], table[kLevels][kTile] = {};
    std::fill_n(least, kTile, kInfinity<T>);
    for (Index at = 0; at < k * kTile; ++at) distances[at] = below(distances[at]);
    for (Index i = 0; i < count; ++i) distances[(first + i) * kTile + i] = kInfinity<T>;
    for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < kTile; ++i) least[i] = min(distances[j * kTile + i], least[i]);
    }
    for (Index j = 0; j < k; ++j) {
      const T shift = motions_[j].shift;
      if (shift == 0) continue;
      int levels[kTile];
      for (Index i = 0; i < kTile; ++i) levels[i] = level(distances[j * kTile + i], least[i]);
      for (Index i = 0; i < count; ++i) table[levels[i]][i] = max(shift, table[levels[i]][i]);
    }
    for (Index i = 0; i < count; ++i) {
      Motion& motion = motions_[first + i];
      motion.separation = least[i];
      T greatest = 0;
      for (int at = 0; at < kLevels; ++at) {
        greatest = max(table[at][i], greatest);
        motion.other_shifts[at] = min(greatest, motion.other_shifts[at]);
      }
    }
  }

  T margin_;
  Label k_;
  Buffer<Motion> motions_;
};

}  // namespace emjax
