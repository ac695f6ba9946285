// The pooled lists of search/pooled.py, with a vector in each lane. Weights are as in turns.hpp.
#pragma once

#include "lists.hpp"
#include "paths.hpp"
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
          errors_(arena.take<Complex[kListPaths]>(users_)),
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
        Leaf best = lists_[0].leaders[0];
        for (int head = 1; head < users_; ++head) best.keep_better(lists_[head].leaders[0]);
        for (int a = 0; a < 2 * users_; ++a) axes(symbols)[a] = qam_.axis[a].point(to_real(best.level(a)));
    }

    void weigh(const Beliefs& beliefs) {
        if (window_ < qam_.side) weigh_the_heads(beliefs);
        with_users<2>(users_, [&](auto users) { add_up<users>(beliefs); });
        if (window_ < qam_.side) add_the_untried(beliefs);
    }

    // After `weigh`. Raises each level's belief to the weight of any other list's leader that has it.
    void pool_leaders(const Beliefs& beliefs) const {
        Pack weights[kPooledUsers][2];
        for (int i = 0; i < 2 * users_; ++i) weights[i / 2][i % 2] = exp2(lists_[i / 2].leaders[i % 2].weight - unit);
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            Pack* own = beliefs.weights + a * qam_.side;
            for (int head = 0; head < users_; ++head) {
                if (head == a / 2) continue;
                const Ints first = lists_[head].leaders[0].level(a), second = lists_[head].leaders[1].level(a);
                L2BOX_UNROLL
                for (int l = 0; l < kCount; ++l)
                    own[l] = max(first == l ? weights[head][0] : second == l ? weights[head][1] : Pack{}, own[l]);
            }
        });
    }

  private:
    const Qam& qam_;
    int window_, users_;  // the first is at most kWindow
    Turn (*turns_)[kPooledUsers];
    List* lists_;
    Complex (*errors_)[kListPaths];  // [turn][path] of one list, from the turn after the head's
    Pack* own_;                      // as PriorLevels takes it
    bool has_prior_ = false;

    // The codes start with the `middles` of all the users' axes.
    L2BOX_INLINE void place_windows(int head, const Real* middles) const {
        const Turn& turn = turns_[head][0];
        L2BOX_UNROLL
        for (int part = 0; part < 2; ++part) {
            Window& window = lists_[head].windows[part];
            const int a = 2 * head + part, count = window.count = std::min(window_, qam_.axis[a].count);
            const Pack root = axes(&turn.root)[part], edge = axes(&turn.edge)[part],
                       reach = max(edge - Real(window_ - 1) / 2, 0);
            const Pack first = window.first = nearest_whole(clip(root, reach) + reach);
            L2BOX_UNROLL
            for (int i = 0; i < kWindow; ++i) {
                const Pack level = first - edge + Real(i), error = window.errors[i] = level - root;
                const Pack own = has_prior_ && i < count ? gather(own_ + a * qam_.side + i, to_ints(first))
                                                         : turn.flatness * level * level;
                window.weights[i] = fms(turn.sharpness * error, error, own);
                window.codes[i] = fma(level, turn.digit, splat(middles[part]));
            }
        }
    }

    // One turn of all the paths of a list, which the processor can overlap. Returns the greatest weight passed by.
    template <int Place, bool IsLast, class Levels>
    [[gnu::noinline]] Pack take_turn(const Turn& turn, List& list) const {
        const Levels levels(turn, own_, qam_.side, users_);
        L2BOX_UNSET(links, Complex[Place]);
        L2BOX_UNROLL
        for (int q = 0; q < Place; ++q) links[q] = turn.link[q];
        Complex(*errors)[kListPaths] = errors_;
        const Window &across = list.windows[0], &up = list.windows[1];
        const Pack plausible = turn.plausible, digit = turn.digit;
        Pack most = splat(-kLargest);
        for (int x = 0, i = 0, rows = across.count, columns = up.count; x < rows; ++x) {
            const Complex start = turn.root + links[0] * across.errors[x];
            for (int y = 0; y < columns; ++y, ++i) {
                Complex estimate{fms(links[0].im, up.errors[y], start.re), fma(links[0].re, up.errors[y], start.im)};
                L2BOX_UNROLL
                for (int q = 1; q < Place; ++q) estimate = add_product(estimate, links[q], errors[q - 1][i]);
                const Decision re = levels.decide(0, estimate.re), im = levels.decide(1, estimate.im);
                Path& path = list.paths[i];
                path.end.codes[0] = fma(re.level, digit, Place == 1 ? across.codes[x] : path.end.codes[0]);
                path.end.codes[1] = fma(im.level, digit, Place == 1 ? up.codes[y] : path.end.codes[1]);
                const Pack weight =
                    levels.extend(Place == 1 ? across.weights[x] + up.weights[y] : path.end.weight, re, im);
                path.end.weight = weight;
                if constexpr (IsLast) {
                    path.gaps[0] = re.gap;
                    path.gaps[1] = im.gap;
                } else {
                    errors[Place - 1][i] = {re.error, im.error};
                    const Pack both = max(max(re.gap, im.gap), fma(re.gap + im.gap, splat(0.5), splat(1)));
                    most = max(path.passed[Place - 1] = weight + plausible + both, most);
                }
            }
        }
        return most;
    }

    // The turns of a list from this one on.
    template <int Users, int Place = 1>
    L2BOX_INLINE void take_turns(const Turn* turns, List& list) {
        constexpr bool kIsLast = Place + 1 == Users;
        unit = max(has_prior_ ? take_turn<Place, kIsLast, PriorLevels>(turns[Place], list)
                              : take_turn<Place, kIsLast, EqualLevels>(turns[Place], list),
                   unit);
        if constexpr (!kIsLast) take_turns<Users, Place + 1>(turns, list);
    }

    template <int Users>
    void walk_lists() {
        Real middles[2] = {};
        for (int a = 0; a < 2 * Users; ++a)
            middles[a % 2] += Real((qam_.axis[a].count - 1) << kMaxPlanes * (a / 2)) / 2;
        unit = splat(-kLargest);
        for (int head = 0; head < Users; ++head) place_windows(head, middles);
        for (int head = 0; head < Users; ++head) take_turns<Users>(turns_[head], lists_[head]);
        for (List* list = lists_; list < lists_ + Users; ++list) {
            Leaf best = list->paths[0].end, next = best;
            next.weight = splat(-kLargest);
            for (int i = 1, count = list->windows[0].count * list->windows[1].count; i < count; ++i) {
                const Leaf& own = list->paths[i].end;
                next.keep_better({min(own.weight, best.weight),
                                  {own.weight > best.weight ? best.codes[0] : own.codes[0],
                                   own.weight > best.weight ? best.codes[1] : own.codes[1]}});
                best.keep_better(own);
            }
            list->leaders[0] = best;
            list->leaders[1] = next;
            unit = max(best.weight, unit);
        }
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
            const Pack plausible = turns_[head][Users - 1].plausible;
            const int across = windows[0].count, up = windows[1].count;
            for (int x = 0; x < across; ++x) {
                Pack row{};
                L2BOX_UNROLL
                for (int y = 0; y < kWindow; ++y) {
                    if (y >= up) break;
                    Pack weight = exp2(path->end.weight - own_unit);
                    weight = fma(weight, exp2(path->gaps[0]), weight);
                    leaves += weight = fma(weight, exp2(path->gaps[1]), weight);
                    weight = fma(weight, plausible, weight);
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
            unseen[head] = fma(leaves, plausible, passed);
        }
    }

    // The beliefs get the weight of each level of each head before any turn, over its window's `top`.
    void weigh_the_heads(const Beliefs& beliefs) {
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            const Turn& turn = turns_[a / 2][0];
            Window& window = lists_[a / 2].windows[a % 2];
            const Pack pull = 2 * turn.sharpness * axes(&turn.root)[a % 2], first = window.first,
                       end = first + Real(window.count);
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
    // Those are raised until the greatest is that of the list's second leaf, if that is more.
    void add_the_untried(const Beliefs& beliefs) const {
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes, kTried = std::min(kCount, kWindow);
            constexpr Real kMostLead = kIsSingle ? 100 : 900;  // which leaves room for sums
            const Window &own = lists_[a / 2].windows[a % 2], &other = lists_[a / 2].windows[1 - a % 2];
            const Pack top = max(own.top + other.top + turns_[a / 2][0].plausible, lists_[a / 2].leaders[1].weight);
            const Pack factor = exp2(min(top - unit, kMostLead));
            const Pack beside = factor * other.outside, all = fma(factor, other.inside, beside), first = own.first;
            if (a % 2 == 0) unseen[a / 2] += own.outside * all + own.inside * beside;
            Pack sums[kTried], *weights = beliefs.weights + a * qam_.side;
            L2BOX_UNROLL
            for (int i = 0; i < kTried; ++i) sums[i] = i < own.count ? own.sums[i] : Pack{};
            const Pack end = first + Real(own.count);
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) {
                Pack weight = weights[l] * (((first <= Real(l)) & (end > Real(l))) ? beside : all);
                L2BOX_UNROLL
                for (int i = 0; i < kTried; ++i) {
                    if (i <= l && l - i <= std::max(kCount - kFastWindow, 0))
                        weight = first == Real(l - i) ? weight + sums[i] : weight;
                }
                weights[l] = weight;
            }
        });
    }
};

}  // namespace l2box::L2BOX_VARIANT
