// From the normal equations of a vector in each lane to its estimate and LLRs. See general/plans.py.
#pragma once

#include "blend.hpp"
#include "gate.hpp"
#include "noise.hpp"
#include "refine.hpp"
#include "small.hpp"
#include "stages.hpp"

namespace l2box::L2BOX_VARIANT {

class Pipeline {
  public:
    const Plan plan;
    Qam qam;
    Problem problem;
    NormalEquations normal;
    Answer answer;
    Complex* estimate;
    Pack *llr, *variance;

    Pipeline(Arena& arena, const Call& call)
        : plan(call),
          qam(arena, call.model, call.batch.users),
          problem(arena, call, plan.is_small && !plan.has_layers ? kMostSmallPower : kMostPower),
          normal(arena, qam, call.batch),
          answer{{arena, qam.users}},
          estimate(arena.take<Complex>(most_packs() * qam.users)),
          llr(arena.take<Pack>(most_packs() * qam.users * qam.bits)),
          variance(arena.take<Pack>(most_packs() * qam.users)),
          call_(call),
          model_(call.model),
          weights_(numbers_of(model_).weights),
          is_dense_(call.batch.eigenvectors.data && call.batch.eigenvectors.type == kOwnType &&
                    call.batch.noise_kind == L2BOX_N0),
          layers_(arena, call, qam, plan.has_layers, is_dense_),
          linear_(arena,
                  model_.kind == Kind::kMmse || plan.searches || plan.is_soft || model_.by_precision || wants_variance()
                      ? qam.users
                      : 0),
          refined_(arena, plan.searches ? qam.users : 0),
          small_(arena, call, plan, qam, weights_),
          narrow_(arena, qam, plan.is_narrow),
          wide_(arena, call, qam, plan, is_dense_),
          leaf_(arena, qam.users),
          beliefs_(arena, qam),
          blend_(arena, qam, plan.searches || (plan.has_layers && plan.is_soft)) {}

    void start() {
        qam.set_orders(call_.batch.bits_per_symbol);
        normal.is_exact = model_.kind == Kind::kSearch && plan.is_exhaustive;
        if (!normal.has_prior) normal.weigh_levels();
        blend_.clear();
        problem.start();
        if (!plan.is_small) return;
        small_.start(normal);
        std::fill_n(llr, most_packs() * qam.users * qam.bits, Pack{});
    }

    // All that depends on the channels alone, once `problem` has them.
    void prepare_channels(const Places& channels) {
        const bool needs_gram = !is_dense_ || plan.is_soft || plan.searches || model_.guard || model_.branches > 1 ||
                                !plan.has_layers || model_.by_precision || wants_variance();
        if (plan.is_small) problem.small_gram(normal.gram);
        if (needs_gram && !plan.is_small) gram_of(problem.h, normal.size, normal.antennas, false, normal.gram);
        if (plan.has_layers && is_dense_) read_factors(call_.batch, channels, layers_.factor);
        if (plan.has_layers) layers_.prepare(normal.gram, problem.energies, linear_);
        if (plan.searches && !plan.is_small) evidence_.take_channel(normal);
        is_factorised_ = false;
    }

    // Whether the stated noise decides the precision. The layers' estimate does not use it.
    bool heeds_noise() const {
        return call_.batch.noise.data != nullptr &&
               (!plan.has_layers || plan.searches || model_.guard || plan.is_soft || wants_variance());
    }

    // Detects the `wanted` lanes of `normal`. Returns those that it leaves: to double precision, or deferred.
    Mask run(Mask wanted) {
        if (plan.is_small) return run_small(wanted);
        std::fill_n(llr, plan.is_soft || plan.searches ? qam.users * qam.bits : 0, Pack{});
        answer.paths = answer.layers = answer.nodes = answer.restarts = Pack{};
        if (normal.has_prior) normal.weigh_levels();
        if (model_.kind == Kind::kMmse || wants_variance()) equalise(true);
        if (wants_variance()) report_variance(linear_.precision, qam.users);
        if (model_.kind == Kind::kMmse) {
            std::copy_n(linear_.equalised, qam.users, estimate);
            if (plan.is_soft) demap(qam, linear_.equalised, linear_.precision, normal.prior_or_null(), llr);
            return Mask{};
        }

        const Mask delicate = plan.has_layers ? run_layers() : Mask{};
        if (!plan.searches) {
            if (plan.is_soft) hedged_read_out();
            return delicate;
        }
        prepare_search(wanted & ~delicate);
        find_start();
        search_the_doubtful(wanted & ~delicate);
        if (needs_llr_) read_out();
        decide();
        return delicate;
    }

    void allow_deferring(bool allowed) { small_.may_defer = allowed; }

    // Whether `stream` gives all the outputs.
    bool can_stream() const {
        const l2box_batch& batch = call_.batch;
        return plan.is_streamed && !batch.symbols.data && !batch.work.data && !(plan.searches && plan.decides);
    }

    // Detects several packs at once. The outputs then have an axis of packs first.
    void stream(Sums* sums, int packs) const {
        small_.stream.run(sums, packs, llr);
        if (plan.decides) std::copy_n(small_.stream.equalised, packs * qam.users, estimate);
        if (wants_variance()) report_variance(small_.stream.precision, packs * qam.users);
    }

  private:
    const Call& call_;
    const l2box_model& model_;
    const Weights<Real>& weights_;
    bool is_dense_;
    Layers layers_;
    Linear linear_, refined_;
    Small small_;
    Narrow narrow_;
    WideSearch wide_;
    Candidate leaf_;
    Beliefs beliefs_;
    Evidence evidence_;
    Blend blend_;
    bool is_factorised_ = false, is_inverted_ = false, is_weighed_ = false, needs_llr_ = false;
    Mask by_bit_{};  // the lanes whose decisions are the signs of their LLRs
    Pack factorised_noise_{};

    // With few users and no search, the refined estimate gives the decisions too.
    bool decides_by_refining() const { return plan.searches && plan.is_few && plan.paths == 0; }
    bool is_learned() const { return model_.blends && !plan.is_exhaustive; }
    bool keeps_list() const { return needs_llr_ || plan.is_bitwise; }
    int most_packs() const { return plan.is_streamed ? kPacksAtOnce : 1; }
    bool wants_variance() const { return call_.batch.variance.data != nullptr; }

    void report_variance(const Pack* precision, int count) const {
        for (int i = 0; i < count; ++i) variance[i] = 1 / precision[i];  // writing it limits an infinity
    }

    Mask run_small(Mask wanted) {
        answer.layers = answer.nodes = answer.restarts = Pack{};
        if (normal.has_prior) normal.weigh_levels();
        Mask left = plan.has_layers ? run_layers() : Mask{};
        small_.equalise(normal, llr);
        if (wants_variance()) report_variance(small_.precision, qam.users);
        if (plan.decides && !plan.has_layers) std::copy_n(small_.equalised, qam.users, estimate);
        if (!plan.is_streamed && (plan.searches || plan.is_soft))
            left |= small_.find_llrs(normal, wanted & ~left, llr, answer.nodes);
        if (plan.searches && plan.decides) {
            small_.decide(normal, llr, answer.best.symbols);
            decide();
        }
        return left;
    }

    // Without a stated noise, the layers' residual stands in for it.
    Mask run_layers() {
        layers_.run(normal, normal.target, model_.guard);
        std::copy_n(layers_.estimate, qam.users, estimate);
        answer.layers = layers_.count;
        if (call_.batch.noise.data != nullptr) return Mask{};
        Mask delicate = model_.guard ? problem.needs_double(layers_.guard_noise, normal.energy) : Mask{};
        if (!plan.searches) return delicate;
        normal.noise =
            max(kNoiseShare * layers_.decided.residual / Real(normal.antennas), problem.least_noise(normal.energy));
        return delicate | problem.needs_double(normal.noise, normal.energy);
    }

    // The linear estimate under the prior. Vectors that share a channel and its noise share the factors.
    void equalise(bool whole) {
        if (!is_factorised_ || normal.has_prior || any(normal.noise != factorised_noise_)) {
            linear_.follow_prior(normal, plan.searches);
            linear_.factorise(normal.gram, normal.noise);
            is_inverted_ = whole;
            if (whole) linear_.invert(normal.noise);
            if (plan.searches) evidence_.take_factors(normal, linear_);
            if (plan.is_narrow) narrow_.prepare(normal, linear_);
            is_factorised_ = true;
            factorised_noise_ = normal.noise;
        }
        linear_.fit(normal);
        if (whole) linear_.unbiased_estimate();
    }

    // The linear estimate, at a noise that y does not refute, and the lanes that will be decided bit by bit.
    void prepare_search(Mask wanted) {
        const bool is_general = model_.kind == Kind::kLayers, whole = plan.is_soft || (plan.is_few && is_general);
        equalise(whole);
        const Mask refuted = is_general ? wanted & is_refuted(normal, linear_) : Mask{};
        if (any(refuted)) {
            raise_noise(normal, refuted, refined_);
            equalise(whole);
        }
        const Mask is_crowded = evidence_.capacity < kLn2 * Real(plan.bits);
        const Mask has_many = call_.batch.noise.data != nullptr ? wanted & (is_crowded | refuted) : Mask{};
        by_bit_ = !is_general ? Mask{} : plan.paths > 0 ? has_many : wanted;
        needs_llr_ = plan.is_soft || any(by_bit_);
        if (whole || !needs_llr_) return;
        if (!is_inverted_) linear_.invert(normal.noise);
        is_inverted_ = true;
        linear_.unbiased_estimate();
    }

    // The first answer: the narrow search's, the layers', or a linear estimate's.
    void find_start() {
        Candidate& best = answer.best;
        if (decides_by_refining()) refine(normal, linear_, normal.noisier(linear_.residual), weights_, refined_);
        if (model_.kind == Kind::kSearch) std::fill_n(estimate, qam.users, Complex{});
        if (model_.kind == Kind::kLayers && plan.is_few && (decides_by_refining() || !plan.has_layers)) {
            std::copy_n(decides_by_refining() ? refined_.equalised : linear_.equalised, qam.users, estimate);
        }
        if (plan.is_narrow) {
            narrow_.search(linear_, keeps_list() ? kNarrowPaths : 1);
            std::copy_n(narrow_.leaves[0], qam.users, best.symbols);
            answer.pruned_odds = narrow_.pruned_odds;
            answer.paths = splat(kNarrowPaths);
            answer.nodes = narrow_.nodes;
        } else {
            qam.slice(estimate, best.symbols);
        }
        if (plan.has_layers && !plan.is_few) {
            best.take(layers_.decided, ~Mask{}, qam.users);
            const Move move = best_move(normal, best, normal.noise);  // most of the layers' errors are one step away
            for (int a = 0; a < 2 * qam.users; ++a) {
                const Mask is_moved = (move.odds > 0) & (move.axis == Real(a));
                axes(best.symbols)[a] = is_moved ? move.point : axes(best.symbols)[a];
            }
            if (any(move.odds > 0)) best.measure(normal);
        } else {
            best.measure(normal);
        }
        evidence_.take_vector(normal, plan.has_layers ? &layers_ : nullptr);
        is_weighed_ = false;
        if (!keeps_list()) return;
        beliefs_.clear();
        add_candidate(normal, best, splat(1), normal.noisier(best.residual), beliefs_);
        const Pack limit = kMargin * normal.noisier(best.residual) / normal.noise;
        for (int k = 1; plan.is_narrow && k < kNarrowPaths && any(narrow_.costs[k] <= limit); ++k) {
            std::copy_n(narrow_.leaves[k], qam.users, leaf_.symbols);
            add_leaf(normal, leaf_, narrow_.costs[k] <= limit, best, beliefs_);
        }
    }

    const Evidence& evidence() {
        if (!is_weighed_) evidence_.weigh(normal, linear_, answer);
        is_weighed_ = true;
        return evidence_;
    }

    // A vector gets wider searches for as long as the errors that one should mend are worth its work.
    void search_the_doubtful(Mask doubtful) {
        for (int turn = plan.is_narrow && plan.paths == kNarrowPaths ? 1 : 0; plan.paths > 0 && turn <= plan.restarts;
             ++turn) {
            const Purpose purpose = turn == 0 && !plan.is_narrow ? kFirst : plan.is_few ? kWider : kRestart;
            if (purpose != kFirst || (model_.blends && !plan.is_few)) {
                const int layers = purpose == kRestart ? kCopies * layers_.depth(normal.antennas) * model_.branches : 0;
                const double cost =
                    call_.effort.price * (purpose == kFirst ? kNarrowPaths : plan.paths_at(turn) + layers);
                doubtful &= expected_gain(weights_, evidence(), purpose) > static_cast<Real>(std::log(cost));
                doubtful &= evidence().spare >= -kMargin;
            }
            if (!any(doubtful)) return;
            for (int lane = 0; lane < kLanes && !call_.is_cancelled(); ++lane) {
                if (doubtful[lane])
                    wide_.run(problem, normal, linear_, layers_, lane, turn, keeps_list(), answer, beliefs_);
            }
            is_weighed_ = false;
        }
    }

    // These are in read_out.hpp.
    void estimate_again();
    void hedged_read_out();
    void read_out();
    void decide() const;
};

}  // namespace l2box::L2BOX_VARIANT
