// The pass `linked_merges`: hierarchical clustering in which only clusters that an edge of a graph
// connects may merge. It always takes the shortest edge, and in a tie the first, so it is serial.
#include <cmath>
#include <memory>
#include <numeric>
#include <string_view>

#include "graphs/union_find.h"
#include "neighbors/space.h"
#include "trees/edge_heap.h"
#include "trees/hub.h"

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
        names_(space.n),
        hubs_(space.n),
        sets_(space.n),
        heap_(early) {
    for (Index i = 0; i < space.n; ++i) {
      watch_.check();
      for (Index a = 0; a < d_; ++a) centers_[i * d_ + a] = space.at(i, a);
    }
    const auto is_row = [&](Label i) { return i >= 0 && i < space.n && sizes_[i] > 0; };
    for (Index at = 0; at < count; ++at) {
      watch_.check();
      const Label a = ends[2 * at], b = ends[2 * at + 1];
      if (a == b || !is_row(a) || !is_row(b)) continue;
      edges_[at] = {a, b, d_ > 0 ? between(a, b) : std::abs(min(lengths[at], kInfinity<T>))};
      lists_[a].push_back(at), lists_[b].push_back(at);
    }
    std::iota(names_.begin(), names_.end(), 0);
    for (Index i = 0; i < space.n; ++i) drop_repeats(static_cast<Label>(i));
    refill();
  }

  // Writes the merges, and stops when no edge is left.
  void run(Label* pairs, T* heights, Progress& progress) {
    Index merges = 0;
    while (!heap_.empty()) {
      watch_.check();
      const auto [length, at] = heap_.top();
      heap_.pop();
      if (!heap_.empty()) __builtin_prefetch(&edges_[heap_.top().second]);
      const Edge edge = edges_[at];
      if (edge.is_dead() || edge.length != length || sets_.find(edge.a) == sets_.find(edge.b))
        continue;
      if (is_bounded(edge) && between(edge.a, edge.b) > length) {
        measure(at);
        continue;
      }
      sets_.join(edge.a, edge.b);
      *pairs++ = names_[edge.a], *pairs++ = names_[edge.b], *heights++ = length;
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
    T length = 0;        // at a hub, a lower bound; or NaN while another stands for its bundle

    bool is_dead() const { return a == b; }
    Label other(Label end) const { return a ^ b ^ end; }
  };

  // A cluster becomes a hub if it has so many edges, and so many times those of one that it takes.
  static constexpr std::size_t kHubEdges = 96, kLopsided = 8;

  const double* center(Label cluster) const { return &centers_[cluster * d_]; }
  bool is_bounded(const Edge& edge) const { return d_ > 0 && (hubs_[edge.a] || hubs_[edge.b]); }

  double size_factor(Label a, Label b) const {
    return method_ == Method::kWard ? 2 * sizes_[a] * sizes_[b] / (sizes_[a] + sizes_[b]) : 1;
  }

  T between(Label a, Label b) const {
    double total = 0;
    for (Index c = 0; c < d_; ++c) {
      const double difference = centers_[a * d_ + c] - centers_[b * d_ + c];
      total += difference * difference;
    }
    return min(static_cast<T>(total * size_factor(a, b)), kInfinity<T>);
  }

  void refill() {
    heap_.clear();
    for (Index at = 0; at < static_cast<Index>(edges_.size()); ++at) {
      if (edges_[at].is_dead() || std::isnan(edges_[at].length)) continue;
      watch_.check();
      heap_.push(edges_[at].length, at);
    }
  }

  void set_length(Index at, T length) {
    if (std::exchange(edges_[at].length, length) == length) return;
    heap_.push(length, at);
  }

  // Gives an edge between centres its length. At a hub, that is a bound halfway down to the
  // shortest edge's, so it is measured about once for each halving of that gap.
  void measure(Index at) {
    const Edge edge = edges_[at];
    const T length = between(edge.a, edge.b);
    if (!is_bounded(edge)) return set_length(at, length);
    const std::uint32_t version = ++hub_edges_[at].version;
    const auto [shortest, first] = heap_.empty() ? std::pair(length, at) : heap_.top();
    if (at >= early_ && first < early_) return set_length(at, 0);
    constexpr double kLeastGap = 1e-5, kRoundDown = 1 - 1e-6;
    const double root = std::sqrt(length), gap = root - std::sqrt(shortest);
    const bool is_next = at < early_ && first >= early_;  // however short the late edges are
    const double slack =
        !is_next && gap > kLeastGap * root && gap < kInfinity<double> ? gap / 2 : 0;
    set_length(at,
               slack > 0 ? static_cast<T>((root - slack) * (root - slack) * kRoundDown) : length);
    // The factor of the sizes can only grow.
    const double ends = hubs_[edge.a] && hubs_[edge.b] ? 2 : 1;
    const double allowed = slack > 0 ? slack / std::sqrt(size_factor(edge.a, edge.b)) / ends : 0;
    for (const Label end : {edge.a, edge.b}) {
      if (hubs_[end]) hubs_[end]->deadlines.push({hubs_[end]->drift + allowed, at, version});
    }
  }

  // Measures an edge whose ends have changed, unless an earlier one of its bundle stands for it.
  void renew(Index at) {
    unbundle(at);
    const Edge edge = edges_[at];
    if (!hubs_[edge.a] == !hubs_[edge.b]) return measure(at);
    const Label hub = hubs_[edge.a] ? edge.a : edge.b, end = edge.other(hub);
    const std::string_view bytes(reinterpret_cast<const char*>(center(end)), d_ * sizeof(double));
    const std::size_t hash =
        std::hash<std::string_view>()(bytes) ^ std::hash<double>()(sizes_[end]);
    std::set<Index>& bundle = hubs_[hub]->bundles[hash];
    const Label first = bundle.empty() ? end : edges_[*bundle.begin()].other(hub);
    if (sizes_[first] != sizes_[end] || !std::equal(center(end), center(end + 1), center(first))) {
      return measure(at);
    }
    bundle.insert(at);
    hub_edges_[at].hub = hub, hub_edges_[at].bundle = hash;
    if (*bundle.begin() == at) return measure(at);
    edges_[at].length = std::numeric_limits<T>::quiet_NaN();
  }

  // Drops an edge's bound and takes it out of its bundle, whose next edge may then have to count.
  void unbundle(Index at) {
    if (hub_edges_.empty()) return;
    HubEdge& standing = hub_edges_[at];
    ++standing.version;
    const Label hub = std::exchange(standing.hub, -1);
    if (hub < 0 || !hubs_[hub]) return;
    std::set<Index>& bundle = hubs_[hub]->bundles[standing.bundle];
    bundle.erase(at);
    if (bundle.empty()) {
      hubs_[hub]->bundles.erase(standing.bundle);
    } else if (std::isnan(edges_[*bundle.begin()].length)) {
      measure(*bundle.begin());
    }
  }

  void kill(Index at) {
    unbundle(at);
    edges_[at] = {};
  }

  // Leaves a row with only its first edge to each neighbour.
  void drop_repeats(Label row) {
    watch_.check();
    for (const Index at : lists_[row]) {
      if (edges_[at].is_dead()) continue;
      if (std::exchange(marks_[edges_[at].other(row)], at) >= 0) kill(at);
    }
    tidy(row);
  }

  // Takes the dead edges off a cluster's list, and the marks off its neighbours.
  void tidy(Label cluster) {
    std::vector<Index>& list = lists_[cluster];
    const auto is_dead = [&](Index at) { return edges_[at].is_dead(); };
    list.erase(std::remove_if(list.begin(), list.end(), is_dead), list.end());
    for (const Index at : list) marks_[edges_[at].other(cluster)] = -1;
  }

  // The joined cluster takes the name of `second`, but the place of the one with more edges.
  void merge(Label first, Label second) {
    const auto rank = [&](Label i) { return std::pair(hubs_[i] != nullptr, lists_[i].size()); };
    const Label kept = rank(first) > rank(second) ? first : second, gone = first ^ second ^ kept;
    const bool is_even = method_ == Method::kWeighted || method_ == Method::kMedian;
    const double share = is_even ? 0.5 : sizes_[first] / (sizes_[first] + sizes_[second]);
    double moved = 0;
    for (Index a = 0; a < d_; ++a) {
      const double joined = center(second)[a] + share * (center(first)[a] - center(second)[a]);
      const double step = joined - std::exchange(centers_[kept * d_ + a], joined);
      moved += step * step;
    }
    sizes_[kept] += sizes_[gone], names_[kept] = names_[second], hubs_[gone] = nullptr;
    if (hubs_[kept] && moved > 0) {
      // The sum is rounded up, so that even the least move counts.
      double& drift = hubs_[kept]->drift;
      drift = std::nextafter(drift + std::sqrt(moved), kInfinity<double>);
    }
    const std::size_t taken = lists_[gone].size();
    hand_over(gone, kept, [&](T of_gone, T of_kept) {
      const auto [from, to] =
          kept == second ? std::pair(of_kept, of_gone) : std::pair(of_gone, of_kept);
      if (from == to || method_ == Method::kComplete) return max(from, to);
      return min(static_cast<T>(from + share * (to - from)), kInfinity<T>);
    });
    if (hubs_[kept]) return catch_up(*hubs_[kept]);
    tidy(kept);
    if (lists_[kept].size() >= std::max(kHubEdges, kLopsided * taken)) make_hub(kept);
    if (d_ == 0) return;
    for (const Index at : lists_[kept]) renew(at);
  }

  // Gives one cluster's edges to another. Of two that lead to one neighbour, the first stays. If
  // there are no centres, `combine` gives its length.
  template <class Combine>
  void hand_over(Label gone, Label kept, Combine combine) {
    watch_.check();
    Hub* hub = hubs_[kept].get();
    for (Index i = 0; hub == nullptr && i < static_cast<Index>(lists_[kept].size()); ++i) {
      const Index at = lists_[kept][i];
      if (!edges_[at].is_dead()) marks_[edges_[at].other(kept)] = at;
    }
    for (const Index at : std::exchange(lists_[gone], {})) {
      if (edges_[at].is_dead()) continue;
      const Label end = edges_[at].other(gone);
      if (hubs_[end]) hubs_[end]->edges.erase(gone);
      if (end == kept) {
        kill(at);
        continue;
      }
      unbundle(at);
      (edges_[at].a == gone ? edges_[at].a : edges_[at].b) = kept;
      const Index twin = hub ? hub->edges.try_emplace(end, -1).first->second : marks_[end];
      const Index stays = twin < 0 ? at : std::min(at, twin);
      if (twin >= 0 && d_ == 0) set_length(stays, combine(edges_[at].length, edges_[twin].length));
      if (twin >= 0) kill(std::max(at, twin));
      if (stays == at) lists_[kept].push_back(at);
      if (hubs_[end]) hubs_[end]->edges[kept] = stays;
      if (hub) hub->edges[end] = stays;
      if (hub && d_ > 0 && stays == at) handed_.push_back(at);
    }
    marks_[gone] = -1;
  }

  void make_hub(Label cluster) {
    hub_edges_.resize(edges_.size());
    hubs_[cluster] = std::make_unique<Hub>();
    for (const Index at : lists_[cluster]) hubs_[cluster]->edges[edges_[at].other(cluster)] = at;
  }

  // Measures the edges that a hub has just got, and those whose bounds its centre has outrun.
  void catch_up(Hub& hub) {
    for (const Index at : handed_) renew(at);
    handed_.clear();
    while (!hub.deadlines.empty() && hub.deadlines.top().drift < hub.drift) {
      const Hub::Deadline due = hub.deadlines.top();
      hub.deadlines.pop();
      if (due.version == hub_edges_[due.edge].version) measure(due.edge);
    }
  }

  Index d_, early_;  // d is 0 for a method that needs no centres
  Method method_;
  const Watch& watch_ = Watch::current();
  std::vector<double> sizes_;
  Buffer<double> centers_;
  std::vector<Edge> edges_;
  std::vector<std::vector<Index>> lists_;
  std::vector<Index> marks_;  // for a moment, the edge from some cluster to each neighbour
  std::vector<Label> names_;  // the row by which the merges name each cluster
  std::vector<std::unique_ptr<Hub>> hubs_;
  std::vector<HubEdge> hub_edges_;  // empty until there is a hub
  std::vector<Index> handed_;       // the edges that a hub has got in this merge
  UnionFind sets_;
  EdgeHeap<T> heap_;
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
  if (count > std::numeric_limits<std::uint32_t>::max())
    throw std::invalid_argument("there are too many edges");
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
