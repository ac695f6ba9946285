// Detecting allocates nothing. This file counts every allocation of the process.
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdlib>

#include "support.hpp"

namespace {
std::atomic<long> allocations{0};
}

#if defined(__SANITIZE_ADDRESS__) || defined(L2BOX_SANITIZE)
constexpr bool kCounts = true;
extern "C" void __sanitizer_malloc_hook(const volatile void*, size_t) { ++allocations; }
#elif defined(__GLIBC__)
constexpr bool kCounts = true;
extern "C" {
void* __libc_realloc(void*, size_t);
void* __libc_calloc(size_t, size_t);
void* __libc_memalign(size_t, size_t);

void* malloc(size_t size) noexcept { return aligned_alloc(alignof(std::max_align_t), size); }
void* calloc(size_t count, size_t size) noexcept { return ++allocations, __libc_calloc(count, size); }
void* realloc(void* old, size_t size) noexcept { return ++allocations, __libc_realloc(old, size); }
void* aligned_alloc(size_t alignment, size_t size) noexcept { return ++allocations, __libc_memalign(alignment, size); }
int posix_memalign(void** memory, size_t alignment, size_t size) noexcept {
    *memory = aligned_alloc(alignment, size);
    return *memory == nullptr ? ENOMEM : 0;
}
}
#else
constexpr bool kCounts = false;
#endif

TEST(detecting_allocates_nothing) {
    if (!kCounts) skip("allocations can be counted only with glibc or AddressSanitizer");
    const Bytes file = general_file();
    l2box_model* model = nullptr;
    const long before_loading = allocations;
    CHECK(l2box_load(file.data(), file.size(), &model) == nullptr);
    CHECK(allocations > before_loading);  // so the count sees into the library
    l2box_free(model);

    for (const int users : {1, 2, 4, 5, 17}) {
        const Link link(2, 1, users, users, 0.04 * users);
        for (const Detector& detector : all_detectors()) {
            for (const int type : {L2BOX_FLOAT32, L2BOX_FLOAT64}) {
                about("%s, %d users, type %d", detector.name, users, type);
                Call call(link, type);
                call.batch.effort = detector.effort;
                size_t size = 0;
                CHECK(l2box_workspace_size(detector.model.get(), &call.batch, &size) == nullptr);
                Bytes workspace(size);
                const long before = allocations;
                const char* error = l2box_detect(detector.model.get(), &call.batch, workspace.data(), size);
                CHECK(allocations == before && error == nullptr);
            }
        }
    }
}
