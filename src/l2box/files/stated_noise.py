"""The noise that a file states: a variance, or a covariance."""

from typing import NamedTuple

import numpy as np

from l2box.files.layout import Layout, complex_forms
from l2box.files.parts import split_parts
from l2box.files.variables import as_complex, shape_text

N0_PER = ("vector", "antenna")


class Noise(NamedTuple):
    n0: np.ndarray | None = None  # a scalar, or with the batch's axes
    covariance: np.ndarray | None = None  # (antennas,) or (..., antennas, antennas)
    source: str = ""  # in words, for the account of how the file was read


ESTIMATED = Noise(source="an estimated covariance")


def as_n0(values: np.ndarray, name: str, title: str, layout: Layout, per: str | None) -> Noise:
    """One variance, or one for each vector, channel or antenna, or along any other axes of `y`."""
    if values.imag.any() or (values.real < 0).any():
        raise ValueError(f"{title} is a variance, not in dB, and cannot be negative or complex")
    options, antennas = layout.spread(values.real), layout.size[0]
    if values.size and options and (values == values.flat[0]).all():
        return Noise(np.asarray(values.real.flat[0]), source=name)
    options = [each for each in options if per in (None, N0_PER[each.shape[-1] > 1])]
    found = f"{title} is {shape_text(values.shape)}"
    if len({each.shape[-1] > 1 for each in options}) > 1:
        raise ValueError(f"{found}, which fits the antennas and the vectors: pass --n0-per antenna or --n0-per vector")
    if len(options) > 1:
        raise ValueError(f"{found}, which fits several axes of y: save it with the shape of y, less the antennas")
    if not options:
        wanted = f"a scalar, or one value per vector ({shape_text(layout.batch)}) or per antenna ({antennas})"
        raise ValueError(
            f"{title} must be {wanted}, got {shape_text(values.shape)}{f' with --n0-per {per}' * bool(per)}"
        )
    if options[0].shape[-1] == 1:
        return Noise(options[0][..., 0], source=name)
    n0 = np.mean(split_parts(options[0], -1, layout.real_form), axis=0) if layout.real_form else options[0]
    return Noise(
        None, n0.ravel() if n0.size == antennas else n0[..., None] * np.eye(antennas), f"{name} for each antenna"
    )


def as_covariance(stored: np.ndarray, name: str, title: str, layout: Layout) -> Noise:
    """Its diagonal, one matrix, or a matrix for each channel or vector, before or after the batch's axes as in `y`."""
    antennas, form, (plain, *joined) = layout.size[0], layout.real_form, complex_forms(stored)
    for values in map(np.squeeze, [*joined, plain] if "c" in layout.y_axes and stored.ndim > 2 else [plain, *joined]):
        if values.size == antennas and values.ndim < 2:
            return Noise(covariance=values.ravel(), source=name)
        if values.ndim > 2 and layout.y_axes.replace("c", "").startswith("b"):
            values = np.moveaxis(values, (0, 1), (-2, -1))
        if form and values.shape[-2:] == (2 * antennas,) * 2:
            (a, b), (c, d) = (split_parts(rows, -1, form) for rows in split_parts(values, -2, form))
            values = as_complex(a + d, c - b)
        options = layout.spread(values, 2) if values.shape[-2:] == (antennas, antennas) else []
        if len(options := [each for each in options if each.shape[-3] == 1]) == 1:
            return Noise(covariance=options[0][..., 0, :, :], source=name)
    raise ValueError(
        f"{title} must be {antennas}x{antennas}, or its diagonal, or such a matrix for each channel or vector "
        f"({shape_text(layout.batch)}), got {shape_text(stored.shape)}"
    )
