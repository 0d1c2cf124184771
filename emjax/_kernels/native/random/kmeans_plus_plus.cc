// The passes of greedy k-means++. A step draws a few candidate rows, finds what all rows would cost
// with each as a new seed, and keeps the best. `add_seed` is a whole step, and `trial` its middle.
#include <optional>
#include <vector>

#include "random/weighted_sampler.h"

namespace emjax {
namespace {

template <class T>
void try_candidates(const Rows<T>& rows, const T* candidates, Index t, const T* closest,
                    Index begin, Index end, T* costs, Index stride, double* totals) {
  // So many rows are added up in T before their sum goes into a double.
  constexpr Index kRun = 8 * kTile;
  const Buffer<T> tile(rows.d, kTile), sums(t, kLanes<T>);
  T* const partial = sums.data();
  const Watch& watch = Watch::current();
  for (; begin < end; begin += kRun) {
    watch.check();
    std::fill_n(partial, t * kLanes<T>, 0);
    for (Index first = begin; first < std::min(begin + kRun, end); first += kTile) {
      load_tile(rows, first, tile.data());
      for (Index at = first; at < std::min(first + kTile, end); at += kSlab<T>) {
        Index counts[2];
        Vec<T> limits[2] = {}, weights[2] = {};
        for (int v = 0; v < 2; ++v) {
          const Index i = at + v * kLanes<T>;
          counts[v] = std::clamp<Index>(end - i, 0, kLanes<T>);
          if (counts[v] == 0) continue;
          limits[v] = load_first(closest + i, counts[v]);
          // Without weights, the lanes beyond the end count as rows that cost nothing.
          weights[v] = rows.weights ? load_first(rows.weights + i, counts[v]) : splat<T>(1);
        }
        const auto keep = [&](Index j, int v, Vec<T> distances) EMJAX_INLINE {
          const Vec<T> cost = min(distances, limits[v]);
          T* sum = partial + j * kLanes<T>;
          store(sum, load(sum) + (weights[v] > 0 ? weights[v] * cost : Vec<T>{}));
          if (counts[v] > 0) store_first(costs + j * stride + at + v * kLanes<T>, cost, counts[v]);
        };
        slab_distances(&tile[at - first], rows.d, candidates, t, keep);
      }
    }
    for (Index j = 0; j < t; ++j) totals[j] += sum_lanes<T>(load(partial + j * kLanes<T>));
  }
}

constexpr Index kWideFeatures = 48;

// A quarter of a squared distance is that of half the distance. This is less, to allow for
// rounding.
constexpr double kSafeQuarter = 0.2499;

// The trial for rows of at least kWideFeatures. A row is read only if the distance from its closest
// seed to some candidate is under twice that to the row: the triangle inequality rules out the
// rest.
template <class T>
struct WideTrial {
  WideTrial(const Rows<T>& rows, const T* candidates, Index t, const T* seeds, Index k)
      : rows(rows), candidates(candidates), t(t), safe(k + kSide), k(k) {
    std::fill_n(safe.data(), k + kSide, kInfinity<T>);
    for (Index first = 0; first < k; first += kSide) {
      row_distances([&](Index i) { return seeds + std::min(first + i, k - 1) * rows.d; }, rows.d,
                    T{1}, candidates, t,
                    [&](int i, Index /*j*/, T distance) EMJAX_INLINE {
                      safe[first + i] = min(distance * T(kSafeQuarter), safe[first + i]);
                    });
    }
  }

  void run(const T* closest, const Label* owners, Index begin, Index end, T* costs, Index stride,
           double* totals) const {
    constexpr Index kRun = 512;
    Index index[kRun];
    const Watch& watch = Watch::current();
    for (; begin < end; begin += kRun) {
      watch.check();
      const Index size = std::min(kRun, end - begin);
      Index count = 0;
      for (Index i = begin; i < begin + size; ++i) {
        index[count] = i;
        count += owners[i] >= 0 && owners[i] < k && closest[i] < safe[owners[i]] ? 0 : 1;
      }
      for (Index j = 0; j < t; ++j) std::copy_n(closest + begin, size, costs + j * stride + begin);
      for (Index at = 0; at < count; at += kSide) {
        const auto row = [&](Index i) { return index[std::min(at + i, count - 1)]; };
        row_distances([&](Index i) { return rows[row(i)]; }, rows.d, rows.scale, candidates, t,
                      [&](int i, Index j, T distance) EMJAX_INLINE {
                        if (distance < closest[row(i)]) costs[j * stride + row(i)] = distance;
                      });
      }
      for (Index j = 0; j < t; ++j) totals[j] += total(costs + j * stride + begin, begin, size);
    }
  }

  T total(const T* costs, Index begin, Index size) const {
    Vec<T> sums{};
    in_vectors<T>(size, [&](Index at, auto read) EMJAX_INLINE {
      const Vec<T> weights = rows.weights ? read(rows.weights + begin + at) : splat<T>(1);
      sums += weights > 0 ? weights * read(costs + at) : Vec<T>{};
    });
    return sum_lanes<T>(sums);
  }

  const Rows<T>& rows;
  const T* candidates;
  Index t;
  // For each seed, the cost below which no candidate can take one of its rows.
  Buffer<T> safe;
  Index k;
};

// Fills `costs`, (t, stride), and returns their totals. `owners` are the places among the k `seeds`
// of each row's closest one; with k = 0 they are not read.
template <class T>
Buffer<double> try_all(const Rows<T>& rows, const T* candidates, Index t, const T* closest,
                       const T* seeds, Index k, const Label* owners, T* costs, Index stride,
                       const Pool& pool) {
  std::optional<WideTrial<T>> wide;
  if (k > 0 && rows.d >= kWideFeatures) wide.emplace(rows, candidates, t, seeds, k);
  const auto visit = [&](Index begin, Index end, double* sums) {
    if (wide) return wide->run(closest, owners, begin, end, costs, stride, sums);
    try_candidates(rows, candidates, t, closest, begin, end, costs, stride, sums);
  };
  return pool.sum(Chunks(rows.n, row_cycles<T>(rows.d, t), 512), t, visit);
}

// This is for sharded rows, whose candidates Python draws across the devices.
template <class T>
void trial(Call& call) {
  const BatchedRows<T> rows(call);
  const auto candidates = call.input<T>("td"), closest = call.input<T>("n");
  const auto totals = call.output<T>("t"), costs = call.output<T>("tn");
  const Index t = call.length('t'), n = rows.n;
  call.for_each_problem(n * row_cycles<T>(rows.d, t), [&](Index p, const Pool& pool) {
    for (Index j = 1; j <= t; ++j)
      std::fill(costs[p] + (j - 1) * n + rows[p].n, costs[p] + j * n, 0);
    const Buffer<double> sums =
        try_all<T>(rows[p], candidates[p], t, closest[p], nullptr, 0, nullptr, costs[p], n, pool);
    std::copy_n(sums.data(), t, totals[p]);
  });
}

// Returns the distinct rows among t draws. Once all rows lie on seeds, the odds are the weights of
// those that have not been `chosen`.
template <class T>
std::vector<Label> draw_rows(Rows<T> rows, const T* costs, const Label* chosen, Index place,
                             const T* randoms, Index t, const Pool& pool) {
  WeightedSampler<T> sampler(rows, place > 0 ? costs : nullptr, pool);
  Buffer<T> weights;
  if (sampler.has_no_mass()) {
    weights = Buffer<T>(rows.n);
    for (Index i = 0; i < rows.n; ++i) weights[i] = rows.weight(i);
    for (Index j = 0; j < place; ++j) weights[std::clamp<Index>(chosen[j], 0, rows.n - 1)] = 0;
    rows.weights = weights.data();
    sampler = WeightedSampler<T>(rows, nullptr, pool);
  }
  std::vector<Label> drawn;
  for (Index j = 0; j < (place > 0 ? t : 1); ++j) {
    const auto row = static_cast<Label>(sampler.draw(randoms + 2 * j));
    if (std::find(drawn.begin(), drawn.end(), row) == drawn.end()) drawn.push_back(row);
  }
  return drawn;
}

template <class T>
Buffer<T> scaled_rows(const Rows<T>& rows, const Label* index, Index count) {
  Buffer<T> points(count, rows.d);
  for (Index j = 0; j < count; ++j) {
    const T* row = rows[std::clamp<Index>(index[j], 0, rows.n - 1)];
    for (Index a = 0; a < rows.d; ++a) points[j * rows.d + a] = row[a] * rows.scale;
  }
  return points;
}

// Chooses the seed at `place`, and updates each row's cost and closest seed in place.
template <class T>
void add_seed(Call& call) {
  const BatchedRows<T> all_rows(call);
  call.set_length('r', 2);
  const auto places = call.input<Label>("");
  const auto randoms = call.input<T>("tr");
  const auto old_chosen = call.input<Label>("k");
  const auto old_costs = call.input<T>("n");
  const auto old_owners = call.input<Label>("n");
  const auto all_chosen = call.output<Label>("k");
  const auto all_costs = call.output<T>("n");
  const auto all_owners = call.output<Label>("n");
  const auto scratch = call.output<T>("tn");
  const Index n = all_rows.n, k = call.length('k'), most = call.length('t');
  call.for_each_problem(n * row_cycles<T>(all_rows.d, most), [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const Index place = std::clamp<Index>(*places[p], 0, k - 1);
    Label* chosen = updated(old_chosen[p], all_chosen[p], k);
    T* costs = updated(old_costs[p], all_costs[p], n);
    Label* owners = updated(old_owners[p], all_owners[p], n);
    const std::vector<Label> drawn = draw_rows(rows, costs, chosen, place, randoms[p], most, pool);
    const auto t = static_cast<Index>(drawn.size());
    const Index known = rows.d >= kWideFeatures ? place : 0;
    const Buffer<double> totals =
        try_all(rows, scaled_rows(rows, drawn.data(), t).data(), t, costs,
                scaled_rows(rows, chosen, known).data(), known, owners, scratch[p], rows.n, pool);
    // Two rows that are each other's neighbours tie; rounding must not choose between them.
    constexpr T kTie = 1 + 16 * kEpsilon<T>;
    const double enough = *std::min_element(&totals[0], &totals[t]) * kTie;
    Index best = 0;
    while (best + 1 < t && totals[best] > enough) ++best;
    chosen[place] = drawn[best];
    const T* lowered = scratch[p] + best * rows.n;
    pool.for_each(Chunks(rows.n, 0.5), [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        owners[i] = lowered[i] < costs[i] ? static_cast<Label>(place) : owners[i];
        costs[i] = lowered[i];
      }
    });
  });
}

EMJAX_PASS(trial);
EMJAX_PASS(add_seed);

}  // namespace
}  // namespace emjax
