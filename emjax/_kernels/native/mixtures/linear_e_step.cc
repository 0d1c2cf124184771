// The pass `expect_linear`: the E-step of the families whose log-density is linear in a few
// features of a row. The sums of those features are their statistics, so both halves of the step
// are products with the same tiles.
#include <array>
#include <atomic>
#include <vector>

#include "mixtures/posterior.h"

namespace emjax {
namespace {

// These must be in the order of `KINDS` in _kernels/linear.py, which describes them.
enum class Kind : std::uint8_t { kValues, kCounts, kWords, kPositive, kCodes };

// This must equal SMALL_COUNT in _kernels/linear.py.
constexpr int kSmallCount = 256;

struct LogFactorials {
  LogFactorials() {
    for (int i = 2; i < kSmallCount; ++i) table[i] = table[i - 1] + std::log(i);
  }

  double operator()(double count) const {
    if (!(count >= kSmallCount)) return table[count > 0 ? static_cast<int>(count) : 0];
    const double rest = (1.0 / 12 - 1 / (360 * count * count)) / count;  // of Stirling's series
    return (count + 0.5) * std::log(count) - count + kHalfLogTau + rest;
  }

  std::array<double, kSmallCount> table{};
};

template <class T>
struct LinearModel {
  Kind kind;
  bool gaps;
  Index k, d, m;    // each of the d columns has m features
  const T* slopes;  // (k, m, d)
  const T* biases;  // (k,)
  const T* units;   // what each positive column is divided by, (d,)
  // If it `looks_up`, the slopes as (d, m + 1, components()), with zeros for a value that is no
  // code.
  Buffer<T> table{};

  // With few codes, products with their indicators are faster than picking from a table.
  bool looks_up() const {
    constexpr Index kLookUpInProducts = 6;
    return kind == Kind::kCodes && m * k > kLookUpInProducts * components();
  }
  Index components() const { return round_up(k, kLanes<T>); }
  Index table_size() const { return d * (m + 1) * components(); }

  // The number of sums of features, and where that of feature f of column a lies for component j.
  Index size() const { return looks_up() ? table_size() : k * m * d; }
  Index place(Index j, Index f, Index a) const {
    return looks_up() ? (a * (m + 1) + f) * components() + j : (j * m + f) * d + a;
  }

  template <class Visit>
  void for_each_slope(Visit visit) const {
    for (Index j = 0, at = 0; j < k; ++j) {
      for (Index f = 0; f < m; ++f) {
        for (Index a = 0; a < d; ++a) visit(at++, place(j, f, a));
      }
    }
  }

  void fill_table() {
    table = Buffer<T>(table_size());
    std::fill_n(table.data(), table_size(), 0);
    for_each_slope([&](Index from, Index to) { table[to] = slopes[from]; });
  }

  // The rows of a block, whose features should stay in the L2 cache.
  Index block() const {
    constexpr Index kCacheBytes = 1 << 17, kLeastRows = 4 * kTile, kMostRows = 512;
    const Index each = (2 * k + d * (looks_up() ? 1 : m)) * static_cast<Index>(sizeof(T));
    return std::min(round_up(1 + kCacheBytes / each, kLeastRows), kMostRows);
  }
};

template <class T>
class LinearBlock : public Posterior<T> {
  using Base = Posterior<T>;
  using Base::count_, Base::joint_, Base::k_, Base::padded_, Base::room_;
  using Base::shares_, Base::stride_, Base::weights_;

 public:
  explicit LinearBlock(const LinearModel<T>& model)
      : Base(model.k, model.block()),
        model_(model),
        d_(model.d),
        looks_up_(model.looks_up()),
        width_(looks_up_ ? d_ : d_ * model.m),
        tiles_(room_, width_),
        spoilt_(room_),
        places_(looks_up_ ? room_ : 0, d_),
        partial_(looks_up_ ? model.table_size() : 0) {
    if (looks_up_) std::fill_n(partial_.data(), model.table_size(), 0);
  }

  // Takes the next rows of those up to `end`, finds their features, and returns how many they are.
  Index take(const Rows<T>& rows, Index begin, Index end, const T* stand_in) {
    this->take_weights(rows, begin, end);
    constants_ = 0;
    for (Index at = 0; at < padded_; at += kTile) {
      T* tile = &tiles_[at * width_];
      this->load_rows(rows, begin, at, stand_in, tile);
      for (Index v = 0; v < kTile; v += kLanes<T>) find_features(tile + v, at + v);
    }
    return count_;
  }

  // The weighted sum of the terms of the log-density that are the same in every component.
  double constants() const { return constants_; }

  // Whether a count was so large, or a positive value so extreme, that the features lose digits.
  bool is_out_of_range() const { return is_out_of_range_; }

  void find_joint() {
    if (looks_up_) return look_up();
    // A row that is out of reach of every component must still get responsibilities.
    const Vec<T> lowest = splat(-std::numeric_limits<T>::max() / 8);
    for (Index at = 0; at < padded_; at += kSlab<T>) {
      const T* slab = &tiles_[at / kTile * kTile * width_ + at % kTile];
      in_groups<kGroup>(k_, [&](auto size, Index first) EMJAX_INLINE {
        Vec<T> sums[size.value][2] = {};
        const T* slopes = model_.slopes + first * width_;
        for (Index f = 0; f < width_; ++f) {
          const Vec<T> column[2] = {load(slab + f * kTile), load(slab + f * kTile + kLanes<T>)};
          EMJAX_UNROLL
          for (int j = 0; j < size.value; ++j) {
            for (int v = 0; v < 2; ++v) sums[j][v] += column[v] * slopes[j * width_ + f];
          }
        }
        EMJAX_UNROLL
        for (int j = 0; j < size.value; ++j) {
          for (int v = 0; v < 2; ++v) keep(first + j, at + v * kLanes<T>, max(lowest, sums[j][v]));
        }
      });
    }
  }

  void add_statistics(double* counts, double* sums) {
    for (Index j = 0; j < k_; ++j) counts[j] += this->count_of(j);
    if (looks_up_) return tally(sums);
    const auto plain = [](Vec<T> values, Index /*j*/, Index /*a*/) EMJAX_INLINE { return values; };
    this->add_weighted(tiles_.data(), width_, plain, sums, width_);
  }

 private:
  static constexpr T kFarLog = 69;  // of a positive value over its unit, which may underflow beyond

  void keep(Index j, Index at, Vec<T> sums) {
    store(&joint_[j * stride_ + at], sums + load(&spoilt_[at]) + model_.biases[j]);
  }

  // Adds the features of a vector of rows, from the block's row `at` on, to their values in
  // `lanes`.
  void find_features(T* lanes, Index at) {
    const Index d = d_, m = model_.m;
    const bool gaps = model_.gaps;
    Vec<T> spoilt{};
    for (Index a = 0; a < d; ++a) {
      const Vec<T> x = load(lanes + a * kTile);
      spoilt += (gaps ? observed(x) : x) * 0;
    }
    store(&spoilt_[at], spoilt);
    if (model_.kind == Kind::kCodes) return looks_up_ ? find_places(lanes, at) : indicate(lanes);
    for (Index a = 0; a < d && gaps; ++a) {
      const Vec<T> x = load(lanes + a * kTile);
      store(lanes + ((m - 1) * d + a) * kTile, x >= -kInfinity<T> ? splat<T>(1) : Vec<T>{});
      store(lanes + a * kTile, observed(x));
    }
    if (model_.kind == Kind::kPositive) add_logs(lanes, at);
    if (model_.kind == Kind::kCounts || model_.kind == Kind::kWords) add_factorials(lanes, at);
  }

  static Vec<T> observed(Vec<T> x) { return x >= -kInfinity<T> ? x : Vec<T>{}; }

  void find_places(const T* lanes, Index at) {
    const Index d = d_, m = model_.m;
    const auto components = static_cast<Int<T>>(model_.components());
    const Vec<T> none = splat(static_cast<T>(m));
    Int<T>* places = &places_[at * d];
    for (Index a = 0; a < d; ++a) {
      const Vec<T> code = max(min(load(lanes + a * kTile), none), Vec<T>{});
      const Ints<T> row = __builtin_convertvector(code, Ints<T>) + static_cast<Int<T>>(a * (m + 1));
      store(places + a * kLanes<T>, row * components);
    }
  }

  void indicate(T* lanes) const {
    const Index d = d_, m = model_.m;
    for (Index a = 0; a < d; ++a) {
      const Vec<T> x = load(lanes + a * kTile);
      for (Index f = 0; f < m; ++f) {
        store(lanes + (f * d + a) * kTile, x == static_cast<T>(f) ? splat<T>(1) : Vec<T>{});
      }
    }
  }

  void add_logs(T* lanes, Index at) {
    Vec<T> logs{}, farthest{};
    for (Index a = 0, d = d_; a < d; ++a) {
      const Vec<T> x = load(lanes + a * kTile), ratio = x / model_.units[a];
      const Vec<T> log_ratio = x > 0 ? log<T>(ratio) : Vec<T>{};
      store(lanes + a * kTile, ratio);
      store(lanes + (d + a) * kTile, log_ratio);
      logs += log_ratio, farthest = max(log_ratio * log_ratio, farthest);
    }
    for (Index i = 0; i < kLanes<T>; ++i) {
      if (!(weights_[at + i] > 0)) continue;
      constants_ -= weights_[at + i] * static_cast<double>(logs[i]);
      is_out_of_range_ |= farthest[i] > kFarLog * kFarLog;
    }
  }

  void add_factorials(const T* lanes, Index at) {
    static const LogFactorials log_factorial;
    Vec<T> lengths{}, largest{};
    double logs[kLanes<T>] = {};
    for (Index a = 0, d = d_; a < d; ++a) {
      const Vec<T> counts = load(lanes + a * kTile);
      lengths += counts, largest = max(counts, largest);
      // The factorials of 0 and 1 add nothing, and most counts of words are those.
      if (not_above<T>(splat<T>(2), counts) == 0) continue;
      const Vec<T> small = min(max(counts, Vec<T>{}), splat<T>(kSmallCount - 1));
      const Ints<T> places = __builtin_convertvector(small, Ints<T>);
      EMJAX_UNROLL
      for (Index i = 0; i < kLanes<T>; ++i) logs[i] += log_factorial.table[places[i]];
    }
    for (Index i = 0; i < kLanes<T>; ++i) {
      if (!(weights_[at + i] > 0)) continue;
      const double orders = model_.kind == Kind::kWords ? log_factorial(lengths[i]) : 0;
      constants_ += weights_[at + i] * (orders - logs[i]);
      is_out_of_range_ |= largest[i] >= kSmallCount;
    }
  }

  // A code picks one row of the table, whose lanes are components. So a column costs the same
  // however many codes it has.
  void look_up() {
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      for (Index first = 0; first < k_; first += kLanes<T>) {
        const T* table = &model_.table[first];
        const Int<T>* places = &places_[at * d_];
        Vec<T> square[kLanes<T>] = {};
        for (Index a = 0; a < d_; ++a, places += kLanes<T>) {
          EMJAX_UNROLL
          for (Index i = 0; i < kLanes<T>; ++i) square[i] += load(table + places[i]);
        }
        transpose<T>(square);
        EMJAX_UNROLL
        for (Index j = 0; j < kLanes<T>; ++j) {
          if (first + j < k_) keep(first + j, at, square[j]);
        }
      }
    }
  }

  void tally(double* sums) {
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      for (Index first = 0; first < k_; first += kLanes<T>) {
        Vec<T> square[kLanes<T>];
        EMJAX_UNROLL
        for (Index j = 0; j < kLanes<T>; ++j) {
          square[j] = first + j < k_ ? load(&shares_[(first + j) * stride_ + at]) : Vec<T>{};
        }
        transpose<T>(square);
        T* table = &partial_[first];
        const Int<T>* places = &places_[at * d_];
        for (Index a = 0; a < d_; ++a, places += kLanes<T>) {
          EMJAX_UNROLL
          for (Index i = 0; i < kLanes<T>; ++i) {
            T* entry = table + places[i];
            store(entry, load(entry) + square[i]);
          }
        }
      }
    }
    for (Index at = 0; at < model_.table_size(); at += kLanes<T>) {
      add_to<T>(sums + at, load(&partial_[at]));
      store(&partial_[at], Vec<T>{});
    }
  }

  const LinearModel<T>& model_;
  Index d_;
  bool looks_up_, is_out_of_range_ = false;
  Index width_;  // the features in a tile
  double constants_ = 0;
  Buffer<T> tiles_, spoilt_;  // the latter is NaN for a row that is not finite, and else 0
  Buffer<Int<T>> places_;     // in the table, for each vector of rows: (d, kLanes)
  Buffer<T> partial_;         // the block's sums, laid out as the table is
};

// The biases include the log-weights. The totals are the log-likelihood, the objective and the
// total weight. Beside them come either the labels, or the counts and the sums of the features. The
// last output is 1 if a value is out of the range of these products, and the others then mean
// nothing.
template <class T>
void expect_linear(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto slopes = call.input<T>("kmd"), biases = call.input<T>("k"),
             units = call.input<T>("d?");
  const auto all_known = call.input<Label>("n?"), hard = call.input<Label>("");
  const auto kinds = call.input<Label>(""), gaps = call.input<Label>("");
  call.set_length('t', 3);
  const auto totals = call.output<T>("t");
  const auto labels = call.output<Label>("n?");
  const auto counts = call.output<T>("k?"), features = call.output<T>("kmd?");
  const auto refused = call.output<Label>("");
  if (!labels && !(counts && features)) throw std::invalid_argument("an output is missing");
  const Index d = all_rows.d, slots = call.length('k'), m = call.length('m');
  const double cycles = row_cycles<T>(16 + 2 * d, slots);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const Label* known = all_known[p];
    const Index k = known ? slots : count_weighted(biases[p], slots);
    const auto kind = static_cast<Kind>(std::clamp(*kinds[p], 0, static_cast<Label>(Kind::kCodes)));
    LinearModel<T> model{kind, *gaps[p] != 0, k, d, m, slopes[p], biases[p], units[p]};
    const bool is_positive = kind == Kind::kPositive;
    if (kind == Kind::kCodes ? model.table_size() > std::numeric_limits<Label>::max()
                             : m != 1 + is_positive + model.gaps || (is_positive && !units)) {
      throw std::invalid_argument("the slopes do not fit the kind of features");
    }
    if (model.looks_up()) model.fill_table();
    const std::vector<T> ones(d, 1);
    const T* stand_in = labels ? nullptr : is_positive ? model.units : ones.data();
    Label* found = all_rows.cleared(labels, p);
    std::atomic<bool> is_refused{false};
    const Index at_counts = 3, at_features = at_counts + k;
    const auto visit = [&](Index begin, Index end, double* sums) {
      LinearBlock<T> block(model);
      for (Index count = 0; begin < end && !is_refused; begin += count) {
        count = block.take(rows, begin, end, stand_in);
        const bool skips_densities = *hard[p] == kAllKnown && known && !labels;
        if (block.is_out_of_range() && (is_positive || !skips_densities)) is_refused = true;
        if (skips_densities) {
          block.assign_known(known + begin);
        } else {
          block.find_joint();
          block.share(known ? known + begin : nullptr, *hard[p] != 0, sums);
          sums[0] += block.constants(), sums[1] += block.constants();
        }
        labels ? block.copy_labels(found + begin, k - 1)
               : block.add_statistics(sums + at_counts, sums + at_features);
      }
    };
    constexpr Index kLeastChunk = 2048;  // rows, which must repay zeroing and adding their sums
    const Chunks chunks(rows.n, cycles, round_up(kLeastChunk, model.block()));
    const Buffer<double> sums = pool.sum(chunks, at_features + (labels ? 0 : model.size()), visit);
    *refused[p] = is_refused ? 1 : 0;
    std::copy_n(sums.data(), 3, totals[p]);
    if (labels) return;
    std::fill(std::copy_n(&sums[at_counts], k, counts[p]), counts[p] + slots, 0);
    T* out = features[p];
    model.for_each_slope(
        [&](Index to, Index from) { out[to] = static_cast<T>(sums[at_features + from]); });
    std::fill(out + k * m * d, out + slots * m * d, 0);
  });
}

EMJAX_PASS(expect_linear);

}  // namespace
}  // namespace emjax
