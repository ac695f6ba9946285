// Between the caller's arrays, of any type and strides, and packs.
#pragma once

#include <algorithm>

#include "l2box.h"
#include "packs.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int kOwnType = kIsSingle ? L2BOX_FLOAT32 : L2BOX_FLOAT64;

constexpr double kMostInt = 0x7FFFFF80;  // the largest int32 that a float holds

// An index or an offset for each lane.
struct Places {
    int64_t at[kLanes];

    Places operator*(int64_t stride) const {
        Places scaled{};
        for (int lane = 0; lane < kLanes; ++lane) scaled.at[lane] = at[lane] * stride;
        return scaled;
    }
    Places operator+(Places other) const {
        for (int lane = 0; lane < kLanes; ++lane) other.at[lane] += at[lane];
        return other;
    }
};

// The upper half of a float.
struct Bfloat16 {
    uint16_t bits;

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

// Element i goes to out[i * out_stride], and its imaginary part just after.
template <int Parts>
void read(const l2box_input& array, const Places& offsets, Run run, Pack* out, ptrdiff_t out_stride = Parts) {
    const int numbers = Parts * run.count;
    if (array.type == kOwnType && run.stride == 1 && numbers >= kLanes) {
        const Real* data = static_cast<const Real*>(array.data) + Parts * run.first;
        for (int done = 0; done < numbers; done += kLanes) {
            const int start = std::min(done, numbers - kLanes);  // the last block overlaps the one before
            Pack block[kLanes];
            L2BOX_UNROLL
            for (int lane = 0; lane < kLanes; ++lane) block[lane] = load(data + Parts * offsets.at[lane] + start);
            transpose(block);
            Pack* to = out + start / Parts * out_stride;
            L2BOX_UNROLL
            for (int i = 0; i < kLanes; ++i) to[i / Parts * out_stride + i % Parts] = block[i];
        }
    } else {
        with_type(array, [&](const auto* data) {
            for (int i = 0; i < numbers; ++i) {
                const auto* from = data + (Parts * (run.first + i / Parts * run.stride) + i % Parts);
                Pack x{};
                L2BOX_UNROLL
                for (int lane = 0; lane < kLanes; ++lane) x[lane] = static_cast<Real>(from[Parts * offsets.at[lane]]);
                out[i / Parts * out_stride + i % Parts] = x;
            }
        });
    }
    if (const auto scale = static_cast<Real>(scale_of(array)); scale != 1) {
        for (int i = 0; i < numbers; ++i) out[i / Parts * out_stride + i % Parts] *= scale;
    }
}

// Scales, limits and rounds `numbers` in place, and writes the lanes that are `wanted`.
template <int Parts>
void write(const l2box_output& array, const Places& offsets, Run run, Mask wanted, Pack* numbers) {
    const int count = Parts * run.count;
    const unsigned lanes = lanes_of(wanted);
    with_type(array, [&](auto* data) {
        using T = std::remove_pointer_t<decltype(data)>;
        double most = 1e38;
        if constexpr (std::is_integral_v<T>) most = std::min<double>(std::numeric_limits<T>::max(), kMostInt);
        const auto limit = static_cast<Real>(array.limit == 0 ? most : std::min(array.limit, most));
        const auto scale = static_cast<Real>(scale_of(array));
        for (int i = 0; i < count; ++i) {
            numbers[i] = clip(numbers[i] * scale, limit);
            if (std::is_integral_v<T>) numbers[i] += numbers[i] < 0 ? splat(-0.5) : splat(0.5);  // the cast truncates
        }
        if constexpr (std::is_same_v<T, Real>) {
            if (run.stride == 1 && count >= kLanes) {
                for (int done = 0; done < count; done += kLanes) {
                    const int start = std::min(done, count - kLanes);
                    Pack block[kLanes];
                    L2BOX_UNROLL
                    for (int i = 0; i < kLanes; ++i) block[i] = numbers[start + i];
                    transpose(block);
                    L2BOX_UNROLL
                    for (int lane = 0; lane < kLanes; ++lane) {
                        if (lanes >> lane & 1)
                            store(data + Parts * (offsets.at[lane] + run.first) + start, block[lane]);
                    }
                }
                return;
            }
        }
        for (int lane = 0; lane < kLanes; ++lane) {
            if (!(lanes >> lane & 1)) continue;
            T* to = data + Parts * (offsets.at[lane] + run.first);
            for (int i = 0; i < count; ++i) to[Parts * (i / Parts * run.stride) + i % Parts] = T(numbers[i][lane]);
        }
    });
}

// Calls `use(run, index)` for the runs of an array's last two axes, [rows][columns]. They are one run if they can be.
template <class Use>
void for_runs(const ptrdiff_t* strides, int rows, int columns, Use use) {
    if (columns == 1) return use(Run{0, strides[0], rows}, 0);
    if (strides[0] == columns * strides[1]) return use(Run{0, strides[1], rows * columns}, 0);
    for (int row = 0; row < rows; ++row) use(Run{row * strides[0], strides[1], columns}, row * columns);
}

}  // namespace l2box::L2BOX_VARIANT
