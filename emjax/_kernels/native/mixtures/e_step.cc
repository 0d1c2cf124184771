// The passes of a Gaussian mixture. `expect` is a whole E-step, which also serves Student's t and
// directions on a sphere. `log_density` and `moments` are its two ends, for the families that do
// something else between them.
#include <vector>

#include "mixtures/gaussian_block.h"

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

  Index used(Index p) const { return count_weighted(log_norms_[p], k); }

  double cycles(Index used) const { return row_cycles<T>(16 + d * (m > 0 ? 1 + d / 2 : 2), used); }

 private:
  Batched<const T> means_, dense_, diagonal_, log_norms_;

 public:
  const Index k, d, m;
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
      GaussianBlock<T> block(moments, models.k, models.d);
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
      GaussianBlock<T> block(layout, k, d);
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end, nullptr);
        block.add_given(shares[p] + begin, n, means[p], sums);
      }
    };
    const Buffer<double> sums = pool.sum(Chunks(n, cycles, 256), layout.size(), visit);
    layout.write(sums.data(), first[p], dense ? dense[p] : diagonal[p]);
  });
}

// The least rows of a chunk, which must repay zeroing and adding its sums.
constexpr Index kDenseChunk = 1024, kDiagonalChunk = 2048;

// The log-norms include the log-weights, as does `noise`, the log-density of a uniform component.
// The totals are the log-likelihood, the objective, the total weight and that of the noise. Beside
// them come either the labels, or the counts and the moments. With `gaps`, NaN is a missing value.
// If `hard` is kAllKnown, only the counts and the moments are wanted.
//
// With `dof` the components are Student's t. The moments and the counts are then weighted by each
// row's precision, and `tail_sums` holds the plain counts and the sums that estimate the dof.
template <class T>
void expect(Call& call) {
  const BatchedRows<T> all_rows(call);
  const BatchedGaussians<T> models(call);
  const auto all_known = call.input<Label>("n?"), hard = call.input<Label>("");
  const auto gaps = call.input<Label>("");
  call.set_length('u', 1);
  const auto all_noise = call.input<T>("u?");
  const auto dof = call.input<T>("k?");
  const auto on_sphere = call.input<Label>("");
  call.set_length('t', 4);
  call.set_length('2', 2);
  const auto totals = call.output<T>("t");
  const auto labels = call.output<Label>("n?");
  const auto counts = call.output<T>("k?"), first = call.output<T>("kd?");
  const auto second = call.output<T>(models.m > 0 ? "kdd?" : "kd?"),
             gap_covariances = call.output<T>("kdd?");
  const auto tail_sums = call.output<T>("k2?");
  if (!labels && !(counts && first && second && (tail_sums || !dof)))
    throw std::invalid_argument("an output is missing");
  const Index d = models.d, square = models.m > 0 ? d * d : d;
  call.for_each_problem(all_rows.n * models.cycles(models.k), [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    if (rows.scale != 1) throw std::invalid_argument("a mixture takes no scaled rows");
    const Label* known = all_known[p];
    const T* noise = all_noise[p];
    const Index k = known ? models.k : models.used(p), all = noise ? k + 1 : k;
    Gaussians<T> model = models.first(k, p);
    const Tails<T> tails{dof[p], model.log_norms};
    const std::vector<T> zeros(dof ? k : 0);
    if (dof) model.log_norms = zeros.data();
    if (*gaps[p] ? !model.dense || noise || dof : gap_covariances[p] != nullptr) {
      throw std::invalid_argument("gaps need dense normals and no noise");
    }
    const auto precisions = *gaps[p] ? std::make_unique<Precisions>(model) : nullptr;
    const Moments<T> moments(k, d, model.dense);
    const Index at_counts = 3, at_tails = at_counts + k + 1, at_moments = at_tails + 2 * k,
                at_gap_covariances = at_moments + moments.size();
    const Index size =
        labels ? at_moments
               : at_gap_covariances +
                     (gap_covariances ? MissingValues<T>::gap_covariances_size(k, d) : 0);
    const bool skips_densities = *hard[p] == kAllKnown && known && !labels && !precisions;
    Label* found = all_rows.cleared(labels, p);
    const auto visit = [&](Index begin, Index end, double* sums) {
      GaussianBlock<T> block(moments, all, d, precisions.get());
      for (Index count = 0; begin < end; begin += count) {
        count = block.take(rows, begin, end, labels ? nullptr : model.means, *on_sphere[p] != 0);
        if (skips_densities) {
          block.assign_known(known + begin);
          if (dof) block.weigh_known(model, tails, sums + at_tails);
        } else {
          block.find_joint(model, noise);
          if (dof) block.fatten(tails, k);
          block.share(known ? known + begin : nullptr, *hard[p] != 0, sums);
        }
        if (labels) {
          block.copy_labels(found + begin, noise ? models.k : k - 1);
          continue;
        }
        if (dof && !skips_densities) block.weigh_by_precision(tails, k, sums + at_tails);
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
    if (dof)
      std::fill(std::copy_n(&sums[at_tails], 2 * k, tail_sums[p]), tail_sums[p] + 2 * models.k, 0);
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
