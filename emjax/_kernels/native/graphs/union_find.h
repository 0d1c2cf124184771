// A lock-free union-find, for DBSCAN's clusters, connected components and the merges of trees.
#pragma once

#include <atomic>
#include <vector>

#include "runtime/simd.h"

namespace emjax {

// Disjoint sets that any number of threads may join at once. Each member points to a lower one, so
// the root of a set is its lowest member, in whatever order the joins happen.
class UnionFind {
 public:
  explicit UnionFind(Index size) : parents_(size) {
    for (Index i = 0; i < size; ++i)
      parents_[i].store(static_cast<Label>(i), std::memory_order_relaxed);
  }

  Index find(Index i) {
    for (Index parent = parents_[i]; parent != i;) {
      const Label above = parents_[parent];
      if (above != parent) parents_[i].store(above, std::memory_order_relaxed);
      i = parent, parent = above;
    }
    return i;
  }

  // Returns the root of the union.
  Index join(Index a, Index b) {
    while ((a = find(a)) != (b = find(b))) {
      if (a > b) std::swap(a, b);
      auto expected = static_cast<Label>(b);
      if (parents_[b].compare_exchange_strong(expected, static_cast<Label>(a))) break;
    }
    return a;
  }

 private:
  std::vector<std::atomic<Label>> parents_;
};

}  // namespace emjax
