// What one pooled list holds: its head's window, and a path from each point of that. Weights are as in turns.hpp.
#pragma once

#include "qam.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr int kListPaths = kWindow * kWindow;

// One axis of a list's head.
struct Window {
    int count;
    Pack first;                                              // counted from the lowest level
    Pack errors[kWindow], weights[kWindow], codes[kWindow];  // with which the paths start
    Pack sums[kWindow];
    Pack top, inside, outside;  // the greatest weight of any level, and the sums over that
};

struct Leaf {
    Pack weight;
    Pack codes[2];  // its real and its imaginary levels, counted from the lowest, with a digit for each user

    L2BOX_INLINE Ints level(int a) const { return to_ints(codes[a % 2]) >> kMaxPlanes * (a / 2) & (kMaxSide - 1); }

    L2BOX_INLINE void keep_better(const Leaf& other) {
        codes[0] = other.weight > weight ? other.codes[0] : codes[0];
        codes[1] = other.weight > weight ? other.codes[1] : codes[1];
        weight = max(other.weight, weight);
    }
};

struct Path {
    Leaf end;                       // its latest node, and in the end its leaf
    Pack gaps[2];                   // of its last turn
    Pack passed[kPooledUsers - 2];  // the weight of what it passed by in each earlier one
};

struct List {
    Window windows[2];
    Path paths[kListPaths];
    Leaf leaders[2];  // its best leaf, and the next
};

}  // namespace l2box::L2BOX_VARIANT
