"""Every migration of stored data. A reader calls one of these, and then sees only today's format."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

Record = dict[str, Any]

# The detectors that results up to version 3 could name. Any other was a user's own.
_BUILT_IN = (
    "l2box unfolded zf mmse ocd-box admin admm ps-admm kbest search taser sphere ep vamp oampnet receiver "
    "sionna-lmmse sionna-ep sionna-kbest sionna-mmse-pic"
)
# Version 2's blend had three sources and eight features. These are the places of its inputs among today's.
# Its first feature said how much the search had lost. Today's nearest is the answer's lead, with the sign reversed.
_LEAD = 29
_BLEND_INPUTS = [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, _LEAD, *range(17, 24)]
_RECEIVER_TABLES = {"trust.data": "learned.trust", "trust.doubt": "learned.doubt", "caution.kept": "learned.kept"}


def sweep_settings(settings: Record, version: int) -> Record:
    """The settings of a result file."""
    link, detectors = settings.get("link"), settings.get("detectors")
    if version >= 4 or not (isinstance(link, dict) and isinstance(detectors, dict)):  # the reader refuses the latter
        return settings
    if version == 1:
        settings |= {"axis": "snr", "code": None, "passes": 1, "target_bler": None, "by_layer": False}
    # Version 1 left an estimation error out of the noise that it told detectors, and so did all that continued it.
    if not settings.pop("fair_noise", version > 1) and link.get("estimation_error") is not None:
        link["unstated_error"] = True
    if isinstance(link.get("channel_site"), dict):
        link["channel_site"].setdefault("spec_version", "19.2")
    # The search was rewritten for version 3. A sweep that was begun before that ran with Numba.
    search_revision = 2 if version == 3 and "numba" not in str(settings.get("earlier_versions")) else 1
    for detector in detectors.values():
        if algorithm := _algorithm(detector, search_revision):
            detector["algorithm"] = algorithm
    return settings


def _algorithm(detector: Any, search_revision: int) -> str | None:
    """The fingerprint that a detector of version 3 or less would have had. None for a user's code."""
    match detector:
        case {"kind": "receiver", "detector": inner}:
            inside = _algorithm(inner, search_revision)
            return inside and f"receiver revision 1, around {inside}"
        case {"kind": kind, "options": dict(options)} if kind in _BUILT_IN.split():
            return f"{kind} revision {search_revision if kind == 'search' or options.get('search') else 1}"
    return None


def checkpoint(content: Record) -> None:
    """A checkpoint's own entry, and the weights that need no detector to be completed."""
    ours, weights = content["l2box"], content.get("state_dict")
    if ours["format_version"] == 1:
        ours["kind"] = "unfolded"
        if isinstance(config := ours.get("config"), dict) and config.get("estimation_error") is not None:
            config["unstated_error"] = 1.0  # it never told the detector of that error
    if ours["format_version"] < 4:
        with suppress(LookupError, TypeError, ValueError, AttributeError, RuntimeError):  # no layers, or a damaged file
            options, shape = ours["detector"], weights["detector.schedule.offsets.rho_box"].shape[:2]  # type: ignore[index]
            added = {"detector._extra_state": torch.tensor(options["equilibrate"])}
            for name in ("rho_box", "rho_sphere"):
                untrained = torch.tensor(options[name], dtype=torch.float64)
                added[f"detector.schedule.untrained_{name}"] = untrained.expand(shape).clone()
            weights.update(added)  # type: ignore[union-attr]


def run_settings(settings: Record) -> Record:
    """Those of a run that is resumed, with what it did where its release had no such setting."""
    return {"validation_seed": settings.get("seed", 0), "smoothing": 0.0} | without_idle_options(settings)


def without_idle_options(settings: Record) -> Record:
    """Up to version 3, a run without a search could have that search's options."""
    idle = () if settings.get("search") else ("restarts", "blend", "price", "skip_layers")
    return {name: value for name, value in settings.items() if name not in idle}


def weights(saved: Record, fresh: Record) -> Record:
    """Version 2 had no learned gate, which then starts as a `fresh` detector's does."""
    if saved.keys() >= _RECEIVER_TABLES.keys() | {"prior.doppler", "prior.delay"} and "learned.density" in fresh:
        return _receiver(saved, fresh)
    if "blend.hidden" not in saved.keys() & fresh.keys() or saved["blend.hidden"].shape[1:] != (len(_BLEND_INPUTS),):
        return saved
    added = {name: value for name, value in fresh.items() if name.startswith(("gate.", "refiner.", "searcher."))}
    widened = {name: _widened(name, value, (saved | fresh)[name]) for name, value in saved.items()}
    if widened["blend.hidden"].shape == fresh["blend.hidden"].shape:  # or the loader refuses it
        widened["blend.hidden"][:, _LEAD] *= -1
    return added | widened


def _receiver(saved: Record, fresh: Record) -> Record:
    """Up to version 3, a receiver had its spectra on fixed ranges of turns. They become its first densities.

    Its other numbers carry over where today's method has the same step. The rest start as a `fresh` one's do.
    """
    octave = np.arange(-9, 10)
    knots = np.sign(octave) * (2.0 ** abs(octave) - 1) / 1024
    density = fresh["learned.density"].clone()
    spectra = *saved["prior.doppler"], saved["prior.delay"].flip(0)
    for row, spectrum, ends in zip(density, spectra, [(-0.04, 0.04), (-0.04, 0.04), (-0.18, 0.06)], strict=True):
        own = np.interp(knots, np.linspace(*ends, len(spectrum)), spectrum - spectrum.max(), -np.inf, -np.inf)
        row[:] = row.maximum(torch.from_numpy(own))
    return fresh | {new: saved[old] for old, new in _RECEIVER_TABLES.items()} | {"learned.density": density}


def training_state(content: Record, loaded: Record, trained: Record) -> None:
    """Lightning's state, for a module that has `loaded` its weights. New parameters come last, with no momentum."""
    if content["l2box"]["format_version"] >= 4:
        return
    content["state_dict"] = loaded
    (optimiser,), (cycle,) = content["optimizer_states"], content["lr_schedulers"]
    if content["l2box"].get("kind") == "receiver":  # whose parameters are others today
        optimiser["state"].clear()
    for index, (name, like) in enumerate(trained.items()):
        if state := optimiser["state"].get(index):
            state |= {moment: _widened(name, state[moment], like) for moment in ("exp_avg", "exp_avg_sq")}
    # Each parameter has a group, and the new ones get the last one's rate.
    places = [min(index, len(optimiser["param_groups"]) - 1) for index in range(len(trained))]
    optimiser["param_groups"] = [optimiser["param_groups"][place] | {"params": [i]} for i, place in enumerate(places)]
    cycle |= {name: [cycle[name][place] for place in places] for name in ("base_lrs", "_last_lr", "lr_lambdas")}


def _widened(name: str, old: Tensor, like: Tensor) -> Tensor:
    """An array of version 2's blend, or of its optimiser, with zeros for what it did not have."""
    new = torch.zeros_like(like, dtype=old.dtype, device=old.device)
    if name == "blend.hidden" and old.shape == (len(like), len(_BLEND_INPUTS)):
        new[:, _BLEND_INPUTS] = old
    elif name.startswith("blend.output") and old.shape == (len(like) - 1, *like.shape[1:]):
        new[:-1] = old
    else:
        return old
    return new
