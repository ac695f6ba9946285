#include "support.hpp"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>

namespace {

uint32_t random_bits() {
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;  // Knuth's MMIX
    return static_cast<uint32_t>(state >> 32);
}

void require(const char* error) {
    if (error == nullptr) return;
    CHECK(error == nullptr);
    std::printf("%s\n", error);
    std::exit(1);
}

Bytes plain_file(int kind, int bits, int paths) {
    Bytes file{'l', '2', 'b', 'o', 'x', 'm', 'd', 'l', 1};
    file.resize(kHeaderBytes + 8 * (kSettings + kWeights));
    file = with_number(with_number(with_number(file, kKind, kind), kBits, bits), kEffort, L2BOX_NORMAL);
    for (int effort = 0; effort < 3; ++effort) {
        file = with_number(with_number(file, kPaths + 3 * effort, paths), kPrice + 3 * effort, 1);
    }
    return file;
}

}  // namespace

Bytes general_file(int version) {
    Bytes bytes(1 << 16);
    FILE* file =
        std::fopen(version == 1 ? L2BOX_FIXTURES "/general-v1.l2box" : L2BOX_FIXTURES "/general-v2.l2box", "rb");
    require(file != nullptr ? nullptr : "cannot open a model in " L2BOX_FIXTURES);
    bytes.resize(std::fread(bytes.data(), 1, bytes.size(), file));
    std::fclose(file);
    return bytes;
}

Bytes few_users_file(int bits) {
    Bytes file = general_file();
    file.resize(kHeaderBytes + 8 * (kSettings + kWeights + 12 * ((bits + 1) / 2)));
    for (const Setting each : {kLayers, kShallow, kSkipsLayers}) file = with_number(file, each, 1);
    return with_number(file, kBits, bits);
}

Bytes mmse_file(int bits) { return plain_file(0, bits, 0); }
Bytes search_file(int bits, int paths) { return plain_file(1, bits, paths); }

Bytes with_number(Bytes file, int place, double value) {
    std::memcpy(&file[kHeaderBytes + 8 * place], &value, 8);
    return sealed(std::move(file));
}

Model load(const Bytes& file) {
    l2box_model* model = nullptr;
    require(l2box_load(file.data(), file.size(), &model));
    return {model, l2box_free};
}

const std::vector<Detector>& all_detectors() {
    static const Bytes file = general_file();
    static const std::vector<Detector> all{
        {"mmse", load(mmse_file(4))},
        {"search", load(search_file(4, 13))},
        {"layers alone", load(with_number(file, kSearches, 0))},
        {"fast", load(file), L2BOX_FAST},
        {"normal", load(with_number(file, kSkipsLayers, 1))},
        // With fewer paths and restarts than the file's, so that the tests are quick under emulation.
        {"best", load(with_number(with_number(file, kPaths + 6, 40), kRestarts + 6, 1)), L2BOX_BEST},
    };
    return all;
}

Complex point(int bits, unsigned label) {
    const auto sign = [&](int bit) { return label >> bit & 1 ? -1.0 : 1.0; };
    if (bits == 1) return sign(0);
    double axes[2] = {1, 1};
    for (int axis = 0; axis < 2; ++axis) {
        for (int plane = bits / 2 - 1; plane > 0; --plane) {
            axes[axis] = (1 << (bits / 2 - plane)) - sign(2 * plane + axis) * axes[axis];
        }
    }
    return Complex(sign(0) * axes[0], sign(1) * axes[1]) / std::sqrt(((1 << bits) - 1) * 2 / 3.0);
}

Complex gaussian() {
    const double radius = std::sqrt(-std::log((random_bits() + 0.5) / 0x1p32));
    return std::polar(radius, random_bits() / 0x1p32 * 2 * M_PI);
}

Link::Link(int channel_count, int vector_count, int antenna_count, int user_count, double variance,
           std::initializer_list<int> bits_in_turn)
    : channels(channel_count), vectors(vector_count), antennas(antenna_count), users(user_count), n0(variance) {
    for (int u = 0; u < users; ++u) {
        orders.push_back(bits_in_turn.begin()[u % bits_in_turn.size()]);
        bits = std::max<int>(bits, orders.back());
    }
    for (int i = 0; i < channels * antennas * users; ++i) h.push_back(gaussian());
    for (int i = 0; i < count() * users; ++i) {
        labels.push_back(random_bits() >> (32 - orders[i % users]));
        sent.push_back(point(orders[i % users], labels.back()));
    }
    add_noise_of(n0);
}

void Link::draw_prior() {
    prior.resize(count() * users * bits);
    for (double& llr : prior) llr = 2 * gaussian().real();
}

void Link::add_noise_of(double variance) {
    y.resize(count() * antennas);
    for (int i = 0; i < count(); ++i) {
        for (int b = 0; b < antennas; ++b) {
            Complex& sample = y[i * antennas + b] = std::sqrt(variance) * gaussian();
            for (int u = 0; u < users; ++u) sample += h[(i / vectors * antennas + b) * users + u] * sent[i * users + u];
        }
    }
}

Call::Call(const Link& link, int type)
    : single_y(link.y.begin(), link.y.end()),
      single_h(link.h.begin(), link.h.end()),
      status(link.count(), 99),
      llr(link.count() * link.users * link.bits, NAN),
      work(link.count() * 3, NAN),
      symbols(link.sent.size(), NAN) {
    const ptrdiff_t vectors = link.vectors, antennas = link.antennas, users = link.users, bits = link.bits;
    batch.size = sizeof batch;
    batch.channels = link.channels;
    batch.vectors = link.vectors;
    batch.antennas = link.antennas;
    batch.users = link.users;
    batch.bits_per_symbol = link.orders.data();
    batch.y = {link.y.data(), type, {vectors * antennas, antennas, 1}, 0};
    batch.h = {link.h.data(), type, {antennas * users, users, 1}, 0};
    if (type == L2BOX_FLOAT32) {
        batch.y.data = single_y.data();
        batch.h.data = single_h.data();
    }
    batch.noise = {&link.n0, L2BOX_FLOAT64, {}, 0};
    batch.prior = {link.prior.data(), L2BOX_FLOAT64, {vectors * users * bits, users * bits, bits, 1}, 0};
    batch.status = status.data();
    batch.llr = {llr.data(), L2BOX_FLOAT64, {vectors * users * bits, users * bits, bits, 1}, 0, 0};
    batch.symbols = {symbols.data(), L2BOX_FLOAT64, {vectors * users, users, 1}, 0, 0};
    batch.work = {work.data(), L2BOX_FLOAT64, {vectors * 3, 3, 1}, 0, 0};
}

const char* Call::attempt(const Detector& detector) {
    batch.effort = detector.effort;
    size_t size = 0;
    if (const char* error = l2box_workspace_size(detector.model.get(), &batch, &size)) return error;
    const std::unique_ptr<char[]> workspace(new char[size + 1]);
    std::memset(workspace.get(), 0xFF, size + 1);
    return l2box_detect(detector.model.get(), &batch, workspace.get() + 1, size);
}

Call& Call::run(const Detector& detector) {
    require(attempt(detector));
    return *this;
}

bool Call::all_detected() const { return status == std::vector<uint8_t>(status.size(), L2BOX_DETECTED); }

double distance(const std::vector<double>& first, const std::vector<double>& second) {
    double largest = first.size() == second.size() && !first.empty() ? 0 : INFINITY;
    for (size_t i = 0; i < first.size() && std::isfinite(largest); ++i) {
        const double gap = std::abs(first[i] - second[i]) / (1 + std::abs(second[i]));
        largest = std::isnan(gap) ? INFINITY : std::max(gap, largest);
    }
    return largest;
}
