// The pass `neighbors`: for each of the first q rows, its m nearest others that are present. A tie
// goes to the first row, so the lists do not depend on the order in which threads find them.
//
// It searches a k-d tree. Where a trial shows that the tree rules out little, it screens all pairs
// instead, which measures each pair once rather than twice.
#include "neighbors/nearest_neighbors.h"

#include <atomic>
#include <mutex>
#include <tuple>

#include "neighbors/kd_search.h"

namespace emjax {
namespace {

// The neighbours of each row so far, with the farthest last. A short list is kept in order. A long
// one is a heap whose root is its last entry, until `sort` is called.
template <class T>
struct NeighborLists {
  static constexpr Index kShort = 48;

  T* squares;
  Label* rows;
  Index m;

  void clear(Label query) const {
    std::fill_n(squares + query * m, m, kInfinity<T>);
    std::fill_n(rows + query * m, m, query);
  }

  // Offers `row` to the list of `query`, and returns the squared distance of its farthest entry.
  T insert(Label query, T square, Label row) const {
    const Index first = query * m, last = first + m - 1;
    const auto precedes = [&](Index at) {
      return square < squares[at] || (square == squares[at] && row < rows[at]);
    };
    if (row == query || !precedes(last)) return squares[last];
    Index at = last;
    for (Index next = 0;
         (next = m <= kShort ? at - 1 : greater_child(at, first)) >= first && precedes(next);
         at = next) {
      squares[at] = squares[next], rows[at] = rows[next];
    }
    squares[at] = square, rows[at] = row;
    return squares[last];
  }

  void sort(Index count, const Pool& pool) const {
    if (m <= kShort) return;
    pool.for_each(Chunks(count, 100.0 * m), [&](Index begin, Index end) {
      std::vector<std::pair<T, Label>> list(m);
      for (Index first = begin * m; first < end * m; first += m) {
        for (Index j = 0; j < m; ++j) list[j] = {squares[first + j], rows[first + j]};
        std::sort(list.begin(), list.end());
        for (Index j = 0; j < m; ++j) std::tie(squares[first + j], rows[first + j]) = list[j];
      }
    });
  }

  Index greater_child(Index at, Index first) const {
    const Index child = 2 * at - (first + m);
    if (child <= first) return child;
    const T square = squares[child], other = squares[child - 1];
    return child -
           static_cast<Index>(other == square ? rows[child - 1] > rows[child] : other > square);
  }
};

template <class T>
void search_leaf(KdSearch<T>& search, const KdTree<T>& queries, Index leaf, const KdTree<T>& others,
                 const NeighborLists<T>& lists) {
  const Label* asking = &queries.rows[leaf * kTile];
  std::for_each(asking, asking + queries.count_in(leaf), [&](Label row) { lists.clear(row); });
  // A row whose m neighbours are all at distance 0 can gain only from rows with lower numbers.
  const auto wanted = [&](const auto& node) {
    unsigned lanes = kAllLanes;
    for_each_bit(~search.within(splat(std::numeric_limits<T>::min())) & search.real(), [&](int i) {
      if (others.first_row(node) > lists.rows[(asking[i] + 1) * lists.m - 1]) lanes ^= 1U << i;
    });
    return lanes;
  };
  search.visit_places(others, wanted, kEvery, [&](Index place, unsigned lanes, const T* found) {
    for_each_bit(lanes, [&](int i) {
      search.reach[i] = min(lists.insert(asking[i], found[i], others.rows[place]), search.reach[i]);
    });
  });
}

template <class T>
void by_tree(const KdTree<T>& queries, const KdTree<T>& others, const NeighborLists<T>& lists,
             Progress& progress, const Pool& pool) {
  from_each_leaf(queries, std::numeric_limits<T>::max(), pool,
                 [&](KdSearch<T>& search, Index leaf) {
                   search_leaf(search, queries, leaf, others, lists);
                   progress.add(queries.count_in(leaf));
                 });
}

// Returns whether a trial shows that the tree rules out too little to beat `by_all_pairs`.
template <class T>
bool prefers_all_pairs(const KdTree<T>& tree, const NeighborLists<T>& lists) {
  constexpr Index kTrials = 6;
  constexpr Index kLeastLeaves = 16 * kTrials;
  // Searching costs about so many times more for each pair that it measures.
  constexpr Index kSearchCost = 3;
  if (!tree.screen || tree.leaves < kLeastLeaves) return false;
  KdSearch<T> search(tree.d);
  for (Index trial = 0; trial < kTrials; ++trial) {
    const Index leaf = (2 * trial + 1) * tree.leaves / (2 * kTrials);
    search.start(
        tree, [&](Index i) { return leaf * kTile + i; }, kTile, std::numeric_limits<T>::max());
    search_leaf(search, tree, leaf, tree, lists);
  }
  return kSearchCost * search.measured > kTrials * tree.size;
}

// Measures each pair of places once, for both rows. It goes by blocks that stay in the cache, and
// takes near pairs of blocks first, since those shrink the rows' reach the most.
template <class T>
void by_all_pairs(const KdTree<T>& tree, const NeighborLists<T>& lists, Progress& progress,
                  const Pool& pool) {
  constexpr Index kValuesInCache = 98304, kLeastRows = 128, kMostRows = 1024;
  const Index block = round_up(std::clamp(kValuesInCache / tree.d, kLeastRows, kMostRows), kTile);
  const Index blocks = ceil_div(tree.size, block);
  std::vector<RoughTile> tiles;
  tiles.reserve(tree.leaves);
  for (Index leaf = 0; leaf < tree.leaves; ++leaf) tiles.emplace_back(tree.d);
  std::vector<std::mutex> locks(tree.leaves);
  // The squared distance of each place's farthest neighbour, rounded up. It is read without a lock:
  // a stale value is too large, which costs only time.
  std::vector<std::atomic<float>> reach(tree.leaves * kTile);
  pool.for_each(Chunks(tree.leaves, 8.0 * kTile * tree.d), [&](Index begin, Index end) {
    for (Index leaf = begin; leaf < end; ++leaf) {
      Index places[2 * kTile];
      tree.all().number_from(leaf * kTile, places);
      tree.screen->roughen(tree.all(), places, tiles[leaf]);
      for (Index i = 0; i < tree.count_in(leaf); ++i) {
        lists.clear(tree.rows[places[i]]), reach[places[i]] = kInfinity<float>;
      }
    }
  });
  const auto offer = [&](Index place, T square, Index other) {
    if (square > reach[place].load(std::memory_order_relaxed)) return;
    const std::scoped_lock lock(locks[place / kTile]);
    const T last = lists.insert(tree.rows[place], square, tree.rows[other]);
    constexpr float kRoundUp = 1.000001F, kAboveZero = 1e-37F;
    reach[place].store(static_cast<float>(last) * kRoundUp + kAboveZero, std::memory_order_relaxed);
  };
  const auto compare = [&](Index first, Index begin, Index end) {
    float tile_reach[kTile];
    for (Index i = 0; i < kTile; ++i)
      tile_reach[i] = reach[first + i].load(std::memory_order_relaxed);
    const auto settle = [&](Index j, Index at, unsigned lanes) __attribute__((noinline)) {
      for_each_bit(lanes, [&](int lane) {
        const Index i = first + at + lane;
        if (i >= j) return;
        const T square = squared_distance(tree.point(i), T{1}, tree.point(j), tree.d);
        offer(i, square, j), offer(j, square, i);
        tile_reach[at + lane] = reach[i].load(std::memory_order_relaxed);
      });
    };
    tree.screen->lower_bounds(
        tiles[first / kTile], begin, end, [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
          const Vec<float> other = splat(reach[j].load(std::memory_order_relaxed));
          const unsigned lanes =
              not_above<float>(bounds, max(load(tile_reach + v * kLanes<float>), other));
          if (lanes != 0) settle(j, v * kLanes<float>, lanes);
        });
  };
  for (Index apart = 0; apart < blocks; ++apart) {
    const Index leaves = std::min(tree.leaves, (blocks - apart) * block / kTile);
    const Chunks chunks(leaves, kTile * row_cycles<float>(tree.d, block) / 4);
    pool.for_each(chunks, [&](Index begin, Index end) {
      for (Index first = begin * kTile; first < end * kTile; first += kTile) {
        const Index start = (first / block + apart) * block;
        compare(first, std::max(start, first), std::min(start + block, tree.size));
      }
    });
    // Progress counts rows, so the share of the pairs of blocks that are done is given as rows.
    const Index left = blocks - apart - 1;
    progress.set(tree.size - tree.size * left / blocks * (left + 1) / (blocks + 1));
  }
}

template <class T>
void neighbors(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto squares = call.output<T>("qm");
  const auto rows = call.output<Label>("qm");
  const Index n = call.length('n'), d = call.length('d'), q = call.length('q');
  call.for_each_problem(q * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    exact_neighbors<T>({points[p], weights[p], n, d}, {squares[p], rows[p], q, call.length('m')},
                       pool);
  });
}

EMJAX_PASS(neighbors);

}  // namespace

template <class T>
void exact_neighbors(const Space<T>& space, const Neighbors<T>& found, const Pool& pool) {
  const Index n = space.n, q = found.q;
  if (q > n) throw std::invalid_argument("more rows ask for neighbours than there are");
  if (space.weights == nullptr) throw std::invalid_argument("the rows have no weights");
  const NeighborLists<T> lists{found.squares, found.rows, found.m};
  Progress progress("neighbours", q);
  KdTree<T> present(space, space.present(), pool);
  present.add_screen(pool);
  // The rows that are present have their tree already.
  if (q == n) {
    prefers_all_pairs(present, lists) ? by_all_pairs(present, lists, progress, pool)
                                      : by_tree(present, present, lists, progress, pool);
  }
  const auto is_left = [&](Index i) { return i < q && (q < n || !(space.weights[i] > 0)); };
  by_tree(KdTree<T>(space, space.rows_where(is_left), pool), present, lists, progress, pool);
  lists.sort(q, pool);
}

template void exact_neighbors(const Space<float>&, const Neighbors<float>&, const Pool&);
template void exact_neighbors(const Space<double>&, const Neighbors<double>&, const Pool&);

}  // namespace emjax
