// Reads a model file, and trusts nothing in it.
#include "model.hpp"

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>

namespace l2box {
namespace {

constexpr char kMagic[8] = {'l', '2', 'b', 'o', 'x', 'm', 'd', 'l'};
constexpr uint64_t kFormatVersion = 1;
constexpr size_t kHeaderBytes = 16, kSettings = 21;
constexpr size_t kWeights = sizeof(Weights<double>) / sizeof(double);
constexpr size_t kScalars = sizeof(Scalars<double>) / sizeof(double);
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

// Takes the file's numbers in turn, and remembers whether all were in their ranges.
struct Reader {
    const unsigned char* next;
    bool sound = true;

    double number(double low = -kLargest, double high = kLargest) {
        const uint64_t bits = little_endian(next, 8);
        next += 8;
        double value;
        std::memcpy(&value, &bits, 8);
        if (value >= low && value <= high) return value;
        sound = false;
        return low;
    }

    int whole(int low, int high) {
        const double value = number(low, high);
        sound = sound && value == static_cast<int>(value);
        return static_cast<int>(value);
    }

    bool flag() { return whole(0, 1) != 0; }

    template <class Real>
    void fill(void* target, size_t count) {
        for (size_t i = 0; i < count; ++i) {
            const Real value = static_cast<Real>(number());
            std::memcpy(static_cast<char*>(target) + i * sizeof(Real), &value, sizeof(Real));
        }
    }
};

l2box_model read_settings(Reader& reader) {
    l2box_model model{};
    model.kind = static_cast<Kind>(reader.whole(0, 2));
    model.bits = reader.whole(1, 2 * kMaxPlanes);
    model.planes = (model.bits + 1) / 2;
    const int least = model.kind == Kind::kLayers ? 1 : 0;
    model.layers = reader.whole(least, least * 100000);
    model.branches = reader.whole(least, least * 64);
    model.shallow = reader.whole(0, model.layers);
    model.equilibrate = reader.flag();
    model.guard = reader.flag();
    model.searches = reader.flag();
    model.skips_layers = reader.flag();
    model.blends = reader.flag();
    model.tolerance = reader.number(0);
    model.effort = reader.whole(L2BOX_FAST, L2BOX_BEST);
    for (Effort& effort : model.efforts) {
        effort.paths = reader.whole(model.kind == Kind::kSearch ? 1 : 0, kMaxPaths);
        effort.restarts = reader.whole(0, 16);
        effort.price = reader.number(1 / kLargest);
    }
    reader.sound = reader.sound && (model.bits == 1 || model.bits % 2 == 0);
    return model;
}

template <class Real>
bool read_numbers(Reader reader, Numbers<Real>& numbers, Scalars<Real>* table, size_t rows) {
    reader.fill<Real>(&numbers.weights, kWeights);
    reader.fill<Real>(table, rows * kScalars);
    numbers.table = table;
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
    if (little_endian(file + 8, 4) == 0 || size < kHeaderBytes + 8 * (kSettings + kWeights) ||
        little_endian(file + 12, 4) != checksum(file + kHeaderBytes, size - kHeaderBytes)) {
        return "the model file is truncated or damaged: copy or export it again";
    }

    const char* const invalid = "the model file is damaged: its numbers are out of range or do not fit its size";
    Reader reader{file + kHeaderBytes};
    const l2box_model settings = read_settings(reader);
    const size_t rows = static_cast<size_t>(settings.layers) * settings.branches * settings.planes;
    if (!reader.sound || size - kHeaderBytes != 8 * (uint64_t{rows} * kScalars + kSettings + kWeights)) return invalid;

    // One block holds the model, and its table in each precision.
    auto* own = static_cast<l2box_model*>(
        std::malloc(sizeof(l2box_model) + rows * (sizeof(Scalars<double>) + sizeof(Scalars<float>))));
    if (own == nullptr) return "there is no memory for the model";
    *own = settings;
    auto* doubles = reinterpret_cast<Scalars<double>*>(own + 1);
    auto* singles = reinterpret_cast<Scalars<float>*>(doubles + rows);
    if (!read_numbers(reader, own->in_double, doubles, rows) || !read_numbers(reader, own->in_single, singles, rows)) {
        std::free(own);
        return invalid;
    }
    *model = own;
    return nullptr;
}

void l2box_free(l2box_model* model) { std::free(model); }

int32_t l2box_bits_per_symbol(const l2box_model* model) { return model == nullptr ? 0 : model->bits; }
