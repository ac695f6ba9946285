"""What a sample of a file's vectors says against the way that it is being read and detected."""

from dataclasses import replace

import numpy as np

from l2box.catalog import load
from l2box.files.constellations import BPSK, Constellations, from_received, from_sent
from l2box.files.layout import Layout
from l2box.files.sample import ROUNDING, Sample, power
from l2box.qam import Qam

GRIDS = ("unit", "integer")
WORSE = 1.5  # the factor on MMSE's misfit that counts as worse


def check_constellation(
    sample: Sample, sent: list[tuple[str, np.ndarray]], assumed: Constellations, qam_given: bool, grid_given: bool
) -> tuple[list[str], tuple[str, np.ndarray] | None]:
    """Refuse other constellations than those assumed, or only doubt them if the user gave the orders.

    Returns the doubts, and whichever of `sent` lies on the assumed points.
    """
    grids = [assumed.grid] if grid_given else list(GRIDS)
    for name, symbols in sent:
        few = symbols[None][sample.places]
        # Symbols that were saved on another grid than they were sent on say nothing of the grid of y.
        explained = (sample.h @ few[..., None])[..., 0]
        as_sent = abs(np.vdot(explained, sample.y - explained)) < 0.2 * power(explained).sum()
        if found := from_sent(symbols.reshape(-1, few.shape[1]), assumed, grids if as_sent else [assumed.grid]):
            doubts = _compare(f"{name} holds", found, assumed, qam_given)
            return doubts, None if doubts else (name, symbols)
    doubts = _compare("y shows", from_received(sample, assumed, grids), assumed, qam_given)
    off_grid = f"holds no {assumed} or other square QAM, as PSK or cross QAM would not, so no errors are counted"
    return doubts + [f"{name} {off_grid}" for name, _ in sent], None


def _compare(source: str, found: Constellations, assumed: Constellations, qam_given: bool) -> list[str]:
    if found == assumed:
        return []
    energy = " of unit energy" if found.grid != assumed.grid else ""
    doubt = f"{source} {found}, but {assumed}{energy} are being detected"
    if qam_given and found.grid == assumed.grid:
        return [doubt]
    if BPSK in found.orders:
        raise ValueError(f"{source} {found}, and BPSK cannot be detected: only QPSK and 16-, 64- and 256-QAM can")
    flags = [f"--grid {found.grid}"] * (found.grid != assumed.grid) + [f"--qam {found.qam}"] * (
        found.qam != assumed.qam
    )
    raise ValueError(f"{doubt}: pass {' '.join(flags)}")


def check_square(sample: Sample, qam: Qam, layout: Layout) -> None:
    """Refuse a square channel that is transposed or conjugated. It has the same range, so only decisions show it."""
    count, antennas, users = sample.h.shape
    if antennas != users or count < 8:
        return
    swapped = replace(layout, h_axes=layout.h_axes.translate(str.maketrans("bu", "ub"))).option
    remedies = (
        (sample.h.mT, f"transposed, as users by antennas: pass --axes {swapped}"),
        (sample.h.conj(), "conjugated: save it so that y = h s + n"),
        (sample.h.conj().mT, "transposed and conjugated: save it so that y = h s + n"),
    )
    own = np.log(_mmse_misfit(sample, qam))
    for h, remedy in remedies:
        gain = own - np.log(_mmse_misfit(sample._replace(h=h), qam))
        if gain.mean() > max(np.log(2), 6 * gain.std() / np.sqrt(count)):
            raise ValueError(f"h explains y far better when it is {remedy}")


def doubts_about_decisions(sample: Sample, symbols: np.ndarray, qam: Qam, detector: str) -> list[str]:
    """A detector that is far from the link it was made for can lose to MMSE, and the misfit shows it."""
    own = sample.misfit(symbols[None][sample.places]) + ROUNDING * power(sample.y) + 1e-300
    linear = _mmse_misfit(sample, qam)
    worse, better = np.count_nonzero(own > WORSE * linear), np.count_nonzero(linear > WORSE * own)
    scale = np.minimum(own, linear)
    often = worse - better > 3 * np.sqrt(worse + better)
    if not often and not (worse > 2 * better and (own / scale).mean() > 2 * WORSE * (linear / scale).mean()):
        return []
    remedy = "check y, h and the noise" if detector.startswith("general") else "use --detector general"
    return [
        f"MMSE explains y better than {detector} does in {worse} of {len(own)} sampled vectors, and worse in {better}, "
        f"so {detector} does not suit this link: {remedy}"
    ]


def _mmse_misfit(sample: Sample, qam: Qam) -> np.ndarray:
    n0 = sample.n0
    if n0 is None:
        n0 = sample.noise() if sample.spare else 1e-3 * power(sample.y) / sample.y.shape[1]
    symbols = load("mmse", qam, backend="torch")(sample.y, sample.h, n0)
    return sample.misfit(symbols) + ROUNDING * power(sample.y) + 1e-300
