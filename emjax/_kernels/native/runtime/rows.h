// The weighted rows that most passes take, and the loops that measure their squared distances.
//
// Distances are sums of squared differences, which stay accurate far from the origin. Short rows
// are first transposed into tiles, so that one vector holds one feature of many rows.
#pragma once

#include <algorithm>

#include "runtime/call.h"

namespace emjax {

// Most passes work on a *tile*: this many rows, transposed to (d, kTile), so that a lane is a row.
constexpr Index kTile = 2 * kLanes<float>;

// With up to this many features, a row is too short for a vector.
constexpr Index kFewFeatures = 4;

// Calls `visit(d)`, where d is a constant if the features are few.
template <class Visit>
EMJAX_INLINE inline void with_features(Index d, Visit visit) {
  if (d > kFewFeatures) return visit(d);
  in_groups<kFewFeatures>(d, [&](auto few, Index /*first*/) EMJAX_INLINE { visit(few); });
}

template <class T>
struct Rows {
  const T* x;
  const T* weights;  // null for all ones
  T scale;           // a power of two, applied as x is read
  Index n, d;

  const T* operator[](Index i) const { return x + i * d; }

  // Lists two tiles of rows from `first`. The last row fills any places beyond the end.
  void number_from(Index first, Index* index) const {
    for (Index i = 0; i < 2 * kTile; ++i) index[i] = std::min(first + i, n - 1);
  }

  // Prefetches the first cache lines of row i. The processor follows a longer row by itself.
  EMJAX_INLINE void prefetch(Index i) const {
    constexpr Index kLine = 64 / sizeof(T);
    const T* row = x + i * d;
    for (Index a = 0; a < std::min(d, 16 * kLine); a += kLine) __builtin_prefetch(row + a);
    __builtin_prefetch(row + d - 1);
  }

  // An absent row has weight 0, and may hold anything, even NaN.
  T weight(Index i) const { return weights == nullptr ? 1 : max<T>(weights[i], 0); }
};

// The first inputs of most passes: x, the weights, the scale, and how many rows are not padding,
// or 0 if none is. A pass never visits the padding.
template <class T>
class BatchedRows {
 public:
  explicit BatchedRows(Call& call)
      : x_(call.input<T>("nd")),
        weights_(call.input<T>("n?")),
        scale_(call.input<T>("")),
        count_(call.input<Label>("")),
        n(call.length('n')),
        d(call.length('d')) {}

  Rows<T> operator[](Index problem) const {
    const Index count = *count_[problem];
    return {x_[problem], weights_[problem], *scale_[problem], count > 0 && count < n ? count : n,
            d};
  }

  // Returns one problem's array of an output that has an entry for each row, after zeroing the
  // entries of the padding.
  template <class Value>
  Value* cleared(const Batched<Value>& output, Index problem) const {
    Value* entries = output[problem];
    if (entries != nullptr) std::fill(entries + (*this)[problem].n, entries + n, Value{});
    return entries;
  }

 private:
  Batched<const T> x_, weights_, scale_;
  Batched<const Label> count_;

 public:
  const Index n, d;
};

// The rough cost, in cycles, of reading a row and comparing it with k points.
template <class T>
double row_cycles(Index d, Index k) {
  return 4 + static_cast<double>(d + 2) * static_cast<double>(k + 4) / kLanes<T>;
}

// Fills a tile with `row(0)` to `row(kTile - 1)`, scaled. It prefetches the kTile that follow.
template <class T, class Row>
void load_tile(Row row, Index d, T scale, T* tile) {
  if (d <= kFewFeatures) {
    in_groups<kFewFeatures>(d, [&](auto width, Index /*first*/) EMJAX_INLINE {
      for (Index i = 0; i < kTile; ++i) {
        const T* values = row(i);
        for (Index a = 0; a < width; ++a) tile[a * kTile + i] = values[a] * scale;
      }
    });
    return;
  }
  for (Index first = 0; first < kTile; first += kLanes<T>) {
    const T* starts[kLanes<T>];
    const T* ahead[kLanes<T>];
    for (Index i = 0; i < kLanes<T>; ++i) {
      starts[i] = row(first + i);
      ahead[i] = row(first + i + kTile);
    }
    const auto turn = [&](Index a, Index count, auto read) EMJAX_INLINE {
      Vec<T> square[kLanes<T>];
      EMJAX_UNROLL
      for (Index i = 0; i < kLanes<T>; ++i) {
        square[i] = read(starts[i] + a) * scale;
        __builtin_prefetch(ahead[i] + a, 0, 2);
      }
      transpose<T>(square);
      EMJAX_UNROLL
      for (Index i = 0; i < kLanes<T>; ++i) {
        if (i < count) store(tile + (a + i) * kTile + first, square[i]);
      }
    };
    Index a = 0;
    for (; a + kLanes<T> <= d; a += kLanes<T>) turn(a, kLanes<T>, load<T>);
    if (a < d) turn(a, d - a, [&](const T* from) { return load_first(from, d - a); });
  }
}

// Loads the tile that starts at row `first`. The last row fills any lanes beyond the end.
template <class T>
void load_tile(const Rows<T>& rows, Index first, T* tile) {
  if (rows.d <= kFewFeatures && first + kTile <= rows.n) {
    // With a constant stride, the compiler shuffles whole vectors.
    in_groups<kFewFeatures>(rows.d, [&](auto width, Index /*first*/) EMJAX_INLINE {
      const T* __restrict from = rows[first];
      T* __restrict to = tile;
      const T scale = rows.scale;
      for (Index i = 0; i < kTile; ++i) {
        for (Index a = 0; a < width; ++a) to[a * kTile + i] = from[i * width + a] * scale;
      }
    });
    return;
  }
  load_tile([&](Index i) { return rows[std::min(first + i, rows.n - 1)]; }, rows.d, rows.scale,
            tile);
}

// A *slab* is as many rows of a tile as fill two vectors: all of them in float, and half in double.
template <class T>
constexpr Index kSlab = 2 * kLanes<T>;

// Calls `visit(j, v, sums)` for vector v of a slab and j below k, in order, with the sum over the
// features a of the square of `difference(column a, j * d + a)`.
template <class T, class Difference, class Visit>
EMJAX_INLINE inline void slab_squares(const T* slab, Index d, Index k, Difference difference,
                                      Visit visit) {
  in_groups<kGroup>(k, [&](auto size, Index first) EMJAX_INLINE {
    Vec<T> sums[size.value][2] = {};
    Index a = 0;
    do {
      const Vec<T> column[2] = {load(slab + a * kTile), load(slab + a * kTile + kLanes<T>)};
      EMJAX_UNROLL
      for (int j = 0; j < size.value; ++j) {
        EMJAX_UNROLL
        for (int v = 0; v < 2; ++v) {
          const Vec<T> term = difference(column[v], (first + j) * d + a);
          sums[j][v] += term * term;
        }
      }
    } while (++a < d);
    EMJAX_UNROLL
    for (int j = 0; j < size.value; ++j) {
      visit(first + j, 0, sums[j][0]);
      visit(first + j, 1, sums[j][1]);
    }
  });
}

// Calls `visit(j, v, squares)` with the squared distances from a slab to each of k points, (k, d).
template <class T, class Visit>
EMJAX_INLINE inline void slab_distances(const T* slab, Index d, const T* points, Index k,
                                        Visit visit) {
  const auto difference = [=](Vec<T> column, Index at) EMJAX_INLINE { return column - points[at]; };
  slab_squares(slab, d, k, difference, visit);
}

// Calls `visit(a, read)` on the vectors that cover d values; `read` stops at the last of them.
template <class T, class Visit>
EMJAX_INLINE inline void in_vectors(Index d, Visit visit) {
  Index a = 0;
  for (; a + kLanes<T> <= d; a += kLanes<T>) visit(a, load<T>);
  if (a < d) visit(a, [&](const T* from) { return load_first(from, d - a); });
}

// Calls `visit(i, j, distance)` with the squared distances from `row(i)`, for i below kSide, to
// point j of k, for j in order. The lanes lie along the features: nothing is transposed, and each
// running sum is short. It prefetches the rows that follow.
template <class T, class Row, class Visit>
EMJAX_INLINE inline void row_distances(Row row, Index d, T scale, const T* points, Index k,
                                       Visit visit) {
  const T *starts[kSide], *ahead[kSide];
  for (int i = 0; i < kSide; ++i) starts[i] = row(i), ahead[i] = row(i + (d < 128 ? 2 : 1) * kSide);
  in_groups<kSide>(k, [&](auto size, Index first) EMJAX_INLINE {
    Vec<T> sums[kSide * size] = {};
    in_vectors<T>(d, [&](Index a, auto read) EMJAX_INLINE {
      Vec<T> point[size.value];
      EMJAX_UNROLL
      for (int j = 0; j < size.value; ++j) point[j] = read(points + (first + j) * d + a);
      EMJAX_UNROLL
      for (int i = 0; i < kSide; ++i) {
        Vec<T> values = read(starts[i] + a) * scale;
        keep_apart(values);
        __builtin_prefetch(ahead[i] + a, 0, 2);
        EMJAX_UNROLL
        for (int j = 0; j < size.value; ++j) {
          const Vec<T> difference = values - point[j];
          sums[j * kSide + i] += difference * difference;
        }
      }
    });
    T distances[kSide * size];
    sum_each<kSide * size>(sums, distances);
    EMJAX_UNROLL
    for (int j = 0; j < size.value; ++j) {
      for (int i = 0; i < kSide; ++i) visit(i, first + j, distances[j * kSide + i]);
    }
  });
}

template <class T>
EMJAX_INLINE inline T squared_distance(const T* row, T scale, const T* point, Index d) {
  if (d <= kFewFeatures) {
    T total = 0;
    for (Index a = 0; a < d; ++a) {
      const T difference = row[a] * scale - point[a];
      total += difference * difference;
    }
    return total;
  }
  Vec<T> even{}, odd{};
  in_vectors<T>(d, [&](Index a, auto read) EMJAX_INLINE {
    const Vec<T> difference = read(row + a) * scale - read(point + a);
    even = std::exchange(odd, even + difference * difference);
  });
  return sum_lanes<T>(even + odd);
}

}  // namespace emjax
