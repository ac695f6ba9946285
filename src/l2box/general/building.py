"""From a class and its options to a detector. For an l2-box detector, the option `search` adds the stages after it."""

import inspect
from typing import Any

from l2box.admm.analytical import Analytical
from l2box.admm.model import Unfolded
from l2box.admm.schedule import Schedule
from l2box.general.model import General
from l2box.general.options import GeneralOptions

STAGE_OPTIONS = tuple(GeneralOptions.model_fields)


def build(kind: Any, /, **options: Any) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, Unfolded)):
        return kind(**options)
    stages = GeneralOptions(**{name: options.pop(name) for name in STAGE_OPTIONS if name in options})
    layers = kind(**options)
    if stages.search:
        return General(layers, **dict(stages))
    if idle := stages.model_dump(exclude_defaults=True):
        raise ValueError(
            f"{min(idle)} is an option of the search, and this model has none: add search=64, or leave it out"
        )
    return layers


def layers_of(detector: Any) -> Any:
    """The layers inside a detector with a search. Any other detector is returned as it is."""
    return detector.unfolded if isinstance(detector, General) else detector


def schedule_of(detector: Any) -> Schedule | None:
    """The scalars of each layer, if the detector has any."""
    schedule = getattr(layers_of(detector), "schedule", None)
    return schedule if isinstance(schedule, Schedule) else None


def option_names(kind: type) -> list[str]:
    """The keywords that `build` takes for a class, beside `qam`."""
    names = [each.name for each in inspect.signature(kind).parameters.values() if each.kind is each.KEYWORD_ONLY]
    if issubclass(kind, Unfolded):
        unused = ("layers", "learn", "feedback", "blend") if issubclass(kind, Analytical) else ()
        names += [name for name in (*kind.option_model.model_fields, *STAGE_OPTIONS) if name not in unused]
    return names


def changed(options: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`options` with `changes`. Where that leaves no search, the options that belonged to it go too."""
    has_search = (options | changes).get("search")
    return {name: value for name, value in options.items() if has_search or name not in STAGE_OPTIONS} | changes
