"""Detect the received vectors in a file."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from l2box import checks
from l2box.catalog import load
from l2box.detector import Detector
from l2box.files.arrays import check_output
from l2box.files.constellations import Constellations
from l2box.files.grids import check_grid
from l2box.files.layouts import ORDERS
from l2box.files.noise import N0_PER, Noise
from l2box.files.sample import take_sample
from l2box.files.signals import Path, Signals, read_signals, write_signals
from l2box.qam import Orders, Qam
from l2box.signals.doubts import GRIDS, check_constellation, check_square, doubts_about_decisions
from l2box.signals.noise import doubts_about_noise, estimate_covariance, whitened
from l2box.tensors import as_tensor


@dataclass(frozen=True)
class Detected:
    """What `detect_file` wrote, in the input's axis order and grid."""

    symbols: np.ndarray
    bits: np.ndarray
    llr: np.ndarray | None  # None without a noise level, or from a detector that has no soft output
    symbol_errors: int | None  # if the input holds the sent symbols
    summary: str  # the lines that `l2box detect` prints


def detect_file(
    source: Path,
    out: Path,
    *,
    detector: Path | Detector = "general",
    overwrite: bool = False,
    qam: "Orders | None" = None,
    grid: str | None = None,
    batch_axis: str | None = None,
    axes: str | None = None,
    y_name: str | None = None,
    h_name: str | None = None,
    h_file: Path | None = None,
    n0: float | str | None = None,
    n0_per: str | None = None,
    covariance: str | None = None,
) -> Detected:
    """Read `y` and `h` from a file, and write their symbols, bits and LLRs. This is `l2box detect`.

    A file that seems misread is refused, and lesser doubts are warnings.

    Args:
        source: a .npz, .npy, .pt, .h5, MATLAB or text file.
        out: a .npz or .mat file.
        detector: a detector, or anything that `load` takes.
        overwrite: replace `out` if it exists.
        qam: one order, or one for each user. The default is the file's variable `qam`, or the detector's own.
        grid: "unit" for symbols of mean energy 1, or "integer" for odd integers.
        batch_axis: "first" for h as NxBxU, or "last" for BxUxN, where the file does not show which.
        axes: for any other order, a letter for each axis of h and optionally of y, as in "nub,nb".
        y_name: the variable that holds y, if its name is unusual.
        h_name: the same for h.
        h_file: the file that holds h, if `source` does not.
        n0: the noise variance, or the variable that holds it.
        n0_per: "vector" or "antenna", where the shape of that variable fits both.
        covariance: the variable that holds the noise's covariance, or "estimate".

    >>> import tempfile, l2box
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     l2box.signals.draw_file(f"{folder}/in.mat", l2box.Link(antennas=8, users=2), snr=30, vectors=10)
    ...     detected = detect_file(f"{folder}/in.mat", f"{folder}/out.mat", detector="ep")
    >>> detected.llr.shape, detected.symbol_errors
    ((10, 2, 4), 0)
    """
    for name, value, choices in (("grid", grid, GRIDS), ("batch_axis", batch_axis, ORDERS), ("n0_per", n0_per, N0_PER)):
        if value is not None:
            checks.choice(name, value, choices)
    _check_noise_options(n0, covariance)
    for each in (source, h_file):
        if each is not None and checks.path("the input", each).resolve() == checks.path("the output", out).resolve():
            raise ValueError(f"the output would replace the input {each}: choose another name")
    check_output(out, overwrite)

    signals = read_signals(source, h_file=h_file, y_name=y_name, h_name=h_name, batch_axis=batch_axis, axes=axes, n0=n0)
    noise = (
        Noise(source="an estimated covariance") if covariance == "estimate" else signals.noise(n0, n0_per, covariance)
    )
    title, model = _detector(detector, signals, qam)
    if model.needs_n0 and noise.n0 is None and not noise.source:
        raise ValueError(
            f"{title} needs n0, the noise variance, and {source} holds {signals.file.listing()}: "
            "give its value or its variable with --n0"
        )
    points = Constellations(model.qam.for_users(signals.layout.size[1]), grid or "unit")
    checks.entries("bits", (*signals.layout.batch, len(points.orders), model.qam.bits_per_symbol))
    _warn(signals.doubts())
    y, h, variance = signals.y, signals.h, noise.n0
    if noise.covariance is not None:
        y, h, variance = *whitened(y, h, noise.covariance), np.ones(())

    doubts: list[str] = []
    sent = None
    if sample := take_sample(y, h, variance):
        doubts, sent = check_constellation(sample, signals.sent(), points, qam is not None, grid is not None)
        # With several orders on the integer grid, each user's column takes up the difference of its energy.
        relative = points.scales() / points.scales().max()
        even = take_sample(y, h * relative, variance) if relative.min() < 1 else sample
        doubts += check_grid(even or sample, model.qam.highest, grid)
    _warn(doubts)
    y, h, variance = _on_unit_grid(y, h, variance, points.scales())
    if covariance == "estimate":
        y, h, variance = *whitened(y, h, estimate_covariance(y, h, model.qam)), np.ones(())
    sample = take_sample(y, h, variance)
    if sample and axes is None:
        check_square(sample, model.qam, signals.layout)

    if sample and not doubts and covariance != "estimate":
        _warn(doubts_about_noise(sample, model.qam, noise.covariance is not None, bool(signals.layout.real_form)))

    results = _detect(model, y, h, variance)
    if sample:
        _warn(doubts_about_decisions(sample, results["symbols"], model.qam, title))
    if points.grid == "integer":
        results["symbols"] = (results["symbols"] * points.scales()).round().astype(results["symbols"].dtype)
    arrays = {name: signals.layout.restore(values) for name, values in results.items()}
    about = {"detector": title, "checkpoint_sha256": getattr(model, "checkpoint_hash", None) or ""}
    write_signals(out, arrays | about, model.qam, points.grid)

    lines, errors = [_account(signals, points, noise)], None
    if sent:
        half_spacing = points.scales() / points._replace(grid="integer").scales()
        errors = int((np.abs(results["symbols"] - sent[1]) > half_spacing).sum())
        lines.append(f"{errors:,} symbol errors in {sent[1].size:,}, against {sent[0]}")
    lack = "" if "llr" in results else " (no llr without n0)" if variance is None else f" (no llr from {title})"
    lines.append(f"wrote {', '.join(results)} to {out}{lack}")
    return Detected(arrays["symbols"], arrays["bits"], arrays.get("llr"), errors, "\n".join(lines))


def _check_noise_options(n0: Any, covariance: Any) -> None:
    if n0 is not None and not isinstance(n0, str):
        checks.number("n0", n0)
    if covariance is not None and not isinstance(covariance, str):
        raise ValueError(f"covariance must be a variable's name or 'estimate', got {type(covariance).__name__}")
    if n0 is not None and covariance is not None:
        raise ValueError("give --n0 or --covariance, not both")


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def _detector(given: Path | Detector, signals: Signals, qam: "Orders | None") -> tuple[str, Detector]:
    """With its name, for the orders that the user gives, or else the file."""
    users, stated = signals.layout.size[1], signals.stated_qam(required=qam is None)
    wanted = stated if qam is None else Qam(qam)
    if wanted and stated and wanted.for_users(users) != stated.for_users(users):
        warnings.warn(f"{signals.file.path} states qam {stated.plain}, but --qam is {wanted.plain}", stacklevel=3)
    if not isinstance(given, Detector):
        detector = load(given, wanted)
        return os.fspath(given), detector
    if wanted and wanted.for_users(users) != given.qam.for_users(users):
        raise ValueError(f"{given.title} detects qam {given.qam.plain}, but qam is {wanted.plain}")
    return given.title, given


def _on_unit_grid(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray | None, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    scale = float(scales.max())
    if scales.min() != scale:
        h = h * (scales / scale).astype(h.real.dtype)
    return (y, h, n0) if scale == 1 else (y / scale, h, None if n0 is None else n0 / scale**2)


def _detect(detector: Detector, y: np.ndarray, h: np.ndarray, n0: np.ndarray | None) -> dict[str, np.ndarray]:
    with torch.no_grad():
        detection = detector.detection(y, h, n0, soft=n0 is not None and detector.has_llr)
        estimate = as_tensor("the estimate", detection.estimate)
        results = {"symbols": detector.qam.slice(estimate), "bits": detector.qam.bits(estimate).to(torch.int8)}
    if detection.llr is not None:
        results["llr"] = as_tensor("the LLRs", detection.llr)
    return {name: values.numpy(force=True) for name, values in results.items()}


def _account(signals: Signals, points: Constellations, noise: Noise) -> str:
    """How the file was read, in one line."""
    antennas, users = signals.layout.size
    arrays = ((signals.file, signals.y_name), (signals.channel_file, signals.h_name))
    names = [" + j ".join(file.pairs.get(name, [name])) or str(file.path) for file, name in arrays]
    read = ", ".join(filter(None, (*names, noise.source)))
    vectors = signals.y.size // antennas
    return f"{vectors:,} vectors, {antennas}x{users}, {points.qam}-QAM, from {read} ({signals.layout.describe()})"
