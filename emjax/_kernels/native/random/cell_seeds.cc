// The pass `seed_cells`: greedy k-means++ inside each cell of a coarse partition. A row is served
// only by the seeds of its own cell, so the cells are independent, and each fits in the cache.
//
// The low-precision screen bounds what each candidate would save. Only those that could still be
// the best are measured by differences, so the seeds are those that differences would choose.
#include "centers/distance_screen.h"
#include "centers/row_groups.h"

namespace emjax {
namespace {

template <class T>
class Cell {
 public:
  // `origin` is a point amid the rows. At most `most_cached` of them are kept in low precision.
  Cell(const Rows<T>& rows, const RowGroups& groups, Index number, const T* origin, Index t,
       Index most_cached, T* costs, Label* owners)
      : rows_(rows),
        groups_(groups),
        number_(number),
        size_(groups.size(number)),
        padded_(round_up(size_, kTile)),
        members_(groups.members(number)),
        origin_(origin),
        all_costs_(costs),
        all_owners_(owners),
        costs_(padded_),
        weights_(padded_),
        ends_(padded_ / kTile),
        candidates_(t, rows.d),
        bounds_(t, padded_),
        spare_(rows.d) {
    for (Index i = 0; i < size_; ++i) {
      costs_[i] = costs[members_[i]], weights_[i] = rows.weight(members_[i]);
    }
    const DistanceScreen<T> screen(origin, 1, rows.d, origin, Pool());
    for (Index first = 0; first < std::min(size_, most_cached); first += kTile) {
      roughen(screen, first, tiles_.emplace_back(rows.d));
    }
  }

  // Draws a candidate by each of t `randoms`, and makes the best the seed at `place`. Returns its
  // row, or -1 if every row lies on a seed already.
  Label add_seed(Label place, const T* randoms, Index t) {
    const bool is_first = costs_[0] == kInfinity<T>;
    const std::vector<Label> drawn = draw(randoms, is_first ? 1 : t, is_first);
    if (drawn.empty()) return -1;
    const auto count = static_cast<Index>(drawn.size());
    for (Index j = 0; j < count; ++j) {
      const T* row = rows_[drawn[j]];
      for (Index a = 0; a < rows_.d; ++a) candidates_[j * rows_.d + a] = row[a] * rows_.scale;
    }
    std::vector<double> most = bound_savings(count);
    Index best = 0;
    double greatest = -1;
    Offers offers, kept;
    for (Index tried = 0; tried < count; ++tried) {
      const Index j = std::max_element(most.begin(), most.end()) - most.begin();
      if (most[j] * kMargin < greatest) break;
      most[j] = -1;
      const double saving = measure(j, offers);
      // Two rows that are each other's neighbours tie; rounding must not choose between them.
      if (tried == 0 || saving > greatest * kTie || (j < best && saving * kTie >= greatest)) {
        best = j, greatest = saving, kept.swap(offers);
      }
    }
    for (const auto& [i, cost] : kept) {
      costs_[i] = all_costs_[members_[i]] = cost, all_owners_[members_[i]] = place;
    }
    return drawn[best];
  }

 private:
  // The members that a candidate is nearer to than their seed, and their costs from it.
  using Offers = std::vector<std::pair<Index, T>>;

  // The first allows for the rounding of a sum of floats. The second is as in kmeans_plus_plus.py.
  static constexpr double kMargin = 1.001, kTie = 1 + 16 * kEpsilon<T>;

  void roughen(const DistanceScreen<T>& screen, Index first, RoughTile& tile) const {
    Index index[2 * kTile];
    groups_.number_from(number_, first, index);
    screen.roughen(rows_, index, tile);
  }

  // Returns the distinct rows among t draws, whose odds are their weight times their cost.
  std::vector<Label> draw(const T* randoms, Index t, bool by_weight_alone) {
    const auto mass = [&](Index i) {
      return by_weight_alone ? weights_[i] : weights_[i] * costs_[i];
    };
    double total = 0;
    for (Index first = 0; first < padded_; first += kTile) {
      Vec<T> sums{};
      for (Index at = first; at < first + kTile; at += kLanes<T>) {
        sums += by_weight_alone ? load(&weights_[at]) : load(&weights_[at]) * load(&costs_[at]);
      }
      ends_[first / kTile] = total += sum_lanes<T>(sums);
    }
    std::vector<Label> drawn;
    for (Index j = 0; j < t && total > 0; ++j) {
      const double target = randoms[j] * total;
      const Index tile = std::upper_bound(ends_.begin(), ends_.end() - 1, target) - ends_.begin();
      double start = tile > 0 ? ends_[tile - 1] : 0;
      Index found = tile * kTile;
      for (Index i = found; i < (tile + 1) * kTile && start <= target; ++i) {
        if (mass(i) > 0) found = i;
        start += mass(i);
      }
      if (std::count(drawn.begin(), drawn.end(), members_[found]) == 0) {
        drawn.push_back(members_[found]);
      }
    }
    return drawn;
  }

  // Fills `bounds_`, and returns the most that each candidate could take off the total cost.
  std::vector<double> bound_savings(Index count) {
    const DistanceScreen<T> screen(candidates_.data(), count, rows_.d, origin_, Pool());
    const Watch& watch = Watch::current();
    std::vector<double> most(count);
    for (Index first = 0; first < size_; first += kTile) {
      watch.check();
      const bool is_cached = first / kTile < static_cast<Index>(tiles_.size());
      if (!is_cached) roughen(screen, first, spare_);
      float* bounds = &bounds_[first];
      screen.template lower_bounds<false>(is_cached ? tiles_[first / kTile] : spare_, 0, count,
                                          [&](Index j, int v, Vec<float> lower) EMJAX_INLINE {
                                            store(bounds + j * padded_ + v * kLanes<float>, lower);
                                          });
    }
    constexpr Index kRun = 512;
    for (Index j = 0; j < count; ++j) {
      for (Index first = 0; first < padded_; first += kRun) {
        Vec<T> sums{};
        for (Index at = first; at < std::min(first + kRun, padded_); at += kLanes<T>) {
          sums += load(&weights_[at]) * max(load(&costs_[at]) - bounds_at(j, at), Vec<T>{});
        }
        most[j] += sum_lanes<T>(sums);
      }
    }
    return most;
  }

  // Returns a vector of candidate j's bounds, none of which is negative or NaN.
  Vec<T> bounds_at(Index j, Index at) const {
    using Floats = typename VectorOf<float, kLanes<T> * sizeof(float)>::type;
    Floats bounds;
    std::memcpy(&bounds, &bounds_[j * padded_ + at], sizeof(bounds));
    return max(__builtin_convertvector(bounds, Vec<T>), Vec<T>{});
  }

  // Lists the offers of candidate j, and returns what they save.
  double measure(Index j, Offers& offers) const {
    offers.clear();
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const unsigned lanes = ~not_above<T>(load(&costs_[at]), bounds_at(j, at));
      for_each_bit(lanes & ((1U << kLanes<T>)-1), [&](int i) { offers.emplace_back(at + i, 0); });
    }
    constexpr std::size_t kRowsAhead = 4;
    double saving = 0;
    std::size_t kept = 0;
    for (std::size_t at = 0; at < offers.size(); ++at) {
      rows_.prefetch(members_[offers[std::min(at + kRowsAhead, offers.size() - 1)].first]);
      const Index i = offers[at].first;
      const T cost =
          squared_distance(rows_[members_[i]], rows_.scale, &candidates_[j * rows_.d], rows_.d);
      if (!(cost < costs_[i])) continue;
      saving += weights_[i] * (static_cast<double>(costs_[i]) - cost);
      offers[kept++] = {i, cost};
    }
    offers.resize(kept);
    return saving;
  }

  const Rows<T>& rows_;
  const RowGroups& groups_;
  Index number_, size_, padded_;
  const Label* members_;
  const T* origin_;
  T* all_costs_;
  Label* all_owners_;
  std::vector<T> costs_, weights_;  // of the members, and zeros up to a whole tile
  std::vector<double> ends_;        // the running total of the odds, after each tile
  Buffer<T> candidates_;
  Buffer<float> bounds_;
  std::vector<RoughTile> tiles_;
  RoughTile spare_;
};

// Cell c fills the `places` from `starts[c]` up to `starts[c + 1]`, each by its row of `randoms`.
// The seeds' rows, and each row's cost and closest seed, are updated in place.
template <class T>
void seed_cells(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto origins = call.input<T>("md");
  call.set_length('e', call.length('m') + 1);
  const auto cells = call.input<Label>("n"), starts = call.input<Label>("e");
  const auto places = call.input<Label>("k");
  const auto randoms = call.input<T>("kt");
  const auto old_chosen = call.input<Label>("k");
  const auto old_costs = call.input<T>("n");
  const auto old_owners = call.input<Label>("n");
  const auto all_chosen = call.output<Label>("k");
  const auto all_costs = call.output<T>("n");
  const auto all_owners = call.output<Label>("n");
  const Index n = all_rows.n, d = all_rows.d;
  const Index k = call.length('k'), m = call.length('m'), t = call.length('t');
  // This keeps the memory of a thread to a multiple of that of the centres.
  constexpr Index kCachedPerSeed = 16;
  const double cycles = n * row_cycles<T>(d, t * k / m);
  call.for_each_problem(cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const RowGroups groups(rows, cells[p], m);
    Label* chosen = updated(old_chosen[p], all_chosen[p], k);
    T* costs = updated(old_costs[p], all_costs[p], n);
    Label* owners = updated(old_owners[p], all_owners[p], n);
    const auto start = [&](Index c) { return std::clamp<Index>(starts[p][c], 0, k); };
    const auto work = [&](Index c) { return groups.size(c) * (start(c + 1) - start(c)); };
    // The longest jobs go first, so that the threads end together.
    std::vector<Index> order(m);
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [&](Index a, Index b) { return work(a) > work(b); });
    pool.for_each(Chunks(m, cycles / m), [&](Index begin, Index end) {
      for (Index turn = begin; turn < end && work(order[turn]) > 0; ++turn) {
        const Index c = order[turn];
        Cell<T> cell(rows, groups, c, origins[p] + c * d, t, kCachedPerSeed * k, costs, owners);
        for (Index at = start(c); at < start(c + 1); ++at) {
          const auto place = static_cast<Label>(std::clamp<Index>(places[p][at], 0, k - 1));
          chosen[place] = cell.add_seed(place, randoms[p] + place * t, t);
        }
      }
    });
  });
}

EMJAX_PASS(seed_cells);

}  // namespace
}  // namespace emjax
