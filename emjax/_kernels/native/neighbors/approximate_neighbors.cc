// The pass `approximate_neighbors`: as `neighbors`, in time that is about linear in the rows. Its
// points are (n, d).
//
// It has one operation, the join, which measures all pairs of a small set of rows in low precision,
// and offers each to both. Some sets are small cells of close rows. The others are each row's
// neighbours, both ways, as in NN-Descent (Dong, Moses and Li, 2011). Other rows that ask walk the
// finished graph. After each round the recall is measured on a sample, and a round that falls short
// is followed by a wider one. If that would cost as much as the exact search, that is run instead.
#include <numeric>

#include "neighbors/candidate_lists.h"
#include "neighbors/cells.h"
#include "neighbors/nearest_neighbors.h"

namespace emjax {
namespace {

// With fewer rows or features than these, the exact search is as fast.
constexpr Index kFewestRows = 12000, kFewestFeatures = 9, kRowsPerNeighbor = 256;
// Neighbours of neighbours cannot reach a group that no list leads to, so each round has new cells.
constexpr Index kCellSize = 160, kFirstSetsOfCells = 4, kLaterSetsOfCells = 2;
// A round's width is how many of each row's nearest it joins. The first is about m, within these.
constexpr Index kLeastWidth = 10, kMostFirstWidth = 24;
// A list has so many more entries than a round joins, from which the next one widens.
constexpr Index kSpare = 2;
// On a sample of this size, a true recall of 0.98 is about two standard errors below the goal.
constexpr Index kSampleSize = 512;
constexpr double kRecall = 0.986;

using Places = std::vector<Label>;

// One thread's scratch for joins.
template <class T>
class Joiner {
 public:
  Joiner(const RoughRows<T>& rows, CandidateLists& lists, Index most)
      : rows_(rows),
        lists_(lists),
        stride_(round_up(most, kBlock)),
        members_(stride_ + kBlock, -1),
        squares_(stride_, stride_),
        picks_(stride_ + kBlock) {}

  // Adds a place to the set, unless it is there already.
  EMJAX_INLINE void add(Label place) {
    if (includes(members_.data(), count_, place)) return;
    members_[count_++] = place;
    rows_.prefetch(place), lists_.prefetch(place);
  }

  Index count() const { return count_; }

  // Joins the first `fresh` members with all of them, and empties the set. Returns the pairs.
  Index join(Index fresh) {
    const Index count = std::exchange(count_, 0), padded = round_up(count, kBlock);
    Label* members = members_.data();
    std::fill(members + count, members + padded, members[0]);
    for (Index j = 0; j < padded; j += kBlock) {
      for (Index i = 0; i <= j && i < fresh; i += kBlock)
        measure(i, std::min(kBlock, fresh - i), j);
    }
    for (Index i = 0; i < count; ++i) {
      float* squares = &squares_[i * stride_];
      std::fill(squares + count, squares + padded, kInfinity<float>);
      const Index known = round_up(fresh, kBlock);
      lists_.offer(members[i], members, squares, i < known ? padded : known, picks_.data());
    }
    std::fill_n(members, padded, -1);
    return fresh * (2 * count - fresh) / 2;
  }

 private:
  // Fills the block of the table at (i, j), of which only `count` rows are wanted, and its mirror.
  void measure(Index i, Index count, Index j) {
    Vec<float> block[kBlock];
    std::fill_n(block, kBlock, splat(kInfinity<float>));
    rows_.measure(&members_[i], count, &members_[j], block);
    for (Index a = 0; a < kBlock; ++a) store(&squares_[(i + a) * stride_ + j], block[a]);
    transpose<float>(block);
    for (Index a = 0; a < kBlock; ++a) {
      float* mirror = &squares_[(j + a) * stride_ + i];
      store(mirror, i == j ? min(block[a], load(mirror)) : block[a]);
    }
  }

  const RoughRows<T>& rows_;
  CandidateLists& lists_;
  Index stride_, count_ = 0;
  Places members_;
  Buffer<float> squares_;
  Buffer<int> picks_;
};

// The first `width` entries of the lists, as they were at the start of a round, in both directions.
// A link is a place, or its complement if it has been used before.
struct Links {
  Links(const CandidateLists& lists, Index n, Index width, const Pool& pool)
      : width(width), forward(n, width), backward(n, width), bounds(n + 2) {
    pool.for_each(Chunks(n, 4.0 * width), [&](Index begin, Index end) {
      for (Index place = begin; place < end; ++place) {
        const CandidateList list = lists[place];
        for (Index j = 0; j < width; ++j) {
          forward[place * width + j] = list.is_new(j) ? list.places[j] : ~list.places[j];
          list.use(j);
        }
      }
    });
    const Label* links = forward.data();
    for (Index at = 0; at < n * width; ++at) ++bounds[place_of(links[at]) + 2];
    std::partial_sum(bounds.begin(), bounds.end(), bounds.begin());
    const Watch& watch = Watch::current();
    for (Label place = 0; place < n; ++place) {
      watch.check();
      for (const Label* link = links + place * width; link < links + (place + 1) * width; ++link) {
        backward[bounds[place_of(*link) + 1]++] = *link < 0 ? ~place : place;
      }
    }
  }

  static Label place_of(Label link) { return link < 0 ? ~link : link; }

  Index width;
  Buffer<Label> forward, backward;
  std::vector<Index> bounds;  // of each place's links in `backward`
};

// The rows are held at *places*: first the n that are present, and then any that only ask.
template <class T>
class Search {
 public:
  // `numbers` has the row at each place.
  Search(const Rows<T>& rows, Places numbers, Index n, Index m, const Pool& pool)
      : pool_(pool),
        numbers_(std::move(numbers)),
        n_(n),
        m_(m),
        all_(static_cast<Index>(numbers_.size())),
        rows_(in_cells(rows), rows.d, pool),
        lists_(all_, std::max(m, kLeastWidth) + 1, pool) {}

  // Returns false if it has given up.
  bool run(const Neighbors<T>& found) {
    const auto descend = [&](Index width) {
      const Index pairs = join_cells(sets_ == 0 ? kFirstSetsOfCells : kLaterSetsOfCells);
      return pairs + join_neighbors(width);
    };
    const auto walk = [&](Index width) { return walk_from(n_, all_, width); };
    if (!refine(0, n_, descend) || (all_ > n_ && !refine(n_, all_, walk))) return false;
    write(all_ > n_ ? n_ : 0, all_, found);
    return true;
  }

 private:
  static std::vector<const T*> values_at(const Rows<T>& rows, const Places& numbers) {
    std::vector<const T*> values(numbers.size());
    std::transform(numbers.begin(), numbers.end(), values.begin(),
                   [&](Label i) { return rows[i]; });
    return values;
  }

  // Renumbers the present places so that close ones are close in memory, and returns their values.
  std::vector<const T*> in_cells(const Rows<T>& rows) {
    const RoughRows<T> given(values_at(rows, numbers_), rows.d, pool_);
    Places order(n_);
    std::iota(order.begin(), order.end(), 0);
    CellCutter<T>(given, order.data(), n_, kCellSize, 0).cut(pool_, [](const auto& /*cells*/) {});
    for (Label& place : order) place = numbers_[place];
    std::copy(order.begin(), order.end(), numbers_.begin());
    return values_at(rows, numbers_);
  }

  // Joins the rows of each cell, for so many new sets of cells. Returns the cost in pairs.
  Index join_cells(Index sets) {
    Places order(n_);
    for (Index set = 0; set < sets; ++set) {
      std::iota(order.begin(), order.end(), 0);
      const CellCutter<T> cutter(rows_, order.data(), n_, kCellSize, ++sets_);
      cutter.cut(pool_, [&](const std::vector<Cell>& cells) {
        Joiner<T> joiner(rows_, lists_, kCellSize);
        for (const Cell& cell : cells) {
          Watch::current().check();
          for (Index at = cell.begin; at < cell.end; ++at) joiner.add(order[at]);
          joiner.join(cell.size());
        }
      });
    }
    return sets * n_ * kCellSize / 2;
  }

  // Calls `round(width)` for these places until the recall is reached. It returns its cost in
  // pairs.
  template <class Round>
  bool refine(Index begin, Index end, Round round) {
    const std::vector<float> radii = true_radii(begin, end);
    // The exact search measures half of all pairs, at a third of the cost of these.
    Index budget = (end - begin) * n_ / 6, width = std::clamp(m_ - 1, kLeastWidth, kMostFirstWidth);
    for (; recall(begin, end, radii) < kRecall; width += std::max<Index>(2, width / 6)) {
      if (budget < 0 || width * width > n_) return false;
      if (width + kSpare > lists_.size()) lengthen_lists(width + kSpare);
      budget -= round(width);
    }
    return true;
  }

  static Label sampled(Index begin, Index end, Index i) {
    return static_cast<Label>(begin + (2 * i + 1) * (end - begin) / (2 * kSampleSize));
  }

  // Returns the squared distance from each sampled place to its true neighbour number m.
  std::vector<float> true_radii(Index begin, Index end) const {
    std::vector<float> radii(kSampleSize);
    constexpr Index kTogether = 32;
    const Chunks chunks(kSampleSize, n_ * rows_.cycles_per_pair(), kTogether);
    pool_.for_each(chunks, [&](Index first, Index last) {
      const Index count = last - first;
      const CandidateLists lists(count, m_, Pool());
      Places places(count);
      for (Index i = 0; i < count; ++i) places[i] = sampled(begin, end, first + i);
      const Buffer<Vec<float>> squares(count);
      const Watch& watch = Watch::current();
      for (Index start = 0; start < n_; start += kBlock) {
        watch.check();
        Label block[kBlock];
        for (Index j = 0; j < kBlock; ++j)
          block[j] = static_cast<Label>(std::min(start + j, n_ - 1));
        rows_.measure(places.data(), count, block, squares.data());
        for (Index i = 0; i < count; ++i) {
          for_each_bit(not_above<float>(squares[i], splat(lists[i].reach(m_))), [&](int j) {
            if (start + j < n_) lists[i].insert(squares[i][j], block[j]);
          });
        }
      }
      for (Index i = 0; i < count; ++i) radii[first + i] = lists[i].reach(m_);
    });
    return radii;
  }

  double recall(Index begin, Index end, const std::vector<float>& radii) const {
    Index found = 0;
    for (Index i = 0; i < kSampleSize; ++i) {
      const CandidateList list = lists_[sampled(begin, end, i)];
      for (Index j = 0; j < m_; ++j)
        found += list.keys[j] <= CandidateList::key_of(radii[i]) ? 1 : 0;
    }
    return static_cast<double>(found) / static_cast<double>(kSampleSize * m_);
  }

  void lengthen_lists(Index size) {
    CandidateLists longer(all_, size, pool_);
    pool_.for_each(Chunks(all_, size), [&](Index place, Index end) {
      for (; place < end; ++place) {
        std::copy_n(lists_[place].places, lists_.size(), longer[place].places);
        std::copy_n(lists_[place].keys, lists_.size(), longer[place].keys);
      }
    });
    lists_ = std::move(longer);
  }

  // Joins the neighbours of each place, leaving out the pairs of links that were both used before.
  Index join_neighbors(Index width) {
    const Links links(lists_, n_, width, pool_);
    Progress progress("neighbours", n_);
    std::atomic<Index> pairs{0};
    pool_.for_each(
        Chunks(n_, width * width * rows_.cycles_per_pair()), [&](Index begin, Index end) {
          // A hub's many backward links take turns at meeting its forward ones.
          const Index turn = 3 * width;
          Joiner<T> joiner(rows_, lists_, width + turn);
          Index measured = 0;
          for (Index place = begin; place < end; ++place) {
            const Label* forward = &links.forward[place * width];
            Index first = links.bounds[place];
            do {
              Watch::current().check();
              const Index last = std::min(first + turn, links.bounds[place + 1]);
              const auto add = [&](Label flip) EMJAX_INLINE {
                for (Index j = 0; j < width + last - first; ++j) {
                  const Label link =
                      (j < width ? forward[j] : links.backward[first + j - width]) ^ flip;
                  if (link >= 0) joiner.add(link);
                }
              };
              add(0);
              if (const Index fresh = joiner.count(); fresh > 0)
                add(-1), measured += joiner.join(fresh);
            } while ((first += turn) < links.bounds[place + 1]);
          }
          pairs += measured, progress.add(end - begin);
        });
    return pairs;
  }

  // Each of these places, which are in no list, meets a sample of the present ones. Then it meets
  // the neighbours of its best `width`, until none of those is new.
  Index walk_from(Index first, Index last, Index width) {
    const Links links(lists_, n_, std::min(lists_.size(), width + kLeastWidth), pool_);
    const Index entries = std::min(n_, 4 * width * width);
    std::atomic<Index> pairs{0};
    pool_.for_each(
        Chunks(last - first, entries * rows_.cycles_per_pair()), [&](Index begin, Index end) {
          std::vector<bool> is_met(n_);
          Places met;
          const auto meet = [&](Label other) {
            if (!is_met[other]) is_met[other] = true, met.push_back(other), rows_.prefetch(other);
          };
          for (auto place = static_cast<Label>(first + begin); place < first + end; ++place) {
            Watch::current().check();
            const CandidateList list = lists_[place];
            for (Index j = 0; j < width && list.places[j] != place; ++j) meet(list.places[j]);
            for (Index i = 0; i < entries; ++i) meet(static_cast<Label>(i * n_ / entries));
            list.clear(place);
            for (Index done = 0, j = 0; j < width;) {
              done = offer_all(place, met, done);
              for (j = 0; j < width && !list.is_new(j);) ++j;
              if (j == width) break;
              list.use(j);
              const Index from = list.places[j], start = links.bounds[from];
              for (Index at = 0; at < links.width; ++at) {
                meet(Links::place_of(links.forward[from * links.width + at]));
                if (start + at < links.bounds[from + 1])
                  meet(Links::place_of(links.backward[start + at]));
              }
            }
            pairs += static_cast<Index>(met.size());
            for (; !met.empty(); met.pop_back()) is_met[met.back()] = false;
          }
        });
    return pairs;
  }

  // Offers a place the others from `done` on, which it has not met before. Returns their end.
  Index offer_all(Label place, const Places& others, Index done) const {
    const auto count = static_cast<Index>(others.size());
    const CandidateList list = lists_[place];
    for (; done < count; done += kBlock) {
      Label block[kBlock];
      for (Index j = 0; j < kBlock; ++j) block[j] = others[std::min(done + j, count - 1)];
      Vec<float> squares;
      rows_.measure(&place, 1, block, &squares);
      for_each_bit(not_above<float>(squares, splat(list.reach(list.size))), [&](int j) {
        if (done + j < count) list.insert(squares[j], block[j]);
      });
    }
    return count;
  }

  // Measures the best of each list exactly, and writes them by the rows' own numbers.
  void write(Index first, Index last, const Neighbors<T>& found) const {
    pool_.for_each(Chunks(found.q, 4.0 * m_), [&](Index row, Index end) {
      for (; row < end; ++row) {
        std::fill_n(found.squares + row * m_, m_, kInfinity<T>);
        std::fill_n(found.rows + row * m_, m_, static_cast<Label>(row));
      }
    });
    constexpr float kRoughness = 1.005F;
    pool_.for_each(
        Chunks(last - first, 4 * m_ * rows_.cycles_per_pair()), [&](Index begin, Index end) {
          std::vector<std::pair<T, Label>> best;
          for (Index turn = begin; turn < end; ++turn) {
            const auto place = static_cast<Label>(first + turn);
            __builtin_prefetch(found.squares + numbers_[place] * m_, 1);
            __builtin_prefetch(found.rows + numbers_[place] * m_, 1);
            const CandidateList list = lists_[place];
            best.clear();
            for (Index j = 0; j < list.size && list.keys[j] != CandidateList::kEmpty; ++j) {
              if (j >= m_ && list.reach(j + 1) > list.reach(m_) * kRoughness) break;
              rows_.prefetch_exact(lists_[std::min<Index>(place + 1, last - 1)].places[j]);
              best.emplace_back(min(rows_.exact(place, list.places[j]), kInfinity<T>),
                                numbers_[list.places[j]]);
            }
            std::sort(best.begin(), best.end());
            for (Index j = 0; j < std::min<Index>(m_, best.size()); ++j) {
              const Index at = numbers_[place] * m_ + j;
              found.squares[at] = best[j].first, found.rows[at] = best[j].second;
            }
          }
        });
  }

  const Pool& pool_;
  Places numbers_;
  const Index n_, m_, all_;
  Index sets_ = 0;
  RoughRows<T> rows_;
  CandidateLists lists_;
};

// Returns whether the neighbours were found. If all rows ask, an absent one gets none.
template <class T>
bool search_roughly(const Space<T>& space, const Neighbors<T>& found, const Pool& pool) {
  Places present = space.present();
  const auto count = static_cast<Index>(present.size());
  const Index asking = found.q == space.n ? 0 : found.q;
  if (space.d < kFewestFeatures || std::min(count, found.q) < kFewestRows ||
      count < kRowsPerNeighbor * found.m || present.front() < asking) {
    return false;
  }
  const Rows<T> rows{space.points, nullptr, 1, space.n, space.d};
  for (Label row = 0; row < asking; ++row) present.push_back(row);
  return Search<T>(rows, std::move(present), count, found.m, pool).run(found);
}

template <class T>
void approximate_neighbors(Call& call) {
  const auto points = call.input<T>("nd"), weights = call.input<T>("n");
  const auto squares = call.output<T>("qm");
  const auto rows = call.output<Label>("qm");
  const Index n = call.length('n'), d = call.length('d'), q = call.length('q');
  call.for_each_problem(q * row_cycles<T>(d, n), [&](Index p, const Pool& pool) {
    const Space<T> space{points[p], weights[p], n, d, true};
    const Neighbors<T> found{squares[p], rows[p], q, call.length('m')};
    if (!search_roughly(space, found, pool)) exact_neighbors(space, found, pool);
  });
}

EMJAX_PASS(approximate_neighbors);

}  // namespace
}  // namespace emjax
