"""Write test vectors, for `detect_file` or for other tools."""

import json
from typing import Any

from l2box.checks import Record
from l2box.checks.settings import keywords_of
from l2box.files.atomic import SIGNAL_SUFFIXES, File, check_output
from l2box.files.signal_options import DrawOptions
from l2box.files.signals import BATCH_FIRST, write_signals
from l2box.link.draws import Batch, Slots
from l2box.link.link import Link
from l2box.qam import Qam


@keywords_of(DrawOptions)
def draw_file(out: File, link: Link, **keywords: Any) -> None:
    """Write vectors from a link's test stream, with their channels and sent symbols. This is `l2box draw`.

    A link with a slot gives the fewest whole slots that hold so many vectors, with their pilots in place of `h`.

    Args:
        out: a .npz or .mat file.
        snr: in dB, per receive antenna.
        batch_axis: "first" for h as NxBxU, or "last" for MATLAB's BxUxN.
        overwrite: replace `out` if it exists.

    >>> import numpy, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     draw_file(f"{folder}/in.npz", Link(antennas=8, users=2), vectors=10)
    ...     with numpy.load(f"{folder}/in.npz") as file:
    ...         file["h"].shape
    (10, 8, 2)
    """
    options = DrawOptions(**keywords)
    check_output(out, options.overwrite, SIGNAL_SUFFIXES)
    link.keep_apart(out)
    is_first = options.batch_axis == "first"
    if link.slot and not is_first:
        raise ValueError("slots are written as (slots, symbols, subcarriers, ...), so batch_axis must be first")
    drawn = link.draw(options.vectors, options.snr, options.seed)
    arrays = _of_slots(drawn, link.layout.fading) if link.layout else _of_vectors(drawn, link, is_first)
    settings = json.dumps(link.describe() | options.model_dump(include={"seed", "batch_axis"}))
    about = {"snr_db": options.snr, BATCH_FIRST: int(is_first), "settings": settings}
    write_signals(out, arrays | about, Qam(link.qam), "unit", options.overwrite)


def _of_slots(slots: Slots, fading: str) -> Record:
    """The truth has names that `detect` does not read, so that it works from the pilots."""
    return {
        "true_n0": slots.n0 if len(slots.n0.unique()) > 1 else slots.n0[0].item(),  # a converter's distortion varies
        "fading": fading,
        "y": slots.y,
        "pilots": slots.pilots,
        "data": slots.data.char(),
        "sent": slots.symbols,
        "bits": slots.bits.char(),
        "true_h": slots.h,
    }


def _of_vectors(batch: Batch, link: Link, is_first: bool) -> Record:
    tensors = {"y": batch.y, "h": batch.h, "sent": batch.symbols, "bits": batch.bits.char()}
    if link.estimation_error is not None or not batch.h.equal(batch.true_h):
        tensors["true_h"] = batch.true_h
    if link.adc_bits:  # its distortion varies with the channel
        tensors["n0"] = batch.n0
    if not is_first:  # the channels go last of all, as MATLAB's pages do
        lead = range(batch.n0.ndim)
        tensors = {name: each.movedim([*lead], [-1 - axis for axis in lead]) for name, each in tensors.items()}
    return {"n0": batch.n0.flatten()[0].item()} | tensors
