// The layers' normalised Gram matrix as P T P^H, with T tridiagonal: all that they need, for a fraction of an
// eigensolver's work. P is a product of reflectors I - u u^H, unless the caller has brought eigenvectors.
#pragma once

#include "matrices.hpp"

namespace l2box::L2BOX_VARIANT {

struct Factor {
    int users;
    bool is_dense;
    Matrix basis;    // reflector k, in row k from column k + 1 on; or the transpose of a dense P
    Matrix adjoint;  // the conjugate of a dense P
    Pack* diagonal;
    Complex* below;  // T[k + 1][k], and a final zero

    Factor(Arena& arena, int user_count, bool dense, int most_rows)
        : users(user_count),
          is_dense(dense),
          basis(arena, even(users), users),
          adjoint(arena, dense ? even(users) : 0, users),
          diagonal(arena.take<Pack>(users)),
          below(arena.take<Complex>(users)),
          turned_(arena, dense ? most_rows : 0, even(users)),
          scratch_(arena.take<Complex>(2 * users)),
          pivots_(arena.take<Pack>(most_rows * users)) {}

    void spread_from(const Factor& other, int lane) const {
        spread(other.basis, lane, even(users), basis);
        if (is_dense) spread(other.adjoint, lane, even(users), adjoint);
        spread(other.diagonal, lane, users, diagonal);
        spread(axes(other.below), lane, 2 * users, axes(below));
    }

    // From basis[j][i] = G[i][j], for i >= j. Reflector v changes the rest of G by -v w^H - w v^H. That change is
    // made in the same pass that multiplies by the next reflector u, so each step reads the matrix once.
    void tridiagonalise() const {
        Complex *w = scratch_, *product = scratch_ + users;
        const int count = users;
        std::fill_n(w, users, Complex{});
        for (int k = 0; k < users; ++k) {
            const Complex* v = basis[std::max(k - 1, 0)];
            Complex* u = basis[k];
            const Complex v_k = conj(v[k]), w_k = conj(w[k]);
            for (int i = k; i < users; ++i) {
                u[i] = take_product(take_product(u[i], w_k, v[i]), v_k, w[i]);
                product[i] = Complex{};
            }
            diagonal[k] = u[k].re;
            below[k] = k + 1 < users ? make_reflector(u + k + 1, users - k - 1) : Complex{};

            Pack curvature{};
            for (int j = k + 1; j < users; ++j) {
                Complex* column = basis[j];
                const Complex u_j = u[j], v_j = v[j], w_j = w[j];
                column[j] = {column[j].re - 2 * dot(v_j, w_j), Pack{}};
                Complex total = product[j] + u_j * column[j].re;
                for (ptrdiff_t i = j + 1; i < count; ++i) {
                    const Complex own = take_inner(take_inner(column[i], w_j, v[i]), v_j, w[i]);
                    column[i] = own;
                    total = add_inner(total, own, u[i]);
                    product[i] = add_product(product[i], own, u_j);
                }
                product[j] = total;
                curvature += dot(u_j, total);
            }
            for (int i = k + 1; i < users; ++i) w[i] = product[i] - u[i] * (curvature / 2);
        }
    }

    // x[q] = (G + shift[q])^-1 (x[q] + shift[q] x[q - 1]) for each row q in turn, without the last term in row 0.
    template <int Rows>
    void solve(const Pack* shift, const Matrix& x) const {
        const Matrix& own = is_dense ? turned_ : x;
        if (is_dense) multiply(x, Rows, basis, even(users), users, turned_);
        for (int q = 0; !is_dense && q < Rows; q += 2) q + 1 < Rows ? reflect<2, true>(x, q) : reflect<1, true>(x, q);
        find_pivots<Rows>(shift);
        for (int q = 0; q < Rows; ++q) {
            Complex *row = own[q], value{}, ratio{};
            const Pack* pivot = pivots_ + q * users;
            for (int k = 0; k < users; ++k) {
                value = take_product(q == 0 ? row[k] : row[k] + own[q - 1][k] * shift[q], ratio, value);
                scratch_[k] = ratio = below[k] * pivot[k];
                row[k] = value * pivot[k];
            }
            value = Complex{};
            for (int k = users - 1; k >= 0; --k) row[k] = value = take_inner(row[k], scratch_[k], value);
        }
        if (is_dense) multiply(turned_, Rows, adjoint, even(users), users, x);
        for (int q = 0; !is_dense && q < Rows; q += 2) q + 1 < Rows ? reflect<2, false>(x, q) : reflect<1, false>(x, q);
    }

    // tr (G + shift)^-1: the derivative of its log-determinant, pivot by pivot.
    Pack inverse_trace(Pack shift) const {
        find_pivots<1>(&shift);
        Pack total{}, slope{};
        for (int k = 0; k < users; ++k) {
            const Pack share = (1 + slope) * pivots_[k];
            total += share;
            slope = min(norm(below[k]) * pivots_[k] * share, 1e20_r);
        }
        return total;
    }

  private:
    Matrix turned_;
    Complex* scratch_;
    Pack* pivots_;  // [row][user] their reciprocals

    // Turns a column into its reflector, and returns the one entry that the column keeps.
    static Complex make_reflector(Complex* column, int count) {
        constexpr Real kTiny = kEpsilon * kEpsilon * kEpsilon * kEpsilon;
        const Pack head = norm(column[0]), energy = energy_of(column, count), length = sqrt(head), whole = sqrt(energy);
        const Complex phase = choose(head < kTiny * kEpsilon, {splat(1), Pack{}}, column[0] * (1 / length));
        const Pack scale = only(energy >= kTiny, 1 / sqrt(whole * (whole + length)));  // a zero column needs none
        column[0] = phase * (whole + length);
        for (int i = 0; i < count; ++i) column[i] = column[i] * scale;
        return phase * -whole;
    }

    template <int Rows>
    void find_pivots(const Pack* shift) const {
        Pack taken[Rows] = {};
        for (int k = 0; k < users; ++k) {
            L2BOX_UNROLL
            for (int q = 0; q < Rows; ++q) {  // T has no negative eigenvalue, but for rounding
                const Pack inverse = pivots_[q * users + k] = 1 / max(diagonal[k] + shift[q] - taken[q], shift[q]);
                taken[q] = norm(below[k]) * inverse;
            }
        }
    }

    // Multiplies rows of x by P^H or by P. One pass finishes a reflector, and takes the next one's inner products.
    template <int Rows, bool Adjoint>
    void reflect(const Matrix& x, int first_row) const {
        Complex* const rows = x[first_row];
        const ptrdiff_t stride = x.stride;
        const int count = users;
        Complex inner[Rows] = {};
        for (int step = 0; step < count; ++step) {
            // The first pass has none to finish, and the last none to begin.
            const int then = Adjoint ? step : std::max(count - 2 - step, 0);
            const int done = Adjoint ? std::max(step - 1, 0) : count - 1 - step;
            const Complex *u = basis[done], *following = basis[then];
            const int start = std::max(done, then) + 1;
            Complex next[Rows] = {};
            L2BOX_UNROLL
            for (int r = 0; r < Rows; ++r) {
                Complex& edge = rows[r * stride + start - 1];
                if (done < then) edge = take_product(edge, u[start - 1], inner[r]);
                if (then < done) next[r] = add_inner(next[r], following[start - 1], edge);
            }
            for (ptrdiff_t i = start; i < count; ++i) {
                const Complex u_i = u[i], following_i = following[i];
                L2BOX_UNROLL
                for (int r = 0; r < Rows; ++r) {
                    const Complex own = take_product(rows[r * stride + i], u_i, inner[r]);
                    rows[r * stride + i] = own;
                    next[r] = add_inner(next[r], following_i, own);
                }
            }
            std::copy_n(next, Rows, inner);
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
