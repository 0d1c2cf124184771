// The search for the nearest centre of each row of a tile, which `nearest` and `reassign` share.
//
// There are three ways, and the sizes decide which is cheapest: differences on a transposed tile,
// differences row by row, or a low-precision screen whose close calls are settled by differences.
// All give the centre that differences would, and a tie goes to the first.
#pragma once

#include <memory>

#include "centers/distance_screen.h"

namespace emjax {

// The two least of a sequence of values, and the place of the least, in each lane or for a scalar.
template <class Value, class Place>
struct TopTwo {
  Value first, second;
  Place place = Place{} - 1;

  template <class J>
  EMJAX_INLINE void add(Value value, J j) {
    place = value < first ? j + Place{} : place;
    second = min(max(first, value), second);
    first = min(value, first);
  }
};

// For each row of a tile: its label, or -1 if no distance is finite; an upper bound on the squared
// distance to its centre; and a lower bound on that to any other. The bounds hold up to the
// rounding of a sum.
template <class T>
struct NearestCenters {
  Label labels[kTile];
  T upper[kTile], lower[kTile];

  void set(Index i, const TopTwo<T, Label>& top) {
    labels[i] = top.place, upper[i] = top.first, lower[i] = top.second;
  }
};

// One running sum of more terms than this rounds too much to tell near ties apart.
constexpr Index kLongSum = 128;

// Centres, made ready to be searched by any number of threads, in the way that costs least.
template <class T>
struct Centers {
  Centers(const T* points, Index k, Index d, const T* origin, const Pool& pool)
      : points(points), k(k), d(d) {
    // These formulas were fitted to the measured cost of a row, in operations on one lane of
    // floats.
    constexpr Index kWidth = sizeof(T) / 4;
    const Index by_tile = (d * (k + 6) + 2 * k) * kWidth;
    const Index by_row = round_up(d, kLanes<T>) * (k + 1) * kWidth + 64 * k;
    const Index by_screen = d * (2 * k / (3 * kFeaturesInWord) + 6 + 3 * kWidth) + 4 * k + 350;
    transposes = d <= kLongSum && by_tile <= by_row;
    if (by_screen < (transposes ? by_tile : by_row))
      screen = std::make_unique<DistanceScreen<T>>(points, k, d, origin, pool);
  }

  const T* operator[](Index j) const { return points + j * d; }

  const T* points;
  Index k, d;
  bool transposes;
  std::unique_ptr<DistanceScreen<T>> screen;
};

// The scratch and the state with which one thread searches.
template <class T>
class CenterSearch {
 public:
  CenterSearch(const Rows<T>& rows, const Centers<T>& centers)
      : rows_(rows), centers_(centers), tile_(rows.d, kTile) {
    if (centers.screen) {
      rough_ = std::make_unique<RoughTile>(rows.d);
      bounds_ = Buffer<float>(centers.k, kTile);
    }
  }

  // Searches for the kTile rows at `index`, which must rise. The next kTile are prefetched.
  void find(const Index* index, NearestCenters<T>& found) {
    watch_.check();
    if (rough_ && unscreened_-- <= 0 && by_screen(index, found)) return;
    if (!centers_.transposes) return by_row(index, found);
    if (index[kTile - 1] - index[0] == kTile - 1 && index[kTile - 1] != index[kTile - 2]) {
      load_tile(rows_, index[0], tile_.data());
    } else {
      load_tile([&](Index i) { return rows_[index[i]]; }, rows_.d, rows_.scale, tile_.data());
    }
    by_differences(found);
  }

  // Writes lower bounds on the squared distances from a tile to all centres, (k, kTile).
  void all_distances(Index first, T* out) {
    watch_.check();
    if (rough_) {
      Index index[2 * kTile];
      rows_.number_from(first, index);
      centers_.screen->roughen(rows_, index, *rough_);
      centers_.screen->lower_bounds(*rough_, [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
        store(&bounds_[j * kTile + v * kLanes<float>], bounds);
      });
      std::copy_n(bounds_.data(), centers_.k * kTile, out);
      return;
    }
    load_tile(rows_, first, tile_.data());
    for (Index at = 0; at < kTile; at += kSlab<T>) {
      slab_distances(&tile_[at], rows_.d, centers_.points, centers_.k,
                     [&](Index j, int v, Vec<T> distances)
                         EMJAX_INLINE { store(out + j * kTile + at + v * kLanes<T>, distances); });
    }
  }

 private:
  static constexpr float kReachInErrors = 1.5F;
  // After the screen has left too much in doubt, it is skipped for so many tiles.
  static constexpr Index kTilesOfRest = 32;
  // Measuring one pair by itself has a fixed cost of about so many features.
  static constexpr Index kPairOverhead = 256;

  using Least = TopTwo<Vec<T>, Ints<T>>;

  // Fills the vector of `found` that starts at row `at`.
  EMJAX_INLINE static void keep(const Least& top, Index at, NearestCenters<T>& found) {
    using Labels = typename VectorOf<Label, kLanes<T> * sizeof(Label)>::type;
    const Labels labels = __builtin_convertvector(top.place, Labels);
    std::memcpy(found.labels + at, &labels, sizeof(labels));
    store(found.upper + at, top.first);
    store(found.lower + at, top.second);
  }

  void by_differences(NearestCenters<T>& found) {
    for (Index at = 0; at < kTile; at += kSlab<T>) {
      const Vec<T> far = splat(kInfinity<T>);
      Least top[2] = {{far, far}, {far, far}};
      slab_distances(&tile_[at], rows_.d, centers_.points, centers_.k,
                     [&](Index j, int v, Vec<T> distances)
                         EMJAX_INLINE { top[v].add(distances, static_cast<Int<T>>(j)); });
      for (int v = 0; v < 2; ++v) keep(top[v], at + v * kLanes<T>, found);
    }
  }

  // With few centres and many features, transposing would cost more than the distances.
  void by_row(const Index* index, NearestCenters<T>& found) {
    constexpr Index kStride = kTile + kSide;
    if (!squares_) squares_ = Buffer<T>(centers_.k, kStride);
    T* squares = squares_.data();
    for (Index at = 0; at < kTile; at += kSide) {
      row_distances([&](Index i) { return rows_[index[at + i]]; }, rows_.d, rows_.scale,
                    centers_.points, centers_.k,
                    [&](int i, Index j, T square)
                        EMJAX_INLINE { squares[j * kStride + at + i] = square; });
    }
    // Compared one by one, the distances would cost a mispredicted branch each.
    for (Index at = 0; at < kTile; at += kLanes<T>) {
      Least top{splat(kInfinity<T>), splat(kInfinity<T>)};
      for (Index j = 0; j < centers_.k; ++j)
        top.add(load(squares + j * kStride + at), static_cast<Int<T>>(j));
      keep(top, at, found);
    }
  }

  // Returns false if the screen leaves so much in doubt that differences are faster.
  bool by_screen(const Index* index, NearestCenters<T>& found) {
    const DistanceScreen<T>& screen = *centers_.screen;
    screen.roughen(rows_, index, *rough_);
    const Vec<float> far = splat(kInfinity<float>);
    TopTwo<Vec<float>, Ints<float>> top[2] = {{far, far}, {far, far}};
    float* bounds = bounds_.data();
    screen.lower_bounds(*rough_, [&](Index j, int v, Vec<float> lower) EMJAX_INLINE {
      store(bounds + j * kTile + v * kLanes<float>, lower);
      top[v].add(lower, static_cast<Label>(j));
    });
    float first[kTile], second[kTile], reach[kTile];
    EMJAX_UNROLL
    for (int v = 0; v < 2; ++v) {
      store(found.labels + v * kLanes<float>, top[v].place);
      store(first + v * kLanes<float>, top[v].first);
      store(second + v * kLanes<float>, top[v].second);
    }
    for (Index i = 0; i < kTile; ++i) {
      const float error = screen.error(*rough_, i, std::max(found.labels[i], 0));
      found.upper[i] = first[i] + error;
      found.lower[i] = second[i];
      // The reach is wider than needed, so that a close call still ends with room between its
      // bounds.
      reach[i] = first[i] + kReachInErrors * error;
    }
    const unsigned doubtful = within(second, reach);
    return doubtful == 0 || look_again(index, doubtful, reach, found);
  }

  // Measures the centres that are within `reach` of the `doubtful` rows. It gives up, and returns
  // false, once that has cost as much as measuring the whole tile would.
  bool look_again(const Index* index, unsigned doubtful, const float* reach,
                  NearestCenters<T>& found) {
    TopTwo<T, Label> top[kTile];
    for_each_bit(doubtful, [&](int i) { top[i] = {kInfinity<T>, kInfinity<T>}; });
    const Index d = rows_.d;
    Index budget =
        d > kLongSum ? centers_.k * kTile : kTile * (2 + centers_.k * d / (d + kPairOverhead));
    for (Index j = 0; j < centers_.k && budget >= 0; ++j) {
      for_each_bit(doubtful & within(&bounds_[j * kTile], reach), [&](int i) {
        top[i].add(squared_distance(rows_[index[i]], rows_.scale, centers_[j], d),
                   static_cast<Label>(j));
        --budget;
      });
    }
    if (budget < 0) {
      unscreened_ = kTilesOfRest;
      return false;
    }
    for_each_bit(doubtful, [&](int i) {
      top[i].second = min<T>(reach[i], top[i].second);
      found.set(i, top[i]);
    });
    return true;
  }

  static unsigned within(const float* values, const float* limits) {
    constexpr Index kHalf = kLanes<float>;
    return not_above<float>(load(values), load(limits)) |
           not_above<float>(load(values + kHalf), load(limits + kHalf)) << kHalf;
  }

  const Watch& watch_ = Watch::current();
  const Rows<T>& rows_;
  const Centers<T>& centers_;
  Buffer<T> tile_, squares_;
  std::unique_ptr<RoughTile> rough_;
  Buffer<float> bounds_;
  Index unscreened_ = 0;  // tiles to go before the screen gets another try
};

}  // namespace emjax
