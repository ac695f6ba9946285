// The trained read-out: four LLRs for a bit become one. See general/blend.py.
#pragma once

#include "evidence.hpp"

namespace l2box::L2BOX_VARIANT {

enum Source { kList, kRefined, kLayers, kLinear };
constexpr int kPartner[kSources] = {kRefined, kLayers, kList, kRefined};

class Blend {
  public:
    Pack* sources[kSources];  // each [users][bits], with 0 in the unused places

    Blend(Arena& arena, const Qam& qam, bool needed)
        : sources(),
          qam_(qam),
          count_(needed ? qam.users * qam.bits : 0),
          inputs_(arena.take<Pack>(count_ * kBitInputs)) {
        for (Pack*& source : sources) source = arena.take<Pack>(count_);
    }

    void clear() const {
        for (Pack* source : sources) std::fill_n(source, count_, Pack{});
    }

    // Without the layers, all that depends on their LLRs is left out.
    template <bool HasLayers>
    void combine(const Weights<Real>& weights, const Evidence& evidence, Pack* llr) const {
        const auto& network = weights.blend;
        const auto is_zero = [](int input) {
            return !HasLayers &&
                   (input % kSources == kLayers || (input >= kSources && kPartner[input - kSources] == kLayers));
        };
        Pack means[kBitInputs] = {};
        for (int bit = 0; bit < count_; ++bit) {
            Pack squashed[kSources] = {};
            L2BOX_UNROLL
            for (int s = 0; s < kSources; ++s) {
                if (!is_zero(s)) squashed[s] = squash(clip(sources[s][bit], kSourceLimit), kKnee);
            }
            L2BOX_UNROLL
            for (int i = 0; i < kBitInputs; ++i) {
                if (is_zero(i)) continue;
                const Pack own = i < kSources ? abs(squashed[i % kSources])
                                              : squashed[i % kSources] * squashed[kPartner[i % kSources]];
                means[i] += inputs_[bit * kBitInputs + i] = own;
            }
        }
        int used = 0;
        for (int a = 0; a < 2 * qam_.users; ++a) used += qam_.axis[a].planes;
        for (Pack& mean : means) mean /= Real(used);

        Pack shared[kHidden];
        for (int j = 0; j < kHidden; ++j) {
            const Real* row = network.hidden[j] + kBitInputs;
            Pack total = splat(network.hidden_bias[j]);
            L2BOX_UNROLL
            for (int i = 0; i < kBitInputs + kFeatures; ++i)
                total += row[i] * (i < kBitInputs ? means[i] : evidence.features[i - kBitInputs]);
            shared[j] = total;
        }
        for (int bit = 0; bit < count_; ++bit) {
            Pack roots[kSources], own[kBitInputs] = {}, total{};
            L2BOX_UNROLL
            for (int i = 0; i < kBitInputs; ++i) own[i] = is_zero(i) ? Pack{} : inputs_[bit * kBitInputs + i];
            L2BOX_UNROLL
            for (int s = 0; s < kSources; ++s) roots[s] = splat(network.output_bias[s]);
            for (int j = 0; j < kHidden; ++j) {
                Pack unit = shared[j];
                L2BOX_UNROLL
                for (int i = 0; i < kBitInputs; ++i)
                    unit = is_zero(i) ? unit : fma(splat(network.hidden[j][i]), own[i], unit);
                unit = max(unit, 0);
                L2BOX_UNROLL
                for (int s = 0; s < kSources; ++s)
                    roots[s] = is_zero(s) ? roots[s] : fma(splat(network.output[s][j]), unit, roots[s]);
            }
            L2BOX_UNROLL
            for (int s = 0; s < kSources; ++s)
                total = is_zero(s) ? total : fma(roots[s] * roots[s], clip(sources[s][bit], kSourceLimit), total);
            llr[bit] = total;
        }
    }

  private:
    const Qam& qam_;
    int count_;
    Pack* inputs_;  // [bit][input]
};

}  // namespace l2box::L2BOX_VARIANT
