// The pass `intervals`: exact k-means for one column. The best clusters of sorted values are
// intervals, so dynamic programming finds them, adding one interval at a time.
#include <array>
#include <cmath>

#include "runtime/rows.h"

namespace emjax {
namespace {

using Doubles = Vec<double>;
constexpr Index kWidth = kLanes<double>;

// A number held as the sum of two doubles. An interval's cost is a small difference of large
// running sums, and would cancel in one.
template <class V>
struct DoubleDouble {
  V high, low;

  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const V sum = a.high + b.high, kept = sum - a.high;
    return {sum, (a.high - (sum - kept)) + (b.high - kept) + (a.low + b.low)};
  }
  DoubleDouble operator-() const { return {-high, -low}; }
  DoubleDouble tidied() const { return DoubleDouble{high, V{}} + DoubleDouble{low, V{}}; }
};

DoubleDouble<double> times(DoubleDouble<double> a, double b) {
  // Unlike a plain product, this cannot be fused into a later sum.
  const double high = __builtin_fma(a.high, b, 0);
  return {high, __builtin_fma(a.high, b, -high) + a.low * b};
}

struct Point {
  double value, weight;
};

// Returns the distinct values of the rows that are present, in order, with their weights.
template <class T>
std::vector<Point> points_of(const Rows<T>& rows) {
  std::vector<Point> points;
  points.reserve(rows.n);
  for (Index i = 0; i < rows.n; ++i) {
    const Point point{*rows[i] * rows.scale, rows.weight(i)};
    if (point.weight > 0 && !std::isnan(point.value)) points.push_back(point);
  }
  stoppable_sort(points.begin(), points.end(), [](Point a, Point b) { return a.value < b.value; });
  std::size_t count = 0;
  for (const Point point : points) {
    if (count > 0 && points[count - 1].value == point.value) {
      points[count - 1].weight += point.weight;
    } else {
      points[count++] = point;
    }
  }
  points.resize(count);
  return points;
}

// Running sums of w, w x and w x². They start at the value nearest 0, where floats are finest.
class PrefixSums {
 public:
  explicit PrefixSums(const std::vector<Point>& points) {
    const auto m = static_cast<Index>(points.size());
    for (auto& part : parts_) part.resize(m + kWidth + 1);
    const double origin = std::clamp(0.0, points.front().value, points.back().value);
    const auto is_below = [=](Point point) { return point.value < origin; };
    const Index middle = std::count_if(points.begin(), points.end(), is_below);
    const Watch& watch = Watch::current();
    const auto extend = [&](Index from, Index to) {
      watch.check();
      const Point point = points[std::min(from, to)];
      DoubleDouble<double> term{to > from ? point.weight : -point.weight, 0};
      for (int part = 0; part < 6; part += 2, term = times(term, point.value - origin)) {
        const auto sum =
            (DoubleDouble<double>{parts_[part][from], parts_[part + 1][from]} + term).tidied();
        parts_[part][to] = sum.high, parts_[part + 1][to] = sum.low;
      }
    };
    for (Index i = middle; i < m; ++i) extend(i, i + 1);
    for (Index i = middle; i > 0; --i) extend(i, i - 1);
  }

  // Returns the inertias of the intervals that end before `end`. Lane i starts at `start + i`.
  EMJAX_INLINE Doubles costs(Index start, Index end) const {
    const auto between = [&](int part) EMJAX_INLINE {
      const double *high = parts_[part].data(), *low = parts_[part + 1].data();
      return DoubleDouble<Doubles>{splat(high[end]), splat(low[end])} +
             -DoubleDouble<Doubles>{load(high + start), load(low + start)};
    };
    const DoubleDouble<Doubles> w = between(0), s = between(2), q = between(4);
    const Doubles square = fused(s.high, s.high, Doubles{}), weight = w.high + w.low;
    const Doubles rest = q.high * w.low + q.low * weight - s.low * (2 * s.high + s.low);
    const Doubles spread = fused(q.high, w.high, -square) - fused(s.high, s.high, -square) + rest;
    return max(spread / weight, Doubles{});
  }

 private:
  std::array<std::vector<double>, 6> parts_;
};

// One layer of the dynamic program, which allows one more interval. The best start of the last
// interval never falls as its end, or the number of intervals, rises. So the starts for two ends
// bound those for the ends between them, and halving finds all in O(m log m).
struct Layer {
  const PrefixSums& sums;
  Index m;
  const double* before;  // the least cost of the first i points, with one interval fewer
  // The starts that the layer before this one chose.
  const Label* earlier;
  double* after;
  Label* starts;

  // Finds the best start, from `first` to `last`, of a last interval that ends before `end`.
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

  // Solves the ends between `begin` and `end` that are odd multiples of `step`.
  void halve(Index begin, Index end, Index step) const {
    for (Index i = begin + step; i < end; i += 2 * step) {
      solve(i, starts[i - step], starts[std::min(i + step, m)]);
    }
  }

  void solve_all(const Pool& pool) const {
    Index step = 1;
    while (2 * step < m) step *= 2;
    // All the halvings of a block of so many ends stay in the cache.
    constexpr Index kBlock = 4096;
    const Index block = std::min(step, kBlock);
    for (; step >= block; step /= 2) {
      pool.for_each(Chunks(m, 4, 2 * step), [&](Index a, Index b) { halve(a, b, step); });
    }
    pool.for_each(Chunks(m, 100, block), [&](Index begin, Index end) {
      for (; begin < end; begin += block) {
        for (Index stride = block / 2; stride > 0; stride /= 2)
          halve(begin, std::min(begin + block, m), stride);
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
  const PrefixSums sums(points);
  const Buffer<Label> starts(k, m + 1);
  std::vector<double> before(m + kWidth + 1), after(before);
  std::fill_n(starts.data(), m + 1, 0);
  for (Index i = 1; i <= m; ++i) before[i] = sums.costs(0, i)[0];
  const Watch& watch = Watch::current();
  for (Index j = 1; j < k; ++j, std::swap(before, after)) {
    watch.check();
    Label* layer_starts = &starts[j * (m + 1)];
    const Layer layer{sums, m, before.data(), layer_starts - (m + 1), after.data(), layer_starts};
    layer_starts[0] = 0;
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
