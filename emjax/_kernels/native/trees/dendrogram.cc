// The pass `dendrogram`. The other passes name a merge by one row of each side; this one turns such
// pairs, in order, into the numbered clusters and sizes of a linkage matrix. It is a serial walk
// with a union-find, which array code does slowly.
#include "graphs/union_find.h"
#include "runtime/call.h"

namespace emjax {
namespace {

// Merge i makes the cluster n + i. The outputs are its two children, its rows and their weight.
template <class T>
void dendrogram(Call& call) {
  const auto weights = call.input<T>("n");
  const Index n = call.length('n');
  call.set_length('e', n - 1);
  call.set_length('2', 2);
  const auto pairs = call.input<Label>("e2");
  const auto children = call.output<Label>("e2"), counts = call.output<Label>("e");
  const auto masses = call.output<T>("e");
  call.for_each_problem(50.0 * n, [&](Index p, const Pool& /*pool*/) {
    struct Cluster {
      Label number, count;
      T mass;
    };
    const T* weight = weights[p];
    const Label* pair = pairs[p];
    Label *child = children[p], *count = counts[p];
    T* mass = masses[p];
    std::vector<Cluster> clusters(n);
    for (Index i = 0; i < n; ++i) clusters[i] = {static_cast<Label>(i), 1, weight[i]};
    UnionFind sets(n);
    const auto root = [&](Label row) { return sets.find(std::clamp<Index>(row, 0, n - 1)); };
    const Watch& watch = Watch::current();
    for (Index i = 0; i < n - 1; ++i) {
      watch.check();
      const Index left = root(pair[2 * i]), right = root(pair[2 * i + 1]);
      const Cluster a = clusters[left],
                    b = left == right ? Cluster{a.number, 0, 0} : clusters[right];
      child[2 * i] = std::min(a.number, b.number), child[2 * i + 1] = std::max(a.number, b.number);
      count[i] = a.count + b.count, mass[i] = a.mass + b.mass;
      clusters[sets.join(left, right)] = {static_cast<Label>(n + i), count[i], mass[i]};
    }
  });
}

EMJAX_PASS(dendrogram);

}  // namespace
}  // namespace emjax
