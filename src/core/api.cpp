// The entry points: they check a batch, and hand it to the engines that suit this processor.
#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <initializer_list>

#include "engine.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#include <xmmintrin.h>
#endif

#define L2BOX_DECLARE(set)          \
    namespace set##_float {         \
        extern const Engine engine; \
    }                               \
    namespace set##_double {        \
        extern const Engine engine; \
    }

namespace l2box {

L2BOX_DECLARE(baseline)
#ifdef L2BOX_HAS_AVX2
L2BOX_DECLARE(avx2)
#endif
#ifdef L2BOX_HAS_AVX512
L2BOX_DECLARE(avx512)
#endif

namespace {

struct Engines {
    const char* name;
    const Engine *in_single, *in_double;
};

// The best that this processor has, unless the environment variable L2BOX_INSTRUCTIONS names a lesser set.
Engines choose_engines() noexcept {
    const char* cap = std::getenv("L2BOX_INSTRUCTIONS");
    [[maybe_unused]] const auto is_cap = [&](const char* name) {
        return cap != nullptr && std::strcmp(cap, name) == 0;
    };
#ifdef __x86_64__
    unsigned a = 0, b = 0, features = 0, d = 0, extended = 0, c = 0, saved = 0;
    __get_cpuid(1, &a, &b, &features, &d);
    __get_cpuid_count(7, 0, &a, &extended, &c, &d);
    if (features & bit_OSXSAVE) __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the OS keeps
    if (!(features & bit_SSE4_2)) return {"none", nullptr, nullptr};
#endif
#ifdef L2BOX_HAS_AVX512
    constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    if ((extended & kAvx512) == kAvx512 && (saved & 0xE6) == 0xE6 && !is_cap("avx2") && !is_cap("baseline")) {
        return {"avx512", &avx512_float::engine, &avx512_double::engine};
    }
#endif
#ifdef L2BOX_HAS_AVX2
    if ((extended & bit_AVX2) && (features & bit_FMA) && (saved & 6) == 6 && !is_cap("baseline")) {
        return {"avx2", &avx2_float::engine, &avx2_double::engine};
    }
#endif
#ifdef __aarch64__
    return {"neon", &baseline_float::engine, &baseline_double::engine};
#else
    return {"baseline", &baseline_float::engine, &baseline_double::engine};
#endif
}

const Engines kEngines = choose_engines();

// While it lives, results too small to be normal numbers become zero: some processors take 100 times as long on them.
class FlushToZero {
  public:
#ifdef __x86_64__
    FlushToZero() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON | _MM_MASK_MASK); }
    ~FlushToZero() { _mm_setcsr(before_); }

  private:
    unsigned before_ = _mm_getcsr();
#endif
};

const char* check_sizes(const l2box_model& model, const l2box_batch& batch) {
    if (batch.antennas < 1 || batch.antennas > L2BOX_MAX_ANTENNAS) return "antennas must be from 1 to 1024";
    if (batch.users < 1 || batch.users > L2BOX_MAX_USERS) return "users must be from 1 to 256";
    if (batch.channels < 0 || batch.vectors < 0 || batch.channels_per_group < 0 ||
        (batch.channels > 0 && batch.vectors > (int64_t{1} << 40) / batch.channels)) {
        return "channels, vectors and channels_per_group cannot be negative, and a batch holds at most 2^40 vectors";
    }
    int highest = batch.bits_per_symbol == nullptr ? model.bits : 0;
    for (int u = 0; batch.bits_per_symbol != nullptr && u < batch.users; ++u) {
        const int bits = batch.bits_per_symbol[u];
        if (bits == 0 || (bits > 1 && bits % 2 == 1)) return "bits_per_symbol must be 1, 2, 4, 6, 8 or 10";
        highest = std::max(highest, bits);
    }
    if (highest > model.bits) return "the highest of bits_per_symbol is above the model's: load that order's model";
    return nullptr;
}

const char* check_arrays(const l2box_model& model, const l2box_batch& batch) {
    const auto is_sound = [](const auto* array) {
        return array->type >= L2BOX_FLOAT32 && array->type <= L2BOX_INT32 && std::isfinite(array->scale);
    };
    bool sound = true;
    for (const auto* in : {&batch.y, &batch.h, &batch.noise, &batch.prior, &batch.eigenvalues, &batch.eigenvectors}) {
        sound = sound && is_sound(in);
    }
    for (const auto* out : {&batch.llr, &batch.symbols, &batch.estimate, &batch.work, &batch.variance}) {
        sound = sound && is_sound(out) && out->limit >= 0;
    }
    if (!sound) return "an array has an unknown type, a scale that is not finite, or a negative limit";
    if (batch.noise_kind < L2BOX_N0 || batch.noise_kind > L2BOX_WHITENER) return "noise_kind is unknown";
    if (batch.effort < L2BOX_MODEL_EFFORT || batch.effort > L2BOX_BEST) return "effort is unknown";
    if (batch.noise.data == nullptr && (model.kind != Kind::kLayers || batch.llr.data || batch.prior.data)) {
        return "LLRs, priors, mmse and search need the noise";
    }
    if (batch.noise.data == nullptr && batch.variance.data != nullptr) return "the output `variance` needs the noise";
    if (batch.prior.data != nullptr && model.kind == Kind::kLayers && !model.searches) {
        return "this model takes no prior: mmse and any model with a search do";
    }
    if ((batch.eigenvalues.data == nullptr) != (batch.eigenvectors.data == nullptr)) {
        return "give both eigenvalues and eigenvectors, or neither";
    }
    return nullptr;
}

// Checks the batch, and passes it to `use` with the bytes of workspace that it needs.
template <class Use>
const char* with_call(const l2box_model* model, const l2box_batch* batch, Use use) {
    if (model == nullptr || batch == nullptr) return "the model or the batch is NULL";
    if (kEngines.in_single == nullptr) return "this processor is too old: libl2box needs SSE4.2";
    if (batch->size > sizeof(l2box_batch)) return "the batch comes from a newer l2box.h: upgrade libl2box";
    if (batch->size < offsetof(l2box_batch, cancel)) return "set the batch's size to sizeof(l2box_batch)";
    Call call{*model, {}, {}, false};
    std::memcpy(&call.batch, batch, batch->size);  // what an earlier caller does not know stays zero
    l2box_batch& own = call.batch;
    if (const char* error = check_sizes(*model, own)) return error;
    if (const char* error = check_arrays(*model, own)) return error;

    call.effort = model->efforts[(own.effort == L2BOX_MODEL_EFFORT ? model->effort : own.effort) - L2BOX_FAST];
    if (call.effort.paths * own.users > kMaxPathEntries) return "the search is too wide: paths x users is at most 2^22";
    call.is_double = own.y.type == L2BOX_FLOAT64 || own.h.type == L2BOX_FLOAT64;
    own.channels_per_group = std::max<int64_t>(own.channels_per_group, 1);
    if (own.noise.data == nullptr) own.noise_kind = L2BOX_N0;
    return use(call, std::max(kEngines.in_single->workspace_size(call), kEngines.in_double->workspace_size(call)));
}

}  // namespace
}  // namespace l2box

const char* l2box_workspace_size(const l2box_model* model, const l2box_batch* batch, size_t* size) {
    return l2box::with_call(model, batch, [&](const l2box::Call&, size_t needed) -> const char* {
        if (size == nullptr) return "l2box_workspace_size needs a place for the size";
        *size = needed;
        return nullptr;
    });
}

const char* l2box_detect(const l2box_model* model, const l2box_batch* batch, void* workspace, size_t size) {
    using namespace l2box;
    return with_call(model, batch, [&](const Call& call, size_t needed) -> const char* {
        const l2box_batch& own = call.batch;
        const auto count = static_cast<size_t>(own.channels * own.vectors);
        if (count == 0) return nullptr;
        if (own.y.data == nullptr || own.h.data == nullptr || own.status == nullptr) return "y, h or status is NULL";
        if (workspace == nullptr || size < needed) return "the workspace is too small: ask l2box_workspace_size";

        [[maybe_unused]] const FlushToZero flush;
        const auto any_pending = [&] { return std::memchr(own.status, L2BOX_PENDING, count) != nullptr; };
        std::memset(own.status, L2BOX_PENDING, count);
        // Single precision leaves pending whatever it cannot do, and double precision has the last word.
        if (!call.is_double) kEngines.in_single->run(call, workspace);
        if (any_pending()) kEngines.in_double->run(call, workspace);
        return call.is_cancelled() && any_pending() ? "the call was cancelled" : nullptr;
    });
}

const char* l2box_instructions(void) { return l2box::kEngines.name; }
