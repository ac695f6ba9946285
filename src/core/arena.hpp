// Every array of a call is a piece of the caller's workspace.
#pragma once

#include <cstddef>

#include "packs.hpp"

#if defined(__SANITIZE_ADDRESS__) || defined(L2BOX_SANITIZE)
#include <sanitizer/asan_interface.h>
#define L2BOX_GAP 64  // between pieces, where AddressSanitizer then reports an overrun
#else
#define L2BOX_GAP 0
#endif

namespace l2box::L2BOX_VARIANT {

// Without a workspace it only adds up the sizes. So a stage's constructor takes its arrays, and writes to none.
class Arena {
  public:
    explicit Arena(void* workspace) : start_(static_cast<char*>(workspace)) {
        if (start_ != nullptr) start_ += -reinterpret_cast<uintptr_t>(start_) % kAlignment;
    }
    Arena(const Arena&) = delete;
    Arena& operator=(const Arena&) = delete;

    template <class T>
    T* take(ptrdiff_t count) {
        const size_t first = used_, bytes = static_cast<size_t>(count) * sizeof(T);
        used_ += (bytes + kAlignment - 1) / kAlignment * kAlignment + L2BOX_GAP;
        if (start_ == nullptr) return nullptr;
#if L2BOX_GAP
        ASAN_POISON_MEMORY_REGION(start_ + first + bytes, used_ - first - bytes);
#endif
        return reinterpret_cast<T*>(start_ + first);
    }

    size_t size() const { return used_ + kAlignment; }

#if L2BOX_GAP
    ~Arena() {
        if (start_ != nullptr) ASAN_UNPOISON_MEMORY_REGION(start_, used_);
    }
#endif

  private:
    static constexpr size_t kAlignment = 64;
    char* start_;
    size_t used_ = 0;
};

}  // namespace l2box::L2BOX_VARIANT
