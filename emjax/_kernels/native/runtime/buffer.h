// Scratch memory for a pass. Unlike a std::vector it is aligned for vector loads and is not zeroed,
// which would cost as much as some passes do.
#pragma once

#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "runtime/simd.h"

namespace emjax {

// Uninitialised values that start on a cache line. Throws std::bad_alloc if there is no room.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index rows, Index columns = 1) {
    std::size_t bytes = 0;
    if (__builtin_mul_overflow(rows, columns, &bytes) ||
        __builtin_mul_overflow(bytes, sizeof(T), &bytes) ||
        __builtin_add_overflow(bytes, kLine, &bytes)) {
      throw std::bad_alloc();
    }
    // Aligning by hand is several times faster than asking the allocator to.
    memory_.reset(new (std::nothrow) char[bytes]);
    if (!memory_) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    // Large pages make the first touch, and reads in no order, much cheaper. It is only a hint.
    constexpr std::size_t kLargePage = 1 << 21;
    if (bytes >= 2 * kLargePage) {
      const std::size_t skipped = -reinterpret_cast<std::uintptr_t>(memory_.get()) % kLargePage;
      madvise(memory_.get() + skipped, (bytes - skipped) / kLargePage * kLargePage, MADV_HUGEPAGE);
    }
#endif
  }

  explicit operator bool() const { return memory_ != nullptr; }
  T* data() const {
    char* start = memory_.get();
    return reinterpret_cast<T*>(start + (-reinterpret_cast<std::uintptr_t>(start) % kLine));
  }
  T& operator[](Index at) const { return data()[at]; }

 private:
  static constexpr std::size_t kLine = 64;
  std::unique_ptr<char[]> memory_;
};

}  // namespace emjax
