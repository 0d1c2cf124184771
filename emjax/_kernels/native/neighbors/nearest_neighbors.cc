// For each of the first q rows, its m nearest others that are present; a tie goes to the first.
#include <atomic>
#include <mutex>
#include <tuple>

#include "neighbors/kd_search.h"

namespace emjax {
namespace {

// The neighbours of each row so far, with the farthest last. A short list is in order. A long one
// is a heap from its end, until `sort`.
template <class T>
struct Nearest {
  static constexpr Index kShort = 48;

  T* squares;
  Label* rows;
  Index m;

  void clear(Label own) const {
    std::fill_n(squares + own * m, m, kInfinity<T>);
    std::fill_n(rows + own * m, m, own);
  }

  // Returns the squared distance of the last.
  T insert(Label own, T square, Label row) const {
    const Index first = own * m, last = first + m - 1;
    const auto precedes = [&](Index at) {
      return square < squares[at] || (square == squares[at] && row < rows[at]);
    };
    if (row == own || !precedes(last)) return squares[last];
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
    const T own = squares[child], other = squares[child - 1];
    return child - static_cast<Index>(other == own ? rows[child - 1] > rows[child] : other > own);
  }
};

template <class T>
void search_leaf(Probe<T>& probe, const Boxes<T>& own, Index leaf, const Boxes<T>& others,
                 const Nearest<T>& lists) {
  const Label* asking = &own.rows[leaf * kTile];
  std::for_each(asking, asking + own.count_in(leaf), [&](Label row) { lists.clear(row); });
  // A row that has m copies can gain only from earlier ones.
  const auto wanted = [&](const auto& node) {
    unsigned lanes = kAllLanes;
    for_each_bit(~probe.within(splat(std::numeric_limits<T>::min())) & probe.real(), [&](int i) {
      if (others.first_row(node) > lists.rows[(asking[i] + 1) * lists.m - 1]) lanes ^= 1U << i;
    });
    return lanes;
  };
  probe.search(others, wanted, kEvery, [&](Index place, unsigned lanes, const T* found) {
    for_each_bit(lanes, [&](int i) {
      probe.reach[i] = min(lists.insert(asking[i], found[i], others.rows[place]), probe.reach[i]);
    });
  });
}

template <class T>
void by_boxes(const Boxes<T>& own, const Boxes<T>& others, const Nearest<T>& lists,
              Progress& progress, const Pool& pool) {
  from_each_leaf(own, std::numeric_limits<T>::max(), pool, [&](Probe<T>& probe, Index leaf) {
    search_leaf(probe, own, leaf, others, lists);
    progress.add(own.count_in(leaf));
  });
}

// Whether a trial shows that the boxes rule out too little to beat `by_all_pairs`.
template <class T>
bool prefers_all_pairs(const Boxes<T>& boxes, const Nearest<T>& lists) {
  constexpr Index kTrials = 6;
  if (!boxes.screen || boxes.leaves < 16 * kTrials) return false;
  Probe<T> probe(boxes.d);
  for (Index trial = 0; trial < kTrials; ++trial) {
    const Index leaf = (2 * trial + 1) * boxes.leaves / (2 * kTrials);
    probe.start(
        boxes, [&](Index i) { return leaf * kTile + i; }, kTile, std::numeric_limits<T>::max());
    search_leaf(probe, boxes, leaf, boxes, lists);
  }
  return 3 * probe.measured > kTrials * boxes.size;
}

// Each pair of places is measured once, for both. Blocks stay in cache, and the near ones go first.
template <class T>
void by_all_pairs(const Boxes<T>& boxes, const Nearest<T>& lists, Progress& progress,
                  const Pool& pool) {
  const Index block = round_up(std::clamp<Index>(98304 / boxes.d, 128, 1024), kTile);
  const Index blocks = ceil_div(boxes.size, block);
  std::vector<RoughTile> tiles;
  tiles.reserve(boxes.leaves);
  for (Index leaf = 0; leaf < boxes.leaves; ++leaf) tiles.emplace_back(boxes.d);
  std::vector<std::mutex> locks(boxes.leaves);
  std::vector<std::atomic<float>> reach(boxes.leaves * kTile);  // squared, and rounded up
  pool.for_each(Chunks(boxes.leaves, 8.0 * kTile * boxes.d), [&](Index begin, Index end) {
    for (Index leaf = begin; leaf < end; ++leaf) {
      Index places[2 * kTile];
      boxes.all().number_from(leaf * kTile, places);
      boxes.screen->roughen(boxes.all(), places, tiles[leaf]);
      for (Index i = 0; i < boxes.count_in(leaf); ++i) {
        lists.clear(boxes.rows[places[i]]), reach[places[i]] = kInfinity<float>;
      }
    }
  });
  const auto offer = [&](Index own, T square, Index other) {
    if (square > reach[own].load(std::memory_order_relaxed)) return;
    const std::scoped_lock lock(locks[own / kTile]);
    const T last = lists.insert(boxes.rows[own], square, boxes.rows[other]);
    reach[own].store(static_cast<float>(last) * 1.000001F + 1e-37F, std::memory_order_relaxed);
  };
  const auto compare = [&](Index first, Index begin, Index end) {
    float own[kTile];
    for (Index i = 0; i < kTile; ++i) own[i] = reach[first + i].load(std::memory_order_relaxed);
    const auto settle = [&](Index j, Index at, unsigned lanes) __attribute__((noinline)) {
      for_each_bit(lanes, [&](int lane) {
        const Index i = first + at + lane;
        if (i >= j) return;
        const T square = squared_distance(boxes.point(i), T{1}, boxes.point(j), boxes.d);
        offer(i, square, j), offer(j, square, i);
        own[at + lane] = reach[i].load(std::memory_order_relaxed);
      });
    };
    boxes.screen->lower_bounds(
        tiles[first / kTile], begin, end, [&](Index j, int v, Vec<float> bounds) EMJAX_INLINE {
          const Vec<float> other = splat(reach[j].load(std::memory_order_relaxed));
          const unsigned lanes =
              not_above<float>(bounds, max(load(own + v * kLanes<float>), other));
          if (lanes != 0) settle(j, v * kLanes<float>, lanes);
        });
  };
  for (Index apart = 0; apart < blocks; ++apart) {
    const Index leaves = std::min(boxes.leaves, (blocks - apart) * block / kTile);
    const Chunks chunks(leaves, kTile * row_cycles<float>(boxes.d, block) / 4);
    pool.for_each(chunks, [&](Index begin, Index end) {
      for (Index first = begin * kTile; first < end * kTile; first += kTile) {
        const Index start = (first / block + apart) * block;
        compare(first, std::max(start, first), std::min(start + block, boxes.size));
      }
    });
    // Progress counts rows, so the share of the pairs of blocks that are done is given as rows.
    const Index left = blocks - apart - 1;
    progress.set(boxes.size - boxes.size * left / blocks * (left + 1) / (blocks + 1));
  }
}

template <class T>
void neighbors(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const auto squares = call.output<T>("qm");
  const auto rows = call.output<Label>("qm");
  const Index n = call.length('n'), d = call.length('d'), q = call.length('q');
  if (q > n) throw std::invalid_argument("more rows ask for neighbours than there are");
  call.for_each_problem(q * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d};
    const Nearest<T> lists{squares[p], rows[p], call.length('m')};
    Progress progress("neighbours", q);
    Boxes<T> present(space, space.present(), pool);
    present.add_screen(pool);
    // The rows that are present have their tree already.
    if (q == n) {
      prefers_all_pairs(present, lists) ? by_all_pairs(present, lists, progress, pool)
                                        : by_boxes(present, present, lists, progress, pool);
    }
    const auto is_left = [&](Index i) { return i < q && (q < n || !(space.weights[i] > 0)); };
    by_boxes(Boxes<T>(space, space.rows_where(is_left), pool), present, lists, progress, pool);
    lists.sort(q, pool);
  });
}

EMJAX_PASS(neighbors);

}  // namespace
}  // namespace emjax
