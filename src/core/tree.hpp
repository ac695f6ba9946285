// Steps 3 and 4 of search/tree.py for a single vector, with any number of paths.
//
// A path is a row that holds its estimates of the axes still to come. Its levels are traced back at the end.
#pragma once

#include "engine.hpp"
#include "ordering.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr Real kMargin = 14;  // a path this far behind the best is over a million times less likely

class Tree {
  public:
    Ordering ordering;
    int leaves = 0, best = 0;  // how many there are, and which has the least cost
    Real doubt = 0, nodes = 0;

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
          seen_(arena.take<Real>(room_)),
          next_seen_(arena.take<Real>(room_)),
          costs_(arena.take<Real>(room_)),
          children_(arena.take<Real>(room_ * qam.side)),
          history_(arena.take<Choice>(ptrdiff_t{room_} * levels_ + 1)) {}

    // With the Gaussians in `ordering`.
    void search(const Normal& normal, int lane, Real noise, int k, Real margin) {
        ordering.run(normal, lane, noise);
        std::fill_n(rows_, packs_, Pack{});
        std::fill_n(column_, packs_ * kLanes, 0);
        for (int level = 0; level < levels_; ++level) {
            const Entry own = entry(ordering.root, ordering.order[level / 2]);
            rows_[level / kLanes][level % kLanes] = level % 2 ? -own.im : own.re;
        }
        seen_[0] = rows_[0][0];
        costs_[0] = nodes = 0;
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
        doubt = -dropped;
        best = static_cast<int>(std::min_element(costs_, costs_ + leaves) - costs_);
    }

    // Writes a leaf's symbols into one lane.
    void trace(int leaf, int lane, Complex* symbols) const {
        for (int level = levels_ - 1; level >= 0; --level) {
            const int a = axis_at(level);
            const Choice choice = history_[ptrdiff_t{level} * room_ + leaf];
            axes(symbols)[a][lane] = qam_.axis[a].point(int{choice.level});
            leaf = choice.parent;
        }
    }

  private:
    struct Choice {
        uint16_t parent, level;
    };

    const Call& call_;
    const Qam& qam_;
    int levels_, packs_, room_;
    Pack *rows_, *next_rows_;
    Real* column_;
    Real *seen_, *next_seen_;  // each path's estimate of the current axis
    Real* costs_;              // over the best path's
    Real* children_;           // [level of the axis][path], in whole packs
    Choice* history_;          // [level of the tree][path]

    int axis_at(int level) const { return 2 * ordering.order[level / 2] + level % 2; }

    // Fills `children_`, and returns the least of them.
    Real weigh_children(const Normal& normal, int lane, int level) const {
        const int a = axis_at(level), width = whole_packs(leaves) * kLanes;
        const Axis& axis = qam_.axis[a];
        const Real mean = a % 2 ? ordering.mean[a / 2].im : ordering.mean[a / 2].re;
        const Real precision = 1 / ordering.variance[level / 2], weight = 1 / ordering.spread[a / 2];
        for (int path = leaves; path < width; ++path) {
            costs_[path] = kImpossible;
            seen_[path] = 0;
        }
        Pack least = splat(kExcluded);
        for (int l = 0; l < axis.count; ++l) {
            const Real point = axis.point(l);
            const Real own = -normal.log_prior[a * qam_.side + l][lane] - (point - mean) * (point - mean) * weight;
            for (int path = 0; path < width; path += kLanes) {
                const Pack error = point - load(seen_ + path);
                const Pack cost = min(fma(error * precision, error, load(costs_ + path) + own), kImpossible);
                store(children_ + l * width + path, cost);
                least = min(cost, least);
            }
        }
        return least_of(least);
    }

    // Notes the best `k` children within the margin as the new paths. Returns the least cost of the others.
    Real keep_children(int level, int k, Real least, Real margin) {
        const int width = whole_packs(leaves) * kLanes, count = qam_.axis[axis_at(level)].count;
        const auto count_within = [&](Real limit) {
            Mask total{};
            for (int i = 0; i < count * width; i += kLanes) total -= load(children_ + i) <= limit;
            return static_cast<int>(sum_of(to_real(Ints(total))));
        };
        // Bisect until exactly k children are within the limit, or the rest tie.
        Real limit = std::min(least + margin, kExcluded), low = least;
        for (int within = count_within(limit); within > k;) {
            const Real middle = low + (limit - low) / 2;
            if (!(middle > low && middle < limit)) break;
            const int found = count_within(middle);
            if (found < k) low = middle;
            if (found >= k) limit = middle, within = found;
        }

        Choice* choices = history_ + ptrdiff_t{level} * room_;
        int kept = 0;
        const auto take = [&](auto is_wanted) {
            for (int i = 0; i < count * width; i += 32) {
                uint32_t wanted = 0;
                for (int j = 0; j < 32 && i + j < count * width; j += kLanes)
                    wanted |= lanes_of(is_wanted(load(children_ + i + j))) << j;
                for (; wanted != 0 && kept < k; wanted &= wanted - 1) {
                    const int child = i + __builtin_ctz(wanted);
                    choices[kept] = {static_cast<uint16_t>(child % width), static_cast<uint16_t>(child / width)};
                    costs_[kept++] = children_[child] - least;
                    children_[child] = kImpossible;
                }
            }
        };
        take([&](Pack cost) { return cost < limit; });
        if (kept < k) take([&](Pack cost) { return cost == limit; });
        if (kept == 0) choices[kept++] = {0, 0};  // only after an overflow, which the caller reports
        leaves = kept;

        Pack other = splat(kImpossible);
        for (int i = 0; i < count * width; i += kLanes) other = min(load(children_ + i), other);
        return least_of(other);
    }

    // Each new path's row is its parent's, moved by l (s - t).
    void move_paths(int level) {
        if (level + 1 == levels_) return;
        const int turn = level / 2, first = (level + 1) / kLanes;
        column_[2 * turn + 1] = 0;  // the two axes of a user are uncorrelated
        for (int later = turn + 1; later < ordering.users; ++later) {
            const Entry own = entry(ordering.columns[turn], ordering.order[later]);
            column_[2 * later] = level % 2 ? own.im : own.re;
            column_[2 * later + 1] = level % 2 ? own.re : -own.im;
        }
        const Axis axis = qam_.axis[axis_at(level)];
        const Choice* choices = history_ + ptrdiff_t{level} * room_;
        const int packs = packs_, paths = leaves;
        for (int path = 0; path < paths; ++path) {
            const Pack* from = rows_ + ptrdiff_t{choices[path].parent} * packs;
            Pack* to = next_rows_ + ptrdiff_t{path} * packs;
            const Pack error = splat(axis.point(int{choices[path].level}) - seen_[choices[path].parent]);
            for (int i = first; i < packs; ++i) to[i] = fma(load(column_ + i * kLanes), error, from[i]);
            next_seen_[path] = to[first][(level + 1) % kLanes];
        }
        std::swap(rows_, next_rows_);
        std::swap(seen_, next_seen_);
    }
};

}  // namespace l2box::L2BOX_VARIANT
