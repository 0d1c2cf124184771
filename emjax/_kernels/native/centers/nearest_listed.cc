// The pass `nearest_listed`: each row's nearest centre among the few that are listed for its
// cluster. The rows of a cluster share a list, so they are searched together, a tile at a time.
#include "centers/center_search.h"
#include "centers/row_groups.h"

namespace emjax {
namespace {

// One thread's copy of the centres that the rows of one cluster are compared with.
template <class T>
class Shortlist {
 public:
  Shortlist(const Rows<T>& rows, const T* centers, Index k, Index most)
      : rows_(rows), centers_(centers), k_(k), points_(most + 1, rows.d), tile_(rows.d, kTile) {}

  // Takes a cluster's own centre and its `others`. While its own stays where it was, only another
  // that has moved can take a row from it.
  void take(Label own, const Label* others, Index count, const Label* moved) {
    labels_.assign(1, own);
    std::copy_if(others, others + count, std::back_inserter(labels_), [&](Label j) {
      return j >= 0 && j < k_ && j != own && (moved[own] != 0 || moved[j] != 0);
    });
    for (Index at = 0; at < size() && size() > 1; ++at) {
      std::copy_n(centers_ + labels_[at] * rows_.d, rows_.d, &points_[at * rows_.d]);
    }
  }

  Index size() const { return static_cast<Index>(labels_.size()); }

  // Labels the first `count` rows at `index`. A tie goes to the earliest on the list.
  void search(const Index* index, Index count, Label* labels) {
    load_tile([&](Index i) { return rows_[index[i]]; }, rows_.d, rows_.scale, tile_.data());
    for (Index at = 0; at < count; at += kSlab<T>) {
      const Vec<T> far = splat(kInfinity<T>);
      TopTwo<Vec<T>, Ints<T>> top[2] = {{far, far}, {far, far}};
      slab_distances(&tile_[at], rows_.d, points_.data(), size(),
                     [&](Index j, int v, Vec<T> distances)
                         EMJAX_INLINE { top[v].add(distances, static_cast<Int<T>>(j)); });
      for (Index i = 0; i < std::min(kSlab<T>, count - at); ++i) {
        labels[index[at + i]] =
            labels_[std::max<Index>(top[i / kLanes<T>].place[i % kLanes<T>], 0)];
      }
    }
  }

 private:
  const Rows<T>& rows_;
  const T* centers_;
  Index k_;
  std::vector<Label> labels_;
  Buffer<T> points_, tile_;
};

// A row that is absent, or has no label, keeps the one that it has.
template <class T>
void nearest_listed(Call& call) {
  const BatchedRows<T> all_rows(call);
  const auto centers = call.input<T>("kd");
  const auto lists = call.input<Label>("km"), moved = call.input<Label>("k");
  const auto old_labels = call.input<Label>("n");
  const auto all_labels = call.output<Label>("n");
  const Index n = all_rows.n, k = call.length('k'), m = call.length('m');
  const double cycles = n * row_cycles<T>(all_rows.d, m);
  call.for_each_problem(cycles, [&](Index p, const Pool& pool) {
    const Rows<T> rows = all_rows[p];
    const RowGroups groups(rows, old_labels[p], k);
    Label* labels = updated(old_labels[p], all_labels[p], n);
    pool.for_each(Chunks(k, cycles / k, 4), [&](Index begin, Index end) {
      const Watch& watch = Watch::current();
      Shortlist<T> list(rows, centers[p], k, m);
      for (Index j = begin; j < end; ++j) {
        list.take(static_cast<Label>(j), lists[p] + j * m, m, moved[p]);
        for (Index first = 0; first < groups.size(j) && list.size() > 1; first += kTile) {
          watch.check();
          Index index[2 * kTile];
          groups.number_from(j, first, index);
          list.search(index, std::min(kTile, groups.size(j) - first), labels);
        }
      }
    });
  });
}

EMJAX_PASS(nearest_listed);

}  // namespace
}  // namespace emjax
