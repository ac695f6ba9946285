// Which part of a caller's array each lane holds.
#pragma once

#include <cstddef>

#include "packs.hpp"

namespace l2box::L2BOX_VARIANT {

// An index for each lane.
struct Places {
    static constexpr int64_t kUneven = -1;

    int64_t at[kLanes];
    int64_t step;  // from each lane's index to the next one's, or kUneven

    L2BOX_INLINE void set_evenly(int64_t first, int64_t even_step) {
        step = even_step;
        for (int lane = 0; lane < kLanes; ++lane) at[lane] = first + lane * step;
    }

    // Once `at` is set.
    void find_step() {
        step = at[1] - at[0];
        for (int lane = 1; lane < kLanes; ++lane) step = at[lane] - at[lane - 1] == step && step >= 0 ? step : kUneven;
    }
};

// Where each lane's part begins: a sum of two indices, each times its stride. It is found only when it is needed,
// since in a stack's arrays the lanes are adjacent, and then the first one's is enough.
struct Offsets {
    const Places& outer;
    ptrdiff_t outer_stride;
    const Places& inner;
    ptrdiff_t inner_stride;

    L2BOX_INLINE int64_t operator[](int lane) const {
        return outer.at[lane] * outer_stride + inner.at[lane] * inner_stride;
    }

    // Whether each lane's part begins `elements` after the one before.
    L2BOX_INLINE bool have_step(int64_t elements) const {
        const bool are_even = (outer.step >= 0 || outer_stride == 0) && (inner.step >= 0 || inner_stride == 0);
        return are_even && outer.step * outer_stride + inner.step * inner_stride == elements;
    }

    L2BOX_INLINE void find(int64_t (&all)[kLanes]) const {
        for (int lane = 0; lane < kLanes; ++lane) all[lane] = (*this)[lane];
    }
};

L2BOX_INLINE Offsets operator*(const Places& places, ptrdiff_t stride) { return {places, stride, places, 0}; }

}  // namespace l2box::L2BOX_VARIANT
