// libFuzzer's entry point for the model loader. With Clang:
//
//     cmake --build build --target l2box_fuzz
//     mkdir build/corpus && cp src/core/tests/*.l2box build/corpus
//     head -c 184 build/corpus/general-v1.l2box > build/corpus/settings
//     build/tests/l2box_fuzz build/corpus -max_total_time=600 -max_len=40000
#include <cstdlib>

#include "model.hpp"
#include "seal.hpp"

namespace {

// A model that loads must be one that the engines can trust.
void load(const Bytes& file) {
    l2box_model* model = nullptr;
    const char* error = l2box_load(file.data(), file.size(), &model);
    if ((error == nullptr) == (model == nullptr)) std::abort();
    if (model == nullptr) return;
    if (model->planes < 1 || model->planes > l2box::kMaxPlanes || model->shallow > model->layers) std::abort();
    for (int row = 0; row < model->branches * model->layers * model->planes; ++row) {
        const float single = model->in_single.table[row].scalars.look_ahead;
        if (single != static_cast<float>(model->in_double.table[row].scalars.look_ahead)) std::abort();
    }
    l2box_free(model);
}

// Mutations seldom give a table of the size that the settings call for, so the file is also tried at that size.
Bytes resized(Bytes file) {
    constexpr size_t kBeforeTable = kHeaderBytes + 8 * 21 + sizeof(l2box::Weights<double>);
    double settings[4];  // the kind, the bits, the layers and the branches
    if (file.size() < kHeaderBytes + sizeof settings) return file;
    std::memcpy(settings, &file[kHeaderBytes], sizeof settings);
    const double rows = __builtin_ceil(settings[1] / 2) * settings[2] * settings[3];
    if (rows >= 0 && rows <= 1000)
        file.resize(kBeforeTable + static_cast<size_t>(rows) * sizeof(l2box::Scalars<double>));
    return file;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const Bytes file(data, data + size), fitting = resized(file);
    load(sealed(file));
    if (fitting.size() != size) load(sealed(fitting));
    return 0;
}
