// The pass `adjacency`: from the compressed rows of a matrix S to those of S + Sᵀ, with each link
// once in a row, and none that is 0 or on the diagonal. It also gives the sum of each row.
//
// The nodes get new numbers, their *places*, breadth first. Linked nodes then lie close together in
// memory, which makes every later pass over a large graph several times faster.
#include <numeric>

#include "graphs/tally.h"
#include "runtime/call.h"

namespace emjax {
namespace {

// Entry (i, j) counts as its value times `factors[i] * factors[j]`.
template <class T>
struct Half {
  const T *values, *factors;
  const Label *columns, *starts, *ends;
  Index n, size;

  template <class Visit>
  EMJAX_INLINE void visit_row(Index i, Visit visit) const {
    const Index end = std::min<Index>(ends[i], size);
    for (Index at = std::max(starts[i], 0); at < end; ++at) {
      const Index j = std::clamp<Index>(columns[at], 0, n - 1);
      const T value = values[at] * (factors[i] * factors[j]);
      if (j != i && value >= std::numeric_limits<T>::min()) visit(static_cast<Label>(j), value);
    }
  }
};

// The rows of S + Sᵀ by the nodes' own numbers, with gaps between them.
template <class T>
class Symmetric {
 public:
  Symmetric(const Half<T>& half, const Pool& pool)
      : n_(half.n), spans_(n_), targets_(2 * half.size), strengths_(2 * half.size) {
    transpose(half);
    Tallies<T> tallies(n_);
    pool.for_each(Chunks(n_, 10 + 20.0 * half.size / n_), [&](Index begin, Index end) {
      tallies.lend([&](Tally<T>& tally) {
        Label* targets = targets_.data();
        T* strengths = strengths_.data();
        for (auto i = static_cast<Label>(begin); i < end; ++i) {
          const Label first = spans_[i].first;
          Label last = spans_[i].second;
          half.visit_row(i,
                         [&](Label j, T value) { targets[last] = j, strengths[last++] = value; });
          tally.add(strengths, first, last, [&](Index at) { return targets[at]; });
          spans_[i].second =
              first + static_cast<Label>(tally.drain(targets + first, strengths + first, i));
        }
      });
    });
  }

  // Writes the rows by place. Nodes without links come last, so they move no other.
  void write(Label* places, Label* bounds, Label* targets, T* strengths, T* degrees) const {
    constexpr Index kSoon = 4, kLater = 8;
    std::vector<Label> nodes(n_ + kLater);
    std::fill_n(places, n_, -1);
    Label count = 0, size = bounds[0] = 0;
    const auto place_of = [&](Label node) {
      if (places[node] < 0) nodes[places[node] = count++] = node;
      return places[node];
    };
    const Watch& watch = Watch::current();
    for (Index place = 0, turn = 0; place < n_; ++place) {
      watch.check();
      // A new component starts at the next node that has links, or after those, at any that is
      // left.
      for (; place == count; ++turn) {
        const auto node = static_cast<Label>(turn % n_);
        const bool is_due = turn >= n_ || spans_[node].first < spans_[node].second;
        if (is_due && places[node] < 0) nodes[places[node] = count++] = node;
      }
      __builtin_prefetch(&spans_[nodes[place + kLater]]);
      for (const Label at :
           {spans_[nodes[place + kSoon]].first, spans_[nodes[place + kSoon]].second}) {
        __builtin_prefetch(&targets_[at]), __builtin_prefetch(&strengths_[at]);
      }
      const auto [first, last] = spans_[nodes[place]];
      std::transform(&targets_[first], &targets_[last], targets + size, place_of);
      std::copy(&strengths_[first], &strengths_[last], strengths + size);
      degrees[place] = static_cast<T>(std::accumulate(&strengths_[first], &strengths_[last], 0.0));
      bounds[place + 1] = size += last - first;
    }
  }

 private:
  // Lists each row of Sᵀ, followed by room for that of S.
  void transpose(const Half<T>& half) {
    const Watch& watch = Watch::current();
    std::vector<Index> counts(n_);
    for (Index i = 0; i < n_; ++i) {
      watch.check();
      Index count = 0;
      half.visit_row(i, [&](Label j, T /*value*/) { ++counts[j], ++count; });
      counts[i] += count;
    }
    Index size = 0;
    for (Index i = 0; i < n_; size += counts[i++]) {
      spans_[i].first = spans_[i].second = static_cast<Label>(size);
    }
    if (size > 2 * half.size) throw std::invalid_argument("the rows overlap");
    Label* targets = targets_.data();
    T* strengths = strengths_.data();
    for (Index i = 0; i < n_; ++i) {
      watch.check();
      half.visit_row(i, [&](Label j, T value) {
        const Index at = spans_[j].second++;
        targets[at] = static_cast<Label>(i), strengths[at] = value;
      });
    }
  }

  Index n_;
  std::vector<std::pair<Label, Label>> spans_;  // where each row starts and ends
  Buffer<Label> targets_;
  Buffer<T> strengths_;
};

template <class T>
void adjacency(Call& call) {
  const auto values = call.input<T>("z");
  const auto columns = call.input<Label>("z"), starts = call.input<Label>("n"),
             ends = call.input<Label>("n");
  const auto factors = call.input<T>("n");
  const Index n = call.length('n'), size = call.length('z');
  call.set_length('b', n + 1), call.set_length('l', 2 * size);
  const auto places = call.output<Label>("n"), bounds = call.output<Label>("b"),
             targets = call.output<Label>("l");
  const auto strengths = call.output<T>("l"), degrees = call.output<T>("n");
  call.for_each_problem(40.0 * size, [&](Index p, const Pool& pool) {
    const Half<T> half{values[p], factors[p], columns[p], starts[p], ends[p], n, size};
    Symmetric<T>(half, pool).write(places[p], bounds[p], targets[p], strengths[p], degrees[p]);
    const Index used = bounds[p][n];
    pool.for_each(Chunks(2 * size - used, 4), [&](Index begin, Index end) {
      std::fill_n(targets[p] + used + begin, end - begin, 0);
      std::fill_n(strengths[p] + used + begin, end - begin, 0);
    });
  });
}

EMJAX_PASS(adjacency);

}  // namespace
}  // namespace emjax
