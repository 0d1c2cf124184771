// The moments of the E-step: Σ r (x - μ) and Σ r (x - μ)(x - μ)ᵀ, or its diagonal, for shares r.
//
// They are taken about each component's mean, so they do not cancel. Short runs of rows are added
// in T, for speed, and the runs in double.
#pragma once

#include <cmath>

#include "runtime/rows.h"

namespace emjax {

template <class T>
class Moments {
 public:
  Moments(Index k, Index d, bool dense)
      : k_(k),
        d_(d),
        width_(round_up(d, kLanes<T>)),
        each_(width_ * (1 + (dense ? d : 1))),
        dense_(dense) {}

  // The number of sums. Each component has a row of first moments and then its second ones.
  Index size() const { return k_ * each_; }

  // The number of rows to take at a time, so that they and their shares stay in the L2 cache.
  Index block() const {
    constexpr Index kCacheBytes = 1 << 17, kDenseRows = 256, kMostRows = 512;
    const Index fitting = round_up(1 + kCacheBytes / sizeof(T) / (k_ + d_), 4 * kTile);
    return dense_ ? kDenseRows : std::min(fitting, kMostRows);
  }

  // With few features, adding a whole block with a lane for each row can be faster than picking out
  // the rows that matter. This returns the share of the rows from which it is: the ratio of rough
  // costs of a row in the two ways.
  double crowded() const {
    const auto d = static_cast<double>(d_), width = static_cast<double>(width_);
    if (d_ <= kLanes<T> / 4) return 0;
    constexpr double kDiagonalTileCost = 1.5;  // of a feature, where a picked row's is 1
    return dense_ ? (d + 8) * (d + 8) / 2 / ((d + 10) * (width + kLanes<T>) / 2 + 6 * kLanes<T>)
                  : kDiagonalTileCost * d / (width + kLanes<T>);
  }

  Buffer<T> scratch() const { return Buffer<T>(std::max(block(), kRun) + kLanes<T>, width_ + 1); }

  // Adds `count` finite rows, in tiles, with `shares` in component j.
  void add_tiles(const T* tiles, Index count, const T* shares, const T* mean, Index j, T* scratch,
                 double* sums) const {
    const Index d = d_, stride = count + kLanes<T>;
    double* component = sums + j * each_;
    T* roots = scratch + d * stride;
    for (Index i = 0; dense_ && i < count; ++i) roots[i] = std::sqrt(shares[i]);
    in_groups<4>(d, [&](auto size, Index a) EMJAX_INLINE {
      Vec<T> terms[2 * size] = {};
      const auto add = [&](auto dense) EMJAX_INLINE {
        for (Index i = 0; i < count; i += kLanes<T>) {
          const T* lanes = tiles + i / kTile * kTile * d + i % kTile + a * kTile;
          const Vec<T> share = load(shares + i);
          EMJAX_UNROLL
          for (int b = 0; b < size.value; ++b) {
            const Vec<T> offset = load(lanes + b * kTile) - mean[a + b];
            terms[b] += share * offset;
            if (dense) store(scratch + (a + b) * stride + i, load(roots + i) * offset);
            if (!dense) terms[size + b] += share * offset * offset;
          }
        }
      };
      dense_ ? add(std::true_type{}) : add(std::false_type{});
      T totals[2 * size];
      sum_each<2 * size>(terms, totals);
      for (int b = 0; b < size; ++b) component[a + b] += totals[b];
      for (int b = 0; b < size && !dense_; ++b) component[width_ + a + b] += totals[size + b];
    });
    if (dense_) add_columns(scratch, stride, count, component + width_);
  }

  // Adds `count` finite rows of x to the diagonal moments of some components, by products of their
  // `shares`, (k, stride), with y and y², for y = x - `origin`. That takes half the operations, but
  // cancels: it is for small shares, in components that are close to the origin.
  void add_expanded(const T* x, Index count, const T* shares, Index stride, const T* means,
                    const T* origin, const int* components, const T* counts, Index how_many,
                    double* sums) const {
    const Index d = d_;
    in_groups<kGroup>(how_many, [&](auto size, Index group) EMJAX_INLINE {
      const T* group_shares[size.value];
      for (int g = 0; g < size; ++g) group_shares[g] = shares + components[group + g] * stride;
      in_vectors<T>(d, [&](Index a, auto read) EMJAX_INLINE {
        const Vec<T> anchor = read(origin + a);
        Vec<T> linear[size.value] = {}, squares[size.value] = {};
        Index i = 0;
        do {
          const Vec<T> y = read(x + i * d + a) - anchor, square = y * y;
          EMJAX_UNROLL
          for (int g = 0; g < size.value; ++g) {
            linear[g] += group_shares[g][i] * y;
            squares[g] += group_shares[g][i] * square;
          }
        } while (++i < count);
        EMJAX_UNROLL
        for (int g = 0; g < size.value; ++g) {
          const Index j = components[group + g];
          const Vec<T> mean = read(means + j * d + a) - anchor;
          const Vec<T> first = linear[g] - counts[group + g] * mean;
          add_to<T>(sums + j * each_ + a, first);
          add_to<T>(sums + j * each_ + width_ + a, squares[g] - mean * (linear[g] + first));
        }
      });
    });
  }

  // Adds the rows of x, (.., d), that are at `index`, with `shares[index]` in component j.
  void add_rows(const T* x, const int* index, Index count, const T* shares, const T* mean, Index j,
                T* scratch, double* sums) const {
    for (Index at = 0; at < count; at += kRun) {
      const Index size = std::min(kRun, count - at);
      if (dense_) {
        add_dense(x, index + at, size, shares, mean, scratch, sums + j * each_);
      } else {
        add_diagonal(x, index + at, size, shares, mean, sums + j * each_);
      }
    }
  }

  // Writes the first moments as (k, d), and the second as (k, d, d) or (k, d).
  void write(const double* sums, T* first, T* second) const {
    for (Index j = 0; j < k_; ++j, sums += each_) {
      std::copy_n(sums, d_, first + j * d_);
      for (Index a = 0; a < d_; ++a) {
        for (Index b = dense_ ? 0 : a; b < (dense_ ? d_ : a + 1); ++b) {
          *second++ = static_cast<T>(sums[place(std::max(a, b), std::min(a, b))]);
        }
      }
    }
  }

 private:
  static constexpr Index kRun = 128;

  // Returns where the second moment of columns a and b ≤ a lies among a component's sums.
  Index place(Index a, Index b) const { return (1 + (dense_ ? a : 0)) * width_ + b; }

  // Adds the lower triangle of Y Yᵀ, for Y of (d, stride).
  void add_columns(const T* y, Index stride, Index count, double* second) const {
    const auto add = [&](auto rows, Index a, auto columns, Index b) EMJAX_INLINE {
      Vec<T> products[rows * columns] = {};
      Index i = 0;
      do {
        EMJAX_UNROLL
        for (int r = 0; r < rows.value; ++r) {
          EMJAX_UNROLL
          for (int c = 0; c < columns.value; ++c) {
            products[r * columns + c] +=
                load(y + (a + r) * stride + i) * load(y + (b + c) * stride + i);
          }
        }
      } while ((i += kLanes<T>) < count);
      T totals[rows * columns];
      sum_each<rows * columns>(products, totals);
      for (int r = 0; r < rows; ++r) {
        for (int c = 0; c < columns; ++c)
          second[(a + r) * width_ + b + c] += totals[r * columns + c];
      }
    };
    in_groups<kSide>(d_, [&](auto rows, Index a) EMJAX_INLINE {
      for (Index b = 0; b < a; b += kSide) add(rows, a, std::integral_constant<int, kSide>{}, b);
      add(rows, a, rows, a);
    });
  }

  // Calls `visit(size, a, read)` on strips of `size` vectors from column a; `read` stops at d.
  template <class Visit>
  EMJAX_INLINE void in_strips(Visit visit) const {
    const Index whole = d_ / kLanes<T>, rest = d_ % kLanes<T>;
    in_groups<4>(whole, [&](auto size, Index first)
                            EMJAX_INLINE { visit(size, first * kLanes<T>, load<T>); });
    if (rest == 0) return;
    visit(std::integral_constant<int, 1>{}, d_ - rest,
          [rest](const T* from) { return load_first(from, rest); });
  }

  void add_diagonal(const T* x, const int* index, Index count, const T* shares, const T* mean,
                    double* sums) const {
    const Index d = d_;
    in_strips([&](auto size, Index a, auto read) EMJAX_INLINE {
      Vec<T> means[size.value], first[size.value] = {}, second[size.value] = {};
      for (int v = 0; v < size.value; ++v) means[v] = read(mean + a + v * kLanes<T>);
      for (Index i = 0; i < count; ++i) {
        const T* row = x + index[i] * d + a;
        const T share = shares[index[i]];
        EMJAX_UNROLL
        for (int v = 0; v < size.value; ++v) {
          const Vec<T> offset = read(row + v * kLanes<T>) - means[v], weighted = share * offset;
          first[v] += weighted;
          second[v] += weighted * offset;
        }
      }
      EMJAX_UNROLL
      for (int v = 0; v < size.value; ++v) {
        add_to<T>(sums + a + v * kLanes<T>, first[v]);
        add_to<T>(sums + width_ + a + v * kLanes<T>, second[v]);
      }
    });
  }

  // Adds the first moments, and the lower triangle of YᵀY, where Y has the rows √r (x - μ).
  void add_dense(const T* x, const int* index, Index count, const T* shares, const T* mean, T* y,
                 double* sums) const {
    const Index d = d_, width = width_;
    T roots[kRun];
    for (Index i = 0; i < count; ++i) roots[i] = shares[index[i]];
    for (Index i = 0; i < count; ++i) roots[i] = std::sqrt(roots[i]);
    in_strips([&](auto size, Index a, auto read) EMJAX_INLINE {
      Vec<T> means[size.value], first[size.value] = {};
      for (int v = 0; v < size.value; ++v) means[v] = read(mean + a + v * kLanes<T>);
      for (Index i = 0; i < count; ++i) {
        const T* row = x + index[i] * d + a;
        const T root = roots[i], share = shares[index[i]];
        EMJAX_UNROLL
        for (int v = 0; v < size.value; ++v) {
          const Vec<T> offset = read(row + v * kLanes<T>) - means[v];
          store(y + i * width + a + v * kLanes<T>, root * offset);
          first[v] += share * offset;
        }
      }
      for (int v = 0; v < size.value; ++v) add_to<T>(sums + a + v * kLanes<T>, first[v]);
    });
    in_groups<kGroup>(d, [&](auto rows, Index a) EMJAX_INLINE {
      in_groups<2>(ceil_div(a + rows, kLanes<T>), [&](auto size, Index strip) EMJAX_INLINE {
        constexpr int kRows = decltype(rows)::value;
        const Index b = strip * kLanes<T>;
        Vec<T> products[kRows][size.value] = {};
        const T* row = y;
        do {
          EMJAX_UNROLL
          for (int r = 0; r < kRows; ++r) {
            for (int v = 0; v < size.value; ++v) {
              products[r][v] += row[a + r] * load(row + b + v * kLanes<T>);
            }
          }
        } while ((row += width) < y + count * width);
        EMJAX_UNROLL
        for (int r = 0; r < kRows; ++r) {
          for (int v = 0; v < size.value; ++v) {
            add_to<T>(sums + (1 + a + r) * width + b + v * kLanes<T>, products[r][v]);
          }
        }
      });
    });
  }

  Index k_, d_, width_, each_;
  bool dense_;
};

}  // namespace emjax
