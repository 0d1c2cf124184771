// The pass `optics_order`. OPTICS always goes on to the row that is easiest to reach, and in a tie
// to the first, so the walk is serial. A k-d tree keeps each step short: every node knows its next
// row, and nodes whose reaches the step cannot lower are skipped.
//
// A row offers itself only to the nodes near it. It offers itself to the rest later, once the next
// reach is as long as the way to them. Otherwise a walk along a line would lower the reach of every
// row ahead at every step.
#include <queue>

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
        nodes_(2 * tree.leaves),
        steps_(tree.size) {
    for (Index leaf = 0; leaf < tree.leaves; ++leaf) {
      watch_.check();
      load_tile(tree.all(), leaf * kTile, &tiles_[leaf * d_ * kTile]);
    }
    std::fill_n(reach_.begin(), tree.size, kInfinity<T>);
    begin(tree.root());
  }

  // Returns the next row, once every offer that could decide it has been made.
  const Summary& next() {
    while (!waiting_.empty() && waiting_.top().nearest <= nodes_[0].least) {
      watch_.check();
      const Waiting source = waiting_.top();
      waiting_.pop();
      spread(source.place, source.core, source.radius, kGrowth * source.nearest);
    }
    return nodes_[0];
  }

  // Marks a place as visited, and lowers the reach of those that it brings nearer.
  void leave(Index place, T core) {
    // A copy of the last row has nothing new to offer.
    const T* point = tree_.point(place);
    const bool is_copy = core >= last_core_ && std::equal(point, point + d_, tree_.point(last_));
    const T level = reach_[place] < kInfinity<T> ? reach_[place] : 0;
    reach_[place] = -1, steps_[place] = step_++, last_ = place, last_core_ = core;
    spread(place, is_copy ? kInfinity<T> : core, -1, kNear * max(core, level));
  }

  std::vector<Label> sources;  // the place that gave each place its reach

 private:
  // So many leaves are measured side by side.
  static constexpr int kLeaves = 4;
  static constexpr Index kCount = kTile / kLanes<T>;

  // The squared radius of a row's first offers, over its squared reach; and of each later round of
  // them, over the squared distance to the nearest node that was left out.
  static constexpr T kNear = 16, kGrowth = 16;

  // A visited row that has made its offers only to the nodes within `radius`.
  struct Waiting {
    T nearest, radius, core;
    Label place;

    bool operator<(const Waiting& other) const { return nearest > other.nearest; }
  };

  // Makes the offers of a place to the nodes beyond the squared distance `done`, up to `radius`.
  void spread(Index place, T core, T done, T radius) {
    from_ = place, core_ = core, done_ = done, radius_ = radius, left_out_ = kInfinity<T>;
    update(tree_.root());
    if (left_out_ < kInfinity<T>)
      waiting_.push({left_out_, radius, core, static_cast<Label>(place)});
  }

  static bool is_small(const Node& node) { return node.last - node.first <= kLeaves; }

  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  void begin(const Node& node) {
    if (!is_small(node)) begin(node.left()), begin(node.right());
    summarize(node);
  }

  // NOLINTNEXTLINE(misc-no-recursion)
  bool update(const Node& node) {
    bool changed = done_ < 0 && node.first * kTile <= from_ && from_ < node.last * kTile;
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

  bool may_gain(const Node& node) {
    const T most = nodes_[node.number].most;
    // A late offer also wins a tie, if its row was visited earlier.
    if (!(core_ < most || (core_ == most && done_ >= 0))) return false;
    const T *point = tree_.coordinates(from_), *low = tree_.low(node), *high = tree_.high(node);
    Vec<T> sums{};
    in_vectors<T>(tree_.width, [&](Index a, auto read) EMJAX_INLINE {
      const Vec<T> values = read(point + a),
                   difference = values - min(max(values, read(low + a)), read(high + a));
      sums += difference * difference;
    });
    const T square = sum_lanes<T>(sums) * T(kBoxMargin);
    if (!(square <= min(most, limit_)) || (is_small(node) && square <= done_)) return false;
    if (square > radius_) left_out_ = min(square, left_out_);
    return square <= radius_;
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
      if (done_ >= 0) {
        const unsigned ties = not_above<T>(offers, old) & not_above<T>(old, offers);
        for_each_bit(ties, [&](int i) {
          Label& source = sources[at + i];
          if (source >= 0 && steps_[from_] < steps_[source]) source = static_cast<Label>(from_);
        });
      }
      const unsigned lower = ~not_above<T>(old, offers) & ((1U << kLanes<T>)-1);
      if (lower == 0) continue;
      store(&reach_[at], min(offers, old));
      for_each_bit(lower, [&](int i) { sources[at + i] = static_cast<Label>(from_); });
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
  const Watch& watch_ = Watch::current();
  Index d_, from_ = 0, last_ = 0;
  Label step_ = 0;
  T limit_, tie_, core_ = 0, last_core_ = kInfinity<T>;
  T done_ = -1, radius_ = 0, left_out_ = 0;
  Buffer<T> tiles_;
  std::vector<T> reach_;  // -1 for a place that has been visited
  std::vector<Summary> nodes_;
  std::vector<Label> steps_;  // at which each place was visited
  std::priority_queue<Waiting> waiting_;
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
      const Label from = walk.sources[place];
      order[step] = row, reach[row] = least, source[row] = from < 0 ? -1 : tree.rows[from];
      walk.leave(place, core[row] >= 0 ? core[row] : kInfinity<T>);
      progress.set(step + 1);
    }
  });
}

EMJAX_PASS(optics_order);

}  // namespace
}  // namespace emjax
