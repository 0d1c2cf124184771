// The last edges of a spanning tree, between a few large components in many dimensions.
//
// There a k-d tree rules out nothing. But two components are at least as far apart as their
// *shadows*, the projections of their rows on the line through their means. With those lower
// bounds, Kruskal's algorithm need compare only some pairs of components, and each only once.
#pragma once

#include <mutex>
#include <queue>
#include <tuple>

#include "graphs/union_find.h"
#include "neighbors/kd_tree.h"

namespace emjax {

// Edges are totally ordered, so the tree is unique, whichever thread finds which edge.
template <class T>
struct Edge {
  T height = kInfinity<T>, square = kInfinity<T>;
  Label low = 0, high = 0;  // rows

  bool operator<(const Edge& other) const {
    return std::tie(height, square, low, high) <
           std::tie(other.height, other.square, other.low, other.high);
  }
};

template <class T>
class ComponentJoiner {
 public:
  // `components` lists the places of each; `cores` has a squared core distance for each place.
  ComponentJoiner(const KdTree<T>& tree, const T* cores, std::vector<std::vector<Label>> components,
                  const Pool& pool)
      : tree_(tree),
        cores_(cores),
        components_(std::move(components)),
        pool_(pool),
        count_(static_cast<Index>(components_.size())),
        d_(tree.d),
        means_(count_ * d_),
        squares_(tree.size, count_) {
    for (Index component = 0; component < count_; ++component) {
      const T share = 1 / static_cast<T>(components_[component].size());
      for (const Label at : components_[component]) {
        watch_.check();
        for (Index a = 0; a < d_; ++a) means_[component * d_ + a] += share * tree.point(at)[a];
      }
    }
    pool.for_each(Chunks(tree.size, row_cycles<T>(d_, count_)), [&](Index begin, Index end) {
      for (Index at = begin * count_; at < end * count_; ++at) {
        squares_[at] = squared_distance(tree.point(at / count_), T{1}, mean(at % count_), d_);
      }
    });
  }

  // Calls `add(edge)` for each edge that the tree lacks.
  template <class Add>
  void find(Add add) const {
    std::priority_queue<Pair> queue;
    for (Index a = 0; a < count_; ++a) {
      for (Index b = 0; b < a; ++b) {
        watch_.check();
        const T separation = max(least(shadows(a, b)) + least(shadows(b, a)), T{0});
        queue.push({{separation * separation, -1}, a, b});
      }
    }
    UnionFind sets(count_);
    while (!queue.empty()) {
      std::vector<Pair> batch;
      for (; !queue.empty() && static_cast<Index>(batch.size()) < 2 * pool_.threads();
           queue.pop()) {
        const Pair& pair = queue.top();
        if (sets.find(pair.a) == sets.find(pair.b)) continue;
        if (pair.edge.square < 0) {
          batch.push_back(pair);
        } else if (batch.empty()) {
          sets.join(pair.a, pair.b), add(pair.edge);
        } else {
          break;
        }
      }
      pool_.for_each(Chunks(static_cast<Index>(batch.size()), 1e6), [&](Index begin, Index end) {
        for (Index at = begin; at < end; ++at) batch[at].edge = best_edge(batch[at].a, batch[at].b);
      });
      for (const Pair& pair : batch) queue.push(pair);
    }
  }

 private:
  // Two components, with their best edge; or with a lower bound on it, if its square is negative.
  struct Pair {
    Edge<T> edge;
    Index a, b;

    bool operator<(const Pair& other) const { return other.edge < edge; }
  };
  using Shadows = std::vector<std::pair<T, Label>>;

  const T* mean(Index component) const { return &means_[component * d_]; }
  static T least(const Shadows& all) { return std::min_element(all.begin(), all.end())->first; }

  // Returns, for each place of a component, a lower bound on its distance from the plane halfway
  // between the two means. It is negative for a place on the other mean's side.
  Shadows shadows(Index component, Index other) const {
    const T span = 2 * std::sqrt(squared_distance(mean(component), T{1}, mean(other), d_));
    // This bounds the relative rounding of a squared distance.
    const T rounding = (16 + static_cast<T>(d_) / 4) * kEpsilon<T>;
    Shadows all;
    all.reserve(components_[component].size());
    for (const Label at : components_[component]) {
      const T near = squares_[at * count_ + component], far = squares_[at * count_ + other];
      const T shadow = (far - near - 2 * rounding * (far + near)) / span;
      all.emplace_back(span > 0 ? max(shadow, -kInfinity<T>) : 0, at);
    }
    return all;
  }

  Edge<T> best_edge(Index a, Index b) const {
    if (components_[a].size() < components_[b].size()) std::swap(a, b);
    Shadows these = shadows(a, b), those = shadows(b, a);
    stoppable_sort(these.begin(), these.end()), stoppable_sort(those.begin(), those.end());
    const auto size = static_cast<Index>(these.size()), others = static_cast<Index>(those.size());
    const Buffer<T> points(others, d_);
    for (Index j = 0; j < others; ++j) {
      watch_.check();
      std::copy_n(tree_.point(those[j].second), d_, &points[j * d_]);
    }
    const DistanceScreen<T> screen(points.data(), others, d_, mean(b), Pool());
    Edge<T> best;
    std::mutex mutex;
    const Chunks chunks(size, row_cycles<T>(d_, others) / 64, kTile);
    pool_.for_each(chunks, [&](Index begin, Index end) {
      RoughTile rough(d_);
      std::unique_lock lock(mutex);
      Edge<T> chunk_best = best;
      lock.unlock();
      for (Index first = begin; first < end; first += kTile) {
        watch_.check();
        const T limit = std::sqrt(chunk_best.height) - these[first].first;
        const auto is_near = [&](const auto& other) { return !(other.first > limit); };
        const Index count =
            std::partition_point(those.begin(), those.end(), is_near) - those.begin();
        if (count == 0) break;
        Index places[2 * kTile];
        for (Index i = 0; i < 2 * kTile; ++i)
          places[i] = these[std::min(first + i, size - 1)].second;
        screen.roughen(tree_.all(), places, rough);
        screen.lower_bounds(rough, 0, count, [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
          const unsigned lanes =
              not_above<float>(bounds, splat(static_cast<float>(chunk_best.height)));
          if (lanes != 0) offer(places + v * kLanes<float>, lanes, those[j].second, chunk_best);
        });
      }
      lock.lock();
      best = std::min(best, chunk_best);
    });
    return best;
  }

  __attribute__((noinline)) void offer(const Index* places, unsigned lanes, Index other,
                                       Edge<T>& best) const {
    for_each_bit(lanes, [&](int i) {
      const T core = max(cores_[places[i]], cores_[other]);
      if (core > best.height) return;
      const T square = squared_distance(tree_.point(places[i]), T{1}, tree_.point(other), d_);
      const auto [low, high] = std::minmax(tree_.rows[places[i]], tree_.rows[other]);
      best = std::min(best, {max(square, core), square, low, high});
    });
  }

  const KdTree<T>& tree_;
  const T* cores_;
  std::vector<std::vector<Label>> components_;
  const Pool& pool_;
  const Watch& watch_ = Watch::current();
  Index count_, d_;
  std::vector<T> means_;
  Buffer<T> squares_;  // from each place to each mean
};

}  // namespace emjax
