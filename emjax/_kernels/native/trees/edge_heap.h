// The queue of graph_linkage.cc. It orders edges by whether they are late, then by length, and then
// by number. All three fit in one integer, and a node's children in one cache line.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "runtime/simd.h"

namespace emjax {

template <class T>
class EdgeHeap {
 public:
  // The edges from `early` on are late.
  explicit EdgeHeap(Index early) : early_(early) {}

  bool empty() const { return keys_.empty(); }
  std::size_t size() const { return keys_.size(); }
  void clear() { keys_.clear(); }

  // Returns the length and the number of the first edge.
  std::pair<T, Index> top() const {
    const T length = std::abs(bit_cast<T>(static_cast<Word>(keys_[0] >> 32U)));
    return {length, static_cast<std::uint32_t>(keys_[0])};
  }

  void push(T length, Index edge) {
    // Lengths have the order of their bits, and the sign is free to mark a late edge.
    const auto word = bit_cast<Word>(std::copysign(length, edge >= early_ ? T{-1} : T{1}));
    const Key key = static_cast<Key>(word) << 32U | static_cast<std::uint32_t>(edge);
    std::size_t at = keys_.size();
    keys_.push_back(key);
    for (; at > 0 && key < keys_[(at - 1) / kFan]; at = (at - 1) / kFan) {
      keys_[at] = keys_[(at - 1) / kFan];
    }
    keys_[at] = key;
  }

  void pop() {
    const Key key = keys_.back();
    keys_.pop_back();
    std::size_t at = 0;
    for (std::size_t first = 1; first < size(); first = kFan * at + 1) {
      std::size_t child = first;
      Key least = keys_[first];
      for (std::size_t other = first + 1; other < std::min(first + kFan, size()); ++other) {
        child = keys_[other] < least ? other : child, least = std::min(least, keys_[other]);
      }
      if (key <= least) break;
      keys_[at] = least, at = child;
    }
    if (!empty()) keys_[at] = key;
  }

 private:
  using Word = std::make_unsigned_t<Int<T>>;
  using Key = std::conditional_t<sizeof(T) == 4, std::uint64_t, __uint128_t>;
  static constexpr std::size_t kFan = 64 / sizeof(Key);

  Index early_;
  std::vector<Key> keys_;
};

}  // namespace emjax
