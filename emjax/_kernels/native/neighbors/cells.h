// Cuts rows into small cells of close ones: each row goes to the nearest of a few random leaders,
// and each group that is still too large is cut again.
//
// Unlike a k-d tree's, these cuts follow the data in any number of features, and each seed gives
// quite other cells. They bound nothing, so they serve only an approximate search.
#pragma once

#include <numeric>

#include "neighbors/rough_rows.h"
#include "random/generator.h"

namespace emjax {

// A run of positions in an order of places.
struct Cell {
  Index begin, end;

  Index size() const { return end - begin; }
};

template <class T>
class CellCutter {
 public:
  // It rearranges `order`, a list of `count` places, so that each cell is a run of it.
  CellCutter(const RoughRows<T>& rows, Label* order, Index count, Index most, std::uint64_t seed)
      : rows_(rows), order_(order), count_(count), most_(most), seed_(mixed(seed)) {}

  // Calls `visit(cells)` on any thread, for lists of cells of at most `most` places that cover all.
  // The rows of a list have just been read, and are likely in the cache.
  template <class Visit>
  void cut(const Pool& pool, Visit visit) const {
    std::vector<Cell> tasks;
    cut({0, count_}, std::max(most_, std::min(count_ / kLeaders, kRowsInCache)), pool, tasks);
    const Chunks chunks(static_cast<Index>(tasks.size()), most_ * most_ * rows_.cycles_per_pair());
    pool.for_each(chunks, [&](Index begin, Index end) {
      for (std::vector<Cell> cells; begin < end; ++begin, cells.clear()) {
        cut(tasks[begin], most_, Pool(), cells);
        visit(cells);
      }
    });
  }

 private:
  static constexpr Index kLeaders = 16, kRowsInCache = 32768;

  // NOLINTNEXTLINE(misc-no-recursion): each cut takes a share of the rows, so the depth is small
  void cut(const Cell& cell, Index most, const Pool& pool, std::vector<Cell>& found) const {
    if (cell.size() <= most) return found.push_back(cell);
    const Index leaders = std::min(kLeaders, ceil_div(2 * cell.size(), most_));
    std::vector<std::uint8_t> groups = nearest_leaders(cell, leaders, pool);
    Index starts[kLeaders + 1] = {};
    for (const std::uint8_t group : groups) ++starts[group + 1];
    // Copies all follow one leader. Halving them anyhow bounds the depth.
    if (*std::max_element(starts, starts + leaders + 1) > cell.size() - cell.size() / kLeaders) {
      for (Index at = 0; at < cell.size(); ++at) groups[at] = at < cell.size() / 2 ? 0 : 1;
      std::fill_n(starts, kLeaders + 1, 0);
      starts[1] = cell.size() / 2, starts[2] = cell.size() - starts[1];
    }
    starts[0] = cell.begin;
    std::partial_sum(starts, starts + leaders + 1, starts);
    const std::vector<Label> places(order_ + cell.begin, order_ + cell.end);
    for (Index at = 0; at < cell.size(); ++at) order_[starts[groups[at]]++] = places[at];
    for (Index group = 0, begin = cell.begin; group < leaders; begin = starts[group++]) {
      if (begin < starts[group]) cut({begin, starts[group]}, most, pool, found);
    }
  }

  std::vector<std::uint8_t> nearest_leaders(const Cell& cell, Index count, const Pool& pool) const {
    Generator generator(seed_ + cell.begin + (cell.end << 32));
    Label leaders[kLeaders];
    for (Label& leader : leaders) leader = order_[cell.begin + generator.below(cell.size())];
    std::fill(leaders + count, leaders + kLeaders, leaders[0]);
    std::vector<std::uint8_t> groups(cell.size());
    const Label* places = order_ + cell.begin;
    pool.for_each(Chunks(cell.size(), count * rows_.cycles_per_pair()), [&](Index at, Index end) {
      constexpr Index kTogether = 8;
      Vec<float> squares[kLeaders / kBlock][kTogether];
      const Index blocks = ceil_div(count, kBlock);
      for (; at < end; at += kTogether) {
        const Index some = std::min(kTogether, end - at);
        for (Index i = at + some; i < std::min(at + 2 * some, end); ++i) rows_.prefetch(places[i]);
        for (Index b = 0; b < blocks; ++b) {
          rows_.measure(places + at, some, leaders + b * kBlock, squares[b]);
        }
        for (Index i = 0; i < some; ++i) {
          Vec<float> least = splat(kInfinity<float>);
          for (Index b = 0; b < blocks; ++b) least = min(least, squares[b][i]);
          least = splat(fold<float>(least, min<Vec<float>>));
          unsigned ties = 0;
          for (Index b = 0; b < blocks; ++b)
            ties |= not_above<float>(squares[b][i], least) << b * kBlock;
          groups[at + i] = static_cast<std::uint8_t>(__builtin_ctz(ties | 1U << (count - 1)));
        }
      }
    });
    return groups;
  }

  const RoughRows<T>& rows_;
  Label* order_;
  Index count_, most_;
  std::uint64_t seed_;
};

}  // namespace emjax
