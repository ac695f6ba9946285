"""Write test vectors, for `detect_file` or for other tools."""

import json
import os
from typing import Any

from l2box import checks
from l2box.files.arrays import OUTPUT_SUFFIXES
from l2box.files.atomic import check_output
from l2box.files.shapes import ORDERS
from l2box.files.signals import BATCH_FIRST, write_signals
from l2box.link.draws import Batch, Slots
from l2box.link.link import Link
from l2box.qam import Qam


def draw_file(
    out: str | os.PathLike[str],
    link: Link,
    *,
    snr: float = 20.0,
    vectors: int = 1000,
    seed: int = 0,
    batch_axis: str = "first",
    overwrite: bool = False,
) -> None:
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
    check_output(out, overwrite, OUTPUT_SUFFIXES)
    checks.choice("batch_axis", batch_axis, ORDERS)
    seed, snr = checks.integer("seed", seed, 0, checks.MAX_SEED), checks.number("snr", snr)
    if link.slot is not None and batch_axis != "first":
        raise ValueError("slots are written as (slots, symbols, subcarriers, ...), so batch_axis must be first")
    drawn = link.draw(checks.integer("vectors", vectors), snr, seed)
    arrays = _of_vectors(drawn, link, batch_axis) if link.layout is None else _of_slots(drawn, link.layout.fading)
    settings = json.dumps(link.describe() | {"seed": seed, "batch_axis": batch_axis})
    about = {"snr_db": snr, BATCH_FIRST: int(batch_axis == "first"), "settings": settings}
    write_signals(out, arrays | about, Qam(link.qam), "unit", overwrite)


def _of_slots(slots: Slots, fading: str) -> dict[str, Any]:
    """The truth has names that `detect` does not read, so that it works from the pilots."""
    tensors = {"y": slots.y, "pilots": slots.pilots, "data": slots.data.char(), "sent": slots.symbols}
    tensors |= {"bits": slots.bits.char(), "true_h": slots.h}
    tensors |= {"true_n0": slots.n0} if len(slots.n0.unique()) > 1 else {}  # a converter's distortion varies
    return {"true_n0": slots.n0[0].item(), "fading": fading} | {name: each.numpy() for name, each in tensors.items()}


def _of_vectors(batch: Batch, link: Link, batch_axis: str) -> dict[str, Any]:
    tensors = {"y": batch.y, "h": batch.h, "sent": batch.symbols, "bits": batch.bits.char()}
    if link.estimation_error is not None or not batch.h.equal(batch.true_h):
        tensors["true_h"] = batch.true_h
    if link.adc_bits is not None:  # its distortion varies with the channel
        tensors["n0"] = batch.n0
    if batch_axis == "last":  # the channels go last of all, as MATLAB's pages do
        lead = batch.n0.ndim
        tensors = {
            name: each.permute(*range(lead, each.ndim), *reversed(range(lead))) for name, each in tensors.items()
        }
    return {"n0": batch.n0.flatten()[0].item()} | {name: each.numpy() for name, each in tensors.items()}
