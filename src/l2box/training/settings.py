"""Every setting of a run, declared once for configs and flags. Nothing here imports torch, so `--help` is quick."""
# ruff: noqa: RUF009

from dataclasses import dataclass, field, fields
from typing import Any

TRAINER_OPTIONS = ("accelerator", "devices", "num_nodes", "strategy", "max_time", "profiler", "log_every_n_steps")
LINK, DRAWS, UNFOLDED, TRAINING = "link", "draws", "the unfolded detector", "training"


def _setting(group: str, default: Any, about: str, **flag: Any) -> Any:
    """A field that is also a flag. `flag` holds further keywords for argparse."""
    return field(default=default, metadata={"group": group, "help": about, "flag": flag})


@dataclass
class Settings:
    """The settings as given. `Config` checks them, and docs/training.md explains them."""

    antennas: Any = _setting(LINK, 64, "receive antennas; this and other numbers may be ranges, such as 16..64")
    antennas_per_user: Any = _setting(LINK, None, "in place of --antennas")
    users: Any = _setting(LINK, 32, "users, or streams")
    qam: Any = _setting(LINK, 16, "2, 4, 16, 64, 256 or 1024, or an order for each user")
    channel: Any = _setting(
        LINK,
        "rayleigh",
        "a model or file as for `l2box ber`, or with ranges, as in kronecker:rx=0..0.9; repeat it for a mixture",
        type=str,
        action="append",
    )
    vectors_per_channel: int = _setting(LINK, 16, "vectors that share a channel")
    power_spread: Any = _setting(LINK, 0.0, "dB between the weakest and the strongest user")
    power_control: bool = _setting(LINK, False, "give every column of h one energy")
    estimation_error: Any = _setting(LINK, None, "dB of error per entry of h, such as -20")
    slot: Any = _setting(
        LINK, None, "for --detector receiver: as for `l2box ber`, or nr:prbs=2..8:speed=0..15", type=str
    )
    interferers: Any = _setting(LINK, 0, "with a slot, further transmitters like the users")
    adc_bits: Any = _setting(LINK, None, "quantise each real axis of y with 1 to 16 bits; inf for none")

    snr: Any = _setting(
        DRAWS, None, "a range in dB, or auto to follow each channel (17..23, or auto for a mixture)", type=str
    )
    margin: Any = _setting(
        DRAWS, None, "under --snr auto, the capacity to spare, in bits a user (0.75..2.25; -2..1 for slots)"
    )
    unstated_error: float = _setting(DRAWS, 0.0, "the share of steps in which n0 leaves out the estimation error")
    mixed_orders: float = _setting(DRAWS, 0.0, "the share of steps in which users have random orders up to --qam")
    priors: float = _setting(DRAWS, 0.0, "the share of steps in which the detector gets priors")
    channels_per_step: int = _setting(DRAWS, 8, "for each process")
    mixture: Any = None  # kinds of link: each has a name, a weight, and its own values for the settings above

    layers: int = _setting(UNFOLDED, 20, "unrolled iterations")
    learn: str = _setting(UNFOLDED, "penalties", "which scalars to learn", choices=("penalties", "all"))
    rho_box: Any = _setting(UNFOLDED, None, "the untrained rho_1q, such as 0.27,0.39")
    rho_sphere: Any = _setting(UNFOLDED, None, "the untrained rho_2q")
    equilibrate: bool = _setting(UNFOLDED, False, "for users of unequal power")
    branches: int = _setting(UNFOLDED, 1, "schedules that share one factorisation")
    guard: bool = _setting(UNFOLDED, False, "add the least-squares solution as a candidate")
    search: int = _setting(UNFOLDED, 0, "survivors of the tree search after the layers")
    restarts: int = _setting(UNFOLDED, 0, "the most times that a vector in doubt starts again")
    shallow: int = _setting(UNFOLDED, 0, "the layers that run on easy sizes; 0 for all")
    blend: bool = _setting(UNFOLDED, False, "with --search, learn the gate, the search's start and the LLRs too")
    price: float = _setting(UNFOLDED, 1e-4, "the symbol errors that a path or a layer must mend, to be spent")
    skip_layers: bool = _setting(UNFOLDED, False, "with --search, run no layers for 16 users or fewer")
    llr_weight: float = _setting(UNFOLDED, 0.0, "how much the soft output's loss moves the layers")
    staircase: bool = _setting(UNFOLDED, True, "with --learn all, start from the staircase schedule")
    freeze: Any = _setting(UNFOLDED, (), "scalars to leave as they start, such as carry,look_ahead", type=str)

    detector: str = _setting(TRAINING, "unfolded", "unfolded, oampnet, receiver, or your own my_module:Class", type=str)
    loss: str = "default"  # or "custom", for a function from Python
    steps: int = _setting(TRAINING, 1000, "optimiser steps")
    seed: int = _setting(TRAINING, 0, "of the training draws")
    lr: Any = _setting(TRAINING, None, "the peak learning rate (0.05 for the penalties alone, and otherwise 0.02)")
    loss_floor: float = _setting(TRAINING, 3e-3, "a cross-entropy below this counts as solved")
    middle_weight: float = _setting(TRAINING, 0.0, "the weight of the loss at the middle layer")
    init: Any = _setting(TRAINING, None, "a checkpoint to start from; without CONFIG, its settings too", type=str)
    validate_every: int = _setting(TRAINING, 100, "steps between validations, each of which is saved")
    validation_channels: int = _setting(TRAINING, 128, "the size of the validation set")
    validation_seed: int = _setting(TRAINING, 0, "of the validation set and the last table, which runs thus share")
    trainer: dict[str, Any] = field(default_factory=dict)


KEYS = tuple(each.name for each in fields(Settings))


def keys_of(*groups: str) -> tuple[str, ...]:
    """The settings in these groups."""
    return tuple(each.name for each in fields(Settings) if each.metadata.get("group") in groups)
