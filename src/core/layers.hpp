// The layers of an l2-box detector: its branches, its guard and its read-out. See admm/model.py.
#pragma once

#include "engine.hpp"
#include "feedback.hpp"
#include "linear.hpp"
#include "lists.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr Real kLeastRidge = kGuardRidge * kEpsilon;

inline const Numbers<Real>& numbers_of(const l2box_model& model) {
    return *static_cast<const Numbers<Real>*>(kIsSingle ? static_cast<const void*>(&model.in_single)
                                                        : &model.in_double);
}

class Layers {
  public:
    Factor factor;
    Complex* estimate;
    Candidate decided;   // measured if there was a choice, or if a search follows
    Pack count{};        // the layers that ran, over all branches
    Pack guard_noise{};  // the least eigenvalue of G, plus the noise that least squares sees: both roughly

    Layers(Arena& arena, const Call& call, const Qam& qam, bool needed, bool dense)
        : factor(arena, needed ? qam.users : 0, dense, qam.planes),
          estimate(arena.take<Complex>(factor.users)),
          decided(arena, factor.users),
          call_(call),
          qam_(qam),
          users_(factor.users),
          iteration_(arena, qam, users_),
          weight_(arena.take<Pack>(users_)),
          to_symbol_(arena.take<Pack>(users_)),
          to_grid_(arena.take<Pack>(users_)),
          latest_(arena.take<Complex>(users_)),
          trial_(arena, users_),
          precision_(arena.take<Pack>(users_)) {}

    // Normalises the problem, from the columns' energies. A dense factor must already be in place.
    // `scratch` is room for a factorisation, if the users are weighed by their precision.
    void prepare(const Matrix& gram, const Pack* energy, const Linear& scratch) {
        const l2box_model& model = call_.model;
        const Real scale = qam_.axis[highest_axis()].scale;
        std::copy_n(energy, users_, precision_);
        const Pack separation = model.by_precision ? weigh_by_precision(gram, scale, scratch) : Pack{};
        gain_ = Pack{};
        for (int u = 0; u < users_; ++u) {
            precision_[u] /= stretch(u, scale) * stretch(u, scale);
            gain_ += precision_[u] / Real(users_);
        }
        gain_ = gain_ > 0 ? gain_ : splat(1);
        Pack inequality{};
        for (int u = 0; u < users_; ++u) {
            const Pack share = max(precision_[u] / gain_, kLeastColumnEnergy);
            const Pack bound = iteration_.bound[u] = model.equilibrate || model.by_precision ? sqrt(share) : splat(1);
            weight_[u] = 1 / (stretch(u, scale) * bound * sqrt(gain_));
            to_symbol_[u] = 1 / (stretch(u, scale) * bound * scale);
            to_grid_[u] = to_symbol_[u] * qam_.axis[2 * u].scale;
            iteration_.tilt[u] = model.has_tilts || model.has_feedback ? squash(log(bound), 1) : Pack{};
            inequality += abs(iteration_.tilt[u]) / Real(users_);
        }
        inputs_[3] = bounded(splat(std::log(Real(users_) / kFewUsers)));
        inputs_[4] = bounded(separation);
        inputs_[5] = bounded(4 * inequality);
        target_scale_ = scale / sqrt(gain_);
        if (!factor.is_dense) {
            for (int j = 0; j < users_; ++j) {
                for (int i = j; i < users_; ++i) factor.basis[j][i] = conj(gram[j][i]) * (weight_[i] * weight_[j]);
            }
            factor.tridiagonalise();
        }
        least_shift_ = Pack{};  // below this, the rounding of T could outweigh a shift
        for (int u = 0; u < users_; ++u) least_shift_ = max(kLeastRidge * factor.diagonal[u], least_shift_);
    }

    void spread_from(const Layers& other, int lane) {
        factor.spread_from(other.factor, lane);
        spread(other.iteration_.bound, lane, users_, iteration_.bound);
        spread(other.iteration_.tilt, lane, users_, iteration_.tilt);
        spread(other.to_grid_, lane, users_, to_grid_);
        spread(other.inputs_, lane, kFeedbackInputs, inputs_);
        spread(other.weight_, lane, users_, weight_);
        spread(other.to_symbol_, lane, users_, to_symbol_);
        target_scale_ = splat(other.target_scale_[lane]);
        least_shift_ = splat(other.least_shift_[lane]);
    }

    // The layers that run at this size.
    int depth(int antennas) const {
        const bool is_easy = users_ <= kEasyUsers || 2 * antennas >= 3 * users_;
        return call_.model.shallow > 0 && is_easy ? call_.model.shallow : call_.model.layers;
    }

    // The estimate is the branch's, or the guard's, whose decisions leave the least of y unexplained.
    void run(const NormalEquations& normal, const Complex* target, bool guard) {
        const l2box_model& model = call_.model;
        const bool is_measured = model.branches > 1 || guard || model.searches;
        for (int u = 0; u < users_; ++u) iteration_.target[u] = target[u] * (weight_[u] * target_scale_);
        count = Pack{};
        for (int branch = 0; branch < model.branches; ++branch) {
            const Row<Real>* table = numbers_of(model).table + ptrdiff_t{branch} * model.layers * model.planes;
            with_planes<1>(model.planes, [&](auto planes) { run_branch<planes>(table, depth(normal.antennas)); });
            if (branch > 0) {
                keep_if_better(normal);
                continue;
            }
            std::copy_n(latest_, users_, estimate);
            qam_.slice(estimate, decided.symbols);
            if (is_measured) decided.measure(normal);
        }
        if (guard) run_guard(normal);
    }

    // Views each user through a scalar Gaussian channel, with the others cancelled. See admm/readout.py.
    void read_out(const NormalEquations& normal, Pack* llr) const {
        const Real* c = numbers_of(call_.model).weights.readout;
        Complex *offset = trial_.symbols, *gradient = trial_.gradient, *equalised = latest_;
        for (int u = 0; u < users_; ++u) offset[u] = estimate[u] - decided.symbols[u];
        normal.gradient(offset, gradient);
        Pack interference{};
        for (int u = 0; u < users_; ++u) {
            const Pack energy = normal.gram[u][u].re;
            const Complex leak = (normal.target[u] - gradient[u]) * (1 / max(energy, 1e-20_r)) - offset[u];
            equalised[u] = estimate[u] + offset[u] * c[0] + leak * c[2];
            interference += energy * norm(leak);
        }
        normal.gradient(estimate, gradient);
        const Pack inverse = 1 / (c[3] * normal.noise + c[4] / Real(users_) * interference);
        for (int u = 0; u < users_; ++u) {
            equalised[u] = equalised[u] + gradient[u] * (c[1] / max(normal.gram[u][u].re, 1e-20_r));
            precision_[u] = normal.gram[u][u].re * inverse;
        }
        demap(qam_, equalised, precision_, nullptr, llr);
    }

  private:
    const Call& call_;
    const Qam& qam_;
    int users_;
    Iteration iteration_;
    Pack *weight_, *to_symbol_;  // what normalises a column, and what takes a sum of planes to unit energy
    Pack* to_grid_;              // what takes it to the user's own odd integers
    Pack inputs_[kFeedbackInputs]{};
    Pack gain_{}, target_scale_{}, least_shift_{};
    Complex* latest_;
    Candidate trial_;
    Pack* precision_;

    int highest_axis() const {
        const auto is_finer = [](const Axis& a, const Axis& b) { return a.unit < b.unit; };
        return static_cast<int>(std::min_element(qam_.axis, qam_.axis + 2 * users_, is_finer) - qam_.axis);
    }

    // What takes a user's unit-energy symbols to the top planes of the highest order's.
    Real stretch(int u, Real scale) const {
        return Real(qam_.side) / (Real(qam_.axis[2 * u].count) * qam_.axis[2 * u].unit * scale);
    }

    // Turns the energies in `precision_` into precisions, and returns the mean logarithm of their ratios.
    Pack weigh_by_precision(const Matrix& gram, Real scale, const Linear& scratch) {
        const Real noise = kWeightNoise / (scale * scale);
        for (int u = 0; u < scratch.size; ++u)
            scratch.ridge[u] =
                u < users_ ? noise * max(precision_[u], kLeastColumnEnergy * kLeastColumnEnergy) : splat(1);
        scratch.factor.factorise(gram, scratch.ridge);
        scratch.factor.invert();
        Pack total{};
        for (int u = 0; u < users_; ++u) {
            const Pack share = noise / (scratch.ridge[u] * energy_of(scratch.factor.inverse[u] + u, scratch.size - u));
            precision_[u] *= share;
            total += log(share);
        }
        return total / Real(users_);
    }

    template <int Planes>
    Pack step(const Row<Real>* rows, int layer, Mask running) {
        if (!call_.model.has_feedback) {
            Scalars<Real> shared[Planes];
            for (int q = 0; q < Planes; ++q) shared[q] = rows[q].scalars;
            return iteration_.step<Planes>(shared, rows, factor, least_shift_, running);
        }
        Scalars<Pack> own[Planes];
        measure_progress<Planes>(iteration_, to_grid_, inputs_);
        adjust<Planes>(numbers_of(call_.model).feedback, layer, inputs_, rows, own);
        return iteration_.step<Planes>(own, rows, factor, least_shift_, running);
    }

    template <int Planes>
    void run_branch(const Row<Real>* table, int depth) {
        std::fill_n(iteration_.in_box, 2 * users_, Pack{});
        std::fill_n(iteration_.state, 2 * users_ * Planes, Iteration::State{});
        Mask running = ~Mask{};
        for (int layer = 0; layer < depth && any(running) && !call_.is_cancelled(); ++layer) {
            count += only(running, splat(1));
            const Pack residual = step<Planes>(table + ptrdiff_t{layer} * Planes, layer, running);
            running &= ~(residual < static_cast<Real>(call_.model.tolerance));
        }
        for (int a = 0; a < 2 * users_; ++a) {
            Pack total{};
            for (int q = 0; q < Planes; ++q) total += Real(1 << q) * iteration_.state[a * Planes + q].x;
            axes(latest_)[a] = total * to_symbol_[a / 2];
        }
    }

    void keep_if_better(const NormalEquations& normal) {
        qam_.slice(latest_, trial_.symbols);
        trial_.measure(normal);
        const Mask is_better = normal.rise(trial_.symbols, trial_.gradient, decided.symbols, decided.gradient) < 0;
        for (int u = 0; u < users_; ++u) estimate[u] = choose(is_better, latest_[u], estimate[u]);
        decided.take(trial_, is_better, users_);
    }

    void run_guard(const NormalEquations& normal) {
        const Pack ridge = splat(users_ > normal.antennas ? std::sqrt(kEpsilon) : kLeastRidge);
        std::copy_n(iteration_.target, users_, iteration_.right[0]);
        factor.solve<1>(&ridge, iteration_.right);
        for (int u = 0; u < users_; ++u) latest_[u] = iteration_.right[0][u] * to_symbol_[u];
        keep_if_better(normal);
        if (call_.batch.noise.data != nullptr) return;

        Pack weakest = splat(kLargest), distance{};
        for (int u = 0; u < users_; ++u) {
            const Pack share = iteration_.bound[u] * iteration_.bound[u];
            weakest = min(share, weakest);
            distance += share * norm(latest_[u] - trial_.symbols[u]);
        }
        guard_noise = gain_ * (weakest + distance) / factor.inverse_trace(splat(kLeastRidge));
    }
};

}  // namespace l2box::L2BOX_VARIANT
