// From coloured noise to white, of variance 1. See whitening.py.
#pragma once

#include "arrays.hpp"
#include "cholesky.hpp"
#include "engine.hpp"

namespace l2box::L2BOX_VARIANT {

class Whitening {
  public:
    Mask not_finite{}, not_positive{};

    Whitening(Arena& arena, const Call& call)
        : batch_(call.batch),
          antennas_(batch_.noise_kind == L2BOX_N0 ? 0 : batch_.antennas),
          size_(batch_.noise_kind >= L2BOX_COVARIANCE ? even(antennas_) : 0),
          weight_(arena.take<Pack>(even(antennas_))),
          matrix_(arena, size_, size_),
          factor_(arena, batch_.noise_kind == L2BOX_COVARIANCE ? size_ : 0),
          result_(arena, size_ > 0 ? kRowsAtOnce : 0, size_) {}

    bool is_on() const { return antennas_ > 0; }

    // Reads the noise of these channels, unless the last ones had the same.
    void take(const Places& channels) {
        Places groups{};
        for (int lane = 0; batch_.noise.strides[0] != 0 && lane < kLanes; ++lane)
            groups.at[lane] = channels.at[lane] / batch_.channels_per_group;
        const bool is_same = is_ready_ && std::equal(groups.at, groups.at + kLanes, groups_.at);
        if (is_same) return;
        groups.find_step();
        groups_ = groups;
        const Offsets offsets = groups_ * batch_.noise.strides[0];
        is_ready_ = true;
        not_finite = not_positive = Mask{};
        if (batch_.noise_kind == L2BOX_VARIANCES) {
            read<1>(batch_.noise, offsets, {0, batch_.noise.strides[1], antennas_}, weight_);
            return weigh_antennas();
        }
        std::fill_n(matrix_.entries, size_ * matrix_.stride, Complex{});
        for (int i = 0; i < antennas_; ++i) {
            read<2>(batch_.noise, offsets, {i * batch_.noise.strides[1], batch_.noise.strides[2], antennas_},
                    axes(matrix_[i]));
            for (int j = 0; j < antennas_; ++j) {
                not_finite |= ~(is_finite(matrix_[i][j].re) & is_finite(matrix_[i][j].im));
                if (batch_.noise_kind == L2BOX_WHITENER) matrix_[i][j] = conj(matrix_[i][j]);
            }
        }
        if (batch_.noise_kind == L2BOX_COVARIANCE) invert_covariance();
    }

    // An antenna without noise is left out if it is dead, and its channel is zero too. Returns where one is not.
    Mask has_noiseless_antenna(const Matrix& h, int users) const {
        Mask found{};
        for (int b = 0; batch_.noise_kind != L2BOX_WHITENER && b < antennas_; ++b) {
            if (!any(weight_[b] == 0)) continue;
            for (int u = 0; u < users; ++u) found |= (weight_[b] == 0) & ((h[u][b].re != 0) | (h[u][b].im != 0));
        }
        return found;
    }

    // Whitens rows of samples in place.
    void apply(const Matrix& x, int rows) const {
        for (int first = 0; first < rows; first += kRowsAtOnce) {
            const int count = std::min(kRowsAtOnce, rows - first);
            if (size_ > 0) multiply(x.from_row(first), count, matrix_, size_, antennas_, result_);
            for (int i = 0; i < count; ++i) {
                for (int b = 0; b < antennas_; ++b)
                    x[first + i][b] = size_ > 0 ? result_[i][b] : x[first + i][b] * weight_[b];
            }
        }
    }

  private:
    static constexpr int kRowsAtOnce = 4;
    const l2box_batch& batch_;
    int antennas_, size_;
    Pack* weight_;   // 1 / each antenna's deviation, or 0 if it has none
    Matrix matrix_;  // the conjugate of the whitener
    Cholesky factor_;
    Matrix result_;
    Places groups_{};
    bool is_ready_ = false;

    void weigh_antennas() {
        for (int b = 0; b < antennas_; ++b) {
            not_finite |= ~is_finite(weight_[b]);
            not_positive |= weight_[b] < 0;
            weight_[b] = only(weight_[b] > 0, 1 / sqrt(weight_[b]));
        }
    }

    void invert_covariance() {
        for (int b = 0; b < size_; ++b) weight_[b] = matrix_[b][b].re;
        weigh_antennas();
        for (int i = 0; i < size_; ++i) {
            for (int j = 0; j <= i; ++j) {
                const Complex mirrored = conj(matrix_[j][i]) * weight_[i] * weight_[j];
                matrix_[i][j] = matrix_[i][j] * weight_[i] * weight_[j];
                const Complex gap = matrix_[i][j] - mirrored;
                not_positive |= max(abs(gap.re), abs(gap.im)) > kAsymmetry;
            }
            matrix_[i][i].re = splat(1);
        }
        Pack* ridge = axes(result_[0]);
        std::fill_n(ridge, size_, splat(kEpsilon * kEpsilon));  // keeps a lane that fails finite
        factor_.factorise(matrix_, ridge);
        factor_.invert();
        const Real epsilon = batch_.noise.type == L2BOX_FLOAT64 ? kEpsilon : std::numeric_limits<float>::epsilon();
        for (int i = 0; i < size_; ++i) {
            not_positive |= ~(factor_.excess[i] >= (kIsSingle ? kDoubleBelow : 4 * epsilon));
            for (int j = 0; j < size_; ++j) matrix_[i][j] = j <= i ? factor_.inverse[j][i] * weight_[j] : Complex{};
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
