// The pass `expect_regression`: the E-step of a mixture of generalised linear models. Its sums are
// each component's gradient and information, from which the M-step takes a step of Newton's method.
#include <array>
#include <vector>

#include "mixtures/posterior.h"

namespace emjax {
namespace {

// These must be in the order of `RESPONSES` in _kernels/predictors.py.
enum class Response : std::uint8_t { kGaussian, kPoisson, kBinomial };

// The range of a log-rate or of log-odds. The upper end must equal HIGHEST in predictors.py.
constexpr int kLowest = -80, kHighest = 40;

// Returns the log-probability of whole counts, each at a Poisson rate equal to it. `logs` are the
// logarithms of the counts, with 0 for a count of 0.
template <class T>
Vec<T> log_poisson_at_mode(Vec<T> counts, Vec<T> logs) {
  constexpr int kTabulated = 16;  // from this count on, Stirling's series is exact to rounding
  static const auto table = [] {
    std::array<T, kTabulated> values{};
    double log_factorial = 0;
    for (int n = 1; n < kTabulated; ++n) {
      log_factorial += std::log(n);
      values[n] = static_cast<T>(n * std::log(n) - n - log_factorial);
    }
    return values;
  }();
  const Vec<T> inverse = 1 / max(counts, splat<T>(kTabulated)), square = inverse * inverse;
  const Vec<T> rest =
      T(1.0 / 12) - square * (T(1.0 / 360) - square * (T(1.0 / 1260) - square * T(1.0 / 1680)));
  const Vec<T> small = min(max(counts, Vec<T>{}), splat<T>(kTabulated - 1));
  const Ints<T> places = __builtin_convertvector(small, Ints<T>);
  Vec<T> tabulated;
  EMJAX_UNROLL
  for (Index i = 0; i < kLanes<T>; ++i) tabulated[i] = table[places[i]];
  return counts < kTabulated ? tabulated : T(-0.5) * logs - T(kHalfLogTau) - rest * inverse;
}

// A vector of Poisson counts.
template <class T>
struct Counts {
  explicit Counts(Vec<T> counts)
      : counts(counts),
        positive(max(counts, splat<T>(1))),
        logs(log<T>(positive)),
        at_mode(log_poisson_at_mode<T>(counts, logs)) {}

  // Returns how much less the log-probability is than at the mode, for a rate that is `positive`
  // times `ratio`. Near the mode the terms would cancel, so a series takes their place.
  Vec<T> half_deviance(Vec<T> ratio, Vec<T> log_ratio) const {
    constexpr int kDegree = sizeof(T) == 4 ? 7 : 13;
    Vec<T> series = splat<T>(1);
    EMJAX_UNROLL
    for (int i = kDegree; i > 2; --i) series = 1 + series * (log_ratio * T(1.0 / i));
    const Vec<T> square = log_ratio * log_ratio;
    const Vec<T> excess = square < T(0.0625) ? series * square * T(0.5) : ratio - 1 - log_ratio;
    return counts > 0 ? positive * excess : ratio;
  }

  Vec<T> counts, positive, logs, at_mode;
};

template <class T>
struct RegressionModel {
  Response response;
  Index k, m;               // the design has m columns, of which the first may be the intercept
  const T *origin, *reach;  // (m,)
  const T* coefficients;    // of the design, (k, m)
  const T* biases;          // the log-weights, with a Gaussian's log-density at its mean, (k,)
  const T* whiteners;       // 1 over a Gaussian's deviation, (k,)

  Index pairs() const { return m * (m + 1) / 2; }

  // The rows of a block, whose products of columns should stay in the L2 cache.
  Index block() const {
    constexpr Index kCacheBytes = 1 << 17, kLeastRows = 4 * kTile, kMostRows = 512;
    const Index each = (4 * k + m + pairs()) * static_cast<Index>(sizeof(T));
    return std::min(round_up(1 + kCacheBytes / each, kLeastRows), kMostRows);
  }
};

// The responses, (n, 1) or (n, 2), and beside them the covariates and the offsets, which may have
// no columns.
template <class T>
struct RegressionRows {
  Rows<T> responses, covariates, offsets;
};

template <class T>
class RegressionBlock : public Posterior<T> {
  using Base = Posterior<T>;
  using Base::count_, Base::joint_, Base::k_, Base::padded_, Base::room_;
  using Base::shares_, Base::stride_, Base::weights_;

 public:
  RegressionBlock(const RegressionModel<T>& model, const RegressionRows<T>& rows)
      : Base(model.k, model.block()),
        model_(model),
        rows_(rows),
        m_(model.m),
        zeros_(m_ + 2),
        design_(room_, m_),
        products_(room_, model.pairs()),
        residuals_(k_, stride_),
        curvatures_(k_, stride_) {}

  // Takes the next rows of those up to `end`, finds their joints, and returns how many they are.
  Index take(Index begin, Index end, bool clears_absent) {
    this->take_weights(rows_.responses, begin, end);
    const T* stand_in = clears_absent ? zeros_.data() : nullptr;
    const Index first = m_ - rows_.covariates.d;
    for (Index at = 0; at < padded_; at += kTile) {
      T responses[2 * kTile] = {}, offsets[kTile] = {};
      T* tile = &design_[at * m_];
      this->load_rows(rows_.responses, begin, at, stand_in, responses);
      if (rows_.offsets.d > 0) this->load_rows(rows_.offsets, begin, at, stand_in, offsets);
      std::fill_n(tile, first * kTile, 1);
      if (first < m_) this->load_rows(rows_.covariates, begin, at, stand_in, tile + first * kTile);
      for (Index a = first; a < m_; ++a) {
        const T origin = model_.origin[a], factor = 1 / model_.reach[a];
        for (T* lanes = tile + a * kTile; lanes < tile + (a + 1) * kTile; lanes += kLanes<T>) {
          store(lanes, (load(lanes) - origin) * factor);
        }
      }
      for (Index v = 0; v < kTile; v += kLanes<T>) {
        predict(tile + v, load(offsets + v), at + v);
        compare(load(responses + v), load(responses + kTile + v), at + v);
      }
    }
    return count_;
  }

  // Adds to the counts, (k,), the squares of a Gaussian's residuals, (k,), the gradients, (k, m),
  // and the lower triangles of the information, (k, pairs). It overwrites the shares.
  void add_statistics(double* counts, double* squares, double* gradients, double* information) {
    const auto plain = [](Vec<T> values, Index /*j*/, Index /*a*/) EMJAX_INLINE { return values; };
    const bool is_gaussian = model_.response == Response::kGaussian;
    for (Index j = 0; j < k_; ++j) {
      counts[j] += this->count_of(j);
      const double sum = this->total([&](Index row) {
        const Index at = j * stride_ + row;
        const Vec<T> share = load(&shares_[at]), residual = load(&residuals_[at]);
        store(&residuals_[at], share * residual);
        if (!is_gaussian) store(&shares_[at], share * load(&curvatures_[at]));
        return share * residual * residual;
      });
      squares[j] += is_gaussian ? sum : 0;
    }
    multiply_columns();
    this->add_weighted(products_.data(), model_.pairs(), plain, information, model_.pairs());
    std::swap(shares_, residuals_);
    this->add_weighted(design_.data(), m_, plain, gradients, m_);
  }

 private:
  // Puts the linear predictors of a vector of rows, from the block's row `at` on, in the joints.
  void predict(const T* lanes, Vec<T> offsets, Index at) {
    in_groups<kGroup>(k_, [&](auto size, Index first) EMJAX_INLINE {
      Vec<T> sums[size.value] = {};
      const T* coefficients = model_.coefficients + first * m_;
      for (Index a = 0, m = m_; a < m; ++a) {
        const Vec<T> column = load(lanes + a * kTile);
        EMJAX_UNROLL
        for (int j = 0; j < size.value; ++j) sums[j] += column * coefficients[j * m + a];
      }
      EMJAX_UNROLL
      for (int j = 0; j < size.value; ++j) {
        store(&joint_[(first + j) * stride_ + at], sums[j] + offsets);
      }
    });
  }

  // Replaces those predictors by the joints, and finds the first two derivatives of the densities.
  void compare(Vec<T> y, Vec<T> failures, Index at) {
    const auto for_each_component = [&](auto log_density) EMJAX_INLINE {
      for (Index j = 0, k = k_; j < k; ++j) {
        const Index place = j * stride_ + at;
        Vec<T> residual{}, curvature{};
        const Vec<T> value = log_density(j, load(&joint_[place]), residual, curvature);
        store(&joint_[place], value + model_.biases[j]);
        store(&residuals_[place], residual);
        store(&curvatures_[place], curvature);
      }
    };
    if (model_.response == Response::kGaussian) {
      // A row that is out of reach of every component must still get responsibilities.
      const Vec<T> farthest = splat(std::numeric_limits<T>::max() / 4);
      return for_each_component([&](Index j, Vec<T> eta, Vec<T>& residual, Vec<T>& /*curvature*/) {
        residual = y - eta;
        const Vec<T> white = residual * model_.whiteners[j];
        return T(-0.5) * min(farthest, white * white);
      });
    }
    if (model_.response == Response::kPoisson) {
      const Counts<T> events(y);
      return for_each_component([&](Index /*j*/, Vec<T> eta, Vec<T>& residual, Vec<T>& curvature) {
        const Vec<T> log_ratio = min(splat<T>(kHighest), eta) - events.logs;
        const Vec<T> ratio = exp<T>(max(splat<T>(kLowest), log_ratio));
        curvature = events.positive * ratio, residual = y - curvature;
        return events.at_mode - events.half_deviance(ratio, log_ratio);
      });
    }
    if (rows_.responses.d == 1) {
      return for_each_component([&](Index /*j*/, Vec<T> eta, Vec<T>& residual, Vec<T>& curvature) {
        const Odds odds(eta);
        residual = y > 0 ? odds.q : -odds.p, curvature = odds.p * odds.q;
        return y > 0 ? odds.log_p : odds.log_q;
      });
    }
    // As two Poisson counts given their total, the terms do not cancel however large those are.
    const Counts<T> yes(y), no(failures), trials(y + failures);
    const Vec<T> at_mode = yes.at_mode + no.at_mode - trials.at_mode;
    const Vec<T> per_yes = trials.positive / yes.positive, per_no = trials.positive / no.positive;
    for_each_component([&](Index /*j*/, Vec<T> eta, Vec<T>& residual, Vec<T>& curvature) {
      const Odds odds(eta);
      residual = y * odds.q - failures * odds.p, curvature = trials.counts * odds.p * odds.q;
      const Vec<T> deviance =
          yes.half_deviance(per_yes * odds.p, trials.logs + odds.log_p - yes.logs) +
          no.half_deviance(per_no * odds.q, trials.logs + odds.log_q - no.logs);
      return trials.counts > 0 ? at_mode - deviance : Vec<T>{};
    });
  }

  // The probabilities of a success and of a failure, and their logarithms, from the log-odds.
  struct Odds {
    explicit Odds(Vec<T> eta) {
      const Vec<T> lesser = exp<T>(max(splat<T>(kLowest), min(eta, -eta)));
      const Vec<T> greater = 1 / (1 + lesser), log_total = log1p<T>(lesser);
      p = eta > 0 ? greater : lesser * greater, q = eta > 0 ? lesser * greater : greater;
      log_p = min(Vec<T>{}, eta) - log_total, log_q = min(Vec<T>{}, -eta) - log_total;
    }
    Vec<T> p, q, log_p, log_q;
  };

  void multiply_columns() {
    T* out = products_.data();
    for (Index at = 0, m = m_; at < padded_; at += kTile) {
      const T* tile = &design_[at * m];
      for (Index a = 0; a < m; ++a) {
        for (Index b = 0; b <= a; ++b, out += kTile) {
          EMJAX_UNROLL
          for (Index v = 0; v < kTile; v += kLanes<T>) {
            store(out + v, load(tile + a * kTile + v) * load(tile + b * kTile + v));
          }
        }
      }
    }
  }

  const RegressionModel<T>& model_;
  const RegressionRows<T>& rows_;
  Index m_;
  std::vector<T> zeros_;              // which stand in for an absent row
  Buffer<T> design_, products_;       // in tiles
  Buffer<T> residuals_, curvatures_;  // laid out as the joints are
};

// The totals are the log-likelihood, the objective and the total weight. Beside them come either
// the labels, or the counts, the squares, the gradients and the information.
template <class T>
void expect_regression(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto covariates = call.input<T>("np?"), offsets = call.input<T>("n?");
  const auto origin = call.input<T>("m"), reach = call.input<T>("m");
  const auto coefficients = call.input<T>("km"), biases = call.input<T>("k");
  const auto whiteners = call.input<T>("k?");
  const auto all_known = call.input<Label>("n?"), hard = call.input<Label>("");
  const auto responses = call.input<Label>("");
  call.set_length('t', 3);
  const auto totals = call.output<T>("t");
  const auto labels = call.output<Label>("n?");
  const auto counts = call.output<T>("k?"), squares = call.output<T>("k?");
  const auto gradients = call.output<T>("km?"), information = call.output<T>("kmm?");
  if (!labels && !(counts && squares && gradients && information)) {
    throw std::invalid_argument("an output is missing");
  }
  const Index slots = call.length('k'), m = call.length('m'), width = call.length('p');
  if (all_rows.d > 2 || (m != width && m != width + 1)) {
    throw std::invalid_argument("the coefficients do not fit the rows");
  }
  const double cycles = row_cycles<T>(32 + m * (m + 3) / 2, slots);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> y = all_rows[p];
    const RegressionRows<T> rows{y,
                                 {covariates[p], y.weights, 1, y.n, width},
                                 {offsets[p], y.weights, 1, y.n, offsets ? 1 : 0}};
    const Label* known = all_known[p];
    const Index k = known ? slots : count_weighted(biases[p], slots);
    const auto response = static_cast<Response>(
        std::clamp(*responses[p], 0, static_cast<Label>(Response::kBinomial)));
    if (response == Response::kGaussian && !whiteners) {
      throw std::invalid_argument("a Gaussian response needs its deviations");
    }
    const RegressionModel<T> model{response,        k,         m,           origin[p], reach[p],
                                   coefficients[p], biases[p], whiteners[p]};
    Label* found = all_rows.cleared(labels, p);
    const Index at_counts = 3, at_squares = at_counts + k, at_gradients = at_squares + k;
    const Index at_information = at_gradients + k * m;
    const auto visit = [&](Index begin, Index end, double* sums) {
      RegressionBlock<T> block(model, rows);
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(begin, end, !labels);
        if (*hard[p] == kAllKnown && known && !labels) {
          block.assign_known(known + begin);
        } else {
          block.share(known ? known + begin : nullptr, *hard[p] != 0, sums);
        }
        labels ? block.copy_labels(found + begin, k - 1)
               : block.add_statistics(sums + at_counts, sums + at_squares, sums + at_gradients,
                                      sums + at_information);
      }
    };
    constexpr Index kLeastChunk = 1024;  // rows, which must repay zeroing and adding their sums
    const Chunks chunks(y.n, cycles, round_up(kLeastChunk, model.block()));
    const Buffer<double> sums = pool.sum(chunks, at_information + k * model.pairs(), visit);
    std::copy_n(sums.data(), 3, totals[p]);
    if (labels) return;
    std::fill(std::copy_n(&sums[at_counts], k, counts[p]), counts[p] + slots, 0);
    std::fill(std::copy_n(&sums[at_squares], k, squares[p]), squares[p] + slots, 0);
    std::fill(std::copy_n(&sums[at_gradients], k * m, gradients[p]), gradients[p] + slots * m, 0);
    T* out = information[p];
    std::fill_n(out, slots * m * m, 0);
    for (Index j = 0, at = at_information; j < k; ++j, out += m * m) {
      for (Index a = 0; a < m; ++a) {
        for (Index b = 0; b <= a; ++b) out[a * m + b] = out[b * m + a] = static_cast<T>(sums[at++]);
      }
    }
  });
}

EMJAX_PASS(expect_regression);

}  // namespace
}  // namespace emjax
