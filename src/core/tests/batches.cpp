// A vector's answer depends on nothing but that vector: not on its neighbours, its layout or its thread.
#include <algorithm>
#include <cmath>
#include <limits>
#include <thread>

#include "support.hpp"

namespace {

// Narrows a call to some of its vectors. Its statuses must stay in a row.
l2box_batch part_of(l2box_batch batch, int channel, int channels, int vector, int vectors) {
    const auto skip_to = [&](auto& array, int parts, int by_vector) {
        const ptrdiff_t elements = channel * array.strides[0] + by_vector * array.strides[1];
        if (array.data == nullptr) return;
        array.data = static_cast<char*>(const_cast<void*>(array.data)) +
                     elements * parts * (array.type == L2BOX_FLOAT32 ? 4 : 8);
    };
    skip_to(batch.y, 2, vector);
    skip_to(batch.h, 2, 0);
    skip_to(batch.prior, 1, vector);
    skip_to(batch.llr, 1, vector);
    skip_to(batch.symbols, 2, vector);
    skip_to(batch.work, 1, vector);
    batch.status += channel * batch.vectors + vector;
    batch.channels = channels;
    batch.vectors = vectors;
    return batch;
}

bool are_equal(const Call& first, const Call& second) {
    return first.llr == second.llr && first.symbols == second.symbols && first.work == second.work &&
           first.status == second.status;
}

// Stores [first][second][third] with the first axis innermost and reversed, and with gaps.
template <class T>
l2box_input scattered(const std::vector<Complex>& from, int second, int third, int type, std::vector<T>& to) {
    const ptrdiff_t first = static_cast<ptrdiff_t>(from.size()) / second / third, row = first + 3;
    to.assign(2 * row * second * third, as_sample<T>(77));
    for (ptrdiff_t i = 0; i < first * second * third; ++i) {
        const ptrdiff_t place = first - 1 - i / third / second + row * (i / third % second + second * (i % third));
        to[2 * place] = as_sample<T>(from[i].real());
        to[2 * place + 1] = as_sample<T>(from[i].imag());
    }
    return {&to[2 * (first - 1)], type, {-1, row, row * second}, 0};
}

template <class T>
void check_sample_type(const Link& link, const Detector& detector, int type, const Call& plain) {
    about("%s, type %d", detector.name, type);
    std::vector<T> y, h;
    Call call(link, L2BOX_FLOAT32);
    call.batch.y = scattered(link.y, link.vectors, link.antennas, type, y);
    call.batch.h = scattered(link.h, link.antennas, link.users, type, h);
    CHECK(are_equal(call.run(detector), plain));
}

// The LLRs go to every other place of [bit][user][vector], within +-limit after scaling by -6.
template <class T>
void check_llr_type(const Link& link, const Detector& detector, int type, double limit, const Call& plain) {
    about("LLRs of type %d within %g", type, limit);
    const ptrdiff_t count = link.count(), users = link.users, vectors = link.vectors;
    const T untouched = as_sample<T>(77);
    std::vector<T> llr(2 * plain.llr.size(), untouched);
    Call call(link, L2BOX_FLOAT32);
    call.batch.llr = {llr.data(), type, {2 * vectors, 2, 2 * count, 2 * count * users}, -6, limit};
    call.run(detector);
    const double most = limit > 0 ? limit : std::numeric_limits<T>::max();
    int limited = 0;
    for (ptrdiff_t i = 0; i < count * users * 4; ++i) {
        const ptrdiff_t place = 2 * (i / 4 / users + count * (i / 4 % users + users * (i % 4)));
        const double right = std::clamp(-6 * plain.llr[i], -most, most);
        limited += std::abs(right) == most;
        if (type == L2BOX_BFLOAT16) {
            CHECK(llr[place] == as_sample<T>(right * (1 + 0x1p-8)) || llr[place] == as_sample<T>(right));
        } else {
            CHECK(std::abs(llr[place] - right) <= (type == L2BOX_FLOAT32 ? 0 : 0.5) + 1e-4);
        }
        CHECK(llr[place + 1] == untouched);
    }
    CHECK(limited > 0 && limited < count * users * 4);
}

}  // namespace

TEST(a_vector_alone_gets_the_answer_that_it_gets_in_a_batch) {
    const int sizes[][4] = {{17, 1, 3, 2}, {2, 9, 5, 5}, {2, 2, 21, 18}};
    for (const auto& [channels, vectors, antennas, users] : sizes) {
        for (const Detector& detector : all_detectors()) {
            Link link(channels, vectors, antennas, users, 0.03 * users, {4, 4, 2});
            if (users == 5 && std::strcmp(detector.name, "layers alone") != 0) link.draw_prior();
            for (int i = 0; i < antennas * users; ++i) link.h[i] *= 100;  // this channel alone needs double precision
            link.add_noise_of(link.n0);
            about("%s, %dx%d", detector.name, antennas, users);
            Call whole(link, L2BOX_FLOAT32), apart(link, L2BOX_FLOAT32);
            const l2box_batch all = apart.batch;
            for (int i = 0; i < link.count(); ++i) {
                apart.batch = part_of(all, i / vectors, 1, i % vectors, 1);
                apart.run(detector);
            }
            CHECK(are_equal(whole.run(detector), apart));
        }
    }
}

TEST(threads_that_share_a_model_get_the_answers_of_one) {
    constexpr int kThreads = 3, kShare = 7;
    const Link link(kThreads * kShare, 3, 6, 5, 0.2);
    for (const Detector& detector : all_detectors()) {
        about("%s", detector.name);
        Call alone(link, L2BOX_FLOAT32), together(link, L2BOX_FLOAT32);
        std::vector<std::thread> threads;
        threads.reserve(kThreads);
        for (int i = 0; i < kThreads; ++i) {
            threads.emplace_back([&, i] {
                Call own(link, L2BOX_FLOAT32);
                own.batch = part_of(together.batch, i * kShare, kShare, 0, link.vectors);
                own.attempt(detector);
            });
        }
        for (std::thread& thread : threads) thread.join();
        CHECK(are_equal(alone.run(detector), together));
    }
}

TEST(samples_of_any_type_and_strides_give_the_same_answers) {
    Link link(19, 2, 9, 3, 0.5);
    quantise(link.y, 16);
    quantise(link.h, 16);
    link.n0 *= 16 * 16;
    for (const Detector& detector : all_detectors()) {
        Call plain(link, L2BOX_FLOAT32), precise(link, L2BOX_FLOAT64);
        plain.run(detector);
        check_sample_type<float>(link, detector, L2BOX_FLOAT32, plain);
        check_sample_type<uint16_t>(link, detector, L2BOX_BFLOAT16, plain);
        check_sample_type<int8_t>(link, detector, L2BOX_INT8, plain);
        check_sample_type<int16_t>(link, detector, L2BOX_INT16, plain);
        check_sample_type<int32_t>(link, detector, L2BOX_INT32, plain);
        check_sample_type<double>(link, detector, L2BOX_FLOAT64, precise.run(detector));
    }
}

TEST(the_units_of_the_samples_do_not_matter) {
    const Link link(3, 2, 6, 4, 0.5);
    for (const Detector& detector : all_detectors()) {
        for (const double unit : {0x1p-50, 0x1p40}) {
            about("%s, unit %g", detector.name, unit);
            Call call(link, L2BOX_FLOAT32);
            call.batch.y.scale = call.batch.h.scale = unit;
            call.batch.noise.scale = unit * unit;
            CHECK(distance(call.run(detector).llr, Call(link, L2BOX_FLOAT32).run(detector).llr) < 1e-3);
        }
    }
}

TEST(llrs_take_the_callers_type_strides_scale_and_limit) {
    const Link link(7, 3, 8, 3, 0.2);
    const Detector mmse{"mmse", load(mmse_file(4))};
    Call plain(link, L2BOX_FLOAT32);
    plain.run(mmse);
    check_llr_type<int8_t>(link, mmse, L2BOX_INT8, 120, plain);
    check_llr_type<int8_t>(link, mmse, L2BOX_INT8, 0, plain);
    check_llr_type<int16_t>(link, mmse, L2BOX_INT16, 200, plain);
    check_llr_type<int32_t>(link, mmse, L2BOX_INT32, 200, plain);
    check_llr_type<float>(link, mmse, L2BOX_FLOAT32, 100, plain);
    check_llr_type<uint16_t>(link, mmse, L2BOX_BFLOAT16, 100, plain);
}

TEST(a_faulty_vector_gets_zeros_and_a_status_and_spoils_no_other) {
    const int sizes[][2] = {{3, 2}, {6, 5}, {40, 17}};
    for (const auto& [antennas, users] : sizes) {
        for (const Detector& detector : all_detectors()) {
            about("%s, %dx%d", detector.name, antennas, users);
            Link clean(5, 2, antennas, users, 0.3);
            const bool has_prior = users == 5 && std::strcmp(detector.name, "layers alone") != 0;
            if (has_prior) clean.draw_prior();
            Link spoilt = clean;
            std::vector<double> noise(clean.count(), clean.n0);
            Call expected(clean, L2BOX_FLOAT32);
            expected.run(detector);
            const auto expect = [&, count = users](int vector, int status) {
                expected.status[vector] = status;
                std::fill_n(&expected.llr[vector * count * 4], count * 4, 0);
                std::fill_n(&expected.symbols[vector * count], count, 0);
                std::fill_n(&expected.work[vector * 3], 3, 0);
            };
            spoilt.y[1] = NAN;
            spoilt.h[antennas * users + 2] = {1, INFINITY};
            noise[5] = NAN;
            for (const int vector : {0, 2, 3, 5}) expect(vector, L2BOX_NOT_FINITE);
            noise[6] = -1;
            expect(6, L2BOX_BAD_NOISE);
            spoilt.y[7 * antennas] = 1e30;
            expect(7, L2BOX_OVERFLOW);
            if (has_prior) {
                spoilt.prior.back() = NAN;
                expect(9, L2BOX_NOT_FINITE);
            }
            Call call(spoilt, L2BOX_FLOAT32);
            call.batch.noise = {noise.data(), L2BOX_FLOAT64, {2, 1}, 0};
            CHECK(are_equal(call.run(detector), expected));
        }
    }
}

TEST(the_fast_effort_does_the_same_work_for_every_vector) {
    for (const int users : {2, 6, 18}) {
        about("%d users", users);
        Link link(4, 2, 20, users, 0.1);
        for (int b = 0; b < link.antennas; ++b) link.y[b] = 3.0 * gaussian();
        Call call(link, L2BOX_FLOAT32);
        call.run({"fast", load(general_file()), L2BOX_FAST});
        CHECK(call.work[0] > 0 && call.work[2] == 0);
        CHECK(std::equal(call.work.begin() + 3, call.work.end(), call.work.begin()));
    }
}
