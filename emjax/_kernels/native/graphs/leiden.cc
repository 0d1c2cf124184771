// The pass `leiden`: one iteration of the Leiden algorithm (Traag, Waltman and van Eck, 2019).
//
// It raises the sum over the communities of (the strength of the links inside) - penalty · size².
// At each level, nodes move between communities; each community is cut into connected parts; and
// the parts become the nodes of the next level. The nodes of the last level are the result.
//
// The moves are made one at a time, but the threads share the search for nodes that may move, the
// cutting and the contraction. None of those depends on the threads.
#include <numeric>

#include "graphs/tally.h"
#include "random/generator.h"
#include "runtime/call.h"

namespace emjax {
namespace {

using Labels = std::vector<Label>;

// A graph that holds each link at both of its ends.
template <class T>
struct Level {
  const Label *bounds, *targets;
  const T* strengths;
  std::vector<double> sizes;
  // Above the first level, these own what the pointers show.
  Buffer<Label> own_bounds{}, own_targets{};
  Buffer<T> own_strengths{};

  Index n() const { return static_cast<Index>(sizes.size()); }
  double cycles_per_node() const { return 20 + 4.0 * bounds[n()] / static_cast<double>(n()); }

  // Prefetches for a loop that visits nodes in no order, and comes to `soon` before `later`.
  EMJAX_INLINE void prefetch(Label soon, Label later) const {
    __builtin_prefetch(bounds + later), __builtin_prefetch(&sizes[later]);
    const Index first = bounds[soon], middle = (first + bounds[soon + 1]) / 2;
    for (const Index at : {first, middle, 2 * middle - first}) {
      __builtin_prefetch(targets + at), __builtin_prefetch(strengths + at);
    }
  }

  EMJAX_INLINE void prefetch_at_links(Label node, const Label* values) const {
    for (Index at = bounds[node]; at < bounds[node + 1]; ++at)
      __builtin_prefetch(values + targets[at]);
  }
};

constexpr Index kSoon = 4, kLater = 8;

// The nodes of each group, in the order in which they were given.
struct Members {
  Members(const Labels& nodes, const Labels& groups, Index count)
      : bounds(count + 1), all(nodes.size() + kLater) {
    for (const Label node : nodes) ++bounds[groups[node] + 1];
    std::partial_sum(bounds.begin(), bounds.end(), bounds.begin());
    Labels next(bounds);
    for (const Label node : nodes) all[next[groups[node]]++] = node;
  }

  // `all` has a few spare entries, so that a loop may look ahead.
  Labels bounds, all;
};

// Numbers the groups of these nodes 0, 1, ..., in the order of their first. Returns their number.
Index renumber(const Labels& nodes, Labels& groups, Index limit) {
  Labels numbers(limit, -1);
  Label count = 0;
  for (const Label node : nodes) {
    Label& number = numbers[groups[node]];
    if (number < 0) number = count++;
    groups[node] = number;
  }
  return count;
}

template <class T>
class Iteration {
 public:
  Iteration(Level<T> level, Labels labels, double penalty, std::uint64_t seed, const Pool& pool)
      : level_(std::move(level)),
        labels_(std::move(labels)),
        penalty_(penalty),
        generator_(seed),
        pool_(pool),
        tallies_(level_.n()) {}

  // Writes a number for each node's community, and returns the strength of the links between those.
  double run(Label* result) {
    const Index n = level_.n();
    // Nodes without links take no part, so that absent rows change nothing.
    for (Label node = 0; node < n; ++node) {
      if (level_.bounds[node] < level_.bounds[node + 1]) nodes_.push_back(node);
    }
    const Labels linked = nodes_;
    std::iota(result, result + n, 0);
    while (!nodes_.empty()) {
      const Labels order = shuffled();
      move(order);
      const Members communities(order, labels_, renumber(nodes_, labels_, level_.n()));
      Labels parts = cut(communities);
      const Index count = renumber(Labels(communities.all.begin(), communities.all.end() - kLater),
                                   parts, level_.n());
      // If no two nodes gain from sharing a community, nothing is lost by leaving each alone.
      if (count == static_cast<Index>(nodes_.size())) break;
      for (const Label node : linked) result[node] = parts[result[node]];
      contract(parts, count);
    }
    // A community takes the number of one of its nodes, which no node without links has.
    Labels names(level_.n());
    for (const Label node : linked) names[result[node]] = node;
    for (const Label node : linked) result[node] = names[result[node]];
    return std::accumulate(level_.strengths, level_.strengths + level_.bounds[level_.n()], 0.0);
  }

 private:
  // Returns the nodes in a random order. In a large graph, runs of them stay together, since they
  // are close in memory.
  Labels shuffled() {
    constexpr Index kFewestRuns = 1024, kLongestRun = 256;
    const auto count = static_cast<Index>(nodes_.size());
    const Index length = std::clamp<Index>(count / kFewestRuns, 1, kLongestRun);
    Labels runs(ceil_div(count, length)), order;
    std::iota(runs.begin(), runs.end(), 0);
    generator_.shuffle(runs.data(), static_cast<Index>(runs.size()));
    order.reserve(count);
    for (const Label run : runs) {
      const Index size = std::min(length, count - run * length);
      order.insert(order.end(), &nodes_[run * length], &nodes_[run * length] + size);
      generator_.shuffle(&order.back() + 1 - size, size);
    }
    return order;
  }

  // Flags the nodes that may gain from a move, by a bound that needs no tally.
  std::vector<std::uint8_t> restless(const std::vector<double>& totals) const {
    std::vector<std::uint8_t> flags(level_.n());
    pool_.for_each(Chunks(level_.n(), level_.cycles_per_node()), [&](Index begin, Index end) {
      const Label *labels = labels_.data(), *targets = level_.targets;
      for (Index node = begin; node < end; ++node) {
        const Label own = labels[node];
        const double size = level_.sizes[node], cost = penalty_ * size * (totals[own] - size);
        T lead = 0;  // of the links inside over those outside
        for (Index at = level_.bounds[node]; at < level_.bounds[node + 1]; ++at) {
          const auto sign = static_cast<T>(2 * static_cast<int>(labels[targets[at]] == own) - 1);
          lead += sign * level_.strengths[at];
        }
        flags[node] = static_cast<std::uint8_t>(lead < cost);
      }
    });
    return flags;
  }

  // Moves nodes to their best communities. A node is visited again if a neighbour has left it.
  void move(const Labels& order) {
    const Index n = level_.n();
    std::vector<double> totals(n);
    Labels counts(n), empty;
    for (const Label node : nodes_) {
      totals[labels_[node]] += level_.sizes[node], ++counts[labels_[node]];
    }
    for (Label community = 0; community < n; ++community) {
      if (counts[community] == 0) empty.push_back(community);
    }
    std::vector<std::uint8_t> is_queued = restless(totals);
    Labels queue(n + kLater + 1), next(queue);
    Index length = 0, visits = 0;
    for (const Label node : order) queue[length] = node, length += is_queued[node];
    // In a large graph, the late sweeps do slowly what the next levels do at once.
    constexpr Index kFreeVisits = 20000;
    const Index most_visits = kFreeVisits + 3 * static_cast<Index>(order.size()) / 2;
    const Watch& watch = Watch::current();
    tallies_.lend([&](Tally<T>& tally) {
      Label* labels = labels_.data();
      const Label* targets = level_.targets;
      for (Index waiting = 0; length > 0 && visits < most_visits;
           queue.swap(next), length = std::exchange(waiting, 0)) {
        visits += length;
        for (Index turn = 0; turn < length; ++turn) {
          watch.check();
          level_.prefetch(queue[turn + kSoon], queue[turn + kLater]);
          const Label node = queue[turn], own = labels[node];
          const Index begin = level_.bounds[node], end = level_.bounds[node + 1];
          is_queued[node] = 0;
          tally.add(level_.strengths, begin, end, [&](Index at) {
            const Label community = labels[targets[at]];
            __builtin_prefetch(&totals[community]);
            return community;
          });
          level_.prefetch_at_links(queue[turn + 1], labels);
          const double size = level_.sizes[node], rate = penalty_ * size;
          const double rest = counts[own] == 1 ? 0 : totals[own] - size;
          const Label best = best_move(tally, totals.data(), own, rate, rest);
          if (best == own) continue;
          totals[own] = rest;
          if (--counts[own] == 0) empty.push_back(own);
          if (best < 0) {
            labels[node] = empty.back(), empty.pop_back();
          } else {
            labels[node] = best;
          }
          const Label joined = labels[node];
          totals[joined] += size, ++counts[joined];
          for (Index at = begin; at < end; ++at) {
            const Label other = targets[at];
            const auto wakes =
                static_cast<std::uint8_t>(tally.met()[at - begin] != joined) > is_queued[other];
            next[waiting] = other, waiting += wakes ? 1 : 0;
            is_queued[other] |= static_cast<std::uint8_t>(wakes);
          }
        }
      }
    });
  }

  // Returns the community that a node should be in, or -1 for a new one. `rest` is the size of its
  // own without it, and `rate` its cost for each unit of size that it joins.
  EMJAX_INLINE static Label best_move(Tally<T>& tally, const double* totals, Label own, double rate,
                                      double rest) {
    // Two rounded sums of one link may differ, and such a gain could make the moves go in a ring.
    constexpr double kMargin = 1 + 64 * static_cast<double>(kEpsilon<T>);
    double most = tally[own] * kMargin - rate * rest / kMargin;
    Label best = most < 0 ? -1 : own;
    most = std::max(most, 0.0);
    tally.drain([&](Label community, T strength) EMJAX_INLINE {
      const double gain = strength - rate * totals[community];
      best = gain > most ? community : best, most = max(gain, most);
    });
    return best;
  }

  // Cuts each community into parts, which are named by one of their nodes. A node that is still
  // alone joins the linked part that gains most from it, so every part is connected.
  Labels cut(const Members& communities) {
    Labels parts(level_.n());
    std::iota(parts.begin(), parts.end(), 0);
    std::vector<double> totals(level_.sizes);
    std::vector<std::uint8_t> is_joined(level_.n());
    const auto count = static_cast<Index>(communities.bounds.size()) - 1;
    const double cycles = 2 * level_.cycles_per_node() * level_.n() / static_cast<double>(count);
    pool_.for_each(Chunks(count, cycles), [&](Index first, Index last) {
      tallies_.lend([&](Tally<T>& tally) {
        const Watch& watch = Watch::current();
        const Label *labels = labels_.data(), *targets = level_.targets;
        const Label* members = communities.all.data();
        for (Index turn = communities.bounds[first]; turn < communities.bounds[last]; ++turn) {
          watch.check();
          level_.prefetch(members[turn + kSoon], members[turn + kLater]);
          const Label node = members[turn], community = labels[node];
          if (is_joined[node] != 0) continue;
          // Links that leave the community count for the node itself, which is passed over.
          tally.add(level_.strengths, level_.bounds[node], level_.bounds[node + 1], [&](Index at) {
            const Label other = targets[at], is_inside = labels[other] == community ? -1 : 0;
            return parts[node ^ ((node ^ other) & is_inside)];
          });
          const double rate = penalty_ * level_.sizes[node];
          const auto size = std::exchange(totals[node], kInfinity<double>);
          double most = -std::numeric_limits<double>::min();
          Label best = node;
          tally.drain([&](Label part, T strength) EMJAX_INLINE {
            const double gain = strength - rate * totals[part];
            best = gain > most ? part : best, most = max(gain, most);
          });
          totals[node] = 0, totals[best] += size;
          parts[node] = best, is_joined[best] = static_cast<std::uint8_t>(best != node);
        }
      });
    });
    return parts;
  }

  // Makes the parts the nodes of the next level. Each starts in the community that it was cut from.
  void contract(const Labels& parts, Index count) {
    const Members members(nodes_, parts, count);
    Level<T> next{nullptr, nullptr, nullptr, std::vector<double>(count)};
    Labels labels(count);
    Label* bounds = (next.own_bounds = Buffer<Label>(count + 1)).data();
    const Chunks chunks(count, level_.cycles_per_node() * level_.n() / static_cast<double>(count));
    std::vector<std::pair<Labels, std::vector<T>>> found(chunks.count);
    pool_.for_each(chunks, [&](Index begin, Index end) {
      tallies_.lend([&](Tally<T>& tally) {
        auto& [others, strengths] = found[begin / chunks.size];
        Index length = 0;
        const Label *targets = level_.targets, *all = members.all.data(), *groups = parts.data();
        for (Index part = begin; part < end; ++part) {
          for (Index turn = members.bounds[part]; turn < members.bounds[part + 1]; ++turn) {
            level_.prefetch(all[turn + kSoon], all[turn + kLater]);
            const Label node = all[turn];
            tally.add(level_.strengths, level_.bounds[node], level_.bounds[node + 1],
                      [=](Index at) { return groups[targets[at]]; });
            next.sizes[part] += level_.sizes[node];
          }
          labels[part] = labels_[all[members.bounds[part]]];
          if (const auto room = static_cast<std::size_t>(length + tally.count());
              room >= others.size()) {
            others.resize(2 * room + 1), strengths.resize(others.size());
          }
          const Index added =
              tally.drain(&others[length], &strengths[length], static_cast<Label>(part));
          bounds[part + 1] = static_cast<Label>(added), length += added;
        }
      });
    });
    bounds[0] = 0;
    std::partial_sum(bounds, bounds + count + 1, bounds);
    Label* targets = (next.own_targets = Buffer<Label>(bounds[count])).data();
    T* strengths = (next.own_strengths = Buffer<T>(bounds[count])).data();
    pool_.for_each(chunks, [&](Index begin, Index end) {
      const auto& links = found[begin / chunks.size];
      std::copy_n(links.first.data(), bounds[end] - bounds[begin], targets + bounds[begin]);
      std::copy_n(links.second.data(), bounds[end] - bounds[begin], strengths + bounds[begin]);
    });
    next.bounds = bounds, next.targets = targets, next.strengths = strengths;
    level_ = std::move(next), labels_ = std::move(labels);
    nodes_.resize(count);
    std::iota(nodes_.begin(), nodes_.end(), 0);
  }

  Level<T> level_;
  Labels labels_, nodes_;
  double penalty_;
  Generator generator_;
  const Pool& pool_;
  Tallies<T> tallies_;
};

// The graph comes from the pass `adjacency`, and is trusted.
template <class T>
void leiden(Call& call) {
  const auto sizes = call.input<T>("n"), penalties = call.input<T>("");
  const auto starts = call.input<Label>("n"), skips = call.input<Label>("");
  const auto seeds = call.input<std::uint32_t>("");
  const Index n = call.length('n');
  call.set_length('b', n + 1);
  const auto bounds = call.input<Label>("b"), targets = call.input<Label>("l");
  const auto strengths = call.input<T>("l");
  const auto results = call.output<Label>("n");
  const auto cuts = call.output<T>("");
  call.for_each_problem(50.0 * (n + call.length('l')), [&](Index p, const Pool& pool) {
    Labels labels(starts[p], starts[p] + n);
    for (Label& label : labels) label = std::clamp<Label>(label, 0, static_cast<Label>(n - 1));
    if (*skips[p] != 0) {
      std::copy(labels.begin(), labels.end(), results[p]), *cuts[p] = 0;
      return;
    }
    Level<T> level{bounds[p], targets[p], strengths[p], {sizes[p], sizes[p] + n}};
    Iteration<T> iteration(std::move(level), std::move(labels), *penalties[p], *seeds[p], pool);
    *cuts[p] = static_cast<T>(iteration.run(results[p]));
  });
}

EMJAX_PASS(leiden);

}  // namespace
}  // namespace emjax
