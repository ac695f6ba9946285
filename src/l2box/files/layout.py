"""Maps between a file's `y` and `h` and the detectors' order, in which the batch axes come first."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from l2box.files.axes import arranged, axis_order, brief, length_of, long_axes, part_axes, squeezed
from l2box.files.parts import from_real_form, split_parts
from l2box.files.variables import Shape, as_complex, shape_text


@dataclass(frozen=True)
class Layout:
    """A letter for every axis. The `n` axes of `h` go with those of `y`, and along an `m`, vectors share a channel."""

    h_axes: str
    y_axes: str
    h_shape: Shape
    y_shape: Shape
    usual: str = ""  # the name of the convention that it follows, if any
    real_form: str | None = None

    def __str__(self) -> str:
        form = " in the real form" if self.real_form else ""
        return f"h {shape_text(self.h_shape)} and y {shape_text(self.y_shape)}{form}, as --axes {self.option}"

    @property
    def option(self) -> str:
        """The value of `--axes` that selects it."""
        return f"{brief(self.h_axes, self.h_shape) or 'b'},{brief(self.y_axes, self.y_shape) or 'b'}"

    @property
    def size(self) -> list[int]:
        """The antennas and the users."""
        return [length_of(letter, self.h_axes, self.h_shape) // (2 if self.real_form else 1) for letter in "bu"]

    @property
    def batch(self) -> Shape:
        return tuple(self.y_shape[axis] for axis in axis_order(self.y_axes, ["nm"]))

    @property
    def column(self) -> bool:
        """Whether `y` is a stack of columns, (..., B, 1), as from a product with the stack `h`."""
        h, y = self.h_axes.replace("c", ""), self.y_axes.replace("c", "")
        return h.endswith("bu") and y.endswith("bm") and self.batch[-1] == 1 and len(h) == len(y) > 2

    def y(self, y: np.ndarray) -> np.ndarray:
        """(*batch, antennas)"""
        y = arranged(y, self.y_axes, "b")
        return as_complex(*split_parts(y, -1, self.real_form)) if self.real_form else y

    def h(self, h: np.ndarray) -> np.ndarray:
        """(*batch, antennas, users), with length 1 where vectors share a channel."""
        h = arranged(h, self.h_axes, "bu")
        own = iter(squeezed(h.shape[:-2]))
        lead = [next(own) if letter == "n" else 1 for letter in self.y_axes if letter in "nm"]
        h = h.reshape(*lead, *h.shape[-2:])
        return from_real_form(h, self.real_form) if self.real_form else h

    def restore(self, result: np.ndarray) -> np.ndarray:
        """From (*batch, users[, bits]) to the order of `y`: users stand in for its antennas, and bits follow them."""
        count, place = len(self.batch), (self.y_axes.replace("c", "") + "b").index("b")
        moved = np.moveaxis(result, range(count, result.ndim), range(place, place + result.ndim - count))
        return moved[..., 0] if self.usual and self.column and result.ndim > count + 1 else moved

    def symbols(self, stored: np.ndarray) -> np.ndarray | None:
        """The inverse of `restore` for symbols, whether complex or stored as `y` is. None if the shape is another."""
        users, form = self.size[1], self.real_form
        for values in complex_forms(stored):
            width = 2 * users if form and values.size > math.prod(self.batch) * users else users
            places = self.restore(np.arange(math.prod(self.batch) * width).reshape(*self.batch, width))
            if squeezed(values.shape) == squeezed(places.shape):
                symbols = values.ravel()[places.ravel().argsort()].reshape(*self.batch, width)
                return as_complex(*split_parts(symbols, -1, form)) if form and width > users else symbols
        return None

    def spread(self, values: np.ndarray, inner: int = 0) -> list[np.ndarray]:
        """`values` as (*batch, antennas, *its last `inner` axes), for each set of the axes of `y` that it could follow.

        The other axes have length 1.
        """
        shape, rest = values.shape[: values.ndim - inner], values.shape[values.ndim - inner :]
        axes = [axis for axis in long_axes(self.y_shape) if self.y_axes[axis] != "c"]
        channels, antennas = ([axis for axis in axes if self.y_axes[axis] == letter] for letter in "nb")
        options = map(list, combinations(axes, len(squeezed(shape))))
        found = [each for each in options if [self.y_shape[axis] for axis in each] == squeezed(shape)]
        if len(squeezed(shape)) > 1 and len(shape) == len(self.y_shape) and long_axes(shape) in found:
            found = [long_axes(shape)]  # they stand where those of y do
        elif channels in found:
            found = [each for each in found if each == channels or set(each) & set(antennas)]
        letters, spread = self.y_axes.replace("c", "b") + "ij"[:inner], []
        for each in found:
            whole = each + antennas if set(each) & set(antennas) else each
            own, full = ([n if axis in kept else 1 for axis, n in enumerate(self.y_shape)] for kept in (each, whole))
            spread.append(np.broadcast_to(values.reshape((*own, *rest)), (*full, *rest)))
        return [arranged(each, letters, "bij"[: 1 + inner]) for each in spread]


def complex_forms(stored: np.ndarray) -> list[np.ndarray]:
    """The array, and then what it would be if an axis of length 2 held its real and imaginary parts."""
    axes = part_axes(stored.shape) if stored.dtype.kind != "c" else []
    return [stored, *(as_complex(*np.moveaxis(stored, axis, 0)) for axis in axes)]
