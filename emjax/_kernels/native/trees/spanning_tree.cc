// The pass `spanning_tree`, for HDBSCAN and single linkage: the minimum spanning tree in which an
// edge's *height* is the greatest of its length and the core distances of its two rows.
//
// In each of Borůvka's rounds, every component takes its lowest edge to another. The lists of
// neighbours give most of those edges, and a row searches the k-d tree only if it may find a lower
// one. Where the last rounds would measure most pairs, component_joiner.h takes over.
#include "neighbors/kd_search.h"
#include "trees/component_joiner.h"

namespace emjax {
namespace {

// For each row: its squared core distance, and its m nearest others, with their squared distances.
template <class T>
struct Neighborhoods {
  const T *cores, *squares;
  const Label* rows;
  Index m;
};

template <class T>
class Boruvka {
 public:
  using Node = typename KdTree<T>::Node;

  // `places` has the place of each row, or of the row that it is a copy of, or -1 if it is absent.
  Boruvka(const KdTree<T>& tree, const Neighborhoods<T>& lists, const std::vector<Label>& places,
          Progress& progress, const Pool& pool)
      : tree_(tree),
        progress_(progress),
        pool_(pool),
        m_(lists.m),
        sets_(tree.size),
        candidates_(tree.size),
        components_(tree.size),
        cores_(tree.size),
        listed_(tree.size, m_),
        bounds_(tree.size),
        nodes_(2 * tree.leaves) {
    const auto n = static_cast<Label>(places.size());
    for_each_place([&](Index at) {
      const Index row = tree.rows[at];
      for (Index j = 0; j < m_; ++j) {
        const Label place = places[std::clamp(lists.rows[row * m_ + j], 0, n - 1)];
        listed_[at * m_ + j] = {lists.squares[row * m_ + j],
                                place < 0 ? static_cast<Label>(at) : place};
      }
      components_[at] = static_cast<Label>(at), cores_[at] = lists.cores[row];
      candidates_[at].unlisted = max(cores_[at], listed_[at * m_ + m_ - 1].square);
    });
  }

  void run(std::vector<Edge<T>>& edges) {
    std::vector<Label> best(tree_.size), sizes(tree_.size, 1);
    for (Index left = tree_.size; left > 1;) {
      // The largest component does not search: it would cost the most, and the others' edges are
      // enough for a round.
      const auto largest =
          static_cast<Label>(std::max_element(sizes.begin(), sizes.end()) - sizes.begin());
      for_each_place([&](Index at) { choose_listed(at); });
      choose_for_components(best);
      const std::vector<Label> places = places_to_search(best, largest);
      if (!places.empty()) summarize(tree_.root());
      if (prefers_joiner(places, left)) {
        return ComponentJoiner<T>(tree_, cores_.data(), members(), pool_)
            .find([&](const Edge<T>& edge) {
              edges.push_back(edge);
              progress_.set(done_with(--left));
            });
      }
      search_from_all(places, done_with((left + 1) / 2) - done_with(left));
      choose_for_components(best);
      const Index before = left;
      for (Index component = 0; component < tree_.size; ++component) {
        if (best[component] < 0 || component == largest) continue;
        watch_.check();
        const Candidate& candidate = candidates_[best[component]];
        if (sets_.find(component) == sets_.find(candidate.target)) continue;
        sets_.join(component, candidate.target);
        edges.push_back(candidate.edge), --left;
      }
      // If nothing was joined, no distance between the components is finite.
      if (left == before) return;
      progress_.set(done_with(left));
      std::fill(sizes.begin(), sizes.end(), 0);
      for (Index at = 0; at < tree_.size; ++at) {
        components_[at] = components_[at] == at ? static_cast<Label>(sets_.find(at))
                                                : components_[components_[at]];
        ++sizes[components_[at]];
      }
    }
  }

 private:
  struct Listed {
    T square;
    Label place;
  };
  // The best edge that a place knows out of its component. No edge that it does not know is lower
  // than `unlisted`, and if `is_exact` then none at all is better.
  struct Candidate {
    Edge<T> edge;
    T unlisted = 0;
    Label target = -1;
    bool is_exact = false, has_list = true;
  };
  // The component that holds all of a node, or -1 if none does, and the node's least core distance.
  struct Summary {
    Label component;
    T core;
  };

  // Returns the progress once so many components are left. Each round about halves them, and the
  // last few edges cost as much as all the others, so it goes by their logarithm.
  Index done_with(Index components) const {
    return static_cast<Index>(progress_.total() *
                              (1 - std::log(components) / std::log(tree_.size)));
  }

  template <class Visit>
  void for_each_place(Visit visit) {
    pool_.for_each(Chunks(tree_.size, 10.0 * m_), [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) visit(at);
    });
  }

  bool offer(Index at, Index target, T square) {
    const T height = max(square, max(cores_[at], cores_[target]));
    if (!(height <= candidates_[at].edge.height)) return false;
    const auto [low, high] = std::minmax(tree_.rows[at], tree_.rows[target]);
    const Edge<T> edge{height, square, low, high};
    if (!(edge < candidates_[at].edge)) return false;
    candidates_[at].edge = edge, candidates_[at].target = static_cast<Label>(target);
    return true;
  }

  void choose_listed(Index at) {
    Candidate& candidate = candidates_[at];
    if (candidate.target >= 0 && components_[candidate.target] != components_[at]) return;
    candidate.edge = {}, candidate.target = -1, candidate.is_exact = false;
    if (!candidate.has_list) return;
    const Listed* listed = &listed_[at * m_];
    for (Index j = 0; j < m_ && listed[j].square <= candidate.edge.height; ++j) {
      if (components_[listed[j].place] != components_[at])
        offer(at, listed[j].place, listed[j].square);
    }
    candidate.has_list = candidate.target >= 0;
    candidate.is_exact = candidate.edge.height <= max(cores_[at], listed[m_ - 1].square);
  }

  // Finds, for each component, the place that has its best edge, or -1.
  void choose_for_components(std::vector<Label>& best) const {
    std::fill(best.begin(), best.end(), -1);
    for (Index at = 0; at < tree_.size; ++at) {
      Label& chosen = best[components_[at]];
      if (candidates_[at].target >= 0 &&
          (chosen < 0 || candidates_[at].edge < candidates_[chosen].edge)) {
        chosen = static_cast<Label>(at);
      }
    }
  }

  // Returns the places that may have a better edge than their component has, and sets the bounds.
  std::vector<Label> places_to_search(const std::vector<Label>& best, Label largest) {
    std::vector<Label> places;
    for (Index at = 0; at < tree_.size; ++at) {
      const Label component = components_[at];
      if (component == at) {  // This is the component's first place.
        const T height =
            best[at] < 0 ? std::numeric_limits<T>::max() : candidates_[best[at]].edge.height;
        bounds_[at].store(height, std::memory_order_relaxed);
      }
      if (component != largest && !candidates_[at].is_exact &&
          candidates_[at].unlisted <= bounds_[component]) {
        places.push_back(static_cast<Label>(at));
      }
    }
    return places;
  }

  // NOLINTNEXTLINE(misc-no-recursion): the tree is balanced
  Summary summarize(const Node& node) {
    const auto both = [](Summary a, Summary b) {
      return Summary{a.component == b.component ? a.component : -1, min(a.core, b.core)};
    };
    if (!node.is_leaf()) {
      return nodes_[node.number] = both(summarize(node.left()), summarize(node.right()));
    }
    const Index first = node.first * kTile;
    Summary all{components_[first], cores_[first]};
    for (Index at = first; at < first + tree_.count_in(node.first); ++at) {
      all = both(all, {components_[at], cores_[at]});
    }
    return nodes_[node.number] = all;
  }

  // Returns whether the components are few, and a trial shows that a round would measure many
  // pairs.
  bool prefers_joiner(const std::vector<Label>& places, Index components) {
    constexpr Index kTrials = 8, kLeastPlaces = 4 * kTrials * kTile;
    constexpr Index kComponentsPerFeature = 4, kFewComponents = 128;
    // The joiner wins if this round alone would measure more than one pair in so many.
    constexpr double kOneIn = 8;
    const auto count = static_cast<Index>(places.size());
    if (!tree_.screen || components > std::max(kComponentsPerFeature * tree_.d, kFewComponents) ||
        count < kLeastPlaces)
      return false;
    KdSearch<T> search(tree_.d);
    for (Index trial = 0; trial < kTrials; ++trial) {
      search_from(search, &places[trial * count / kTrials], kTile);
    }
    return kOneIn * search.measured / kTrials * count > 1.0 * tree_.size * tree_.size;
  }

  std::vector<std::vector<Label>> members() const {
    std::vector<std::vector<Label>> lists;
    std::vector<std::size_t> numbers(tree_.size);
    for (Label at = 0; at < tree_.size; ++at) {
      if (components_[at] == at) numbers[at] = lists.size(), lists.emplace_back();
      lists[numbers[components_[at]]].push_back(at);
    }
    return lists;
  }

  // The searches add `worth` to the progress between them.
  void search_from_all(const std::vector<Label>& places, Index worth) {
    const auto count = static_cast<Index>(places.size());
    const Index tiles = ceil_div(count, kTile);
    for_each_tile<T>(tiles, tree_.d, pool_, [&](KdSearch<T>& search, Index tile) {
      search_from(search, &places[tile * kTile], std::min(kTile, count - tile * kTile));
      progress_.add(worth * (tile + 1) / tiles - worth * tile / tiles);
    });
  }

  void search_from(KdSearch<T>& search, const Label* places, Index count) {
    search.start(tree_, [&](Index i) { return places[i]; }, count, 0);
    Label lane_components[kTile] = {};
    for (Index i = 0; i < count; ++i) lane_components[i] = components_[places[i]];
    const auto tighten = [&](int i) {
      const T bound = bounds_[lane_components[i]];
      search.reach[i] = candidates_[places[i]].unlisted <= bound ? bound : -1;
    };
    for_each_bit(search.real(), tighten);
    const auto outside = [&](Label component, T core) {
      return ~lanes_equal(lane_components, component) & search.within(splat(core));
    };
    const auto wanted = [&](const Node& node) {
      return outside(nodes_[node.number].component, nodes_[node.number].core);
    };
    const auto cares = [&](Index target) { return outside(components_[target], cores_[target]); };
    search.visit_places(tree_, wanted, cares, [&](Index target, unsigned lanes, const T* squares) {
      for_each_bit(lanes, [&](int i) {
        if (!offer(places[i], target, squares[i])) return;
        std::atomic<T>& bound = bounds_[lane_components[i]];
        const T height = candidates_[places[i]].edge.height;
        for (T old = bound; height < old && !bound.compare_exchange_weak(old, height);) {
        }
        for_each_bit(lanes_equal(lane_components, lane_components[i]) & search.real(), tighten);
      });
    });
    for (Index i = 0; i < count; ++i) {
      Candidate& candidate = candidates_[places[i]];
      candidate.is_exact = candidate.edge.height <= search.reach[i];
      candidate.unlisted = max(candidate.unlisted, min(candidate.edge.height, search.reach[i]));
    }
  }

  static unsigned lanes_equal(const Label* lane_components, Label component) {
    unsigned lanes = 0;
    for (Index at = 0; at < kTile; at += kLanes<float>) {
      const auto same =
          __builtin_convertvector(load(lane_components + at) == component, Vec<float>);
      lanes |= not_above<float>(same, splat(-1.0F)) << static_cast<unsigned>(at);
    }
    return lanes;
  }

  const KdTree<T>& tree_;
  Progress& progress_;
  const Pool& pool_;
  const Watch& watch_ = Watch::current();
  Index m_;
  UnionFind sets_;
  std::vector<Candidate> candidates_;
  std::vector<Label> components_;  // of each place, named by their first place
  std::vector<T> cores_;
  Buffer<Listed> listed_;
  std::vector<std::atomic<T>> bounds_;  // the height of each component's best edge so far
  std::vector<Summary> nodes_;
};

template <class T>
std::vector<Edge<T>> tree_edges(const Space<T>& space, const Neighborhoods<T>& lists,
                                const Pool& pool) {
  // A copy of an earlier row is joined to that row, and is left out of the search.
  const auto original = [&](Index i) -> Label {
    // NOLINTBEGIN(clang-analyzer-core.NullDereference): no input is optional
    const Label other = lists.rows[i * lists.m];
    const bool is_copy = lists.squares[i * lists.m] == 0 && other >= 0 && other < i;
    return is_copy && lists.cores[other] == lists.cores[i] ? other : -1;
    // NOLINTEND(clang-analyzer-core.NullDereference)
  };
  const auto is_distinct = [&](Index i) { return space.weights[i] > 0 && original(i) < 0; };
  Progress progress("spanning tree", space.n - 1);
  KdTree<T> tree(space, space.rows_where(is_distinct), pool);
  tree.add_screen(pool);
  std::vector<Label> places(space.n, -1);
  for (Index at = 0; at < tree.size; ++at) places[tree.rows[at]] = static_cast<Label>(at);
  std::vector<Edge<T>> edges;
  edges.reserve(space.n);
  for (const Label row : space.present()) {
    if (places[row] >= 0) continue;
    places[row] = places[original(row)];
    edges.push_back({lists.cores[row], 0, original(row), row});
  }
  if (tree.size > 1) Boruvka<T>(tree, lists, places, progress, pool).run(edges);
  stoppable_sort(edges.begin(), edges.end());
  progress.finish();
  return edges;
}

// The outputs are the rows that each edge joins, and the squared heights in rising order. An edge
// that is not needed has an infinite height.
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
