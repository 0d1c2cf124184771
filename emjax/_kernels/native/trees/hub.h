// What graph_linkage.cc keeps for a *hub*: a large cluster that takes in small ones, one by one.
//
// Measuring all its edges again after each merge would take quadratic time. But its centre hardly
// moves, so an edge gets a lower bound that holds until the centre has drifted some way. Edges to
// copies of one cluster would always tie, so they form a *bundle*, of which only the first counts.
#pragma once

#include <queue>
#include <set>
#include <unordered_map>
#include <vector>

#include "runtime/simd.h"

namespace emjax {

struct Hub {
  // The bound that an edge got at its `version` holds until the drift is above `drift`.
  struct Deadline {
    double drift;
    Index edge;
    std::uint32_t version;

    bool operator<(const Deadline& other) const { return drift > other.drift; }
  };

  std::unordered_map<Label, Index> edges;  // by the cluster at their other end
  double drift = 0;                        // the length of the path of the centre
  std::priority_queue<Deadline> deadlines;
  std::unordered_map<std::size_t, std::set<Index>> bundles;  // by a hash of the other end
};

// An edge's standing with the hubs at its ends.
struct HubEdge {
  std::uint32_t version = 0;  // which rises whenever its bound is dropped
  Label hub = -1;             // the one in whose `bundle` it is, if any
  std::size_t bundle = 0;
};

}  // namespace emjax
