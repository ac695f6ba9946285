// What the gate and the blend know about a vector. general/evidence.py explains each number.
#pragma once

#include <iterator>

#include "layers.hpp"
#include "narrow.hpp"

namespace l2box::L2BOX_VARIANT {

// The best answer so far, and the work spent on it.
struct Answer {
    Candidate best;
    Pack pruned_odds{}, paths{};  // of the latest search; `paths` is 0 before the first
    Pack layers{}, nodes{}, restarts{};
};

class Evidence {
  public:
    Pack features[kFeatures]{};
    Pack capacity{}, pruned_odds{}, distance{}, spare{}, lead{}, union_bound{};

    void take_channel(const NormalEquations& normal) {
        Pack inverse[L2BOX_MAX_USERS], total{};
        for (int u = 0; u < normal.users; ++u) {
            inverse[u] = 1 / max(normal.gram[u][u].re, 1e-20_r);
            Pack row{};
            for (int v = 0; v < u; ++v) row = fma(norm(normal.gram[u][v]), inverse[v], row);
            total = fma(row, inverse[u], total);
        }
        coherence_ = total * (2 * Real(normal.antennas) / Real(normal.users * normal.users));
    }

    void take_factors(const NormalEquations& normal, const Linear& linear) {
        capacity = linear.capacity();
        plausible_ = Pack{};
        for (int u = 0; u < normal.users; ++u) {
            const auto order = Real(normal.qam.axis[2 * u].count * normal.qam.axis[2 * u + 1].count);
            plausible_ += max(log(order * normal.noise / (linear.ridge[u] + linear.factor.excess[u])), 0);
        }
    }

    // The log-odds of all that the latest search dropped. See search/lists.py.
    Pack dropped_odds(const Qam& qam, Pack own_odds, Pack paths) const {
        const Pack width = log(max(paths, 1)),
                   crowding = min(max(plausible_ - width, 0), width + std::log(Real(qam.side)));
        return own_odds + std::log(Real(qam.users)) + only(paths > 0, crowding);
    }

    // `layers` is null if they did not run.
    void take_vector(const NormalEquations& normal, const Layers* layers) {
        const Qam& qam = normal.qam;
        has_layers_ = layers != nullptr;
        offset_ = strength_ = Pack{};
        for (int a = 0; has_layers_ && a < 2 * normal.users; ++a) {
            const Axis& axis = qam.axis[a];
            const Pack away =
                (clip(axes(layers->estimate)[a], -axis.point(0)) - axes(layers->decided.symbols)[a]) * (1 / axis.unit);
            offset_ += away * away;
        }
        if (has_layers_) start_residual_ = layers->decided.residual;
        for (int bit = 0; normal.has_prior && bit < normal.users * qam.bits; ++bit) {
            strength_ += 2 * sigmoid(abs(normal.prior[bit]) / 2) - 1;
        }
    }

    void weigh(const NormalEquations& normal, const Linear& linear, const Answer& answer) {
        const Candidate& best = answer.best;
        const auto antennas = Real(normal.antennas), users = Real(normal.users);
        const Real root = std::sqrt(users);
        const Pack misfit = best.residual / normal.noise, linear_misfit = linear.residual / normal.noise;
        const Pack rise = misfit - linear_misfit, noise = normal.noisier(best.residual);
        spare = capacity - best.neg_log_prior;
        lead = spare - (rise > 0 ? users * log(1 + rise / users) : rise);
        const Pack start = has_layers_ ? start_residual_ : best.residual;
        distance = (rise + linear.distance(best.symbols) - users) / root;
        pruned_odds = answer.paths > 0 ? answer.pruned_odds : -lead;
        union_bound = union_bound_of(normal, linear);

        const Pack shares[] = {
            sigmoid(pruned_odds / 2),
            misfit / (misfit + antennas),
            start / (start + antennas * noise),
            sqrt(offset_ / (2 * users)),
            squash(coherence_, 4),
            strength_ / (users * Real(normal.qam.bits)),
            splat(1 / root),
            splat(users / (users + antennas)),
            linear_misfit / (linear_misfit + antennas),
            log(1 + answer.paths) / 8,
            squash(answer.restarts, 2),
        };
        const Pack odds[] = {
            normal.users > kFewUsers ? squash(best_pair(normal, best, noise), 8) : Pack{},
            squash(pruned_odds, 8),
            squash(lead, 4 * root),
            squash(distance, 3),
            squash(best_move(normal, best, noise).odds, 8),
            squash(spare, users),
        };
        Pack* next =
            std::transform(std::begin(shares), std::end(shares), features, [](Pack x) { return 4 * x - 1.5_r; });
        std::transform(std::begin(odds), std::end(odds), next, [](Pack x) { return 3 * x; });
        static_assert(std::size(shares) + std::size(odds) == kFeatures);
    }

  private:
    Pack coherence_{}, plausible_{}, start_residual_{}, offset_{}, strength_{};
    bool has_layers_ = false;

    static Pack union_bound_of(const NormalEquations& normal, const Linear& linear) {
        const Pack precision = 1 / normal.noisier(linear.residual);
        Pack total{};
        for (int u = 0; u < normal.users; ++u) {
            const Real step = 2 * normal.qam.axis[2 * u].unit;
            total += exp(-min(linear.factor.excess[u] * precision * (step * step), kMostExponent));
        }
        return min(log(2 * total), 0);
    }
};

}  // namespace l2box::L2BOX_VARIANT
