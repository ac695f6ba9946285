// Deals a batch out to the lanes, and writes the answers back.
//
// Each lane takes a channel, and all lanes step through their channels' pending vectors together. When there are fewer
// channels than lanes, a channel's vectors are divided among several. No lane's result depends on another's.
#pragma once

#include "direct.hpp"
#include "pipeline.hpp"
#include "read_out.hpp"

namespace l2box::L2BOX_VARIANT {

class Batcher {
  public:
    Batcher(Arena& arena, const Call& call)
        : call_(call), batch_(call.batch), pipeline_(arena, call), direct_(arena, batch_, pipeline_.plan) {}

    void run() {
        pipeline_.start();
        const Plan& plan = pipeline_.plan;
        if (plan.window > 0 && batch_.users > 2 && !plan.has_layers && batch_.channels >= kPacksAtOnce * kLanes) {
            pipeline_.allow_deferring(true);
            sweep();
            pipeline_.allow_deferring(false);
        }
        sweep();
    }

  private:
    const Call& call_;
    const l2box_batch& batch_;
    Pipeline pipeline_;
    Direct direct_;
    Places channels_, vectors_[kBlock];
    Mask pending_[kBlock];
    bool is_prepared_ = false, is_matched_ = false;

    void sweep() {
        for (int64_t next = 0; next < batch_.channels && !call_.is_cancelled();) {
            if (next + kLanes <= batch_.channels && are_all_pending(next)) {
                const int packs = direct_.is_on() ? run_directly(next) : 0;
                if (packs == 0) run_row(next);
                next += kLanes * std::max(packs, 1);
                continue;
            }
            int64_t found[kLanes];
            int count = 0;
            for (; count < kLanes && (next = first_pending(next * batch_.vectors) / batch_.vectors) < batch_.channels;)
                found[count++] = next++;
            if (count > 0) run_channels(found, count);
        }
    }

    // In the channels that would fill the lanes, from this one on.
    bool are_all_pending(int64_t channel) const {
        uint8_t pending[kLanes];
        std::memset(pending, L2BOX_PENDING, kLanes);
        const uint8_t* status = batch_.status + channel * batch_.vectors;
        for (int64_t i = 0; i < batch_.vectors; ++i) {
            if (std::memcmp(status + i * kLanes, pending, kLanes) != 0) return false;
        }
        return true;
    }

    // Counted through the whole batch, from `start` on. With none, it is the number of all its vectors.
    int64_t first_pending(int64_t start) const {
        const int64_t end = batch_.channels * batch_.vectors;
        if (start == end || batch_.status[start] == L2BOX_PENDING) return start;
        const void* found = std::memchr(batch_.status + start, L2BOX_PENDING, end - start);
        return found == nullptr ? end : static_cast<const uint8_t*>(found) - batch_.status;
    }

    // Returns how many packs it has done, from the one that begins at this channel.
    int run_directly(int64_t first) {
        int packs = 1;
        while (packs < kPacksAtOnce && first + (packs + 1) * kLanes <= batch_.channels &&
               are_all_pending(first + packs * kLanes))
            ++packs;
        channels_.set_evenly(first, 1);
        vectors_[0].set_evenly(0, 0);
        packs = direct_.take(channels_, packs);
        if (packs > 0 && pipeline_.can_stream()) {
            pipeline_.stream(direct_.sums, packs);
            write_answers(vectors_[0], kAllLanes, Mask{}, packs);
            std::memset(batch_.status + first, L2BOX_DETECTED, size_t{kLanes} * packs);
            return packs;
        }
        for (int pack = 0; pack < packs; ++pack) {
            channels_.set_evenly(first + pack * kLanes, 1);
            direct_.sums[pack].give(pipeline_.normal);
            const unsigned lanes = lanes_of(~pipeline_.run(~Mask{}));
            if (call_.is_cancelled()) break;
            write_answers(vectors_[0], lanes, Mask{}, 1);
            write_statuses(vectors_[0], lanes, Faults{});
        }
        return packs;
    }

    // The usual case, which needs no work for each lane.
    void run_row(int64_t first) {
        channels_.set_evenly(first, 1);
        take_channels();
        for (int64_t vector = 0; vector < batch_.vectors && !call_.is_cancelled(); vector += kBlock) {
            const auto size = static_cast<int>(std::min<int64_t>(kBlock, batch_.vectors - vector));
            for (int place = 0; place < size; ++place) {
                vectors_[place].set_evenly(vector + place, 0);
                pending_[place] = ~Mask{};
            }
            run_block(size);
        }
    }

    void run_channels(const int64_t* found, int count) {
        const int shares = kLanes / count;
        int owner[kLanes];  // of each lane, among those found. A lane with no work repeats some.
        for (int lane = 0; lane < kLanes; ++lane)
            channels_.at[lane] = found[owner[lane] = std::min(lane / shares, count - 1)];
        channels_.find_step();
        take_channels();
        int64_t next[kLanes] = {};  // each channel's first vector that no lane has taken
        for (int size = kBlock; size == kBlock && !call_.is_cancelled();) {
            for (size = 0; size < kBlock; ++size) {
                Int is_pending[kLanes];
                for (int lane = 0; lane < kLanes; ++lane) {
                    const uint8_t* status = batch_.status + channels_.at[lane] * batch_.vectors;
                    int64_t& own = next[owner[lane]];
                    while (own < batch_.vectors && status[own] != L2BOX_PENDING) ++own;
                    is_pending[lane] = own < batch_.vectors ? -1 : 0;
                    vectors_[size].at[lane] = own < batch_.vectors ? own++ : own - 1;
                }
                std::memcpy(pending_ + size, is_pending, sizeof is_pending);
                if (!any(pending_[size])) break;
                vectors_[size].find_step();
            }
            if (size > 0) run_block(size);
        }
    }

    void take_channels() {
        pipeline_.problem.take_channels(channels_);
        is_prepared_ = false;
    }

    void run_block(int size) {
        for (int place = 0; place < size; ++place) pipeline_.problem.take_vector(place, vectors_[place]);
        pipeline_.problem.finish_block(size);
        is_matched_ = false;
        for (int place = 0; place < size; ++place) run_vectors(place, size, vectors_[place], pending_[place]);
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

        if (!pipeline_.plan.is_small || pipeline_.plan.has_layers) {  // or else the bounds on the inputs hold them
            const int bits = pipeline_.plan.is_soft ? normal.users * normal.qam.bits : 0;
            faults.overflow |=
                ~(are_finite(axes(pipeline_.estimate), 2 * normal.users) & are_finite(pipeline_.llr, bits));
        }
        if (kIsSingle) wanted &= ~faults.any();
        const unsigned lanes = lanes_of(wanted);
        write_answers(vectors, lanes, faults.any(), 1);
        write_statuses(vectors, lanes, faults);
    }

    static Mask are_finite(const Pack* numbers, int count) {
        Mask all = ~Mask{};
        for (int i = 0; i < count; ++i) all &= is_finite(numbers[i]);
        return all;
    }

    void write_statuses(const Places& vectors, unsigned lanes, const Faults& faults) const {
        const Offsets offsets{channels_, batch_.vectors, vectors, 1};
        const bool is_sound = !any(faults.any());
        if (is_sound && lanes == kAllLanes && offsets.have_step(1)) {
            std::memset(batch_.status + offsets[0], L2BOX_DETECTED, kLanes);
            return;
        }
        for (; lanes != 0; lanes &= lanes - 1) {
            const int lane = __builtin_ctz(lanes);
            batch_.status[offsets[lane]] = is_sound                  ? L2BOX_DETECTED
                                           : faults.not_finite[lane] ? L2BOX_NOT_FINITE
                                           : faults.bad_noise[lane]  ? L2BOX_BAD_NOISE
                                           : faults.overflow[lane]   ? L2BOX_OVERFLOW
                                                                     : L2BOX_DETECTED;
        }
    }

    void write_answers(const Places& vectors, unsigned lanes, Mask faulty, int packs) const {
        const Qam& qam = pipeline_.qam;
        const Answer& answer = pipeline_.answer;
        const bool has_fault = any(faulty);
        const auto offsets = [&](const l2box_output& array, Pack* numbers, int count) {
            for (int i = 0; has_fault && i < count; ++i) numbers[i] = only(~faulty, numbers[i]);
            return Offsets{channels_, array.strides[0], vectors, array.strides[1]};
        };
        const auto write_symbols = [&](const l2box_output& array, Complex* symbols) {
            write<2>(array, offsets(array, axes(symbols), 2 * qam.users), {0, array.strides[2], qam.users},
                     {axes(symbols), lanes, packs, 2 * qam.users});
        };
        const auto write_reals = [&](const l2box_output& array, Pack* numbers, int count) {
            write<1>(array, offsets(array, numbers, count), {0, array.strides[2], count},
                     {numbers, lanes, packs, count});
        };
        if (batch_.symbols.data != nullptr) {
            qam.slice_exactly(pipeline_.estimate, batch_.symbols.type == L2BOX_FLOAT64, answer.best.symbols);
            write_symbols(batch_.symbols, answer.best.symbols);
        }
        if (batch_.estimate.data != nullptr) write_symbols(batch_.estimate, pipeline_.estimate);
        if (batch_.variance.data != nullptr) write_reals(batch_.variance, pipeline_.variance, qam.users);
        if (const l2box_output& array = batch_.llr; array.data != nullptr) {
            const Offsets own = offsets(array, pipeline_.llr, qam.users * qam.bits);
            for_runs(array.strides + 2, qam.users, qam.bits, [&](Run run, int first) {
                write<1>(array, own, run, {pipeline_.llr + first, lanes, packs, qam.users * qam.bits});
            });
        }
        if (batch_.work.data != nullptr) {
            Pack work[] = {answer.layers, answer.nodes, answer.restarts};
            write_reals(batch_.work, work, 3);
        }
    }
};

}  // namespace l2box::L2BOX_VARIANT
