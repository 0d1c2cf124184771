// The pass `soft_sums`, which is a step of soft k-means or of fuzzy c-means: each row pulls on all
// centres, by a rule of its squared distances from them.
#include <vector>

#include "mixtures/posterior.h"

namespace emjax {
namespace {

// Here the joints hold squared distances, and the shares the pulls.
template <class T>
class SoftBlock : public Posterior<T> {
  using Base = Posterior<T>;
  using Base::count_, Base::joint_, Base::k_, Base::padded_, Base::room_;
  using Base::shares_, Base::stride_, Base::terms_, Base::weights_;

 public:
  // The number of rows whose tiles and pulls stay in the L2 cache.
  static Index room_for(Index k, Index d) {
    constexpr Index kCacheBytes = 1 << 17, kMostRows = 256;
    return std::min(round_up(1 + kCacheBytes / sizeof(T) / (2 * k + d), 4 * kTile), kMostRows);
  }

  SoftBlock(const T* centers, Index k, Index d)
      : Base(k, room_for(k, d)), centers_(centers), d_(d), tiles_(room_, d), stand_in_(d) {}

  // Takes the next rows of those up to `end`, measures them, and returns how many they are.
  Index take(const Rows<T>& rows, Index begin, Index end) {
    this->take_weights(rows, begin, end);
    for (Index a = 0; a < d_; ++a) stand_in_[a] = centers_[a] / rows.scale;
    for (Index first = 0; first < padded_; first += kTile) {
      T* tile = &tiles_[first * d_];
      this->load_rows(rows, begin, first, stand_in_.data(), tile);
      for (Index at = first; at < first + kTile; at += kSlab<T>) {
        Vec<T> least[2] = {splat(kInfinity<T>), splat(kInfinity<T>)};
        slab_distances(tile + (at - first), d_, centers_, k_,
                       [&](Index j, int v, Vec<T> squares) EMJAX_INLINE {
                         store(&joint_[j * stride_ + at + v * kLanes<T>], squares);
                         least[v] = min(squares, least[v]);
                       });
        for (int v = 0; v < 2; ++v) store(&terms_[at + v * kLanes<T>], least[v]);
      }
    }
    return count_;
  }

  // The pulls are softmax(-beta · square), and a row's term is its free energy.
  void pull_softly(T beta) {
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const Vec<T> least = load(&terms_[at]);
      const Vec<T> total = fill_shares(at, [&](Vec<T> square) {
        const Vec<T> odds = square == least
                                ? splat<T>(1)
                                : decayed((least - square) * beta, 4 * std::log(kEpsilon<T>));
        return std::pair(odds, odds);
      });
      scale_shares(at, load(&weights_[at]) / total);
      store(&terms_[at], least - log<T>(total) / beta);
    }
  }

  // The pulls are uᵐ, for memberships u ∝ square^(-1 / (m - 1)), and a row's term is Σ uᵐ square.
  void pull_fuzzily(T m) {
    // The floor gives a row that lies on a centre wholly to it.
    const Vec<T> tiny = splat(std::numeric_limits<T>::min());
    const T power = 1 / (m - 1);
    for (Index at = 0; at < padded_; at += kLanes<T>) {
      const Vec<T> least = max(tiny, load(&terms_[at]));
      const Vec<T> total = fill_shares(at, [&](Vec<T> square) {
        const Vec<T> ratio = max(tiny, least / max(tiny, square));
        const Vec<T> odds = m == 2 ? ratio : decayed(log<T>(ratio) * power, kLeastLog);
        return std::pair(odds, odds * ratio);
      });
      const Vec<T> factor = exp<T>(max(splat(kLeastLog), log<T>(total) * -m));
      scale_shares(at, load(&weights_[at]) * factor);
      store(&terms_[at], load(&terms_[at]) * total * factor);
    }
  }

  // Adds Σ pull · (x - centre) and Σ pull, (k, d + 1).
  void add_sums(double* sums) const {
    const auto offset = [centers = centers_, d = d_](Vec<T> x, Index j, Index a)
                            EMJAX_INLINE { return x - centers[j * d + a]; };
    this->add_weighted(tiles_.data(), d_, offset, sums, d_ + 1);
    for (Index j = 0; j < k_; ++j) sums[j * (d_ + 1) + d_] += this->count_of(j);
  }

 private:
  static constexpr T kLeastLog = sizeof(T) == 4 ? -87 : -708;  // of a normal number

  // Returns exp(x), or 0 where x is below `least`.
  static Vec<T> decayed(Vec<T> x, T least) { return x < least ? Vec<T>{} : exp<T>(x); }

  // `rule(square)` gives odds and a pull. This stores the pulls, and returns the sum of the odds.
  template <class Rule>
  EMJAX_INLINE Vec<T> fill_shares(Index at, Rule rule) {
    Vec<T> total{};
    const T* squares = &joint_[at];
    T* shares = &shares_[at];
    for (Index j = 0, end = k_ * stride_, step = stride_; j < end; j += step) {
      const auto [odds, pull] = rule(load(squares + j));
      store(shares + j, pull);
      total += odds;
    }
    return total;
  }

  void scale_shares(Index at, Vec<T> factor) {
    T* shares = &shares_[at];
    for (Index j = 0, end = k_ * stride_, step = stride_; j < end; j += step) {
      store(shares + j, load(shares + j) * factor);
    }
  }

  const T* centers_;
  Index d_;
  Buffer<T> tiles_;
  std::vector<T> stand_in_;  // the first centre, which is read in place of an absent row
};

// The setting is m if `is_fuzzy`, and else beta.
template <class T>
void soft_sums(Call& call) {
  const BatchedRows<T> all_rows(call);
  call.set_length('e', all_rows.d + 1);
  const auto centers = call.input<T>("kd"), settings = call.input<T>("");
  const auto is_fuzzy = call.input<Label>("");
  const auto offsets = call.output<T>("ke"), objectives = call.output<T>("");
  const Index d = all_rows.d, k = call.length('k'), size = k * (d + 1);
  const double cycles = row_cycles<T>(16 + 2 * d, k);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const auto visit = [&](Index begin, Index end, double* sums) {
      SoftBlock<T> block(centers[p], k, d);
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end);
        *is_fuzzy[p] != 0 ? block.pull_fuzzily(*settings[p]) : block.pull_softly(*settings[p]);
        block.add_sums(sums);
        sums[size] += block.total_of_terms();
      }
    };
    constexpr Index kLeastChunk = 1024;  // rows, which must repay zeroing and adding their sums
    const Buffer<double> sums = pool.sum(Chunks(rows.n, cycles, kLeastChunk), size + 1, visit);
    std::copy_n(sums.data(), size, offsets[p]);
    *objectives[p] = static_cast<T>(sums[size]);
  });
}

EMJAX_PASS(soft_sums);

}  // namespace
}  // namespace emjax
