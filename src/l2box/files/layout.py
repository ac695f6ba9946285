"""Maps between a file's `y` and `h` and the detectors' order, in which the batch axes come first."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from l2box.files.axes import axis_order, brief, length_of, long_axes, part_axes, sample_index, without
from l2box.files.parts import as_complex, from_real_form, split_parts
from l2box.files.variables import Shape, shape_text


@dataclass(frozen=True)
class Layout:
    """A letter for every axis of both arrays. The `n` axes of `h` go with those of `y`, in order.

    Along an axis of `y` that is marked `m`, vectors share a channel.
    """

    h_axes: str
    y_axes: str
    h_shape: Shape
    y_shape: Shape
    usual: str = ""  # the name of the convention that it follows, if any
    column: bool = False  # y is (..., B, 1)
    real_form: str | None = None

    @property
    def option(self) -> str:
        """The value of `--axes` that selects it."""
        return f"{brief(self.h_axes, self.h_shape) or 'b'},{brief(self.y_axes, self.y_shape) or 'b'}"

    @property
    def size(self) -> tuple[int, int]:
        antennas, users = (
            length_of(letter, self.h_axes, self.h_shape) // (2 if self.real_form else 1) for letter in "bu"
        )
        return antennas, users

    @property
    def batch(self) -> Shape:
        return tuple(self.y_shape[axis] for axis in self._batch_axes)

    @property
    def channels(self) -> Shape:
        """As `batch`, with length 1 where vectors share a channel."""
        return tuple(self.y_shape[axis] if self.y_axes[axis] == "n" else 1 for axis in self._batch_axes)

    @property
    def _batch_axes(self) -> list[int]:
        axes = axis_order(self.y_axes, ("nm",))
        return axes[:-1] if self.column else axes

    def y(self, y: np.ndarray, index: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """(*batch, antennas), or (count, antennas) for an `index` into the batch."""
        y = _arranged(y, self.y_axes, self.batch, self.batch, "b", index)
        return as_complex(*split_parts(y, -1, self.real_form)) if self.real_form else y

    def h(self, h: np.ndarray, index: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """(*channels, antennas, users), or (count, antennas, users)."""
        h = _arranged(h, self.h_axes, self.channels, self.batch, "bu", index)
        return from_real_form(h, self.real_form) if self.real_form else h

    def sample(self, y: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some vectors and their channels, without a copy of the rest."""
        index = sample_index(self.batch, *self.size)
        return self.y(y, index), self.h(h, index)

    def restore(self, result: np.ndarray) -> np.ndarray:
        """From (*batch, users[, bits]) to the order of `y`: users stand in for its antennas, and bits follow them."""
        count = len(self.batch)
        place = self.y_axes.replace("c", "").find("b") % (len(self.y_axes.replace("c", "")) + 1)
        result = np.moveaxis(result, range(count, result.ndim), range(place, place + result.ndim - count))
        return result[..., None] if self.column and result.ndim == count + 1 else result

    def symbols(self, stored: np.ndarray) -> np.ndarray | None:
        """The inverse of `restore` for symbols, whether complex or stored as `y` is. None if the shape is another."""
        users, real = self.size[1], stored.dtype.kind != "c"
        for width in (users, 2 * users) if real and self.real_form else (users,):
            places = self.restore(np.arange(math.prod(self.batch) * width).reshape(*self.batch, width))
            for parts in (None, *(part_axes(stored.shape) if real and width == users else [])):
                if _squeezed(without(stored.shape, parts)) == _squeezed(places.shape):
                    values = stored if parts is None else as_complex(*np.moveaxis(stored, parts, 0))
                    symbols = np.empty((*self.batch, width), values.dtype)
                    symbols.reshape(-1)[places.ravel()] = values.ravel()
                    return symbols if width == users else as_complex(*split_parts(symbols, -1, self.real_form or ""))
        return None

    def spread(self, shape: Shape) -> list[list[int]]:
        """Each set of the axes of `y` that an array of `shape` could run along. Axes of length 1 count for nothing."""
        axes = [axis for axis in long_axes(self.y_shape) if self.y_axes[axis] != "c"]
        lengths = _squeezed(shape)
        found = [list(each) for each in combinations(axes, len(lengths)) if [self.y_shape[n] for n in each] == lengths]
        if len(lengths) > 1 and len(shape) == len(self.y_shape) and long_axes(shape) in found:
            return [long_axes(shape)]  # they stand where those of y do
        channels = [axis for axis in axes if self.y_axes[axis] == "n"]
        return [each for each in found if channels not in found or each == channels or self.has_antennas(each)]

    def has_antennas(self, axes: list[int]) -> bool:
        return any(self.y_axes[axis] == "b" for axis in axes)

    def along(self, values: np.ndarray, axes: list[int]) -> np.ndarray:
        """(*batch, antennas) values that run along some `axes` of `y`, with length 1 on the other batch axes."""
        letters = self.y_axes.replace("c", "m")
        shape = [length if axis in axes else 1 for axis, length in enumerate(self.y_shape)]
        whole = [length if letters[axis] == "b" else shape[axis] for axis, length in enumerate(self.y_shape)]
        values = np.broadcast_to(values.reshape(shape), whole if self.has_antennas(axes) else shape)
        batch = tuple(shape[axis] for axis in self._batch_axes)
        return _arranged(values, letters, batch, batch, "b", None)

    def describe(self) -> str:
        form = " in the real form" if self.real_form else ""
        return f"h {shape_text(self.h_shape)} and y {shape_text(self.y_shape)}{form}, as --axes {self.option}"


def _squeezed(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]


def _arranged(
    array: np.ndarray, axes: str, lead: Shape, batch: Shape, inner: str, index: tuple[np.ndarray, ...] | None
) -> np.ndarray:
    order = axis_order(axes, (*inner, "c"))
    sizes = [length_of(letter, axes, array.shape) for letter in inner]
    rest = [array.shape[axis] for axis in order]
    array = array.transpose(axis_order(axes, ("nm",)) + order).reshape(*lead, *rest) if lead or rest else array
    if index is not None:
        array = np.broadcast_to(array, (1, *batch, *rest))[index]
        lead = array.shape[:1]
    array = as_complex(array[..., 0], array[..., 1]) if "c" in axes else array
    return array.reshape(*lead, *sizes)
