// Finds the widest instruction set that this processor has. It is a library of its own, since even
// loading the passes for a wider set could end the process. The build asks it too.

// Returns 0 for the baseline, 1 for AVX2 and 2 for AVX-512.
extern "C" __attribute__((visibility("default"))) int emjax_widest() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))) return 0;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                    __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                    __builtin_cpu_supports("avx512vnni");
  return wide ? 2 : 1;
#else
  return 0;
#endif
}

#ifdef EMJAX_AS_PROGRAM
int main() { return emjax_widest(); }
#endif
