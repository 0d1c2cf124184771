// The passes that sample rows. `draw` picks a few in proportion to their mass. `toss` keeps each
// row by a coin toss, which suits the large samples of a coreset.
#include <numeric>
#include <vector>

#include "random/weighted_sampler.h"

namespace emjax {
namespace {

template <class T>
void draw(Call& call) {
  call.set_length('r', 2);
  const auto masses = call.input<T>("n"), randoms = call.input<T>("tr");
  const auto drawn = call.output<Label>("t");
  const Index n = call.length('n'), t = call.length('t');
  call.for_each_problem(static_cast<double>(n), [&](Index p, const Pool& pool) {
    const WeightedSampler<T> sampler({nullptr, masses[p], 1, n, 0}, nullptr, pool);
    const Watch& watch = Watch::current();
    for (Index j = 0; j < t; ++j) {
      watch.check();
      drawn[p][j] = static_cast<Label>(sampler.draw(randoms[p] + 2 * j));
    }
  });
}

using Word = std::uint32_t;

// This must give the same bits as `hashed` in _kernels/random/keys.py.
Word hashed(Word value) {
  value = (value ^ value >> 15U) * 0x85EBCA6BU;
  value = (value ^ value >> 15U) * 0xC2B2AE35U;
  return value ^ value >> 16U;
}

// Returns, for each chunk, how many rows before it are present. A row's coin depends on this rank,
// so absent rows do not disturb the others.
template <class T>
std::vector<Word> ranks_of(const Rows<T>& rows, const Chunks& chunks, const Pool& pool) {
  std::vector<Word> ranks(chunks.count + 1);
  pool.for_each(chunks, [&](Index begin, Index end) {
    Word count = 0;
    for (Index i = begin; i < end; ++i) count += rows.weight(i) > 0 ? 1 : 0;
    ranks[begin / chunks.size + 1] = count;
  });
  std::partial_sum(ranks.begin(), ranks.end(), ranks.begin());
  return ranks;
}

// Keeps each row with odds w (slope · cost + floor[label]). It lists the first m rows that are
// kept, with their odds, and fills the rest of the list with n.
template <class T>
void toss(Call& call) {
  const BatchedRows<T> all_rows(call);
  call.set_length('t', 2);
  const auto costs = call.input<T>("n"), slopes = call.input<T>(""), floors = call.input<T>("k");
  const auto labels = call.input<Label>("n");
  const auto words = call.input<Word>("t");
  const auto kept = call.output<Label>("m");
  const auto kept_odds = call.output<T>("m");
  const Index k = call.length('k'), m = call.length('m');
  constexpr double kCycles = 8;
  call.for_each_problem(all_rows.n * kCycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const Chunks chunks(rows.n, kCycles);
    const std::vector<Word> ranks = ranks_of(rows, chunks, pool);
    std::vector<std::vector<std::pair<Label, T>>> found(chunks.count);
    pool.for_each(chunks, [&](Index begin, Index end) {
      const T *cost = costs[p], *floor = floors[p], slope = *slopes[p];
      const Label* label = labels[p];
      const Word salt = words[p][1];
      Word rank = ranks[begin / chunks.size] + words[p][0];
      for (Index i = begin; i < end; ++i) {
        if (!(rows.weight(i) > 0)) continue;
        const T mass = slope * cost[i] + floor[std::clamp<Index>(label[i], 0, k - 1)];
        const T odds = min<T>(rows.weight(i) * mass, 1);
        const T coin = static_cast<T>(hashed(hashed(++rank) ^ salt)) * T(0x1p-32);
        if (coin < odds) found[begin / chunks.size].emplace_back(i, odds);
      }
    });
    Label* index = kept[p];
    T* odds = kept_odds[p];
    std::fill_n(index, m, all_rows.n);
    std::fill_n(odds, m, 0);
    Index at = 0;
    for (const auto& part : found) {
      for (auto entry = part.begin(); entry != part.end() && at < m; ++entry, ++at) {
        index[at] = entry->first, odds[at] = entry->second;
      }
    }
  });
}

EMJAX_PASS(draw);
EMJAX_PASS(toss);

}  // namespace
}  // namespace emjax
