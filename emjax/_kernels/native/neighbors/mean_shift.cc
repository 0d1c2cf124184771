// The pass `shift_sums`, which is one step of mean shift: for each seed, the weighted sum of the
// offsets to the rows within its reach. The seeds get a k-d tree too, so that close ones share a
// search.
#include <optional>

#include "neighbors/kd_search.h"
#include "runtime/exp_log.h"

namespace emjax {
namespace {

// Adds the rows at `count` places from `first` to a tile's `sums`, (d + 1, kTile). A row counts
// exp(-decay · square) times its weight; the last sums are those of the weights.
template <class T>
void add_run(KdSearch<T>& search, const KdTree<T>& tree, const T* weights, Index first, Index count,
             T decay, T* sums) {
  constexpr Index kCount = kTile / kLanes<T>;
  const Index d = tree.d;
  for (Index at = 0; at < kTile; at += kLanes<T>) {
    const Vec<T> reach = load(search.reach + at);
    Vec<T> total{};
    for (Index j = 0; j < count; ++j) {
      const Vec<T> square = load(search.squares[j] + at);
      Vec<T> share = splat(weights[first + j]);
      if (decay > 0) share *= exp<T>(min(square, reach) * -decay);
      share = square <= reach ? share : Vec<T>{};
      store(search.squares[j] + at, share);
      total += share;
    }
    store(sums + d * kTile + at, load(sums + d * kTile + at) + total);
  }
  const T* points = tree.point(first);
  in_groups<8 / kCount>(d, [&](auto size, Index a) EMJAX_INLINE {
    Vec<T> offsets[size.value * kCount] = {};
    const T* seeds = search.column(a);
    for (Index j = 0; j < count; ++j) {
      EMJAX_UNROLL
      for (Index v = 0; v < size.value * kCount; ++v) {
        const Vec<T> offset = points[j * d + a + v / kCount] - load(seeds + v * kLanes<T>);
        offsets[v] += offset * load(search.squares[j] + v % kCount * kLanes<T>);
      }
    }
    EMJAX_UNROLL
    for (Index v = 0; v < size.value * kCount; ++v) {
      T* sum = sums + a * kTile + v * kLanes<T>;
      store(sum, load(sum) + offsets[v]);
    }
  });
}

// Each node's weight, and the sum of its rows' weighted offsets from the low corner of its box.
// Under a flat kernel, a box that is wholly within reach is added in one step.
template <class T>
class NodeSums {
 public:
  using Node = typename KdTree<T>::Node;

  NodeSums(const KdTree<T>& tree, const T* weights)
      : tree_(tree), d_(tree.d), sums_(2 * tree.leaves * (d_ + 1)) {
    if (tree.size > 0) add_up(tree.root(), weights);
  }

  // Adds a node to a tile's `sums`, and returns true, if all its seeds reach all of the box.
  bool add_whole(const KdSearch<T>& search, const Node& node, T* sums) const {
    const T *low = tree_.low(node), *high = tree_.high(node);
    for (Index at = 0; at < kTile; at += kLanes<T>) {
      Vec<T> farthest{};
      for (Index a = 0; a < d_; ++a) {
        const Vec<T> seeds = load(search.column(a) + at),
                     side = max(seeds - low[a], high[a] - seeds);
        farthest += side * side;
      }
      if (not_above<T>(load(search.reach + at) * T(kBoxMargin), farthest) != 0) return false;
    }
    const double* own = &sums_[node.number * (d_ + 1)];
    const auto weight = static_cast<T>(own[d_]);
    for (Index a = 0; a < d_; ++a) {
      const auto offset = static_cast<T>(own[a] / own[d_]);
      const T* seeds = search.column(a);
      for (Index i = 0; i < kTile; ++i)
        sums[a * kTile + i] += weight * (low[a] - seeds[i] + offset);
    }
    for (Index i = 0; i < kTile; ++i) sums[d_ * kTile + i] += weight;
    return true;
  }

 private:
  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  void add_up(const Node& node, const T* weights) {
    double* own = &sums_[node.number * (d_ + 1)];
    const auto include = [&](const T* corner, double weight) {
      for (Index a = 0; a < d_; ++a) own[a] += weight * (corner[a] - tree_.low(node)[a]);
      own[d_] += weight;
    };
    if (node.is_leaf()) {
      const Index first = node.first * kTile;
      for (Index at = first; at < first + tree_.count_in(node.first); ++at)
        include(tree_.point(at), weights[at]);
      return;
    }
    for (const Node& child : {node.left(), node.right()}) {
      add_up(child, weights);
      const double* part = &sums_[child.number * (d_ + 1)];
      include(tree_.low(child), part[d_]);
      for (Index a = 0; a < d_; ++a) own[a] += part[a];
    }
  }

  const KdTree<T>& tree_;
  Index d_;
  std::vector<double> sums_;
};

// The radius is squared. Seeds whose flag is not positive get zeros.
template <class T>
void shift_sums(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto seeds = call.input<T>("ds"), flags = call.input<T>("s");
  const auto radii = call.input<T>(""), decays = call.input<T>("");
  const Index n = call.length('n'), d = call.length('d'), s = call.length('s');
  call.set_length('w', d + 1);
  const auto results = call.output<T>("ws");
  call.for_each_problem(s * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d}, starts{seeds[p], flags[p], s, d};
    const KdTree<T> all(space, space.present(), pool), moving(starts, starts.present(), pool);
    std::vector<T> placed(all.size);
    for (Index at = 0; at < all.size; ++at) placed[at] = space.weights[all.rows[at]];
    T* out = results[p];
    const T decay = *decays[p];
    std::fill_n(out, (d + 1) * s, 0);
    std::optional<NodeSums<T>> nodes;
    if (decay == 0 && !all.projection) nodes.emplace(all, placed.data());
    from_each_leaf(moving, *radii[p], pool, [&](KdSearch<T>& search, Index leaf) {
      std::vector<T> sums((d + 1) * kTile);
      const auto wanted = [&](const auto& node) {
        return nodes && nodes->add_whole(search, node, sums.data()) ? 0U : kAllLanes;
      };
      search.visit_runs(all, wanted, [&](Index first, Index count) {
        search.measure(all.point(first), count);
        add_run(search, all, placed.data(), first, count, decay, sums.data());
      });
      for (Index i = 0; i < moving.count_in(leaf); ++i) {
        for (Index a = 0; a <= d; ++a)
          out[a * s + moving.rows[leaf * kTile + i]] = sums[a * kTile + i];
      }
    });
  });
}

EMJAX_PASS(shift_sums);

}  // namespace
}  // namespace emjax
