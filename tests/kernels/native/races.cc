// Runs the passes whose threads share state, for ThreadSanitizer to watch: `make test-threads`.
//
// jaxlib is not instrumented, so this program makes the calls itself, with threads that stand in
// for XLA's. It also checks that those threads give the same bits as one.
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <future>
#include <random>
#include <thread>

#include "runtime/call.h"

namespace emjax {
namespace {

void require(bool holds, const std::string& claim) {
  if (!holds) throw std::logic_error("it is not true that " + claim);
}

class Threads {
 public:
  static constexpr int kCount = 4;

  Threads() {
    for (std::thread& thread : threads_) thread = std::thread([this] { serve(); });
  }
  ~Threads() {
    for (int i = 0; i < kCount; ++i) schedule(nullptr);
    for (std::thread& thread : threads_) thread.join();
  }
  Threads(const Threads&) = delete;
  Threads& operator=(const Threads&) = delete;

  Pool pool() {
    return {kCount, [this](std::function<void()> task) { schedule(std::move(task)); }};
  }

 private:
  // An empty task ends the thread that takes it.
  void schedule(std::function<void()> task) {
    const std::scoped_lock lock(mutex_);
    tasks_.push_back(std::move(task));
    posted_.notify_one();
  }

  void serve() {
    for (;;) {
      std::unique_lock lock(mutex_);
      posted_.wait(lock, [this] { return !tasks_.empty(); });
      const std::function<void()> task = std::move(tasks_.front());
      tasks_.pop_front();
      lock.unlock();
      if (!task) return;
      task();
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_;
  std::deque<std::function<void()>> tasks_;
  std::array<std::thread, kCount> threads_;
};

// An array of floats or of labels. Only the vector for its type is filled.
struct Array {
  Type type;
  std::vector<Index> shape;
  std::vector<float> floats;
  std::vector<Label> labels;

  bool operator==(const Array& other) const {
    return floats == other.floats && labels == other.labels;
  }
};
using Arrays = std::vector<Array>;

Index size_of(const std::vector<Index>& shape) {
  Index size = 1;
  for (const Index length : shape) size *= length;
  return size;
}

Array floats(const std::vector<Index>& shape, float value = 0) {
  return {Type::kFloat, shape, std::vector<float>(size_of(shape), value), {}};
}

Array labels(const std::vector<Index>& shape, Label value = 0) {
  return {Type::kLabel, shape, {}, std::vector<Label>(size_of(shape), value)};
}

// Returns n rows, (n, d), about nine centres whose coordinates have the deviation `spread`.
Array clustered(Index n, Index d, float spread) {
  constexpr Index kCenters = 9;
  std::mt19937 random(n);
  std::normal_distribution<float> normal;
  std::vector<float> centers(kCenters * d);
  for (float& value : centers) value = spread * normal(random);
  Array x = floats({n, d});
  for (Index at = 0; at < n * d; ++at) x.floats[at] = centers[at % (kCenters * d)] + normal(random);
  return x;
}

Array transposed(const Array& x) {
  const Index n = x.shape[0], d = x.shape[1];
  Array points = floats({d, n});
  for (Index at = 0; at < n * d; ++at) points.floats[at % d * n + at / d] = x.floats[at];
  return points;
}

std::vector<Operand> operands_of(Arrays& arrays) {
  std::vector<Operand> operands;
  for (Array& array : arrays) {
    void* data = array.labels.data();
    if (array.type == Type::kFloat) data = array.floats.data();
    operands.push_back({array.type, data, array.shape});
  }
  return operands;
}

Arrays run(const char* name, Arrays inputs, Arrays outputs, const Pool& pool, int watch = 0) {
  Call call(operands_of(inputs), operands_of(outputs), pool);
  Pass::named(name).run(call, Watch::numbered(watch));
  return outputs;
}

// Runs a pass on the threads, with a watch so that they report, and compares it with one thread.
Arrays compare(const char* name, const Arrays& inputs, const Arrays& outputs, const Pool& pool) {
  Arrays found = run(name, inputs, outputs, pool, 1);
  require(found == run(name, inputs, outputs, Pool()), std::string(name) + " gives the same bits");
  return found;
}

void test_sums(const Pool& pool) {
  const auto total = [](const Pool& threads, Index failing) {
    return threads.sum(Chunks(100'003, 500), 1, [=](Index begin, Index end, double* sums) {
      if (begin <= failing && failing < end) throw std::bad_alloc();
      for (Index i = begin; i < end; ++i) *sums += 1 / static_cast<double>(i + 1);
    })[0];
  };
  const double expected = total(Pool(), -1);
  // The loops are nested, as those of a small batch are, and every other one fails half way.
  pool.for_each(Chunks(40, 1e6), [&](Index index, Index /*end*/) {
    const bool fails = index % 2 == 1;
    try {
      require(total(pool, fails ? 50'000 : -1) == expected && !fails, "a sum has one order");
    } catch (const std::bad_alloc&) {
      require(fails, "an error stays in its loop");
    }
  });
}

void test_close_pairs(Index n, Index d, float spread, const Pool& pool) {
  constexpr Index kListed = 5;
  const Array points = transposed(clustered(n, d, spread)), weights = floats({n}, 1);
  const Arrays lists =
      compare("neighbors", {points, weights}, {floats({n, kListed}), labels({n, kListed})}, pool);
  Array cores = floats({n});
  for (Index i = 0; i < n; ++i) cores.floats[i] = lists[0].floats[i * kListed + 2];
  compare("spanning_tree", {points, weights, cores, lists[0], lists[1]},
          {labels({n - 1, 2}), floats({n - 1})}, pool);
  std::sort(cores.floats.begin(), cores.floats.end());
  compare("dbscan", {points, weights, floats({}, cores.floats[n / 2]), floats({}, 4)},
          {labels({n}), labels({n})}, pool);
}

void test_communities(const Pool& pool) {
  constexpr Index kRows = 12500, kListed = 5, kLinks = kRows * kListed;
  const Array ones = floats({kRows}, 1);
  Arrays lists = compare("approximate_neighbors", {clustered(kRows, 9, 3), ones},
                         {floats({kRows, kListed}), labels({kRows, kListed})}, pool);
  lists[0].shape = lists[1].shape = {kLinks};
  Array starts = labels({kRows}), ends = starts, alone = starts, seed = labels({});
  for (Label i = 0; i < kRows; ++i) {
    alone.labels[i] = i, starts.labels[i] = i * kListed, ends.labels[i] = (i + 1) * kListed;
  }
  const Arrays graph =
      compare("adjacency", {lists[0], lists[1], starts, ends, ones},
              {alone, labels({kRows + 1}), labels({2 * kLinks}), floats({2 * kLinks}), ones}, pool);
  seed.type = Type::kWord;
  const Array penalty = floats({}, 1.0F / kLinks);
  compare("leiden", {graph[4], penalty, alone, labels({}), seed, graph[1], graph[2], graph[3]},
          {alone, floats({})}, pool);
}

void test_ward(const Pool& pool) {
  constexpr Index kRows = 200, kFeatures = 1600;
  compare("ward", {transposed(clustered(kRows, kFeatures, 1)), floats({kRows}, 1)},
          {labels({kRows - 1, 2}), floats({kRows - 1})}, pool);
}

// The first of Lloyd's steps sums every row; the others skip rows, and transfer those that move.
void test_lloyd(Index n, Index d, Index k, const Pool& pool) {
  const Arrays rows{clustered(n, d, 1), floats({0}), floats({}, 1), labels({})};
  const auto with_rows = [&](Arrays others) {
    others.insert(others.begin(), rows.begin(), rows.end());
    return others;
  };
  compare("survey", with_rows({floats({}, 1), labels({})}),
          {floats({}), floats({}), floats({}), labels({}), labels({})}, pool);
  Array centers = floats({k, d});
  std::copy_n(rows[0].floats.begin(), k * d, centers.floats.begin());
  Array old = centers;
  const Array sums = floats({k, d + 1});
  Arrays state{labels({n}, -1), floats({n}, kInfinity<float>), floats({n}), sums, sums, labels({}),
               labels({n, 2})};
  for (int step = 0; step < 4; ++step) {
    const Arrays inputs =
        with_rows({floats({d}), centers, old, state[3], state[4], state[0], state[1], state[2]});
    state = compare("reassign", inputs, state, pool);
    old = centers;
    for (Index j = 0; j < k; ++j) {
      const float* cluster = &state[3].floats[j * (d + 1)];
      for (Index a = 0; a < d; ++a) centers.floats[j * d + a] += cluster[a] / max(cluster[d], 1.0F);
    }
  }
}

// A loop ends at the next chunk on each thread. So do the loops of a new pool inside its chunks.
void test_stopping_between_chunks(const Pool& pool) {
  Watch& watch = Watch::numbered(1);
  const Watch::Scope scope(watch);
  const Chunks chunks(100, 1e6);
  std::atomic<Index> outer{0}, inner{0};
  try {
    pool.for_each(chunks, [&](Index /*begin*/, Index /*end*/) {
      // Waiting here makes sure that the helpers have chunks too.
      for (++outer; outer < pool.threads();) std::this_thread::yield();
      Pool().for_each(chunks, [&](Index /*begin*/, Index /*end*/) {
        ++inner;
        watch.set_stopped(true);
      });
    });
    require(false, "a stopped loop throws");
  } catch (const Interrupted&) {
    require(outer == pool.threads() && inner <= outer, "no chunk starts after a stop");
  }
  watch.set_stopped(false);
}

// Two callers share the helpers. One is stopped in the middle of a pass, and the other must not be.
void test_stopping(const Pool& pool) {
  constexpr Index kRows = 3000;
  const Arrays inputs{transposed(clustered(kRows, 6, 1)), floats({kRows}, 1)};
  const Arrays outputs{floats({kRows, 5}), labels({kRows, 5})};
  const Arrays expected = run("neighbors", inputs, outputs, Pool());
  Watch& watch = Watch::numbered(1);
  for (int round = 0; round < 5; ++round) {
    watch.set_stopped(false);
    watch.set_report({});
    auto other =
        std::async(std::launch::async, [&] { return run("neighbors", inputs, outputs, pool, 2); });
    auto stopper = std::async(std::launch::async, [&] {
      while (watch.report().done == 0) std::this_thread::yield();
      watch.set_stopped(true);
    });
    try {
      for (;;) run("neighbors", inputs, outputs, pool, 1);
    } catch (const Interrupted&) {
      stopper.get();
      require(other.get() == expected, "a call with another watch goes on");
    }
  }
  watch.set_stopped(false);
}

}  // namespace
}  // namespace emjax

int main() try {
  emjax::Threads threads;
  const emjax::Pool pool = threads.pool();
  emjax::test_sums(pool);
  emjax::test_stopping_between_chunks(emjax::Pool());
  emjax::test_stopping_between_chunks(pool);
  emjax::test_stopping(pool);
  emjax::test_close_pairs(6000, 2, 3, pool);   // by the k-d tree alone
  emjax::test_close_pairs(3000, 33, 0, pool);  // by all pairs
  emjax::test_close_pairs(4000, 70, 1, pool);  // with the component joiner
  emjax::test_ward(pool);
  emjax::test_communities(pool);
  emjax::test_lloyd(30'000, 3, 20, pool);    // by differences
  emjax::test_lloyd(10'000, 64, 100, pool);  // by the screen
  std::puts("The threads gave the same bits as one.");
} catch (const std::exception& error) {
  std::fprintf(stderr, "Failed: %s\n", error.what());
  return 1;
}
