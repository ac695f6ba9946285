// Reads a model file, and trusts nothing in it.
#include "model.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <utility>

namespace l2box {
namespace {

constexpr char kMagic[8] = {'l', '2', 'b', 'o', 'x', 'm', 'd', 'l'};
constexpr uint64_t kFormatVersion = 2;
constexpr size_t kHeaderBytes = 16, kNameBytes = 32;
constexpr double kLargest = 1e30;  // of any number, so that single precision holds it

uint64_t little_endian(const unsigned char* bytes, int count) {
    uint64_t value = 0;
    for (int i = count - 1; i >= 0; --i) value = value << 8 | bytes[i];
    return value;
}

// The CRC-32 of zlib.
uint32_t checksum(const unsigned char* bytes, size_t size) {
    uint32_t crc = ~0U;
    for (size_t i = 0; i < size; ++i) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ ((crc & 1) * 0xEDB88320U);
    }
    return ~crc;
}

// Finds the file's numbers, and remembers whether all were there and in their ranges.
// Format version 1 has no names. It holds every entry, in the order in which the functions below ask for them.
struct Reader {
    const unsigned char *first, *end;
    bool has_names;
    const unsigned char* next = first;
    bool sound = true;

    double number(double low = -kLargest, double high = kLargest) {
        double value = NAN;
        if (end - next >= 8) {
            const uint64_t bits = little_endian(next, 8);
            std::memcpy(&value, &bits, 8);
            next += 8;
        }
        if (value >= low && value <= high) return value;
        sound = false;
        return low;
    }

    int whole(int low, int high) {
        const double value = number(low, high);
        sound = sound && value == static_cast<int>(value);
        return static_cast<int>(value);
    }

    // Goes to the numbers of the entry `group.name`, of which there must be `count`.
    Reader& at(const char* group, const char* name, size_t count = 1) {
        if (!has_names) return *this;
        char wanted[kNameBytes] = {};
        std::snprintf(wanted, sizeof wanted, "%s%s%s", group, *group != 0 ? "." : "", name);
        const unsigned char* found = end;
        for (next = first; sound && static_cast<size_t>(end - next) > kNameBytes;) {
            const bool is_wanted = std::memcmp(next, wanted, kNameBytes) == 0;
            next += kNameBytes;
            const auto size =
                static_cast<size_t>(whole(0, static_cast<int>(std::min<ptrdiff_t>((end - next) / 8 - 1, 1 << 30))));
            if (is_wanted && size == count) found = next;
            if (sound) next += 8 * size;
        }
        sound = sound && found != end && next == end;
        next = found;
        return *this;
    }

    int option(const char* name, int low, int high) { return at("", name).whole(low, high); }

    template <class Real>
    void fill(const char* group, const char* name, Real* target, size_t count) {
        at(group, name, count);
        for (size_t i = 0; i < count; ++i) target[i] = static_cast<Real>(number());
    }

    template <class Real, int Width>
    void fill_rows(const char* group, const char* name, Real (*rows)[Width], int count) {
        at(group, name, static_cast<size_t>(count) * Width);
        for (int row = 0; row < count; ++row)
            for (Real& weight : rows[row]) weight = static_cast<Real>(number());
    }

    template <class Real, int Inputs, int Outputs>
    void fill(const char* group, Network<Real, Inputs, Outputs>& network) {
        fill_rows(group, "hidden", network.hidden, kHidden);
        fill(group, "hidden_bias", network.hidden_bias, kHidden);
        fill_rows(group, "output", network.output, Outputs);
        fill(group, "output_bias", network.output_bias, Outputs);
    }

    // Whether to read a part that a file with names holds only if the model has it.
    bool holds(bool model_has_it) const { return model_has_it || !has_names; }
};

l2box_model read_settings(Reader& reader) {
    l2box_model model{};
    model.kind = static_cast<Kind>(reader.option("kind", 0, 2));
    model.bits = reader.option("bits", 1, 2 * kMaxPlanes);
    model.planes = (model.bits + 1) / 2;
    reader.sound = reader.sound && (model.bits == 1 || model.bits % 2 == 0);
    model.effort = L2BOX_NORMAL;
    if (model.kind == Kind::kSearch && reader.has_names) {
        std::fill_n(model.efforts, 3, Effort{reader.option("k", 1, kMaxPaths), 0, 1});
    }
    const int least = model.kind == Kind::kLayers ? 1 : 0;
    if (!reader.holds(least != 0)) return model;

    model.layers = reader.option("layers", least, least * 100000);
    model.branches = reader.option("branches", least, least * 64);
    model.shallow = reader.option("shallow", 0, model.layers);
    model.equilibrate = reader.option("equilibrate", 0, 1) != 0;
    if (reader.has_names) {
        model.by_precision = reader.option("by_precision", 0, 1) != 0;
        model.has_tilts = reader.option("tilts", 0, 1) != 0;
        model.has_feedback = reader.option("feedback", 0, 1) != 0;
    }
    model.guard = reader.option("guard", 0, 1) != 0;
    model.searches = reader.option("search", 0, kMaxPaths) != 0;
    if (reader.holds(model.searches)) {
        model.skips_layers = reader.option("skip_layers", 0, 1) != 0;
        model.blends = reader.option("blend", 0, 1) != 0;
    }
    model.tolerance = reader.at("", "tolerance").number(0);
    if (!reader.holds(model.searches)) return model;

    model.effort = reader.option("effort", L2BOX_FAST, L2BOX_BEST);
    Effort* effort = model.efforts;
    for (const char* name : {"fast", "normal", "best"}) {
        effort->paths = reader.at("efforts", name, 3).whole(model.kind == Kind::kSearch ? 1 : 0, kMaxPaths);
        effort->restarts = reader.whole(0, kMaxRestarts);
        effort++->price = reader.number(1 / kLargest);
    }
    return model;
}

template <class Real>
void read_weights(Reader& reader, const l2box_model& model, Weights<Real>& weights) {
    if (!reader.holds(model.kind == Kind::kLayers)) return;
    Real* coefficient = weights.readout;
    for (const char* name : {"a0", "a1", "a2", "b0", "b1"}) reader.fill("readout", name, coefficient++, 1);
    if (!reader.holds(model.searches)) return;
    reader.fill("refiner", "damping", weights.damping, kRefinements);
    reader.fill("refiner", "least_share", &weights.least_share, 1);
    reader.fill("searcher", "trust", weights.trust, 3);
    reader.fill("searcher", "growth", &weights.growth, 1);
    reader.fill("searcher", "perturbation", &weights.perturbation, 1);
    auto* network = weights.gate;
    for (const char* name : {"gate.first", "gate.wider", "gate.restart"}) reader.fill(name, *network++);
    if (reader.holds(model.blends)) reader.fill("blend", weights.blend);
}

template <class Real>
void read_feedback(Reader& reader, const l2box_model& model, Feedback<Real>& feedback, Real* biases) {
    reader.fill_rows("feedback", "hidden", feedback.hidden, kHidden);
    reader.fill("feedback", "hidden_bias", biases, static_cast<size_t>(model.layers) * kHidden);
    reader.fill_rows("feedback", "output", feedback.output, kScalars * model.planes);
    feedback.hidden_bias = biases;
}

// The table is followed by room for the feedback's biases.
template <class Real>
bool read_numbers(Reader reader, const l2box_model& model, Numbers<Real>& numbers, Row<Real>* table) {
    using Each = Scalars<Real>;
    const std::pair<const char*, Real Each::*> scalars[kScalars] = {
        {"rho_box", &Each::rho_box},     {"rho_sphere", &Each::rho_sphere},
        {"slope", &Each::slope},         {"radius", &Each::radius},
        {"step_box", &Each::step_box},   {"step_sphere", &Each::step_sphere},
        {"dual_gain", &Each::dual_gain}, {"dual_decay", &Each::dual_decay},
        {"relax_box", &Each::relax_box}, {"relax_sphere", &Each::relax_sphere},
        {"carry", &Each::carry},         {"look_ahead", &Each::look_ahead},
    };
    read_weights(reader, model, numbers.weights);
    numbers.table = table;
    const size_t each = static_cast<size_t>(model.layers) * model.planes, rows = each * model.branches;
    std::fill_n(table, rows, Row<Real>{});
    if (!reader.has_names) {
        for (size_t row = 0; row < rows; ++row)
            for (const auto& scalar : scalars) table[row].scalars.*scalar.second = static_cast<Real>(reader.number());
        return reader.sound && reader.next == reader.end;
    }
    const auto read_column = [&](const char* name, auto place_in) {
        if (rows > 0) reader.at("scalars", name, rows);  // [layer][plane][branch]
        for (size_t i = 0; i < rows; ++i)
            *place_in(table[i % model.branches * each + i / model.branches]) = static_cast<Real>(reader.number());
    };
    for (const auto& scalar : scalars)
        read_column(scalar.first, [&](Row<Real>& row) { return &(row.scalars.*scalar.second); });
    if (model.has_tilts) {
        read_column("slope_tilt", [](Row<Real>& row) { return &row.slope_tilt; });
        read_column("gain_tilt", [](Row<Real>& row) { return &row.gain_tilt; });
    }
    if (model.has_feedback) read_feedback(reader, model, numbers.feedback, reinterpret_cast<Real*>(table + rows));
    return reader.sound;
}

}  // namespace
}  // namespace l2box

const char* l2box_load(const void* bytes, size_t size, l2box_model** model) {
    using namespace l2box;
    if (bytes == nullptr || model == nullptr) return "l2box_load needs the file's bytes and a place for the model";
    *model = nullptr;
    const auto* file = static_cast<const unsigned char*>(bytes);
    if (size < kHeaderBytes || std::memcmp(file, kMagic, sizeof kMagic) != 0) {
        return "this is not a model file: write one with `l2box export NAME --out FILE.l2box`";
    }
    if (little_endian(file + 8, 4) > kFormatVersion) return "the model file has a newer format: upgrade libl2box";
    if (little_endian(file + 8, 4) == 0 ||
        little_endian(file + 12, 4) != checksum(file + kHeaderBytes, size - kHeaderBytes)) {
        return "the model file is truncated or damaged: copy or export it again";
    }

    const char* const invalid = "the model file is damaged: its numbers are out of range or do not fit its size";
    Reader reader{file + kHeaderBytes, file + size, little_endian(file + 8, 4) > 1};
    const l2box_model settings = read_settings(reader);
    const size_t rows = static_cast<size_t>(settings.layers) * settings.branches * settings.planes;
    if (!reader.sound || size / sizeof(Scalars<double>) < rows) return invalid;

    // One block holds the model, and its table and biases in each precision.
    const size_t count = rows * (sizeof(Row<float>) / sizeof(float)) +
                         (settings.has_feedback ? static_cast<size_t>(settings.layers) * kHidden : 0);
    auto* own = static_cast<l2box_model*>(std::malloc(sizeof(l2box_model) + count * (sizeof(double) + sizeof(float))));
    if (own == nullptr) return "there is no memory for the model";
    *own = settings;
    auto* doubles = reinterpret_cast<Row<double>*>(own + 1);
    auto* singles = reinterpret_cast<Row<float>*>(reinterpret_cast<double*>(doubles) + count);
    if (!read_numbers(reader, *own, own->in_double, doubles) || !read_numbers(reader, *own, own->in_single, singles)) {
        std::free(own);
        return invalid;
    }
    *model = own;
    return nullptr;
}

void l2box_free(l2box_model* model) { std::free(model); }

int32_t l2box_bits_per_symbol(const l2box_model* model) { return model == nullptr ? 0 : model->bits; }
