// The search of a k-d tree for a whole tile of rows at a time.
#pragma once

#include "neighbors/kd_tree.h"

namespace emjax {

constexpr unsigned kAllLanes = ~0U;
constexpr auto kEvery = [](const auto& /*node or place*/) { return kAllLanes; };

// One thread's search, from each row of a tile to all that are within its `reach`.
template <class T>
class Probe {
 public:
  using Node = typename Boxes<T>::Node;

  static constexpr Index kRun = Index{8} * kGroup;  // the most places that are measured at a time

  explicit Probe(Index d) : d_(d), tile_(d, kTile), rough_(d) {}

  // From the places `place(0)` to `place(count - 1)`.
  template <class Place>
  void start(const Boxes<T>& own, Place place, Index count, T squared_radius) {
    own_ = own.all();
    for (Index i = 0; i < 2 * kTile; ++i) places_[i] = place(std::min(i, count - 1));
    load_tile([&](Index i) { return own_[places_[i]]; }, d_, T{1}, tile_.data());
    std::fill_n(reach, kTile, squared_radius);
    real_ = kAllLanes >> static_cast<unsigned>(32 - count);
  }

  // Calls `visit(first, count)` for runs of places that may be within reach, nearer boxes first.
  // `wanted(node)` gives the lanes that care for a node.
  template <class Wanted, class Visit>
  void search_runs(const Boxes<T>& boxes, Wanted wanted, Visit visit) {
    if (boxes.size == 0 || (wanted(boxes.root()) & real_) == 0) return;
    if (boxes.guide) boxes.guide->apply(tile_.data(), guides_);
    descend(boxes, boxes.root(), wanted, visit);
  }

  // Calls `visit(place, lanes, squares)` for each place, with the lanes that reach it. Those that
  // `cares(place)` leaves out need not be measured.
  template <class Wanted, class Cares, class Visit>
  void search(const Boxes<T>& boxes, Wanted wanted, Cares cares, Visit visit) {
    if (boxes.screen) boxes.screen->roughen(own_, places_, rough_);
    search_runs(boxes, wanted, [&](Index first, Index count) {
      boxes.screen ? bound(*boxes.screen, first, count) : measure(boxes.point(first), count);
      measured += count;
      if (within(least_) == 0) return;
      for (Index j = 0; j < count; ++j) {
        unsigned lanes = within(squares[j]);
        if (lanes == 0) continue;
        lanes &= cares(first + j);
        if (boxes.screen) lanes = settle(boxes.point(first + j), lanes, squares[j]);
        if (lanes != 0) visit(first + j, lanes, squares[j]);
      }
    });
  }

  // Fills `squares`. One copy of this code gives a pair the same bits in every pass.
  __attribute__((noinline)) void measure(const T* points, Index count) {
    for (Index at = 0; at < kTile; at += kSlab<T>) {
      Vec<T> least[2] = {splat(kInfinity<T>), splat(kInfinity<T>)};
      slab_distances(&tile_[at], d_, points, count, [&](Index j, int v, Vec<T> own) EMJAX_INLINE {
        store(squares[j] + at + v * kLanes<T>, own);
        least[v] = min(own, least[v]);
      });
      store(least_ + at, least[0]);
      store(least_ + at + kLanes<T>, least[1]);
    }
  }

  // The lanes that hold a row, and those of them that reach as far as some squared distances.
  unsigned real() const { return real_; }
  unsigned within(const T* values) const {
    return reaching([&](Index at) { return load(values + at); });
  }
  unsigned within(Vec<T> value) const {
    return reaching([&](Index /*at*/) { return value; });
  }

  const T* column(Index a) const { return &tile_[a * kTile]; }

  T reach[kTile] = {};  // squared; a visit may lower it, and -1 retires a row
  T squares[kRun][kTile] = {};
  Index measured = 0;  // places, in all searches

 private:
  static constexpr Index kCount = kTile / kLanes<T>;

  template <class Wanted, class Visit>
  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  void descend(const Boxes<T>& boxes, const Node& node, Wanted& wanted, Visit& visit) {
    if (node.is_leaf()) return scan(boxes, node, visit);
    const Node children[2] = {node.left(), node.right()};
    T gaps[2][kTile];
    const T totals[2] = {gaps_to(boxes, children[0], gaps[0]),
                         gaps_to(boxes, children[1], gaps[1])};
    for (int turn = 0; turn < 2; ++turn) {
      const int side = totals[1] < totals[0] ? 1 - turn : turn;
      unsigned lanes = within(gaps[side]);
      if (lanes != 0) lanes &= wanted(children[side]);
      if (lanes == 0) continue;
      if (is_worth_dividing(children[side], gaps[side], lanes)) {
        descend(boxes, children[side], wanted, visit);
      } else {
        scan(boxes, children[side], visit);
      }
    }
  }

  // The parts of a small box that is well within reach mostly are too, so testing them pays only
  // if the features are few, or far more than the box has.
  bool is_worth_dividing(const Node& node, const T* gaps, unsigned lanes) const {
    if (d_ < 8 || d_ >= 128 || node.last - node.first > 16) return true;
    return (lanes & reaching([&](Index at) { return load(gaps + at) * T{3}; })) == 0;
  }

  template <class Visit>
  void scan(const Boxes<T>& boxes, const Node& node, Visit& visit) const {
    watch_.check();
    const Index end = std::min(node.last * kTile, boxes.size);
    for (Index first = node.first * kTile; first < end; first += kRun) {
      visit(first, std::min(kRun, end - first));
    }
  }

  // Fills `squares` with lower bounds.
  __attribute__((noinline)) void bound(const Screen<T>& screen, Index first, Index count) {
    Vec<float> least[2] = {splat(kInfinity<float>), splat(kInfinity<float>)};
    const auto put = [](T* to, Vec<float> own) EMJAX_INLINE {
      if constexpr (sizeof(T) == 4) {
        store(to, own);
      } else {
        store(to, widened<float>(own, 0)), store(to + kLanes<T>, widened<float>(own, kLanes<T>));
      }
    };
    screen.lower_bounds(rough_, first, first + count,
                        [&](Index j, int v, Vec<float> own) EMJAX_INLINE {
                          put(squares[j - first] + v * kLanes<float>, own);
                          least[v] = min(own, least[v]);
                        });
    put(least_, least[0]), put(least_ + kLanes<float>, least[1]);
  }

  // Puts true values in place of some bounds, and returns the lanes that are still within reach.
  __attribute__((noinline)) unsigned settle(const T* point, unsigned lanes, T* values) const {
    for_each_bit(lanes, [&](int i) {
      values[i] = squared_distance(own_[places_[i]], T{1}, point, d_);
      if (values[i] > reach[i]) lanes ^= 1U << i;
    });
    return lanes;
  }

  // Squared distances to a box, safely below those to its rows; and their sum.
  T gaps_to(const Boxes<T>& boxes, const Node& node, T* gaps) const {
    const T *low = boxes.low(node), *high = boxes.high(node);
    const T* coordinates = boxes.guide ? guides_ : tile_.data();
    Vec<T> sums[kCount] = {}, total{};
    for (Index a = 0; a < boxes.width; ++a) {
      EMJAX_UNROLL
      for (Index v = 0; v < kCount; ++v) {
        const Vec<T> own = load(coordinates + a * kTile + v * kLanes<T>);
        const Vec<T> gap = own - min(max(own, splat(low[a])), splat(high[a]));
        sums[v] += gap * gap;
      }
    }
    for (Index v = 0; v < kCount; ++v) {
      store(gaps + v * kLanes<T>, sums[v] * T(kSafely));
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
  Rows<T> own_{};
  Index places_[2 * kTile] = {};
  unsigned real_ = 0;
  T guides_[Guide<T>::kWidth * kTile] = {};
  T least_[kTile] = {};  // of `squares`, in each lane
};

// Calls `visit(probe, tile)` for so many tiles, with a probe for each thread.
template <class T, class Visit>
void with_probes(Index tiles, Index d, const Pool& pool, Visit visit) {
  if (tiles == 0) return;
  pool.for_each(Chunks(tiles, 32 * kTile * row_cycles<T>(d, kTile)), [&](Index begin, Index end) {
    Probe<T> probe(d);
    for (Index tile = begin; tile < end; ++tile) visit(probe, tile);
  });
}

// The same for every leaf, with a probe that has started there.
template <class T, class Visit>
void from_each_leaf(const Boxes<T>& boxes, T squared_radius, const Pool& pool, Visit visit) {
  with_probes<T>(boxes.leaves, boxes.d, pool, [&](Probe<T>& probe, Index leaf) {
    probe.start(
        boxes, [&](Index i) { return leaf * kTile + i; }, boxes.count_in(leaf), squared_radius);
    visit(probe, leaf);
  });
}

}  // namespace emjax
