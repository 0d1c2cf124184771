// Stopping a pass from outside, and telling how far it has come.
//
// Every call names a watch. Python sets the watch's flag on Ctrl-C, and reads its report to show
// progress. The pool checks the flag between chunks, so a pass has to check it only in a
// serial loop or a chunk that can run for long. A check throws, and unwinding frees the scratch.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <functional>
#include <mutex>

#include "runtime/simd.h"

namespace emjax {

struct Interrupted : std::exception {
  const char* what() const noexcept override { return "interrupted"; }
};

struct Report {
  const char* stage = nullptr;  // a literal, in a user's words; null if nothing has been reported
  Index done = 0, total = 0;
};

class Watch {
 public:
  // Watch 0 is for the programs that nobody watches: it never stops, and keeps no report.
  static constexpr int kCount = 3;
  static bool exists(int number) { return number >= 0 && number < kCount; }
  static Watch& numbered(int number);

  // The watch of the call that this thread is working for. A hot loop should look it up once.
  static Watch& current();

  // Makes a watch the current one of this thread, for as long as the scope lives.
  class Scope {
   public:
    explicit Scope(Watch& watch);
    ~Scope();
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;

   private:
    Watch* previous_;
  };

  EMJAX_INLINE void check() const {
    if (__builtin_expect(stopped_.load(std::memory_order_relaxed), 0)) interrupt();
  }
  void set_stopped(bool stopped);

  Report report() const;
  void set_report(const Report& report);

 private:
  [[noreturn]] __attribute__((cold)) static void interrupt();

  // The flag has a cache line to itself, so that a report does not slow the checks.
  alignas(64) std::atomic<bool> stopped_{false};
  alignas(64) mutable std::mutex mutex_;
  Report report_;
};

// One stage of a long pass, reported to the current watch. Passes that run at every step of a fit
// make none, since it would hide the fit's report. Problems of one batch take turns in the report.
class Progress {
 public:
  Progress(const char* stage, Index total);

  // Any thread may add to the work that is done.
  void add(Index amount) {
    const Index before = done_.fetch_add(amount, std::memory_order_relaxed);
    if (is_news(before, before + amount)) publish();
  }

  // This is cheaper than `add`, but only for a thread that works alone.
  void set(Index done) {
    const Index before = done_.load(std::memory_order_relaxed);
    done_.store(done, std::memory_order_relaxed);
    if (is_news(before, done)) publish();
  }

  void finish() { set(total_); }
  Index total() const { return total_; }

 private:
  // A report takes a lock, so a stage makes only about so many.
  static constexpr Index kMostReports = 1024;

  bool is_news(Index before, Index after) const {
    return before >> shift_ != after >> shift_ || after == total_;
  }
  void publish();

  Watch& watch_;
  const char* stage_;
  Index total_;
  int shift_ = 0;
  std::atomic<Index> done_{0};
  std::mutex mutex_;
};

// This is std::fill_n, with checks: the first touch of a large buffer can take a second.
template <class T>
void stoppable_fill(T* values, Index count, T value) {
  constexpr Index kPiece = 1 << 20;
  for (; count > kPiece; values += kPiece, count -= kPiece) {
    std::fill_n(values, kPiece, value);
    Watch::current().check();
  }
  std::fill_n(values, count, value);
}

// This is std::sort, with checks if there are so many items that it may take a tenth of a second.
template <class Iterator, class Less = std::less<>>
void stoppable_sort(Iterator begin, Iterator end, Less less = {}) {
  constexpr Index kLongSort = 1 << 20;
  if (end - begin <= kLongSort) return std::sort(begin, end, less);
  std::sort(begin, end, [&watch = Watch::current(), less](const auto& a, const auto& b) {
    watch.check();
    return less(a, b);
  });
}

}  // namespace emjax
