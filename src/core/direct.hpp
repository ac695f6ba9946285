// The normal equations of one to four users, straight from a stack's arrays, where the elements lie side by side.
//
// It gives exactly what problem.hpp gives, by the same operations in the same order, but keeps the sums in registers.
// Whatever is unusual, such as a fault or a scale that is not moderate, it leaves to problem.hpp.
#pragma once

#include "plan.hpp"
#include "problem.hpp"
#include "small_linear.hpp"

namespace l2box::L2BOX_VARIANT {

class Direct {
  public:
    Sums* sums;  // [kPacksAtOnce]

    Direct(Arena& arena, const l2box_batch& batch, const Plan& plan)
        : sums(arena.take<Sums>(plan.is_small ? kPacksAtOnce : 0)), batch_(batch) {
        const l2box_input& noise = batch.noise;
        if (!plan.is_small || plan.has_layers || batch.vectors != 1 || batch.prior.data != nullptr ||
            batch.noise_kind != L2BOX_N0 || (noise.strides[0] != 0 && scale_of(noise) != 1) ||
            batch.y.strides[0] != 1 || batch.h.strides[0] != 1 || batch.y.type != batch.h.type) {
            return;
        }
        if constexpr (kIsSingle) {
            with_users(batch.users, [&](auto users) {
                if (batch.y.type == L2BOX_INT16) sum_ = &Direct::sum<users, int16_t>;
                if (batch.y.type == L2BOX_BFLOAT16) sum_ = &Direct::sum<users, Bfloat16>;
                if (batch.y.type == L2BOX_FLOAT32) sum_ = &Direct::sum<users, float>;
            });
        }
    }

    bool is_on() const { return sum_ != nullptr; }

    // Sums up to `packs` packs of channels, of which these are the first. Returns how many in a row are as usual.
    int take(const Places& channels, int packs) const {
        const l2box_input& noise = batch_.noise;
        if (noise.strides[0] != 0) {
            read<1>(noise, channels * noise.strides[0], {0, kLanes * noise.strides[0], packs}, &sums->noise,
                    sizeof(Sums) / sizeof(Pack));
        } else {
            with_type(noise, [&](const auto* data) {
                const double stated = scale_of(noise) * *data;
                for (int i = 0; i < packs; ++i)
                    sums[i].noise = splat(stated >= 0 && stated <= kMostNoise ? static_cast<Real>(stated) : -1);
            });
        }
        return (this->*sum_)(channels.at[0], packs);
    }

  private:
    const l2box_batch& batch_;
    int (Direct::*sum_)(int64_t, int) const = nullptr;

    template <int Users, class T>
    int sum(int64_t first, int packs) const {
        const auto y_scale = static_cast<Real>(scale_of(batch_.y)), h_scale = static_cast<Real>(scale_of(batch_.h));
        const auto sample = [is_scaled = y_scale != 1 || h_scale != 1](const T* from, Real scale) {
            Pack parts[2];
            prefetch(from, 2 * sizeof(T) * kLanes);
            convert<2>(from, parts);
            return is_scaled ? Complex{parts[0], parts[1]} * scale : Complex{parts[0], parts[1]};
        };
        const auto add_squares = [](Complex sum, Complex x) {
            return Complex{fma(x.re, x.re, sum.re), fma(x.im, x.im, sum.im)};
        };
        const ptrdiff_t antennas = batch_.antennas, y_down = 2 * batch_.y.strides[2];
        const ptrdiff_t down = 2 * batch_.h.strides[1], across = 2 * batch_.h.strides[2];
        const T *y = static_cast<const T*>(batch_.y.data) + 2 * first,
                *h = static_cast<const T*>(batch_.h.data) + 2 * first;
        const Real each = 1 / Real(antennas * Users);

        Sums* to = sums;
        for (int pack = 0; pack < packs; ++pack, ++to, y += 2 * kLanes, h += 2 * kLanes) {
            Complex energy;  // each energy is two sums, as in `energy_of`
            L2BOX_UNSET(gram, Complex[Users][Users]);
            L2BOX_UNSET(target, Complex[Users]);
            L2BOX_UNROLL
            for (int i = 0; i < Users * Users; ++i) gram[i / Users][i % Users] = target[i / Users] = Complex{};
            for (ptrdiff_t b = 0; b < antennas; ++b) {
                const Complex received = sample(y + b * y_down, y_scale);
                energy = add_squares(energy, received);
                L2BOX_UNSET(row, Complex[Users]);
                L2BOX_UNROLL
                for (int i = 0; i < Users; ++i) {
                    row[i] = sample(h + b * down + i * across, h_scale);
                    target[i] = add_inner(target[i], row[i], received);
                    gram[i][i] = add_squares(gram[i][i], row[i]);
                    L2BOX_UNROLL
                    for (int j = 0; j < i; ++j) gram[i][j] = add_inner(gram[i][j], row[i], row[j]);
                }
            }

            Pack total{},
                level = max((to->energy = energy.re + energy.im) * (1 / (kReceivedShare * Users)), kLeastPower);
            L2BOX_UNROLL
            for (int i = 0; i < Users; ++i) {
                const Pack own = to->gram[i][i].re = gram[i][i].re + gram[i][i].im;
                total = i == 0 ? own : total + own;
                level = max(own, level);
                to->target[i] = target[i];
                L2BOX_UNROLL
                for (int j = 0; j < i; ++j) to->gram[i][j] = gram[i][j];
            }
            const Pack power = total * each;
            const Mask is_usual = (power > kLeastPower) & (power < kMostSmallPower) & (to->energy < kLargest) &
                                  (to->noise >= kDoubleBelow * level) & (to->noise <= kMostNoise);
            if (lanes_of(is_usual) != kAllLanes) return pack;
        }
        return packs;
    }
};

}  // namespace l2box::L2BOX_VARIANT
