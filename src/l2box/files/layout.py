"""Which axes of a file's `y` and `h` count the vectors."""

from dataclasses import dataclass

import numpy as np

from l2box.files.variables import shape_text

Shape = tuple[int, ...]
ORDERS = {"first": "h as NxBxU with y as NxB", "last": "H as BxUxN with Y as BxN"}


@dataclass(frozen=True)
class Layout:
    """Maps between a file's arrays and the detectors' order, in which the batch axes come first."""

    batch_axis: str
    batch: Shape  # y's batch axes
    channels: Shape  # h's, of the same number, with length 1 where vectors share a channel
    column: bool = False  # y is (..., B, 1)

    def y(self, y: np.ndarray) -> np.ndarray:
        """(*batch, entries), from `y` or anything else with one column for each vector."""
        return np.moveaxis(y, 0, -1) if self.batch_axis == "last" else y[..., 0] if self.column else y

    def h(self, h: np.ndarray) -> np.ndarray:
        h = np.moveaxis(h, (0, 1), (-2, -1)) if self.batch_axis == "last" else h
        return h.reshape(*self.channels, *h.shape[-2:])

    def per_vector(self, name: str, values: np.ndarray) -> np.ndarray:
        """A scalar, or a value for each vector or channel, whatever axes of length 1 the file adds or drops."""
        if values.size == 1:
            return values.reshape(())
        for shape in (self.batch, self.channels):
            if values.squeeze().shape == tuple(length for length in shape if length != 1):
                return values.reshape(shape)
        raise ValueError(
            f"{name} must be a scalar or one value per vector ({shape_text(self.batch)}), "
            f"got {shape_text(values.shape)}"
        )

    def restore(self, result: np.ndarray) -> np.ndarray:
        """(*batch, ...) in the file's order."""
        count = len(self.batch)
        if self.batch_axis == "last":
            return np.moveaxis(result, range(count), range(-count, 0))
        return result[..., None] if self.column and result.ndim == count + 1 else result


def infer_layout(y: Shape, h: Shape, batch_axis: str | None = None) -> Layout:
    """The one layout that the shapes allow."""
    shapes = f"h is {shape_text(h)} and y is {shape_text(y)}"
    orders = list(ORDERS) if batch_axis is None else [batch_axis]
    fitting = [layout for order in orders for layout in _fitting(y, h, order)]
    if not fitting:
        expected = ", or ".join(ORDERS[order] for order in orders)
        raise ValueError(
            f"{shapes}, which do not fit: for N vectors, B antennas and U users write {expected}, or one h as BxU; "
            "give h an axis of length 1 where vectors share a channel"
        )
    if len(h) == 2 and np.prod(y) == h[0]:
        return fitting[0]  # one vector reads the same either way
    if len({layout.batch_axis for layout in fitting}) > 1:
        remedy = ", or ".join(f"--batch-axis {order} for {meaning}" for order, meaning in ORDERS.items())
        raise ValueError(f"{shapes}, which fit both axis orders: pass {remedy}")
    if len({layout.channels for layout in fitting}) > 1:
        raise ValueError(f"{shapes}, so either axis of Y could count the channels: write H as BxUx1xN with Y as BxMxN")
    return fitting[0]


def _fitting(y: Shape, h: Shape, order: str) -> list[Layout]:
    if len(h) < 2 or not y:
        return []
    if order == "first":
        column = len(y) == len(h) > 2 and y[-2:] == (h[-2], 1)
        *batch, antennas = y[:-1] if column else y
        options = [h[:-2] or (1,) * len(batch)] if antennas == h[-2] else []
    else:
        column, (antennas, *batch) = False, y
        padding = (1,) * (len(y) + 1 - len(h))
        # MATLAB drops trailing axes of length 1, and multiplies pages H(:, :, n) by pages of several columns.
        options = [h[2:] + padding, padding[:1] + h[2:] + padding[1:]] if antennas == h[0] else []
    return [
        Layout(order, tuple(batch), channels, column)
        for channels in options
        if len(channels) == len(batch) and all(own in (1, each) for own, each in zip(channels, batch, strict=True))
    ]
