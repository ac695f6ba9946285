// The exponential and the logarithm of packs, to five digits in single precision and to fifteen in double.
#pragma once

#include "packs.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int kMantissaBits = std::numeric_limits<Real>::digits - 1;
constexpr Real kLn2 = 0.693147180559945309417_r, kLog2E = 1 / kLn2;
constexpr Real kExpRange = kIsSingle ? 87 : 708;        // exp of minus this is still a normal number
constexpr Real kTiny = kIsSingle ? 1e-35_r : 1e-290_r;  // the least weight whose logarithm is taken

// For x up to kExpRange. Below its negative, the result stays at its least.
L2BOX_INLINE Pack exp(Pack x) {
    constexpr int kDegree = kIsSingle ? 4 : 12;
    constexpr Real kRounder = Real(Int{3} << (kMantissaBits - 1));  // adding it leaves a whole number in the low bits
    x = max(x, -kExpRange);
    const Pack shifted = fma(x, splat(1 / kLn2), splat(kRounder));
    const Pack rest = fms(shifted - kRounder, splat(kLn2), x), square = rest * rest;
    Real taylor[kDegree + 1] = {1};
    L2BOX_UNROLL
    for (int k = 1; k <= kDegree; ++k) taylor[k] = taylor[k - 1] / Real(k);
    Pack series = splat(taylor[kDegree]);  // two terms at a time, which halves the chain that waits on itself
    L2BOX_UNROLL
    for (int k = kDegree - 2; k >= 0; k -= 2) series = fma(series, square, taylor[k] + taylor[k + 1] * rest);
    return Pack(Words(series) + (Words(shifted) << kMantissaBits));
}

// For a positive normal x = 2^n m, with ln m = 2 atanh((m - 1) / (m + 1)) and m within a factor sqrt(2) of 1.
L2BOX_INLINE Pack log(Pack x) {
    constexpr int kTerms = kIsSingle ? 4 : 10;
    const Ints exponent = Ints(Words(x) - Words(splat(0.707106781186547524_r))) >> kMantissaBits;
    const Pack mantissa = Pack(Words(x) - (Words(exponent) << kMantissaBits));
    const Pack z = (mantissa - 1) / (mantissa + 1), square = z * z;
    Pack series = splat(Real(2) / (2 * kTerms - 1));
    L2BOX_UNROLL
    for (int k = kTerms - 2; k >= 0; --k) series = fma(series, square, splat(Real(2) / Real(2 * k + 1)));
    return fma(series, z, to_real(exponent) * kLn2);
}

// 2^x, for x up to kExpRange. In single precision it has nearly four digits, at half the cost of `exp`.
L2BOX_INLINE Pack exp2(Pack x) {
    if constexpr (!kIsSingle) return exp(x * kLn2);
    // The cubic that is exact at the Chebyshev points 0, 1/4, 3/4 and 1, from its divided differences.
    constexpr double kAtQuarter = 1.189207115002721, kAtThreeQuarters = 1.681792830507429;
    constexpr double kFirst[] = {4 * (kAtQuarter - 1), 2 * (kAtThreeQuarters - kAtQuarter), 4 * (2 - kAtThreeQuarters)};
    constexpr double kSecond = (kFirst[1] - kFirst[0]) * 4 / 3, kCubic = (kFirst[2] - kFirst[1]) * 4 / 3 - kSecond;
    constexpr double kSquare = kSecond - kCubic, kLinear = 1 - kSquare - kCubic;
    return with_exponent(x, [](Pack f) {
        return fma(fma(fma(splat(Real(kCubic)), f, splat(Real(kSquare))), f, splat(Real(kLinear))), f, splat(1));
    });
}

// ln(a / b) with one division, for numbers well inside the normal range. As in `log`, but m is from 2/3 to 3/2.
L2BOX_INLINE Pack log_ratio(Pack a, Pack b) {
    constexpr int kTerms = kIsSingle ? 3 : 11;
    constexpr auto kHalf = std::make_unsigned_t<Int>{1} << (kMantissaBits - 1);
    const Ints exponent = Ints(Words(a) - Words(b) + kHalf) >> kMantissaBits;
    const Pack near = Pack(Words(a) - (Words(exponent) << kMantissaBits));
    const Pack z = (near - b) / (near + b), square = z * z;
    Pack series = splat(Real(2) / (2 * kTerms - 1));
    L2BOX_UNROLL
    for (int k = kTerms - 2; k >= 0; --k) series = fma(series, square, splat(Real(2) / Real(2 * k + 1)));
    return fma(series, z, to_real(exponent) * kLn2);
}

L2BOX_INLINE Pack softplus(Pack x) { return max(x, 0) + log(1 + exp(-abs(x))); }
L2BOX_INLINE Pack sigmoid(Pack x) { return 1 / (1 + exp(min(-x, kExpRange))); }

// x / (scale + |x|), which lies between -1 and 1.
L2BOX_INLINE Pack squash(Pack x, Real scale) { return x / (scale + abs(x)); }

}  // namespace l2box::L2BOX_VARIANT
