// The passes that give each row its nearest centre.
//
// `nearest` searches every row. `reassign` is a step of Lloyd's algorithm: it keeps bounds on each
// row's distances between steps, searches only the rows whose bounds no longer prove their label,
// and updates the clusters' sums from the rows that moved.
#include <atomic>
#include <numeric>
#include <optional>
#include <vector>

#include "centers/cluster_sums.h"
#include "centers/hamerly_bounds.h"

namespace emjax {
namespace {

// A list of rows to search. Copies of the last row follow it, to fill its tile and the next one.
class RowQueue {
 public:
  static constexpr Index kRoom = 1024;

  Index* data() { return index_; }

  void fill(Index begin, Index end) { std::iota(index_, index_ + (end - begin), begin); }

  // Calls `visit(index, count, found)` for each tile of the first `size` rows.
  template <class T, class Visit>
  void search(Index size, CenterSearch<T>& search, Visit visit) {
    if (size <= 0) return;
    size = std::min(size, kRoom);
    std::fill_n(index_ + size, 2 * kTile, index_[size - 1]);
    for (Index at = 0; at < size; at += kTile) {
      NearestCenters<T> found;
      search.find(index_ + at, found);
      visit(index_ + at, std::min(kTile, size - at), found);
    }
  }

 private:
  Index index_[kRoom + 2 * kTile];
};

// Returns how many of k centres come before the spare ones at the end, which are far from any row.
template <class T>
Index count_in_use(const T* centers, Index k, Index d) {
  // This must equal SPARE in _base/spare.py.
  constexpr T kSpare = 0x1p50;
  while (k > 1 && centers[(k - 1) * d] == kSpare) --k;
  return k;
}

// Labels some rows with the nearest of the centres that are nearest in each slice.
template <class T>
void label_by_slices(const Rows<T>& rows, const std::vector<Centers<T>>& slices, Index begin,
                     Index end, Label* labels) {
  RowQueue queue;
  std::fill(labels + begin, labels + end, -1);
  for (; begin < end; begin += RowQueue::kRoom) {
    const Index length = std::min(RowQueue::kRoom, end - begin);
    queue.fill(begin, begin + length);
    std::vector<T> least(length, kInfinity<T>);
    Label first = 0;
    for (const Centers<T>& slice : slices) {
      CenterSearch<T> search(rows, slice);
      queue.search(
          length, search, [&](const Index* index, Index count, const NearestCenters<T>& found) {
            for (Index at = 0; at < count; ++at) {
              const Index i = index[at], j = found.labels[at];
              const T square =
                  j < 0 ? kInfinity<T> : squared_distance(rows[i], rows.scale, slice[j], rows.d);
              if (square < least[i - begin])
                least[i - begin] = square, labels[i] = first + found.labels[at];
            }
          });
      first += static_cast<Label>(slice.k);
    }
  }
}

template <class T>
void nearest(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto origin = call.input<T>("d"), points = call.input<T>("kd");
  const auto all_labels = call.output<Label>("n");
  const Index slots = call.length('k'), d = all_rows.d;
  call.for_each_problem(all_rows.n * row_cycles<T>(d, slots), [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const Index k = count_in_use(points[p], slots, d);
    const double cycles = row_cycles<T>(d, k);
    // So many centres stay in the cache while a queue of rows is compared with them.
    constexpr Index kSlice = 2048;
    const Index size = k > 2 * kSlice ? ceil_div(k, ceil_div(k, kSlice)) : k;
    std::vector<Centers<T>> slices;
    for (Index first = 0; first < k; first += size) {
      slices.emplace_back(points[p] + first * d, std::min(size, k - first), d, origin[p], pool);
    }
    Label* labels = all_rows.cleared(all_labels, p);
    pool.for_each(Chunks(rows.n, cycles, 8 * kTile), [&](Index begin, Index end) {
      if (slices.size() > 1) return label_by_slices(rows, slices, begin, end, labels);
      CenterSearch<T> search(rows, slices[0]);
      RowQueue queue;
      for (; begin < end; begin += RowQueue::kRoom) {
        const Index length = std::min(RowQueue::kRoom, end - begin);
        queue.fill(begin, begin + length);
        queue.search(length, search,
                     [&](const Index* index, Index count, const NearestCenters<T>& found) {
                       std::copy_n(found.labels, count, labels + index[0]);
                     });
      }
    });
  });
}

// A row that has changed cluster: its place in a run of RowQueue::kRoom rows, and its old label.
struct Move {
  Label place, from;
};

// Brings labels and bounds up to date, in place.
template <class T>
struct Reassignment {
  const Rows<T>& rows;
  const Centers<T>& centers;
  // This is null where a search costs less than keeping bounds would.
  const HamerlyBounds<T>* bounds;
  Label* labels;
  T *upper, *lower;
  // The moves, (n,). Each run lists its moves from its first row on, and ends them with place -1.
  Move* moves;

  // `tighten` starts only if a search costs more than kLeastGain tries, and with credit for at most
  // kMostCredit of them. A try costs kTryCycles beside reading the row.
  static constexpr double kLeastGain = 4, kMostCredit = 64, kTryCycles = 16;

  // Returns how many rows that are present changed their label.
  Index run(Index begin, Index end) const {
    CenterSearch<T> search(rows, centers);
    RowQueue queue;
    Index total = 0;
    for (Index first = begin; first < end; first += RowQueue::kRoom) {
      const Index length = std::min(RowQueue::kRoom, end - first);
      Index size = length, moved = 0;
      if (bounds == nullptr) {
        queue.fill(first, first + size);
      } else {
        size = tighten(queue.data(), loosen(first, first + size, queue.data()));
      }
      queue.search(size, search,
                   [&](const Index* index, Index count, const NearestCenters<T>& found) {
                     for_each_bit(keep_bounds(index, count, found), [&](int at) {
                       const Index i = index[at];
                       moves[first + moved] = {static_cast<Label>(i - first), labels[i]};
                       moved += rows.weight(i) > 0 ? 1 : 0;
                       labels[i] = found.labels[at];
                     });
                   });
      if (moved < length) moves[first + moved].place = -1;
      total += moved;
    }
    return total;
  }

  // Lists the rows whose bounds no longer prove their label, and returns how many they are.
  Index loosen(Index begin, Index end, Index* doubtful) const {
    for (Index at = begin; at < end; at += HamerlyBounds<T>::kBatch) {
      bounds->loosen(labels + at, std::min(HamerlyBounds<T>::kBatch, end - at), upper + at,
                     lower + at);
    }
    int places[RowQueue::kRoom + kLanes<int>];
    Index count = 0;
    in_vectors<T>(end - begin, [&](Index at, auto read) EMJAX_INLINE {
      const unsigned real = (1U << std::min(kLanes<T>, end - begin - at)) - 1;
      const unsigned bits = not_above<T>(read(lower + begin + at), read(upper + begin + at));
      count += list_bits(bits & real, static_cast<int>(at), places + count);
    });
    for (Index at = 0; at < count; ++at) doubtful[at] = begin + places[at];
    return count;
  }

  // Measures each doubtful row's distance to its centre, which may prove its label without a
  // search, and returns how many rows stay in doubt. Each success earns credit and each try costs
  // some, so it gives up where it does not pay.
  Index tighten(Index* doubtful, Index count) const {
    const double gain = row_cycles<T>(rows.d, centers.k),
                 cost = kTryCycles + row_cycles<T>(rows.d, 0) / 2;
    double credit = std::min(gain - kLeastGain * cost, kMostCredit * cost);
    Index left = 0, at = 0;
    for (; at < count && credit > 0; ++at) {
      const Index i = doubtful[at];
      constexpr Index kRowsAhead = 6;
      if (lower[i] > 0 && upper[i] < kInfinity<T>) {
        rows.prefetch(doubtful[std::min(at + kRowsAhead, count - 1)]);
        upper[i] = bounds->above(squared_distance(rows[i], rows.scale, centers[labels[i]], rows.d));
        credit += upper[i] < lower[i] ? gain / 2 - cost : -cost;
      }
      doubtful[left] = i;
      left += upper[i] < lower[i] ? 0 : 1;
    }
    if (left < at) std::copy(doubtful + at, doubtful + count, doubtful + left);
    return left + count - at;
  }

  // Stores the bounds that a search found, and returns a bit for each row whose label must change.
  unsigned keep_bounds(const Index* index, Index count, const NearestCenters<T>& found) const {
    const bool adjacent = count == kTile && index[kTile - 1] - index[0] == kTile - 1;
    const auto on_rows = [&](auto visit) EMJAX_INLINE {
      for (Index at = 0, first = index[0]; adjacent && at < kTile; ++at) visit(at, first + at);
      for (Index at = 0; !adjacent && at < count; ++at) visit(at, index[at]);
    };
    if (bounds != nullptr) {
      T above[kTile], below[kTile];
      for (Index at = 0; at < kTile; ++at) {
        above[at] = bounds->above(found.upper[at]);
        below[at] = bounds->below(min(found.lower[at], std::numeric_limits<T>::max()));
      }
      on_rows([&](Index at, Index i) { upper[i] = above[at], lower[i] = below[at]; });
    }
    unsigned changed = 0;
    on_rows([&](Index at, Index i) {
      changed |= (labels[i] != found.labels[at] ? 1U : 0U) << static_cast<unsigned>(at);
    });
    return changed;
  }

  // Returns what the rows that moved add to their new clusters' sums, less what they take from the
  // old ones. `total` is their number.
  Buffer<double> transfers(const ClusterSums<T>& layout, Index total, const Pool& pool) const {
    constexpr Index kMovesAhead = 8;
    const Index unit =
        round_up(ClusterSums<T>::kRowsPerCluster * centers.k * std::min(rows.n / total, rows.d),
                 RowQueue::kRoom);
    const Chunks chunks(rows.n, row_cycles<T>(rows.d, 12) * total / rows.n, unit);
    return pool.sum(chunks, layout.size(), [&](Index begin, Index end, double* sums) {
      layout.add_to(sums, [&](auto add) EMJAX_INLINE {
        for (Index first = begin; first < end; first += RowQueue::kRoom) {
          const Move *move = moves + first, *last = moves + std::min(first + RowQueue::kRoom, end);
          last = std::find_if(move, last, [](const Move& entry) { return entry.place < 0; });
          for (const Move* ahead = move; move < last; ++move) {
            for (; ahead < last && ahead - move < kMovesAhead; ++ahead)
              rows.prefetch(first + ahead->place);
            const Index i = first + move->place;
            add(i, -rows.weight(i), move->from);
            add(i, rows.weight(i), labels[i]);
          }
        }
      });
    });
  }
};

// Adds the last sums, `rounded + residues`, to the transfers, taken about the new centres. Returns
// false if a cluster has lost so much weight, or come from so far, that its sums are mostly
// rounding.
template <class T>
bool carry_over(const T* old, const Centers<T>& centers, const T* rounded, const T* residues,
                const ClusterSums<T>& layout, double* sums) {
  const Index d = centers.d;
  const auto last = [&](Index at) { return static_cast<double>(rounded[at]) + residues[at]; };
  constexpr double kMostShrinkage = 16, kMostLeap = 1024;
  bool sound = true;
  for (Index j = 0, at = 0; j < centers.k; ++j, at += d + 1) {
    const double weight = last(at + d);
    double *offsets = sums + layout.place(j, 0), leap = 0, size = 0;
    for (Index a = 0; a < d; ++a) {
      const double shift = static_cast<double>(centers[j][a]) - old[j * d + a];
      offsets[a] += weight > 0 ? last(at + a) - weight * shift : 0;
      leap = max(std::abs(shift), leap), size = max<double>(std::abs(centers[j][a]), size);
    }
    sums[layout.place(j, d)] += weight;
    sound &= sums[layout.place(j, d)] >= weight / kMostShrinkage && leap <= kMostLeap * size;
  }
  return sound;
}

// The bounds pay only if the search of a row costs more cycles than this.
constexpr double kLeastCyclesForBounds = 14;
// Most rows are skipped, so a row costs no more than this on average.
constexpr double kCyclesWithBounds = 25;
// Transfers are cheaper than new sums while fewer than one row in so many has moved.
constexpr Index kRowsPerMove = 3;

template <class T>
void reassign(Call& call) {
  const BatchedRows<T> all_rows(call);
  call.set_length('e', all_rows.d + 1);
  const auto origin = call.input<T>("d"), points = call.input<T>("kd"), old = call.input<T>("kd");
  const auto old_sums = call.input<T>("ke"), old_residues = call.input<T>("ke");
  const auto old_labels = call.input<Label>("n");
  const auto old_upper = call.input<T>("n"), old_lower = call.input<T>("n");
  const auto labels = call.output<Label>("n");
  const auto upper = call.output<T>("n"), lower = call.output<T>("n");
  const auto rounded = call.output<T>("ke"), residues = call.output<T>("ke");
  const auto changed = call.output<Label>("");
  call.set_length('t', 2);
  // This output is scratch, which XLA keeps between iterations.
  const auto moves = call.output<Label>("nt");
  const Index room = all_rows.n, d = all_rows.d, slots = call.length('k');
  call.for_each_problem(room * row_cycles<T>(d, slots), [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const Index n = rows.n, k = count_in_use(points[p], slots, d);
    const double cycles = row_cycles<T>(d, k);
    const Centers<T> centers(points[p], k, d, origin[p], pool);
    std::optional<HamerlyBounds<T>> bounds;
    if (cycles > kLeastCyclesForBounds) bounds.emplace(old[p], centers, n, pool);
    const Reassignment<T> step{rows,
                               centers,
                               bounds ? &*bounds : nullptr,
                               updated(old_labels[p], labels[p], room),
                               updated(old_upper[p], upper[p], room),
                               updated(old_lower[p], lower[p], room),
                               reinterpret_cast<Move*>(moves[p])};
    std::atomic<Index> moved{0};
    pool.for_each(Chunks(n, std::min(cycles, kCyclesWithBounds), RowQueue::kRoom),
                  [&](Index begin, Index end) { moved += step.run(begin, end); });
    *changed[p] = moved > 0 ? 1 : 0;
    const ClusterSums<T> layout(rows, centers.points, k);
    // When no row has moved the sums are taken anew, so the last ones carry no earlier rounding.
    Buffer<double> sums;
    if (moved > 0 && moved < n / kRowsPerMove) sums = step.transfers(layout, moved, pool);
    if (!sums || !carry_over(old[p], centers, old_sums[p], old_residues[p], layout, sums.data())) {
      sums = layout.of(step.labels, pool);
    }
    layout.write(sums.data(), rounded[p], residues[p]);
    for (T* out : {rounded[p], residues[p]}) std::fill(out + k * (d + 1), out + slots * (d + 1), 0);
  });
}

EMJAX_PASS(nearest);
EMJAX_PASS(reassign);

}  // namespace
}  // namespace emjax
