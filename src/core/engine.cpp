// Compiled once for each instruction set and precision. L2BOX_VARIANT names the namespace, and L2BOX_REAL the type.
#include "engine.hpp"

#include "batching.hpp"

namespace l2box::L2BOX_VARIANT {
namespace {

size_t workspace_size(const Call& call) {
    Arena arena(nullptr);
    const Batcher measured(arena, call);
    return arena.size();
}

void run(const Call& call, void* workspace) {
    Arena arena(workspace);
    Batcher(arena, call).run();
}

}  // namespace

extern const Engine engine;
const Engine engine{workspace_size, run};

}  // namespace l2box::L2BOX_VARIANT
