// Vectors of the width that this copy of the library is compiled for. Everything that differs
// between instruction sets is here; the rest uses the vector extensions of GCC and Clang.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

// A loop's accumulators stay in registers only if its lambdas are inlined and its short inner loops
// are unrolled.
#define EMJAX_INLINE __attribute__((always_inline))
#define EMJAX_UNROLL _Pragma("GCC unroll 16")

namespace emjax {

using Index = std::int64_t;
using Label = std::int32_t;

// kGroup is the number of centres, or rows of a matrix, for which two vectors of sums each fit in
// the registers.
#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kGroup = 8;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kGroup = 5;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kGroup = 8;
#else
constexpr int kVectorBytes = 16, kGroup = 5;
#endif

// The side of a square block of vectors of sums that fits in the registers.
constexpr int kSide = kGroup == 8 ? 4 : 3;

template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

template <class T, int Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));  // NOLINT(modernize-use-using)
};
template <class T>
using Vec = typename VectorOf<T, kVectorBytes>::type;

// The signed integer that is as wide as T. Comparisons give vectors of them.
template <class T>
using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class T>
using Ints = Vec<Int<T>>;

template <class To, class From>
inline To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof(To));
  return to;
}

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

template <class T>
inline Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <class T>
inline Vec<T> load(const T* from) {
  Vec<T> value;
  std::memcpy(&value, from, sizeof(value));
  return value;
}

template <class T>
inline void store(T* to, Vec<T> value) {
  std::memcpy(to, &value, sizeof(value));
}

// Loads `count` values, at most a whole vector, and zeros the other lanes. It reads no further.
template <class T>
inline Vec<T> load_first(const T* from, Index count) {
#if defined(__AVX512F__)
  const unsigned mask = (1U << count) - 1;
  if constexpr (sizeof(T) == 4) {
    return _mm512_maskz_loadu_ps(static_cast<__mmask16>(mask), from);
  } else {
    return _mm512_maskz_loadu_pd(static_cast<__mmask8>(mask), from);
  }
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) {
    const Ints<T> mask = Ints<T>{0, 1, 2, 3, 4, 5, 6, 7} < static_cast<Int<T>>(count);
    return _mm256_maskload_ps(from, bit_cast<__m256i>(mask));
  } else {
    return _mm256_maskload_pd(from, bit_cast<__m256i>(Ints<T>{0, 1, 2, 3} < count));
  }
#else
  Vec<T> value{};
  EMJAX_UNROLL
  for (Index lane = 0; lane < kLanes<T>; ++lane) value[lane] = lane < count ? from[lane] : 0;
  return value;
#endif
}

template <class T>
inline void store_first(T* to, Vec<T> value, Index count) {
#if defined(__AVX512F__)
  const unsigned mask = (1U << count) - 1;
  if constexpr (sizeof(T) == 4) {
    _mm512_mask_storeu_ps(to, static_cast<__mmask16>(mask), value);
  } else {
    _mm512_mask_storeu_pd(to, static_cast<__mmask8>(mask), value);
  }
#else
  if (count == kLanes<T>) return store(to, value);
  for (Index lane = 0; lane < count; ++lane) to[lane] = value[lane];
#endif
}

// Stops the compiler from merging the operation that made `value` with those that use it.
template <class V>
EMJAX_INLINE inline void keep_apart([[maybe_unused]] V& value) {
#if defined(__AVX2__)
  asm("" : "+v"(value));
#endif
}

// Returns a b + c, rounded once.
inline Vec<double> fused(Vec<double> a, Vec<double> b, Vec<double> c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_pd(a, b, c);
#else
  return Vec<double>{__builtin_fma(a[0], b[0], c[0]), __builtin_fma(a[1], b[1], c[1])};
#endif
}

// Both give `b` if either is NaN.
template <class V>
inline V min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
inline V max(V a, V b) {
  return a > b ? a : b;
}

// Bit i tells whether lane i of `a` is not above that of `b`, which holds for NaN.
template <class T>
inline unsigned not_above(Vec<T> a, Vec<T> b) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    return _mm512_cmp_ps_mask(a, b, _CMP_NGT_UQ);
  } else {
    return _mm512_cmp_pd_mask(a, b, _CMP_NGT_UQ);
  }
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) {
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_NGT_UQ));
  } else {
    return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_NGT_UQ));
  }
#else
  unsigned bits = 0;
  for (Index lane = 0; lane < kLanes<T>; ++lane) bits |= (a[lane] > b[lane] ? 0U : 1U) << lane;
  return bits;
#endif
}

template <class Visit>
EMJAX_INLINE inline void for_each_bit(unsigned bits, Visit visit) {
  for (; bits != 0; bits &= bits - 1) visit(__builtin_ctz(bits));
}

// Writes `first` plus the position of each set bit to `out`, and returns how many there are. `out`
// needs room for a whole vector.
inline int list_bits(unsigned bits, int first, int* out) {
#if defined(__AVX512F__)
  const auto places = first + Ints<float>{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  const auto all = bit_cast<__m512i>(places);
  _mm512_storeu_si512(out, _mm512_mask_compress_epi32(all, static_cast<__mmask16>(bits), all));
  return __builtin_popcount(bits);
#else
  int count = 0;
  if (bits == 0) return 0;
  EMJAX_UNROLL
  for (int place = 0; place < kLanes<float>; ++place) {
    out[count] = first + place;
    count += static_cast<int>(bits >> place & 1U);
  }
  return count;
#endif
}

// Lane i comes from `a` if bit Span of i is clear, and else from `b`; High picks the partner lanes.
template <int Span, bool High, class V, std::size_t... I>
inline V exchange(V a, V b, std::index_sequence<I...> /*lanes*/) {
  constexpr int kCount = sizeof...(I);
#if defined(__clang__)
  return __builtin_shufflevector(a, b, ((I & Span ? kCount + I - Span : I) + (High ? Span : 0))...);
#else
  return __builtin_shuffle(
      a, b, decltype(a < b){((I & Span ? kCount + I - Span : I) + (High ? Span : 0))...});
#endif
}

// Transposes kLanes vectors.
template <class T, int Span = kLanes<T> / 2>
EMJAX_INLINE inline void transpose(Vec<T>* square) {
  constexpr std::make_index_sequence<kLanes<T>> kAll;
  EMJAX_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) {
    if ((i & Span) != 0) continue;
    const Vec<T> a = square[i], b = square[i + Span];
    square[i] = exchange<Span, false>(a, b, kAll);
    square[i + Span] = exchange<Span, true>(a, b, kAll);
  }
  if constexpr (Span > 1) transpose<T, Span / 2>(square);
}

// Combines all lanes, as a tree.
template <class T, int Span = kLanes<T> / 2, class Combine>
EMJAX_INLINE inline T fold(Vec<T> value, Combine combine) {
  constexpr std::make_index_sequence<kLanes<T>> kAll;
  value = combine(value, exchange<Span, true>(value, value, kAll));
  if constexpr (Span > 1) {
    return fold<T, Span / 2>(value, combine);
  } else {
    return value[0];
  }
}

template <class T>
inline T sum_lanes(Vec<T> value) {
  return fold<T>(value, [](Vec<T> a, Vec<T> b) { return a + b; });
}

// Lane i of the result is the sum of the lanes of vector i, of kLanes that it overwrites.
template <class T, int Span = kLanes<T> / 2>
EMJAX_INLINE inline Vec<T> sum_square(Vec<T>* square) {
  constexpr std::make_index_sequence<kLanes<T>> kAll;
  EMJAX_UNROLL
  for (int i = 0; i < Span; ++i) {
    const Vec<T> a = square[i], b = square[i + Span];
    square[i] = exchange<Span, false>(a, b, kAll) + exchange<Span, true>(a, b, kAll);
  }
  if constexpr (Span > 1) {
    return sum_square<T, Span / 2>(square);
  } else {
    return square[0];
  }
}

// Writes the sum of the lanes of each of Count vectors. The bits do not depend on Count.
template <int Count, class T>
EMJAX_INLINE inline void sum_each(const Vec<T>* values, T* sums) {
  constexpr int kSome = Count < kLanes<T> ? Count : kLanes<T>;
  if constexpr (4 * kSome <= kLanes<T>) {
    for (int i = 0; i < kSome; ++i) sums[i] = sum_lanes<T>(values[i]);
  } else {
    Vec<T> square[kLanes<T>];
    EMJAX_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) square[i] = i < kSome ? values[i] : Vec<T>{};
    const Vec<T> all = sum_square<T>(square);
    std::memcpy(sums, &all, kSome * sizeof(T));
  }
  if constexpr (Count > kSome) sum_each<Count - kSome>(values + kSome, sums + kSome);
}

// Converts to double as many lanes, from `first` on, as fill a vector.
template <class T>
EMJAX_INLINE inline Vec<double> widened(Vec<T> value, [[maybe_unused]] Index first) {
  if constexpr (sizeof(T) == 8) {
    return value;
  } else {
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(
        0xFF, first == 0 ? _mm512_extractf32x8_ps(value, 0) : _mm512_extractf32x8_ps(value, 1));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(first == 0 ? _mm256_castps256_ps128(value)
                                      : _mm256_extractf128_ps(value, 1));
#else
    return Vec<double>{value[first], value[first + 1]};
#endif
  }
}

inline Vec<float> narrowed(Vec<double> low, Vec<double> high) {
#if defined(__AVX512F__)
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_maskz_cvtpd_ps(0xFF, low)),
                            _mm512_maskz_cvtpd_ps(0xFF, high), 1);
#elif defined(__AVX2__)
  return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
#else
  using Four = VectorOf<double, 32>::type;
  return __builtin_convertvector((Four{low[0], low[1], high[0], high[1]}), Vec<float>);
#endif
}

// Adds each lane to a total in double precision.
template <class T>
EMJAX_INLINE inline void add_to(double* totals, Vec<T> value) {
  EMJAX_UNROLL
  for (Index a = 0; a < kLanes<T>; a += kLanes<double>) {
    store(totals + a, load(totals + a) + widened<T>(value, a));
  }
}

#if defined(__AVX2__)
// This is defined if the processor multiplies 16-bit integers, which is twice as fast as floats.
#define EMJAX_SHORT_PRODUCTS

// Each lane of `a` and `b` holds two such integers. Adds both products to that lane of `sums`.
inline Ints<float> add_short_products(Ints<float> sums, Ints<float> a, Ints<float> b) {
#if defined(__AVX512F__)
  // With the intrinsic, GCC copies every accumulator twice in each step.
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
#else
  sums += bit_cast<Ints<float>>(_mm256_madd_epi16(bit_cast<__m256i>(a), bit_cast<__m256i>(b)));
  // Without this, GCC regroups the sums and runs out of registers.
  keep_apart(sums);
#endif
  return sums;
}
#endif

// Calls `visit(size, first)` on groups of at most Size that cover `count`; `size` is a constant.
template <int Size, class Visit>
EMJAX_INLINE inline void in_groups(Index count, Visit visit, Index first = 0) {
  for (; first + Size <= count; first += Size) visit(std::integral_constant<int, Size>{}, first);
  if constexpr (Size > 1) {
    if (first < count) in_groups<Size - 1>(count, visit, first);
  }
}

// Denormal numbers count as 0 while this lives, as they do in XLA's code, on whichever thread.
class FlushDenormals {
 public:
  FlushDenormals() : saved_(get()) { set(saved_ | kFlags); }
  ~FlushDenormals() { set(saved_); }
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlags = 0x8040;
  static std::uint64_t get() { return _mm_getcsr(); }
  static void set(std::uint64_t flags) { _mm_setcsr(static_cast<unsigned>(flags)); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlags = 1 << 24;
  static std::uint64_t get() {
    std::uint64_t flags = 0;
    asm volatile("mrs %0, fpcr" : "=r"(flags));
    return flags;
  }
  static void set(std::uint64_t flags) { asm volatile("msr fpcr, %0" : : "r"(flags)); }
#else
  static constexpr std::uint64_t kFlags = 0;
  static std::uint64_t get() { return 0; }
  static void set(std::uint64_t /*flags*/) {}
#endif
  std::uint64_t saved_;
};

}  // namespace emjax
