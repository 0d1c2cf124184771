// The exponential and the logarithm of a vector, to about an ulp. The standard library has only
// scalar ones. These leave out the special cases that posteriors and Gaussian weights never meet.
#pragma once

#include "runtime/simd.h"

namespace emjax {

template <class T>
constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
template <class T>
using Bits = Vec<std::make_unsigned_t<Int<T>>>;

// log 2 is split in two parts, so that the first times any exponent is exact.
constexpr double kLogTwoHigh = 0x1.62e4p-1, kLogTwoLow = 1.4286068203094172321e-6;

// Adding this rounds to an integer, and leaves it in the lowest bits.
template <class T>
constexpr T kRounder = static_cast<T>(Int<T>{3} << (kMantissa<T> - 1));

// x must be NaN, or have an exponential that is a normal number.
template <class T>
inline Vec<T> exp(Vec<T> x) {
  constexpr int kDegree = sizeof(T) == 4 ? 7 : 13;
  const Vec<T> shifted = x * T(1.4426950408889634) + kRounder<T>, twos = shifted - kRounder<T>;
  const Vec<T> rest = x - twos * T(kLogTwoHigh) - twos * T(kLogTwoLow);
  double factorial = 1;
  EMJAX_UNROLL
  for (int i = 2; i <= kDegree; ++i) factorial *= i;
  Vec<T> series = splat(T(1 / factorial));
  EMJAX_UNROLL
  for (int i = kDegree; i > 0; --i) {
    factorial /= i;
    series = series * rest + T(1 / factorial);
  }
  const Bits<T> power = (bit_cast<Bits<T>>(shifted) << kMantissa<T>)+bit_cast<Bits<T>>(splat<T>(1));
  return series * bit_cast<Vec<T>>(power);
}

// x must be NaN, or a positive normal number.
template <class T>
inline Vec<T> log(Vec<T> x) {
  constexpr int kTerms = sizeof(T) == 4 ? 5 : 11;
  // x = 2^twos · m, with m within √2 of 1; and log m = 2 atanh((m - 1) / (m + 1)).
  const auto bits = bit_cast<Bits<T>>(x);
  // The exponent keeps the bias of the format, so that it is never negative.
  const auto one = bit_cast<Bits<T>>(splat<T>(1));
  const Bits<T> exponent =
      (bits + (one - bit_cast<Bits<T>>(splat(T(0.7071067811865476))))) >> kMantissa<T>;
  const auto m = bit_cast<Vec<T>>(bits + one - (exponent << kMantissa<T>));
  constexpr T kBiased = kRounder<T> + (std::numeric_limits<T>::max_exponent - 1);
  const Vec<T> twos = bit_cast<Vec<T>>(exponent + bit_cast<Bits<T>>(splat(kRounder<T>))) - kBiased;
  const Vec<T> ratio = (m - 1) / (m + 1);
  Vec<T> series = x * 0;
  EMJAX_UNROLL
  for (int i = kTerms - 1; i >= 0; --i) series = series * (ratio * ratio) + T(2.0 / (2 * i + 1));
  return series * ratio + twos * T(kLogTwoLow) + twos * T(kLogTwoHigh);
}

// Returns log(1 + x), for x that is NaN or not negative. It restores what the sum rounds away.
template <class T>
inline Vec<T> log1p(Vec<T> x) {
  const Vec<T> sum = 1 + x;
  return log<T>(sum) + (x < 1 ? (x - (sum - 1)) * (1 - x / 2) : Vec<T>{});
}

}  // namespace emjax
