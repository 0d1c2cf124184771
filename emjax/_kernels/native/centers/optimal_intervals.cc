// The best k intervals of one column, by dynamic programming.
#include <array>
#include <cmath>

#include "runtime/rows.h"

namespace emjax {
namespace {

using Doubles = Vec<double>;
constexpr Index kWidth = kLanes<double>;

// A sum of two doubles. An interval's cost is a small difference of large running sums.
template <class V>
struct Long {
  V high, low;

  friend Long operator+(Long a, Long b) {
    const V sum = a.high + b.high, kept = sum - a.high;
    return {sum, (a.high - (sum - kept)) + (b.high - kept) + (a.low + b.low)};
  }
  Long operator-() const { return {-high, -low}; }
  Long tidied() const { return Long{high, V{}} + Long{low, V{}}; }
};

Long<double> times(Long<double> a, double b) {
  const double high = __builtin_fma(a.high, b, 0);  // which, unlike a product, joins no later sum
  return {high, __builtin_fma(a.high, b, -high) + a.low * b};
}

struct Point {
  double value, weight;
};

// The distinct values of the rows that are present, in order.
template <class T>
std::vector<Point> points_of(const Rows<T>& rows) {
  std::vector<Point> points;
  points.reserve(rows.n);
  for (Index i = 0; i < rows.n; ++i) {
    const Point own{*rows[i] * rows.scale, rows.weight(i)};
    if (own.weight > 0 && !std::isnan(own.value)) points.push_back(own);
  }
  stoppable_sort(points.begin(), points.end(), [](Point a, Point b) { return a.value < b.value; });
  std::size_t count = 0;
  for (const Point own : points) {
    if (count > 0 && points[count - 1].value == own.value) {
      points[count - 1].weight += own.weight;
    } else {
      points[count++] = own;
    }
  }
  points.resize(count);
  return points;
}

// Running sums of w, w x and w x². They start at the value nearest 0, where floats are finest.
class Sums {
 public:
  explicit Sums(const std::vector<Point>& points) {
    const auto m = static_cast<Index>(points.size());
    for (auto& own : parts_) own.resize(m + kWidth + 1);
    const double origin = std::clamp(0.0, points.front().value, points.back().value);
    const auto is_below = [=](Point own) { return own.value < origin; };
    const Index middle = std::count_if(points.begin(), points.end(), is_below);
    const Watch& watch = Watch::current();
    const auto extend = [&](Index from, Index to) {
      watch.check();

      const Point own = points[std::min(from, to)];
      Long<double> term{to > from ? own.weight : -own.weight, 0};
      for (int part = 0; part < 6; part += 2, term = times(term, own.value - origin)) {
        const auto sum = (Long<double>{parts_[part][from], parts_[part + 1][from]} + term).tidied();
        parts_[part][to] = sum.high, parts_[part + 1][to] = sum.low;
      }
    };
    for (Index i = middle; i < m; ++i) extend(i, i + 1);
    for (Index i = middle; i > 0; --i) extend(i, i - 1);
  }

  // The inertia of the points from each of the places start, start + 1, ... up to `end`.
  EMJAX_INLINE Doubles costs(Index start, Index end) const {
    const auto between = [&](int part) EMJAX_INLINE {
      const double *high = parts_[part].data(), *low = parts_[part + 1].data();
      return Long<Doubles>{splat(high[end]), splat(low[end])} +
             -Long<Doubles>{load(high + start), load(low + start)};
    };
    const Long<Doubles> w = between(0), s = between(2), q = between(4);
    const Doubles square = fused(s.high, s.high, Doubles{}), weight = w.high + w.low;
    const Doubles rest = q.high * w.low + q.low * weight - s.low * (2 * s.high + s.low);
    const Doubles spread = fused(q.high, w.high, -square) - fused(s.high, s.high, -square) + rest;
    return max(spread / weight, Doubles{});
  }

 private:
  std::array<std::vector<double>, 6> parts_;
};

// One more interval. The best start of the last one never falls as the end, or their number,
// rises; so the starts for two ends bound those between, and halving finds all in O(m log m).
struct Layer {
  const Sums& sums;
  Index m;
  const double* before;  // the least cost of the first i points, with one interval fewer
  const Label* earlier;
  double* after;
  Label* starts;

  void solve(Index end, Index first, Index last) const {
    last = std::min(last, end - 1), first = std::min(std::max<Index>(first, earlier[end]), last);
    Doubles least = splat(kInfinity<double>), places{}, where = splat(static_cast<double>(first));
    for (Index lane = 0; lane < kWidth; ++lane) places[lane] = static_cast<double>(first + lane);
    for (Index start = first; start <= last; start += kWidth, places += kWidth) {
      const Doubles total = load(before + start) + sums.costs(start, end);
      const auto wins = (total < least) & (places <= static_cast<double>(last));
      least = wins ? total : least, where = wins ? places : where;
    }
    const auto lower = [](Doubles a, Doubles b) { return min(a, b); };
    after[end] = fold<double>(least, lower);
    where = least == after[end] ? where : splat(static_cast<double>(last));
    starts[end] = static_cast<Label>(fold<double>(where, lower));
  }

  // The ends after `begin`, below `end`, that are odd multiples of `step`.
  void halve(Index begin, Index end, Index step) const {
    for (Index i = begin + step; i < end; i += 2 * step) {
      solve(i, starts[i - step], starts[std::min(i + step, m)]);
    }
  }

  void solve_all(const Pool& pool) const {
    Index step = 1;
    while (2 * step < m) step *= 2;
    const Index block = std::min<Index>(step, 4096);  // whose halvings stay in the cache
    for (; step >= block; step /= 2) {
      pool.for_each(Chunks(m, 4, 2 * step), [&](Index a, Index b) { halve(a, b, step); });
    }
    pool.for_each(Chunks(m, 100, block), [&](Index begin, Index end) {
      for (; begin < end; begin += block) {
        for (Index own = block / 2; own > 0; own /= 2)
          halve(begin, std::min(begin + block, m), own);
      }
    });
  }
};

template <class T>
void best_means(const std::vector<Point>& points, Index k, const Pool& pool, T* means) {
  const auto m = static_cast<Index>(points.size());
  if (m <= k) {
    for (Index j = 0; j < k; ++j)
      means[j] = m == 0 ? 0 : static_cast<T>(points[std::min(j, m - 1)].value);
    return;
  }
  const Sums sums(points);
  const Buffer<Label> starts(k, m + 1);
  std::vector<double> before(m + kWidth + 1), after(before);
  std::fill_n(starts.data(), m + 1, 0);
  for (Index i = 1; i <= m; ++i) before[i] = sums.costs(0, i)[0];
  const Watch& watch = Watch::current();
  for (Index j = 1; j < k; ++j, std::swap(before, after)) {
    watch.check();

    Label* own = &starts[j * (m + 1)];
    const Layer layer{sums, m, before.data(), own - (m + 1), after.data(), own};
    own[0] = 0;
    layer.solve(m, 0, m);
    if (j < k - 1) layer.solve_all(pool);
  }
  for (Index j = k - 1, end = m; j >= 0; --j) {
    watch.check();
    const Index start = starts[j * (m + 1) + end];
    double offset = 0, weight = 0;
    for (Index i = start; i < end; ++i) {
      offset += points[i].weight * (points[i].value - points[start].value);
      weight += points[i].weight;
    }
    means[j] = static_cast<T>(points[start].value + (weight > 0 ? offset / weight : 0));
    end = start;
  }
}

template <class T>
void intervals(Call& call) {
  const BatchedRows<T> rows(call);
  const auto means = call.output<T>("k");
  const Index k = call.length('k');
  call.for_each_problem(100.0 * rows.n * k, [&](Index p, const Pool& pool) {
    best_means(points_of(rows[p]), k, pool, means[p]);
  });
}

EMJAX_PASS(intervals);

}  // namespace
}  // namespace emjax
