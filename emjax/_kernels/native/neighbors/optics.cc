// The pass `optics_order`. OPTICS always goes on to the row that is easiest to reach, and in a tie
// to the first, so the walk is serial. A k-d tree keeps each step short: every node knows its next
// row, and nodes whose reaches the step cannot lower are skipped.
#include "neighbors/kd_tree.h"

namespace emjax {
namespace {

template <class T>
class OpticsWalk {
 public:
  using Node = typename KdTree<T>::Node;

  // A node's next row, by least reach and then lowest number, and the greatest reach in the node.
  struct Summary {
    T least = kInfinity<T>, most = -1;
    Label row = std::numeric_limits<Label>::max(), place = -1;

    void add(const Summary& other) {
      if (other.least < least || (other.least == least && other.row < row)) {
        least = other.least, row = other.row, place = other.place;
      }
      most = max(most, other.most);
    }
  };

  OpticsWalk(const KdTree<T>& tree, T limit, T tie)
      : sources(tree.leaves * kTile, -1),
        tree_(tree),
        d_(tree.d),
        limit_(limit),
        tie_(tie),
        tiles_(tree.leaves, d_ * kTile),
        reach_(tree.leaves * kTile, -1),
        nodes_(2 * tree.leaves) {
    const Watch& watch = Watch::current();
    for (Index leaf = 0; leaf < tree.leaves; ++leaf) {
      watch.check();
      load_tile(tree.all(), leaf * kTile, &tiles_[leaf * d_ * kTile]);
    }
    std::fill_n(reach_.begin(), tree.size, kInfinity<T>);
    begin(tree.root());
  }

  const Summary& next() const { return nodes_[0]; }

  // Marks a place as visited, and lowers the reach of those that it brings nearer.
  void leave(Index place, T core) {
    // A copy of the last row has nothing new to offer.
    const T* point = tree_.point(place);
    const bool is_copy = core >= last_core_ && std::equal(point, point + d_, tree_.point(from_));
    reach_[place] = -1, from_ = place, last_core_ = core, core_ = is_copy ? kInfinity<T> : core;
    update(tree_.root());
  }

  std::vector<Label> sources;  // the row that gave each place its reach

 private:
  // So many leaves are measured side by side.
  static constexpr int kLeaves = 4;
  static constexpr Index kCount = kTile / kLanes<T>;

  static bool is_small(const Node& node) { return node.last - node.first <= kLeaves; }

  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  void begin(const Node& node) {
    if (!is_small(node)) begin(node.left()), begin(node.right());
    summarize(node);
  }

  // NOLINTNEXTLINE(misc-no-recursion)
  bool update(const Node& node) {
    bool changed = node.first * kTile <= from_ && from_ < node.last * kTile;
    if (!changed && !may_gain(node)) return false;
    if (is_small(node)) {
      in_groups<kLeaves>(node.last - node.first, [&](auto leaves, Index /*first*/) {
        changed |= offer<leaves>(node.first);
      });
    } else {
      changed |= update(node.left());
      changed |= update(node.right());
    }
    if (changed) summarize(node);
    return changed;
  }

  bool may_gain(const Node& node) const {
    const T most = nodes_[node.number].most;
    if (!(core_ < most)) return false;
    const T *point = tree_.coordinates(from_), *low = tree_.low(node), *high = tree_.high(node);
    Vec<T> sums{};
    in_vectors<T>(tree_.width, [&](Index a, auto read) EMJAX_INLINE {
      const Vec<T> values = read(point + a),
                   difference = values - min(max(values, read(low + a)), read(high + a));
      sums += difference * difference;
    });
    return sum_lanes<T>(sums) * T(kBoxMargin) <= min(most, limit_);
  }

  template <int Leaves>
  bool offer(Index first) {
    const T *point = tree_.point(from_), *tiles = &tiles_[first * d_ * kTile];
    Vec<T> sums[Leaves * kCount] = {};
    for (Index a = 0; a < d_; ++a) {
      EMJAX_UNROLL
      for (Index v = 0; v < Leaves * kCount; ++v) {
        const Vec<T> difference =
            load(tiles + (v / kCount * d_ + a) * kTile + v % kCount * kLanes<T>) - point[a];
        sums[v] += difference * difference;
      }
    }
    bool changed = false;
    const Vec<T> core = splat(core_), far = splat(kInfinity<T>);
    EMJAX_UNROLL
    for (Index v = 0; v < Leaves * kCount; ++v) {
      const Index at = first * kTile + v * kLanes<T>;
      const Vec<T> offers = sums[v] <= core * tie_ ? core : sums[v] <= limit_ ? sums[v] : far;
      const Vec<T> old = load(&reach_[at]);
      const unsigned lower = ~not_above<T>(old, offers) & ((1U << kLanes<T>)-1);
      if (lower == 0) continue;
      store(&reach_[at], min(offers, old));
      for_each_bit(lower, [&](int i) { sources[at + i] = tree_.rows[from_]; });
      changed = true;
    }
    return changed;
  }

  void summarize(const Node& node) {
    Summary all;
    if (is_small(node)) {
      Vec<T> least = splat(kInfinity<T>), most = splat(T{-1});
      const Index begin = node.first * kTile, end = node.last * kTile;
      for (Index at = begin; at < end; at += kLanes<T>) {
        const Vec<T> reach = load(&reach_[at]);
        least = reach < 0 ? least : min(reach, least), most = max(reach, most);
      }
      all.least = fold<T>(least, min<Vec<T>>), all.most = fold<T>(most, max<Vec<T>>);
      for (Index at = begin; at < end; at += kLanes<T>) {
        const Vec<T> reach = load(&reach_[at]);
        for_each_bit(not_above<T>(reach, splat(all.least)) & not_above<T>(Vec<T>{}, reach),
                     [&](int i) {
                       all.add({all.least, -1, tree_.rows[at + i], static_cast<Label>(at + i)});
                     });
      }
    } else {
      all = nodes_[node.left().number];
      all.add(nodes_[node.right().number]);
    }
    nodes_[node.number] = all;
  }

  const KdTree<T>& tree_;
  Index d_, from_ = 0;
  T limit_, tie_, core_ = 0, last_core_ = kInfinity<T>;
  Buffer<T> tiles_;
  std::vector<T> reach_;  // -1 for a place that has been visited
  std::vector<Summary> nodes_;
};

// All distances are squared. One within the factor `tie` of a core distance counts as equal to it.
// The outputs are the order, in which absent rows come last, and for each row its reach and the row
// that it was reached from.
template <class T>
void optics_order(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n"), cores = call.input<T>("n");
  const auto limits = call.input<T>(""), ties = call.input<T>("");
  const auto orders = call.output<Label>("n");
  const auto reaches = call.output<T>("n");
  const auto sources = call.output<Label>("n");
  const Index n = call.length('n'), d = call.length('d');
  call.for_each_problem(n * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d};
    const KdTree<T> tree(space, space.present(), pool);
    const std::vector<Label> absent =
        space.rows_where([&](Index i) { return !(space.weights[i] > 0); });
    Label *order = orders[p], *source = sources[p];
    T* reach = reaches[p];
    std::fill_n(reach, n, kInfinity<T>);
    std::fill_n(source, n, -1);
    std::copy(absent.begin(), absent.end(), order + tree.size);
    if (tree.size == 0) return;
    const T* core = cores[p];
    OpticsWalk<T> walk(tree, *limits[p], *ties[p]);
    const Watch& watch = Watch::current();
    Progress progress("ordering", tree.size);
    for (Index step = 0; step < tree.size; ++step) {
      watch.check();
      const auto [least, most, row, place] = walk.next();
      order[step] = row, reach[row] = least, source[row] = walk.sources[place];
      walk.leave(place, core[row] >= 0 ? core[row] : kInfinity<T>);
      progress.set(step + 1);
    }
  });
}

EMJAX_PASS(optics_order);

}  // namespace
}  // namespace emjax
