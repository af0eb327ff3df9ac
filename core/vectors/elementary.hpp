// Logarithms and powers of vectors, as the losses need them.
#pragma once

#include "vectors/matrix.hpp"

namespace ndtorch::NDTORCH_INSTRUCTION_SET {

template <class Real>
Vector<Real> if_zero(Vector<Real> test, Vector<Real> then, Vector<Real> otherwise) {
    return xsimd::select(test == Vector<Real>(0), then, otherwise);
}

// log(a / b) for positive numbers, accurate to rounding however near they are, and with one division.
//
// The bits of a positive number are its binary logarithm, to within 0.09. So they give c = 2^k b near a, and then
// the answer is k log 2 + 2 atanh((a - c) / (a + c)). The series' odd and even terms run side by side.
template <class Real>
XSIMD_INLINE Vector<Real> log_of_ratio(Vector<Real> a, Vector<Real> b) {
    using Limits = std::numeric_limits<Real>;
    using Integer = xsimd::as_unsigned_integer_t<Real>;
    using Bits = xsimd::batch<Integer>;
    constexpr int mantissa_bits = Limits::digits - 1;
    constexpr Integer one = Integer{1} << mantissa_bits;  // in the exponent; as a real, its low bits count in ones
    constexpr Integer bias = 2 * Limits::max_exponent;
    constexpr int last_term = std::is_same_v<Real, float> ? 11 : 23;
    const auto constant = [](double x) { return Vector<Real>(static_cast<Real>(x)); };
    a = xsimd::min(constant(Limits::max() / 16), at_least(a, constant(4 * Limits::min())));
    b = at_least(b, constant(Limits::min()));
    const Bits bits_of_b = xsimd::bitwise_cast<Integer>(b);
    const Bits gap = (xsimd::bitwise_cast<Integer>(a) - bits_of_b + one / 2) & Bits(0 - one);
    const Bits shifted = ((gap + bias * one) >> mantissa_bits) | xsimd::bitwise_cast<Integer>(constant(one));
    const Vector<Real> doublings = xsimd::bitwise_cast<Real>(shifted) - constant(one + bias);
    const Vector<Real> near = xsimd::bitwise_cast<Real>(bits_of_b + gap);
    const Vector<Real> s = (a - near) / (a + near);
    const Vector<Real> square = s * s;
    const Vector<Real> fourth = square * square;
    Vector<Real> even = constant(2.0 / (last_term - 2));
    Vector<Real> odd = constant(2.0 / last_term);
    NDTORCH_UNROLL
    for (int term = last_term - 4; term > 0; term -= 4) {
        even = fma(even, fourth, constant(2.0 / (term - 2)));
        odd = fma(odd, fourth, constant(2.0 / term));
    }
    return fma(doublings, constant(0.6931471805599453), s * fma(odd, square, even));
}

// x log(x / m) - x + m, for nonnegative numbers: half the deviance of a count x with the mean m.
template <class Real>
XSIMD_INLINE Vector<Real> relative_entropy(Vector<Real> x, Vector<Real> m) {
    const Vector<Real> one(1);
    const Vector<Real> value = fms(x, log_of_ratio(if_zero(x, one, x), if_zero(m, one, m)), x - m);
    return if_zero(x, m,
                   if_zero(m, Vector<Real>(std::numeric_limits<Real>::infinity()), at_least(value, Vector<Real>(0))));
}

// exp(x), or exp(x) - 1 to full accuracy. With x = k log 2 + r and r small, exp(x) = 2^k (1 + expm1(r)).
// Very negative numbers count as -700, or as -80 in float32, so that the result is never zero.
template <class Real, bool LessOne = false>
XSIMD_INLINE Vector<Real> exponential(Vector<Real> x) {
    using Limits = std::numeric_limits<Real>;
    using Integer = xsimd::as_unsigned_integer_t<Real>;
    constexpr bool is_single = std::is_same_v<Real, float>;
    constexpr int mantissa_bits = Limits::digits - 1;
    constexpr double log_2_high = 0.693359375;  // its products with exponents are exact
    constexpr double log_2_low = -2.121944400546905827679e-4;
    const auto constant = [](double value) { return Vector<Real>(static_cast<Real>(value)); };
    const Vector<Real> bounded = at_least(x, constant(is_single ? -80 : -700));
    const Vector<Real> doublings = xsimd::nearbyint(bounded * constant(1.4426950408889634));
    const Vector<Real> rest = fnma(doublings, constant(log_2_low), fnma(doublings, constant(log_2_high), bounded));
    const Vector<Real> square = rest * rest;
    Vector<Real> even(0);
    Vector<Real> odd(0);
    double factorial = is_single ? 40320 : 87178291200;  // of 8, or of 14
    NDTORCH_UNROLL
    for (int term = is_single ? 8 : 14; term > 0; term -= 2) {
        even = fma(even, square, constant(1 / factorial));
        odd = fma(odd, square, constant(term / factorial));
        factorial /= term * (term - 1);
    }
    const Vector<Real> biased = doublings + constant((Integer{1} << mantissa_bits) + Limits::max_exponent - 1);
    const Vector<Real> scale = xsimd::bitwise_cast<Real>(xsimd::bitwise_cast<Integer>(biased) << mantissa_bits);
    const Vector<Real> value = fma(scale, fma(even, square, odd * rest), LessOne ? scale - Real{1} : scale);
    return xsimd::select(x > constant(is_single ? 88 : 709), constant(infinity), value);
}

// How far x lies below the least number that `exponential` tells apart.
template <class Real>
Vector<Real> beyond_exponential(Vector<Real> x) {
    return xsimd::max(Vector<Real>(std::is_same_v<Real, float> ? -80 : -700) - x, Vector<Real>(0));
}

// For a positive base.
template <class Real>
Vector<Real> power(Vector<Real> base, double exponent) {
    return exponential(static_cast<Real>(exponent) * log_of_ratio(base, Vector<Real>(1)));
}

}  // namespace ndtorch::NDTORCH_INSTRUCTION_SET
