// How a move of the centres loosens each row's bounds (Hamerly, 2010).
//
// At worst, a row's own centre moved straight away from it, and a rival straight closer. By the
// triangle inequality, only a rival within the sum of the row's two bounds of its centre matters
// (after Ryšavý and Hamerly, 2016). A table holds the greatest such shift, by centre and reach.
#pragma once

#include "centers/center_search.h"

namespace emjax {

template <class T>
class Drift {
 public:
  // `n` is the number of rows, which must be large enough to repay the gaps between the centres.
  Drift(const T* old, const Centers<T>& centers, Index n, const Pool& pool)
      : margin_(1 + (8 + std::sqrt(static_cast<T>(centers.d))) * kEpsilon<T>),
        k_(static_cast<Label>(centers.k)),
        own_(centers.k + 1) {
    const Index k = centers.k, d = centers.d;
    TopTwo<T, Index> fastest{0, 0};
    for (Index j = 0; j < k; ++j) {
      const T square = squared_distance<T>(old + j * d, 1, centers[j], d);
      const T underflow = static_cast<T>(d) * std::numeric_limits<T>::min();
      const bool stays = square == 0 && std::equal(centers[j], centers[j + 1], old + j * d);
      own_[j].shift = stays ? 0 : min(std::sqrt(square + underflow) * margin_, kInfinity<T>);
      fastest.add(-own_[j].shift, j);
    }
    for (Index j = 0; j < k; ++j) {
      own_[j].gap = 0;
      std::fill_n(own_[j].rivals, kLevels, j == fastest.place ? -fastest.second : -fastest.first);
    }
    own_[k] = {kInfinity<T>, 0, {}};
    if (k > 4 && n >= 16 * k) narrow(centers, pool);
  }

  // Bounds on distances, from a search's squares.
  T above(T square) const { return std::sqrt(square) * margin_; }
  T below(T square) const { return std::sqrt(max<T>(square, 0)) * (2 - margin_); }

  // Updates the bounds of `count` rows, at most kBatch. Those of a row with no label prove nothing.
  void loosen(const Label* labels, Index count, T* __restrict upper, T* __restrict lower) const {
    // The look-ups get loops of their own, so that the arithmetic between them is done in vectors.
    const Own* own = own_.data();
    Label safe[kBatch];
    int levels[kBatch];
    T shifts[kBatch], gaps[kBatch];
    for (Index i = 0; i < count; ++i) safe[i] = labels[i] >= 0 && labels[i] < k_ ? labels[i] : k_;
    for (Index i = 0; i < count; ++i) {
      const Own* one = scalar(own + safe[i]);
      shifts[i] = one->shift, gaps[i] = one->gap;
    }
    for (Index i = 0; i < count; ++i) {
      upper[i] = (upper[i] + shifts[i]) * (1 + 2 * kEpsilon<T>);
      levels[i] = level((upper[i] + lower[i]) * margin_, gaps[i]);
    }
    for (Index i = 0; i < count; ++i) shifts[i] = scalar(own + safe[i])->rivals[levels[i]];
    for (Index i = 0; i < count; ++i) {
      lower[i] = max(lower[i] - shifts[i], gaps[i] - upper[i]) * (1 - 2 * kEpsilon<T>);
    }
  }

  static constexpr Index kBatch = 256;

 private:
  static constexpr int kLevels = 14;

  // `gap` is to the nearest other centre, from below.
  struct Own {
    T shift, gap, rivals[kLevels];
  };

  // Keeps the compiler from gathering in vectors, which is slower.
  static const Own* scalar(const Own* own) {
    asm("" : "+r"(own));
    return own;
  }

  // Rises with `reach`: 0 below `gap`, and then about four steps each time that it doubles.
  static int level(T reach, T gap) {
    constexpr int kShift = std::numeric_limits<T>::digits - 3;
    const Int<T> steps = (bit_cast<Int<T>>(max<T>(reach, 0)) - bit_cast<Int<T>>(gap)) >> kShift;
    return static_cast<int>(std::clamp<Int<T>>(steps + 1, 0, kLevels - 1));
  }

  void narrow(const Centers<T>& centers, const Pool& pool) {
    const Index k = centers.k;
    const Rows<T> points{centers.points, nullptr, 1, k, centers.d};
    pool.for_each(Chunks(k, row_cycles<T>(centers.d + 32, k), kTile), [&](Index begin, Index end) {
      Search<T> search(points, centers);
      const Buffer<T> gaps(k, kTile);
      for (Index first = begin; first < end; first += kTile) {
        search.all_distances(first, gaps.data());
        narrow_tile(first, std::min(kTile, end - first), k, gaps.data());
      }
    });
  }

  void narrow_tile(Index first, Index count, Index k, T* gaps) {
    T least[kTile], table[kLevels][kTile] = {};
    std::fill_n(least, kTile, kInfinity<T>);
    for (Index at = 0; at < k * kTile; ++at) gaps[at] = below(gaps[at]);
    for (Index i = 0; i < count; ++i) gaps[(first + i) * kTile + i] = kInfinity<T>;
    for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < kTile; ++i) least[i] = min(gaps[j * kTile + i], least[i]);
    }
    for (Index j = 0; j < k; ++j) {
      const T shift = own_[j].shift;
      if (shift == 0) continue;
      int levels[kTile];
      for (Index i = 0; i < kTile; ++i) levels[i] = level(gaps[j * kTile + i], least[i]);
      for (Index i = 0; i < count; ++i) table[levels[i]][i] = max(shift, table[levels[i]][i]);
    }
    for (Index i = 0; i < count; ++i) {
      Own& own = own_[first + i];
      own.gap = least[i];
      T greatest = 0;
      for (int at = 0; at < kLevels; ++at) {
        greatest = max(table[at][i], greatest);
        own.rivals[at] = min(greatest, own.rivals[at]);
      }
    }
  }

  T margin_;
  Label k_;
  Buffer<Own> own_;
};

}  // namespace emjax
