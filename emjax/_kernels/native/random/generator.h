// A small, fast generator (SplitMix64; Steele, Lea and Flood, 2014), for choices inside a pass that
// its array body need not repeat.
#pragma once

#include <utility>

#include "runtime/simd.h"

namespace emjax {

// Returns a number whose bits are well mixed. No two numbers give the same one.
inline std::uint64_t mixed(std::uint64_t bits) {
  bits = (bits ^ bits >> 30U) * 0xBF58476D1CE4E5B9U;
  bits = (bits ^ bits >> 27U) * 0x94D049BB133111EBU;
  return bits ^ bits >> 31U;
}

class Generator {
 public:
  explicit Generator(std::uint64_t seed) : state_(mixed(seed)) {}

  std::uint64_t next() { return mixed(state_ += 0x9E3779B97F4A7C15U); }

  // `count` must be below 2³².
  Index below(Index count) { return static_cast<Index>((next() >> 32U) * count >> 32U); }

  template <class Value>
  void shuffle(Value* values, Index count) {
    for (; count > 1; --count) std::swap(values[count - 1], values[below(count)]);
  }

 private:
  std::uint64_t state_;
};

}  // namespace emjax
