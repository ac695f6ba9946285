// An engine is the whole pipeline, compiled for one instruction set and one precision.
#pragma once

#include "model.hpp"

namespace l2box {

// A batch that has been checked, with its defaults filled in.
struct Call {
    const l2box_model& model;
    l2box_batch batch;
    Effort effort;
    bool is_double;  // whether y or h is

    bool is_cancelled() const { return batch.cancel != nullptr && __atomic_load_n(batch.cancel, __ATOMIC_RELAXED); }
};

struct Engine {
    size_t (*workspace_size)(const Call&);
    void (*run)(const Call&, void* workspace);  // on the vectors whose status is L2BOX_PENDING
};

}  // namespace l2box
