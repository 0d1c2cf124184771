// A k-d tree whose leaves are tiles.
#pragma once

#include <vector>

#include "rows.h"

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
        points_(size, d),
        corners_(4 * leaves, d),
        first_rows_(2 * leaves) {
    std::vector<Node> level(leaves > 0 ? 1 : 0, root());
    while (!level.empty()) {
      const auto count = static_cast<Index>(level.size());
      pool.for_each(Chunks(count, (20.0 + 2 * d) * size / count), [&](Index begin, Index end) {
        for (Index at = begin; at < end; ++at) split(space, level[at]);
      });
      std::vector<Node> next;
      for (const Node& node : level) {
        if (!node.is_leaf()) next.insert(next.end(), {node.left(), node.right()});
      }
      level.swap(next);
    }
  }

  Node root() const { return {0, 0, leaves}; }
  Index count_in(Index leaf) const { return std::min(kTile, size - leaf * kTile); }
  const T* point(Index place) const { return &points_[place * d]; }
  const T* low(const Node& node) const { return &corners_[2 * node.number * d]; }
  const T* high(const Node& node) const { return low(node) + d; }
  Label first_row(const Node& node) const { return first_rows_[node.number]; }

  std::vector<Label> rows;  // the row at each place
  const Index size, leaves, d;

 private:
  void split(const Space<T>& space, const Node& node) {
    const Index begin = node.first * kTile, end = std::min(node.last * kTile, size);
    T *low = &corners_[2 * node.number * d], *high = low + d;
    Index widest = 0;
    for (Index a = 0; a < d; ++a) {
      T least = kInfinity<T>, most = -kInfinity<T>;
      for (Index at = begin; at < end; ++at) {
        least = min(space.at(rows[at], a), least), most = max(space.at(rows[at], a), most);
      }
      low[a] = least, high[a] = most;
      if (most - least > high[widest] - low[widest]) widest = a;
    }
    first_rows_[node.number] = *std::min_element(rows.begin() + begin, rows.begin() + end);
    if (node.is_leaf()) {
      for (Index at = begin; at < end; ++at) {
        for (Index a = 0; a < d; ++a) points_[at * d + a] = space.at(rows[at], a);
      }
      return;
    }
    // NaN must not break the order, whatever it does to the answer.
    std::vector<std::pair<T, Label>> keys(end - begin);
    for (Index at = begin; at < end; ++at) {
      keys[at - begin] = {min(space.at(rows[at], widest), kInfinity<T>), rows[at]};
    }
    std::nth_element(keys.begin(), keys.begin() + (node.middle() * kTile - begin), keys.end());
    for (Index at = begin; at < end; ++at) rows[at] = keys[at - begin].second;
  }

  Buffer<T> points_, corners_;
  Buffer<Label> first_rows_;
};

}  // namespace emjax
