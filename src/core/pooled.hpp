// The pooled lists of search/pooled.py, with a vector in each lane. Weights are as in turns.hpp.
#pragma once

#include "lists.hpp"
#include "turns.hpp"

namespace l2box::L2BOX_VARIANT {

class PooledLists {
  public:
    Pack unit{};          // the beliefs and these two are multiples of 2^unit
    Pack *seen, *unseen;  // [list]

    PooledLists(Arena& arena, const Qam& qam, int window)
        : seen(arena.take<Pack>(window > 0 ? qam.users : 0)),
          unseen(arena.take<Pack>(window > 0 ? qam.users : 0)),
          qam_(qam),
          window_(window),
          users_(window > 0 ? qam.users : 0),
          turns_(arena.take<Turn[kPooledUsers]>(users_)),
          lists_(arena.take<List>(users_)),
          errors_(arena.take<Complex[kPaths]>(users_)),
          own_(arena.take<Pack>(2 * users_ * qam.side)) {}

    // Walks every path, at the noise of `linear`. 
    void walk(const NormalEquations& normal, const SmallLinear& linear) {
        has_prior_ = normal.has_prior;
        for (int i = 0; has_prior_ && i < 2 * users_ * qam_.side; ++i) {
            const int a = i / qam_.side, l = i % qam_.side;
            const Pack away = qam_.axis[a].point(l) - axes(linear.mean)[a];
            const Pack nats = normal.log_prior[i] + away * away / linear.variance[a / 2];
            own_[i] = l < qam_.axis[a].count ? kLog2E * nats + Real(qam_.axis[a].planes) : splat(-kExcluded);
        }
        with_users<2>(users_, [&](auto users) {
            plan_turns<users>(normal, linear, window_ < qam_.side, turns_);
            walk_lists<users>();
        });
    }

    // These come after `walk`.
    void find_best(Complex* symbols) const {
        Pack codes[2] = {};
        for (const List* list = lists_ + users_; list-- > lists_;) {
            for (const Path* path = list->paths + list->count(); path-- > list->paths;) {
                codes[0] = path->weight == best_weight_ ? path->codes[0] : codes[0];
                codes[1] = path->weight == best_weight_ ? path->codes[1] : codes[1];
            }
        }
        for (int a = 0; a < 2 * users_; ++a)
            axes(symbols)[a] = qam_.axis[a].point(to_real(to_ints(codes[a % 2]) >> kMaxPlanes * (a / 2) & (kMaxSide - 1)));
    }

    void weigh(const Beliefs& beliefs) {
        if (window_ < qam_.side) weigh_the_heads(beliefs);
        with_users<2>(users_, [&](auto users) { add_up<users>(beliefs); });
        if (window_ < qam_.side) add_the_untried(beliefs);
    }

    // Raises each level's belief to the weight of the best leaf in any other list that has it.
    void pool_leaves(const Beliefs& beliefs) const {
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes, kAtOnce = std::min(kCount, 8);
            const int shift = kMaxPlanes * (a / 2);
            for (int first = 0; first < kCount; first += kAtOnce) {
                Pack most[kAtOnce], *weights = beliefs.weights + a * qam_.side + first;
                L2BOX_UNROLL
                for (Pack& each : most) each = splat(-kExcluded);
                for (const List* list = lists_; list < lists_ + users_; ++list) {
                    const Path* end = list->paths + (list == lists_ + a / 2 ? 0 : list->count());
                    for (const Path* path = list->paths; path < end; ++path) {
                        const Ints level = to_ints(path->codes[a % 2]) & (kMaxSide - 1) << shift;
                        L2BOX_UNROLL
                        for (int l = 0; l < kAtOnce; ++l)
                            most[l] = level == (first + l) << shift ? max(path->weight, most[l]) : most[l];
                    }
                }
                L2BOX_UNROLL
                for (int l = 0; l < kAtOnce; ++l) weights[l] = max(exp2(most[l] - unit), weights[l]);
            }
        });
    }

  private:
    static constexpr int kPaths = kWindow * kWindow;

    // One axis of a list's head.
    struct Window {
        int count;
        Pack first;  // counted from the lowest level
        Pack sums[kWindow];
        Pack top, inside, outside;  // the greatest weight of any level, and the sums over that
    };

    struct Path {
        Pack weight, gaps[2];            // of its latest node, and then of its leaf
        Pack passed[kPooledUsers - 2];  // the weight of what it passed by in each earlier turn
        Pack codes[2];  // its real and its imaginary levels, counted from the lowest, with a digit for each user
    };

    struct List {
        Window windows[2];
        Path paths[kPaths];

        int count() const { return windows[0].count * windows[1].count; }
    };

    const Qam& qam_;
    int window_, users_;  // the first is at most kWindow
    Turn (*turns_)[kPooledUsers];
    List* lists_;
    Complex (*errors_)[kPaths];  // [turn][path] of one list
    Pack* own_;                  // as PriorLevels takes it
    bool has_prior_ = false;
    Pack best_weight_{};

    // Starts a path at each point of the window, with the `middles` of all the users' axes in its codes.
    L2BOX_INLINE void start_paths(int head, const Real* middles) const {
        const Turn& turn = turns_[head][0];
        List& list = lists_[head];
        Pack errors[2][kWindow], weights[2][kWindow], codes[2][kWindow];
        L2BOX_UNROLL
        for (int part = 0; part < 2; ++part) {
            const int a = 2 * head + part, count = list.windows[part].count = std::min(window_, qam_.axis[a].count);
            const Pack root = axes(&turn.root)[part], edge = axes(&turn.edge)[part], reach = max(edge - Real(window_ - 1) / 2, 0);
            const Pack first = list.windows[part].first = nearest_whole(clip(root, reach) + reach);
            L2BOX_UNROLL
            for (int i = 0; i < kWindow; ++i) {
                const Pack level = first - edge + Real(i), error = errors[part][i] = level - root;
                const Pack own = has_prior_ && i < count ? gather(own_ + a * qam_.side + i, to_ints(first)) : turn.flatness * level * level;
                weights[part][i] = fms(turn.sharpness * error, error, own);
                codes[part][i] = fma(level, turn.digit, splat(middles[part]));
            }
        }
        const int across = list.windows[0].count, up = list.windows[1].count;
        Complex* starts = errors_[0];
        for (int x = 0; x < across; ++x) {
            L2BOX_UNROLL
            for (int y = 0; y < kWindow; ++y) {  // what lies past `up` is overwritten, or never read
                starts[x * up + y] = {errors[0][x], errors[1][y]};
                Path& path = list.paths[x * up + y];
                path.weight = weights[0][x] + weights[1][y];
                path.codes[0] = codes[0][x];
                path.codes[1] = codes[1][y];
            }
        }
    }

    // One turn of all the paths of a list, which the processor can overlap. Returns the greatest weight that it keeps.
    template <int Place, bool IsLast, class Levels>
    [[gnu::noinline]] Pack take_turn(const Turn& turn, int count, Path* paths) const {
        const Levels levels(turn, own_, qam_.side, users_);
        const Complex root = turn.root;
        L2BOX_UNSET(links, Complex[Place]);
        L2BOX_UNROLL
        for (int q = 0; q < Place; ++q) links[q] = turn.link[q];
        Complex(*errors)[kPaths] = errors_;
        const Pack plausible = turn.plausible, digit = turn.digit;
        Pack most = splat(-kLargest);
        for (int i = 0; i < count; ++i) {
            Complex estimate = root;
            L2BOX_UNROLL
            for (int q = 0; q < Place; ++q) estimate = add_product(estimate, links[q], errors[q][i]);
            const Decision re = levels.decide(0, estimate.re), im = levels.decide(1, estimate.im);
            Path& path = paths[i];
            path.codes[0] = fma(re.level, digit, path.codes[0]);
            path.codes[1] = fma(im.level, digit, path.codes[1]);
            const Pack weight = path.weight = levels.extend(path.weight, re, im);
            if constexpr (IsLast) {
                path.gaps[0] = re.gap;
                path.gaps[1] = im.gap;
                most = max(weight, most);
            } else {
                errors[Place][i] = {re.error, im.error};
                const Pack both = max(max(re.gap, im.gap), fma(re.gap + im.gap, splat(0.5), splat(1)));
                most = max(path.passed[Place - 1] = weight + plausible + both, most);
            }
        }
        return most;
    }

    // The turns of a list from this one on. Returns its best leaf's weight.
    template <int Users, int Place = 1>
    L2BOX_INLINE Pack take_turns(const Turn* turns, int count, Path* paths) {
        constexpr bool kIsLast = Place + 1 == Users;
        const Pack most = has_prior_ ? take_turn<Place, kIsLast, PriorLevels>(turns[Place], count, paths)
                                     : take_turn<Place, kIsLast, EqualLevels>(turns[Place], count, paths);
        if constexpr (!kIsLast) {
            unit = max(most, unit);
            return take_turns<Users, Place + 1>(turns, count, paths);
        }
        return most;
    }

    template <int Users>
    void walk_lists() {
        Real middles[2] = {};
        for (int a = 0; a < 2 * Users; ++a) middles[a % 2] += Real((qam_.axis[a].count - 1) << kMaxPlanes * (a / 2)) / 2;
        best_weight_ = unit = splat(-kLargest);
        for (int head = 0; head < Users; ++head) {
            start_paths(head, middles);
            best_weight_ = max(take_turns<Users>(turns_[head], lists_[head].count(), lists_[head].paths), best_weight_);
        }
        unit = max(best_weight_, unit);
    }

    // Each window's weights, summed along its rows and its columns.
    template <int Users>
    [[gnu::noinline]] void add_up(const Beliefs& beliefs) const {
        const Pack own_unit = unit;
        for (int head = 0; head < Users; ++head) {
            Window* windows = lists_[head].windows;
            const Path* path = lists_[head].paths;
            const bool is_whole = window_ >= qam_.side;
            Pack* rows = is_whole ? beliefs.weights + 2 * head * qam_.side : windows[0].sums;
            Pack columns[kWindow] = {}, leaves{}, passed{};
            const int across = windows[0].count, up = windows[1].count;
            for (int x = 0; x < across; ++x) {
                Pack row{};
                L2BOX_UNROLL
                for (int y = 0; y < kWindow; ++y) {
                    if (y >= up) break;
                    Pack weight = exp2(path->weight - own_unit);
                    weight = fma(weight, exp2(path->gaps[0]), weight);
                    leaves += weight = fma(weight, exp2(path->gaps[1]), weight);
                    if constexpr (Users > 2) {
                        Pack others = exp2(path->passed[0] - own_unit);
                        if constexpr (Users > 3) others += exp2(path->passed[1] - own_unit);
                        passed += others;
                        weight += others;
                    }
                    row += weight;
                    columns[y] += weight;
                    ++path;
                }
                rows[x] = row;
            }
            Pack* to = is_whole ? rows + qam_.side : windows[1].sums;
            L2BOX_UNROLL
            for (int y = 0; y < kWindow; ++y) {
                if (y < up) to[y] = columns[y];
            }
            seen[head] = leaves;
            unseen[head] = passed;
        }
    }

    // The beliefs get the weight of each level of each head before any turn, over its window's `top`.
    void weigh_the_heads(const Beliefs& beliefs) {
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            const Turn& turn = turns_[a / 2][0];
            Window& window = lists_[a / 2].windows[a % 2];
            const Pack pull = 2 * turn.sharpness * axes(&turn.root)[a % 2], first = window.first, end = first + Real(window.count);
            const Pack curvature = has_prior_ ? turn.sharpness : turn.sharpness - turn.flatness;
            Pack weights[kCount], top = splat(-kLargest), inside{}, outside{}, *to = beliefs.weights + a * qam_.side;
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) {
                const Pack level = splat(Real(2 * l + 1 - kCount) / 2);
                weights[l] = level * fms(curvature, level, pull);
                if (has_prior_) weights[l] += own_[a * qam_.side + l];
                top = max(weights[l], top);
            }
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) {
                const Pack weight = to[l] = exp2(weights[l] - top);
                const Mask is_inside = (first <= Real(l)) & (end > Real(l));
                inside = is_inside ? inside + weight : inside;
                outside = is_inside ? outside : outside + weight;
            }
            window.top = fms(pull, axes(&turn.root)[a % 2] / 2, top);
            window.inside = inside;
            window.outside = outside;
        });
    }

    // Puts each window's sums among all the levels, where the points outside it have their own weights.
    void add_the_untried(const Beliefs& beliefs) const {
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes, kTried = std::min(kCount, kWindow);
            constexpr Real kMostLead = kIsSingle ? 100 : 900;  // which leaves room for sums
            const Window &own = lists_[a / 2].windows[a % 2], &other = lists_[a / 2].windows[1 - a % 2];
            const Pack factor = exp2(min(own.top + other.top + turns_[a / 2][0].plausible - unit, kMostLead));
            const Pack beside = factor * other.outside, all = fma(factor, other.inside, beside), first = own.first;
            if (a % 2 == 0) unseen[a / 2] += own.outside * all + own.inside * beside;
            Pack sums[kTried], *weights = beliefs.weights + a * qam_.side;
            L2BOX_UNROLL
            for (int i = 0; i < kTried; ++i) sums[i] = i < own.count ? own.sums[i] : Pack{};
            const Pack end = first + Real(own.count);
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) {
                Pack weight = weights[l] * ((first <= Real(l)) & (end > Real(l)) ? beside : all);
                L2BOX_UNROLL
                for (int i = 0; i < kTried; ++i) {
                    if (i <= l && l - i <= std::max(kCount - kFastWindow, 0)) weight = first == Real(l - i) ? weight + sums[i] : weight;
                }
                weights[l] = weight;
            }
        });
    }
};

}  // namespace l2box::L2BOX_VARIANT
