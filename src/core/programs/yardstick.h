/* An MMSE equaliser and a max-log demapper for one to four users, as a 5G stack has them. It uses none of l2box.

   It is as quick as plain vector code gets: it checks nothing, and takes one noise variance and one QAM order.
   Compile it with -march=native. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
enum { LANES = 16 };
#elif defined(__AVX2__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { MOST_USERS = 4, MOST_BITS = 10, LLR_SCALE = 6, LLR_LIMIT = 120 };

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, first, end) _Pragma("GCC unroll 16") for (int i = (first); (i) < (end); ++(i))

typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES)));

typedef struct {
    Floats re, im;
} Complex;

/* One OFDM symbol. A word is a complex sample: two int16, or two bfloat16. */
typedef struct {
    int subcarriers, antennas, users, bits, is_int16;
    float n0;
    const uint32_t* y; /* [antenna][subcarrier] */
    const uint32_t* h; /* [user][antenna][subcarrier] */
    int8_t* llr;       /* [subcarrier][user][bit]: positive means 0 */
} Symbol;

INLINE Complex samples(const uint32_t* from, int is_int16) {
    Words x;
    memcpy(&x, from, sizeof x);
    if (!is_int16) return (Complex){(Floats)(x << 16), (Floats)(x & 0xFFFF0000)};
    return (Complex){__builtin_convertvector((Ints)(x << 16) >> 16, Floats),
                     __builtin_convertvector((Ints)x >> 16, Floats)};
}

/* c + sign conj(a) b */
INLINE Complex add_inner(Complex c, float sign, Complex a, Complex b) {
    return (Complex){c.re + sign * a.re * b.re + sign * a.im * b.im, c.im + sign * a.re * b.im - sign * a.im * b.re};
}
INLINE Complex times(Complex a, Floats b) { return (Complex){a.re * b, a.im * b}; }
INLINE Complex conjugate(Complex a) { return (Complex){a.re, -a.im}; }
INLINE Floats magnitude(Floats x) { return (Floats)((Words)x & 0x7FFFFFFF); }
INLINE Floats least(Floats a, Floats b) {
#if defined(__AVX512F__)
    return _mm512_min_ps(a, b);
#elif defined(__AVX2__)
    return _mm256_min_ps(a, b);
#else
    return (Floats)(((a < b) & (Ints)a) | (~(a < b) & (Ints)b));
#endif
}

/* The unbiased estimates and their precisions, by a factorisation L D L^H of H^H H + n0 I. */
INLINE void equalise(const Symbol* s, int first, int users, Complex* x, Floats* precision) {
    const Complex zero = {{0}, {0}};
    Complex a[MOST_USERS][MOST_USERS], inverse[MOST_USERS][MOST_USERS];
    EACH(u, 0, users) {
        x[u] = zero;
        EACH(v, 0, u + 1) a[u][v] = inverse[u][v] = zero;
    }
    for (ptrdiff_t b = 0; b < s->antennas; ++b) {
        const Complex y = samples(s->y + b * s->subcarriers + first, s->is_int16);
        Complex h[MOST_USERS];
        EACH(u, 0, users) {
            h[u] = samples(s->h + (u * s->antennas + b) * s->subcarriers + first, s->is_int16);
            x[u] = add_inner(x[u], 1, h[u], y);
            EACH(v, 0, u + 1) a[u][v] = add_inner(a[u][v], 1, h[u], h[v]);
        }
    }
    if (users == 1) {
        x[0] = times(x[0], 1 / a[0][0].re);
        precision[0] = a[0][0].re * (1 / s->n0);
        return;
    }
    Floats pivot[MOST_USERS];
    EACH(j, 0, users) {
        pivot[j] = 1 / (a[j][j].re + s->n0);
        inverse[j][j].re += 1;
        EACH(i, j + 1, users) {
            const Complex link = conjugate(times(a[i][j], pivot[j]));
            EACH(k, j + 1, i + 1) a[i][k] = add_inner(a[i][k], -1, link, conjugate(a[k][j]));
            EACH(k, 0, j + 1) inverse[i][k] = add_inner(inverse[i][k], -1, link, inverse[j][k]);
            x[i] = add_inner(x[i], -1, link, x[j]);
        }
    }
    EACH(u, 0, users) {
        Complex sum = times(x[u], pivot[u]);
        Floats own = pivot[u];
        EACH(k, u + 1, users) {
            const Complex weight = times(inverse[k][u], pivot[k]);
            sum = add_inner(sum, 1, weight, x[k]);
            own += weight.re * inverse[k][u].re + weight.im * inverse[k][u].im;
        }
        x[u] = times(sum, 1 / (1 - s->n0 * own));
        precision[u] = 1 / (s->n0 * own) - 1;
    }
}

/* Max-log LLRs of one axis on the odd integers, to every other place. Each bit folds the axis once more. */
INLINE void demap(Floats x, Floats slope, int planes, Words* llr) {
    EACH(plane, 0, planes) {
        const int levels = 1 << (planes - 1 - plane); /* on each side of the fold */
        const Floats away = magnitude(x), most = (Floats){0} + (float)(2 * levels - 1);
        const Floats rank = __builtin_convertvector(__builtin_convertvector(least(away, most) / 2, Ints), Floats);
        const Floats size = levels == 1 ? slope * away : slope * (rank + 1) * (away - rank);
        const Floats held = least(size, (Floats){0} + LLR_LIMIT) + 0.5F;
        llr[2 * plane] = (Words) __builtin_convertvector((Floats)((Words)held | ((Words)x & 0x80000000)), Ints) & 0xFF;
        x = (float)levels - away;
    }
}

INLINE void detect_sized(const Symbol* s, int users, int bits) {
    const float energy = (float)(2 * ((1 << bits) - 1)) / 3, scale = __builtin_sqrtf(energy);
    const int count = users * bits;
    for (int next = 0; next < s->subcarriers; next += LANES) {
        const int first = next + LANES <= s->subcarriers ? next : s->subcarriers - LANES; /* the last ones overlap */
        Complex x[MOST_USERS];
        Floats precision[MOST_USERS];
        Words llr[MOST_USERS * MOST_BITS + 2];
        equalise(s, first, users, x, precision);
        EACH(u, 0, users) {
            const Floats slope = precision[u] * (4 * LLR_SCALE / energy);
            demap(x[u].re * scale, slope, bits / 2, llr + u * bits);
            demap(x[u].im * scale, slope, bits / 2, llr + u * bits + 1);
        }
        llr[count] = llr[count + 1] = (Words){0};
        int8_t* to = s->llr + (ptrdiff_t)first * count;
        EACH(i, 0, (count + 3) / 4) {
            const Words four = llr[4 * i] | llr[4 * i + 1] << 8 | llr[4 * i + 2] << 16 | llr[4 * i + 3] << 24;
            if (count == 4) {
                memcpy(to, &four, sizeof four);
                continue;
            }
            EACH(lane, 0, LANES) {
                const uint32_t own = four[lane];
                memcpy(to + lane * count + 4 * i, &own, 4 * i + 4 <= count ? 4 : 2);
            }
        }
    }
}

/* For QPSK to 1024-QAM, and at least LANES subcarriers. */
static void yardstick(Symbol symbol) {
#define FOR_BITS(U, B) \
    if (symbol.users == (U) && symbol.bits == (B)) detect_sized(&symbol, U, B);
#define FOR_USERS(U) FOR_BITS(U, 2) FOR_BITS(U, 4) FOR_BITS(U, 6) FOR_BITS(U, 8) FOR_BITS(U, 10)
    FOR_USERS(1) FOR_USERS(2) FOR_USERS(3) FOR_USERS(4)
}
