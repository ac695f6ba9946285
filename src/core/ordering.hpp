// Steps 1 and 2 of search/tree.py for a single vector. Here the lanes hold neighbouring entries of a row.
#pragma once

#include "narrow.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int whole_packs(int count) { return (count + kLanes - 1) / kLanes; }

// One complex number.
struct Entry {
    Real re, im;

    Entry conjugate() const { return {re, -im}; }
    Real norm() const { return re * re + im * im; }
};

// Entry j of a row lies in lane j % kLanes of its pack j / kLanes.
inline Entry entry(const Complex* row, unsigned j) {
    return {row[j / kLanes].re[j % kLanes], row[j / kLanes].im[j % kLanes]};
}
inline void set_entry(Complex* row, unsigned j, Entry value) {
    row[j / kLanes].re[j % kLanes] = value.re;
    row[j / kLanes].im[j % kLanes] = value.im;
}

class Ordering {
  public:
    int users, packs;
    Entry* mean;  // the Gaussians, which the caller sets
    Real* spread;
    int* order;
    Real* variance;  // C_uu at each turn
    Matrix columns;  // [turn] the conjugate of l, over the users in their own order
    Complex* root;   // the conjugate of t

    Ordering(Arena& arena, int user_count)
        : users(user_count),
          packs(whole_packs(users)),
          mean(arena.take<Entry>(users)),
          spread(arena.take<Real>(users)),
          order(arena.take<int>(users)),
          variance(arena.take<Real>(users)),
          columns(arena, users, packs),
          root(arena.take<Complex>(packs)),
          inverse_(arena, users, packs),
          weights_(arena.take<Entry>(users)),
          left_(arena.take<Real>(users)),
          least_(arena.take<Real>(users)) {}

    void run(const NormalEquations& normal, int lane, Real noise) {
        // The conjugate of the root is mean^H + (b - G mean)^H C.
        const Matrix& shifted = columns;
        for (int u = 0; u < users; ++u) {
            shifted[u][packs - 1] = Complex{};
            const Complex* from = normal.gram[u];
            for (int v = 0; v < users; ++v) set_entry(shifted[u], v, {from[v].re[lane], from[v].im[lane]});
            weights_[u] = mean[u].conjugate();
        }
        root[packs - 1] = Complex{};
        for (int u = 0; u < users; ++u) set_entry(root, u, {normal.target[u].re[lane], -normal.target[u].im[lane]});
        combine(root, shifted, 0, users, 0, 1);
        for (int u = 0; u < users; ++u) {
            const Real diagonal = entry(shifted[u], u).re + noise / spread[u];
            set_entry(shifted[u], u, {diagonal, 0});
            least_[u] = 1 / diagonal;
        }
        invert(shifted, noise);
        for (int u = 0; u < users; ++u) {
            weights_[u] = entry(root, u);
            set_entry(root, u, {-mean[u].re, mean[u].im});
        }
        combine(root, inverse_, 0, users, 0, -1);
        take_turns(normal.qam, noise);
    }

  private:
    Matrix inverse_;  // C / n0
    Entry* weights_;
    Real *left_, *least_;

    // row = scale (row - the sum of weights_[k] rows[k]), for k from `first` up to `last`, and from one pack on.
    void combine(Complex* row, const Matrix& rows, int first, int last, int from_pack, Real scale) const {
        const auto block = [&](int start, auto width) {
            constexpr int kWidth = width;
            Complex sum[kWidth];
            std::copy_n(row + start, kWidth, sum);
            for (int k = first; k < last; ++k) {
                const Complex weight{splat(weights_[k].re), splat(weights_[k].im)};
                L2BOX_UNROLL
                for (int i = 0; i < kWidth; ++i) sum[i] = take_product(sum[i], weight, rows[k][start + i]);
            }
            for (int i = 0; i < kWidth; ++i) row[start + i] = sum[i] * scale;
            return start + kWidth;
        };
        int done = from_pack;
        while (done + 4 <= packs) done = block(done, std::integral_constant<int, 4>());
        if (done + 2 <= packs) done = block(done, std::integral_constant<int, 2>());
        if (done < packs) block(done, std::integral_constant<int, 1>());
    }

    // A = R^H D R in place, with a unit R. Then row j of A^-1 follows from the later rows, by R A^-1 = D^-1 R^-H.
    void invert(const Matrix& a, Real noise) const {
        Real* pivot = left_;
        for (int j = 0; j < users; ++j) {
            Real own = entry(a[j], j).re;
            for (int k = 0; k < j; ++k) {
                const Entry above = entry(a[k], j);
                weights_[k] = {above.re * pivot[k], -above.im * pivot[k]};
                own -= above.norm() * pivot[k];
            }
            pivot[j] = std::max(noise / spread[j], own);  // G has no negative eigenvalue, but for rounding
            combine(a[j], a, 0, j, j / kLanes, 1 / pivot[j]);
        }
        std::fill_n(inverse_.entries, users * inverse_.stride, Complex{});
        for (int j = users - 1; j >= 0; --j) {
            for (int k = j + 1; k < users; ++k) weights_[k] = entry(a[j], k);
            combine(inverse_[j], inverse_, j + 1, users, j / kLanes, 1);
            Real own = 1 / pivot[j];
            for (int k = j + 1; k < users; ++k) {
                const Entry found = entry(inverse_[j], k);
                set_entry(inverse_[k], j, found.conjugate());
                own -= weights_[k].re * found.re + weights_[k].im * found.im;
            }
            set_entry(inverse_[j], j, {own, 0});
        }
    }

    void take_turns(const Qam& qam, Real noise) const {
        for (int u = 0; u < users; ++u) {
            left_[u] = entry(inverse_[u], u).re;
            order[u] = u;  // those from the current turn on are still to come, in their own order
        }
        for (int turn = 0; turn < users; ++turn) {
            const auto relative = [&](int u) {
                return std::max(least_[u], left_[u]) / (qam.axis[2 * u].unit * qam.axis[2 * u].unit);
            };
            Real smallest = kLargest;
            for (int i = turn; i < users; ++i) smallest = std::min(smallest, relative(order[i]));
            int place = turn;
            while (place + 1 < users && relative(order[place]) > (1 + kTie) * smallest) ++place;
            const int u = order[place];
            for (; place > turn; --place) order[place] = order[place - 1];
            order[turn] = u;

            const Real own = variance[turn] = std::max(least_[u], left_[u]);
            for (int k = 0; k < turn; ++k) {
                const Entry earlier = entry(columns[k], u);
                weights_[k] = {earlier.re * variance[k], -earlier.im * variance[k]};
            }
            std::copy_n(inverse_[u], packs, columns[turn]);
            combine(columns[turn], columns, 0, turn, 0, 1 / own);
            for (int i = turn + 1; i < users; ++i) left_[order[i]] -= entry(columns[turn], order[i]).norm() * own;
        }
        for (int turn = 0; turn < users; ++turn) variance[turn] *= noise;
    }
};

}  // namespace l2box::L2BOX_VARIANT
