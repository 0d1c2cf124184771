// How chunks are handed to XLA's threads, and how their sums are added in a fixed order.
#include "runtime/thread_pool.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

namespace emjax {
namespace {

// A chunk that costs less than this is not worth waking a thread for.
constexpr double kLeastCycles = 5e4;
constexpr Index kMostChunks = 512;
// How long a caller spins for its last chunk, and how long an idle helper waits for another job.
constexpr std::chrono::microseconds kSpin{2000}, kLinger{500};

// Spins until `done()` or the limit. It yields, since the awaited thread may be on the same core.
template <class Done>
void spin_until(std::chrono::microseconds limit, Done done) {
  const auto until = std::chrono::steady_clock::now() + limit;
  while (!done() && std::chrono::steady_clock::now() < until) std::this_thread::yield();
}

// One loop over chunks. XLA's threads may all be busy with other calls, so the caller claims chunks
// too, and waits only for those that have started. A helper that comes late finds no chunk, and
// touches nothing but this object, of which it holds a share.
class Job {
 public:
  Job(const Chunks& chunks, const std::function<void(Index, Index)>& visit)
      : chunks_(chunks), visit_(&visit), left_(chunks.count) {}

  void work() {
    const FlushDenormals flush;
    const Watch::Scope scope(watch_);
    for (Index chunk = next_++; chunk < chunks_.count; chunk = next_++) {
      try {
        watch_.check();
        const Index begin = chunk * chunks_.size;
        if (!failed_) (*visit_)(begin, std::min(begin + chunks_.size, chunks_.n));
      } catch (...) {
        const std::scoped_lock lock(mutex_);
        error_ = std::current_exception();
        failed_ = true;
      }
      if (--left_ == 0) {
        const std::scoped_lock lock(mutex_);
        finished_.notify_one();
      }
    }
  }

  void wait() {
    // The last chunk usually ends sooner than a sleeping thread would wake.
    spin_until(kSpin, [this] { return left_ == 0; });
    std::unique_lock lock(mutex_);
    finished_.wait(lock, [this] { return left_ == 0; });
    // The error is taken out of the job, since a late helper may be the one to destroy that.
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  }

 private:
  Chunks chunks_;
  const std::function<void(Index, Index)>* visit_;
  Watch& watch_ = Watch::current();
  std::atomic<Index> next_{0}, left_;
  // After a failure, the chunks that are left are counted off without being visited.
  std::atomic<bool> failed_{false};
  std::mutex mutex_;
  std::condition_variable finished_;
  std::exception_ptr error_;
};

// The jobs that have chunks left. Passes follow each other closely, and waking a thread can take
// longer than a pass, so a helper lingers here for a moment before it goes back to XLA's pool.
class JobBoard {
 public:
  static JobBoard& shared() {
    // It is never destroyed, since a helper may outlive main.
    static JobBoard& board = *new JobBoard;
    return board;
  }

  // Lists a job, and schedules more helpers unless there are `wanted` already.
  void post(std::shared_ptr<Job> job, Index wanted, const Pool::Schedule& schedule) {
    std::unique_lock lock(mutex_);
    jobs_.push_back(std::move(job));
    any_ = true;
    for (Index missing = wanted - helpers_; missing > 0 && helpers_ < wanted; --missing) {
      ++helpers_;
      lock.unlock();
      try {
        schedule([this] { help(); });
      } catch (const std::bad_alloc&) {
        // The job can be done with fewer helpers.
        lock.lock();
        --helpers_;
        return;
      }
      lock.lock();
    }
  }

  void work_on(const std::shared_ptr<Job>& job) {
    job->work();
    const std::scoped_lock lock(mutex_);
    jobs_.erase(std::remove(jobs_.begin(), jobs_.end(), job), jobs_.end());
    any_ = !jobs_.empty();
  }

 private:
  void help() {
    for (;;) {
      spin_until(kLinger, [this] { return any_.load(); });
      std::unique_lock lock(mutex_);
      if (jobs_.empty()) {
        --helpers_;
        return;
      }
      const std::shared_ptr<Job> job = jobs_.back();
      lock.unlock();
      work_on(job);
    }
  }

  std::mutex mutex_;
  std::vector<std::shared_ptr<Job>> jobs_;
  std::atomic<bool> any_{false};
  Index helpers_ = 0;
};

// Adds the chunks' sums along a fixed binary tree. The thread that reaches a node first leaves its
// sums there, and the second adds them to its own and goes on. So no thread waits, and only a few
// buffers for each thread are alive at a time.
class SumTree {
 public:
  SumTree(Index leaves, Index size) : size_(size), waiting_(leaves) {}

  Buffer<double> zeros() {
    Buffer<double> sums;
    if (const std::scoped_lock lock(mutex_); !spare_.empty()) {
      sums = std::move(spare_.back());
      spare_.pop_back();
    }
    if (!sums) sums = Buffer<double>(size_);
    stoppable_fill(sums.data(), size_, 0.0);
    return sums;
  }

  void add(Index leaf, Buffer<double> sums) {
    const auto leaves = static_cast<Index>(waiting_.size());
    for (Index span = 1; span < leaves; span *= 2) {
      // A node is numbered by the first leaf of its right half.
      const Index node = (leaf & -span) | span;
      if (node >= leaves) continue;
      std::unique_lock lock(mutex_);
      if (!waiting_[node]) {
        waiting_[node] = std::move(sums);
        return;
      }
      Buffer<double> other = std::move(waiting_[node]);
      lock.unlock();
      std::transform(sums.data(), sums.data() + size_, other.data(), sums.data(), std::plus<>());
      lock.lock();
      spare_.push_back(std::move(other));
    }
    total_ = std::move(sums);
  }

  Buffer<double> total() { return total_ ? std::move(total_) : zeros(); }

 private:
  Index size_;
  std::mutex mutex_;
  std::vector<Buffer<double>> waiting_, spare_;
  Buffer<double> total_;
};

}  // namespace

Chunks::Chunks(Index n, double cycles, Index unit)
    : n(n),
      size(round_up(std::max(ceil_div(n, kMostChunks),
                             1 + static_cast<Index>(kLeastCycles / std::max(cycles, 1.0))),
                    unit)),
      count(ceil_div(n, size)) {}

void Pool::for_each(const Chunks& chunks, const std::function<void(Index, Index)>& visit) const {
  const Index helpers = std::min(threads_, chunks.count) - 1;
  if (helpers <= 0) {
    const Watch& watch = Watch::current();
    for (Index begin = 0; begin < chunks.n; begin += chunks.size) {
      watch.check();
      visit(begin, std::min(begin + chunks.size, chunks.n));
    }
    return;
  }
  const auto job = std::make_shared<Job>(chunks, visit);
  JobBoard::shared().post(job, helpers, schedule_);
  JobBoard::shared().work_on(job);
  job->wait();
}

Buffer<double> Pool::sum(const Chunks& chunks, Index size,
                         const std::function<void(Index, Index, double*)>& visit) const {
  SumTree tree(chunks.count, size);
  for_each(chunks, [&](Index begin, Index end) {
    Buffer<double> sums = tree.zeros();
    visit(begin, end, sums.data());
    tree.add(begin / chunks.size, std::move(sums));
  });
  return tree.total();
}

}  // namespace emjax
