// The pass `threefry`: the Threefry-2x32 generator (Salmon et al., 2011), with the same bits as
// JAX's keys give. It is here because JAX's version is slow to compile.
#include "runtime/call.h"

namespace emjax {
namespace {

using Word = std::uint32_t;

void encrypt(const Word* key, Word number, Word* out) {
  constexpr Word kTurns[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const Word schedule[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDAU};
  Word a = key[0], b = number + key[1];
  EMJAX_UNROLL
  for (Word round = 1; round <= 5; ++round) {
    EMJAX_UNROLL
    for (const Word turn : kTurns[(round - 1) % 2]) {
      a += b;
      b = (b << turn | b >> (32 - turn)) ^ a;
    }
    a += schedule[round % 3];
    b += schedule[(round + 1) % 3] + round;
  }
  out[0] = a, out[1] = b;
}

// Gives the key with each of n numbers folded in.
template <class T>
void threefry(Call& call) {
  call.set_length('t', 2);
  const auto keys = call.input<Word>("t");
  const auto all_numbers = call.input<Word>("n");
  const auto all_words = call.output<Word>("nt");
  const Index n = call.length('n');
  constexpr double kCycles = 20;
  call.for_each_problem(n * kCycles, [&](Index p, const Pool& pool) {
    const Word *key = keys[p], *numbers = all_numbers[p];
    Word* words = all_words[p];
    pool.for_each(Chunks(n, kCycles), [=](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) encrypt(key, numbers[i], words + 2 * i);
    });
  });
}

EMJAX_PASS(threefry);

}  // namespace
}  // namespace emjax
