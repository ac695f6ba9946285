"""The noise that a file states: a variance, or a covariance."""

from typing import NamedTuple

import numpy as np

from l2box import checks
from l2box.files.arrays import ArrayFile
from l2box.files.axes import part_axes
from l2box.files.layout import Layout
from l2box.files.parts import as_complex, split_parts
from l2box.files.variables import shape_text

N0_PER = ("vector", "antenna")


class Noise(NamedTuple):
    n0: np.ndarray | None = None  # a scalar, or with the batch's axes
    covariance: np.ndarray | None = None  # (antennas,) or (..., antennas, antennas)
    source: str = ""  # in words, for the account of how the file was read


def given_n0(value: float) -> Noise:
    return Noise(_variances("n0", np.array(checks.number("n0", value))))


def read_n0(file: ArrayFile, name: str, layout: Layout, per: str | None) -> Noise:
    """One variance, or one for each vector, channel or antenna, or along any other axes of `y`."""
    title = f"n0 ({file.title(name)})"
    values = _variances(title, file.read(name))
    if values.size and (values == values.flat[0]).all() and (values.size == 1 or layout.spread(values.shape)):
        return Noise(values.reshape(-1)[0, ...], source=name)
    options = [axes for axes in layout.spread(values.shape) if per in (None, N0_PER[layout.has_antennas(axes)])]
    if not options:
        raise ValueError(
            f"{title} must be a scalar, or one value per vector ({shape_text(layout.batch)}) or per antenna "
            f"({layout.size[0]}), got {shape_text(values.shape)}" + (f" with --n0-per {per}" if per else "")
        )
    if len({layout.has_antennas(axes) for axes in options}) > 1:
        raise ValueError(
            f"{title} is {shape_text(values.shape)}, which could be a variance for each antenna or for each vector: "
            "pass --n0-per antenna or --n0-per vector"
        )
    if len(options) > 1:
        raise ValueError(
            f"{title} is {shape_text(values.shape)}, which fits several axes of y ({shape_text(layout.y_shape)}): "
            "save it with the shape of y, less the antennas"
        )
    arranged = layout.along(values, options[0])
    if not layout.has_antennas(options[0]):
        return Noise(arranged[..., 0], source=name)
    if layout.real_form:
        arranged = np.mean(split_parts(arranged, -1, layout.real_form), axis=0)
    diagonal = arranged.ravel() if arranged.size == layout.size[0] else arranged[..., None] * np.eye(layout.size[0])
    return Noise(covariance=diagonal, source=f"{name} for each antenna")


def read_covariance(file: ArrayFile, name: str, layout: Layout) -> Noise:
    """Its diagonal, one matrix, or a matrix for each channel or vector, before or after the batch's axes as in `y`."""
    stored, antennas = file.read(name), layout.size[0]
    forms = [stored]
    if file.is_real(name):
        forms += [as_complex(*np.moveaxis(stored, axis, 0)) for axis in part_axes(stored.shape)]
        forms = forms[1:] + forms[:1] if "c" in layout.y_axes and stored.ndim > 2 else forms
    for values in map(np.squeeze, forms):
        if values.size == antennas and values.ndim < 2:
            return Noise(covariance=values.ravel(), source=name)
        if values.ndim > 2 and layout.y_axes.replace("c", "").startswith("b"):
            values = np.moveaxis(values, (0, 1), (-2, -1))
        if layout.real_form and values.shape[-2:] == (2 * antennas,) * 2:
            (a, b), (c, d) = (
                split_parts(rows, -1, layout.real_form) for rows in split_parts(values, -2, layout.real_form)
            )
            values = as_complex(a + d, c - b)
        options = [axes for axes in layout.spread(values.shape[:-2]) if not layout.has_antennas(axes)]
        if values.shape[-2:] == (antennas, antennas) and len(options) == 1:
            lead = layout.along(np.empty(values.shape[:-2]), options[0]).shape[:-1]
            return Noise(covariance=values.reshape(*lead, antennas, antennas), source=name)
    raise ValueError(
        f"the covariance ({file.title(name)}) must be {antennas}x{antennas}, or its diagonal, or such a matrix for "
        f"each channel or vector ({shape_text(layout.batch)}), got {shape_text(stored.shape)}"
    )


def _variances(title: str, n0: np.ndarray) -> np.ndarray:
    if n0.imag.any() or (n0.real < 0).any():
        raise ValueError(f"{title} is a variance, not in dB, and cannot be negative or complex")
    return n0.real
