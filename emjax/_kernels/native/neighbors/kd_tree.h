// The k-d tree behind every pass over close pairs of rows.
//
// It puts the rows in an order in which each node is a run of whole leaves; a row's position in
// that order is its *place*. A leaf is one tile, so it is measured with a few vector operations.
// Each node has a bounding box. With many features the boxes are drawn in a projection, since boxes
// in all features would rule out nothing.
#pragma once

#include <memory>
#include <vector>

#include "centers/distance_screen.h"
#include "neighbors/projection.h"
#include "neighbors/space.h"

namespace emjax {

// From so many features on, the low-precision screen is faster than differences.
constexpr Index kScreenedFeatures = 12;

// From so many features on, the boxes are drawn in a projection, unless the leaves are few.
constexpr Index kProjectedFeatures = 24, kFewLeaves = 16;

// The squared distance to a box times this is below that to its rows, in spite of rounding.
constexpr double kBoxMargin = 0.999;

// A tree over the `chosen` rows of a space.
template <class T>
class KdTree {
 public:
  // A node holds the leaves from `first` up to `last`. Nodes are numbered depth first.
  struct Node {
    Index number, first, last;

    bool is_leaf() const { return last - first == 1; }
    Index middle() const { return (first + last) / 2; }
    Node left() const { return {number + 1, first, middle()}; }
    Node right() const { return {number + 2 * (middle() - first), middle(), last}; }
  };

  KdTree(const Space<T>& space, std::vector<Label> chosen, const Pool& pool)
      : rows(std::move(chosen)),
        size(static_cast<Index>(rows.size())),
        leaves(ceil_div(size, kTile)),
        d(space.d),
        width(d >= kProjectedFeatures && leaves > kFewLeaves ? Projection<T>::kWidth : d),
        points_(size, d),
        corners_(4 * leaves, width),
        first_rows_(2 * leaves) {
    if (size == 0) return;
    for_each_run(pool, [&](Index begin, Index end) {
      for (Index a = 0; a < d; ++a) {
        for (Index at = begin; at < end; ++at) points_[at * d + a] = space.at(rows[at], a);
      }
    });
    if (width < d) add_projection(pool);
    std::vector<Key> keys(size);
    for (Index at = 0; at < size; ++at) keys[at].second = static_cast<Label>(at);
    std::vector<std::vector<Node>> levels{{root()}};
    while (!levels.back().empty()) {
      for_each_node(levels.back(), pool, [&](const Node& node) { split(node, keys); });
      std::vector<Node> next;
      for (const Node& node : levels.back()) {
        if (!node.is_leaf()) next.insert(next.end(), {node.left(), node.right()});
      }
      levels.push_back(std::move(next));
    }
    reorder(points_, d, keys, pool);
    if (projection) reorder(projected_, width, keys, pool);
    for (Key& key : keys) key.second = rows[key.second];
    for (Index at = 0; at < size; ++at) rows[at] = keys[at].second;
    for (levels.pop_back(); !levels.empty(); levels.pop_back()) {
      for_each_node(levels.back(), pool, [&](const Node& node) { enclose(node); });
    }
  }

  // Adds a screen if there are many features. It pays in searches that find few rows.
  void add_screen(const Pool& pool) {
    if (d < kScreenedFeatures) return;
    origin_.assign(d, 0);
    for (Index leaf = 0; leaf < leaves; ++leaf) {
      for (Index a = 0; a < d; ++a) origin_[a] += point(leaf * kTile)[a] / static_cast<T>(leaves);
    }
    screen = std::make_unique<DistanceScreen<T>>(point(0), size, d, origin_.data(), pool);
  }

  Node root() const { return {0, 0, leaves}; }
  Index count_in(Index leaf) const { return std::min(kTile, size - leaf * kTile); }
  const T* point(Index place) const { return &points_[place * d]; }
  const T* coordinates(Index place) const {
    return projection ? &projected_[place * width] : point(place);
  }
  const T* low(const Node& node) const { return &corners_[2 * node.number * width]; }
  const T* high(const Node& node) const { return low(node) + width; }
  Label first_row(const Node& node) const { return first_rows_[node.number]; }
  Rows<T> all() const { return {point(0), nullptr, 1, size, d}; }

  std::vector<Label> rows;  // the row at each place
  // `width` is the number of coordinates that the boxes have.
  const Index size, leaves, d, width;
  std::unique_ptr<Projection<T>> projection;
  std::unique_ptr<DistanceScreen<T>> screen;

 private:
  using Key = std::pair<T, Label>;  // a coordinate, and the place that its row had at first

  template <class Visit>
  void for_each_run(const Pool& pool, Visit visit) const {
    pool.for_each(Chunks(size, 4.0 * d, kTile), [&](Index begin, Index end) {
      for (; begin < end; begin += kTile) visit(begin, std::min(begin + kTile, end));
    });
  }

  template <class Visit>
  void for_each_node(const std::vector<Node>& level, const Pool& pool, Visit visit) const {
    const auto count = static_cast<Index>(level.size());
    pool.for_each(Chunks(count, 20.0 * size / count), [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) visit(level[at]);
    });
  }

  void add_projection(const Pool& pool) {
    projection = std::make_unique<Projection<T>>(all());
    projected_ = Buffer<T>(size, width);
    for_each_run(pool, [&](Index begin, Index end) {
      const Buffer<T> tile(d + width, kTile);
      load_tile(all(), begin, tile.data());
      projection->apply(tile.data(), &tile[d * kTile]);
      for (Index at = begin; at < end; ++at) {
        for (Index a = 0; a < width; ++a)
          projected_[at * width + a] = tile[(d + a) * kTile + at - begin];
      }
    });
  }

  // Halves a node, along the coordinate in which a sample of it varies most.
  void split(const Node& node, std::vector<Key>& keys) const {
    if (node.is_leaf()) return;
    const Index begin = node.first * kTile, end = std::min(node.last * kTile, size);
    constexpr Index kSampleSize = 64;
    const Index count = std::min(end - begin, kSampleSize), step = (end - begin) / count;
    std::pair<T, Index> widest{0, 0};
    for (Index a = 0; a < width; ++a) {
      const T first = coordinates(keys[begin].second)[a];
      T sum = 0, squares = 0;
      for (Index i = 0; i < count; ++i) {
        const T offset = coordinates(keys[begin + i * step].second)[a] - first;
        sum += offset, squares += offset * offset;
      }
      widest = std::max(widest, {squares - sum * sum / static_cast<T>(count), a});
    }
    // NaN must not break the order, whatever it does to the answer.
    for (Index at = begin; at < end; ++at) {
      keys[at].first = min(coordinates(keys[at].second)[widest.second], kInfinity<T>);
    }
    std::nth_element(keys.begin() + begin, keys.begin() + node.middle() * kTile,
                     keys.begin() + end);
  }

  void reorder(Buffer<T>& values, Index columns, const std::vector<Key>& keys, const Pool& pool) {
    Buffer<T> moved(size, columns);
    for_each_run(pool, [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) {
        for (Index a = 0; a < columns; ++a)
          moved[at * columns + a] = values[keys[at].second * columns + a];
      }
    });
    values = std::move(moved);
  }

  // Finds a node's box and its lowest row, from its children or from its rows.
  void enclose(const Node& node) {
    T *least = &corners_[2 * node.number * width], *most = least + width;
    Label& first = first_rows_[node.number] = std::numeric_limits<Label>::max();
    std::fill_n(least, width, kInfinity<T>), std::fill_n(most, width, -kInfinity<T>);
    const auto include = [&](const T* from, const T* to, T slack, Label row) {
      for (Index a = 0; a < width; ++a) {
        least[a] = min(from[a] - slack, least[a]), most[a] = max(to[a] + slack, most[a]);
      }
      first = std::min(first, row);
    };
    if (!node.is_leaf()) {
      for (const Node& child : {node.left(), node.right()})
        include(low(child), high(child), 0, first_row(child));
      return;
    }
    for (Index at = node.first * kTile; at < std::min(node.last * kTile, size); ++at) {
      include(coordinates(at), coordinates(at), projection ? projection->slack(coordinates(at)) : 0,
              rows[at]);
    }
  }

  Buffer<T> points_, projected_, corners_;
  Buffer<Label> first_rows_;
  std::vector<T> origin_;
};

}  // namespace emjax
