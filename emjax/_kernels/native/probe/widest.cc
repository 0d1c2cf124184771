// Finds the widest instruction set that this processor has. It is a library of its own, since even
// loading the passes for a wider set could end the process. The build asks it too.
#ifdef __x86_64__
#include <cpuid.h>
#endif

// Returns 0 for the baseline, 1 for AVX2 and 2 for AVX-512. It reads CPUID itself, since in some
// compilers' runtimes `__builtin_cpu_supports` always says no.
extern "C" __attribute__((visibility("default"))) int emjax_widest() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;

  // The operating system must also save the wide registers when it switches threads.
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xE6;
  unsigned saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, kAvxRegisters) || !has(b, bit_AVX2)) return 0;
  const bool is_wide = has(b, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL) &&
                       has(c, bit_AVX512VNNI) && has(saved, kAvx512Registers);
  return is_wide ? 2 : 1;
#else
  return 0;
#endif
}

#ifdef EMJAX_AS_PROGRAM
int main() { return emjax_widest(); }
#endif
