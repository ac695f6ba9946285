// Whatever is refused gets a message that names the cause, and nothing crashes.
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <string>

#include "support.hpp"

namespace {

bool says(const char* message, const char* words) {
    return message != nullptr && std::strstr(message, words) != nullptr;
}

// The message, if there is one and no model beside it.
const char* refusal(const Bytes& file) {
    l2box_model* model = nullptr;
    const char* error = l2box_load(file.data(), file.size(), &model);
    const bool has_model = model != nullptr;
    l2box_free(model);
    return has_model ? nullptr : error;
}

// What a sound call says once `change` has been made to its batch. It must write nothing.
template <class Change>
const char* refusal_after(Change change, const Bytes& file = general_file()) {
    const Link link(2, 2, 4, 3, 0.1);
    Call call(link, L2BOX_FLOAT32);
    change(call.batch);
    const char* error = call.attempt({"changed", load(file), call.batch.effort});
    CHECK(std::isnan(call.llr[0]) && call.status[0] == 99);
    return error;
}

}  // namespace

TEST(a_model_file_of_each_format_loads_and_detects) {
    const Link link(2, 2, 24, 18, 0.01);
    for (const int version : {1, 2}) {
        about("version %d", version);
        const Bytes file = general_file(version);
        CHECK(file[8] == version && l2box_bits_per_symbol(load(file).get()) == 4);
        Call call(link, L2BOX_FLOAT32);
        call.run({"general", load(file)});
        for (size_t i = 0; i < link.sent.size(); ++i) CHECK(std::abs(call.symbols[i] - link.sent[i]) < 1e-6);
    }
}

TEST(a_truncated_or_damaged_model_is_refused) {
    for (const int version : {1, 2}) {
        const Bytes file = general_file(version);
        for (size_t place = 1; place < file.size(); place += place < 24 ? 1 : 599) {
            about("version %d, byte %zu", version, place);
            const Bytes start(file.data(), file.data() + place);
            CHECK(says(refusal(start), place < kHeaderBytes ? "not a model file" : "damaged"));
            CHECK(refusal(sealed(start)) != nullptr);
            Bytes flipped = file;
            flipped[place] ^= 1;
            const bool is_newer = place < 12 && (place > 8 || version == 2);
            CHECK(says(refusal(flipped), place < 8 ? "not a model file" : is_newer ? "newer" : "damaged"));
        }
        Bytes longer = file;
        longer.resize(file.size() + 8);
        CHECK(says(refusal(sealed(longer)), "do not fit its size"));
    }
}

TEST(a_named_entry_that_is_missing_or_has_a_wrong_count_is_refused) {
    const Bytes file = general_file(2);
    for (const std::string name : {"bits", "efforts.best", "scalars.look_ahead", "gate.wider.hidden", "blend.output"}) {
        about("%s", name.c_str());
        const auto entry = std::search(file.begin(), file.end(), name.c_str(), name.c_str() + name.size() + 1);
        CHECK(entry != file.end());
        if (entry == file.end()) continue;
        Bytes renamed = file;
        renamed[entry - file.begin()] = '?';
        CHECK(says(refusal(sealed(renamed)), "damaged"));
        const auto count = static_cast<int>(entry - file.begin() - kHeaderBytes + 32) / 8;
        for (const double wrong : {-1.0, 0.0, 2.5, 1e18, double{NAN}})
            CHECK(says(refusal(with_number(file, count, wrong)), "damaged"));
        CHECK(says(refusal(with_number(file, count + 1, NAN)), "out of range"));
    }
}

TEST(a_newer_model_is_refused) {
    Bytes file = general_file();
    file[8] = 200;
    CHECK(says(refusal(file), "newer format: upgrade"));
}

TEST(numbers_out_of_range_are_refused_despite_a_correct_checksum) {
    const Bytes file = general_file();
    for (int place = 0; place < kSettings; ++place) {
        for (const double value : {-1.0, 1e31, double{NAN}}) {
            about("setting %d is %g", place, value);
            CHECK(says(refusal(with_number(file, place, value)), "out of range"));
        }
    }
    const double wrong[][2] = {{kKind, 3},       {kBits, 3},
                               {kBits, 12},      {kLayers, 0},
                               {kLayers, 1e5},   {kBranches, 64},
                               {kShallow, 29},   {kEffort, 0},
                               {kPaths, 65537},  {kPaths, 1.5},
                               {kRestarts, 17},  {kPrice, 0},
                               {kSettings, NAN}, {kSettings + kWeights, INFINITY}};
    for (const auto& [place, value] : wrong) {
        about("number %g is %g", place, value);
        CHECK(says(refusal(with_number(file, static_cast<int>(place), value)), "out of range"));
    }
    CHECK(says(refusal(search_file(4, 0)), "out of range"));
}

TEST(sizes_past_the_limits_are_refused) {
    CHECK(says(refusal_after([](auto& batch) { batch.antennas = L2BOX_MAX_ANTENNAS + 1; }), "antennas"));
    CHECK(says(refusal_after([](auto& batch) { batch.antennas = 0; }), "antennas"));
    CHECK(says(refusal_after([](auto& batch) { batch.users = L2BOX_MAX_USERS + 1; }), "users"));
    CHECK(says(refusal_after([](auto& batch) { batch.users = -1; }), "users"));
    CHECK(says(refusal_after([](auto& batch) { batch.channels = -1; }), "negative"));
    CHECK(says(refusal_after([](auto& batch) { batch.channels = batch.vectors = INT64_MAX; }), "at most 2^40"));
    const auto widen = [](auto& batch) {
        batch.users = 65;
        batch.bits_per_symbol = nullptr;
    };
    CHECK(says(refusal_after(widen, search_file(4, 65536)), "too wide"));
}

TEST(users_who_all_have_lower_orders_keep_the_models_places) {
    static const uint8_t low[] = {2, 2, 2};
    const Link link(2, 2, 4, 3, 0.1);
    Call call(link, L2BOX_FLOAT32);
    call.batch.bits_per_symbol = low;
    CHECK(call.attempt({"low", load(general_file()), call.batch.effort}) == nullptr);
    CHECK(std::abs(call.llr[0]) > 0 && call.llr[2] == 0 && call.llr[3] == 0 && std::abs(call.llr[4]) > 0);
}

TEST(a_batch_that_makes_no_sense_is_refused) {
    static const uint8_t odd[] = {4, 3, 4}, high[] = {4, 6, 4};
    CHECK(says(refusal_after([](l2box_batch& batch) { batch.bits_per_symbol = odd; }), "must be 1, 2, 4"));
    CHECK(says(refusal_after([](l2box_batch& batch) { batch.bits_per_symbol = high; }), "that order's model"));
    CHECK(says(refusal_after([](auto& batch) { batch.size = 0; }), "sizeof"));
    CHECK(says(refusal_after([](auto& batch) { batch.size += 8; }), "newer l2box.h"));
    CHECK(says(refusal_after([](auto& batch) { batch.effort = 4; }), "effort"));
    CHECK(says(refusal_after([](auto& batch) { batch.noise_kind = 4; }), "noise_kind"));
    CHECK(says(refusal_after([](auto& batch) { batch.y.type = 6; }), "unknown type"));
    CHECK(says(refusal_after([](auto& batch) { batch.h.scale = NAN; }), "scale"));
    CHECK(says(refusal_after([](auto& batch) { batch.llr.limit = -1; }), "limit"));
    CHECK(says(refusal_after([](auto& batch) { batch.y.data = nullptr; }), "NULL"));
    CHECK(says(refusal_after([](auto& batch) { batch.status = nullptr; }), "NULL"));
    CHECK(says(refusal_after([](auto& batch) { batch.noise.data = nullptr; }), "need the noise"));
    const auto variance_alone = [](auto& batch) {
        batch.variance = batch.work;
        batch.noise.data = batch.llr.data = nullptr;
    };
    CHECK(says(refusal_after(variance_alone), "`variance` needs the noise"));
    CHECK(says(refusal_after([](auto& batch) { batch.eigenvalues = batch.h; }), "both"));
    const Bytes layers_alone = with_number(general_file(), kSearches, 0);
    CHECK(says(refusal_after([](auto& batch) { batch.prior = batch.h; }, layers_alone), "takes no prior"));
}

TEST(null_pointers_and_too_small_a_workspace_are_refused) {
    const Model model = load(general_file());
    const Link link(1, 1, 4, 3, 0.1);
    const Call call(link, L2BOX_FLOAT32);
    size_t size = 0;
    CHECK(l2box_workspace_size(model.get(), &call.batch, &size) == nullptr);
    Bytes workspace(size - 1);
    CHECK(says(l2box_detect(model.get(), &call.batch, workspace.data(), size - 1), "workspace is too small"));
    CHECK(says(l2box_detect(model.get(), &call.batch, nullptr, size), "workspace is too small"));
    CHECK(says(l2box_detect(nullptr, &call.batch, workspace.data(), size), "NULL"));
    CHECK(says(l2box_detect(model.get(), nullptr, workspace.data(), size), "NULL"));
    CHECK(says(l2box_workspace_size(model.get(), &call.batch, nullptr), "needs a place"));
    CHECK(says(l2box_load(nullptr, 0, nullptr), "needs the file's bytes"));
}

TEST(an_empty_batch_and_an_earlier_callers_batch_are_accepted) {
    CHECK(refusal_after([](auto& batch) { batch.channels = 0; }) == nullptr);
    CHECK(refusal_after([](auto& batch) { batch.vectors = 0; }) == nullptr);
    const Link link(1, 1, 4, 3, 0.1);
    Call call(link, L2BOX_FLOAT32);
    call.batch.size = offsetof(l2box_batch, cancel);
    call.batch.eigenvalues.type = -1;  // past its size, so it must not be read
    CHECK(call.run({"mmse", load(mmse_file(4))}).all_detected());
}

TEST(a_cancelled_call_says_so_and_leaves_its_vectors_pending) {
    const Link link(2, 2, 4, 3, 0.1);
    const int32_t cancel = 1;
    Call call(link, L2BOX_FLOAT32);
    call.batch.cancel = &cancel;
    CHECK(says(call.attempt({"general", load(general_file())}), "cancelled"));
    CHECK(call.status == std::vector<uint8_t>(4, L2BOX_PENDING) && std::isnan(call.llr[0]));
}
