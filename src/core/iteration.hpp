// The layer of admm/extras.py, rearranged so that G appears only in shifted solves.
//
// Let rho = rho_box + rho_sphere, and let t_q be sum_i w_i x_i once plane q has been updated. The x-update is
//
//     t_q = (G + rho / w_q^2)^-1 (b + rho / w_q (pull_q / rho - held_q) + rho / w_q^2 t_(q-1))
//     x_q = held_q + (t_q - t_(q-1)) / w_q
//
// where held_q is what plane q counts as before its turn. With t_(-1) = 0, held_0 is -sum_(i>0) w_i held_i.
// All but the last term of each right-hand side is known at the start, so the planes change basis together.
#pragma once

#include "factor.hpp"
#include "qam.hpp"

namespace l2box::L2BOX_VARIANT {

struct Iteration {
    struct State {
        Pack x, dual_box, dual_sphere, held;
    };

    const Qam& qam;
    int width;        // the real axes
    Pack* bound;      // [user] the box's half-width
    Pack* tilt;       // [user] its logarithm, squashed
    Complex* target;  // b of the normalised problem
    State* state;     // [axis][plane]
    Pack* in_box;     // [axis] the sum of the planes of z_box
    Matrix right;     // [plane] the right-hand sides, and then the t_q

    Iteration(Arena& arena, const Qam& orders, int users)
        : qam(orders),
          width(2 * users),
          bound(arena.take<Pack>(users)),
          tilt(arena.take<Pack>(users)),
          target(arena.take<Complex>(users)),
          state(arena.take<State>(width * qam.planes)),
          in_box(arena.take<Pack>(width)),
          right(arena, qam.planes, even(users)) {}

    // A user of lower order keeps the top planes.
    bool is_active(int a, int plane) const { return qam.axis[a].planes + plane >= qam.planes; }

    // One layer, in the lanes that are `running`. Returns the paper's residual.
    // `Value` is Real, or Pack where feedback gives each lane its own scalars. The tilts are those of `rows`.
    template <int Planes, class Value>
    Pack step(const Scalars<Value>* layer, const Row<Real>* rows, const Factor& factor, Pack least_shift,
              Mask running) const {
        Pack shift[Planes];
        for (int q = 0; q < Planes; ++q)
            shift[q] = max(least_shift, (layer[q].rho_box + layer[q].rho_sphere) / Real(1 << 2 * q));
        project<Planes>(layer, rows);
        factor.solve<Planes>(shift, right);

        Pack residual{};
        for (int q = 0; q < Planes; ++q) {
            const Value step_box = layer[q].step_box * layer[q].rho_box,
                        step_sphere = layer[q].step_sphere * layer[q].rho_sphere;
            const Pack *total = axes(right[q]), *before = axes(right[std::max(q - 1, 0)]);
            for (int a = 0; a < width; ++a) {
                State& own = state[a * Planes + q];
                const Pack x =
                    running ? own.held + (q == 0 ? total[a] : total[a] - before[a]) * (1 / Real(1 << q)) : own.x;
                residual += (x - own.x) * (x - own.x);
                own.x = x;
                own.dual_box += step_box * x;
                own.dual_sphere += step_sphere * x;
            }
        }
        return 2 * residual;
    }

  private:
    // What takes dual_sphere + rho_sphere x to the sphere, which spans the axes that have the plane.
    template <int Planes, class Value>
    Pack sphere_scale(const Scalars<Value>& scalars, int q) const {
        Pack energy{}, corner{};
        for (int a = 0; a < width; ++a) {
            if (!is_active(a, q)) continue;
            const Pack v = state[a * Planes + q].dual_sphere + scalars.rho_sphere * state[a * Planes + q].x;
            energy += v * v;
            corner += bound[a / 2] * bound[a / 2];
        }
        energy /= corner;
        return only(energy >= 1e-24_r, scalars.radius / sqrt(energy));
    }

    // Both projections, their share of the duals, and the right-hand sides.
    template <int Planes, class Value>
    void project(const Scalars<Value>* layer, const Row<Real>* rows) const {
        Scalars<Value> s[Planes];
        Pack to_sphere[Planes];
        Value gain[Planes], own_slope[Planes], carried[Planes], inverse_rho[Planes];
        for (int q = 0; q < Planes; ++q) {
            s[q] = layer[q];
            to_sphere[q] = sphere_scale<Planes>(s[q], q);
            gain[q] = s[q].dual_gain / s[q].rho_box;
            own_slope[q] = s[q].slope * (1 - s[q].carry);
            carried[q] = s[q].slope * s[q].carry / Real(1 << q);
            inverse_rho[q] = 1 / (s[q].rho_box + s[q].rho_sphere);
        }
        for (int a = 0; a < width; ++a) {
            State* planes = state + a * Planes;
            const Pack edge = bound[a / 2], lean = tilt[a / 2];
            Pack v[Planes], rest{}, later{}, boxed{};
            L2BOX_UNROLL
            for (int q = 0; q < Planes; ++q) {
                v[q] = planes[q].x + gain[q] * (1 + rows[q].gain_tilt * lean) * planes[q].dual_box;
                rest += Real(1 << q) * v[q];
            }
            L2BOX_UNROLL
            for (int q = Planes - 1; q >= 0; --q) {
                const auto weight = Real(1 << q);
                const Pack x = planes[q].x, dual_box = s[q].dual_decay * planes[q].dual_box,
                           dual_sphere = planes[q].dual_sphere;
                Pack z_box{}, z_sphere{};
                if (is_active(a, q)) {
                    const Pack steeper = 1 + rows[q].slope_tilt * lean;
                    z_box = min(edge, max(-edge, steeper * (own_slope[q] * v[q] + carried[q] * rest)));
                    z_sphere = to_sphere[q] * (dual_sphere + s[q].rho_sphere * x);
                    rest -= weight * z_box;
                    z_box += s[q].relax_box * (z_box - x);
                    boxed += weight * z_box;
                    z_box *= s[q].rho_box;
                    z_sphere = s[q].rho_sphere * (z_sphere + s[q].relax_sphere * (z_sphere - x));
                }
                const Pack aim = (z_box + z_sphere - (dual_box + dual_sphere)) * inverse_rho[q];
                const Pack held = q == 0 ? -later : x + s[q].look_ahead * (aim - x);
                later += weight * held;
                planes[q] = {x, dual_box - s[q].step_box * z_box, dual_sphere - s[q].step_sphere * z_sphere, held};
                axes(right[q])[a] = axes(target)[a] + (s[q].rho_box + s[q].rho_sphere) * (1 / weight) * (aim - held);
            }
            in_box[a] = boxed;
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
