// A pack is one vector register, with a number of a different problem in each lane. All of the core is written in
// packs, and this is the only file that knows an instruction set.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__AVX512F__)
#define L2BOX_NATIVE_BYTES 64
#define L2BOX_WIDTH 512
#elif defined(__AVX2__)
#define L2BOX_NATIVE_BYTES 32
#define L2BOX_WIDTH 256
#else
#define L2BOX_NATIVE_BYTES 16
#define L2BOX_WIDTH
#endif
#ifndef L2BOX_BYTES  // the tests set it, to try a width that their processor lacks
#define L2BOX_BYTES L2BOX_NATIVE_BYTES
#endif

// Compilers do not always find the x86 instruction for an operation, so it is named: L2BOX_X86(min, a, b).
#if L2BOX_BYTES == L2BOX_NATIVE_BYTES && defined(__x86_64__)
#pragma GCC diagnostic push
#ifndef __clang__  // GCC 12 warns of its own headers, where AVX-512 leaves an operand undefined on purpose
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#define L2BOX_JOIN(width, name, type) _mm##width##_##name##_##type
#define L2BOX_NAME(width, name, type) L2BOX_JOIN(width, name, type)
#define L2BOX_X86(name, ...) L2BOX_NAME(L2BOX_WIDTH, name, L2BOX_PASTE(L2BOX_SUFFIX_, L2BOX_REAL))(__VA_ARGS__)
#define L2BOX_PASTE(a, b) L2BOX_PASTED(a, b)
#define L2BOX_PASTED(a, b) a##b
#define L2BOX_SUFFIX_float ps
#define L2BOX_SUFFIX_double pd
#endif

#define L2BOX_INLINE [[gnu::always_inline]] inline
#define L2BOX_UNROLL _Pragma("GCC unroll 32")

#include "constants.hpp"

namespace l2box::L2BOX_VARIANT {

using Real = L2BOX_REAL;
constexpr bool kIsSingle = sizeof(Real) == 4;
using Int = std::conditional_t<kIsSingle, int32_t, int64_t>;
constexpr int kLanes = L2BOX_BYTES / sizeof(Real);
constexpr unsigned kAllLanes = (1U << kLanes) - 1;
constexpr Real kEpsilon = std::numeric_limits<Real>::epsilon(), kLargest = std::numeric_limits<Real>::max();

using Pack = Real __attribute__((vector_size(L2BOX_BYTES)));
using Ints = Int __attribute__((vector_size(L2BOX_BYTES)));
using Words = std::make_unsigned_t<Int> __attribute__((vector_size(L2BOX_BYTES)));
using Mask = decltype(Pack{} < Pack{});  // all ones in the lanes where something holds

constexpr Real operator""_r(long double value) { return static_cast<Real>(value); }

L2BOX_INLINE Pack splat(Real value) { return value - Pack{}; }
L2BOX_INLINE Ints bits_of(Pack x) { return reinterpret_cast<Ints>(x); }
L2BOX_INLINE Pack with_bits(Ints x) { return reinterpret_cast<Pack>(x); }

// Where `a` is a NaN, these give `b`.
#ifdef L2BOX_X86
L2BOX_INLINE Pack min(Pack a, Pack b) { return L2BOX_X86(min, a, b); }
L2BOX_INLINE Pack max(Pack a, Pack b) { return L2BOX_X86(max, a, b); }
#else
L2BOX_INLINE Pack min(Pack a, Pack b) { return a < b ? a : b; }
L2BOX_INLINE Pack max(Pack a, Pack b) { return a > b ? a : b; }
#endif
L2BOX_INLINE Pack min(Pack a, Real b) { return min(a, splat(b)); }
L2BOX_INLINE Pack max(Pack a, Real b) { return max(a, splat(b)); }
L2BOX_INLINE Pack clip(Pack x, Real limit) { return min(max(x, -limit), limit); }
L2BOX_INLINE Pack abs(Pack x) { return with_bits(bits_of(x) & std::numeric_limits<Int>::max()); }
L2BOX_INLINE Pack minus_abs(Pack x) { return with_bits(bits_of(x) | std::numeric_limits<Int>::min()); }
L2BOX_INLINE Pack with_sign(Pack size, Pack of) {  // of a `size` that is not negative
    return with_bits(bits_of(size) | (bits_of(of) & std::numeric_limits<Int>::min()));
}
L2BOX_INLINE Pack only(Mask where, Pack x) { return with_bits(bits_of(x) & reinterpret_cast<Ints>(where)); }
L2BOX_INLINE Mask is_finite(Pack x) { return abs(x) <= kLargest; }

// Conversions of whole numbers below 2^31. Only 32-bit integers have instructions for them everywhere.
using Shorts = int32_t __attribute__((vector_size(4 * kLanes)));
L2BOX_INLINE Pack to_real(Ints x) { return __builtin_convertvector(__builtin_convertvector(x, Shorts), Pack); }
L2BOX_INLINE Ints to_ints(Pack x) { return __builtin_convertvector(__builtin_convertvector(x, Shorts), Ints); }
L2BOX_INLINE Pack truncate(Pack x) { return __builtin_convertvector(__builtin_convertvector(x, Shorts), Pack); }

// For numbers below 2^31.
L2BOX_INLINE Pack floor(Pack x) {
#ifdef L2BOX_X86
    return L2BOX_X86(floor, x);
#else
    const Pack whole = truncate(x);
    return whole - only(whole > x, splat(1));
#endif
}

// For numbers below 2^22.
L2BOX_INLINE Pack nearest_whole(Pack x) {
#if defined(L2BOX_X86) && L2BOX_BYTES == 64
    return L2BOX_X86(roundscale, x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
    constexpr Real kRounder = Real(Int{3} << (std::numeric_limits<Real>::digits - 2));  // a sum this large is whole
    return x + kRounder - kRounder;
#endif
}

// Between -`limit` and `limit`.
L2BOX_INLINE Pack clip(Pack x, Pack limit) {
#if defined(L2BOX_X86) && L2BOX_BYTES == 64
    constexpr int kLesserMagnitude = 2;  // with the sign of x
    return L2BOX_X86(range, x, limit, kLesserMagnitude);
#else
    return min(max(x, -limit), limit);
#endif
}

// c + a b and c - a b, rounded the same way wherever they stand, so that no result depends on how a loop was tiled.
#if defined(L2BOX_X86) && defined(__FMA__)
L2BOX_INLINE Pack fma(Pack a, Pack b, Pack c) { return L2BOX_X86(fmadd, a, b, c); }
L2BOX_INLINE Pack fms(Pack a, Pack b, Pack c) { return L2BOX_X86(fnmadd, a, b, c); }
#else
L2BOX_INLINE Pack fma(Pack a, Pack b, Pack c) { return c + a * b; }
L2BOX_INLINE Pack fms(Pack a, Pack b, Pack c) { return c - a * b; }
#endif

// 2^floor(x) times `size(x - floor(x))`, which must lie between 1 and 2. The result may underflow, but not overflow.
template <class Size>
L2BOX_INLINE Pack with_exponent(Pack x, Size size) {
#if defined(L2BOX_X86) && L2BOX_BYTES == 64
    return L2BOX_X86(scalef, size(L2BOX_X86(reduce, x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC)), x);
#else
    x = max(x, std::numeric_limits<Real>::min_exponent);
    const Pack whole = floor(x);
    return Pack(Words(size(x - whole)) + (Words(to_ints(whole)) << (std::numeric_limits<Real>::digits - 1)));
#endif
}

L2BOX_INLINE Pack sqrt(Pack x) {
#ifdef L2BOX_X86
    return L2BOX_X86(sqrt, x);
#else
    for (int lane = 0; lane < kLanes; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
#endif
}

// A bit for each lane where `mask` holds.
L2BOX_INLINE unsigned lanes_of(Mask mask) {
#if defined(L2BOX_X86) && L2BOX_BYTES == 64
    return kIsSingle ? _mm512_movepi32_mask(__m512i(mask)) : _mm512_movepi64_mask(__m512i(mask));
#elif defined(L2BOX_X86)
    return L2BOX_X86(movemask, Pack(mask));
#else
    unsigned lanes = 0;
    for (int lane = 0; lane < kLanes; ++lane) lanes |= mask[lane] & (1 << lane);
    return lanes;
#endif
}

L2BOX_INLINE bool any(Mask mask) { return lanes_of(mask) != 0; }

// Each lane takes its own entry of `rows`.
L2BOX_INLINE Pack gather(const Pack* rows, Ints index) {
    Pack taken{};
    L2BOX_UNROLL
    for (int lane = 0; lane < kLanes; ++lane) taken[lane] = rows[index[lane]][lane];
    return taken;
}

// A pack at any address.
L2BOX_INLINE Pack load(const Real* numbers) {
    Pack x;
    std::memcpy(&x, numbers, sizeof x);
    return x;
}
L2BOX_INLINE void store(Real* numbers, Pack x) { std::memcpy(numbers, &x, sizeof x); }

// Stops the compiler from taking a pack apart in registers, which is slower than reading its lanes from memory.
template <class T, int Count>
L2BOX_INLINE void keep_in_memory(T (&numbers)[Count]) {
    __asm__("" : "+m"(numbers));
}

// Lane i is lane Index[i] of `a` followed by `b`.
template <int... Index>
L2BOX_INLINE Pack shuffle(Pack a, Pack b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Index...);
#else
    return __builtin_shuffle(a, b, Ints{Index...});
#endif
}

// The even lanes of `a` and then of `b`, or their odd ones.
template <int First, int... Lane>
L2BOX_INLINE Pack every_other(Pack a, Pack b, std::integer_sequence<int, Lane...> /*lanes*/) {
    return shuffle<(2 * Lane + First)...>(a, b);
}
template <int First>
L2BOX_INLINE Pack every_other(Pack a, Pack b) {
    return every_other<First>(a, b, std::make_integer_sequence<int, kLanes>());
}

// The lower halves of `a` and `b`, or their upper ones, a lane of each by turns.
template <int Half, int... Lane>
L2BOX_INLINE Pack zip(Pack a, Pack b, std::integer_sequence<int, Lane...> /*lanes*/) {
    return shuffle<(Lane / 2 + Lane % 2 * kLanes + Half * kLanes / 2)...>(a, b);
}

// From a pack for each of `Count` numbers, a power of two, to the numbers of each lane side by side.
template <int Count, int Done = 1>
L2BOX_INLINE void zip_rows(Pack (&rows)[Count]) {
    if constexpr (Done < Count) {
        Pack zipped[Count];
        L2BOX_UNROLL
        for (int i = 0; i < Count / 2; ++i) {
            zipped[2 * i] = zip<0>(rows[i], rows[i + Count / 2], std::make_integer_sequence<int, kLanes>());
            zipped[2 * i + 1] = zip<1>(rows[i], rows[i + Count / 2], std::make_integer_sequence<int, kLanes>());
        }
        L2BOX_UNROLL
        for (int i = 0; i < Count; ++i) rows[i] = zipped[i];
        zip_rows<Count, 2 * Done>(rows);
    }
}

// Blocks of `Block` lanes from `a` and from `b` by turns: their even blocks, or their odd ones.
template <int Block, bool Odd, int... Lane>
L2BOX_INLINE Pack interleave(Pack a, Pack b, std::integer_sequence<int, Lane...> /*lanes*/) {
    return shuffle<((Lane & Block ? kLanes + Lane - Block : Lane) + Odd * Block)...>(a, b);
}

template <int Block = kLanes / 2>
L2BOX_INLINE void transpose(Pack (&rows)[kLanes]) {
    constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
    L2BOX_UNROLL
    for (int i = 0; i < kLanes; ++i) {
        if (i & Block) continue;
        const Pack a = rows[i], b = rows[i | Block];
        rows[i] = interleave<Block, false>(a, b, lanes);
        rows[i | Block] = interleave<Block, true>(a, b, lanes);
    }
    if constexpr (Block > 1) transpose<Block / 2>(rows);
}

// Combines all the lanes into one number.
template <int Block = kLanes / 2, class Combine>
L2BOX_INLINE Real reduce(Pack x, Combine combine) {
    constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
    x = combine(x, interleave<Block, true>(x, x, lanes));
    if constexpr (Block > 1) return reduce<Block / 2>(x, combine);
    return x[0];
}
L2BOX_INLINE Real sum_of(Pack x) {
    return reduce(x, [](Pack a, Pack b) { return a + b; });
}
L2BOX_INLINE Real least_of(Pack x) {
    return reduce(x, [](Pack a, Pack b) { return min(a, b); });
}

}  // namespace l2box::L2BOX_VARIANT
