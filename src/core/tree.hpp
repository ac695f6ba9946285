// Steps 3 and 4 of search/tree.py for a single vector, with any number of paths.
//
// A path is a row that holds its estimates of the axes still to come. Its levels are traced back at the end.
#pragma once

#include "engine.hpp"
#include "ordering.hpp"

namespace l2box::L2BOX_VARIANT {

class Tree {
  public:
    Ordering ordering;
    int leaves = 0, best = 0;  // how many there are, and which has the least cost
    Real pruned_odds = 0, nodes = 0;

    Tree(Arena& arena, const Call& call, const Qam& qam, int most_paths)
        : ordering(arena, most_paths > 0 ? qam.users : 0),
          call_(call),
          qam_(qam),
          levels_(2 * ordering.users),
          packs_(whole_packs(levels_)),
          room_(whole_packs(most_paths) * kLanes),
          rows_(arena.take<Pack>(ptrdiff_t{room_} * packs_)),
          next_rows_(arena.take<Pack>(ptrdiff_t{room_} * packs_)),
          column_(arena.take<Real>(packs_ * kLanes)),
          equalised_(arena.take<Real>(room_)),
          next_equalised_(arena.take<Real>(room_)),
          costs_(arena.take<Real>(room_)),
          children_(arena.take<Real>(room_ * qam.side)),
          history_(arena.take<Choice>(ptrdiff_t{room_} * levels_ + 1)) {}

    // With the Gaussians in `ordering`.
    void search(const NormalEquations& normal, int lane, Real noise, int k, Real margin) {
        ordering.run(normal, lane, noise);
        std::fill_n(rows_, packs_, Pack{});
        std::fill_n(column_, packs_ * kLanes, 0);
        for (int level = 0; level < levels_; ++level) {
            const Entry own = entry(ordering.root, ordering.order[level / 2]);
            rows_[level / kLanes][level % kLanes] = level % 2 ? -own.im : own.re;
        }
        equalised_[0] = rows_[0][0];
        costs_[0] = nodes = usual_spread_ = 0;
        leaves = 1;
        Real dropped = kExcluded;  // over the cost of the best path
        for (int level = 0; level < levels_; ++level) {
            const int turn = level / 2, user = ordering.order[turn];
            const Real least = weigh_children(normal, lane, level);
            dropped -= least + std::log(ordering.variance[turn] / ordering.spread[user]) / 2;
            // A cancelled search goes on with one path, which takes no time.
            dropped = std::min(dropped, keep_children(level, call_.is_cancelled() ? 1 : k, least, margin) - least);
            move_paths(level);
            nodes += Real(leaves);
        }
        pruned_odds = -dropped;
        best = static_cast<int>(std::min_element(costs_, costs_ + leaves) - costs_);
    }

    // The symbols of one leaf in each lane.
    void trace(Ints leaf, Complex* symbols) const {
        for (int level = levels_ - 1; level >= 0; --level) {
            const Choice* choices = history_ + ptrdiff_t{level} * room_;
            Ints both{};
            L2BOX_UNROLL
            for (int lane = 0; lane < kLanes; ++lane) both[lane] = choices[leaf[lane]];
            axes(symbols)[axis_at(level)] = qam_.axis[axis_at(level)].point(to_real(both >> kParentBits));
            leaf = both & kParent;
        }
    }

  private:
    using Choice = int32_t;  // a path's level, and in the low bits its parent
    static constexpr int kParentBits = 16, kParent = (1 << kParentBits) - 1;

    const Call& call_;
    const Qam& qam_;
    int levels_, packs_, room_;
    Pack *rows_, *next_rows_;
    Real* column_;
    Real *equalised_, *next_equalised_;  // each path's estimate of the current axis
    Real* costs_;                        // over the best path's
    Real* children_;                     // [level of the axis][path], in whole packs
    Choice* history_;                    // [level of the tree][path]

    Real usual_spread_ = 0;  // of the last level's paths: where the hunt for the next limit begins

    int axis_at(int level) const { return 2 * ordering.order[level / 2] + level % 2; }

    // Fills `children_`, and returns the least of them.
    Real weigh_children(const NormalEquations& normal, int lane, int level) const {
        const int a = axis_at(level), width = whole_packs(leaves) * kLanes;
        const Axis& axis = qam_.axis[a];
        const Real mean = a % 2 ? ordering.mean[a / 2].im : ordering.mean[a / 2].re;
        const Real precision = 1 / ordering.variance[level / 2], weight = 1 / ordering.spread[a / 2];
        for (int path = leaves; path < width; ++path) {
            costs_[path] = kImpossible;
            equalised_[path] = 0;
        }
        Pack least = splat(kExcluded);
        for (int l = 0; l < axis.count; ++l) {
            const Real point = axis.point(l);
            const Real own = -normal.log_prior[a * qam_.side + l][lane] - (point - mean) * (point - mean) * weight;
            for (int path = 0; path < width; path += kLanes) {
                const Pack error = point - load(equalised_ + path);
                const Pack cost = min(fma(error * precision, error, load(costs_ + path) + own), kImpossible);
                store(children_ + l * width + path, cost);
                least = min(cost, least);
            }
        }
        return least_of(least);
    }

    // The cost up to which exactly k of the children lie, unless some tie, or fewer lie within the margin.
    Real find_limit(int count, int k, Real least, Real margin) {
        const auto count_within = [&](Real limit) {
            Mask total{};
            for (int i = 0; i < count; i += kLanes) total -= load(children_ + i) <= limit;
            return static_cast<int>(sum_of(to_real(Ints(total))));
        };
        Real low = least, high = std::min(least + margin, kExcluded), guess = least + usual_spread_;
        for (int below = 0, within = count_within(high); within > k;) {
            if (!(guess > low && guess < high)) guess = low + (high - low) / 2;
            if (!(guess > low && guess < high)) break;
            if (const int found = count_within(guess); found < k) {
                low = guess;
                below = found;
            } else {
                high = guess;
                within = found;
                usual_spread_ = high - least;
            }
            guess = low + (high - low) * std::clamp((Real(k - below) + 0.5_r) / Real(within - below + 1), 0.1_r, 0.9_r);
        }
        return high;
    }

    // Notes the best `k` children within the margin as the new paths. Returns the least cost of the others.
    Real keep_children(int level, int k, Real least, Real margin) {
        const int width = whole_packs(leaves) * kLanes, levels = qam_.axis[axis_at(level)].count;
        const Real limit = find_limit(levels * width, k, least, margin);
        Choice* choices = history_ + ptrdiff_t{level} * room_;
        int kept = 0;
        const auto take = [&](auto is_wanted) {
            for (int l = 0; l < levels; ++l) {
                Real* children = children_ + l * width;
                for (int first = 0; first < width; first += 64) {
                    uint64_t wanted = 0;
                    const int count = std::min(width - first, 64);
                    for (int i = 0; i < count; i += kLanes)
                        wanted |= uint64_t{lanes_of(is_wanted(load(children + first + i)))} << i;
                    for (; wanted != 0 && kept < k; wanted &= wanted - 1) {
                        const int parent = first + __builtin_ctzll(wanted);
                        choices[kept] = l << kParentBits | parent;
                        costs_[kept++] = children[parent] - least;
                    }
                }
            }
        };
        take([&](Pack cost) { return cost < limit; });
        if (kept < k) take([&](Pack cost) { return cost == limit; });
        if (kept == 0) choices[kept++] = 0;  // only after an overflow, which the caller reports
        leaves = kept;

        Pack other = splat(kImpossible);
        Mask within{};
        for (int i = 0; i < levels * width; i += kLanes) {
            const Pack cost = load(children_ + i);
            other = cost > limit ? min(cost, other) : other;
            within -= cost <= limit;
        }
        return sum_of(to_real(Ints(within))) > Real(kept) ? limit : least_of(other);  // a tie was dropped, or none
    }

    // Each new path's row is its parent's, moved by l (s - t).
    void move_paths(int level) {
        if (level + 1 == levels_) return;
        const int turn = level / 2;
        column_[2 * turn + 1] = 0;  // the two axes of a user are uncorrelated
        for (int later = turn + 1; later < ordering.users; ++later) {
            const Entry own = entry(ordering.columns[turn], ordering.order[later]);
            column_[2 * later] = level % 2 ? own.im : own.re;
            column_[2 * later + 1] = level % 2 ? own.re : -own.im;
        }
        const Axis axis = qam_.axis[axis_at(level)];
        Real points[kMaxSide];
        for (int l = 0; l < axis.count; ++l) points[l] = axis.point(l);

        // The rows shrink as the axes are decided, so that they stay in the cache.
        const Choice* choices = history_ + ptrdiff_t{level} * room_;
        const ptrdiff_t first = (level + 1) / kLanes, passed = first - level / kLanes, packs = packs_ - first;
        const Real *column = column_ + first * kLanes, *equalised = equalised_, next = column_[level + 1];
        const int lane = (level + 1) % kLanes, paths = leaves;
        const Pack* rows = rows_ + passed;
        Pack* to = next_rows_;
        for (int path = 0; path < paths; ++path, to += packs) {
            const int parent = choices[path] & kParent;
            const Pack* from = rows + parent * (packs + passed);
            const Real error = points[choices[path] >> kParentBits] - equalised[parent];
            next_equalised_[path] = reinterpret_cast<const Real*>(from)[lane] + next * error;
            for (ptrdiff_t i = 0; i < packs; ++i) to[i] = fma(load(column + i * kLanes), splat(error), from[i]);
        }
        std::swap(rows_, next_rows_);
        std::swap(equalised_, next_equalised_);
    }
};

}  // namespace l2box::L2BOX_VARIANT
