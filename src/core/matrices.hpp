// Complex numbers and matrices of packs, and their products.
#pragma once

#include <algorithm>

#include "arena.hpp"

namespace l2box::L2BOX_VARIANT {

struct Complex {
    Pack re, im;

    // Spelt out, or else GCC copies and clears these in pieces that are smaller than a register.
    L2BOX_INLINE Complex() : re(), im() {}
    L2BOX_INLINE Complex(Pack real, Pack imaginary) : re(real), im(imaginary) {}
    L2BOX_INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
    L2BOX_INLINE Complex& operator=(const Complex& other) {
        re = other.re;
        im = other.im;
        return *this;
    }
};

// A local `value` that starts unset. GCC would clear an array of Complex in memory, and then keep it there.
template <class T>
union Unset {
    T value;

    L2BOX_INLINE Unset() {}
};
#define L2BOX_UNSET(name, ...)       \
    Unset<__VA_ARGS__> name##_unset; \
    auto& name = name##_unset.value

L2BOX_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
L2BOX_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
L2BOX_INLINE Complex operator*(Complex a, Pack b) { return {a.re * b, a.im * b}; }
L2BOX_INLINE Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
L2BOX_INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
L2BOX_INLINE Complex only(Mask where, Complex a) { return {only(where, a.re), only(where, a.im)}; }
L2BOX_INLINE Complex choose(Mask where, Complex a, Complex b) { return {where ? a.re : b.re, where ? a.im : b.im}; }
L2BOX_INLINE Pack dot(Complex a, Complex b) { return fma(a.re, b.re, a.im * b.im); }  // Re conj(a) b
L2BOX_INLINE Pack norm(Complex a) { return dot(a, a); }

// c + a b and c - a b
L2BOX_INLINE Complex add_product(Complex c, Complex a, Complex b) {
    return {fms(a.im, b.im, fma(a.re, b.re, c.re)), fma(a.im, b.re, fma(a.re, b.im, c.im))};
}
L2BOX_INLINE Complex take_product(Complex c, Complex a, Complex b) {
    return {fma(a.im, b.im, fms(a.re, b.re, c.re)), fms(a.im, b.re, fms(a.re, b.im, c.im))};
}

// c + conj(a) b and c - conj(a) b
L2BOX_INLINE Complex add_inner(Complex c, Complex a, Complex b) {
    return {fma(a.im, b.im, fma(a.re, b.re, c.re)), fms(a.im, b.re, fma(a.re, b.im, c.im))};
}
L2BOX_INLINE Complex take_inner(Complex c, Complex a, Complex b) {
    return {fms(a.im, b.im, fms(a.re, b.re, c.re)), fma(a.im, b.re, fms(a.re, b.im, c.im))};
}

// A vector of U complex numbers as its 2U real axes.
L2BOX_INLINE Pack* axes(Complex* x) { return reinterpret_cast<Pack*>(x); }
L2BOX_INLINE const Pack* axes(const Complex* x) { return reinterpret_cast<const Pack*>(x); }

// Tiles are two rows high, so an odd number of users is padded with a silent one.
constexpr int even(int count) { return count + count % 2; }

struct Matrix {
    Complex* entries;
    ptrdiff_t stride;  // odd, so that a column does not fall into one set of the cache

    Matrix(Arena& arena, int rows, int columns)
        : entries(arena.take<Complex>(ptrdiff_t{rows} * (columns | 1))), stride(columns | 1) {}
    Complex* operator[](int row) const { return entries + row * stride; }
    Matrix from_row(int row) const {
        Matrix rest = *this;
        rest.entries = (*this)[row];
        return rest;
    }
};

inline Pack energy_of(const Complex* x, int count) {
    Pack re{}, im{};
    for (int k = 0; k < count; ++k) {
        re = fma(x[k].re, x[k].re, re);
        im = fma(x[k].im, x[k].im, im);
    }
    return re + im;
}

// Gives every lane of `to` what one lane of `from` holds.
inline void spread(const Pack* from, int lane, ptrdiff_t count, Pack* to) {
    for (ptrdiff_t i = 0; i < count; ++i) to[i] = splat(from[i][lane]);
}
inline void spread(const Matrix& from, int lane, int rows, const Matrix& to) {
    spread(axes(from.entries), lane, 2 * from.stride * rows, axes(to.entries));
}

template <int Rows, int Columns>
struct Tile {
    Complex sum[Rows][Columns];
};

// sum[r][c] = the sum over k of a[r][k] b[c][k], or with the conjugate of b. The sums stay in registers.
template <int Rows, int Columns, bool Conjugate>
L2BOX_INLINE Tile<Rows, Columns> tile(const Complex* a, ptrdiff_t a_stride, const Complex* b, ptrdiff_t b_stride,
                                      int from, int to) {
    Tile<Rows, Columns> t;
    for (ptrdiff_t k = from; k < to; ++k) {
        L2BOX_UNROLL
        for (int c = 0; c < Columns; ++c) {
            const Complex right = b[c * b_stride + k];
            L2BOX_UNROLL
            for (int r = 0; r < Rows; ++r) {
                const Complex left = a[r * a_stride + k];
                t.sum[r][c] = Conjugate ? add_inner(t.sum[r][c], right, left) : add_product(t.sum[r][c], right, left);
            }
        }
    }
    return t;
}

// The sum over k of conj(a[k]) b[k]
L2BOX_INLINE Complex inner(const Complex* a, const Complex* b, int count) {
    return tile<1, 1, true>(b, 0, a, 0, 0, count).sum[0][0];
}

// out[i][j] = the sum over k of x[i][k] conj(a[j][k]), for `count` rows of x and an even number of rows of a.
inline void multiply(const Matrix& x, int count, const Matrix& a, int rows, int length, const Matrix& out) {
    for (int j = 0; j < rows; j += 2) {
        int i = 0;
        for (; i + 2 <= count; i += 2) {
            const auto t = tile<2, 2, true>(x[i], x.stride, a[j], a.stride, 0, length);
            std::copy_n(t.sum[0], 2, out[i] + j);
            std::copy_n(t.sum[1], 2, out[i + 1] + j);
        }
        if (i < count) std::copy_n(tile<1, 2, true>(x[i], 0, a[j], a.stride, 0, length).sum[0], 2, out[i] + j);
    }
}

// out[i][j] = the sum over k of x[j][k] conj(x[i][k]), for an even number of rows. Row i of an `upper` x starts at i.
inline void gram_of(const Matrix& x, int rows, int length, bool upper, const Matrix& out) {
    constexpr int kCachedBytes = 1 << 18;  // a band of rows stays in any second-level cache while the others pass
    const int band = even(std::max(kCachedBytes / int{sizeof(Complex)} / length, 1));
    for (int first = 0; first < rows; first += band) {
        for (int i = first; i < rows; i += 2) {
            for (int j = first; j <= i && j < first + band; j += 2) {
                const auto t = tile<2, 2, true>(x[j], x.stride, x[i], x.stride, upper ? i : 0, length);
                L2BOX_UNROLL
                for (int entry = 0; entry < 4; ++entry) {
                    const int r = entry / 2, c = entry % 2;
                    out[i + c][j + r] = t.sum[r][c];
                    out[j + r][i + c] = conj(t.sum[r][c]);
                }
            }
        }
    }
    for (int i = 0; i < rows; ++i) out[i][i].im = Pack{};
}

}  // namespace l2box::L2BOX_VARIANT
