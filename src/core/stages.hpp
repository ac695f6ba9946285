// The searches that only some vectors get, one vector at a time. See general/searcher.py.
#pragma once

#include "evidence.hpp"
#include "plan.hpp"
#include "problem.hpp"
#include "tree.hpp"

namespace l2box::L2BOX_VARIANT {

// Noise of unit variance that is always the same, so that results repeat: the top two bits of a hash.
inline Entry pattern(uint32_t turn, uint32_t copy, uint32_t antenna) {
    uint32_t x = (turn * kCopies + copy) << 16 | antenna;
    for (int round = 0; round < 3; ++round) x = (x ^ x >> 16) * 0x45D9F3BU;
    constexpr Real kHalf = 0.707106781186547524_r;
    return {x >> 31 ? -kHalf : kHalf, x >> 30 & 1 ? -kHalf : kHalf};
}

class WideSearch {
  public:
    WideSearch(Arena& arena, const Call& call, const Qam& qam, const Plan& plan, bool dense)
        : call_(call),
          qam_(qam),
          plan_(plan),
          users_(plan.paths > 0 ? qam.users : 0),
          tree_(arena, call, qam, plan.paths_at(plan.restarts)),
          alone_(arena, qam, call.batch, users_ > 0),
          copies_(arena, call, qam, restarts_layers(), dense),
          best_(arena, users_),
          trial_(arena, users_),
          beliefs_(arena, qam),
          noise_(arena.take<Complex>(restarts_layers() ? call.batch.antennas : 0)),
          target_(arena.take<Complex>(users_)) {}

    // Search number `turn` of one lane's vector. It updates that lane of the answer and of its beliefs.
    void run(const Problem& problem, const NormalEquations& normal, const Linear& linear, const Layers& layers,
             int lane, int turn, bool keeps_list, Answer& answer, const Beliefs& beliefs) {
        const bool is_first = !(answer.paths[lane] > 0), is_guided = plan_.has_layers && !plan_.is_few;
        const bool is_alone = call_.model.kind == Kind::kSearch;
        // Before any search, a high residual is more likely the layers' fault than the noise's.
        const Real noise =
            (is_alone ? normal.noise : normal.noisier(is_first ? linear.residual : answer.best.residual))[lane];
        const int paths = plan_.paths_at(turn);
        if (keeps_list || (is_guided && turn > 0)) alone_.spread_from(normal, lane);

        if (is_guided && turn > 0) restart_layers(problem, normal, layers, lane, turn, noise, answer);
        const Weights<Real>& weights = numbers_of(call_.model).weights;
        const Real trust =
            weights.trust[turn == 0 ? 0 : 2 - turn % 2] * std::pow(Real(users_) / kFewUsers, weights.growth);
        const Real snr = is_guided ? trust * Real(users_) / Real(paths) : 0;
        const Complex* start = is_guided && turn == 0 ? layers.estimate : answer.best.symbols;
        for (int u = 0; u < users_; ++u) {
            const Real variance = linear.variance[u][lane], share = snr * variance / (1 + snr * variance);
            const Entry mean{linear.mean[u].re[lane], linear.mean[u].im[lane]}, centre = inside(u, start[u], lane);
            tree_.ordering.mean[u] = {mean.re + share * (centre.re - mean.re), mean.im + share * (centre.im - mean.im)};
            tree_.ordering.spread[u] = (1 - share) * variance;
        }
        tree_.search(normal, lane, noise, paths, plan_.is_exhaustive ? kExcluded : kMargin);

        tree_.trace(tree_.best + Ints{}, trial_.symbols);
        const Pack excess = offer(normal, lane, splat(noise), is_alone, answer);
        answer.pruned_odds[lane] = tree_.pruned_odds - (is_alone ? 0 : std::max<Real>(excess[lane], 0));
        answer.paths[lane] = Real(paths);
        answer.nodes[lane] += tree_.nodes;
        answer.restarts[lane] = Real(turn);
        if (keeps_list) list_leaves(lane, !is_alone && excess[lane] > 0, answer, beliefs);
    }

  private:
    const Call& call_;
    const Qam& qam_;
    const Plan& plan_;
    int users_;
    Tree tree_;
    NormalEquations alone_;  // the one vector, in every lane
    Layers copies_;
    Candidate best_, trial_;
    Beliefs beliefs_;
    Complex *noise_, *target_;

    bool restarts_layers() const { return plan_.restarts > 0 && !plan_.is_few; }

    // One lane of an estimate, moved into the constellation's square.
    Entry inside(int u, Complex x, int lane) const {
        return {clip(x.re, -qam_.axis[2 * u].point(0))[lane], clip(x.im, -qam_.axis[2 * u + 1].point(0))[lane]};
    }

    // Makes `trial_` the lane's answer if it costs less. Returns its cost over the old answer's.
    Pack offer(const NormalEquations& normal, int lane, Pack noise, bool always, Answer& answer) {
        trial_.measure(normal);
        const Pack excess = trial_.excess(normal, answer.best, noise);
        Mask taken{};
        taken[lane] = always || excess[lane] < 0 ? -1 : 0;
        answer.best.take(trial_, taken, users_);
        return excess;
    }

    // Runs the layers on copies of y with noise added. The best of them may become the answer.
    void restart_layers(const Problem& problem, const NormalEquations& normal, const Layers& layers, int lane, int turn,
                        Real noise, Answer& answer) {
        copies_.spread_from(layers, lane);
        const Real deviation = numbers_of(call_.model).weights.perturbation * std::sqrt(noise);
        std::copy_n(answer.best.symbols, users_, trial_.symbols);
        Real least = kLargest;
        for (int first = 0; first < kCopies; first += kLanes) {
            for (int b = 0; b < normal.antennas; ++b) {
                for (int copy = 0; copy < kLanes; ++copy) set_entry(noise_ + b, copy, pattern(turn, first + copy, b));
            }
            for (int u = 0; u < users_; ++u) {
                Complex matched{};
                for (int b = 0; b < normal.antennas; ++b) {
                    matched = add_product(matched, {splat(problem.h[u][b].re[lane]), splat(-problem.h[u][b].im[lane])},
                                          noise_[b]);
                }
                target_[u] = alone_.target[u] + matched * deviation;
            }
            copies_.run(alone_, target_, false);
            answer.layers[lane] += sum_of(copies_.count);
            const Pack costs = copies_.decided.residual / noise + copies_.decided.neg_log_prior;
            for (int copy = 0; copy < kLanes; ++copy) {
                if (!(costs[copy] < least)) continue;
                least = costs[copy];
                for (int a = 0; a < 2 * users_; ++a)
                    axes(trial_.symbols)[a][lane] = axes(copies_.decided.symbols)[a][copy];
            }
        }
        offer(normal, lane, splat(noise), false, answer);
    }

    // Here the lanes hold the leaves.
    void list_leaves(int lane, bool lacks_answer, const Answer& answer, const Beliefs& beliefs) {
        spread(axes(answer.best.symbols), lane, 2 * users_, axes(best_.symbols));
        spread(axes(answer.best.gradient), lane, 2 * users_, axes(best_.gradient));
        best_.residual = splat(answer.best.residual[lane]);
        best_.neg_log_prior = splat(answer.best.neg_log_prior[lane]);
        beliefs_.clear();
        if (lacks_answer)
            add_candidate(alone_, best_, splat(1 / Real(kLanes)), alone_.noisier(best_.residual), beliefs_);
        for (int first = 0; first < tree_.leaves && !call_.is_cancelled(); first += kLanes) {
            Ints leaf{};
            for (int i = 0; i < kLanes; ++i) leaf[i] = first + i;
            const Mask alive = leaf < tree_.leaves;
            tree_.trace(leaf & alive, trial_.symbols);
            add_leaf(alone_, trial_, alive, best_, beliefs_);
        }
        for (int i = 0; i < beliefs.count(); ++i) beliefs.weights[i][lane] = sum_of(beliefs_.weights[i]);
    }
};

}  // namespace l2box::L2BOX_VARIANT
