// `mmse` and `general` for one to four users. See `UpToFourUsers` in general/plans.py.
#pragma once

#include "plan.hpp"
#include "pooled.hpp"
#include "problem.hpp"
#include "refine.hpp"
#include "stream.hpp"
#include "tree.hpp"

namespace l2box::L2BOX_VARIANT {

class Small {
  public:
    Stream stream;
    const Complex* equalised = nullptr;  // these two are the linear estimate's, at the stated noise
    const Pack* precision = nullptr;
    bool may_defer = false;

    Small(Arena& arena, const Call& call, const Plan& plan, const Qam& qam, const Weights<Real>& weights)
        : stream(arena, call, plan, qam),
          call_(call),
          plan_(plan),
          qam_(qam),
          weights_(weights),
          sums_(arena.take<Sums>(plan.is_streamed ? 1 : 0)),
          linear_(arena.take<SmallLinear>(plan.is_small ? 2 : 0)),
          lists_(arena, qam, plan.is_exact ? 0 : plan.window),
          tree_(arena, call, qam, plan.pooled_paths),
          best_(arena, plan.is_small ? qam.users : 0),
          trial_(arena, plan.pooled_paths > 0 ? qam.users : 0),
          beliefs_(arena, qam),
          changed_(arena.take<Pack>(plan.window > 0 ? beliefs_.count() : 0)) {}

    void start(const NormalEquations& normal) const {
        for (int i = 0; i < normal.size * normal.size; ++i) normal.gram[i / normal.size][i % normal.size] = Complex{};
        std::fill_n(normal.target, normal.size, Complex{});
        std::fill_n(linear_->mean, qam_.users, Complex{});
        std::fill_n(linear_->variance, qam_.users, splat(1));
        linear_[0].is_centred = !normal.has_prior;
        linear_[1].is_centred = false;
    }

    // The first stage. If the plan is streamed it is also the last, and gives the LLRs.
    void equalise(NormalEquations& normal, Pack* llr) {
        if (plan_.is_streamed) {
            sums_->take(normal);
            stream.run(sums_, 1, llr);
            normal.noise = sums_->noise;
            std::copy_n(stream.best, plan_.searches && plan_.decides ? qam_.users : 0, best_.symbols);
        } else {
            if (normal.has_prior) prior_moments(normal, plan_.searches, linear_->mean, linear_->variance);
            linear_->estimate(normal, normal.noise);
        }
        equalised = plan_.is_streamed ? stream.equalised : linear_->equalised;
        precision = plan_.is_streamed ? stream.precision : linear_->precision;
    }

    // Otherwise this gives them. For `general` it raises the noise of `normal`, and adds to the `nodes` visited.
    // Returns the lanes that it has left for later, which it does only if it `may_defer`.
    Mask find_llrs(NormalEquations& normal, Mask wanted, Pack* llr, Pack& nodes) {
        Mask deferred{};
        if (!plan_.searches) {
            demap(qam_, equalised, precision, normal.prior, llr);
            return deferred;
        }
        if (qam_.users == 1) {
            search_alone(normal);
        } else if (plan_.is_exact) {
            with_planes<1>(qam_.planes, [&](auto planes) {
                if constexpr (1 << planes <= kExactSide) search_one_list<planes>(normal);
            });
        } else {
            deferred = search_lists(normal, wanted, nodes);
        }
        beliefs_.llrs(normal.prior_or_null(), llr);
        return deferred;
    }

    // The best leaf has the fewest wrong symbols where it stands out. Elsewhere each bit is decided alone.
    void decide(const NormalEquations& normal, const Pack* llr, Complex* symbols) const {
        if (plan_.is_exact) linear_->estimate(normal, normal.noise);
        const Mask stands_out = (spare() > 0) & (unseen_ < 0.5_r);
        for (int a = 0; a < 2 * qam_.users; ++a) {
            axes(symbols)[a] =
                stands_out ? axes(best_.symbols)[a] : point_of_signs(qam_, a, llr, normal.prior_or_null());
        }
    }

  private:
    const Call& call_;
    const Plan& plan_;
    const Qam& qam_;
    const Weights<Real>& weights_;
    Sums* sums_;
    SmallLinear* linear_;  // and after it the refined one
    PooledLists lists_;
    Tree tree_;
    Candidate best_, trial_;
    Beliefs beliefs_;
    Pack* changed_;  // as the beliefs
    Pack unseen_{};  // the least share that any list left so

    // The nats that the channel could carry beyond the bits that were sent.
    Pack spare() const { return linear_->capacity(qam_.users) - kLn2 * Real(plan_.bits); }

    // Measures a leaf, as a rule the best one, and takes the noise that it shows. Returns the lanes where that is more.
    Mask raise_noise(NormalEquations& normal, const Complex* leaf) const {
        const Pack stated = normal.noise;
        with_users(qam_.users, [&](auto users) {
            const Pack residual = SmallLinear::measure<users>(normal, leaf, best_.gradient);
            normal.noise = shown_noise<users>(qam_, normal.antennas, stated, linear_->excess, residual);
        });
        return normal.noise > stated;
    }

    // One user, with a prior: its axes are independent. The noise is judged without the prior.
    void search_alone(NormalEquations& normal) const {
        const Complex nearest{qam_.axis[0].slice(equalised->re), qam_.axis[1].slice(equalised->im)};
        for (int pass = 0; pass < 2; ++pass) {
            const Pack sharpness = 1 / normal.noise;
            qam_.for_axes([&](auto planes, int a) {
                Pack logits[1 << planes], top, point{};
                normal.moves(a, Pack{}, axes(normal.target)[a], sharpness, logits);
                exponentiate(logits, top);
                for (int l = 0; l < 1 << planes; ++l) point = logits[l] == 1 ? splat(qam_.axis[a].point(l)) : point;
                if (pass == 0) axes(best_.symbols)[a] = point;
                std::copy_n(logits, 1 << planes, beliefs_.weights + a * qam_.side);
            });
            if (pass > 0 || !any(raise_noise(normal, &nearest))) return;
        }
    }

    template <int Planes>
    [[gnu::noinline]] void search_one_list(NormalEquations& normal) const {
        OneList<Planes> list(normal);
        list.find_best(best_.symbols);
        if (any(raise_noise(normal, best_.symbols))) list.find_best(nullptr);
        list.weigh(beliefs_);
    }

    Mask search_lists(NormalEquations& normal, Mask wanted, Pack& nodes) {
        lists_.walk(normal, *linear_);
        lists_.find_best(best_.symbols);
        const bool is_weighed = plan_.pooled_paths > 0 && weigh_and_search(normal, wanted, nodes);
        // All the lanes would walk again for the few whose noise is raised. Those can do so later, and fill a pack.
        const Mask raised = wanted & raise_noise(normal, best_.symbols);
        const bool defers = may_defer && __builtin_popcount(lanes_of(raised)) <= kLanes / 4;
        const bool walks_again = any(raised) && !defers;
        if (walks_again) {
            linear_->estimate(normal, normal.noise);
            lists_.walk(normal, *linear_);
        }
        if (walks_again || !is_weighed) lists_.weigh(beliefs_);
        lists_.pool_leaders(beliefs_);
        share_the_best(normal);
        if (kWindow < qam_.side && any(unseen_ > kUnseenShare)) mix_with_refined(normal);
        return defers ? raised : Mask{};
    }

    // A tree search for the vectors whose lists may all have lost the truth. Returns whether it weighed the lists.
    bool weigh_and_search(const NormalEquations& normal, Mask wanted, Pack& nodes) {
        const Pack spare_nats = spare();
        if (!any(wanted &= spare_nats > 0)) return false;
        lists_.weigh(beliefs_);
        Pack seen{}, least = splat(kLargest), gain = splat(1);
        for (int u = 0; u < qam_.users; ++u) seen = max(lists_.seen[u], seen);
        for (int u = 0; u < qam_.users; ++u) {
            least = min(lists_.unseen[u], least);
            gain *= lists_.unseen[u] / (lists_.unseen[u] + seen);
        }
        gain *= sigmoid(log(max(least, kTiny)) + kLn2 * lists_.unit + spare_nats);
        wanted &= gain > static_cast<Real>(call_.effort.price * plan_.pooled_paths);
        if (!any(wanted)) return true;

        const Pack noise = normal.noisier(linear_->residual);
        best_.measure(normal);
        for (int lane = 0; lane < kLanes && !call_.is_cancelled(); ++lane) {
            if (!wanted[lane]) continue;
            for (int u = 0; u < qam_.users; ++u) {
                tree_.ordering.mean[u] = {linear_->mean[u].re[lane], linear_->mean[u].im[lane]};
                tree_.ordering.spread[u] = linear_->variance[u][lane];
            }
            tree_.search(normal, lane, noise[lane], plan_.pooled_paths, plan_.is_exhaustive ? kExcluded : kMargin);
            tree_.trace(tree_.best + Ints{}, trial_.symbols);
            trial_.measure(normal);
            Mask is_better{};
            is_better[lane] = trial_.excess(normal, best_, noise)[lane] < 0 ? -1 : 0;
            best_.take(trial_, is_better, qam_.users);
            nodes[lane] += tree_.nodes;
        }
        return true;
    }

    // Every list gets the best leaf, and each change to one of its users. It also finds the share that stays unseen.
    void share_the_best(const NormalEquations& normal) {
        const Pack sharpness = 1 / normal.noise;
        Pack own[2 * kPooledUsers], totals[2 * kPooledUsers];
        Pack weight = Real(plan_.bits) * kLn2 - linear_->rise(best_.symbols, qam_.users) * sharpness;
        for (int a = 0; a < 2 * qam_.users; ++a) {
            const Pack* log_prior = normal.log_prior + a * qam_.side;
            own[a] = normal.has_prior ? gather(log_prior, to_ints(qam_.axis[a].level(axes(best_.symbols)[a])))
                                      : log_prior[0];
            weight += own[a];
        }
        weight = weight * kLog2E - lists_.unit;

        // A user's two axes are independent given the others. First come the weights of their levels, over the tops.
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            Pack logits[kCount], top = splat(-kLargest), total{}, *to = changed_ + a * qam_.side;
            normal.moves(a, axes(best_.symbols)[a], axes(best_.gradient)[a], sharpness, logits);
            L2BOX_UNROLL
            for (const Pack logit : logits) top = max(logit, top);
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) total += to[l] = exp2(fms(top, splat(kLog2E), logits[l] * kLog2E));
            totals[a] = total;
            own[a] = (top - own[a]) * kLog2E;
        });
        Pack least = splat(kLargest);
        const Pack best = exp2(min(weight, 0)), listed = exp2(min(-weight, 0));
        for (int u = 0; u < qam_.users; ++u) {
            const Pack lead = weight + own[2 * u] + own[2 * u + 1];  // whichever leads sets the scale
            const Pack kept = exp2(min(-lead, 0)), shared = exp2(min(lead, 0));
            for (int a = 2 * u; a < 2 * u + 2; ++a) {
                Pack* weights = beliefs_.weights + a * qam_.side;
                const Pack factor = shared * totals[a ^ 1], *changed = changed_ + a * qam_.side;
                for (int l = 0, count = qam_.axis[a].count; l < count; ++l)
                    weights[l] = max(weights[l] * kept, changed[l] * factor);
            }
            const Pack unseen = lists_.unseen[u] * listed;
            least = min(unseen / max(unseen + max(lists_.seen[u] * listed, best), kTiny), least);
        }
        unseen_ = least;
    }

    // LMMSE does not know where a constellation ends, so the refined estimate stands in for what the lists left unseen.
    void mix_with_refined(const NormalEquations& normal) const {
        SmallLinear& refined = linear_[1];
        refine(normal, linear_[0], normal.noise, weights_, refined);
        const Pack mixed = unseen_ - kUnseenShare;
        qam_.for_axes([&](auto planes, int a) {
            constexpr int kCount = 1 << planes;
            Pack logits[kCount], top, total{}, *weights = beliefs_.weights + a * qam_.side;
            log_likelihood(qam_.axis[a], axes(refined.equalised)[a], refined.precision[a / 2], logits);
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l) {
                if (normal.has_prior) logits[l] += normal.log_prior[a * qam_.side + l];
                total += weights[l];
            }
            const Pack share = mixed / exponentiate(logits, top), scale = (1 - mixed) / max(total, kTiny);
            L2BOX_UNROLL
            for (int l = 0; l < kCount; ++l)
                weights[l] = mixed > 0 ? fma(logits[l], share, weights[l] * scale) : weights[l];
        });
    }
};

}  // namespace l2box::L2BOX_VARIANT
