// G + diag(ridge) = L L^H, and the inverse of L.
#pragma once

#include "matrices.hpp"

namespace l2box::L2BOX_VARIANT {

struct Cholesky {
    int size;        // even
    Matrix lower;    // L, below its diagonal
    Matrix inverse;  // row u is the conjugate of column u of L^-1, from the diagonal on
    Pack* scale;     // 1 / L_uu
    Pack* excess;    // L_uu^2 - ridge_u, found without that cancellation

    Cholesky(Arena& arena, int even_size)
        : size(even_size),
          lower(arena, size, size),
          inverse(arena, size, size),
          scale(arena.take<Pack>(size)),
          excess(arena.take<Pack>(size)) {}

    void factorise(const Matrix& gram, const Pack* ridge) const {
        const auto pivot = [&](int u, Pack taken) {
            excess[u] = max(gram[u][u].re - taken, 0);  // G has no negative eigenvalue, but for rounding
            return scale[u] = 1 / sqrt(excess[u] + ridge[u]);
        };
        for (int j = 0; j < size; j += 2) {
            const auto corner = tile<2, 2, true>(lower[j], lower.stride, lower[j], lower.stride, 0, j);
            const Pack first = pivot(j, corner.sum[0][0].re);
            const Complex link = lower[j + 1][j] = (gram[j + 1][j] - corner.sum[1][0]) * first;
            const Pack second = pivot(j + 1, corner.sum[1][1].re + norm(link));
            for (int i = j + 2; i < size; i += 2) {
                const auto t = tile<2, 2, true>(lower[i], lower.stride, lower[j], lower.stride, 0, j);
                L2BOX_UNROLL
                for (int r = 0; r < 2; ++r) {
                    const Complex left = lower[i + r][j] = (gram[i + r][j] - t.sum[r][0]) * first;
                    lower[i + r][j + 1] = take_product(gram[i + r][j + 1] - t.sum[r][1], left, conj(link)) * second;
                }
            }
        }
    }

    void invert() const {
        for (int i = 0; i < size; i += 2) {
            const Complex link = conj(lower[i + 1][i]);
            const Pack first = -scale[i], second = -scale[i + 1];
            for (int u = 0; u < i; u += 2) {
                const auto t = tile<2, 2, true>(inverse[u], inverse.stride, lower[i], lower.stride, u, i);
                L2BOX_UNROLL
                for (int r = 0; r < 2; ++r) {
                    const Complex left = inverse[u + r][i] = t.sum[r][0] * first;
                    inverse[u + r][i + 1] = add_product(t.sum[r][1], left, link) * second;
                }
            }
            inverse[i][i] = {scale[i], Pack{}};
            inverse[i][i + 1] = link * (scale[i] * second);
            inverse[i + 1][i] = Complex{};
            inverse[i + 1][i + 1] = {scale[i + 1], Pack{}};
        }
    }

    // x = L^-1 x
    void solve_lower(Complex* x) const {
        for (int i = 0; i < size; i += 2) {
            const auto t = tile<2, 1, false>(lower[i], lower.stride, x, 0, 0, i);
            x[i] = (x[i] - t.sum[0][0]) * scale[i];
            x[i + 1] = take_product(x[i + 1] - t.sum[1][0], lower[i + 1][i], x[i]) * scale[i + 1];
        }
    }

    // x = L^-H x, once inverted
    void solve_upper(Complex* x) const {
        for (int u = 0; u < size; u += 2) {
            const auto t = tile<2, 1, false>(inverse[u], inverse.stride, x, 0, u, size);
            x[u] = t.sum[0][0];
            x[u + 1] = t.sum[1][0];
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
