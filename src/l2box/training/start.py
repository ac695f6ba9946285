"""Where the optimiser starts from."""

from copy import deepcopy
from itertools import product
from typing import Any

import torch
from torch.nn.utils.parametrize import is_parametrized

from l2box import checks
from l2box.admm.model import Unfolded
from l2box.admm.schedule import PENALTIES
from l2box.catalog.kinds import kind_of
from l2box.catalog.saved import load_weights, restore
from l2box.checks.syntax import format_spec
from l2box.detector import Detector
from l2box.evaluation.trial import count
from l2box.files.checkpoints import Checkpoint
from l2box.files.migrations import without_idle_options
from l2box.general.building import layers_of
from l2box.general.model import STAGES
from l2box.link.seeds import generator_for
from l2box.link.settings import CHANNEL_SETTINGS
from l2box.qam import Qam
from l2box.receiver import Receiver
from l2box.training.config import FOR_PENALTIES, MODEL_OPTIONS, Config
from l2box.training.data import Examples

BRANCH_NOISE = 0.4
UPPER_OFFSET = 2.0
SPHERE_OFFSET = -1.5
LINK = ("antennas", "users", "channel", "power_spread", "antennas_per_user")
HOLDS = (0.0, 1.0, 2.0, 4.0, 8.0)  # logarithms of the factors that are tried


def require_same_order(source: Qam, target: Qam) -> None:
    if source.order != target.order:
        raise ValueError(f"init was trained for {source.order}-QAM, but qam is {target.order}")


def inherited(saved: Checkpoint, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the `init` checkpoint that suit a new run with `settings`."""
    # A file from `l2box.save` has no config, but at most the link of the checkpoint that it began as.
    own: Any = saved.config or {
        name: value for name, value in saved.link.items() if name in Config.model_fields and name != "mixture"
    }
    options = dict(saved.detector if saved.kind in ("custom", "receiver") else restore(saved).options)
    own = own | {"detector": saved.kind, "qam": options.pop("qam", own.get("qam", 16))}
    if saved.kind == "unfolded":
        own = without_idle_options(own | {name: options[name] for name in MODEL_OPTIONS if name in options})
        share = min(1, checks.integer("layers", settings.get("layers", own["layers"])) / own["layers"])
        own["shallow"] = own["shallow"] and max(1, round(share * own["shallow"]))
    elif saved.kind == "receiver":
        own["detector"] = saved.config.get("detector") or format_spec(saved.kind, options)
    elif saved.kind != "custom":
        own["detector"] = format_spec(saved.kind, options)
    dropped = ["trainer", "freeze", "init", "loss", "validation_seed"]
    dropped += CHANNEL_SETTINGS if "channel" in settings else ()
    if isinstance(own.get("snr"), list) and any(settings.get(name, own.get(name)) != own.get(name) for name in LINK):
        dropped += ["snr", "validation_channels"]  # they suited another link
    if saved.kind != "receiver":
        require_same_order(Qam(own["qam"]), Qam(settings.get("qam", own["qam"])))
    elif "qam" in settings:  # a receiver serves any order, and is now meant for this one
        dropped.append("mixed_orders")
    dropped += FOR_PENALTIES if "learn" in settings else ()
    # The same seed would replay the batches that the checkpoint has already learned from.
    seed = checks.integer("seed", own.get("seed", 0), 0, checks.MAX_SEED) % checks.MAX_SEED + 1
    return {name: value for name, value in own.items() if name not in dropped} | {"seed": seed}


def check_trainable(detector: Detector | Receiver, config: Config) -> None:
    parameters = list(detector.parameters())
    if not parameters:
        raise ValueError(f"{detector.title} has no parameters to train; `l2box tune` searches a baseline's constants")
    if not any(each.requires_grad for each in parameters):
        raise ValueError(
            f"the parameters of {detector.title} are all frozen: start from a checkpoint with init, "
            "or call requires_grad_() on the detector"
        )
    if detector.qam != Qam(config.qam):
        raise ValueError(f"{detector.title} detects {detector.qam.plain}-QAM, but qam is {config.qam}")
    for link in (link for kind in config.kinds for link in (*kind.links.smallest, *kind.links.largest)):
        detector.check_size(link.antennas, link.users)


def start_from(saved: Checkpoint, detector: Any, examples: Examples) -> None:
    """Give `detector` a checkpoint's weights. Only unfolded layers can take those of another shape."""
    if saved.kind == "unfolded" and isinstance(layers_of(detector), Unfolded):
        source = restore(saved)
        if layers_of(detector).layers > layers_of(source).layers:
            deepen(layers_of(source), layers_of(detector), examples)
        else:
            copy_schedule(layers_of(source), layers_of(detector), _spread(layers_of(source), layers_of(detector)))
        for name in STAGES if source.options.get("blend") and detector.options.get("blend") else ():
            getattr(detector, name).load_state_dict(getattr(source, name).state_dict())
    elif saved.kind != "custom" and kind_of(detector) not in ("custom", saved.kind):
        raise ValueError(f"init is a checkpoint of {saved.kind}, and cannot start {detector.title}")
    elif isinstance(detector, Receiver):
        detector.load_state_dict(load_weights(saved, deepcopy(detector), given=True).state_dict())
    elif saved.kind != "custom" and saved.detector.get("iterations") != detector.options.get("iterations"):
        raise ValueError(f"init has {saved.detector['iterations']} layers, and this run must have as many")
    else:
        detector.load_state_dict(restore(saved, into=deepcopy(detector)).state_dict())


@torch.no_grad()
def copy_schedule(source: Unfolded, target: Unfolded, layers: torch.Tensor) -> None:
    """Give `target` the scalars of these `layers` of `source`, repeated over its branches."""
    require_same_order(source.qam, target.qam)
    if source.state_dict().keys() - target.state_dict().keys():
        needed = ["learn: all", *(name for name in ("by_precision", "feedback") if source.options[name])]
        raise ValueError(f"init has learned more than this run would keep, so it needs {' and '.join(needed)}")
    branches = torch.arange(target.branches) % source.branches
    for name, offsets in source.schedule.offsets.items():
        target.schedule.offsets[name].copy_(offsets[layers][..., branches])
    for name in PENALTIES:
        ratio = source.schedule.untrained(name)[layers][..., branches] / target.schedule.untrained(name)
        target.schedule.offsets[name] += ratio.log()
    target.readout.load_state_dict(source.readout.state_dict(), strict=False)
    if source.feedback is not None and target.feedback is not None:
        weights = source.feedback.state_dict()
        target.feedback.load_state_dict(weights | {"hidden_bias": weights["hidden_bias"][layers]})


@torch.no_grad()
def deepen(source: Unfolded, target: Unfolded, examples: Examples) -> None:
    """Give `target` all the layers of `source`, and further ones that keep their answer or improve it.

    The new layers repeat the penalties of the one before them, with a larger rho_box, which holds x where it is.
    Of a few places and sizes, those with the fewest validation errors are taken.
    """
    old, added, offsets = torch.arange(source.layers), target.layers - source.layers, target.schedule.offsets

    def errors(choice: tuple[int, float]) -> int:
        place, hold = choice
        copy_schedule(source, target, old.repeat_interleave(1 + added * (old == place - 1)))
        for name in offsets.keys() - set(PENALTIES):
            offsets[name][place : place + added] = -name.startswith("relax")  # a projection then leaves x as it is
        offsets["rho_box"][place : place + added] += hold
        return count({"": target}, examples.validation)[""].bit_errors

    places = sorted({max(1, source.layers - back) for back in (0, 1, 2, source.layers // 2)}, reverse=True)
    errors(min(product(places, HOLDS), key=errors))


def _spread(source: Unfolded, target: Unfolded) -> torch.Tensor:
    """The layer of `source` for each of `target`. The one that ends a shallow pass goes on ending it."""
    if 0 < source.shallow < source.layers and 0 < target.shallow < target.layers:
        parts = [(0, source.shallow, target.shallow), (source.shallow, source.layers, target.layers - target.shallow)]
        # Counted from the end, so that a part of one layer takes the last.
        return torch.cat([torch.linspace(end - 1, first, count).flip(0) for first, end, count in parts]).round().long()
    return torch.linspace(0, source.layers - 1, target.layers).round().long()


@torch.no_grad()
def leave_untrained_point(layers: Unfolded, config: Config) -> None:
    """Leave the untrained point where gradient descent cannot. A schedule that has been set or tied stays as it is."""
    if not is_parametrized(layers.schedule.offsets):
        if config.staircase and config.init is None and not any(each.any() for each in layers.schedule.parameters()):
            climb_staircase(layers)
        separate_branches(layers, config.seed)


def climb_staircase(detector: Unfolded) -> None:
    """Hold the upper planes more firmly than the lowest, and with learn="all" make them slice their sum together.

    That is a better basin than the analytical algorithm's. From there, gradient descent often gives up the sphere.
    """
    offsets = detector.schedule.offsets
    if detector.qam.planes == 1 or not all(each.requires_grad for each in offsets.values()):
        return
    offsets["rho_box"][:, 1:] += UPPER_OFFSET
    if detector.learn == "all":
        offsets["carry"] += 1
        offsets["look_ahead"] += 1
        offsets["rho_sphere"] += SPHERE_OFFSET
    else:
        offsets["rho_sphere"][:, 1:] += UPPER_OFFSET


def separate_branches(detector: Unfolded, seed: int) -> None:
    """Add noise to the penalties of each branch that repeats an earlier one: equal branches would stay equal."""
    table = torch.stack(list(detector.schedule().values())).flatten(0, 2).T
    repeats = (table[:, None] == table).all(-1).tril(-1).any(-1)
    generator = generator_for(seed, "train", 0, "branches")
    for name in PENALTIES:
        offsets = detector.schedule.offsets[name]
        if offsets.requires_grad:
            offsets += BRANCH_NOISE * repeats * torch.randn(offsets.shape, generator=generator).to(offsets)
