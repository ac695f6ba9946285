// From the caller's arrays, of any type and strides, to packs.
#pragma once

#include <algorithm>

#include "l2box.h"
#include "places.hpp"

namespace l2box::L2BOX_VARIANT {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "small numbers are read and written as parts of words");

constexpr int kOwnType = kIsSingle ? L2BOX_FLOAT32 : L2BOX_FLOAT64;

// The upper half of a float.
struct Bfloat16 {
    uint16_t bits;

    Bfloat16() = default;
    explicit Bfloat16(Real value) {
        const auto single = static_cast<float>(value);
        uint32_t all;
        std::memcpy(&all, &single, 4);
        bits = static_cast<uint16_t>((all + 0x7FFF + (all >> 16 & 1)) >> 16);  // to the nearest, and a tie to even
    }
    operator float() const {
        const uint32_t all = uint32_t{bits} << 16;
        float single;
        std::memcpy(&single, &all, 4);
        return single;
    }
};

// Calls `use` with the array's data as a pointer of its type.
template <class Array, class Use>
L2BOX_INLINE void with_type(const Array& array, Use use) {
    const auto as = [&](auto* type) {
        using T = std::remove_pointer_t<decltype(type)>;
        use(static_cast<std::conditional_t<std::is_same_v<Array, l2box_input>, const T, T>*>(array.data));
    };
    switch (array.type) {
        case L2BOX_FLOAT32: return as(static_cast<float*>(nullptr));
        case L2BOX_FLOAT64: return as(static_cast<double*>(nullptr));
        case L2BOX_BFLOAT16: return as(static_cast<Bfloat16*>(nullptr));
        case L2BOX_INT8: return as(static_cast<int8_t*>(nullptr));
        case L2BOX_INT16: return as(static_cast<int16_t*>(nullptr));
        default: return as(static_cast<int32_t*>(nullptr));
    }
}

template <class Array>
double scale_of(const Array& array) {
    return array.scale == 0 ? 1 : array.scale;
}

// A run of `count` elements in each lane's part of an array. An element is `Parts` numbers.
struct Run {
    int64_t first;  // in elements, after each lane's own offset
    ptrdiff_t stride;
    int count;
};

// From one element for each lane, side by side, to a pack for each part.
template <int Parts, class T>
L2BOX_INLINE void convert(const T* from, Pack* to) {
    if constexpr (Parts == 2 && sizeof(T) == 2) {
        using Halves = uint32_t __attribute__((vector_size(4 * kLanes)));
        using Singles = float __attribute__((vector_size(4 * kLanes)));
        Halves both;
        std::memcpy(&both, from, sizeof both);
        if constexpr (std::is_same_v<T, Bfloat16>) {
            to[0] = __builtin_convertvector(Singles(both << 16), Pack);
            to[1] = __builtin_convertvector(Singles(both & 0xFFFF0000U), Pack);
        } else {
            to[0] = __builtin_convertvector(Shorts(both << 16) >> 16, Pack);
            to[1] = __builtin_convertvector(Shorts(both) >> 16, Pack);
        }
    } else if constexpr (Parts == 2 && std::is_same_v<T, Real>) {
        const Pack low = load(from), high = load(from + kLanes);
        to[0] = every_other<0>(low, high);
        to[1] = every_other<1>(low, high);
    } else {
        Real numbers[Parts][kLanes];
        for (int lane = 0; lane < kLanes; ++lane) {
            for (int part = 0; part < Parts; ++part) numbers[part][lane] = static_cast<Real>(from[Parts * lane + part]);
        }
        for (int part = 0; part < Parts; ++part) to[part] = load(numbers[part]);
    }
}

// Asks for the `bytes` that a later pack will read. A call reads more rows by turns than the processor can follow.
L2BOX_INLINE void prefetch(const void* from, size_t bytes) {
    constexpr size_t kPacksAhead = 4, kLine = 64;
    for (size_t line = 0; line < bytes; line += kLine) {  // past the array's end too, which is harmless as an address
        const uintptr_t address = reinterpret_cast<uintptr_t>(from) + kPacksAhead * bytes + line;
        __builtin_prefetch(reinterpret_cast<const void*>(address));  // NOLINT(performance-no-int-to-ptr)
    }
}

// The same as `read`, where the lanes are not adjacent.
template <int Parts>
void read_apart(const l2box_input& array, const Offsets& offsets, Run run, Pack* out, ptrdiff_t out_stride) {
    int64_t starts[kLanes];
    offsets.find(starts);
    if (const int numbers = Parts * run.count; array.type == kOwnType && run.stride == 1 && numbers >= kLanes) {
        const Real* data = static_cast<const Real*>(array.data) + Parts * run.first;
        for (int done = 0; done < numbers; done += kLanes) {
            const int start = std::min(done, numbers - kLanes);  // the last block overlaps the one before
            Pack block[kLanes];
            L2BOX_UNROLL
            for (int lane = 0; lane < kLanes; ++lane) block[lane] = load(data + Parts * starts[lane] + start);
            transpose(block);
            Pack* to = out + start / Parts * out_stride;
            L2BOX_UNROLL
            for (int i = 0; i < kLanes; ++i) to[i / Parts * out_stride + i % Parts] = block[i];
        }
        return;
    }
    with_type(array, [&](const auto* data) {
        std::remove_const_t<std::remove_pointer_t<decltype(data)>> adjacent[Parts * kLanes];
        for (int i = 0; i < run.count; ++i) {
            const auto* from = data + Parts * (run.first + i * run.stride);
            L2BOX_UNROLL
            for (int lane = 0; lane < kLanes; ++lane)
                std::memcpy(adjacent + Parts * lane, from + Parts * starts[lane], Parts * sizeof *data);
            convert<Parts>(adjacent, out + i * out_stride);
        }
    });
}

// Element i goes to out[i * out_stride], and its imaginary part just after.
template <int Parts>
void read(const l2box_input& array, const Offsets& offsets, Run run, Pack* out, ptrdiff_t out_stride = Parts) {
    if (offsets.have_step(1)) {
        with_type(array, [&, first = offsets[0] + run.first](const auto* data) {
            for (int i = 0; i < run.count; ++i) {
                const auto* from = data + Parts * (first + i * run.stride);
                prefetch(from, Parts * sizeof *from * kLanes);
                convert<Parts>(from, out + i * out_stride);
            }
        });
    } else {
        read_apart<Parts>(array, offsets, run, out, out_stride);
    }
    if (array.scale == 0 || array.scale == 1) return;
    const auto scale = static_cast<Real>(array.scale);
    for (int i = 0; i < Parts * run.count; ++i) out[i / Parts * out_stride + i % Parts] *= scale;
}

// Calls `use(run, index)` for the runs of an array's last two axes, [rows][columns]. They are one run if they can be.
template <class Use>
void for_runs(const ptrdiff_t* strides, int rows, int columns, Use use) {
    if (columns == 1) return use(Run{0, strides[0], rows}, 0);
    if (strides[0] == columns * strides[1]) return use(Run{0, strides[1], rows * columns}, 0);
    for (int row = 0; row < rows; ++row) use(Run{row * strides[0], strides[1], columns}, row * columns);
}

}  // namespace l2box::L2BOX_VARIANT
