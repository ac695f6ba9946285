"""Where the optimiser starts from."""

import math

import torch

from l2box.admm.model import Unfolded
from l2box.link.seeds import generator_for
from l2box.qam import Qam

BRANCH_NOISE = 0.4
TOP_BOX_OFFSET = 2.0
SPHERE_OFFSET = -1.5


def require_same_order(source: Qam, target: Qam) -> None:
    if source != target:
        raise ValueError(f"init was trained for {source.order}-QAM, but qam is {target.order}")


@torch.no_grad()
def copy_schedule(source: Unfolded, target: Unfolded) -> None:
    """Give `target` the scalars of `source`, stretched over its layers and repeated over its branches."""
    require_same_order(source.qam, target.qam)
    if source.learn == "all" and target.learn != "all":
        raise ValueError("init learned all its scalars, so it needs learn: all")
    layers = torch.linspace(0, source.layers - 1, target.layers).round().long()
    branches = torch.arange(target.branches) % source.branches
    for name, offsets in source.schedule.offsets.items():
        target.schedule.offsets[name].copy_(offsets[layers][..., branches])
    for name, constants in source.schedule.constants.items():
        for plane, (old, new) in enumerate(zip(constants, target.schedule.constants[name], strict=True)):
            target.schedule.offsets[name][:, plane] += math.log(old / new)
    if source.learn == "all":
        target.readout.load_state_dict(source.readout.state_dict())


@torch.no_grad()
def climb_staircase(detector: Unfolded) -> None:
    """Make the planes slice their sum together.

    This is a better basin than the analytical algorithm's, and gradient descent does not reach it from there.
    """
    offsets = detector.schedule.offsets
    if detector.learn != "all" or detector.qam.planes == 1 or not all(each.requires_grad for each in offsets.values()):
        return
    offsets["carry"] += 1
    offsets["look_ahead"] += 1
    offsets["rho_box"][:, 1:] += TOP_BOX_OFFSET
    offsets["rho_sphere"] += SPHERE_OFFSET


@torch.no_grad()
def separate_branches(detector: Unfolded, seed: int) -> None:
    """Add noise to the penalties of each branch that repeats an earlier one: equal branches would stay equal."""
    table = detector.schedule(next(detector.parameters())).flatten(0, 2).T
    repeats = (table[:, None] == table).all(-1).tril(-1).any(-1)
    generator = generator_for(seed, "train", 0, "branches")
    for name in detector.schedule.constants:
        offsets = detector.schedule.offsets[name]
        if offsets.requires_grad:
            offsets += BRANCH_NOISE * repeats * torch.randn(offsets.shape, generator=generator).to(offsets)
