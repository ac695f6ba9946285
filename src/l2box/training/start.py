"""Where the optimiser starts from."""

import math
from copy import deepcopy
from typing import Any

import torch

from l2box import checks
from l2box.admm.model import Unfolded
from l2box.catalog import kind_of, load_weights, restore
from l2box.detector import Detector
from l2box.files.checkpoints import Checkpoint
from l2box.general.model import DEFAULTS, STAGES, General
from l2box.link.link import CHANNEL_SETTINGS
from l2box.link.seeds import generator_for
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.syntax import format_spec
from l2box.training.config import UNFOLDED_OPTIONS
from l2box.training.settings import KEYS

BRANCH_NOISE = 0.4
TOP_BOX_OFFSET = 2.0
SPHERE_OFFSET = -1.5


def require_same_order(source: Qam, target: Qam) -> None:
    if source.order != target.order:
        raise ValueError(f"init was trained for {source.order}-QAM, but qam is {target.order}")


def inherited(saved: Checkpoint, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the `init` checkpoint that suit a new run with `settings`."""
    # A file from `l2box.save` has no config, but at most the link of the checkpoint that it began as.
    own = saved.config or {name: value for name, value in saved.link.items() if name in KEYS and name != "mixture"}
    options = dict(saved.detector if saved.kind in ("custom", "receiver") else restore(saved).options)
    own = own | {"detector": saved.kind, "qam": options.pop("qam", own.get("qam", 16))}
    if saved.kind == "unfolded":
        own |= {name: (DEFAULTS | options)[name] for name in UNFOLDED_OPTIONS}
        if own["shallow"] and "layers" in settings:
            share = own["shallow"] / own["layers"]
            own["shallow"] = max(1, round(share * checks.integer("layers", settings["layers"])))
    elif saved.kind == "receiver":
        own["detector"] = saved.config.get("detector") or format_spec(saved.kind, options)
    elif saved.kind != "custom":
        own["detector"] = format_spec(saved.kind, options)
    dropped = ["trainer", "freeze", "init", "loss", "validation_seed"]
    dropped += CHANNEL_SETTINGS if "channel" in settings else ()
    if saved.kind != "receiver":
        require_same_order(Qam(own["qam"]), Qam(settings.get("qam", own["qam"])))
    elif "qam" in settings:  # a receiver serves any order, and is now meant for this one
        dropped.append("mixed_orders")
    dropped += ["lr"] if "learn" in settings else []
    # The same seed would replay the batches that the checkpoint has already learned from.
    seed = checks.integer("seed", own.get("seed", 0), 0, checks.MAX_SEED) % checks.MAX_SEED + 1
    return {name: value for name, value in own.items() if name not in dropped} | {"seed": seed}


def start_from(saved: Checkpoint, detector: Detector | Receiver) -> None:
    """Give `detector` a checkpoint's weights. Only the unfolded detector can take those of another shape."""
    if saved.kind == kind_of(detector) == "unfolded":
        assert isinstance(detector, General)
        copy_schedule(restore(saved), detector)
    elif isinstance(detector, Receiver):
        detector.load_state_dict(load_weights(saved, deepcopy(detector), given=True).state_dict())
    else:
        detector.load_state_dict(restore(saved, into=deepcopy(detector)).state_dict())


@torch.no_grad()
def copy_schedule(source: General, target: General) -> None:
    """Give `target` the scalars of `source`, stretched over its layers and repeated over its branches."""
    require_same_order(source.qam, target.qam)
    if source.learn == "all" and target.learn != "all":
        raise ValueError("init learned all its scalars, so it needs learn: all")
    layers = _stretched(source, target)
    branches = torch.arange(target.branches) % source.branches
    for name, offsets in source.schedule.offsets.items():
        target.schedule.offsets[name].copy_(offsets[layers][..., branches])
    for name, constants in source.schedule.constants.items():
        for plane, (old, new) in enumerate(zip(constants, target.schedule.constants[name], strict=True)):
            target.schedule.offsets[name][:, plane] += math.log(old / new)
    if source.learn == "all":
        target.readout.load_state_dict(source.readout.state_dict())
    for name in STAGES if source.is_learned and target.is_learned else ():
        getattr(target, name).load_state_dict(getattr(source, name).state_dict())


def _stretched(source: Unfolded, target: Unfolded) -> torch.Tensor:
    """The layer of `source` for each of `target`. The one that ends a shallow pass goes on ending it."""
    if 0 < source.shallow < source.layers and 0 < target.shallow < target.layers:
        parts = [(0, source.shallow, target.shallow), (source.shallow, source.layers, target.layers - target.shallow)]
        # Counted from the end, so that a part of one layer takes the last.
        return torch.cat([torch.linspace(end - 1, first, count).flip(0) for first, end, count in parts]).round().long()
    return torch.linspace(0, source.layers - 1, target.layers).round().long()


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
