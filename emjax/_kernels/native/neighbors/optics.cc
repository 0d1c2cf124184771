// The order of OPTICS: always on to the row that is easiest to reach, and the first such.
#include "neighbors/kd_tree.h"

namespace emjax {
namespace {

template <class T>
class Walk {
 public:
  using Node = typename Boxes<T>::Node;

  // The next row of a node, by its reach and then its number; and the greatest reach there.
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

  Walk(const Boxes<T>& boxes, T limit, T tie)
      : sources(boxes.leaves * kTile, -1),
        boxes_(boxes),
        d_(boxes.d),
        limit_(limit),
        tie_(tie),
        tiles_(boxes.leaves, d_ * kTile),
        reach_(boxes.leaves * kTile, -1),
        nodes_(2 * boxes.leaves) {
    const Watch& watch = Watch::current();
    for (Index leaf = 0; leaf < boxes.leaves; ++leaf) {
      watch.check();

      load_tile(boxes.all(), leaf * kTile, &tiles_[leaf * d_ * kTile]);
    }
    std::fill_n(reach_.begin(), boxes.size, kInfinity<T>);
    begin(boxes.root());
  }

  const Summary& next() const { return nodes_[0]; }

  // Takes a place out, and lowers the reach of those that it brings nearer.
  void leave(Index place, T core) {
    // A copy of the last row has nothing new to offer.
    const T* point = boxes_.point(place);
    const bool is_copy = core >= last_core_ && std::equal(point, point + d_, boxes_.point(from_));
    reach_[place] = -1, from_ = place, last_core_ = core, core_ = is_copy ? kInfinity<T> : core;
    update(boxes_.root());
  }

  std::vector<Label> sources;  // the row that gave each place its reach

 private:
  static constexpr int kLeaves = 4;  // that are measured side by side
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
    const T *point = boxes_.coordinates(from_), *low = boxes_.low(node), *high = boxes_.high(node);
    Vec<T> sums{};
    in_vectors<T>(boxes_.width, [&](Index a, auto read) EMJAX_INLINE {
      const Vec<T> own = read(point + a), gap = own - min(max(own, read(low + a)), read(high + a));
      sums += gap * gap;
    });
    return sum_lanes<T>(sums) * T(kSafely) <= min(most, limit_);
  }

  template <int Leaves>
  bool offer(Index first) {
    const T *point = boxes_.point(from_), *tiles = &tiles_[first * d_ * kTile];
    Vec<T> sums[Leaves * kCount] = {};
    for (Index a = 0; a < d_; ++a) {
      EMJAX_UNROLL
      for (Index v = 0; v < Leaves * kCount; ++v) {
        const Vec<T> gap =
            load(tiles + (v / kCount * d_ + a) * kTile + v % kCount * kLanes<T>) - point[a];
        sums[v] += gap * gap;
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
      for_each_bit(lower, [&](int i) { sources[at + i] = boxes_.rows[from_]; });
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
        const Vec<T> own = load(&reach_[at]);
        least = own < 0 ? least : min(own, least), most = max(own, most);
      }
      all.least = fold<T>(least, min<Vec<T>>), all.most = fold<T>(most, max<Vec<T>>);
      for (Index at = begin; at < end; at += kLanes<T>) {
        const Vec<T> own = load(&reach_[at]);
        for_each_bit(not_above<T>(own, splat(all.least)) & not_above<T>(Vec<T>{}, own), [&](int i) {
          all.add({all.least, -1, boxes_.rows[at + i], static_cast<Label>(at + i)});
        });
      }
    } else {
      all = nodes_[node.left().number];
      all.add(nodes_[node.right().number]);
    }
    nodes_[node.number] = all;
  }

  const Boxes<T>& boxes_;
  Index d_, from_ = 0;
  T limit_, tie_, core_ = 0, last_core_ = kInfinity<T>;
  Buffer<T> tiles_;
  std::vector<T> reach_;  // -1 once a place is left
  std::vector<Summary> nodes_;
};

// All distances are squared. One within the factor `tie` of a core distance counts as that. It
// gives the order, in which absent rows come last, and for each row its reach and the row that gave
// it.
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
    const Boxes<T> boxes(space, space.present(), pool);
    const std::vector<Label> absent =
        space.rows_where([&](Index i) { return !(space.weights[i] > 0); });
    Label *order = orders[p], *source = sources[p];
    T* reach = reaches[p];
    std::fill_n(reach, n, kInfinity<T>);
    std::fill_n(source, n, -1);
    std::copy(absent.begin(), absent.end(), order + boxes.size);
    if (boxes.size == 0) return;
    const T* core = cores[p];
    Walk<T> walk(boxes, *limits[p], *ties[p]);
    const Watch& watch = Watch::current();
    Progress progress("ordering", boxes.size);
    for (Index step = 0; step < boxes.size; ++step) {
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
