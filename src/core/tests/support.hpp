// What the tests share: checks, models, and random links. None of it uses the core's code, only l2box.h.
#pragma once

#include <l2box.h>

#include <algorithm>
#include <complex>
#include <initializer_list>
#include <memory>
#include <vector>

#include "seal.hpp"

using Complex = std::complex<double>;

// A test belongs to the group that its file is named after.
bool add_test(const char* file, const char* name, void (*run)());
#define TEST(name)                                                       \
    static void name();                                                  \
    static const bool name##_is_added = add_test(__FILE__, #name, name); \
    static void name()

void check(bool holds, const char* claim, const char* file, int line);
#define CHECK(...) check(__VA_ARGS__, #__VA_ARGS__, __FILE__, __LINE__)

// Names the case that the following checks are about, should one fail.
[[gnu::format(printf, 1, 2)]] void about(const char* format, ...);

[[noreturn]] void skip(const char* reason);

// The places of a model file's settings. The last three repeat for each effort.
enum Setting {
    kKind,
    kBits,
    kLayers,
    kBranches,
    kShallow,
    kSearches = 7,
    kSkipsLayers,
    kEffort = 11,
    kPaths,
    kRestarts,
    kPrice
};
constexpr int kSettings = 21, kWeights = 1541;

Bytes general_file(int version = 1);  // for 16-QAM. The functions below take the first version.
Bytes few_users_file(int bits);       // the same for any order, with one layer that few users skip
Bytes mmse_file(int bits);
Bytes search_file(int bits, int paths);
Bytes with_number(Bytes file, int place, double value);

using Model = std::shared_ptr<l2box_model>;
Model load(const Bytes& file);

struct Detector {
    const char* name;
    Model model;
    int effort = L2BOX_MODEL_EFFORT;
};

// Every kind and effort, for 16-QAM.
const std::vector<Detector>& all_detectors();

// The point of TS 38.211 for these bits, which are the lowest ones of `label`, the first bit lowest.
Complex point(int bits, unsigned label);

// Random vectors on Rayleigh channels, in contiguous doubles.
struct Link {
    int channels, vectors, antennas, users, bits = 0;
    double n0;
    std::vector<uint8_t> orders;  // each user's bits
    std::vector<unsigned> labels;
    std::vector<Complex> y, h, sent;
    std::vector<double> prior;

    // The users take the `bits_in_turn`.
    Link(int channel_count, int vector_count, int antenna_count, int user_count, double variance,
         std::initializer_list<int> bits_in_turn = {4});

    int count() const { return channels * vectors; }
    void draw_prior();
    void add_noise_of(double variance);  // to H s, in place of the noise so far
};

Complex gaussian();  // of variance 1, and the same in every run

// Multiplies by `scale` and rounds to whole numbers, which every sample type then holds exactly.
inline void quantise(std::vector<Complex>& samples, double scale) {
    const auto whole = [&](double x) { return std::clamp(std::round(x * scale), -127.0, 127.0); };
    for (Complex& z : samples) z = {whole(z.real()), whole(z.imag())};
}

template <class T>
T as_sample(double value) {
    if constexpr (std::is_same_v<T, uint16_t>) {  // bfloat16
        const auto single = static_cast<float>(value);
        uint32_t bits = 0;
        std::memcpy(&bits, &single, 4);
        return bits >> 16;
    }
    return static_cast<T>(value);
}

// A call on a link, in single or double precision. Its batch may be changed before it is run.
struct Call {
    l2box_batch batch{};
    std::vector<std::complex<float>> single_y, single_h;
    std::vector<uint8_t> status;
    std::vector<double> llr, work;
    std::vector<Complex> symbols;

    Call(const Link& link, int type);
    Call(const Call&) = delete;

    // With a workspace of just the size asked for, unaligned and full of NaNs.
    const char* attempt(const Detector& detector);
    Call& run(const Detector& detector);
    bool all_detected() const;
};

// The largest difference of two numbers in the same place, over 1 plus the size of the second. A NaN makes it infinite.
double distance(const std::vector<double>& first, const std::vector<double>& second);
