// The passes over a sparse, symmetric graph, for spectral methods: `graph_product` multiplies it
// with a few vectors, `chebyshev` applies a polynomial of it, and `components` finds its connected
// components.
#include "graphs/union_find.h"
#include "runtime/rows.h"

namespace emjax {
namespace {

// A graph in two parts. Each row gathers from its m neighbours. Then each of the first `count`
// links adds its strength times the row at its source to the row at its target.
template <class T>
struct Graph {
  const T *values, *strengths;
  const Label *neighbors, *sources, *targets;
  Index n, m, count;

  Index row(Label given) const { return std::clamp<Index>(given, 0, n - 1); }
};

// Takes the inputs of a graph from the call, and returns a function that gives a problem's graph.
template <class T>
auto take_graphs(Call& call) {
  const auto values = call.input<T>("nm");
  const auto neighbors = call.input<Label>("nm");
  const auto sources = call.input<Label>("l"), targets = call.input<Label>("l");
  const auto strengths = call.input<T>("l");
  const auto counts = call.input<Label>("");
  return [=, &call](Index p) {
    const Index count = std::min<Index>(*counts[p], call.length('l'));
    return Graph<T>{values[p],  strengths[p],     neighbors[p],     sources[p],
                    targets[p], call.length('n'), call.length('m'), count};
  };
}

template <class T>
void graph_product(Call& call) {
  const auto vectors = call.input<T>("np");
  const auto graphs = take_graphs<T>(call);
  const auto products = call.output<T>("np");
  const Index n = call.length('n'), m = call.length('m'), width = call.length('p');
  const double cycles = 2.0 * static_cast<double>(m * ceil_div(width, kLanes<T>) + 4);
  call.for_each_problem(n * cycles, [&](Index p, const Pool& pool) {
    const Graph<T> graph = graphs(p);
    const T* x = vectors[p];
    T* out = products[p];
    pool.for_each(Chunks(n, cycles), [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        in_vectors<T>(width, [&](Index a, auto read) EMJAX_INLINE {
          Vec<T> sum{};
          for (Index at = i * m; at < (i + 1) * m; ++at) {
            sum += graph.values[at] * read(x + graph.row(graph.neighbors[at]) * width + a);
          }
          store_first(out + i * width + a, sum, std::min(kLanes<T>, width - a));
        });
      }
    });
    const Watch& watch = Watch::current();
    for (Index at = 0; at < graph.count; ++at) {
      watch.check();
      const T* __restrict from = x + graph.row(graph.sources[at]) * width;
      T* __restrict to = out + graph.row(graph.targets[at]) * width;
      const T factor = graph.strengths[at];
      for (Index a = 0; a < width; ++a) to[a] += factor * from[a];
    }
  });
}

// The matrix factor · (diagonal - graph), laid out for many products. Rows are placed breadth
// first, so that neighbours are close in memory, and each holds all its entries, padded to fours.
template <class T>
class PackedMatrix {
 public:
  PackedMatrix(const Graph<T>& graph, const T* diagonal, T factor) : starts_(graph.n + 1) {
    const Index n = graph.n, m = graph.m;
    const Watch& watch = Watch::current();
    std::vector<Label> places(n, -1);
    const auto visit = [&](Index row) {
      if (places[row] >= 0) return;
      places[row] = static_cast<Label>(rows.size()), rows.push_back(static_cast<Label>(row));
    };
    for (Index at = 0, root = 0; at < n; ++at) {
      watch.check();
      while (at == static_cast<Index>(rows.size())) visit(root++);
      for (Index j = 0; j < m; ++j) visit(graph.row(graph.neighbors[rows[at] * m + j]));
    }
    std::vector<Index> ends(n, m + 1);
    for (Index at = 0; at < graph.count; ++at) ++ends[places[graph.row(graph.targets[at])]];
    for (Index at = 0; at < n; ++at) starts_[at + 1] = starts_[at] + round_up(ends[at], 4);
    entries_ = Buffer<Entry>(starts_[n]);
    for (Index at = 0; at < n; ++at) {
      watch.check();
      const Index row = rows[at];
      Index& end = ends[at] = starts_[at];
      std::fill_n(&entries_[starts_[at + 1] - 4], 4, Entry{0, static_cast<Label>(at)});
      entries_[end++] = {factor * diagonal[row], static_cast<Label>(at)};
      for (Index j = row * m; j < (row + 1) * m; ++j) {
        entries_[end++] = {-factor * graph.values[j], places[graph.row(graph.neighbors[j])]};
      }
    }
    for (Index at = 0; at < graph.count; ++at) {
      watch.check();
      const Entry entry{-factor * graph.strengths[at], places[graph.row(graph.sources[at])]};
      entries_[ends[places[graph.row(graph.targets[at])]]++] = entry;
    }
  }

  // Sets out = gain · (this x) - out at some places. Both arrays have a vector for each place.
  void step(const T* x, T gain, T* out, Index begin, Index end) const {
    const Entry *entries = entries_.data(), *entry = entries + starts_[begin];
    for (Index at = begin; at < end; ++at) {
      Vec<T> sums[4] = {};
      for (const Entry* last = entries + starts_[at + 1]; entry < last; entry += 4) {
        EMJAX_UNROLL
        for (int j = 0; j < 4; ++j)
          sums[j] += entry[j].value * load(x + entry[j].place * kLanes<T>);
      }
      T* result = out + at * kLanes<T>;
      store(result, ((sums[0] + sums[1]) + (sums[2] + sums[3])) * gain - load(result));
    }
  }

  std::vector<Label> rows;  // at each place

 private:
  struct Entry {
    T value;
    Label place;
  };

  std::vector<Index> starts_;
  Buffer<Entry> entries_;
};

// Multiplies vectors by the Chebyshev polynomial of degree 2 · rounds + 1 in the matrix factor ·
// (diagonal - graph).
template <class T>
void chebyshev(Call& call) {
  const auto vectors = call.input<T>("np"), diagonals = call.input<T>("n"),
             factors = call.input<T>("");
  const auto rounds = call.input<Label>("");
  const auto graphs = take_graphs<T>(call);
  const auto results = call.output<T>("np");
  const Index n = call.length('n'), width = call.length('p');
  const double cycles = 8.0 + static_cast<double>(call.length('m'));
  call.for_each_problem(50 * n * cycles, [&](Index p, const Pool& pool) {
    const PackedMatrix<T> matrix(graphs(p), diagonals[p], *factors[p]);
    constexpr Label kMostRounds = 1 << 16;
    const Index groups = ceil_div(width, kLanes<T>),
                degree = 2 * std::clamp(*rounds[p], 0, kMostRounds) + 1;
    // Groups of columns are independent, so each gets a thread. Only if they are too few is each
    // product split, which makes the threads wait for each other.
    const Pool alone;
    const Pool& inner = groups >= pool.threads() ? alone : pool;
    pool.for_each(Chunks(groups, n * cycles * degree), [&](Index first, Index last) {
      const Watch& watch = Watch::current();
      const Buffer<T> both(2 * n, kLanes<T>);
      for (Index a = first * kLanes<T>; a < last * kLanes<T>; a += kLanes<T>) {
        const Index count = std::min(kLanes<T>, width - a);
        const T* given = vectors[p] + a;
        T *newer = both.data(), *older = newer + n * kLanes<T>, *result = results[p] + a;
        for (Index at = 0; at < n; ++at) {
          watch.check();
          store(newer + at * kLanes<T>, load_first(given + matrix.rows[at] * width, count));
          store(older + at * kLanes<T>, Vec<T>{});
        }
        for (Index done = 0; done < degree; ++done) {
          inner.for_each(Chunks(n, cycles), [&](Index begin, Index end) {
            matrix.step(newer, done == 0 ? 1 : 2, older, begin, end);
          });
          std::swap(newer, older);
        }
        for (Index at = 0; at < n; ++at) {
          watch.check();
          store_first(result + matrix.rows[at] * width, load(newer + at * kLanes<T>), count);
        }
      }
    });
  });
}

// Gives the first node of each node's connected component.
template <class T>
void components(Call& call) {
  call.set_length('2', 2);
  const auto ends = call.input<Label>("l2");
  const auto firsts = call.output<Label>("n");
  const Index n = call.length('n'), count = call.length('l');
  call.for_each_problem(20.0 * count, [&](Index p, const Pool& /*pool*/) {
    const Label* edges = ends[p];
    Label* first = firsts[p];
    UnionFind sets(n);
    const auto node = [&](Index at) { return std::clamp<Index>(edges[at], 0, n - 1); };
    const Watch& watch = Watch::current();
    for (Index at = 0; at < count; ++at) {
      watch.check();
      sets.join(node(2 * at), node(2 * at + 1));
    }
    for (Index i = 0; i < n; ++i) first[i] = static_cast<Label>(sets.find(i));
  });
}

EMJAX_PASS(graph_product);
EMJAX_PASS(chebyshev);
EMJAX_PASS(components);

}  // namespace
}  // namespace emjax
