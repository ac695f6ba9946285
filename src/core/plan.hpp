// Which stages a call runs. See general/plans.py.
#pragma once

#include "engine.hpp"
#include "narrow.hpp"

namespace l2box::L2BOX_VARIANT {

struct Plan {
    bool is_soft;
    bool searches;  // whether anything follows the layers
    bool is_few, is_exhaustive = false;
    bool has_layers, is_narrow = false, is_bitwise = false;
    int bits = 0;   // of one vector
    int paths = 0;  // of the first wide search, or 0 for none
    int restarts = 0;
    bool is_small, is_exact = false;   // whether small.hpp does the work, and whether its lists are exact
    bool is_streamed, decides;         // whether stream.hpp does it, and whether symbols are wanted
    int window = 0, pooled_paths = 0;  // of those lists, and of the search that may follow them

    explicit Plan(const Call& call) {
        const l2box_model& model = call.model;
        const l2box_batch& batch = call.batch;
        is_soft = batch.llr.data != nullptr;
        searches = model.kind == Kind::kSearch || (model.kind == Kind::kLayers && model.searches);
        is_few = batch.users <= kFewUsers;
        has_layers = model.kind == Kind::kLayers && !(searches && is_few && model.skips_layers && batch.noise.data);
        is_small = model.kind == Kind::kMmse && batch.users <= kPooledUsers;
        is_streamed = is_small && batch.prior.data == nullptr;
        decides = batch.symbols.data != nullptr || batch.estimate.data != nullptr;
        if (!searches) return;

        for (int u = 0; u < batch.users; ++u) bits += batch.bits_per_symbol ? batch.bits_per_symbol[u] : model.bits;
        is_exhaustive = bits <= 16 && call.effort.paths >= 1 << bits;
        if (model.kind == Kind::kLayers && batch.users <= kPooledUsers && plan_pooled(call)) return;
        paths = call.effort.paths;
        is_narrow = model.kind == Kind::kLayers && is_few && paths >= kNarrowPaths && !is_exhaustive;
        is_bitwise = model.blends && model.planes == 1;
        if (paths > 0 && !is_exhaustive)
            restarts = is_few ? std::min(call.effort.restarts, kFewRestarts) : call.effort.restarts;
        users_ = batch.users;
    }

    // Of search number `turn`, where 0 is the first wide one.
    int paths_at(int turn) const { return std::min({paths << std::min(turn, 2), kMaxPaths, kMaxPathEntries / users_}); }

  private:
    int users_ = 1;

    // Returns whether the pooled lists serve this call.
    bool plan_pooled(const Call& call) {
        const int users = call.batch.users, side = 1 << call.model.planes;
        const bool is_fast = call.effort.paths == 0;
        const bool is_whole = users == 1 || (users == 2 && !is_fast && side <= kExactSide);
        const int width = is_whole ? side : std::min(side, users > 2 && is_fast ? kFastWindow : kWindow);
        is_exact = users <= 2 && width == side;
        const bool is_mixed = bits < users * call.model.bits;
        const bool needs_tree =
            call.batch.noise.data == nullptr || (side > kWindow && (is_mixed || call.effort.paths > kPooledPaths));
        is_small = (users <= call.batch.antennas && !needs_tree) || is_exact || is_fast;
        const bool is_folded = side >= 4 && bits == 2 * call.model.bits;
        is_streamed = is_exact && call.batch.prior.data == nullptr && (users == 1 || is_folded);
        window = is_small ? width : 0;
        pooled_paths = is_small && !is_exact ? call.effort.paths : 0;
        return is_small;
    }
};

}  // namespace l2box::L2BOX_VARIANT
