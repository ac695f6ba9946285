// Reads a channel into each lane, and then its vectors: in white noise, at a moderate scale, and checked.
#pragma once

#include "equations.hpp"
#include "whitening.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int kBlock = 4;  // vectors that are read at once, so that each pass over H serves them all

// What is wrong with each lane's vector, if anything.
struct Faults {
    Mask not_finite, bad_noise, overflow;

    Mask any() const { return not_finite | bad_noise | overflow; }
};

class Problem {
  public:
    Matrix h;        // [user][antenna]
    Pack* energies;  // of the columns
    Matrix y;        // [vector of the block][antenna]
    Matrix targets;  // H^H y

    Problem(Arena& arena, const Call& call)
        : h(arena, even(call.batch.users), call.batch.antennas),
          energies(arena.take<Pack>(call.batch.users)),
          y(arena, kBlock, call.batch.antennas),
          targets(arena, kBlock, even(call.batch.users)),
          call_(call),
          batch_(call.batch),
          antennas_(batch_.antennas),
          users_(batch_.users),
          whitening_(arena, call) {}

    void take_channels(const Places& channels) {
        channels_ = channels;
        const Places offsets = channels * batch_.h.strides[0];
        const ptrdiff_t down = batch_.h.strides[1], across = batch_.h.strides[2];
        if (across == 1 && down != 1) {
            for (int b = 0; b < antennas_; ++b)
                read<2>(batch_.h, offsets, {b * down, 1, users_}, axes(h[0] + b), 2 * h.stride);
        } else {
            for (int u = 0; u < users_; ++u) read<2>(batch_.h, offsets, {u * across, down, antennas_}, axes(h[u]));
        }
        if (users_ % 2 == 1) std::fill_n(h[users_], antennas_, Complex{});

        faults_ = Faults{};
        if (whitening_.is_on()) {
            whitening_.take(channels);
            faults_ = {whitening_.not_finite, whitening_.not_positive | whitening_.has_noiseless_antenna(h, users_),
                       Mask{}};
            whitening_.apply(h, users_);
        }
        factor_ = splat(1);
        const Pack power = measure_columns();
        if (const Mask immoderate = ~((power > kLeastPower) & (power < kMostPower)) | faults_.any(); any(immoderate)) {
            rescale(immoderate);
            measure_columns();
        }
    }

    // Reads one vector of each lane's channel into a place of the block.
    void take_vector(int place, const Places& vectors) const {
        read<2>(batch_.y, channels_ * batch_.y.strides[0] + vectors * batch_.y.strides[1],
                {0, batch_.y.strides[2], antennas_}, axes(y[place]));
    }

    void finish_block(int count) const {
        if (whitening_.is_on()) whitening_.apply(y, count);
        for (int i = 0; i < count && any(factor_ != 1); ++i) {
            for (int b = 0; b < antennas_; ++b) y[i][b] = y[i][b] * factor_;
        }
    }

    void match_block(int count) const { multiply(y, count, h, even(users_), antennas_, targets); }

    // Gives `normal` the energy, noise and prior of a vector. A lane with a fault gets harmless ones.
    Faults describe(int place, const Places& vectors, Real max_prior, NormalEquations& normal) const {
        Faults faults = faults_;
        normal.energy = energy_of(y[place], antennas_);
        faults.overflow = ~(normal.energy < (call_.is_double && !kIsSingle ? kLargest * 1e-20_r : 1e35_r));
        for (int a = 0; any(faults.overflow) && a < 2 * antennas_; ++a)
            faults.not_finite |= ~is_finite(axes(y[place])[a]);
        normal.noise = read_noise(vectors, faults);
        if (normal.has_prior) read_prior(vectors, max_prior, normal, faults);
        normal.energy = only(~faults.any(), normal.energy);
        return faults;
    }

    // The size of the numbers that are rounded. See precision.py.
    Pack signal_level(Pack energy) const { return max(energy / (kReceivedShare * Real(users_)), peak_); }
    Pack least_noise(Pack energy) const { return 64 * std::sqrt(Real(users_)) * kEpsilon * signal_level(energy); }
    Mask needs_double(Pack noise, Pack energy) const {
        return kIsSingle ? noise < kDoubleBelow * signal_level(energy) : Mask{};
    }

  private:
    const Call& call_;
    const l2box_batch& batch_;
    int antennas_, users_;
    Whitening whitening_;
    Places channels_{};
    Faults faults_{};
    Pack factor_{}, peak_{};  // what y and h were scaled by, and the strongest column's energy

    // Returns the mean power of an entry.
    Pack measure_columns() {
        Pack total{};
        peak_ = splat(kLeastPower);
        for (int u = 0; u < users_; ++u) {
            total += energies[u] = energy_of(h[u], antennas_);
            peak_ = max(energies[u], peak_);
        }
        return total / Real(antennas_ * users_);
    }

    // By a power of two, which rounds nothing.
    void rescale(Mask where) {
        Pack largest{};
        for (int u = 0; u < users_; ++u) {
            for (int a = 0; a < 2 * antennas_; ++a) {
                largest = max(abs(axes(h[u])[a]), largest);
                faults_.not_finite |= ~is_finite(axes(h[u])[a]) & ~faults_.bad_noise;
            }
        }
        constexpr int kMost = std::numeric_limits<Real>::max_exponent - 2;
        for (int lane = 0; lane < kLanes; ++lane) {
            int exponent = 0;
            std::frexp(largest[lane], &exponent);
            if (where[lane]) factor_[lane] = std::ldexp(Real(1), -std::clamp(exponent, -kMost, kMost));
        }
        for (int u = 0; u < users_; ++u) {
            for (int b = 0; b < antennas_; ++b) h[u][b] = only(~faults_.any(), h[u][b] * factor_);
        }
    }

    // It is scaled in double precision, where it may lie far outside the range of single.
    Pack read_noise(const Places& vectors, Faults& faults) const {
        const l2box_input& array = batch_.noise;
        double stated[kLanes];
        std::fill_n(stated, kLanes, 1);
        if (array.data != nullptr && !whitening_.is_on()) {
            with_type(array, [&](const auto* data) {
                for (int lane = 0; lane < kLanes; ++lane) {
                    stated[lane] = scale_of(array) *
                                   data[channels_.at[lane] * array.strides[0] + vectors.at[lane] * array.strides[1]];
                }
            });
        }
        Pack noise{}, sign{};  // the sign is a NaN for a variance that is not finite
        for (int lane = 0; lane < kLanes; ++lane) {
            noise[lane] = static_cast<Real>(std::min(stated[lane] * factor_[lane] * factor_[lane], double{kMostNoise}));
            sign[lane] = static_cast<Real>(0 * stated[lane] - (stated[lane] < 0));
        }
        faults.not_finite |= ~is_finite(sign);
        faults.bad_noise |= sign < 0;
        return faults.any() ? peak_ : noise;
    }

    void read_prior(const Places& vectors, Real max_prior, const NormalEquations& normal, Faults& faults) const {
        const l2box_input& array = batch_.prior;
        const Qam& qam = normal.qam;
        const Places offsets = channels_ * array.strides[0] + vectors * array.strides[1];
        for_runs(array.strides + 2, users_, qam.bits,
                 [&](Run run, int first) { read<1>(array, offsets, run, normal.prior + first); });
        for (int bit = 0; bit < users_ * qam.bits; ++bit) {
            const int u = bit / qam.bits;
            const bool is_used = bit % qam.bits < qam.axis[2 * u].planes + qam.axis[2 * u + 1].planes;
            faults.not_finite |= ~is_finite(normal.prior[bit]);
            normal.prior[bit] = is_used ? clip(normal.prior[bit], max_prior) : Pack{};
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
