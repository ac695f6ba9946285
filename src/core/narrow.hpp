// The narrow search of search/tree.py, for few users: 16 paths, a vector in each lane, and no branch.
//
// A path is its levels, packed into a few words. A child is one number, its key: its cost, with its parent and its
// own levels in the low bits. So sorting networks of minima and maxima pick the survivors of every lane at once.
//
// Those bits round the cost. From 64-QAM up, a key therefore holds the level of only one axis, and each turn takes the
// best path's cost off all of them. That keeps them to about a thousandth of a nat at every order.
#pragma once

#include "linear.hpp"
#include "sorting.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr Real kImpossible = 1e30_r;  // the cost of a level that a user does not have

class Narrow {
  public:
    Matrix leaves;               // [path][user], the best first
    Pack costs[kNarrowPaths]{};  // over the best's
    Pack pruned_odds{}, nodes{};

    Narrow(Arena& arena, const Qam& qam, bool needed)
        : leaves(arena, needed ? kNarrowPaths : 0, qam.users),
          qam_(qam),
          users_(needed ? qam.users : 0),
          left_(arena, even(users_), even(users_)),
          coupling_(arena, users_, users_),
          turns_(arena.take<Turn>(users_)),
          turn_of_(arena.take<Ints>(users_)),
          own_cost_(arena.take<Pack>(2 * users_ * qam.side)),
          by_user_(arena.take<Pack>(2 * users_ * qam.side)) {}

    // Orders the users, once for all the vectors that share `linear`'s factors.
    void prepare(const NormalEquations& normal, const Linear& linear) {
        sweep(normal, linear);
        const int side = qam_.side;
        Pack units[kFewUsers], lowest[2 * kFewUsers];
        for (int a = 0; a < 2 * users_; ++a) {
            const Axis& axis = qam_.axis[a];
            const Pack precision = 1 / linear.variance[a / 2];
            units[a / 2] = splat(axis.unit);
            lowest[a] = splat(axis.point(0));
            for (int l = 0; l < side; ++l) {
                const Pack away = axis.point(l) - axes(linear.mean)[a];
                const Pack cost = -normal.log_prior[a * side + l] - away * away * precision;
                by_user_[a * side + l] = l < axis.count ? cost : splat(kImpossible);
            }
        }
        for (int p = 0; p < users_; ++p) {
            Turn& turn = turns_[p];
            turn.step = 2 * gather(units, turn.user);
            turn.lowest = {gather(lowest, 2 * turn.user), gather(lowest + 1, 2 * turn.user)};
            turn.constant = log(turn.variance / gather(linear.variance, turn.user)) / 2;
            turn.sharpness = 1 / sqrt(turn.variance);
            for (int i = 0; i < 2 * side; ++i)
                own_cost_[2 * p * side + i] = gather(by_user_ + i, turn.user * (2 * side));
        }
    }

    // Keeps the first `wanted` leaves.
    void search(const Linear& linear, int wanted) {
        with_planes<1>(qam_.planes, [&](auto planes) { descend<planes>(linear, wanted); });
    }

  private:
    struct Turn {
        Ints user;
        Pack variance, sharpness;  // of the user's estimate given the earlier ones, and 1 / its root
        Pack constant;             // what the turn adds to every cost, on each axis
        Pack step;                 // between two levels
        Complex lowest;            // the point of level 0
    };

    const Qam& qam_;
    int users_;
    Matrix left_;      // rows of users to come: their covariance, and their coefficients on the decided users
    Matrix coupling_;  // [p][q] what the user of turn q adds to the estimate of the user of turn p
    Turn* turns_;
    Ints* turn_of_;
    Pack *own_cost_, *by_user_;  // [turn or user][axis][level]

    // Takes the user of least variance, and conditions the others on it, by Gauss-Jordan elimination.
    void sweep(const NormalEquations& normal, const Linear& linear) {
        gram_of(linear.factor.inverse, linear.size, linear.size, true, left_);  // the conjugate of C / n0
        Pack variance[kFewUsers], least[kFewUsers];
        Mask waiting[kFewUsers];
        for (int u = 0; u < users_; ++u) {
            for (int v = 0; v < users_; ++v) left_[u][v] = conj(left_[u][v]) * normal.noise;
            least[u] = normal.noise / (normal.gram[u][u].re + linear.ridge[u]);  // only rounding goes below this
            waiting[u] = ~Mask{};
        }
        for (int p = 0; p < users_; ++p) {
            Pack relative[kFewUsers], smallest = splat(kLargest);
            for (int u = 0; u < users_; ++u) {
                const Real unit = qam_.axis[2 * u].unit;
                variance[u] = max(left_[u][u].re, least[u]);
                relative[u] = waiting[u] ? variance[u] * (1 / (unit * unit)) : splat(kLargest);
                smallest = min(relative[u], smallest);
            }
            Ints user{};
            for (int u = users_ - 1; u >= 0; --u) user = relative[u] <= (1 + kTie) * smallest ? u + Ints{} : user;
            turns_[p].user = user;
            const Pack pivot = turns_[p].variance = gather(variance, user), inverse = 1 / pivot;

            Complex row[kFewUsers];
            const Ints start = user * Int(2 * left_.stride);
            for (int a = 0; a < 2 * users_; ++a) axes(row)[a] = gather(axes(left_[0]) + a, start);
            for (int q = 0; q < p; ++q) {
                coupling_[p][q] = {gather(axes(row), 2 * turns_[q].user), gather(axes(row) + 1, 2 * turns_[q].user)};
            }
            for (int u = 0; u < users_; ++u) {
                const Mask is_taken = user == u;
                turn_of_[u] = is_taken || p == 0 ? p + Ints{} : turn_of_[u];
                waiting[u] &= ~is_taken;
                row[u] = choose(is_taken, {pivot - 1, Pack{}}, row[u]);  // leaves each row's coefficient in column u
            }
            for (int u = 0; u < users_ && p + 1 < users_; ++u) {
                const Complex share = only(waiting[u], conj(row[u]) * inverse);
                Complex* own = left_[u];
                for (int v = 0; v < users_; ++v) own[v] = take_product(own[v], share, row[v]);
            }
        }
    }

    template <int Planes>
    void descend(const Linear& linear, int wanted) {
        constexpr int kPerWord = 16 / Planes, kWords = (kFewUsers + kPerWord - 1) / kPerWord;
        constexpr Int kLevel = (1 << Planes) - 1, kSymbol = (1 << 2 * Planes) - 1;
        Pack words[kWords][kNarrowPaths] = {}, keys[2 * kNarrowPaths], equalised[kNarrowPaths] = {},
             later[kNarrowPaths] = {};
        Complex root[kFewUsers], away[kFewUsers];
        for (int u = 0; u < users_; ++u) root[u] = linear.mean[u] + linear.shift[u];
        Pack dropped = splat(kExcluded);
        int paths = 1;
        keys[0] = splat(1);  // any cost but 0, whose key would be a subnormal number
        nodes = Pack{};

        for (int p = 0; p < users_; ++p) {
            const Turn& turn = turns_[p];
            Complex base{gather(axes(root), 2 * turn.user), gather(axes(root) + 1, 2 * turn.user)};
            away[p] = turn.lowest - base;
            Complex weight[kFewUsers];
            for (int q = 0; q < p; ++q) {
                base = add_product(base, coupling_[p][q], away[q]);
                weight[q] = coupling_[p][q] * turns_[q].step;
            }
            // Each path's estimate of this user, from the levels that it has decided.
            constexpr int kAtOnce = 4;
            for (int k = 0; k < paths; k += kAtOnce) {
                Complex sum[kAtOnce] = {base, base, base, base};
                for (int q = 0; q < p; ++q) {
                    const int shift = q % kPerWord * 2 * Planes;
                    L2BOX_UNROLL
                    for (int i = 0; i < kAtOnce; ++i) {
                        const Ints both = bits_of(words[q / kPerWord][k + i]) >> shift;
                        sum[i] =
                            add_product(sum[i], weight[q], {to_real(both & kLevel), to_real(both >> Planes & kLevel)});
                    }
                }
                L2BOX_UNROLL
                for (int i = 0; i < kAtOnce; ++i) {
                    equalised[k + i] = sum[i].re;
                    later[k + i] = sum[i].im;
                }
            }

            if (kIsSplit<Planes>) rebase(keys, paths, dropped);
            number<Planes>(keys, paths);
            paths = extend<Planes, 0>(p, equalised, keys, paths, dropped);
            Pack halfway[kNarrowPaths];
            for (int k = 0; k < paths; ++k) equalised[k] = pick<kLevelBits<Planes>>(later, keys[k]);
            if (kIsSplit<Planes>) {
                std::copy_n(keys, kNarrowPaths, halfway);
                number<Planes>(keys, paths);
            }
            paths = extend<Planes, 1>(p, equalised, keys, paths, dropped);

            if (p + 1 == users_) sort_keys(keys);
            Pack* origins = kIsSplit<Planes> ? equalised : keys;  // the keys that hold the parents
            for (int k = 0; kIsSplit<Planes> && k < paths; ++k) origins[k] = pick<Planes>(halfway, keys[k]);
            for (int w = 0; w * kPerWord < p; ++w) {
                Pack parents[kNarrowPaths];
                std::copy_n(words[w], kNarrowPaths, parents);
                for (int k = 0; k < paths; ++k) words[w][k] = pick<kLevelBits<Planes>>(parents, origins[k]);
            }
            for (int k = 0; k < paths; ++k) {
                const Ints own = bits_of(keys[k]);
                const Ints both =
                    kIsSplit<Planes> ? (bits_of(origins[k]) & kLevel) | (own & kLevel) << Planes : own & kSymbol;
                Pack& word = words[p / kPerWord][k];
                word = Pack(Words(word) | Words(both) << (p % kPerWord * 2 * Planes));
            }
        }

        pruned_odds = keys[0] - dropped;
        for (int k = 0; k < kNarrowPaths; ++k) costs[k] = keys[k] - keys[0];
        for (int u = 0; u < users_; ++u) {
            const Ints word_of = to_ints(to_real(turn_of_[u]) / Real(kPerWord));
            const Ints shift = (turn_of_[u] - word_of * kPerWord) * (2 * Planes);
            for (int k = 0; k < wanted; ++k) {
                Pack word = words[0][k];
                for (int w = 1; w * kPerWord < users_; ++w) word = word_of == w ? words[w][k] : word;
                const Ints both = bits_of(word) >> shift;
                leaves[k][u] = {qam_.axis[2 * u].point(to_real(both & kLevel)),
                                qam_.axis[2 * u + 1].point(to_real(both >> Planes & kLevel))};
            }
        }
    }

    template <int Planes>
    static constexpr bool kIsSplit = Planes > 2;
    template <int Planes>
    static constexpr int kLevelBits = kIsSplit<Planes> ? Planes : 2 * Planes;
    template <int Planes>
    static constexpr Int kTag = (Int{kNarrowPaths} << kLevelBits<Planes>)-1;

    template <int Planes>
    L2BOX_INLINE static Pack tagged(Pack cost, Ints tag) {
        return with_bits((bits_of(cost) & ~kTag<Planes>) | tag);
    }

    // Makes each path the parent of its children.
    template <int Planes>
    L2BOX_INLINE static void number(Pack* keys, int paths) {
        for (int k = 0; k < paths; ++k) keys[k] = tagged<Planes>(keys[k], (Int{k} << kLevelBits<Planes>)+Ints{});
    }

    // Gives the best path the cost that the root had.
    L2BOX_INLINE static void rebase(Pack* keys, int paths, Pack& dropped) {
        Pack least = keys[0];
        for (int k = 1; k < paths; ++k) least = min(keys[k], least);
        for (int k = 0; k < paths; ++k) keys[k] = keys[k] - least + 1;
        dropped = dropped - least + 1;
    }

    // Replaces the keys by those of the best children on one axis, and returns how many there are.
    // `dropped` is the least cost of any other node so far, less the constants that the keys leave out.
    template <int Planes, int Part>
    int extend(int p, const Pack* equalised, Pack* keys, int paths, Pack& dropped) {
        constexpr int kSide = 1 << Planes;
        const Turn& turn = turns_[p];
        const Pack* own_cost = own_cost_ + (2 * p + Part) * kSide;
        Pack points[kSide], children[2 * kNarrowPaths], lost = dropped - turn.constant;
        for (int l = 0; l < kSide; ++l) points[l] = (axes(&turn.lowest)[Part] + Real(l) * turn.step) * turn.sharpness;

        const auto keep_best = [&](auto each) {
            for (int k = 0; k < paths; ++k) {
                const Pack estimate = equalised[k] * turn.sharpness;
                const Ints tag = bits_of(keys[k]) & kTag<Planes>;
                Pack best[kSide];
                L2BOX_UNROLL
                for (int l = 0; l < kSide; ++l) {  // an insertion sort that lets the worst fall off
                    const Pack error = points[l] - estimate;
                    Pack key = tagged<Planes>(fma(error, error, keys[k] + own_cost[l]),
                                              tag | l << (kIsSplit<Planes> ? 0 : Part * Planes));
                    for (int c = 0; c < l && c < each; ++c) {
                        const Pack least = min(key, best[c]);
                        key = max(best[c], key);
                        best[c] = least;
                    }
                    if (l < each) best[l] = key;
                    if (l >= each) lost = min(key, lost);
                }
                for (int c = 0; c < each; ++c) children[c * paths + k] = best[c];
            }
            return paths * each;
        };
        const int each = std::min(kSide, 2 * kNarrowPaths / paths);
        const int count = each == 2 ? keep_best(std::integral_constant<int, 2>()) : keep_best(each);

        if (count > kNarrowPaths) {
            // Of two sorted halves, the better of each pair from opposite ends are the best half of all.
            sort_keys(children);
            sort_keys(children + kNarrowPaths);
            L2BOX_UNROLL
            for (int k = 0; k < kNarrowPaths; ++k) {
                const Pack first = children[k], second = children[2 * kNarrowPaths - 1 - k];
                keys[k] = min(first, second);
                lost = min(max(second, first), lost);
            }
        } else {
            for (int k = 0; k < kNarrowPaths; ++k) keys[k] = k < count ? children[k] : splat(kImpossible);
        }
        dropped = lost;
        paths = std::min(count, kNarrowPaths);
        nodes += Real(paths);
        return paths;
    }
};

}  // namespace l2box::L2BOX_VARIANT
