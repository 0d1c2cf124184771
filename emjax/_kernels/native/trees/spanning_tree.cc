// The minimum spanning tree under max(distance, core of one row, core of the other), by Borůvka's
// rounds. The lists of neighbours give most edges; a row searches only if it may do better.
#include "neighbors/kd_search.h"
#include "trees/component_joiner.h"

namespace emjax {
namespace {

// For each row: its squared core distance, and its m nearest others, with their squared distances.
template <class T>
struct Lists {
  const T *cores, *squares;
  const Label* rows;
  Index m;
};

template <class T>
class Boruvka {
 public:
  using Node = typename Boxes<T>::Node;

  // `places` has the place of each row, or of its first copy; else -1.
  Boruvka(const Boxes<T>& boxes, const Lists<T>& lists, const std::vector<Label>& places,
          Progress& progress, const Pool& pool)
      : boxes_(boxes),
        progress_(progress),
        pool_(pool),
        m_(lists.m),
        forest_(boxes.size),
        own_(boxes.size),
        parts_(boxes.size),
        cores_(boxes.size),
        listed_(boxes.size, m_),
        bounds_(boxes.size),
        nodes_(2 * boxes.leaves) {
    const auto n = static_cast<Label>(places.size());
    for_each_place([&](Index at) {
      const Index row = boxes.rows[at];
      for (Index j = 0; j < m_; ++j) {
        const Label place = places[std::clamp(lists.rows[row * m_ + j], 0, n - 1)];
        listed_[at * m_ + j] = {lists.squares[row * m_ + j],
                                place < 0 ? static_cast<Label>(at) : place};
      }
      parts_[at] = static_cast<Label>(at), cores_[at] = lists.cores[row];
      own_[at].unlisted = max(cores_[at], listed_[at * m_ + m_ - 1].square);
    });
  }

  void run(std::vector<Edge<T>>& edges) {
    std::vector<Label> best(boxes_.size), sizes(boxes_.size, 1);
    for (Index left = boxes_.size; left > 1;) {
      // The others' edges are enough for a round, and the largest part would cost the most.
      const auto largest =
          static_cast<Label>(std::max_element(sizes.begin(), sizes.end()) - sizes.begin());
      for_each_place([&](Index at) { choose_listed(at); });
      choose_for_parts(best);
      const std::vector<Label> places = askers(best, largest);
      if (!places.empty()) summarize(boxes_.root());
      if (prefers_bridges(places, left)) {
        return Bridges<T>(boxes_, cores_.data(), members(), pool_).find([&](const Edge<T>& edge) {
          edges.push_back(edge);
          progress_.set(done_with(--left));
        });
      }
      search(places, done_with((left + 1) / 2) - done_with(left));
      choose_for_parts(best);
      const Index before = left;
      for (Index part = 0; part < boxes_.size; ++part) {
        if (best[part] < 0 || part == largest) continue;
        watch_.check();

        const Own& own = own_[best[part]];
        if (forest_.find(part) == forest_.find(own.target)) continue;
        forest_.join(part, own.target);
        edges.push_back(own.edge), --left;
      }
      if (left == before) return;  // no distance between the parts is finite
      progress_.set(done_with(left));
      std::fill(sizes.begin(), sizes.end(), 0);
      for (Index at = 0; at < boxes_.size; ++at) {
        parts_[at] = parts_[at] == at ? static_cast<Label>(forest_.find(at)) : parts_[parts_[at]];
        ++sizes[parts_[at]];
      }
    }
  }

 private:
  struct Listed {
    T square;
    Label place;
  };
  // The best edge that a place knows out of its part. None that it does not know is lower than
  // `unlisted`, and none at all is better if it `is_exact`.
  struct Own {
    Edge<T> edge;
    T unlisted = 0;
    Label target = -1;
    bool is_exact = false, has_list = true;
  };
  // The part that holds all of a node, or -1; and its least core distance.
  struct Summary {
    Label part;
    T core;
  };

  // The progress once so many parts are left. Each round at least halves them, and the last few
  // edges cost as much as all the others, so it goes by their logarithm.
  Index done_with(Index parts) const {
    return static_cast<Index>(progress_.total() * (1 - std::log(parts) / std::log(boxes_.size)));
  }

  template <class Visit>
  void for_each_place(Visit visit) {
    pool_.for_each(Chunks(boxes_.size, 10.0 * m_), [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) visit(at);
    });
  }

  bool offer(Index at, Index target, T square) {
    const T height = max(square, max(cores_[at], cores_[target]));
    if (!(height <= own_[at].edge.height)) return false;
    const auto [low, high] = std::minmax(boxes_.rows[at], boxes_.rows[target]);
    const Edge<T> edge{height, square, low, high};
    if (!(edge < own_[at].edge)) return false;
    own_[at].edge = edge, own_[at].target = static_cast<Label>(target);
    return true;
  }

  void choose_listed(Index at) {
    Own& own = own_[at];
    if (own.target >= 0 && parts_[own.target] != parts_[at]) return;
    own.edge = {}, own.target = -1, own.is_exact = false;
    if (!own.has_list) return;
    const Listed* listed = &listed_[at * m_];
    for (Index j = 0; j < m_ && listed[j].square <= own.edge.height; ++j) {
      if (parts_[listed[j].place] != parts_[at]) offer(at, listed[j].place, listed[j].square);
    }
    own.has_list = own.target >= 0;
    own.is_exact = own.edge.height <= max(cores_[at], listed[m_ - 1].square);
  }

  // For each part, the place that has its best edge, or -1.
  void choose_for_parts(std::vector<Label>& best) const {
    std::fill(best.begin(), best.end(), -1);
    for (Index at = 0; at < boxes_.size; ++at) {
      Label& chosen = best[parts_[at]];
      if (own_[at].target >= 0 && (chosen < 0 || own_[at].edge < own_[chosen].edge)) {
        chosen = static_cast<Label>(at);
      }
    }
  }

  // The places that may have a better edge than their part has. It sets the parts' bounds.
  std::vector<Label> askers(const std::vector<Label>& best, Label largest) {
    std::vector<Label> places;
    for (Index at = 0; at < boxes_.size; ++at) {
      const Label part = parts_[at];
      if (part == at) {  // its first place
        const T height = best[at] < 0 ? std::numeric_limits<T>::max() : own_[best[at]].edge.height;
        bounds_[at].store(height, std::memory_order_relaxed);
      }
      if (part != largest && !own_[at].is_exact && own_[at].unlisted <= bounds_[part]) {
        places.push_back(static_cast<Label>(at));
      }
    }
    return places;
  }

  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  Summary summarize(const Node& node) {
    const auto both = [](Summary a, Summary b) {
      return Summary{a.part == b.part ? a.part : -1, min(a.core, b.core)};
    };
    if (!node.is_leaf()) {
      return nodes_[node.number] = both(summarize(node.left()), summarize(node.right()));
    }
    const Index first = node.first * kTile;
    Summary all{parts_[first], cores_[first]};
    for (Index at = first; at < first + boxes_.count_in(node.first); ++at) {
      all = both(all, {parts_[at], cores_[at]});
    }
    return nodes_[node.number] = all;
  }

  // Whether the parts are few, and a trial shows that the rounds would measure most pairs.
  bool prefers_bridges(const std::vector<Label>& places, Index parts) {
    constexpr Index kTrials = 8;
    const auto count = static_cast<Index>(places.size());
    if (!boxes_.screen || parts > std::max<Index>(4 * boxes_.d, 128) || count < 4 * kTrials * kTile)
      return false;
    Probe<T> probe(boxes_.d);
    for (Index trial = 0; trial < kTrials; ++trial) {
      search_from(probe, &places[trial * count / kTrials], kTile);
    }
    return 8.0 * probe.measured / kTrials * count > 1.0 * boxes_.size * boxes_.size;
  }

  std::vector<std::vector<Label>> members() const {
    std::vector<std::vector<Label>> lists;
    std::vector<std::size_t> numbers(boxes_.size);
    for (Label at = 0; at < boxes_.size; ++at) {
      if (parts_[at] == at) numbers[at] = lists.size(), lists.emplace_back();
      lists[numbers[parts_[at]]].push_back(at);
    }
    return lists;
  }

  // The searches add `worth` to the progress between them.
  void search(const std::vector<Label>& places, Index worth) {
    const auto count = static_cast<Index>(places.size());
    const Index tiles = ceil_div(count, kTile);
    with_probes<T>(tiles, boxes_.d, pool_, [&](Probe<T>& probe, Index tile) {
      search_from(probe, &places[tile * kTile], std::min(kTile, count - tile * kTile));
      progress_.add(worth * (tile + 1) / tiles - worth * tile / tiles);
    });
  }

  void search_from(Probe<T>& probe, const Label* places, Index count) {
    probe.start(boxes_, [&](Index i) { return places[i]; }, count, 0);
    Label parts[kTile] = {};
    for (Index i = 0; i < count; ++i) parts[i] = parts_[places[i]];
    const auto tighten = [&](int i) {
      const T bound = bounds_[parts[i]];
      probe.reach[i] = own_[places[i]].unlisted <= bound ? bound : -1;
    };
    for_each_bit(probe.real(), tighten);
    const auto outside = [&](Label part, T core) {
      return ~lanes_equal(parts, part) & probe.within(splat(core));
    };
    const auto wanted = [&](const Node& node) {
      return outside(nodes_[node.number].part, nodes_[node.number].core);
    };
    const auto cares = [&](Index target) { return outside(parts_[target], cores_[target]); };
    probe.search(boxes_, wanted, cares, [&](Index target, unsigned lanes, const T* squares) {
      for_each_bit(lanes, [&](int i) {
        if (!offer(places[i], target, squares[i])) return;
        std::atomic<T>& bound = bounds_[parts[i]];
        const T height = own_[places[i]].edge.height;
        for (T old = bound; height < old && !bound.compare_exchange_weak(old, height);) {
        }
        for_each_bit(lanes_equal(parts, parts[i]) & probe.real(), tighten);
      });
    });
    for (Index i = 0; i < count; ++i) {
      Own& own = own_[places[i]];
      own.is_exact = own.edge.height <= probe.reach[i];
      own.unlisted = max(own.unlisted, min(own.edge.height, probe.reach[i]));
    }
  }

  static unsigned lanes_equal(const Label* parts, Label part) {
    unsigned lanes = 0;
    for (Index at = 0; at < kTile; at += kLanes<float>) {
      const auto same = __builtin_convertvector(load(parts + at) == part, Vec<float>);
      lanes |= not_above<float>(same, splat(-1.0F)) << static_cast<unsigned>(at);
    }
    return lanes;
  }

  const Boxes<T>& boxes_;
  Progress& progress_;
  const Pool& pool_;
  const Watch& watch_ = Watch::current();
  Index m_;
  Forest forest_;
  std::vector<Own> own_;
  std::vector<Label> parts_;  // named by their first place
  std::vector<T> cores_;
  Buffer<Listed> listed_;
  std::vector<std::atomic<T>> bounds_;  // the height of each part's best edge so far
  std::vector<Summary> nodes_;
};

template <class T>
std::vector<Edge<T>> tree_edges(const Space<T>& space, const Lists<T>& lists, const Pool& pool) {
  // A copy of an earlier row is joined to that, and has no other use.
  const auto original = [&](Index i) -> Label {
    // NOLINTBEGIN(clang-analyzer-core.NullDereference): no input is optional
    const Label other = lists.rows[i * lists.m];
    const bool is_copy = lists.squares[i * lists.m] == 0 && other >= 0 && other < i;
    return is_copy && lists.cores[other] == lists.cores[i] ? other : -1;
    // NOLINTEND(clang-analyzer-core.NullDereference)
  };
  const auto is_distinct = [&](Index i) { return space.weights[i] > 0 && original(i) < 0; };
  Progress progress("spanning tree", space.n - 1);
  Boxes<T> boxes(space, space.rows_where(is_distinct), pool);
  boxes.add_screen(pool);
  std::vector<Label> places(space.n, -1);
  for (Index at = 0; at < boxes.size; ++at) places[boxes.rows[at]] = static_cast<Label>(at);
  std::vector<Edge<T>> edges;
  edges.reserve(space.n);
  for (const Label row : space.present()) {
    if (places[row] >= 0) continue;
    places[row] = places[original(row)];
    edges.push_back({lists.cores[row], 0, original(row), row});
  }
  if (boxes.size > 1) Boruvka<T>(boxes, lists, places, progress, pool).run(edges);
  stoppable_sort(edges.begin(), edges.end());
  progress.finish();
  return edges;
}

// It gives the rows that each edge joins, and the squared heights, ascending; infinity if unused.
template <class T>
void spanning_tree(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n"), cores = call.input<T>("n");
  const auto squares = call.input<T>("nm");
  const auto neighbors = call.input<Label>("nm");
  const Index n = call.length('n'), d = call.length('d'), m = call.length('m');
  call.set_length('e', n - 1);
  call.set_length('2', 2);
  const auto pairs = call.output<Label>("e2");
  const auto heights = call.output<T>("e");
  call.for_each_problem(n * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    std::vector<Edge<T>> edges =
        tree_edges<T>({points[p], weights[p], n, d}, {cores[p], squares[p], neighbors[p], m}, pool);
    edges.resize(n - 1);
    Label* pair = pairs[p];
    T* height = heights[p];
    for (const Edge<T>& edge : edges)
      *pair++ = edge.low, *pair++ = edge.high, *height++ = edge.height;
  });
}

EMJAX_PASS(spanning_tree);

}  // namespace
}  // namespace emjax
