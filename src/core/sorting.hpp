// Sorting and picking among the narrow search's paths, in every lane at once.
#pragma once

#include <utility>

#include "packs.hpp"

namespace l2box::L2BOX_VARIANT {

// Batcher's odd-even merge sort, as the pairs that it compares.
struct SortingNetwork {
    int low[63], high[63], count = 0;

    constexpr SortingNetwork() : low(), high() {
        for (int run = 1; run < kNarrowPaths; run *= 2) {
            for (int gap = run; gap > 0; gap /= 2) {
                for (int i = gap % run; i + gap < kNarrowPaths; ++i) {
                    if ((i - gap % run) / gap % 2 == 1 || i / (2 * run) != (i + gap) / (2 * run)) continue;
                    low[count] = i;
                    high[count++] = i + gap;
                }
            }
        }
    }
};

template <int... Pair>
L2BOX_INLINE void sort_keys(Pack* keys, std::integer_sequence<int, Pair...> /*pairs*/) {
    constexpr SortingNetwork kNetwork;
    const auto order = [](Pack& low, Pack& high) {
        const Pack least = min(low, high);
        high = max(high, low);
        low = least;
    };
    (order(keys[kNetwork.low[Pair]], keys[kNetwork.high[Pair]]), ...);
}

inline void sort_keys(Pack* keys) { sort_keys(keys, std::make_integer_sequence<int, SortingNetwork().count>()); }

// Each lane's own entry of `Count` rows, by a tree of blends. The index lies in `key`, from bit `First` up.
template <int First, int Count = kNarrowPaths>
L2BOX_INLINE Pack pick(const Pack* rows, Pack key) {
    if constexpr (Count == 1) {
        return rows[0];
    } else {
        constexpr int kBit = First + __builtin_ctz(Count) - 1;
        const Ints is_upper = Ints(Words(key) << (8 * sizeof(Real) - 1 - kBit));
        const Pack lower = pick<First, Count / 2>(rows, key), upper = pick<First, Count / 2>(rows + Count / 2, key);
        return is_upper < 0 ? upper : lower;
    }
}

}  // namespace l2box::L2BOX_VARIANT
