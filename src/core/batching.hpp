// Deals a batch out to the lanes, and writes the answers back.
//
// Each lane takes a channel, and all lanes step through their channels' vectors together. When there are fewer
// channels than lanes, a channel's vectors are divided among several. No lane's result depends on another's.
#pragma once

#include "pipeline.hpp"

namespace l2box::L2BOX_VARIANT {

class Batcher {
  public:
    Batcher(Arena& arena, const Call& call) : call_(call), batch_(call.batch), pipeline_(arena, call) {}

    void run() {
        pipeline_.start();
        for (int64_t next = 0; next < batch_.channels && !call_.is_cancelled();) {
            int64_t found[kLanes];
            int count = 0;
            for (; count < kLanes && next < batch_.channels; ++next) {
                const uint8_t* status = batch_.status + next * batch_.vectors;
                if (std::find(status, status + batch_.vectors, L2BOX_PENDING) != status + batch_.vectors)
                    found[count++] = next;
            }
            if (count > 0) run_channels(found, count);
        }
    }

  private:
    const Call& call_;
    const l2box_batch& batch_;
    Pipeline pipeline_;
    Places channels_{};
    bool is_prepared_ = false, is_matched_ = false;

    void run_channels(const int64_t* found, int count) {
        const int shares = kLanes / count;
        const int64_t steps = (batch_.vectors + shares - 1) / shares;
        Places first{};
        for (int lane = 0; lane < kLanes; ++lane) {
            channels_.at[lane] = found[std::min(lane / shares, count - 1)];
            first.at[lane] = lane / shares < count ? lane % shares * steps : batch_.vectors;
        }
        pipeline_.problem.take_channels(channels_);
        is_prepared_ = false;
        for (int64_t step = 0; step < steps && !call_.is_cancelled(); step += kBlock) {
            const auto size = static_cast<int>(std::min<int64_t>(kBlock, steps - step));
            Places vectors[kBlock];
            Mask pending[kBlock] = {};
            for (int place = 0; place < size; ++place) {
                for (int lane = 0; lane < kLanes; ++lane) {
                    const int64_t vector = first.at[lane] + step + place;
                    vectors[place].at[lane] = std::min(vector, batch_.vectors - 1);  // a lane with no work repeats some
                    pending[place][lane] =
                        vector < batch_.vectors && status(lane, vectors[place]) == L2BOX_PENDING ? -1 : 0;
                }
                pipeline_.problem.take_vector(place, vectors[place]);
            }
            pipeline_.problem.finish_block(size);
            is_matched_ = false;
            for (int place = 0; place < size; ++place) run_vectors(place, size, vectors[place], pending[place]);
        }
    }

    uint8_t& status(int lane, const Places& vectors) const {
        return batch_.status[channels_.at[lane] * batch_.vectors + vectors.at[lane]];
    }

    void run_vectors(int place, int size, const Places& vectors, Mask wanted) {
        const Problem& problem = pipeline_.problem;
        NormalEquations& normal = pipeline_.normal;
        Faults faults = problem.describe(place, vectors, pipeline_.plan.searches ? kMaxPrior : 1e30_r, normal);
        if (kIsSingle) wanted &= ~faults.any();
        if (pipeline_.heeds_noise()) wanted &= ~problem.needs_double(normal.noise, normal.energy);
        if (!any(wanted)) return;

        if (!is_prepared_) pipeline_.prepare_channels(channels_);
        if (!is_matched_) problem.match_block(size);
        is_prepared_ = is_matched_ = true;
        for (int u = 0; u < normal.size; ++u) normal.target[u] = only(~faults.any(), problem.targets[place][u]);
        if (pipeline_.heeds_noise()) normal.noise = max(normal.noise, problem.least_noise(normal.energy));
        normal.noise = max(normal.noise, kEpsilon * kEpsilon * problem.signal_level(Pack{}));
        wanted &= ~pipeline_.run(wanted & ~faults.any());
        if (call_.is_cancelled()) return;

        const int bits = pipeline_.plan.is_soft ? normal.users * normal.qam.bits : 0;
        faults.overflow |= ~(are_finite(axes(pipeline_.estimate), 2 * normal.users) & are_finite(pipeline_.llr, bits));
        if (kIsSingle) wanted &= ~faults.any();
        write_answers(vectors, wanted, faults.any());
        for (int lane = 0; lane < kLanes; ++lane) {
            if (!wanted[lane]) continue;
            status(lane, vectors) = faults.not_finite[lane]  ? L2BOX_NOT_FINITE
                                    : faults.bad_noise[lane] ? L2BOX_BAD_NOISE
                                    : faults.overflow[lane]  ? L2BOX_OVERFLOW
                                                             : L2BOX_DETECTED;
        }
    }

    static Mask are_finite(const Pack* numbers, int count) {
        Mask all = ~Mask{};
        for (int i = 0; i < count; ++i) all &= is_finite(numbers[i]);
        return all;
    }

    void write_answers(const Places& vectors, Mask wanted, Mask faulty) const {
        const Qam& qam = pipeline_.qam;
        const Answer& answer = pipeline_.answer;
        const auto offsets = [&](const l2box_output& array, Pack* numbers, int count) {
            for (int i = 0; any(faulty) && i < count; ++i) numbers[i] = only(~faulty, numbers[i]);
            return channels_ * array.strides[0] + vectors * array.strides[1];
        };
        const auto write_symbols = [&](const l2box_output& array, Complex* symbols) {
            write<2>(array, offsets(array, axes(symbols), 2 * qam.users), {0, array.strides[2], qam.users}, wanted,
                     axes(symbols));
        };
        if (batch_.symbols.data != nullptr) {
            qam.slice_exactly(pipeline_.estimate, batch_.symbols.type == L2BOX_FLOAT64, answer.best.symbols);
            write_symbols(batch_.symbols, answer.best.symbols);
        }
        if (batch_.estimate.data != nullptr) write_symbols(batch_.estimate, pipeline_.estimate);
        if (const l2box_output& array = batch_.llr; array.data != nullptr) {
            const Places own = offsets(array, pipeline_.llr, qam.users * qam.bits);
            for_runs(array.strides + 2, qam.users, qam.bits,
                     [&](Run run, int first) { write<1>(array, own, run, wanted, pipeline_.llr + first); });
        }
        if (const l2box_output& array = batch_.work; array.data != nullptr) {
            Pack work[] = {answer.layers, answer.nodes, answer.restarts};
            write<1>(array, offsets(array, work, 3), {0, array.strides[2], 3}, wanted, work);
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
