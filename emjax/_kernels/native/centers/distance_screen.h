// A screen: cheap lower bounds on squared distances, |y|² + |c|² - 2 y·c, from a product in low
// precision. With many features, searches for centres and for neighbours use it to rule out most
// pairs, and measure only the rest exactly.
//
// Rows y and centres c are taken about an origin and brought to one length, kUnit. Where the
// processor has them, the product is of 16-bit integers: rounding moves a vector by at most √d / 2,
// so a product is off by at most about kUnit √d, whatever the data. That much is added to it.
#pragma once

#include <cmath>

#include "runtime/rows.h"

namespace emjax {

#ifdef EMJAX_SHORT_PRODUCTS
using Word = std::int32_t;
constexpr Index kFeaturesInWord = 2;
constexpr float kUnit = 32000;
#else
using Word = float;
constexpr Index kFeaturesInWord = 1;
constexpr float kUnit = 1;
#endif

// Packs two values into each lane, as 16-bit integers. Adding 1.5 · 2²³ rounds a value to an
// integer, and leaves that in the lowest bits.
EMJAX_INLINE inline Vec<float> as_shorts(Vec<float> low, Vec<float> high) {
  using Words = Vec<std::uint32_t>;
  return bit_cast<Vec<float>>((bit_cast<Words>(low + 0x1.8p23F) & 0xFFFFU) |
                              bit_cast<Words>(high + 0x1.8p23F) << 16U);
}

EMJAX_INLINE inline Vec<Word> add_products(Vec<Word> sums, Vec<Word> a, Vec<Word> b) {
#ifdef EMJAX_SHORT_PRODUCTS
  return add_short_products(sums, a, b);
#else
  return sums + a * b;
#endif
}

// A tile of rows in low precision. `norms` are their squared lengths, rounded down, and `ahead`
// points to the rows of the next tile.
struct RoughTile {
  explicit RoughTile(Index d) : words(ceil_div(d, kFeaturesInWord) + kLanes<Word>, kTile) {}

  Buffer<Word> words;
  float norms[kTile] = {}, lengths[kTile] = {};
  const char* ahead[kTile] = {};
};

template <class T>
class DistanceScreen {
 public:
  DistanceScreen(const T* centers, Index k, Index d, const T* origin, const Pool& pool)
      : origin_(origin),
        k_(k),
        d_(d),
        width_(ceil_div(d, kFeaturesInWord)),
        // Long rows are an odd number of cache lines apart, so that they do not evict each other.
        stride_(width_ < 64 ? width_ : (ceil_div(width_, 16) | 1) * 16),
        rounding_((8 + std::sqrt(static_cast<float>(d))) * kEpsilon<float>),
        allowance_(allowance(static_cast<float>(d), rounding_)),
        late_rows_(d < 8 * kLanes<float> ? 0
                                         : std::min(kTile, ceil_div(k, kGroup) * kRowsPerGroup)),
        words_(k, stride_),
        norms_(k),
        lengths_(k) {
    const Rows<T> points{centers, nullptr, 1, k, d};
    pool.for_each(Chunks(k, row_cycles<T>(d, 16), kTile), [&](Index begin, Index end) {
      RoughTile rough(d);
      for (Index first = begin; first < end; first += kTile) {
        Index index[2 * kTile];
        points.number_from(first, index);
        roughen(points, index, rough);
        for (Index i = 0; i < std::min(kTile, end - first); ++i) set(first + i, rough, i);
      }
    });
  }

  // Makes row i of a tile the centre j.
  void set(Index j, const RoughTile& rough, Index i) {
    norms_[j] = rough.norms[i];
    lengths_[j] = rough.lengths[i] * (2 / (kUnit * kUnit));
    Word* words = &words_[j * stride_];
    for (Index a = 0; a < width_; ++a) words[a] = rough.words[a * kTile + i];
  }

  // Converts the kTile rows at `index` to low precision. The next kTile are prefetched.
  void roughen(const Rows<T>& rows, const Index* index, RoughTile& rough) const {
    // The squares of shorter lengths would underflow.
    constexpr float kShortest = 0x1p-45F;
    constexpr Index kCount = kLanes<float>;
    const Index d = d_, width = width_;
    const float shrink = 1 - rounding_;
    Word* words = rough.words.data();
    const T *origin = origin_, scale = rows.scale;
    const T* starts[2 * kTile];
    for (Index i = 0; i < 2 * kTile; ++i) starts[i] = rows[index[i]];
    for (Index i = 0; i < late_rows_; ++i) {
      rough.ahead[i] = reinterpret_cast<const char*>(std::exchange(starts[kTile + i], starts[i]));
    }
    const auto offsets = [&](Index i, Index a, auto count) EMJAX_INLINE {
      return offsets_in_float(starts[i] + a, scale, origin + a, count);
    };
    // Each of the two sweeps prefetches half of the rest of the next tile.
    float norms[kTile], factors[kTile];
    for (Index first = 0; first < kTile; first += kCount) {
      Vec<float> square[kCount] = {};
      in_pieces(d, d, [&](Index a, auto count, auto /*rest*/) EMJAX_INLINE {
        EMJAX_UNROLL
        for (Index i = 0; i < kCount; ++i) {
          const Vec<float> offset = offsets(first + i, a, count);
          square[i] += offset * offset;
          if (i % 2 == 0) prefetch(starts[kTile + first + i] + a);
        }
      });
      store(norms + first, sum_square<float>(square));
    }
    for (Index i = 0; i < kTile; ++i) {
      rough.lengths[i] = max(kShortest, std::sqrt(norms[i]));
      rough.norms[i] = norms[i] * shrink;
      factors[i] = kUnit / rough.lengths[i];
    }
    // Word a holds feature a, and if it has room, feature a + width.
    const Index paired = d - width * (kFeaturesInWord - 1);
    for (Index first = 0; first < kTile; first += kCount) {
      in_pieces(width, paired, [&](Index a, auto count, [[maybe_unused]] auto rest) EMJAX_INLINE {
        Vec<float> square[kCount];
        EMJAX_UNROLL
        for (Index i = 0; i < kCount; ++i) {
          const float factor = factors[first + i];
          square[i] = offsets(first + i, a, count) * factor;
          if constexpr (kFeaturesInWord == 2) {
            square[i] = as_shorts(square[i], offsets(first + i, a + width, rest) * factor);
          }
          for (Index b = 0; b < kFeaturesInWord && i % 2 == 1; ++b) {
            prefetch(starts[kTile + first + i] + a + b * width);
          }
        }
        transpose<float>(square);
        EMJAX_UNROLL
        for (Index b = 0; b < kCount; ++b) {
          store(words + (a + b) * kTile + first, bit_cast<Vec<Word>>(square[b]));
        }
      });
    }
  }

  // Calls `visit(j, v, bounds)` for centre j and vector v of the tile, for j in order.
  template <class Visit>
  EMJAX_INLINE void lower_bounds(const RoughTile& rough, Visit visit) const {
    lower_bounds(rough, 0, k_, visit);
  }

  // This does the same for the centres from `begin` up to `end`. A tile that was roughened long
  // ago has no next one worth prefetching.
  template <bool Prefetches = true, class Visit>
  EMJAX_INLINE void lower_bounds(const RoughTile& rough, Index begin, Index end,
                                 Visit visit) const {
    const Word* tile = rough.words.data();
    const Word* centers = words_.data();
    const float *norms = norms_.data(), *lengths = lengths_.data();
    const Index width = width_, stride = stride_;
    const Vec<Word> start = splat(static_cast<Word>(allowance_));
    const auto group = [&](auto size, Index first) EMJAX_INLINE {
      Vec<Word> sums[size.value][2];
      EMJAX_UNROLL
      for (int j = 0; j < size.value; ++j) sums[j][0] = sums[j][1] = start;
      const auto multiply = [&](Index a) EMJAX_INLINE {
        const Vec<Word> column[2] = {load(tile + a * kTile), load(tile + a * kTile + kLanes<Word>)};
        EMJAX_UNROLL
        for (int j = 0; j < size.value; ++j) {
          const Vec<Word> center = splat(centers[(first + j) * stride + a]);
          EMJAX_UNROLL
          for (int v = 0; v < 2; ++v) sums[j][v] = add_products(sums[j][v], column[v], center);
        }
      };
      Index a = 0;
      if (const Index row = first / kGroup * kRowsPerGroup; Prefetches && row < late_rows_) {
        do {
          const std::size_t at = a;
          __builtin_prefetch(rough.ahead[row + at % kRowsPerGroup] + at / kRowsPerGroup * 64, 0, 2);
          multiply(a);
        } while (++a < width);
      } else {
        do {
          multiply(a);
        } while (++a < width);
      }
      EMJAX_UNROLL
      for (int j = 0; j < size.value; ++j) {
        EMJAX_UNROLL
        for (int v = 0; v < 2; ++v) {
          const Vec<float> product = __builtin_convertvector(sums[j][v], Vec<float>) *
                                     load(rough.lengths + v * kLanes<float>);
          const Vec<float> both = load(rough.norms + v * kLanes<float>) + norms[first + j];
          visit(first + j, v, both - product * lengths[first + j]);
        }
      }
    };
    in_groups<kGroup>(end, group, begin);
  }

  // Returns how far the squared distance from row i to centre j may be above its lower bound.
  float error(const RoughTile& rough, Index i, Index j) const {
    return 2 *
           (allowance_ * rough.lengths[i] * lengths_[j] + rounding_ * (rough.norms[i] + norms_[j]));
  }

 private:
  // The products with one group of centres prefetch a cache line for each word. That covers so many
  // rows of the next tile.
  static constexpr Index kRowsPerGroup = std::min<Index>(kTile, 64 / (kFeaturesInWord * sizeof(T)));

  // Calls `visit(a, count, rest)` on the vectors of floats that cover `length`, with how many of
  // their lanes are within it, and within `shorter`. In the bulk, both are constants.
  template <class Visit>
  EMJAX_INLINE static void in_pieces(Index length, Index shorter, Visit visit) {
    constexpr std::integral_constant<Index, kLanes<float>> kAll;
    Index a = 0;
    for (; a + kAll <= shorter; a += kAll) visit(a, kAll, kAll);
    if (a < length) visit(a, length - a, shorter - a);
  }

  // Returns `count` values of row · scale - origin, followed by zeros.
  template <class Count>
  EMJAX_INLINE static Vec<float> offsets_in_float(const T* row, T scale, const T* origin,
                                                  Count count) {
    const auto offsets = [&](Index a) EMJAX_INLINE {
      if constexpr (!std::is_integral_v<Count>) return load(row + a) * scale - load(origin + a);
      const Index at = std::min<Index>(a, count), some = std::min(count - at, kLanes<T>);
      return load_first(row + at, some) * scale - load_first(origin + at, some);
    };
    if constexpr (sizeof(T) == 4) {
      return offsets(0);
    } else {
      return narrowed(offsets(0), offsets(kLanes<T>));
    }
  }

  EMJAX_INLINE static void prefetch(const T* values) {
    __builtin_prefetch(values, 0, 2);
    if constexpr (kLanes<float> * sizeof(T) > 64) __builtin_prefetch(values + 8, 0, 2);
  }

  // Returns the most that a product can be off by. The margins cover the rounding of floats.
  static float allowance(float d, float rounding) {
    constexpr float kRelativeMargin = 1.01F, kAbsoluteMargin = 1024;
    return kFeaturesInWord == 1
               ? rounding
               : kRelativeMargin * (kUnit * std::sqrt(d) + d / 4) + kAbsoluteMargin;
  }

  const T* origin_;
  Index k_, d_, width_, stride_;
  float rounding_, allowance_;
  // So many rows of the next tile are prefetched during the products.
  Index late_rows_;
  Buffer<Word> words_;
  Buffer<float> norms_, lengths_;
};

}  // namespace emjax
