// The linear estimate of linear.hpp for one to four users, with its size fixed at compile time.
#pragma once

#include "linear.hpp"

namespace l2box::L2BOX_VARIANT {

// Calls `use` with the number of users as a constant.
template <int Least = 1, class Use>
L2BOX_INLINE void with_users(int users, Use use) {
    if constexpr (Least < kPooledUsers) {
        if (users > Least) return with_users<Least + 1>(users, use);
    }
    use(std::integral_constant<int, Least>());
}

// A stage works through so many packs of vectors, if it can. Otherwise it would only wait for its own results.
constexpr int kPacksAtOnce = 8;

// The normal equations of one pack. Of G they have the diagonal's real part, and what lies below.
struct Sums {
    Complex gram[kPooledUsers][kPooledUsers], target[kPooledUsers];
    Pack energy, noise;

    void take(const NormalEquations& normal) {
        for (int i = 0; i < normal.users; ++i) {
            for (int j = 0; j <= i; ++j) gram[i][j] = normal.gram[i][j];
            target[i] = normal.target[i];
        }
        energy = normal.energy;
        noise = normal.noise;
    }

    void give(NormalEquations& normal) const {
        for (int i = 0; i < normal.users; ++i) {
            for (int j = 0; j < i; ++j) normal.gram[j][i] = conj(normal.gram[i][j] = gram[i][j]);
            normal.gram[i][i].re = gram[i][i].re;
            normal.target[i] = target[i];
        }
        normal.energy = energy;
        normal.noise = noise;
    }
};

// G + diag(ridge) = L D L^H, with ones on the diagonal of L.
struct SmallLinear {
    bool is_centred;  // whether the Gaussians are the standard ones
    Complex mean[kPooledUsers];
    Pack variance[kPooledUsers], ridge[kPooledUsers], noise;
    Complex lower[kPooledUsers][kPooledUsers], inverse[kPooledUsers][kPooledUsers];  // L and L^-1, below the diagonal
    Pack excess[kPooledUsers], scale[kPooledUsers];                                  // D - ridge, and 1 / D
    Pack own[kPooledUsers];                                                          // the diagonal of C = (L D L^H)^-1
    Pack unbias[kPooledUsers], precision[kPooledUsers];
    Complex shift[kPooledUsers], equalised[kPooledUsers];  // the first is C (b - G m)
    Pack residual;

    // `normal` is `NormalEquations` or `Sums`.
    template <int Users, class Normal>
    L2BOX_INLINE void factorise(const Normal& normal, Pack own_noise) {
        noise = own_noise;
        L2BOX_UNSET(left, Complex[Users][Users]);  // what the earlier users leave of G
        L2BOX_UNROLL
        for (int i = 0; i < Users; ++i) {
            ridge[i] = is_centred ? own_noise : own_noise / variance[i];
            L2BOX_UNROLL
            for (int j = 0; j <= i; ++j) left[i][j] = normal.gram[i][j];
        }
        L2BOX_UNROLL
        for (int j = 0; j < Users; ++j) {
            excess[j] = max(left[j][j].re, 0);  // G has no negative eigenvalue, but for rounding
            scale[j] = 1 / (excess[j] + ridge[j]);
            L2BOX_UNROLL
            for (int i = j + 1; i < Users; ++i) {
                const Complex link = lower[i][j] = left[i][j] * scale[j];
                L2BOX_UNROLL
                for (int k = j + 1; k <= i; ++k) left[i][k] = take_inner(left[i][k], left[k][j], link);
            }
        }
        L2BOX_UNROLL
        for (int u = 0; u < Users; ++u) {
            Pack others{};
            L2BOX_UNROLL
            for (int i = u + 1; i < Users; ++i) {
                Complex entry{-lower[i][u].re, -lower[i][u].im};
                L2BOX_UNROLL
                for (int k = u + 1; k < i; ++k) entry = take_product(entry, lower[i][k], inverse[k][u]);
                inverse[i][u] = entry;
                others = fma(norm(entry), scale[i], others);
            }
            own[u] = scale[u] + others;
            const Pack gain = max(fms(ridge[u], others, excess[u] * scale[u]), 0);  // 1 - ridge C_uu would cancel
            unbias[u] = only(gain > 1e-28_r, 1 / gain);
            precision[u] = Users == 1 ? excess[u] / own_noise : gain / (own_noise * own[u]);
        }
    }

    template <int Users, class Normal>
    L2BOX_INLINE void solve(const Normal& normal) {
        L2BOX_UNSET(x, Complex[Users]);
        Pack unexplained = normal.energy;
        L2BOX_UNROLL
        for (int u = 0; u < Users; ++u) x[u] = normal.target[u];
        if (!is_centred) unexplained = measure<Users>(normal, mean, x);
        L2BOX_UNROLL
        for (int u = 0; u < Users; ++u) {
            L2BOX_UNROLL
            for (int k = 0; k < u; ++k) x[u] = take_product(x[u], lower[u][k], x[k]);
            unexplained = fms(norm(x[u]), scale[u], unexplained);
        }
        residual = max(unexplained, 0);
        L2BOX_UNROLL
        for (int u = Users - 1; u >= 0; --u) {
            x[u] = x[u] * scale[u];
            L2BOX_UNROLL
            for (int k = u + 1; k < Users; ++k) x[u] = take_inner(x[u], lower[k][u], x[k]);
            shift[u] = x[u];
            equalised[u] = is_centred ? x[u] * unbias[u] : mean[u] + x[u] * unbias[u];
        }
    }

    // The whole estimate with these Gaussians, at this noise.
    [[gnu::noinline]] void estimate(const NormalEquations& normal, Pack own_noise) {
        with_users(normal.users, [&](auto users) {
            factorise<users>(normal, own_noise);
            solve<users>(normal);
        });
    }

    // An entry of C, from below its diagonal.
    template <int Users>
    L2BOX_INLINE Complex covariance(int i, int j) const {
        Complex sum = inverse[i][j] * scale[i];
        L2BOX_UNROLL
        for (int k = i + 1; k < Users; ++k) sum = add_inner(sum, inverse[k][i] * scale[k], inverse[k][j]);
        return sum;
    }

    // ln det(I + G diag(v) / n0)
    Pack capacity(int users) const {
        Pack total{};
        for (int u = 0; u < users; ++u) total += log_ratio(excess[u] + ridge[u], ridge[u]);
        return total;
    }

    // ||y - Hs||^2 over `residual`, without the rounding of either.
    Pack rise(const Complex* symbols, int users) const {
        Pack total{};
        for (int u = 0; u < users; ++u) {
            Complex away = symbols[u] - mean[u] - shift[u];
            for (int k = u + 1; k < users; ++k) away = add_inner(away, lower[k][u], symbols[k] - mean[k] - shift[k]);
            total += norm(away) * (excess[u] + ridge[u]) - norm(symbols[u] - mean[u]) * ridge[u];
        }
        return total;
    }

    // Finds b - G s, and returns ||y - Hs||^2.
    template <int Users, class Normal>
    L2BOX_INLINE static Pack measure(const Normal& normal, const Complex* symbols, Complex* gradient) {
        Pack explained{};
        L2BOX_UNROLL
        for (int u = 0; u < Users; ++u) {
            const Pack own = normal.gram[u][u].re;
            Complex left{fms(own, symbols[u].re, normal.target[u].re), fms(own, symbols[u].im, normal.target[u].im)};
            L2BOX_UNROLL
            for (int v = 0; v < Users; ++v) {
                if (v < u) left = take_product(left, normal.gram[u][v], symbols[v]);
                if (v > u) left = take_inner(left, normal.gram[v][u], symbols[v]);
            }
            gradient[u] = left;
            explained += dot(symbols[u], normal.target[u] + left);
        }
        return max(normal.energy - explained, 0);
    }
};

}  // namespace l2box::L2BOX_VARIANT
