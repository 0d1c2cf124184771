// The nearest places that an approximate search has found so far for each place, in order.
//
// Any thread may offer to any list. A list keeps the least of what it was offered, with ties to the
// lower place, so the order of the offers does not matter.
#pragma once

#include <atomic>
#include <thread>
#include <vector>

#include "neighbors/rough_rows.h"

namespace emjax {

// Tells whether `count` places, which fill whole blocks, include this one.
EMJAX_INLINE inline bool includes(const Label* places, Index count, Label place) {
  Ints<float> found{};
  for (Index j = 0; j < count; j += kBlock) found |= load(places + j) == place;
  return not_above<float>(__builtin_convertvector(found, Vec<float>), splat(-1.0F)) != 0;
}

// One list. A key is the bits of a squared distance, which sort as it does. Its lowest bit is set
// until the entry has been used. An empty entry has the list's own place, and counts as used.
struct CandidateList {
  static constexpr Label kEmpty = 0x7F800000;

  static Label key_of(float square) { return bit_cast<Label>(square) | 1; }

  Label *places, *keys;
  Index size;

  void clear(Label own) const { std::fill_n(places, size, own), std::fill_n(keys, size, kEmpty); }
  bool is_new(Index j) const { return (keys[j] & 1) != 0; }
  void use(Index j) const { keys[j] &= ~1; }

  // No squared distance above this can be among the first `count`.
  float reach(Index count) const {
    return bit_cast<float>(std::min(keys[count - 1] | 1, kEmpty - 1));
  }

  // The place must not be listed yet.
  EMJAX_INLINE void insert(float square, Label place) const {
    const Label key = key_of(square);
    Ints<float> before{};
    for (Index j = 0; j < size; j += kBlock) {
      const Ints<float> others = load(keys + j) | 1;
      before -= (others < key) | ((others == key) & (load(places + j) < place));
    }
    const auto at = sum_lanes<Label>(before);
    Ints<float> numbers{};
    for (Label j = 0; j < kBlock; ++j) numbers[j] = j;
    for (Index j = size - kBlock; j >= 0; j -= kBlock) {
      const Ints<float> here = numbers + static_cast<Label>(j);
      const auto shifted = [&](const Label* from, Label value) EMJAX_INLINE {
        const Ints<float> own = load(from + j);
        const Ints<float> earlier = load(from + std::max<Index>(j - kBlock, 0));
        const Ints<float> moved = previous(earlier, own, std::make_index_sequence<kBlock>());
        return here < at ? own : here == at ? splat(value) : moved;
      };
      store(keys + j, shifted(keys, key)), store(places + j, shifted(places, place));
    }
  }

 private:
  // Lane i of the result is the one before lane i of `b`, where `a` comes before `b`.
  template <std::size_t... I>
  static Ints<float> previous(Ints<float> a, Ints<float> b, std::index_sequence<I...> /*lanes*/) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (kBlock - 1 + I)...);
#else
    return __builtin_shuffle(a, b, Ints<float>{(kBlock - 1 + I)...});
#endif
  }
};

class CandidateLists {
 public:
  CandidateLists(Index count, Index size, const Pool& pool)
      : size_(round_up(size, kBlock)), entries_(count, 2 * size_), locks_(count) {
    pool.for_each(Chunks(count, size_), [&](Index begin, Index end) {
      for (; begin < end; ++begin) (*this)[begin].clear(static_cast<Label>(begin));
    });
  }

  Index size() const { return size_; }

  CandidateList operator[](Index place) const {
    Label* places = &entries_[2 * size_ * place];
    return {places, places + size_, size_};
  }

  EMJAX_INLINE void prefetch(Index place) const {
    for (Index j = 0; j < 2 * size_; j += 64 / sizeof(Label))
      __builtin_prefetch((*this)[place].places + j, 1);
    __builtin_prefetch(&locks_[place], 1);
  }

  // Offers `count` others, which fill whole blocks, at these squared distances. `picks` is scratch
  // for as many and a block more.
  void offer(Label place, const Label* others, const float* squares, Index count, int* picks) {
    while (locks_[place].exchange(true, std::memory_order_acquire)) std::this_thread::yield();
    const CandidateList list = (*this)[place];
    const Vec<float> reach = splat(list.reach(size_));
    int near = 0, fresh = 0;
    for (Index j = 0; j < count; j += kBlock) {
      near +=
          list_bits(not_above<float>(load(squares + j), reach), static_cast<int>(j), picks + near);
    }
    // Most of them are listed already. Sifting those out first avoids a branch that is hard to
    // predict.
    for (int i = 0; i < near; ++i) {
      picks[fresh] = picks[i];
      fresh += includes(list.places, size_, others[picks[i]]) ? 0 : 1;
    }
    for (int i = 0; i < fresh; ++i) {
      if (squares[picks[i]] <= list.reach(size_)) list.insert(squares[picks[i]], others[picks[i]]);
    }
    locks_[place].store(false, std::memory_order_release);
  }

 private:
  Index size_;
  Buffer<Label> entries_;
  std::vector<std::atomic<bool>> locks_;
};

}  // namespace emjax
