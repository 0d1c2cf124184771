// The search of a k-d tree for a whole tile of rows at a time.
#pragma once

#include "boxes.h"

namespace emjax {

constexpr unsigned kAllLanes = ~0U;
constexpr auto kEveryNode = [](const auto& /*node*/) { return kAllLanes; };

// One thread's search, from each row of a tile to all that are within its `reach`.
template <class T>
class Probe {
 public:
  using Node = typename Boxes<T>::Node;

  explicit Probe(Index d) : d_(d), tile_(d, kTile) {}

  // From the points `row(0)` to `row(count - 1)`.
  template <class Row>
  void start(Row row, Index count, T squared_radius) {
    load_tile([&](Index i) { return row(std::min(i, count - 1)); }, d_, T{1}, tile_.data());
    std::fill_n(reach, kTile, squared_radius);
    real_ = kAllLanes >> static_cast<unsigned>(32 - count);
  }

  // Calls `visit(first, count)` for the places of each leaf that may be within reach, nearer boxes
  // first, once `squares` holds their distances. `wanted(node)` gives the lanes that care for it.
  template <class Wanted, class Visit>
  void search_leaves(const Boxes<T>& boxes, Wanted wanted, Visit visit) {
    if (boxes.size == 0 || (wanted(boxes.root()) & real_) == 0) return;
    descend(boxes, boxes.root(), wanted, visit);
  }

  // Calls `visit(place, lanes, squares)` for each place, with the lanes that reach it.
  template <class Wanted, class Visit>
  void search(const Boxes<T>& boxes, Wanted wanted, Visit visit) {
    search_leaves(boxes, wanted, [&](Index first, Index count) {
      if (within(least_) == 0) return;
      for (Index j = 0; j < count; ++j) {
        if (const unsigned lanes = within(squares[j])) visit(first + j, lanes, squares[j]);
      }
    });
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
  T squares[kTile][kTile] = {};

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
      if (lanes == 0 || (lanes &= wanted(children[side])) == 0) continue;
      if (is_worth_dividing(children[side], gaps[side], lanes)) {
        descend(boxes, children[side], wanted, visit);
      } else {
        scan(boxes, children[side], visit);
      }
    }
  }

  // With many features, the parts of a small box that is well within reach are too.
  bool is_worth_dividing(const Node& node, const T* gaps, unsigned lanes) const {
    if (d_ < 8 || node.last - node.first > 8) return true;
    return (lanes & reaching([&](Index at) { return load(gaps + at) * T{4}; })) == 0;
  }

  template <class Visit>
  void scan(const Boxes<T>& boxes, const Node& node, Visit& visit) {
    for (Index leaf = node.first; leaf < node.last; ++leaf) {
      measure(boxes.point(leaf * kTile), boxes.count_in(leaf));
      visit(leaf * kTile, boxes.count_in(leaf));
    }
  }

  // One copy of this code makes all distances, so that a pair has the same bits in every pass.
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

  // Squared distances to a box, safely below those to its rows; and their sum.
  T gaps_to(const Boxes<T>& boxes, const Node& node, T* gaps) const {
    const T *low = boxes.low(node), *high = boxes.high(node);
    Vec<T> sums[kCount] = {}, total{};
    for (Index a = 0; a < d_; ++a) {
      EMJAX_UNROLL
      for (Index v = 0; v < kCount; ++v) {
        const Vec<T> own = load(column(a) + v * kLanes<T>);
        const Vec<T> gap = own - min(max(own, splat(low[a])), splat(high[a]));
        sums[v] += gap * gap;
      }
    }
    for (Index v = 0; v < kCount; ++v) {
      store(gaps + v * kLanes<T>, sums[v] * T(0.9999));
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

  Index d_;
  Buffer<T> tile_;
  unsigned real_ = 0;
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
    const auto row = [&](Index i) { return boxes.point(leaf * kTile + i); };
    probe.start(row, boxes.count_in(leaf), squared_radius);
    visit(probe, leaf);
  });
}

}  // namespace emjax
