// The passes over sparse rows: products and distances with a dense table of k rows, and sums by
// cluster. Their cost goes with the number of stored entries, and no row is ever made dense.
#include <algorithm>
#include <cmath>
#include <mutex>
#include <numeric>

#include "runtime/rows.h"

namespace emjax {
namespace {

// Rows in compressed form, each with a factor for its values. Indices are clamped as they are read,
// so that no input can reach outside the arrays.
template <class T>
struct Sparse {
  const T* values;
  const Label *columns, *starts, *ends;
  const T* factors;
  Index n, d, size;

  Index column(Index at) const {
    return std::min<Index>(static_cast<std::uint32_t>(columns[at]), d - 1);
  }

  // Calls `visit(column, value)` on each entry of row i.
  template <class Visit>
  EMJAX_INLINE void each(Index i, Visit visit) const {
    const Index end = std::min<Index>(ends[i], size);
    const T factor = factors[i];
    for (Index at = std::max(starts[i], 0); at < end; ++at) {
      visit(column(at), values[at] * factor);
    }
  }

  // Prefetches the first entries of row i, for a pass that jumps from row to row.
  EMJAX_INLINE void prefetch(Index i) const {
    constexpr Index kMostEntries = 256;
    const Index start = std::max(starts[i], 0),
                end = std::min<Index>({ends[i], start + kMostEntries, size});
    for (Index at = start; at < end; at += 8) {
      __builtin_prefetch(values + at), __builtin_prefetch(columns + at);
    }
  }

  // Returns the rough cost of a row if an entry takes `cycles`, from a sample of the rows.
  double row_cycles(double cycles) const {
    constexpr Index kStep = 16;
    constexpr double kRowOverhead = 20;
    double count = 0;
    for (Index i = 0; i < n; i += kStep) count += static_cast<double>(ends[i]) - starts[i];
    return kRowOverhead + cycles * count / static_cast<double>(ceil_div(n, kStep));
  }
};

template <class T>
class BatchedSparse {
 public:
  explicit BatchedSparse(Call& call)
      : call_(call),
        values_(call.input<T>("z")),
        columns_(call.input<Label>("z")),
        starts_(call.input<Label>("n")),
        ends_(call.input<Label>("n")),
        factors_(call.input<T>("n")) {}

  // Calls `solve(rows, problem, pool)` for the whole batch, once the call knows d.
  template <class Solve>
  void for_each(Solve solve) const {
    const Index n = call_.length('n'), d = call_.length('d'), size = call_.length('z');
    call_.for_each_problem(4.0 * static_cast<double>(size + d), [&](Index p, const Pool& pool) {
      solve(Sparse<T>{values_[p], columns_[p], starts_[p], ends_[p], factors_[p], n, d, size}, p,
            pool);
    });
  }

 private:
  Call& call_;
  Batched<const T> values_;
  Batched<const Label> columns_, starts_, ends_;
  Batched<const T> factors_;
};

// A *panel* is some rows of a table, transposed so that a lane is one of them. It is at most so
// many vectors wide.
constexpr int kPanel = std::min(256 / kVectorBytes, 8);

template <class T>
void load_panel(const T* table, Index count, Index d, Index width, T* panel, const Pool& pool) {
  pool.for_each(Chunks(d, static_cast<double>(width), kLanes<T>), [&](Index begin, Index end) {
    for (Index a = begin; a < end; a += kLanes<T>) {
      const Index some = std::min(kLanes<T>, end - a);
      for (Index j = 0; j < width; j += kLanes<T>) {
        Vec<T> square[kLanes<T>];
        for (Index i = 0; i < kLanes<T>; ++i) {
          square[i] = j + i < count ? load_first(table + (j + i) * d + a, some) : Vec<T>{};
        }
        transpose<T>(square);
        for (Index i = 0; i < some; ++i) store(panel + (a + i) * width + j, square[i]);
      }
    }
  });
}

// Calls `visit(i, first, count, products, square)` with the products of row i and `count` rows of
// the table from `first` on, in order for each row; `square` is the row's squared length.
template <class T, class Visit>
void each_product(const Sparse<T>& x, const T* table, Index k, const Pool& pool, Visit visit) {
  const Index vectors = ceil_div(k, kLanes<T>);
  const Buffer<T> buffer(x.d, std::min<Index>(vectors, kPanel) * kLanes<T>);
  T* panel = buffer.data();
  in_groups<kPanel>(vectors, [&](auto size, Index vector) {
    constexpr Index kWidth = size.value * kLanes<T>;
    const Index first = vector * kLanes<T>, count = std::min(kWidth, k - first);
    load_panel(table + first * x.d, count, x.d, kWidth, panel, pool);
    pool.for_each(Chunks(x.n, x.row_cycles(4 * size)), [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        Vec<T> sums[size.value] = {};
        T square = 0, products[kWidth];
        constexpr Index kEntriesAhead = 24;
        Index ahead = std::max(x.starts[i], 0) + kEntriesAhead;
        x.each(i, [&](Index column, T value) EMJAX_INLINE {
          const T* later = panel + x.column(std::min(ahead++, x.size - 1)) * kWidth;
          EMJAX_UNROLL
          for (Index a = 0; a < kWidth; a += 64 / sizeof(T)) __builtin_prefetch(later + a);
          square += value * value;
          EMJAX_UNROLL
          for (int v = 0; v < size.value; ++v) {
            sums[v] += value * load(panel + column * kWidth + v * kLanes<T>);
          }
        });
        for (int v = 0; v < size.value; ++v) store(products + v * kLanes<T>, sums[v]);
        visit(i, first, count, products, square);
      }
    });
  });
}

// The sizes of a centre's entries, largest first. They give its squared length outside a row's
// columns without cancellation, however far the entries inside exceed the others.
template <class T>
class SortedCenter {
 public:
  // The first call sorts the entries, and any others wait for it. None may be NaN.
  void sort_once(const T* center, Index d) {
    std::call_once(is_sorted_, [&] {
      for (Index a = 0; a < d; ++a) {
        if (center[a] != 0) sizes_.push_back(std::abs(center[a]));
      }
      std::sort(sizes_.rbegin(), sizes_.rend());
      tails_.assign(sizes_.size() + 1, 0);
      for (auto at = sizes_.size(); at-- > 0;) tails_[at] = tails_[at + 1] + square(sizes_[at]);
    });
  }

  // Returns the sum of the squares of all sizes but the `covered` ones, which it uses up. Those
  // above the largest that is not covered are skipped, and so never have to be subtracted.
  double without(std::vector<T>& covered) const {
    std::make_heap(covered.begin(), covered.end());
    std::size_t at = 0;
    for (; at < sizes_.size() && !covered.empty() && covered.front() == sizes_[at]; ++at) {
      std::pop_heap(covered.begin(), covered.end());
      covered.pop_back();
    }
    double rest = tails_[at];
    for (const T size : covered) rest -= square(size);
    return rest;
  }

 private:
  static double square(double size) { return size * size; }

  std::once_flag is_sorted_;
  std::vector<T> sizes_;
  std::vector<double> tails_;  // the sum of the squares from each place on
};

// Squared distances to k centres. They come from products, and by differences where those cancel.
template <class T>
class SparseDistances {
 public:
  SparseDistances(const Sparse<T>& x, const T* centers, Index k, const Pool& pool)
      : x_(x), centers_(centers), k_(k), norms_(k), rounded_(k), filled_(k), sorted_(k) {
    pool.for_each(Chunks(k, static_cast<double>(x.d)), [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) measure_center(j);
    });
  }

  // Measures by differences. The columns that the row lacks add the centre's squared norm, less the
  // part of it that lies in the row's columns.
  T exact(Index i, Index j) const {
    constexpr double kMostCancelled = sizeof(T) == 4 ? 1 << 24 : 1 << 8;
    double stored = 0, covered = 0;
    Index lacking = filled_[j];
    x_.each(i, [&](Index column, T value) EMJAX_INLINE {
      const double center = centers_[j * x_.d + column];
      stored += (value - center) * (value - center), covered += center * center,
          lacking -= center != 0;
    });
    if (lacking == 0) return static_cast<T>(stored);
    const double distance = stored + max<double>(0, norms_[j] - covered);
    const bool has_cancelled = kMostCancelled * distance < norms_[j];
    return static_cast<T>(has_cancelled ? stored + unstored(i, j) : distance);
  }

  // Calls `visit(i, first, count, distances)`, as `each_product` does.
  template <class Visit>
  void each_distance(const Pool& pool, Visit visit) const {
    constexpr T kMostCancelled = 16;
    const auto from_products = [&](Index i, Index first, Index count, T* found, T square) {
      const T* norms = &rounded_[first];
      int cancelled = 0;
      for (Index j = 0; j < count; ++j) {
        found[j] = square + norms[j] - 2 * found[j];
        cancelled += kMostCancelled * found[j] < square + norms[j];
      }
      for (Index j = 0; cancelled > 0 && j < count; ++j) {
        if (kMostCancelled * found[j] < square + norms[j]) found[j] = exact(i, first + j);
      }
      visit(i, first, count, found);
    };
    each_product(x_, centers_, k_, pool, from_products);
  }

 private:
  // Returns centre j's squared length in the columns that row i lacks, by the slow and exact way.
  double unstored(Index i, Index j) const {
    const T* center = centers_ + j * x_.d;
    thread_local std::vector<T> covered;
    covered.clear();
    x_.each(i, [&](Index column, T /*value*/) { covered.push_back(std::abs(center[column])); });
    sorted_[j].sort_once(center, x_.d);
    return sorted_[j].without(covered);
  }

  void measure_center(Index j) {
    constexpr Index kSums = 16;
    const T* center = centers_ + j * x_.d;
    double sums[kSums] = {}, total = 0;
    Index a = 0;
    for (; a + kSums <= x_.d; a += kSums) {
      for (Index s = 0; s < kSums; ++s)
        sums[s] += static_cast<double>(center[a + s]) * center[a + s];
    }
    for (; a < x_.d; ++a) total += static_cast<double>(center[a]) * center[a];
    for (const double sum : sums) total += sum;
    norms_[j] = total, rounded_[j] = static_cast<T>(total);
    filled_[j] = x_.d - std::count(center, center + x_.d, T{0});
  }

  const Sparse<T>& x_;
  const T* centers_;
  Index k_;
  Buffer<double> norms_;
  Buffer<T> rounded_;
  Buffer<Index> filled_;
  mutable std::vector<SortedCenter<T>> sorted_;
};

template <class T>
void sparse_product(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto table = call.input<T>("kd");
  const auto all = call.output<T>("nk");
  const Index k = call.length('k');
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    T* out = all[p];
    each_product(x, table[p], k, pool, [=](Index i, Index first, Index count, T* found, T) {
      std::copy_n(found, count, out + i * k + first);
    });
  });
}

template <class T>
void sparse_distances(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto centers = call.input<T>("kd");
  const auto all = call.output<T>("nk");
  const Index k = call.length('k');
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    T* out = all[p];
    SparseDistances(x, centers[p], k, pool)
        .each_distance(pool, [=](Index i, Index j, Index count, T* found) {
          std::copy_n(found, count, out + i * k + j);
        });
  });
}

template <class T>
void sparse_nearest(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto centers = call.input<T>("kd");
  const auto all = call.output<Label>("n");
  const Index k = call.length('k');
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    const Buffer<T> least(x.n);
    Label* labels = all[p];
    std::fill_n(least.data(), x.n, kInfinity<T>);
    std::fill_n(labels, x.n, -1);
    SparseDistances(x, centers[p], k, pool)
        .each_distance(pool, [&](Index i, Index j, Index count, T* found) {
          T best = least[i];
          for (Index lane = 0; lane < count; ++lane) {
            if (found[lane] < best) best = found[lane], labels[i] = static_cast<Label>(j + lane);
          }
          least[i] = best;
        });
  });
}

// The rows in the order of their labels, so that only one cluster's sums need be in the cache.
class Members {
 public:
  Members(const Label* labels, Index n, Index k) : bounds_(k + 2, 0), rows_(n) {
    const auto is_known = [=](Index i) { return labels[i] >= 0 && labels[i] < k; };
    for (Index i = 0; i < n; ++i) bounds_[is_known(i) ? labels[i] + 2 : 0] += is_known(i);
    std::partial_sum(bounds_.begin(), bounds_.end(), bounds_.begin());
    for (Index i = 0; i < n; ++i) {
      if (is_known(i)) rows_[bounds_[labels[i] + 1]++] = i;
    }
  }

  const Index* begin(Index j) const { return &rows_[bounds_[j]]; }
  const Index* end(Index j) const { return begin(j + 1); }

 private:
  std::vector<Index> bounds_;
  Buffer<Index> rows_;
};

template <class T>
void sparse_own_distances(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto centers = call.input<T>("kd");
  const auto labels = call.input<Label>("n");
  const auto all = call.output<T>("n");
  const Index k = call.length('k');
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    const SparseDistances distances(x, centers[p], k, pool);
    const Label* assigned = labels[p];
    T* out = all[p];
    pool.for_each(Chunks(x.n, x.row_cycles(8)), [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i)
        out[i] = distances.exact(i, std::clamp<Index>(assigned[i], 0, k - 1));
    });
  });
}

// Gives Σ w (x - centre) and Σ w. One thread adds up a whole cluster, so the order is fixed.
template <class T>
void sparse_offsets(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto all_weights = call.input<T>("n"), centers = call.input<T>("kd");
  const auto labels = call.input<Label>("n");
  const Index k = call.length('k'), d = call.length('d');
  call.set_length('e', d + 1);
  const auto all = call.output<T>("ke");
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    const Members members(labels[p], x.n, k);
    const T* weights = all_weights[p];
    const double cycles = static_cast<double>(d) + x.row_cycles(4) * x.n / k;
    pool.for_each(Chunks(k, cycles), [&](Index begin, Index end) {
      std::vector<double> sums(d);
      const Watch& watch = Watch::current();
      for (Index j = begin; j < end; ++j) {
        double count = 0;
        for (const Index *row = members.begin(j), *last = members.end(j); row < last; ++row) {
          watch.check();
          const double weight = weights[*row];
          if (last - row > 2) x.prefetch(row[2]);
          if (!(weight > 0)) continue;
          x.each(*row, [&](Index column, T value) EMJAX_INLINE { sums[column] += weight * value; });
          count += weight;
        }
        const T* center = centers[p] + j * d;
        T* out = all[p] + j * (d + 1);
        for (Index a = 0; a < d; ++a) {
          out[a] = static_cast<T>(std::exchange(sums[a], 0) - count * center[a]);
        }
        out[d] = static_cast<T>(count);
      }
    });
  });
}

// Gives the product of weights, (k, n), and x. One thread takes a vector's worth of the k rows, and
// skips the rows of x in which they all have weight 0.
template <class T>
void sparse_sums(Call& call) {
  constexpr Index kWidth = kLanes<double>;
  const BatchedSparse<T> rows(call);
  const auto all_weights = call.input<T>("kn");
  const auto all = call.output<T>("kd");
  const Index k = call.length('k');
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    pool.for_each(Chunks(k, x.row_cycles(1) * x.n, kWidth), [&](Index begin, Index end) {
      const Buffer<double> buffer(x.d, kWidth);
      double* sums = buffer.data();
      const Watch& watch = Watch::current();
      for (Index first = begin; first < end; first += kWidth) {
        const Index count = std::min(kWidth, end - first);
        const T* weights = all_weights[p] + first * x.n;
        std::fill_n(sums, x.d * kWidth, 0.0);
        for (Index i = 0; i < x.n; ++i) {
          watch.check();
          double row_weights[kWidth] = {};
          for (Index j = 0; j < count; ++j) row_weights[j] = weights[j * x.n + i];
          if (std::count(row_weights, row_weights + kWidth, 0.0) == kWidth) continue;
          const Vec<double> shares = load(row_weights);
          x.each(i, [=](Index column, double value) EMJAX_INLINE {
            store(sums + column * kWidth, load(sums + column * kWidth) + value * shares);
          });
        }
        T* out = all[p] + first * x.d;
        for (Index a = 0; a < x.d; ++a) {
          for (Index j = 0; j < count; ++j) out[j * x.d + a] = static_cast<T>(sums[a * kWidth + j]);
        }
      }
    });
  });
}

// Gives each row's sum, sum of squares and largest magnitude.
template <class T>
void sparse_sizes(Call& call) {
  const BatchedSparse<T> rows(call);
  const auto totals = call.output<T>("n"), squares = call.output<T>("n");
  const auto largest = call.output<T>("n");
  call.set_length('d', 1);
  rows.for_each([&](const Sparse<T>& x, Index p, const Pool& pool) {
    T* out[] = {totals[p], squares[p], largest[p]};
    pool.for_each(Chunks(x.n, x.row_cycles(4)), [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        double total = 0, square = 0, most = 0;
        x.each(i, [&](Index /*column*/, double value) EMJAX_INLINE {
          total += value, square += value * value, most = max(std::abs(value), most);
        });
        out[0][i] = static_cast<T>(total), out[1][i] = static_cast<T>(square);
        out[2][i] = std::isnan(square) ? kInfinity<T> : static_cast<T>(most);
      }
    });
  });
}

EMJAX_PASS(sparse_product);
EMJAX_PASS(sparse_distances);
EMJAX_PASS(sparse_nearest);
EMJAX_PASS(sparse_own_distances);
EMJAX_PASS(sparse_offsets);
EMJAX_PASS(sparse_sums);
EMJAX_PASS(sparse_sizes);

}  // namespace
}  // namespace emjax
