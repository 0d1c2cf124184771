// The pass `linked_merges`: hierarchical clustering in which only clusters that an edge of a graph
// connects may merge. It always takes the shortest edge, and in a tie the first, so it is serial.
#include <tuple>

#include "graphs/union_find.h"
#include "neighbors/space.h"

namespace emjax {
namespace {

// These must be in the order of `METHODS` in hierarchical/_clusters.py.
enum class Method : std::uint8_t {
  kSingle,
  kComplete,
  kAverage,
  kWeighted,
  kCentroid,
  kMedian,
  kWard
};

template <class T>
class GraphLinkage {
 public:
  // The edges from `early` on wait until no earlier one is left.
  GraphLinkage(const Space<T>& space, const Label* ends, const T* lengths, Index count, Index early,
               Method method)
      : d_(method >= Method::kCentroid ? space.d : 0),
        early_(early),
        method_(method),
        sizes_(space.weights, space.weights + space.n),
        centers_(space.n, d_),
        edges_(count),
        lists_(space.n),
        marks_(space.n, -1),
        sets_(space.n) {
    for (Index i = 0; i < space.n; ++i) {
      watch_.check();
      for (Index a = 0; a < d_; ++a) centers_[i * d_ + a] = space.at(i, a);
    }
    const auto is_row = [&](Label i) { return i >= 0 && i < space.n && sizes_[i] > 0; };
    for (Index at = 0; at < count; ++at) {
      watch_.check();
      const Label a = ends[2 * at], b = ends[2 * at + 1];
      if (a == b || !is_row(a) || !is_row(b)) continue;
      edges_[at] = {a, b, d_ > 0 ? between(a, b) : min(lengths[at], kInfinity<T>)};
      lists_[a].push_back(at), lists_[b].push_back(at);
    }
    for (Index i = 0; i < space.n; ++i)
      collect(static_cast<Label>(i), [](T a, T /*b*/) { return a; });
    refill();
  }

  // Writes the merges, and stops when no edge is left.
  void run(Label* pairs, T* heights, Progress& progress) {
    Index merges = 0;
    while (!heap_.empty()) {
      watch_.check();
      std::pop_heap(heap_.begin(), heap_.end(), std::greater<>());
      const auto [is_late, length, at] = heap_.back();
      heap_.pop_back();
      const Edge edge = edges_[at];
      if (edge.length != length || sets_.find(edge.a) == sets_.find(edge.b)) continue;
      sets_.join(edge.a, edge.b);
      *pairs++ = edge.a, *pairs++ = edge.b, *heights++ = length;
      // Under single linkage, the edges' lengths never change.
      if (method_ != Method::kSingle) merge(edge.a, edge.b);
      if (heap_.size() > 2 * edges_.size()) refill();
      progress.set(++merges);
    }
    progress.finish();
  }

 private:
  struct Edge {
    Label a = 0, b = 0;  // equal once it is dead
    T length = 0;
  };

  T between(Label a, Label b) const {
    double total = 0;
    for (Index c = 0; c < d_; ++c) {
      const double difference = centers_[a * d_ + c] - centers_[b * d_ + c];
      total += difference * difference;
    }
    if (method_ == Method::kWard) total *= 2 * sizes_[a] * sizes_[b] / (sizes_[a] + sizes_[b]);
    return min(static_cast<T>(total), kInfinity<T>);
  }

  void refill() {
    heap_.clear();
    for (Index at = 0; at < static_cast<Index>(edges_.size()); ++at) {
      if (edges_[at].a != edges_[at].b) heap_.emplace_back(at >= early_, edges_[at].length, at);
    }
    watch_.check();
    std::make_heap(heap_.begin(), heap_.end(), std::greater<>());
  }

  void set_length(Index at, T length) {
    if (std::exchange(edges_[at].length, length) == length) return;
    heap_.emplace_back(at >= early_, length, at);
    std::push_heap(heap_.begin(), heap_.end(), std::greater<>());
  }

  // Leaves a cluster with one edge to each neighbour. Of two, the first stays, and `combine` gives
  // its length.
  template <class Combine>
  void collect(Label cluster, Combine combine) {
    watch_.check();
    std::vector<Index>& list = lists_[cluster];
    const auto other = [&](Index at) { return edges_[at].a ^ edges_[at].b ^ cluster; };
    for (const Index at : list) {
      if (other(at) == cluster) continue;
      Index& mark = marks_[other(at)];
      if (mark >= 0) {
        set_length(std::min(mark, at), combine(edges_[mark].length, edges_[at].length));
        edges_[std::max(mark, at)] = {};
      }
      mark = mark < 0 ? at : std::min(mark, at);
    }
    list.erase(
        std::remove_if(list.begin(), list.end(), [&](Index at) { return other(at) == cluster; }),
        list.end());
    for (const Index at : list) marks_[other(at)] = -1;
  }

  void merge(Label gone, Label kept) {
    const bool is_even = method_ == Method::kWeighted || method_ == Method::kMedian;
    const double share = is_even ? 0.5 : sizes_[gone] / (sizes_[gone] + sizes_[kept]);
    sizes_[kept] += sizes_[gone];
    for (Index a = 0; a < d_; ++a) {
      centers_[kept * d_ + a] += share * (centers_[gone * d_ + a] - centers_[kept * d_ + a]);
    }
    for (const Index at : std::exchange(lists_[gone], {})) {
      Edge& edge = edges_[at];
      if (edge.a == edge.b) continue;
      (edge.a == gone ? edge.a : edge.b) = kept;
      lists_[kept].push_back(at);
    }
    collect(kept, [&](T first, T second) {
      if (d_ > 0 || first == second) return first;
      if (method_ == Method::kComplete) return max(first, second);
      return min(static_cast<T>(first + share * (second - first)), kInfinity<T>);
    });
    if (d_ == 0) return;
    for (const Index at : lists_[kept]) set_length(at, between(edges_[at].a, edges_[at].b));
  }

  Index d_, early_;  // d is 0 for a method that needs no centres
  Method method_;
  const Watch& watch_ = Watch::current();
  std::vector<double> sizes_;
  Buffer<double> centers_;
  std::vector<Edge> edges_;
  std::vector<std::vector<Index>> lists_;
  std::vector<Index> marks_;
  UnionFind sets_;
  std::vector<std::tuple<bool, T, Index>> heap_;
};

// The last n - 1 edges are used only when no other is left. Heights between centres are squared,
// and a merge that is not needed has an infinite height.
template <class T>
void linked_merges(Call& call) {
  const auto points = call.input<T>("dn"), weights = call.input<T>("n");
  const Index n = call.length('n'), d = call.length('d');
  call.set_length('e', n - 1);
  call.set_length('2', 2);
  const auto ends = call.input<Label>("l2");
  const auto lengths = call.input<T>("l");
  const auto methods = call.input<Label>("");
  const auto pairs = call.output<Label>("e2");
  const auto heights = call.output<T>("e");
  const Index count = call.length('l');
  call.for_each_problem(300.0 * count, [&](Index p, const Pool& /*pool*/) {
    std::fill_n(pairs[p], 2 * (n - 1), 0);
    std::fill_n(heights[p], n - 1, kInfinity<T>);
    Progress progress("merges", n - 1);
    const auto method =
        static_cast<Method>(std::clamp(*methods[p], 0, static_cast<Label>(Method::kWard)));
    GraphLinkage<T>({points[p], weights[p], n, d}, ends[p], lengths[p], count, count - (n - 1),
                    method)
        .run(pairs[p], heights[p], progress);
  });
}

EMJAX_PASS(linked_merges);

}  // namespace
}  // namespace emjax
