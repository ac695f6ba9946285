// The shortest work, for several packs at once and without a prior: `mmse` for one to four users, and `general` for
// one user or for two in a whole window. See `UpToFourUsers` in general/plans.py.
#pragma once

#include "plan.hpp"
#include "shortcut.hpp"
#include "small_linear.hpp"
#include "writing.hpp"

namespace l2box::L2BOX_VARIANT {

// The noise that the best leaf's `residual` shows, if that is more than the `stated`. See search/pooled.py.
template <int Users>
L2BOX_INLINE Pack shown_noise(const Qam& qam, int antenna_count, Pack stated, const Pack* excess, Pack residual) {
    const auto antennas = Real(antenna_count);
    const Pack beyond = fms(stated, splat(antennas + kChanceDeviations * std::sqrt(antennas)), residual);
    const Pack precision = -kLog2E * antennas / max(residual, antennas * stated);
    Pack free = splat(antennas);
    L2BOX_UNROLL
    for (int u = 0; u < Users; ++u) {
        const Real unit = qam.axis[2 * u].unit;
        free -= min(exp2(fma(excess[u] * (unit * unit), precision, splat(2))), 1);
    }
    return stated + max(beyond, 0) / max(free, 1);
}

class Stream {
  public:
    Complex *equalised, *best;  // [pack][user]; the best leaves are found only for decisions
    Pack* precision;            // [pack][user] at the stated noise

    Stream(Arena& arena, const Call& call, const Plan& plan, const Qam& qam)
        : equalised(arena.take<Complex>(plan.is_streamed ? kPacksAtOnce * qam.users : 0)),
          best(arena.take<Complex>(plan.is_streamed ? kPacksAtOnce * qam.users : 0)),
          precision(arena.take<Pack>(plan.is_streamed ? kPacksAtOnce * qam.users : 0)),
          batch_(call.batch),
          plan_(plan),
          qam_(qam) {
        with_type(batch_.llr, [&](auto* data) {
            const double limit = limit_of<std::remove_pointer_t<decltype(data)>>(batch_.llr);
            is_unlimited_ = qam.planes == 1 || limit > kListLimit / 2 * std::abs(scale_of(batch_.llr));
        });
    }

    // Fills `llr` [pack][user][bit]. `general` also raises the noise of the sums.
    void run(Sums* sums, int packs, Pack* llr) const {
        if (!plan_.searches || qam_.users == 1 || plan_.decides || batch_.variance.data != nullptr)
            with_users(qam_.users, [&](auto users) { equalise<users>(sums, packs); });
        if (!plan_.searches) {
            if (plan_.is_soft) demap_packs(qam_, equalised, precision, packs, is_unlimited_, llr);
        } else if (qam_.users == 1) {
            search_alone(sums, packs, llr);
        } else {
            with_planes<2>(qam_.planes, [&](auto planes) {
                if constexpr (1 << planes <= kExactSide) search_pairs<planes>(sums, packs, llr);
            });
        }
    }

  private:
    const l2box_batch& batch_;
    const Plan& plan_;
    const Qam& qam_;
    bool is_unlimited_ = true;  // unless the output's own limit hides kListLimit, which saves time

    template <int Users>
    [[gnu::noinline]] void equalise(const Sums* sums, int packs) const {
        Complex* to = equalised;
        Pack* precisions = precision;
        for (int pack = 0; pack < packs; ++pack) {
            L2BOX_UNSET(linear, SmallLinear);
            linear.is_centred = true;
            linear.factorise<Users>(sums[pack], sums[pack].noise);
            linear.solve<Users>(sums[pack]);
            L2BOX_UNROLL
            for (int u = 0; u < Users; ++u) {
                to[pack * Users + u] = linear.equalised[u];
                precisions[pack * Users + u] = linear.precision[u];
            }
        }
    }

    // One user's beliefs are those of its linear estimate.
    [[gnu::noinline]] void search_alone(Sums* sums, int packs, Pack* llr) const {
        const Axis re = qam_.axis[0], im = qam_.axis[1];
        Pack residuals[kPacksAtOnce], raised[kPacksAtOnce];
        for (int pack = 0; pack < packs; ++pack) {
            const Complex point = best[pack] = {re.slice(equalised[pack].re), im.slice(equalised[pack].im)};
            Complex gradient;
            residuals[pack] = SmallLinear::measure<1>(sums[pack], &point, &gradient);
        }
        for (int pack = 0; pack < packs; ++pack) {
            const Pack energy = sums[pack].gram[0][0].re;
            sums[pack].noise = shown_noise<1>(qam_, batch_.antennas, sums[pack].noise, &energy, residuals[pack]);
            raised[pack] = energy / sums[pack].noise;
        }
        demap_packs(qam_, equalised, raised, packs, false, llr);
    }

    template <int Planes>
    [[gnu::noinline]] void search_pairs(Sums* sums, int packs, Pack* llr) const {
        constexpr int kAtOnce = Planes == 2 ? 4 : 1;  // as many as leave the stack small
        for (int first = 0; first < packs; first += kAtOnce) {
            const int count = std::min(kAtOnce, packs - first);
            Sums* own = sums + first;
            FoldedList<Planes> lists[kAtOnce];
            for (int i = 0; i < count; ++i) lists[i].walk(own[i], qam_.axis[0].unit);
            for (int i = 0; i < count; ++i) {
                if (plan_.decides) lists[i].find_best(own[i], qam_.axis[0], best + 2 * (first + i));
                L2BOX_UNSET(linear, SmallLinear);
                linear.is_centred = true;
                linear.factorise<2>(own[i], own[i].noise);
                own[i].noise = shown_noise<2>(qam_, batch_.antennas, own[i].noise, linear.excess,
                                              own[i].energy - lists[i].most_saving);
            }
            for (int i = 0; i < count; ++i) lists[i].find_llrs(own[i].noise, llr + (first + i) * 4 * Planes);
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
