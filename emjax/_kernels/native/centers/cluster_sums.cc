// The passes that add up rows whose labels are known: `offsets` for new centres, `measure` for the
// inertia, and `squares` for the variance of each column.
#include "centers/cluster_sums.h"

#include <cmath>

namespace emjax {
namespace {

template <class T>
void offsets(Call& call) {
  const BatchedRows<T> rows(call);
  const auto centers = call.input<T>("kd");
  const auto labels = call.input<Label>("n?");
  call.set_length('e', rows.d + 1);
  const auto out = call.output<T>("ke");
  const Index k = call.length('k');
  call.for_each_problem(rows.n * row_cycles<T>(rows.d, 4), [&](Index p, const Pool& pool) {
    const ClusterSums<T> layout(rows[p], centers[p], k);
    layout.write(layout.of(labels[p], pool).data(), out[p]);
  });
}

// Gives the inertia, the weight in each cluster, and if wanted each row's squared distance.
template <class T>
void measure(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto all_centers = call.input<T>("kd");
  const auto all_labels = call.input<Label>("n?");
  const auto inertia = call.output<T>(""), counts = call.output<T>("k");
  const auto all_distances = call.output<T>("n?");
  const Index k = call.length('k');
  const double cycles = row_cycles<T>(all_rows.d, 1);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const T* centers = all_centers[p];
    const Label* labels = all_labels[p];
    T* distances = all_rows.cleared(all_distances, p);
    const auto visit = [=](Index begin, Index end, double* sums) {
      double total = 0;
      with_features(rows.d, [&](auto d) EMJAX_INLINE {
        for (Index i = begin; i < end; ++i) {
          const Index label = labels == nullptr ? 0 : labels[i];
          const Index j = std::clamp<Index>(label, 0, k - 1);
          const T distance = squared_distance(rows.x + i * d, rows.scale, centers + j * d, d);
          const double weight = rows.weight(i);
          if (distances != nullptr) distances[i] = distance;
          if (weight > 0) total += weight * distance;
          if (j == label) sums[j] += weight;
        }
      });
      sums[k] = total;
    };
    const Buffer<double> sums = pool.sum(Chunks(rows.n, cycles, k), k + 1, visit);
    std::copy_n(sums.data(), k, counts[p]);
    *inertia[p] = static_cast<T>(sums[k]);
  });
}

// Gives Σ w (x - centre)² and Σ w in each column, over the entries that are not NaN.
template <class T>
void squares(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto all_centers = call.input<T>("kd");
  const auto all_labels = call.input<Label>("n");
  const Index d = all_rows.d, k = call.length('k');
  const auto totals = call.output<T>("d"), weights = call.output<T>("d");
  const double cycles = row_cycles<T>(d, 8);
  call.for_each_problem(all_rows.n * cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const T* centers = all_centers[p];
    const Label* labels = all_labels[p];
    const auto visit = [=](Index begin, Index end, double* sums) {
      for (Index i = begin; i < end; ++i) {
        const double weight = rows.weight(i);
        if (!(weight > 0)) continue;
        const T *row = rows[i], *center = centers + std::clamp<Index>(labels[i], 0, k - 1) * d;
        for (Index a = 0; a < d; ++a) {
          const double offset = row[a] * rows.scale - center[a];
          sums[a] += std::isnan(offset) ? 0 : weight * offset * offset;
          sums[d + a] += std::isnan(offset) ? 0 : weight;
        }
      }
    };
    const Buffer<double> sums = pool.sum(Chunks(rows.n, cycles), 2 * d, visit);
    std::copy_n(&sums[0], d, totals[p]);
    std::copy_n(&sums[d], d, weights[p]);
  });
}

EMJAX_PASS(squares);
EMJAX_PASS(offsets);
EMJAX_PASS(measure);

}  // namespace
}  // namespace emjax
