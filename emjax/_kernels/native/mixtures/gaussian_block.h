// A block of rows in the E-step of Gaussians and their kin. It goes from densities to shares to
// moments while it is in the cache. A *gap* is a missing value.
#pragma once

#include "mixtures/missing_values.h"
#include "mixtures/moments.h"
#include "mixtures/posterior.h"

namespace emjax {

// What turns normal components into Student's t, whose joints fall with the log of the distance.
template <class T>
struct Tails {
  const T* dof;        // (k,)
  const T* log_norms;  // the joint at each mean, (k,)
};

// One thread's block of rows, in k components. The last component may be uniform noise.
template <class T>
class GaussianBlock : public Posterior<T> {
  using Base = Posterior<T>;
  using Base::complete_, Base::count_, Base::joint_, Base::k_, Base::padded_, Base::room_;
  using Base::shares_, Base::stride_, Base::total, Base::watch_, Base::weights_;

 public:
  GaussianBlock(const Moments<T>& moments, Index k, Index d, const Precisions* with_gaps = nullptr)
      : Base(k, moments.block()),
        moments_(moments),
        d_(d),
        tiles_(room_, d),
        index_(room_ + 2 * kTile),
        overlapping_(k),
        minor_counts_(k),
        offsets_(d, kTile),
        scratch_(moments.scratch()) {
    if (with_gaps != nullptr) gaps_ = std::make_unique<MissingValues<T>>(*with_gaps, room_);
  }

  // Takes the next rows of those up to `end`, and returns how many. If there is a `stand_in`, it is
  // read in place of the absent ones. Rows that are `on_sphere` are brought to length 1.
  Index take(const Rows<T>& rows, Index begin, Index end, const T* stand_in,
             bool on_sphere = false) {
    this->take_weights(rows, begin, end);
    const Rows<T> block{on_sphere ? directions(rows[begin]) : rows[begin], nullptr, 1, count_, d_};
    x_ = block.x;
    for (Index at = 0; at < padded_; at += kTile) {
      this->load_rows(on_sphere ? block : rows, on_sphere ? 0 : begin, at, stand_in,
                      &tiles_[at * d_]);
    }
    if (gaps_) x_ = gaps_->take(x_, stand_in == nullptr ? nullptr : weights_.data(), count_);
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

  // Turns the joints of normals whose log-norms are 0 into those of Student's t.
  void fatten(const Tails<T>& tails, Index k) {
    if (!falls_) falls_ = Buffer<T>(k_, stride_), stretches_ = Buffer<T>(k_, stride_);
    T *joint = joint_.data(), *falls = falls_.data(), *stretches = stretches_.data();
    for (Index j = 0; j < k; ++j) {
      const T shape = (tails.dof[j] + static_cast<T>(d_)) / 2, log_norm = tails.log_norms[j];
      const T factor = -2 / tails.dof[j];
      for (Index at = j * stride_, end = at + padded_; at < end; at += kLanes<T>) {
        const Vec<T> fall = load(joint + at), stretch = log1p<T>(relative_squares(fall, factor));
        store(falls + at, fall);
        store(stretches + at, stretch);
        store(joint + at, log_norm - shape * stretch);
      }
    }
  }

  // Multiplies each share by its row's expected precision u. Adds, for each component, Σ share and
  // Σ share · (u - 1 - log u) from before, to `sums`, (k, 2). The joints become a normal's again.
  void weigh_by_precision(const Tails<T>& tails, Index k, double* sums) {
    std::swap(joint_, falls_);
    if (k < k_) std::copy_n(&falls_[k * stride_], padded_, &joint_[k * stride_]);
    for (Index j = 0; j < k; ++j) {
      const Precision precision(tails.dof[j], d_);
      const T *falls = &joint_[j * stride_], *stretches = &stretches_[j * stride_];
      T* shares = &shares_[j * stride_];
      sums[2 * j] += this->count_of(j);
      sums[2 * j + 1] += total([=](Index at) {
        return precision.weigh(load(falls + at), load(stretches + at), shares + at);
      });
    }
  }

  // This replaces the two steps above after `assign_known`. It measures each row only from its own
  // component.
  void weigh_known(const Gaussians<T>& model, const Tails<T>& tails, double* sums) {
    const Buffer<T> tile(d_, kTile);
    for (Index j = 0; j < model.k; ++j) {
      const Precision precision(tails.dof[j], d_);
      T* shares = &shares_[j * stride_];
      const Index count = list(count_, 0, [&](Index at) { return load(shares + at); });
      const int* index = index_.data();
      for (Index first = 0; first < count; first += kTile) {
        const auto row = [&](Index i) { return x_ + index[std::min(first + i, count - 1)] * d_; };
        const Index size = std::min(kTile, count - first);
        T falls[kTile], own[kTile] = {};
        load_tile(row, d_, T{1}, tile.data());
        one_log_density(model, j, tile.data(), offsets_.data(), falls);
        for (Index i = 0; i < size; ++i) own[i] = shares[index[first + i]];
        for (Index at = 0; at < size; at += kLanes<T>) {
          const Vec<T> fall = load(falls + at);
          const Vec<T> stretch = log1p<T>(relative_squares(fall, precision.factor));
          sums[2 * j] += sum_lanes<T>(load(own + at));
          sums[2 * j + 1] += sum_lanes<T>(precision.weigh(fall, stretch, own + at));
        }
        for (Index i = 0; i < size; ++i) {
          shares[index[first + i]] = own[i], joint_[j * stride_ + index[first + i]] = falls[i];
        }
      }
    }
  }

  // Adds the count of every component, and the moments of the Gaussians.
  void add_statistics(const Gaussians<T>& model, double* counts, double* sums) {
    Index expanded = 0;
    for (Index j = 0; j < k_; ++j) {
      T* shares = &shares_[j * stride_];
      const T *joint = &joint_[j * stride_], *mean = model.means + j * d_;
      const double count = this->count_of(j);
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
      minor_counts_[expanded] = static_cast<T>(this->count_of(j));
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

 private:
  // Returns a copy of the block's rows, with length 1. One that has no direction is NaN.
  const T* directions(const T* x) {
    if (!directions_) directions_ = Buffer<T>(room_ * d_ + kLanes<T>);
    const auto squared_length = [&](const T* row, T factor) {
      Vec<T> sums{};
      in_vectors<T>(d_, [&](Index a, auto read) EMJAX_INLINE {
        const Vec<T> values = read(row + a) * factor;
        sums += values * values;
      });
      return sum_lanes<T>(sums);
    };
    // A row whose squares overflow or underflow is rescaled by this first.
    const T huge = std::ldexp(T{1}, std::numeric_limits<T>::max_exponent * 3 / 4);
    for (Index i = 0; i < count_; ++i) {
      const T* row = x + i * d_;
      T factor = 1, square = squared_length(row, 1);
      if (!(square < huge && square > 1 / huge)) {
        factor = square > 1 ? 1 / huge : huge;
        square = squared_length(row, factor);
      }
      const T inverse = 1 / std::sqrt(square);
      in_vectors<T>(d_, [&](Index a, auto read) EMJAX_INLINE {
        store(&directions_[i * d_ + a], read(row + a) * factor * inverse);
      });
    }
    return directions_.data();
  }

  // Returns squared distances over the degrees of freedom, from a normal's joints.
  static Vec<T> relative_squares(Vec<T> falls, T factor) {
    return min(splat(std::numeric_limits<T>::max() / 4), falls * factor);
  }

  // The expected precision of a row in one component, u = (dof + d) / (dof + distance²).
  struct Precision {
    Precision(T dof, Index d)
        : factor(-2 / dof), usual(static_cast<T>(d) / dof), log_usual(std::log1p(usual)) {}

    // Multiplies a vector of `shares` by u, and returns the old ones times u - 1 - log u.
    Vec<T> weigh(Vec<T> falls, Vec<T> stretches, T* shares) const {
      const Vec<T> squares = relative_squares(falls, factor), share = load(shares);
      const Vec<T> shrunk = share / (1 + squares);
      store(shares, shrunk * (1 + usual));
      return shrunk * (usual - squares) + share * (stretches - log_usual);
    }

    T factor, usual, log_usual;
  };

  void find_densities(const Gaussians<T>& model, T* out) {
    for (Index at = 0; at < padded_; at += kTile) {
      log_densities(model, &tiles_[at * d_], offsets_.data(), out + at, stride_, watch_);
    }
  }

  // Does as `list` does, unless whole blocks are always added, and so nothing reads the list.
  template <class Effect>
  Index pick(Index among, T least, Effect effect) {
    return moments_.crowded() == 0 ? among : list(among, least, effect);
  }

  // Lists the rows below `among` whose `effect` is at least `least`, and returns how many they are.
  template <class Effect>
  Index list(Index among, T least, Effect effect) {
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

  const Moments<T>& moments_;
  Index d_;
  const T* x_ = nullptr;
  Buffer<T> tiles_, directions_;
  // With tails: minus half of each squared distance, and log(1 + distance² / dof), (k, stride).
  Buffer<T> falls_, stretches_;
  Buffer<int> index_, overlapping_;
  Buffer<T> minor_counts_, offsets_, scratch_;
  std::unique_ptr<MissingValues<T>> gaps_;
};

}  // namespace emjax
