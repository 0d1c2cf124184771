// The loops that spread a pass over threads.
//
// Results must have the same bits on any number of threads. So the work is cut into chunks by its
// shape alone, and the chunks' sums are added in a fixed order. The threads are borrowed from XLA.
#pragma once

#include <functional>

#include "runtime/buffer.h"
#include "runtime/watch.h"

namespace emjax {

// A split of n items into chunks. It depends on the shape of the work, never on the threads.
struct Chunks {
  // `cycles` is the rough cost of an item. All chunks but the last hold a multiple of `unit`.
  Chunks(Index n, double cycles, Index unit = 1);

  Index n, size, count;
};

class Pool {
 public:
  using Schedule = std::function<void(std::function<void()>)>;

  // This pool has only the calling thread.
  Pool() = default;
  Pool(Index threads, Schedule schedule) : threads_(threads), schedule_(std::move(schedule)) {}

  Index threads() const { return threads_; }

  // Calls `visit(begin, end)` on each chunk, and rethrows what any of the calls throws. The calls
  // have the caller's watch on any thread, and it is checked before each.
  void for_each(const Chunks& chunks, const std::function<void(Index, Index)>& visit) const;

  // Calls `visit(begin, end, sums)` on each chunk with `size` zeros to add to, and returns the
  // total of all the chunks' sums.
  Buffer<double> sum(const Chunks& chunks, Index size,
                     const std::function<void(Index, Index, double*)>& visit) const;

 private:
  Index threads_ = 1;
  Schedule schedule_;
};

}  // namespace emjax
