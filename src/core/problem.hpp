// Reads a channel into each lane, and then its vectors: in white noise, at a moderate scale, and checked.
#pragma once

#include "equations.hpp"
#include "factor.hpp"
#include "whitening.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int kBlock = 4;  // vectors that are read at once, so that each pass over H serves them all

// Without the layers, one to four users are safe up to this power, so that samples of 16 bits need no rescaling.
constexpr Real kMostSmallPower = 1e10_r;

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

    // A channel of more than `most_power` is rescaled.
    Problem(Arena& arena, const Call& call, Real most_power)
        : h(arena, even(call.batch.users), call.batch.antennas),
          energies(arena.take<Pack>(call.batch.users)),
          y(arena, kBlock, call.batch.antennas),
          targets(arena, kBlock, even(call.batch.users)),
          call_(call),
          batch_(call.batch),
          antennas_(batch_.antennas),
          users_(batch_.users),
          whitening_(arena, call),
          most_power_(most_power) {}

    // Clears the silent user that pads an odd number.
    void start() const {
        if (users_ % 2 == 0) return;
        std::fill_n(h[users_], antennas_, Complex{});
        for (int place = 0; place < kBlock; ++place) targets[place][users_] = Complex{};
    }

    // The `channels` must stay in place until the next ones are taken.
    void take_channels(const Places& channels) {
        channels_ = &channels;
        const Offsets offsets = channels * batch_.h.strides[0];
        const ptrdiff_t down = batch_.h.strides[1], across = batch_.h.strides[2];
        if (across == 1 && down != 1 && users_ > 1) {
            for (int b = 0; b < antennas_; ++b)
                read<2>(batch_.h, offsets, {b * down, 1, users_}, axes(h[0] + b), 2 * h.stride);
        } else {
            for (int u = 0; u < users_; ++u) read<2>(batch_.h, offsets, {u * across, down, antennas_}, axes(h[u]));
        }

        faults_ = Faults{};
        if (whitening_.is_on()) {
            whitening_.take(channels);
            faults_ = {whitening_.not_finite, whitening_.not_positive | whitening_.has_noiseless_antenna(h, users_),
                       Mask{}};
            whitening_.apply(h, users_);
        }
        factor_ = splat(1);
        const Pack power = measure_columns();
        const Mask immoderate = ~((power > kLeastPower) & (power < most_power_)) | faults_.any();
        is_rescaled_ = any(immoderate);
        if (is_rescaled_) {
            rescale(immoderate);
            measure_columns();
        }
    }

    // Reads one vector of each lane's channel into a place of the block.
    void take_vector(int place, const Places& vectors) const {
        read<2>(batch_.y, offsets_in(batch_.y, vectors), {0, batch_.y.strides[2], antennas_}, axes(y[place]));
    }

    void finish_block(int count) const {
        if (whitening_.is_on()) whitening_.apply(y, count);
        for (int i = 0; i < count && is_rescaled_; ++i) {
            for (int b = 0; b < antennas_; ++b) y[i][b] = y[i][b] * factor_;
        }
    }

    // G for one to four users, as direct.hpp sums it. The row and the column of a silent user stay as they are.
    void small_gram(const Matrix& gram) const {
        for (int i = 0; i < users_; ++i) {
            gram[i][i].re = energies[i];
            for (int j = 0; j < i; ++j) gram[j][i] = conj(gram[i][j] = inner(h[i], h[j], antennas_));
        }
    }

    void match_block(int count) const {
        if (users_ > 1) return multiply(y, count, h, even(users_), antennas_, targets);
        for (int place = 0; place < count; ++place) targets[place][0] = inner(h[0], y[place], antennas_);
    }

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
    Pack signal_level(Pack energy) const { return max(energy * (1 / (kReceivedShare * Real(users_))), peak_); }
    Pack least_noise(Pack energy) const { return 64 * std::sqrt(Real(users_)) * kEpsilon * signal_level(energy); }
    Mask needs_double(Pack noise, Pack energy) const {
        return kIsSingle ? noise < kDoubleBelow * signal_level(energy) : Mask{};
    }

  private:
    const Call& call_;
    const l2box_batch& batch_;
    int antennas_, users_;
    Whitening whitening_;
    Real most_power_;
    const Places* channels_ = nullptr;
    bool is_rescaled_ = false;
    Faults faults_{};
    Pack factor_{}, peak_{};  // what y and h were scaled by, and the strongest column's energy

    Offsets offsets_in(const l2box_input& array, const Places& vectors) const {
        return {*channels_, array.strides[0], vectors, array.strides[1]};
    }

    // Returns the mean power of an entry.
    Pack measure_columns() {
        Pack total{};
        peak_ = splat(kLeastPower);
        for (int u = 0; u < users_; ++u) {
            total += energies[u] = energy_of(h[u], antennas_);
            peak_ = max(energies[u], peak_);
        }
        return total * (1 / Real(antennas_ * users_));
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
        // The exponents' bits of a number and of this factor add up to those of 1/2 and 1.
        constexpr Real kLeast = std::numeric_limits<Real>::min();
        const Ints exponent = bits_of(min(max(largest, kLeast), 0.5_r / kLeast)) >> kMantissaBits << kMantissaBits;
        factor_ = (where & (largest > 0)) ? with_bits(bits_of(splat(0.5)) - exponent + bits_of(splat(1))) : factor_;
        for (int u = 0; u < users_; ++u) {
            for (int b = 0; b < antennas_; ++b) h[u][b] = only(~faults_.any(), h[u][b] * factor_);
        }
    }

    // It is scaled in double precision, where it may lie far outside the range of single.
    Pack read_noise(const Places& vectors, Faults& faults) const {
        const l2box_input& array = batch_.noise;
        const bool is_given = array.data != nullptr && !whitening_.is_on();
        const Offsets offsets = offsets_in(array, vectors);
        const int count = is_given && !offsets.have_step(0) ? kLanes : 1;
        double stated[kLanes];
        stated[0] = 1;
        if (is_given) {
            with_type(array, [&](const auto* data) {
                for (int lane = 0; lane < count; ++lane) stated[lane] = scale_of(array) * data[offsets[lane]];
            });
        }
        if (count == 1 && !is_rescaled_ && stated[0] >= 0 && stated[0] <= kMostNoise)
            return faults.any() ? peak_ : splat(static_cast<Real>(stated[0]));

        std::fill(stated + count, stated + kLanes, stated[0]);
        Real factor[kLanes], noise[kLanes], sign[kLanes];  // the sign is a NaN for a variance that is not finite
        store(factor, factor_);
        for (int lane = 0; lane < kLanes; ++lane) {
            const double scaled = stated[lane] * factor[lane] * factor[lane];
            noise[lane] = static_cast<Real>(scaled < kMostNoise ? scaled : kMostNoise);
            sign[lane] = static_cast<Real>(0 * stated[lane] - (stated[lane] < 0 ? 1.0 : 0.0));
        }
        faults.not_finite |= ~is_finite(load(sign));
        faults.bad_noise |= load(sign) < 0;
        return faults.any() ? peak_ : load(noise);
    }

    void read_prior(const Places& vectors, Real max_prior, const NormalEquations& normal, Faults& faults) const {
        const l2box_input& array = batch_.prior;
        const Qam& qam = normal.qam;
        const Offsets offsets = offsets_in(array, vectors);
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

// The layers' factorisation of these channels, where the caller gives it.
inline void read_factors(const l2box_batch& batch, const Places& channels, const Factor& factor) {
    const l2box_input &values = batch.eigenvalues, &vectors = batch.eigenvectors;
    const int users = batch.users;
    read<1>(values, channels * values.strides[0], {0, values.strides[1], users}, factor.diagonal);
    std::fill_n(factor.below, users, Complex{});
    for (const Matrix* matrix : {&factor.basis, &factor.adjoint})
        std::fill_n((*matrix)[even(users) - 1], users, Complex{});
    for (int i = 0; i < users; ++i) {
        read<2>(vectors, channels * vectors.strides[0], {i * vectors.strides[1], vectors.strides[2], users},
                axes(factor.adjoint[i]));
        for (int j = 0; j < users; ++j) {
            factor.basis[j][i] = factor.adjoint[i][j];
            factor.adjoint[i][j] = conj(factor.adjoint[i][j]);
        }
    }
}

}  // namespace l2box::L2BOX_VARIANT
