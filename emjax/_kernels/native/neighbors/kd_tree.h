// A k-d tree whose leaves are tiles.
#pragma once

#include <memory>
#include <vector>

#include "centers/distance_screen.h"
#include "neighbors/projection.h"

namespace emjax {

// The first inputs of a pass over pairs: finite points, (d, n), and their weights.
template <class T>
struct Space {
  const T *points, *weights;
  Index n, d;

  T at(Index i, Index a) const { return points[a * n + i]; }

  template <class Wanted>
  std::vector<Label> rows_where(Wanted wanted) const {
    std::vector<Label> rows;
    for (Index i = 0; i < n; ++i) {
      if (wanted(i)) rows.push_back(static_cast<Label>(i));
    }
    return rows;
  }
  std::vector<Label> present() const {
    return rows_where([&](Index i) { return weights[i] > 0; });
  }
};

// From so many features on, a rough product beats differences; and boxes are drawn about guides.
constexpr Index kScreenedFeatures = 12, kGuidedFeatures = 24;

// A box's squared gap times this is below the squared distance of its rows, in spite of rounding.
constexpr double kSafely = 0.999;

// Some rows of a space, in an order of *places* in which each node is a run of whole leaves.
template <class T>
class Boxes {
 public:
  // Leaves `first` to `last`, less one. Nodes are numbered depth first.
  struct Node {
    Index number, first, last;

    bool is_leaf() const { return last - first == 1; }
    Index middle() const { return (first + last) / 2; }
    Node left() const { return {number + 1, first, middle()}; }
    Node right() const { return {number + 2 * (middle() - first), middle(), last}; }
  };

  Boxes(const Space<T>& space, std::vector<Label> chosen, const Pool& pool)
      : rows(std::move(chosen)),
        size(static_cast<Index>(rows.size())),
        leaves(ceil_div(size, kTile)),
        d(space.d),
        width(d >= kGuidedFeatures && leaves > 16 ? Guide<T>::kWidth : d),
        points_(size, d),
        corners_(4 * leaves, width),
        first_rows_(2 * leaves) {
    if (size == 0) return;
    for_each_run(pool, [&](Index begin, Index end) {
      for (Index a = 0; a < d; ++a) {
        for (Index at = begin; at < end; ++at) points_[at * d + a] = space.at(rows[at], a);
      }
    });
    if (width < d) add_guides(pool);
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
    if (guide) reorder(guides_, width, keys, pool);
    for (Key& key : keys) key.second = rows[key.second];
    for (Index at = 0; at < size; ++at) rows[at] = keys[at].second;
    for (levels.pop_back(); !levels.empty(); levels.pop_back()) {
      for_each_node(levels.back(), pool, [&](const Node& node) { enclose(node); });
    }
  }

  // For searches that find few rows: with many features, a rough product then rules out the rest.
  void add_screen(const Pool& pool) {
    if (d < kScreenedFeatures) return;
    origin_.assign(d, 0);
    for (Index leaf = 0; leaf < leaves; ++leaf) {
      for (Index a = 0; a < d; ++a) origin_[a] += point(leaf * kTile)[a] / static_cast<T>(leaves);
    }
    screen = std::make_unique<Screen<T>>(point(0), size, d, origin_.data(), pool);
  }

  Node root() const { return {0, 0, leaves}; }
  Index count_in(Index leaf) const { return std::min(kTile, size - leaf * kTile); }
  const T* point(Index place) const { return &points_[place * d]; }
  const T* coordinates(Index place) const { return guide ? &guides_[place * width] : point(place); }
  const T* low(const Node& node) const { return &corners_[2 * node.number * width]; }
  const T* high(const Node& node) const { return low(node) + width; }
  Label first_row(const Node& node) const { return first_rows_[node.number]; }
  Rows<T> all() const { return {point(0), nullptr, 1, size, d}; }

  std::vector<Label> rows;             // the row at each place
  const Index size, leaves, d, width;  // of the coordinates that boxes are in
  std::unique_ptr<Guide<T>> guide;
  std::unique_ptr<Screen<T>> screen;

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

  void add_guides(const Pool& pool) {
    guide = std::make_unique<Guide<T>>(all());
    guides_ = Buffer<T>(size, width);
    for_each_run(pool, [&](Index begin, Index end) {
      const Buffer<T> tile(d + width, kTile);
      load_tile(all(), begin, tile.data());
      guide->apply(tile.data(), &tile[d * kTile]);
      for (Index at = begin; at < end; ++at) {
        for (Index a = 0; a < width; ++a)
          guides_[at * width + a] = tile[(d + a) * kTile + at - begin];
      }
    });
  }

  // Halves a node, along the coordinate in which a sample of it varies most.
  void split(const Node& node, std::vector<Key>& keys) const {
    if (node.is_leaf()) return;
    const Index begin = node.first * kTile, end = std::min(node.last * kTile, size);
    const Index count = std::min<Index>(end - begin, 64), step = (end - begin) / count;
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
      include(coordinates(at), coordinates(at), guide ? guide->slack(coordinates(at)) : 0,
              rows[at]);
    }
  }

  Buffer<T> points_, guides_, corners_;
  Buffer<Label> first_rows_;
  std::vector<T> origin_;
};

}  // namespace emjax
