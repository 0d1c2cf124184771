// The last edges of a spanning tree, between a few large parts in many dimensions.
//
// There no box is out of reach. But two parts are at least as far apart as their shadows on the
// line through their means, so Kruskal's algorithm need compare only some pairs of parts, and those
// once.
#pragma once

#include <mutex>
#include <queue>
#include <tuple>

#include "graphs/union_find.h"
#include "neighbors/kd_tree.h"

namespace emjax {

// Edges have one order, so there is one tree, whichever thread finds what.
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
class Bridges {
 public:
  // `parts` lists the places of each; `cores` has a squared core distance for each place.
  Bridges(const Boxes<T>& boxes, const T* cores, std::vector<std::vector<Label>> parts,
          const Pool& pool)
      : boxes_(boxes),
        cores_(cores),
        parts_(std::move(parts)),
        pool_(pool),
        count_(static_cast<Index>(parts_.size())),
        d_(boxes.d),
        means_(count_ * d_),
        squares_(boxes.size, count_) {
    for (Index part = 0; part < count_; ++part) {
      const T share = 1 / static_cast<T>(parts_[part].size());
      for (const Label at : parts_[part]) {
        watch_.check();
        for (Index a = 0; a < d_; ++a) means_[part * d_ + a] += share * boxes.point(at)[a];
      }
    }
    pool.for_each(Chunks(boxes.size, row_cycles<T>(d_, count_)), [&](Index begin, Index end) {
      for (Index at = begin * count_; at < end * count_; ++at) {
        squares_[at] = squared_distance(boxes.point(at / count_), T{1}, mean(at % count_), d_);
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

        const T gap = max(least(shadows(a, b)) + least(shadows(b, a)), T{0});
        queue.push({{gap * gap, -1}, a, b});
      }
    }
    Forest forest(count_);
    while (!queue.empty()) {
      std::vector<Pair> batch;
      for (; !queue.empty() && static_cast<Index>(batch.size()) < 2 * pool_.threads();
           queue.pop()) {
        const Pair& pair = queue.top();
        if (forest.find(pair.a) == forest.find(pair.b)) continue;
        if (pair.edge.square < 0) {
          batch.push_back(pair);
        } else if (batch.empty()) {
          forest.join(pair.a, pair.b), add(pair.edge);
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
  // The best edge between two parts; or if its square is negative, a lower bound.
  struct Pair {
    Edge<T> edge;
    Index a, b;

    bool operator<(const Pair& other) const { return other.edge < edge; }
  };
  using Shadows = std::vector<std::pair<T, Label>>;

  const T* mean(Index part) const { return &means_[part * d_]; }
  static T least(const Shadows& all) { return std::min_element(all.begin(), all.end())->first; }

  // For each place of a part: at most how far it is on its own side of the plane between two means.
  Shadows shadows(Index part, Index other) const {
    const T span = 2 * std::sqrt(squared_distance(mean(part), T{1}, mean(other), d_));
    const T rounding = (16 + static_cast<T>(d_) / 4) * kEpsilon<T>;
    Shadows all;
    all.reserve(parts_[part].size());
    for (const Label at : parts_[part]) {
      const T near = squares_[at * count_ + part], far = squares_[at * count_ + other];
      const T shadow = (far - near - 2 * rounding * (far + near)) / span;
      all.emplace_back(span > 0 ? max(shadow, -kInfinity<T>) : 0, at);
    }
    return all;
  }

  Edge<T> best_edge(Index a, Index b) const {
    if (parts_[a].size() < parts_[b].size()) std::swap(a, b);
    Shadows these = shadows(a, b), those = shadows(b, a);
    stoppable_sort(these.begin(), these.end()), stoppable_sort(those.begin(), those.end());
    const auto size = static_cast<Index>(these.size()), others = static_cast<Index>(those.size());
    const Buffer<T> points(others, d_);
    for (Index j = 0; j < others; ++j) {
      watch_.check();
      std::copy_n(boxes_.point(those[j].second), d_, &points[j * d_]);
    }
    const Screen<T> screen(points.data(), others, d_, mean(b), Pool());
    Edge<T> best;
    std::mutex mutex;
    const Chunks chunks(size, row_cycles<T>(d_, others) / 64, kTile);
    pool_.for_each(chunks, [&](Index begin, Index end) {
      RoughTile rough(d_);
      std::unique_lock lock(mutex);
      Edge<T> own = best;
      lock.unlock();
      for (Index first = begin; first < end; first += kTile) {
        watch_.check();

        const T limit = std::sqrt(own.height) - these[first].first;
        const auto is_near = [&](const auto& other) { return !(other.first > limit); };
        const Index count =
            std::partition_point(those.begin(), those.end(), is_near) - those.begin();
        if (count == 0) break;
        Index places[2 * kTile];
        for (Index i = 0; i < 2 * kTile; ++i)
          places[i] = these[std::min(first + i, size - 1)].second;
        screen.roughen(boxes_.all(), places, rough);
        screen.lower_bounds(rough, 0, count, [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
          const unsigned lanes = not_above<float>(bounds, splat(static_cast<float>(own.height)));
          if (lanes != 0) offer(places + v * kLanes<float>, lanes, those[j].second, own);
        });
      }
      lock.lock();
      best = std::min(best, own);
    });
    return best;
  }

  __attribute__((noinline)) void offer(const Index* places, unsigned lanes, Index other,
                                       Edge<T>& best) const {
    for_each_bit(lanes, [&](int i) {
      const T core = max(cores_[places[i]], cores_[other]);
      if (core > best.height) return;
      const T square = squared_distance(boxes_.point(places[i]), T{1}, boxes_.point(other), d_);
      const auto [low, high] = std::minmax(boxes_.rows[places[i]], boxes_.rows[other]);
      best = std::min(best, {max(square, core), square, low, high});
    });
  }

  const Boxes<T>& boxes_;
  const T* cores_;
  std::vector<std::vector<Label>> parts_;
  const Pool& pool_;
  const Watch& watch_ = Watch::current();
  Index count_, d_;
  std::vector<T> means_;
  Buffer<T> squares_;  // from each place to each mean
};

}  // namespace emjax
