// Rows in the low precision of distance_screen.h, for squared distances between any two of them.
//
// A pair gets the same bits whichever of its rows asks, and in whatever company. A pair that is so
// close that rounding would blur it is measured exactly, so all are right to a few thousandths.
#pragma once

#include <vector>

#include "centers/distance_screen.h"

namespace emjax {

// Rough distances come in blocks of so many.
constexpr Index kBlock = kLanes<float>;

template <class T>
class RoughRows {
 public:
  // Place i holds the d values at `rows[i]`, which must outlive this.
  RoughRows(std::vector<const T*> rows, Index d, const Pool& pool)
      : rows_(std::move(rows)),
        n_(static_cast<Index>(rows_.size())),
        d_(d),
        width_(round_up(ceil_div(d, kFeaturesInWord), kBlock)),
        words_(n_, width_),
        sizes_(n_) {
    const std::vector<T> origin = middle();
    pool.for_each(Chunks(n_, 2.0 * d), [&](Index begin, Index end) {
      std::vector<float> offsets(width_ * kFeaturesInWord);
      for (Index place = begin; place < end; ++place) {
        prefetch_exact(std::min(place + 2, end - 1));
        const T* row = rows_[place];
        for (Index a = 0; a < d; ++a) offsets[a] = static_cast<float>(row[a] - origin[a]);
        set(place, offsets.data());
      }
    });
  }

  Index cycles_per_pair() const { return 2 + width_ / kBlock; }

  T exact(Label a, Label b) const { return squared_distance(rows_[a], T{1}, rows_[b], d_); }

  // The processor follows a longer row by itself, and asking for all of it would stall.
  EMJAX_INLINE void prefetch(Label place) const {
    __builtin_prefetch(words(place), 0, 2);
    __builtin_prefetch(words(place) + std::min<Index>(width_ - 1, 64 / sizeof(Word)), 0, 2);
    __builtin_prefetch(&sizes_[place]);
  }

  void prefetch_exact(Index place) const { Rows<T>{rows_[place], nullptr, 1, 1, d_}.prefetch(0); }

  // Writes the squared distances from each of `count` places to a block of others, with infinity
  // from a place to itself. It is never
  // inlined, so that the compiler cannot round in two ways.
  __attribute__((noinline)) void measure(const Label* places, Index count, const Label* block,
                                         Vec<float>* squares) const {
    const Word* others[kBlock];
    Vec<float> norms{}, lengths{};
    for (Index j = 0; j < kBlock; ++j) {
      others[j] = words(block[j]);
      norms[j] = sizes_[block[j]].norm, lengths[j] = sizes_[block[j]].length;
    }
    for (Index i = 0; i < count; ++i) {
      const Size size = sizes_[places[i]];
      const Vec<float> both = norms + size.norm;
      Vec<float> found = both - products(words(places[i]), others) * (lengths * size.length);
      found = load(block) == places[i] ? splat(kInfinity<float>) : found;
      for_each_bit(not_above<float>(found, both * kBlurred), [&](int j) {
        if (places[i] != block[j]) found[j] = min<T>(exact(places[i], block[j]), kLargest);
      });
      squares[i] = found;
    }
  }

 private:
  struct Size {
    float norm, length;  // the second is scaled, so that two of them turn a product into 2 y·c
  };

  // Below this share of the two squared lengths, a squared distance is measured exactly.
  static constexpr float kBlurred = 8e-3F;
  static constexpr float kShortest = 0x1p-62F, kLargest = std::numeric_limits<float>::max();

  const Word* words(Label place) const { return &words_[place * width_]; }

  // The median of a sample in each feature. Unlike a mean, it stays amid the rows if a few are far.
  std::vector<T> middle() const {
    constexpr Index kSampleSize = 127;
    std::vector<T> origin(d_);
    T sample[kSampleSize];
    for (Index a = 0; a < d_; ++a) {
      for (Index i = 0; i < kSampleSize; ++i) {
        sample[i] = min(rows_[i * n_ / kSampleSize][a], kInfinity<T>);
      }
      std::nth_element(sample, sample + kSampleSize / 2, sample + kSampleSize);
      origin[a] = sample[kSampleSize / 2];
    }
    return origin;
  }

  void set(Index place, const float* offsets) {
    Vec<float> sums{};
    for (Index a = 0; a < width_ * kFeaturesInWord; a += kBlock) {
      sums += load(offsets + a) * load(offsets + a);
    }
    const float norm = sum_lanes<float>(sums), length = max(kShortest, std::sqrt(norm));
    sizes_[place] = {norm, length * std::sqrt(2.0F) / kUnit};
    const float factor = kUnit / length;
    for (Index a = 0; a < width_; a += kBlock) {
      Vec<float> values = load(offsets + a) * factor;
      if constexpr (kFeaturesInWord == 2) {
        values = as_shorts(values, load(offsets + width_ + a) * factor);
      }
      store(&words_[place * width_ + a], bit_cast<Vec<Word>>(values));
    }
  }

  EMJAX_INLINE Vec<float> products(const Word* row, const Word* const* others) const {
    Vec<Word> sums[kBlock] = {};
    Index a = 0;
    do {
      const Vec<Word> values = load(row + a);
      EMJAX_UNROLL
      for (Index j = 0; j < kBlock; ++j)
        sums[j] = add_products(sums[j], values, load(others[j] + a));
    } while ((a += kBlock) < width_);
    Vec<float> square[kBlock];
    EMJAX_UNROLL
    for (Index j = 0; j < kBlock; ++j) square[j] = __builtin_convertvector(sums[j], Vec<float>);
    return sum_square<float>(square);
  }

  std::vector<const T*> rows_;
  Index n_, d_, width_;
  Buffer<Word> words_;
  Buffer<Size> sizes_;
};

}  // namespace emjax
