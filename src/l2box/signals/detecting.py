"""Detect the received vectors in a file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from l2box import checks
from l2box.catalog import load
from l2box.checks.settings import keywords_of
from l2box.detector import Detector
from l2box.files.atomic import PLOT_SUFFIXES, SIGNAL_SUFFIXES, File, check_output, require_apart
from l2box.files.signal_options import DetectOptions
from l2box.files.signals import Signals, open_signals, read_signals, write_signals
from l2box.files.stated_noise import Noise
from l2box.qam import Orders, Qam
from l2box.receiver import Receiver, Users
from l2box.signals.constellations import Constellations
from l2box.signals.doubts import warn
from l2box.signals.pilots import Piloted, has_only_pilots, read_piloted, receiver_for, user_lines
from l2box.signals.stages import Stages


@dataclass(frozen=True)
class Detected:
    """What `detect_file` wrote, in the input's axis order and grid."""

    symbols: np.ndarray
    bits: np.ndarray
    llr: np.ndarray | None  # None without a noise level, or from a detector that has no soft output
    symbol_errors: int | None  # if the input holds the sent symbols
    summary: str  # the lines that `l2box detect` prints
    fits: bool = False  # true if a test showed that the decisions explain y as well as the noise allows
    misfit_users: tuple[int, ...] = ()  # those for whom they do not, counting from 0
    users: Users | None = None  # what a receiver heard, where the file has pilots


@keywords_of(DetectOptions)
def detect_file(source: File, out: File, *, detector: Any = "general", **keywords: Any) -> Detected:
    """Read `y` and `h` or pilots from a file, and write their symbols, bits and LLRs. This is `l2box detect`.

    A file that seems misread is refused, and lesser doubts are warnings.

    Args:
        source: a .npz, .npy, .pt, .h5, MATLAB or text file.
        out: a .npz or .mat file.
        detector: a detector, or anything that `load` takes.
        overwrite: replace `out` and `plot` if they exist.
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
        plot: a .png, .pdf or .svg file for each user's equalised symbols.

    >>> import tempfile, l2box
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     l2box.signals.draw_file(f"{folder}/in.mat", l2box.Link(antennas=8, users=2), snr=30, vectors=10)
    ...     detected = detect_file(f"{folder}/in.mat", f"{folder}/out.mat", detector="ep")
    >>> detected.llr.shape, detected.symbol_errors
    ((10, 2, 4), 0)
    """
    options = DetectOptions(**keywords)
    for each in (checks.path("the input", source), options.h_file):
        require_apart(out, each, "the output would replace the input")
    check_output(out, options.overwrite, SIGNAL_SUFFIXES)
    if options.plot:
        check_output(options.plot, options.overwrite, PLOT_SUFFIXES)

    file, y_name, batch_axis = open_signals(source, options)
    if not (options.h_file or options.h_name) and has_only_pilots(file, y_name, detector):
        signals: Signals = read_piloted(file, y_name, batch_axis, options.axes)
    else:
        signals = read_signals(file, y_name, batch_axis, options)
    noise = signals.noise(options.n0, options.n0_per, options.covariance)
    title, model = _detector(detector, signals, options.qam)
    has_noise = noise.n0 is not None or noise.source
    if not has_noise and model.needs_n0:
        held = f"{source} holds {signals.file.listing()}"
        raise ValueError(f"{title} needs n0, the noise variance, and {held}: give its value or its variable with --n0")

    stages = Stages(signals, noise, model, options)
    results, points = stages.detect(), stages.points
    verdict, sample = stages.judge(results["symbols"], title)
    if not verdict.fits:
        warn(f"{verdict}. {verdict.cause}".strip())

    lines, errors, users = [_account(signals, points, noise)], None, len(points.orders)
    if points.grid == "integer":
        results["symbols"] = (results["symbols"] * points.scales()).round().astype(results["symbols"].dtype)
    if stages.sent:
        (name, sent), half_spacing = stages.sent, points.scales() / points._replace(grid="integer").scales()
        errors = int(((np.abs(results["symbols"] - sent) > half_spacing) & (sent != 0)).sum())
        lines.append(f"{errors:,} symbol errors in {np.count_nonzero(sent):,}, against {name}")
    arrays = {name: signals.layout.restore(values) for name, values in results.items()}
    about = {"detector": title, "checkpoint_sha256": getattr(model, "checkpoint_hash", None) or ""}
    if stages.users:
        lines += user_lines(stages.users)
        about |= {f"user_{name}": values for name, values in stages.users._asdict().items()}
    about |= {"fits": verdict.fits, "user_fits": ~np.isin(range(users), verdict.misfit + verdict.untested)}
    write_signals(out, arrays | about, model.qam, points.grid, options.overwrite)
    lack = f" (no llr from {title})" if has_noise else " (no llr without n0)"
    lines += [str(verdict), f"wrote {', '.join(results)} to {out}{lack * ('llr' not in results)}"]
    if options.plot:
        from l2box.plots import constellations, figures  # Matplotlib is slow to import

        equalised = load("mmse", model.qam).estimate(*sample.measured()[:3]) if sample else np.empty((0, users))
        figure = constellations.plot_symbols(equalised, points.orders, verdict.misfit)
        figures.save_figure(figure, options.plot, options.overwrite)
        lines.append(f"drew the equalised symbols in {options.plot}")
    found = arrays["symbols"], arrays["bits"], arrays.get("llr")
    return Detected(*found, errors, "\n".join(lines), verdict.fits, tuple(verdict.misfit), stages.users)


def _detector(given: Any, signals: Signals, qam: "Orders | None") -> tuple[str, Any]:
    """With its name, for the orders that the user gives, or else the file. For pilots it is inside a receiver."""
    users, stated = signals.layout.size[1], signals.stated_qam(required=qam is None)
    wanted = stated if qam is None else Qam(qam)
    if wanted and stated and wanted.for_users(users) != stated.for_users(users):
        warn(f"{signals.file.path} states qam {stated.plain}, but --qam is {wanted.plain}")
    is_built = isinstance(given, Detector | Receiver)
    if is_built and wanted:
        wanted.require_of(given.title, given.qam)
    model, title = (given, given.title) if is_built else (load(given, wanted), os.fspath(given))
    if isinstance(signals, Piloted) or isinstance(model, Receiver):
        return receiver_for(signals, model, title, is_built)
    return title, model


def _account(signals: Signals, points: Constellations, noise: Noise) -> str:
    """How the file was read, in one line."""
    antennas, users = signals.layout.size
    arrays = ((signals.file, signals.y_name), (signals.channel_file, signals.h_name))
    names = [" + j ".join(file.pairs.get(name, [name])) or str(file.path) for file, name in arrays]
    read = ", ".join(filter(None, (*names, noise.source)))
    vectors = signals.y.size // antennas if signals.has_data is None else signals.has_data.any(-1).sum()
    orders = "BPSK" if points.qam == "2" else f"{points.qam}-QAM"
    return f"{vectors:,} vectors, {antennas}x{users}, {orders}, from {read} ({signals.layout})"
