// The search of a k-d tree, for a whole tile of rows at a time.
//
// Rows of one tile are close together and visit nearly the same nodes, so each is a vector lane of
// one descent. Sets of those rows are bit masks called `lanes`. The nearest neighbours, DBSCAN,
// mean shift and the spanning tree differ only in the callbacks that they give to this search.
#pragma once

#include "neighbors/kd_tree.h"

namespace emjax {

constexpr unsigned kAllLanes = ~0U;
constexpr auto kEvery = [](const auto& /*node or place*/) { return kAllLanes; };

// One thread's search, from each row of a tile to all that are within its `reach`.
template <class T>
class KdSearch {
 public:
  using Node = typename KdTree<T>::Node;

  static constexpr Index kRun = Index{8} * kGroup;  // the most places that are measured at a time

  explicit KdSearch(Index d) : d_(d), tile_(d, kTile), rough_(d) {}

  // Starts a search from the rows at `place(0)` to `place(count - 1)` of the tree `queries`.
  template <class Place>
  void start(const KdTree<T>& queries, Place place, Index count, T squared_radius) {
    queries_ = queries.all();
    for (Index i = 0; i < 2 * kTile; ++i) places_[i] = place(std::min(i, count - 1));
    load_tile([&](Index i) { return queries_[places_[i]]; }, d_, T{1}, tile_.data());
    std::fill_n(reach, kTile, squared_radius);
    real_ = kAllLanes >> static_cast<unsigned>(32 - count);
  }

  // Calls `visit(first, count)` for runs of places that may be within reach, nearer boxes first.
  // `wanted(node)` gives the lanes that care for a node.
  template <class Wanted, class Visit>
  void visit_runs(const KdTree<T>& tree, Wanted wanted, Visit visit) {
    if (tree.size == 0 || (wanted(tree.root()) & real_) == 0) return;
    if (tree.projection) tree.projection->apply(tile_.data(), projected_);
    descend(tree, tree.root(), wanted, visit);
  }

  // Calls `visit(place, lanes, squares)` for each place, with the lanes that reach it. Those that
  // `cares(place)` leaves out need not be measured.
  template <class Wanted, class Cares, class Visit>
  void visit_places(const KdTree<T>& tree, Wanted wanted, Cares cares, Visit visit) {
    if (tree.screen) tree.screen->roughen(queries_, places_, rough_);
    visit_runs(tree, wanted, [&](Index first, Index count) {
      tree.screen ? bound(*tree.screen, first, count) : measure(tree.point(first), count);
      measured += count;
      if (within(least_) == 0) return;
      for (Index j = 0; j < count; ++j) {
        unsigned lanes = within(squares[j]);
        if (lanes == 0) continue;
        lanes &= cares(first + j);
        if (tree.screen) lanes = settle(tree.point(first + j), lanes, squares[j]);
        if (lanes != 0) visit(first + j, lanes, squares[j]);
      }
    });
  }

  // Fills `squares`. One copy of this code gives a pair the same bits in every pass.
  __attribute__((noinline)) void measure(const T* points, Index count) {
    for (Index at = 0; at < kTile; at += kSlab<T>) {
      Vec<T> least[2] = {splat(kInfinity<T>), splat(kInfinity<T>)};
      slab_distances(&tile_[at], d_, points, count, [&](Index j, int v, Vec<T> found) EMJAX_INLINE {
        store(squares[j] + at + v * kLanes<T>, found);
        least[v] = min(found, least[v]);
      });
      store(least_ + at, least[0]);
      store(least_ + at + kLanes<T>, least[1]);
    }
  }

  // `real` gives the lanes that hold a row, and `within` those whose reach covers a value.
  unsigned real() const { return real_; }
  unsigned within(const T* values) const {
    return reaching([&](Index at) { return load(values + at); });
  }
  unsigned within(Vec<T> value) const {
    return reaching([&](Index /*at*/) { return value; });
  }

  const T* column(Index a) const { return &tile_[a * kTile]; }

  // Each row's squared radius. A visit may lower it, and -1 ends the row's search.
  T reach[kTile] = {};
  T squares[kRun][kTile] = {};
  // This counts the places that all searches have measured.
  Index measured = 0;

 private:
  static constexpr Index kCount = kTile / kLanes<T>;

  template <class Wanted, class Visit>
  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  void descend(const KdTree<T>& tree, const Node& node, Wanted& wanted, Visit& visit) {
    if (node.is_leaf()) return scan(tree, node, visit);
    const Node children[2] = {node.left(), node.right()};
    T to_box[2][kTile];
    const T totals[2] = {squares_to_box(tree, children[0], to_box[0]),
                         squares_to_box(tree, children[1], to_box[1])};
    for (int turn = 0; turn < 2; ++turn) {
      const int side = totals[1] < totals[0] ? 1 - turn : turn;
      unsigned lanes = within(to_box[side]);
      if (lanes != 0) lanes &= wanted(children[side]);
      if (lanes == 0) continue;
      if (is_worth_dividing(children[side], to_box[side], lanes)) {
        descend(tree, children[side], wanted, visit);
      } else {
        scan(tree, children[side], visit);
      }
    }
  }

  // If a small box is well within reach then so are most of its parts. Testing them pays only if
  // the features are few, or far more than the box has.
  bool is_worth_dividing(const Node& node, const T* to_box, unsigned lanes) const {
    constexpr Index kLeastFeatures = 8, kManyFeatures = 128, kLeavesOfSmallBox = 16;
    constexpr T kWellWithin = 3;  // a ratio of squared distances
    if (d_ < kLeastFeatures || d_ >= kManyFeatures) return true;
    if (node.last - node.first > kLeavesOfSmallBox) return true;
    return (lanes & reaching([&](Index at) { return load(to_box + at) * kWellWithin; })) == 0;
  }

  template <class Visit>
  void scan(const KdTree<T>& tree, const Node& node, Visit& visit) const {
    watch_.check();
    const Index end = std::min(node.last * kTile, tree.size);
    for (Index first = node.first * kTile; first < end; first += kRun) {
      visit(first, std::min(kRun, end - first));
    }
  }

  // Fills `squares` with lower bounds.
  __attribute__((noinline)) void bound(const DistanceScreen<T>& screen, Index first, Index count) {
    Vec<float> least[2] = {splat(kInfinity<float>), splat(kInfinity<float>)};
    const auto put = [](T* to, Vec<float> bounds) EMJAX_INLINE {
      if constexpr (sizeof(T) == 4) {
        store(to, bounds);
      } else {
        store(to, widened<float>(bounds, 0)),
            store(to + kLanes<T>, widened<float>(bounds, kLanes<T>));
      }
    };
    screen.lower_bounds(rough_, first, first + count,
                        [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
                          put(squares[j - first] + v * kLanes<float>, bounds);
                          least[v] = min(bounds, least[v]);
                        });
    put(least_, least[0]), put(least_ + kLanes<float>, least[1]);
  }

  // Puts true values in place of some bounds, and returns the lanes that are still within reach.
  __attribute__((noinline)) unsigned settle(const T* point, unsigned lanes, T* values) const {
    for_each_bit(lanes, [&](int i) {
      values[i] = squared_distance(queries_[places_[i]], T{1}, point, d_);
      if (values[i] > reach[i]) lanes ^= 1U << i;
    });
    return lanes;
  }

  // Writes squared distances to a box, safely below those to its rows, and returns their sum.
  T squares_to_box(const KdTree<T>& tree, const Node& node, T* to_box) const {
    const T *low = tree.low(node), *high = tree.high(node);
    const T* coordinates = tree.projection ? projected_ : tile_.data();
    Vec<T> sums[kCount] = {}, total{};
    for (Index a = 0; a < tree.width; ++a) {
      EMJAX_UNROLL
      for (Index v = 0; v < kCount; ++v) {
        const Vec<T> values = load(coordinates + a * kTile + v * kLanes<T>);
        const Vec<T> outside = values - min(max(values, splat(low[a])), splat(high[a]));
        sums[v] += outside * outside;
      }
    }
    for (Index v = 0; v < kCount; ++v) {
      store(to_box + v * kLanes<T>, sums[v] * T(kBoxMargin));
      total += sums[v];
    }
    return sum_lanes<T>(total);
  }

  template <class Values>
  EMJAX_INLINE unsigned reaching(Values values) const {
    unsigned lanes = 0;
    EMJAX_UNROLL
    for (Index at = 0; at < kTile; at += kLanes<T>) {
      lanes |= not_above<T>(values(at), load(reach + at)) << static_cast<unsigned>(at);
    }
    return lanes & real_;
  }

  const Watch& watch_ = Watch::current();
  Index d_;
  Buffer<T> tile_;
  RoughTile rough_;
  Rows<T> queries_{};
  Index places_[2 * kTile] = {};
  unsigned real_ = 0;
  T projected_[Projection<T>::kWidth * kTile] = {};
  T least_[kTile] = {};  // of `squares`, in each lane
};

// Calls `visit(search, tile)` for so many tiles, with a search for each thread to use.
template <class T, class Visit>
void for_each_tile(Index tiles, Index d, const Pool& pool, Visit visit) {
  if (tiles == 0) return;
  constexpr Index kLeavesVisited = 32;  // a guess, for the cost of a search
  const Chunks chunks(tiles, kLeavesVisited * kTile * row_cycles<T>(d, kTile));
  pool.for_each(chunks, [&](Index begin, Index end) {
    KdSearch<T> search(d);
    for (Index tile = begin; tile < end; ++tile) visit(search, tile);
  });
}

// Calls `visit(search, leaf)` for every leaf, with a search that has started from its rows.
template <class T, class Visit>
void from_each_leaf(const KdTree<T>& tree, T squared_radius, const Pool& pool, Visit visit) {
  for_each_tile<T>(tree.leaves, tree.d, pool, [&](KdSearch<T>& search, Index leaf) {
    search.start(
        tree, [&](Index i) { return leaf * kTile + i; }, tree.count_in(leaf), squared_radius);
    visit(search, leaf);
  });
}

}  // namespace emjax
