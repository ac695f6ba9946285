// What a 5G stack asks: one to four users, a channel for each element, the element innermost, and a small thread stack.
#include <pthread.h>

#include <cstdio>
#include <cstdlib>

#include "support.hpp"

namespace {

constexpr int kElements = 16 * 11 + 5;  // more packs than the core takes at once, and part of another
constexpr double kUnit = 16;            // of the samples

struct Outputs {
    std::vector<int8_t> llr;
    std::vector<float> variance;
    std::vector<std::complex<float>> estimate;
    std::vector<uint8_t> status;

    bool operator==(const Outputs& other) const {
        return llr == other.llr && variance == other.variance && estimate == other.estimate && status == other.status;
    }
};

Outputs outputs_of(Call& call, const Link& link, const Detector& detector, bool wants_all) {
    const ptrdiff_t users = link.users, symbols = kElements * users;
    Outputs found{std::vector<int8_t>(symbols * link.bits), std::vector<float>(symbols), {}, {}};
    found.estimate.resize(symbols);
    call.batch.symbols.data = call.batch.work.data = nullptr;
    call.batch.llr = {found.llr.data(), L2BOX_INT8, {users * link.bits, 0, link.bits, 1}, -6, 120};
    if (wants_all) {
        call.batch.variance = {found.variance.data(), L2BOX_FLOAT32, {1, 0, kElements}, 0, 0};
        call.batch.estimate = {found.estimate.data(), L2BOX_FLOAT32, {users, 0, 1}, 0, 0};
    }
    found.status = call.run(detector).status;
    return found;
}

// From [element][row] to [row][element].
template <class T>
std::vector<T> innermost(const std::vector<Complex>& from) {
    std::vector<T> to(2 * from.size());
    for (size_t i = 0, rows = from.size() / kElements; i < from.size(); ++i) {
        to[2 * (i % rows * kElements + i / rows)] = as_sample<T>(from[i].real());
        to[2 * (i % rows * kElements + i / rows) + 1] = as_sample<T>(from[i].imag());
    }
    return to;
}

template <class T>
Outputs as_a_stack(const Link& link, const double* noise, const Detector& detector, int type, bool wants_all) {
    const std::vector<T> y = innermost<T>(link.y), h = innermost<T>(link.h);
    Call call(link, L2BOX_FLOAT32);
    call.batch.y = {y.data(), type, {1, 0, kElements}, 0};
    call.batch.h = {h.data(), type, {1, link.users * kElements, kElements}, 0};
    if (noise != nullptr) call.batch.noise = {noise, L2BOX_FLOAT64, {1}, 0};
    return outputs_of(call, link, detector, wants_all);
}

}  // namespace

TEST(a_stacks_layout_gives_the_answers_of_any_other) {
    const int cases[][3] = {{1, 4, 4}, {1, 8, 8}, {2, 4, 4}, {2, 6, 6}, {2, 8, 8},  // the users, and their bits
                            {2, 4, 1}, {3, 4, 4}, {4, 2, 2}, {4, 4, 4}, {4, 6, 2}};
    int turn = 0;
    for (const auto& [users, bits, others] : cases) {
        Link link(kElements, 1, 4, users, 0.8 * users / (1 << bits), {bits, others});
        link.y[4 * 20] += 3;  // a burst, which raises this element's noise
        std::fill_n(&link.h[150 * 4 * users], 4 * users, 0);
        quantise(link.y, kUnit);
        quantise(link.h, kUnit);
        link.n0 *= kUnit * kUnit;
        std::vector<double> each_noise(kElements, link.n0);
        each_noise[40] = 1e-9;  // which needs double precision
        each_noise[170] = -1;
        const Model general = load(few_users_file(bits));
        for (const Detector& detector :
             {Detector{"mmse", load(mmse_file(bits))}, {"fast", general, L2BOX_FAST}, {"normal", general}}) {
            for (const bool wants_all : {false, true}) {
                about("%s, %d users, %d and %d bits, all outputs %d", detector.name, users, bits, others, wants_all);
                const double* noise = ++turn % 4 < 2 ? each_noise.data() : nullptr;
                Call plain(link, L2BOX_FLOAT32);
                if (noise != nullptr) plain.batch.noise = {noise, L2BOX_FLOAT64, {1}, 0};
                const Outputs right = outputs_of(plain, link, detector, wants_all);
                CHECK(std::count(right.status.begin(), right.status.end(), L2BOX_DETECTED) == kElements - !!noise);
                CHECK(as_a_stack<int16_t>(link, noise, detector, L2BOX_INT16, wants_all) == right);
                CHECK(as_a_stack<uint16_t>(link, noise, detector, L2BOX_BFLOAT16, wants_all) == right);
                CHECK(as_a_stack<float>(link, noise, detector, L2BOX_FLOAT32, wants_all) == right);
            }
        }
    }
}

#ifdef NDEBUG  // unoptimised frames are many times as large
// The thread's stack is painted, and the call leaves its mark. The count includes the thread's own data.
TEST(a_call_needs_little_stack) {
    constexpr size_t kSize = 1 << 20;
    const std::unique_ptr<char, void (*)(void*)> stack(static_cast<char*>(std::aligned_alloc(1 << 16, kSize)), free);
    for (const int users : {1, 2, 3, 4, 9, 20}) {
        std::memset(stack.get(), 'x', kSize);
        const auto detect = [](void* count) -> void* {
            const int own = *static_cast<const int*>(count);
            for (const int bits : {2, 4, 6, 8, 10}) {
                Link link(17, 1, own, own, 1.0 * own / (1 << bits), {bits});
                const Model general = load(bits == 4 ? general_file() : few_users_file(bits));
                for (int i = 0; i < 4; ++i) {
                    if (i == 2) link.draw_prior();
                    Call(link, i % 2 == 0 ? L2BOX_FLOAT32 : L2BOX_FLOAT64).run({"normal", general});
                }
            }
            return nullptr;
        };
        pthread_attr_t attributes;
        pthread_t thread{};
        int count = users;
        CHECK(pthread_attr_init(&attributes) == 0 && pthread_attr_setstack(&attributes, stack.get(), kSize) == 0);
        CHECK(pthread_create(&thread, &attributes, detect, &count) == 0 && pthread_join(thread, nullptr) == 0);
        pthread_attr_destroy(&attributes);
        const char* end = stack.get() + kSize;
        const size_t used = end - std::find_if(end - kSize, end, [](char byte) { return byte != 'x'; });
        std::printf("%d users: %zu bytes of stack\n", users, used);
        CHECK(used > 1000 && used < (users <= 4 ? 64U : 128U) * 1024);
    }
}
#endif
