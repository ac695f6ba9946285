"""Every setting of a run, declared once for configs, flags and checks. Nothing here imports torch."""

from typing import Annotated, Any

from pydantic import Field, create_model

from l2box import checks
from l2box.admm.options import LayerOptions
from l2box.checks.settings import Count, Flag, Positive, Seed, Settings, Share, Text, Weight, checked
from l2box.checks.syntax import parse_range, parse_snr_ends
from l2box.general.options import SearchOptions
from l2box.link.settings import LinkSettings

AUTO = "auto"
CUSTOM = "custom"  # stands for a detector or a loss that the caller supplies: a file never names code


def _range(name: str, value: Any) -> Any:
    """A number, or `low..high`."""
    if value is None:
        return None
    low, high = (int(end) if float(end).is_integer() else end for end in parse_range(name, value))
    return low if low == high else f"{low}..{high}"


def _snr(name: str, value: Any) -> Any:
    if value is None or str(value).strip().lower() == AUTO:
        return value and AUTO
    return list(parse_snr_ends(value.replace("..", ":") if isinstance(value, str) else value))


def _devices(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [checks.integer(name, index, 0, 1024) for index in value]
    return value if value == AUTO else checks.integer(name, value, 1, 1024)


def _count(name: str, value: Any) -> Any:
    return None if value is None else checks.integer(name, value)


def _loss(name: str, value: Any) -> Any:
    if value not in ("default", CUSTOM):
        raise ValueError(f"{name} must be a function (detection, batch), given in Python, got {value!r}")
    return value


Range = Annotated[Any, checked(_range)]
_RANGED: dict[str, Any] = {
    name: (Range, Field(field.default, description=f"{field.description}, or a range such as 4..16"))
    for name, field in LinkSettings.model_fields.items()
    if name in ("antennas", "users", "power_spread", "estimation_error", "interferers")
}
_RangedLink: Any = create_model("RangedLink", __base__=LinkSettings, **_RANGED)


class DrawSettings(_RangedLink):
    """A link whose numbers may be ranges, with its noise and with what the detector is told."""

    channel: Annotated[Text, "repeats"] = "rayleigh"
    """a model or file as for `l2box ber`, or with ranges, as in kronecker:rx=0..0.9; repeat it for a mixture"""
    vectors_per_channel: Count = 16
    """vectors that share a channel"""
    antennas_per_user: Range = None
    """in place of --antennas"""
    snr: Annotated[Text, checked(_snr)] = None
    """a range in dB, or auto to follow each channel (default: a range that suits the link, or auto for a mixture)"""
    margin: Range = None
    """under --snr auto, the capacity to spare, in bits a user (default: 0.75..2.25, or -2..1 for slots)"""
    unstated_error: Share = 0.0
    """the share of steps in which n0 leaves out the estimation error"""
    mixed_orders: Share = 0.0
    """the share of steps in which users have random orders up to --qam"""
    priors: Share = 0.0
    """the share of steps in which the detector gets priors"""
    channels_per_step: Count = 8
    """for each process"""


class UnfoldedSettings(SearchOptions, LayerOptions):
    """The unfolded detector, and what training does for it alone."""

    llr_weight: Weight = 0.0
    """how much the soft output's loss moves the layers"""
    freeze: Any = ()
    """scalars to leave as they start, such as carry,look_ahead"""


class TrainerOptions(Settings):
    """Those of Lightning's Trainer."""

    noun = "trainer option"

    accelerator: str = "cpu"
    """such as cuda"""
    devices: Annotated[Any, checked(_devices)] = 1
    """how many, or a list of them"""
    num_nodes: Count = 1
    """machines"""
    strategy: str = AUTO
    """such as ddp"""
    max_time: str | None = None
    """stop after DD:HH:MM:SS, so that --resume can go on"""
    profiler: str | None = None
    """such as simple"""
    log_every_n_steps: Count = 10
    """for the training curves"""


class TrainingSettings(Settings):
    """What is trained, and how."""

    detector: Text = "unfolded"
    """unfolded, admin, admm, ps-admm, oampnet, receiver, or your own my_module:Class"""
    loss: Annotated[str, checked(_loss)] = "default"
    steps: Annotated[int, checked(checks.integer, 1, 10**9)] = 1000
    """optimiser steps"""
    seed: Seed = 0
    """of the training draws"""
    lr: Positive | None = None
    """the peak learning rate (default: 0.4 for the penalties alone, and otherwise 0.02)"""
    smoothing: Weight | None = None
    """the weight of the squared steps between layers' offsets (default: 0.0003 for the penalties alone)"""
    staircase: Flag = True
    """start l2-box layers with larger penalties on the upper planes, and not from the untrained ones"""
    shared: Flag = False
    """give all layers the same scalars"""
    loss_floor: Positive = 0.02
    """a cross-entropy below this counts as solved"""
    middle_weight: Weight = 0.0
    """the weight of the loss at the middle layer"""
    init: Annotated[str | None, "text"] = None
    """a checkpoint to start from; without CONFIG, its settings too"""
    validate_every: Count = 100
    """steps between validations, each of which is saved"""
    validation_channels: Annotated[Any, checked(_count)] = None
    """the size of the validation set (default: 128, and up to 512 for a link with few bits)"""
    validation_seed: Seed = 0
    """of the validation set and the last table, which runs thus share"""
    mixture: Any = None  # kinds of link: each has a name, a weight, and its own `DrawSettings`
    trainer: dict[str, Any] = Field(default_factory=dict)  # the `TrainerOptions` that were given


class RunSettings(TrainingSettings, UnfoldedSettings, DrawSettings):
    noun = "setting"
