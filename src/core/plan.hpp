// Which stages a call runs. See general/plans.py.
#pragma once

#include "engine.hpp"
#include "narrow.hpp"
#include "pair.hpp"

namespace l2box::L2BOX_VARIANT {

struct Plan {
    bool is_soft;
    bool searches;  // whether anything follows the layers
    bool is_few, is_pair = false, is_exhaustive = false;
    bool has_layers, is_narrow = false, is_bitwise = false;
    int bits = 0;   // of one vector
    int paths = 0;  // of the first wide search, or 0 for none
    int restarts = 0;

    explicit Plan(const Call& call) {
        const l2box_model& model = call.model;
        const l2box_batch& batch = call.batch;
        is_soft = batch.llr.data != nullptr;
        searches = model.kind == Kind::kSearch || (model.kind == Kind::kLayers && model.searches);
        is_few = batch.users <= kFewUsers;
        has_layers = model.kind == Kind::kLayers && !(searches && is_few && model.skips_layers && batch.noise.data);
        if (!searches) return;

        for (int u = 0; u < batch.users; ++u) bits += batch.bits_per_symbol ? batch.bits_per_symbol[u] : model.bits;
        is_pair = model.kind == Kind::kLayers && batch.users <= 2 && model.planes <= kMaxPairPlanes;
        paths = is_pair ? 0 : call.effort.paths;
        is_exhaustive = bits <= 16 && paths >= 1 << bits;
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
};

}  // namespace l2box::L2BOX_VARIANT
