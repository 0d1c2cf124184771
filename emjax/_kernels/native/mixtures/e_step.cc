// The passes of a Gaussian mixture. `expect` is a whole E-step, which takes each block of rows from
// densities to responsibilities to moments while it is in the cache. `log_density` and `moments`
// are its two ends, for the families that do something else between them.
//
// A row's *share* in a component is its weight times its responsibility. Its *joint* is the log of
// the component's weight times its density. A *gap* is a missing value.
#include "mixtures/missing_values.h"
#include "mixtures/moments.h"

namespace emjax {
namespace {

// The inputs that describe components: the means, dense or diagonal whiteners, and the log-norms.
template <class T>
class BatchedGaussians {
 public:
  explicit BatchedGaussians(Call& call)
      : means_(call.input<T>("kd")),
        dense_(call.input<T>("mdd?")),
        diagonal_(call.input<T>("kd?")),
        log_norms_(call.input<T>("k")),
        k(call.length('k')),
        d(call.length('d')),
        m(call.length('m')) {
    if (m > 0 ? m != 1 && m != k : !diagonal_) {
      throw std::invalid_argument("there must be one whitener, or one for each component");
    }
  }

  // Returns the first `used` components of problem p.
  Gaussians<T> first(Index used, Index p) const {
    Gaussians<T> model{means_[p], (m > 0 ? dense_ : diagonal_)[p], log_norms_[p], used, d, m > 0,
                       m == 1};
    if (!model.dense) model.find_origin();
    return model;
  }

  // Returns the number of components, less the spare ones at the end, which have no weight.
  Index used(Index p) const {
    Index count = k;
    while (count > 1 && log_norms_[p][count - 1] == -kInfinity<T>) --count;
    return count;
  }

  double cycles(Index used) const { return row_cycles<T>(16 + d * (m > 0 ? 1 + d / 2 : 2), used); }

 private:
  Batched<const T> means_, dense_, diagonal_, log_norms_;

 public:
  const Index k, d, m;
};

// One thread's block of rows, with their joints and shares in k components. The last component may
// be uniform noise.
template <class T>
class Block {
 public:
  Block(const Moments<T>& moments, Index k, Index d, const Precisions* with_gaps = nullptr)
      : moments_(moments),
        k_(k),
        d_(d),
        room_(moments.block()),
        // Rows of a table that are a power of two apart would evict each other from the cache.
        stride_(room_ + kLanes<T>),
        tiles_(room_, d),
        joint_(k, stride_),
        shares_(k, stride_),
        weights_(room_),
        terms_(room_),
        labels_(room_),
        index_(room_ + kLanes<int>),
        overlapping_(k),
        minor_counts_(k),
        offsets_(d, kTile),
        scratch_(moments.scratch()) {
    if (with_gaps != nullptr) gaps_ = std::make_unique<MissingValues<T>>(*with_gaps, room_);
  }

  // Takes the next rows of those up to `end`, and returns how many. If there is a `stand_in`, it is
  // read in place of the absent ones.
  Index take(const Rows<T>& rows, Index begin, Index end, const T* stand_in) {
    watch_.check();
    x_ = rows[begin];
    count_ = std::min(room_, end - begin);
    padded_ = round_up(count_, kTile);
    T* weights = weights_.data();
    for (Index i = 0; i < count_; ++i) weights[i] = rows.weight(begin + i);
    std::fill(weights + count_, weights + padded_, 0);
    complete_ = rows.weights == nullptr || std::count(weights, weights + count_, T{0}) == 0;
    for (Index at = 0; at < padded_; at += kTile) {
      if (stand_in == nullptr || (complete_ && at + kTile <= count_)) {
        load_tile(rows, begin + at, &tiles_[at * d_]);
        continue;
      }
      const auto row = [&](Index i) {
        return at + i < count_ && weights[at + i] > 0 ? rows[begin + at + i] : stand_in;
      };
      load_tile(row, d_, T{1}, &tiles_[at * d_]);
    }
    if (gaps_) x_ = gaps_->take(x_, stand_in == nullptr ? nullptr : weights, count_);
    return count_;
  }

  void find_joint(const Gaussians<T>& model, const T* noise = nullptr) {
    if (noise != nullptr) std::fill_n(&joint_[model.k * stride_], padded_, *noise);
    if (!gaps_) return find_densities(model, joint_.data());
    std::fill_n(shares_.data(), k_ * stride_, 0);
    gaps_->solve(shares_.data(), stride_);
    for (Index j = 0; j < model.k; ++j) {
      gaps_->fill_tiles(j, tiles_.data());
      find_densities(model.only(j), &joint_[j * stride_]);
      for (Index i = j * stride_; i < j * stride_ + padded_; ++i) joint_[i] += shares_[i];
    }
  }

  // Finds, from the joints, each row's label, its shares, and its term log p(x) of the objective.
  void find_posterior() {
    // Dropping what is far below rounding keeps slow denormal numbers out of the sums.
    const Vec<T> negligible = splat(4 * std::log(kEpsilon<T>));
    const Index k = k_, stride = stride_;
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const T* joint = &joint_[at];
      T* shares = &shares_[at];
      Vec<T> peak = splat(-kInfinity<T>), total{};
      Ints<T> label = Ints<T>{} - 1;
      for (Index j = 0; j < k; ++j) {
        const Vec<T> value = load(joint + j * stride);
        label = value > peak ? static_cast<Int<T>>(j) + Ints<T>{} : label;
        peak = max(value, peak);
      }
      for (Index j = 0; j < k; ++j) {
        const Vec<T> below_peak = load(joint + j * stride) - peak;
        const Vec<T> odds = below_peak < negligible ? Vec<T>{} : exp<T>(below_peak);
        store(shares + j * stride, odds);
        total += odds;
      }
      const Vec<T> factor = load(&weights_[at]) / total;
      for (Index j = 0; j < k; ++j) store(shares + j * stride, load(shares + j * stride) * factor);
      store(&terms_[at], peak + log<T>(total));
      store(&labels_[at], label);
    }
  }

  // Gives a row wholly to its `known` component, or if `hard` to its most probable one.
  void assign(const Label* known, bool hard) {
    for (Index i = 0; i < count_; ++i) {
      const bool is_known = known != nullptr && known[i] >= 0 && weights_[i] > 0;
      if (!is_known && !hard) continue;
      const Index label = is_known ? known[i] : labels_[i];
      const bool exists = label >= 0 && label < k_;
      terms_[i] = exists ? joint_[label * stride_ + i] : std::numeric_limits<T>::quiet_NaN();
      labels_[i] = terms_[i] > -kInfinity<T> ? static_cast<Int<T>>(label) : -1;
      for (Index j = 0; j < k_; ++j) shares_[j * stride_ + i] = j == label ? weights_[i] : 0;
    }
  }

  // This replaces the three steps above when every label is known and no density is wanted.
  void assign_known(const Label* known) {
    std::fill_n(joint_.data(), k_ * stride_, 0);
    std::fill_n(shares_.data(), k_ * stride_, 0);
    for (Index i = 0; i < count_; ++i) {
      if (known[i] >= 0 && known[i] < k_) shares_[known[i] * stride_ + i] = weights_[i];
    }
  }

  double total_of_terms() const {
    return total([&](Index at) {
      const Vec<T> weights = load(&weights_[at]);
      return weights > 0 ? weights * load(&terms_[at]) : Vec<T>{};
    });
  }
  double total_weight() const {
    return total([&](Index at) { return load(&weights_[at]); });
  }

  // Adds the count of every component, and the moments of the Gaussians.
  void add_statistics(const Gaussians<T>& model, double* counts, double* sums) {
    Index expanded = 0;
    for (Index j = 0; j < k_; ++j) {
      T* shares = &shares_[j * stride_];
      const T *joint = &joint_[j * stride_], *mean = model.means + j * d_;
      const double count = total([&](Index at) { return load(shares + at); });
      counts[j] += count;
      if (j == model.k || count == 0) continue;
      // A row adds about its share, times 1 + its squared distance, to the whitened moments. The
      // rows that are left out add less than an ulp between them.
      const T least = static_cast<T>(count / static_cast<double>(count_)) * kEpsilon<T>;
      const T reach = 2 * model.log_norms[j] + 1;
      const auto effect = [&](Index at) {
        const Vec<T> share = load(shares + at);
        // With gaps, the joint does not tell the distance.
        const Vec<T> squares = gaps_ ? splat(kFar) : reach - 2 * load(joint + at);
        return share > 0 ? share * max(squares, splat<T>(1)) : share;
      };
      if (model.dense || !model.near[j] || !complete_ ||
          moments_.crowded() < kLeastCrowdedToExpand ||
          2 * pick(std::min(count_, kTile), least, effect) < kTile) {
        add_moments(j, mean, pick(count_, least, effect), sums);
        continue;
      }
      // The component overlaps many others. Only the rows with a major share in it are added by
      // differences; the rest go through the cheaper expansion below.
      const Index picked = pick(
          count_, 0, [&](Index at) { return kMinor * load(shares + at) - load(&weights_[at]); });
      moments_.add_rows(x_, index_.data(), picked, shares, mean, j, scratch_.data(), sums);
      for (Index at = 0; at < picked; ++at) shares[index_[at]] = 0;
      minor_counts_[expanded] = static_cast<T>(total([&](Index at) { return load(shares + at); }));
      overlapping_[expanded++] = static_cast<int>(j);
    }
    moments_.add_expanded(x_, count_, shares_.data(), stride_, model.means, model.origin.data(),
                          overlapping_.data(), minor_counts_.data(), expanded, sums);
  }

  void add_gap_covariances(double* sums) {
    if (gaps_) gaps_->add_gap_covariances(shares_.data(), stride_, sums);
  }

  // Adds the moments under `given` shares, (k, n), and no counts.
  void add_given(const T* given, Index n, const T* means, double* sums) {
    for (Index j = 0; j < k_; ++j) {
      T* shares = &shares_[j * stride_];
      std::fill(std::copy_n(given + j * n, count_, shares), shares + padded_, 0);
      add_moments(j, means + j * d_, pick(count_, 0, [&](Index at) { return load(shares + at); }),
                  sums);
    }
  }

  void copy_joint(T* out, Index n) const {
    for (Index j = 0; j < k_; ++j) std::copy_n(&joint_[j * stride_], count_, out + j * n);
  }
  // The last component gets the label `last`.
  void copy_labels(Label* out, Index last) const {
    std::replace_copy(labels_.data(), labels_.data() + count_, out, static_cast<Int<T>>(k_ - 1),
                      static_cast<Int<T>>(last));
  }

 private:
  void find_densities(const Gaussians<T>& model, T* out) {
    for (Index at = 0; at < padded_; at += kTile) {
      log_densities(model, &tiles_[at * d_], offsets_.data(), out + at, stride_, watch_);
    }
  }

  template <class Term>
  double total(Term term) const {
    Vec<T> sums[2] = {};
    for (Index at = 0; at < padded_; at += kSlab<T>) {
      for (int v = 0; v < 2; ++v) sums[v] += term(at + v * kLanes<T>);
    }
    return sum_lanes<T>(sums[0] + sums[1]);
  }

  // Lists the rows below `among` whose `effect` is at least `least`, and returns how many they are.
  template <class Effect>
  Index pick(Index among, T least, Effect effect) {
    // If whole blocks are always added, nothing reads the list.
    if (moments_.crowded() == 0) return among;
    const Vec<T> threshold = splat(max(least, std::numeric_limits<T>::min()));
    int* index = index_.data();
    Index count = 0;
    for (Index at = 0; at < among; at += kLanes<T>) {
      const unsigned real = (1U << std::min(kLanes<T>, among - at)) - 1;
      count += list_bits(not_above<T>(threshold, effect(at)) & real, static_cast<int>(at),
                         index + count);
    }
    return count;
  }

  void add_moments(Index j, const T* mean, Index picked, double* sums) {
    watch_.check();
    const T* shares = &shares_[j * stride_];
    if (static_cast<double>(picked) > moments_.crowded() * static_cast<double>(count_)) {
      if (gaps_) gaps_->fill_tiles(j, tiles_.data());
      moments_.add_tiles(tiles_.data(), padded_, shares, mean, j, scratch_.data(), sums);
    } else if (picked > 0) {
      if (gaps_) gaps_->fill_rows(j);
      moments_.add_rows(x_, index_.data(), picked, shares, mean, j, scratch_.data(), sums);
    }
  }

  // A responsibility below one in so many is minor.
  static constexpr T kMinor = 16;
  // This squared distance is assumed for a row whose true one is not known.
  static constexpr T kFar = 256;
  // Where whole tiles pay from a lower share of the rows than this, they also beat the expansion.
  static constexpr double kLeastCrowdedToExpand = 0.75;

  const Watch& watch_ = Watch::current();
  const Moments<T>& moments_;
  Index k_, d_, room_, stride_, count_ = 0, padded_ = 0;
  const T* x_ = nullptr;
  bool complete_ = true;  // whether no row of the block is absent
  Buffer<T> tiles_, joint_, shares_, weights_, terms_;
  Buffer<Int<T>> labels_;
  Buffer<int> index_, overlapping_;
  Buffer<T> minor_counts_, offsets_, scratch_;
  std::unique_ptr<MissingValues<T>> gaps_;
};

template <class T>
void log_density(Call& call) {
  const auto x = call.input<T>("nd");
  const BatchedGaussians<T> models(call);
  const auto out = call.output<T>("kn");
  const Index n = call.length('n');
  const Moments<T> moments(models.k, models.d, false);
  const double cycles = models.cycles(models.k);
  call.for_each_problem(n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows{x[p], nullptr, 1, n, models.d};
    const Gaussians<T> model = models.first(models.k, p);
    pool.for_each(Chunks(n, cycles, kTile), [&](Index begin, Index end) {
      Block<T> block(moments, models.k, models.d);
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end, nullptr);
        block.find_joint(model);
        block.copy_joint(out[p] + begin, n);
      }
    });
  });
}

// The second moments are dense or diagonal, by which of those two outputs is not left out.
template <class T>
void moments(Call& call) {
  const auto x = call.input<T>("nd"), means = call.input<T>("kd"), shares = call.input<T>("kn");
  const auto first = call.output<T>("kd");
  const auto dense = call.output<T>("kdd?"), diagonal = call.output<T>("kd?");
  if (!dense && !diagonal) throw std::invalid_argument("the second moments have no output");
  const Index n = call.length('n'), d = call.length('d'), k = call.length('k');
  const Moments<T> layout(k, d, static_cast<bool>(dense));
  const double cycles = row_cycles<T>(dense ? d * (1 + d / 2) : 2 * d, k);
  call.for_each_problem(n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows{x[p], nullptr, 1, n, d};
    const auto visit = [&](Index begin, Index end, double* sums) {
      Block<T> block(layout, k, d);
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end, nullptr);
        block.add_given(shares[p] + begin, n, means[p], sums);
      }
    };
    const Buffer<double> sums = pool.sum(Chunks(n, cycles, 256), layout.size(), visit);
    layout.write(sums.data(), first[p], dense ? dense[p] : diagonal[p]);
  });
}

// This must equal ALL_KNOWN in _kernels/gaussians.py.
constexpr Label kAllKnown = 2;

// The least rows of a chunk, which must repay zeroing and adding its sums.
constexpr Index kDenseChunk = 1024, kDiagonalChunk = 2048;

// The log-norms include the log-weights, as does `noise`, the log-density of a uniform component.
// The totals are the log-likelihood, the objective, the total weight and that of the noise. Beside
// them come either the labels, or the counts and the moments. With `gaps`, NaN is a missing value.
// If `hard` is kAllKnown, only the counts and the moments are wanted.
template <class T>
void expect(Call& call) {
  const BatchedRows<T> all_rows(call);
  const BatchedGaussians<T> models(call);
  const auto all_known = call.input<Label>("n?"), hard = call.input<Label>("");
  const auto gaps = call.input<Label>("");
  call.set_length('u', 1);
  const auto all_noise = call.input<T>("u?");
  call.set_length('t', 4);
  const auto totals = call.output<T>("t");
  const auto labels = call.output<Label>("n?");
  const auto counts = call.output<T>("k?"), first = call.output<T>("kd?");
  const auto second = call.output<T>(models.m > 0 ? "kdd?" : "kd?"),
             gap_covariances = call.output<T>("kdd?");
  if (!labels && !(counts && first && second)) throw std::invalid_argument("an output is missing");
  const Index d = models.d, square = models.m > 0 ? d * d : d;
  call.for_each_problem(all_rows.n * models.cycles(models.k), [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    if (rows.scale != 1) throw std::invalid_argument("a mixture takes no scaled rows");
    const Label* known = all_known[p];
    const T* noise = all_noise[p];
    const Index k = known ? models.k : models.used(p), all = noise ? k + 1 : k;
    const Gaussians<T> model = models.first(k, p);
    if (*gaps[p] ? !model.dense || noise : gap_covariances[p] != nullptr) {
      throw std::invalid_argument("gaps need dense whiteners and no noise");
    }
    const auto precisions = *gaps[p] ? std::make_unique<Precisions>(model) : nullptr;
    const Moments<T> moments(k, d, model.dense);
    const Index at_counts = 3, at_moments = at_counts + k + 1,
                at_gap_covariances = at_moments + moments.size();
    const Index size =
        labels ? at_moments
               : at_gap_covariances +
                     (gap_covariances ? MissingValues<T>::gap_covariances_size(k, d) : 0);
    const bool skips_densities = *hard[p] == kAllKnown && known && !labels && !precisions;
    Label* found = all_rows.cleared(labels, p);
    const auto visit = [&](Index begin, Index end, double* sums) {
      Block<T> block(moments, all, d, precisions.get());
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end, labels ? nullptr : model.means);
        if (skips_densities) {
          block.assign_known(known + begin);
          block.add_statistics(model, sums + at_counts, sums + at_moments);
          continue;
        }
        block.find_joint(model, noise);
        block.find_posterior();
        sums[0] += block.total_of_terms();
        if (known || *hard[p]) block.assign(known ? known + begin : nullptr, *hard[p] != 0);
        sums[1] += block.total_of_terms();
        sums[2] += block.total_weight();
        if (labels) {
          block.copy_labels(found + begin, noise ? models.k : k - 1);
          continue;
        }
        if (gap_covariances) block.add_gap_covariances(sums + at_gap_covariances);
        block.add_statistics(model, sums + at_counts, sums + at_moments);
      }
    };
    const Chunks chunks(rows.n, models.cycles(k),
                        round_up(model.dense ? kDenseChunk : kDiagonalChunk, moments.block()));
    const Buffer<double> sums = pool.sum(chunks, size, visit);
    *std::copy_n(sums.data(), 3, totals[p]) = static_cast<T>(sums[at_counts + k]);
    if (labels) return;
    std::fill(std::copy_n(&sums[at_counts], k, counts[p]), counts[p] + models.k, 0);
    moments.write(&sums[at_moments], first[p], second[p]);
    std::fill(first[p] + k * d, first[p] + models.k * d, 0);
    std::fill(second[p] + k * square, second[p] + models.k * square, 0);
    if (!gap_covariances) return;
    MissingValues<T>::write_gap_covariances(*precisions, &sums[at_gap_covariances],
                                            gap_covariances[p]);
    std::fill(gap_covariances[p] + k * square, gap_covariances[p] + models.k * square, 0);
  });
}

EMJAX_PASS(log_density);
EMJAX_PASS(moments);
EMJAX_PASS(expect);

}  // namespace
}  // namespace emjax
