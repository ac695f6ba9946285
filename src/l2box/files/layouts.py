"""Which layout a file's `y` and `h` have. The shapes give the candidates, and the values choose among them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, islice, permutations, product

import numpy as np

from l2box import checks
from l2box.files.axes import MAX_AXES, SIONNA_H, SIONNA_Y, long_axes, part_axes, spell_out, with_parts, without
from l2box.files.grids import unexplained_share
from l2box.files.layout import Layout
from l2box.files.parts import real_form_of
from l2box.files.variables import Shape, shape_text

ORDERS = {"first": "h as NxBxU with y as NxB", "last": "H as BxUxN with Y as BxN"}
AXES_HELP = (
    "--axes has a letter for each axis of h and then, after a comma, of y: b for antennas, u for users, "
    "n for channels, m for vectors that share one, and c for real and imaginary parts"
)
MAX_CANDIDATES = 64
MAX_CHOICES = 4


@dataclass(frozen=True)
class Shapes:
    h: Shape
    y: Shape
    real_h: bool
    real_y: bool

    def __str__(self) -> str:
        return f"h is {shape_text(self.h)} and y is {shape_text(self.y)}"

    def candidates(self, batch_axis: str | None, axes: str | None) -> list[Layout]:
        """The layouts that the shapes and the user's options allow, those that follow a convention first."""
        if axes is not None:
            found = list(self._stated(axes))
        else:
            found = self._usual([batch_axis] if batch_axis else list(ORDERS))
            found += [] if batch_axis else islice(self._unusual(), MAX_CANDIDATES)
        if not found:
            raise self.misfit(batch_axis, axes)
        within: dict[str, Layout] = {}
        for layout in found:
            with suppress(ValueError):
                checks.size(*layout.size)
                within.setdefault(layout.option, layout)
        if not within:
            checks.size(*found[0].size)
        return list(within.values())

    def misfit(self, batch_axis: str | None = None, axes: str | None = None) -> ValueError:
        if axes is not None:
            return ValueError(f"{self}, which do not fit --axes {axes}. {AXES_HELP}. Axes of length 1 are optional")
        expected = ", or ".join(ORDERS[order] for order in ([batch_axis] if batch_axis else ORDERS))
        real = [name for name, is_real in (("h", self.real_h), ("y", self.real_y)) if is_real]
        return ValueError(
            f"{self}, which do not fit: for N vectors, B antennas and U users write {expected}, or one h as BxU. "
            + (f"No imaginary part of {' or '.join(real)} was found. " if real else "")
            + f"For any other order, {AXES_HELP}"
        )

    def _parts(self) -> Iterator[tuple[int | None, int | None]]:
        """Each choice of an axis for the imaginary parts of h, and of y."""
        pairs = ((self.h, self.real_h), (self.y, self.real_y))
        h_parts, y_parts = ([*(part_axes(shape) if real else []), None] for shape, real in pairs)
        return product(h_parts, y_parts)

    def _usual(self, orders: list[str]) -> list[Layout]:
        found = []
        for h_parts, y_parts in self._parts():
            h, y = without(self.h, h_parts), without(self.y, y_parts)
            fitting = [(order, *each) for order in orders for each in _conventional(h, y, order)]
            if not fitting and len(orders) > 1 and (len(h), len(y)) == (len(SIONNA_H), len(SIONNA_Y)):
                fitting = [("Sionna", *each) for each in _sionna(h, y)]
            if not fitting:
                short_h, short_y = (tuple(length for length in shape if length != 1) for shape in (h, y))
                fitting = [
                    (order, spell_out(h_axes, h)[0], spell_out(y_axes, y)[0], False)
                    for order in orders
                    for h_axes, y_axes, _ in _conventional(short_h, short_y, order)
                ]
            for name, h_axes, y_axes, column in fitting:
                found.append(
                    Layout(with_parts(h_axes, h_parts), with_parts(y_axes, y_parts), self.h, self.y, name, column)
                )
        return found

    def _unusual(self) -> Iterator[Layout]:
        """Every order with one axis of antennas, and one of users or none."""
        if max(len(long_axes(self.h)), len(long_axes(self.y))) > 8:
            return
        for parts in (*(part_axes(self.h) if self.real_h else []), None):
            for antennas, users in permutations([*(axis for axis in long_axes(self.h) if axis != parts), None], 2):
                if antennas is not None:
                    letters = {parts: "c", antennas: "b"} | ({} if users is None else {users: "u"})
                    yield from self._with_any_y("".join(letters.get(axis, "n") for axis in range(len(self.h))))

    def _stated(self, axes: str) -> Iterator[Layout]:
        h_letters, comma, y_letters = str(axes).lower().replace(" ", "").partition(",")
        if not set(h_letters) <= set("nbuc") or not set(y_letters) <= set("nmbc") or "b" not in h_letters:
            raise ValueError(f"cannot read {axes!r}: {AXES_HELP}")
        if (
            max(len(self.h), len(self.y)) > MAX_AXES
            or ("c" in h_letters) > self.real_h
            or ("c" in y_letters) > self.real_y
        ):
            return
        for h_axes in spell_out(h_letters, self.h):
            if comma:
                yield from (each for y_axes in spell_out(y_letters, self.y) for each in self._paired(h_axes, y_axes))
            else:
                yield from self._with_any_y(h_axes)

    def _with_any_y(self, h_axes: str) -> Iterator[Layout]:
        antennas = [axis for axis in long_axes(self.h) if h_axes[axis] == "b"]
        for parts in (*(part_axes(self.y) if self.real_y else []), None):
            for chosen in combinations([axis for axis in long_axes(self.y) if axis != parts], len(antennas)):
                letters = {parts: "c"} | dict.fromkeys(chosen, "b")
                yield from self._paired(h_axes, "".join(letters.get(axis, "n") for axis in range(len(self.y))))

    def _paired(self, h_axes: str, y_axes: str) -> Iterator[Layout]:
        """Each way for the channels' axes to be some of those that `y_axes` marks `n`."""

        def marked(letter: str, axes: str, shape: Shape) -> list[int]:
            return [axis for axis in long_axes(shape) if axes[axis] == letter]

        if math.prod(self.h[n] for n in marked("b", h_axes, self.h)) != math.prod(
            self.y[n] for n in marked("b", y_axes, self.y)
        ):
            return
        lengths = [self.h[axis] for axis in marked("n", h_axes, self.h)]
        for chosen in combinations(marked("n", y_axes, self.y), len(lengths)):
            if [self.y[axis] for axis in chosen] == lengths:
                letters = (
                    "m" if letter == "n" and axis not in chosen else letter for axis, letter in enumerate(y_axes)
                )
                yield Layout(h_axes, "".join(letters), self.h, self.y)


def _conventional(h: Shape, y: Shape, order: str) -> list[tuple[str, str, bool]]:
    """The letters of h and of y, and whether y is a stack of columns."""
    if len(h) < 2 or not y:
        return []
    if order == "first":
        column = len(y) == len(h) > 2 and y[-2:] == (h[-2], 1)
        *batch, antennas = y[:-1] if column else y
        options = [h[:-2] or (1,) * len(batch)] if antennas == h[-2] else []
        h_axes, y_axes = "n" * (len(h) - 2) + "bu", "{}bm" if column else "{}b"
    else:
        column, (antennas, *batch) = False, y
        padding = (1,) * (len(y) + 1 - len(h))
        # MATLAB drops trailing axes of length 1, and multiplies pages H(:, :, n) by pages of several columns.
        options = [h[2:] + padding, padding[:1] + h[2:] + padding[1:]] if antennas == h[0] else []
        h_axes, y_axes = "bu" + "n" * (len(h) - 2), "b{}"
    return [(h_axes, y_axes.format(shared), column) for each in options for shared in _sharing(each, tuple(batch))]


def _sionna(h: Shape, y: Shape) -> list[tuple[str, str, bool]]:
    shared = _sharing(h[:2] + h[5:], y[:2] + y[3:]) if h[2] == y[2] else []
    return [(SIONNA_H, f"{each[:2]}b{each[2:]}", False) for each in shared]


def _sharing(channels: Shape, batch: Shape) -> list[str]:
    """The letters of the batch axes, if the channels' axes broadcast to them."""
    if len(channels) != len(batch) or any(own not in (1, each) for own, each in zip(channels, batch, strict=True)):
        return []
    return ["".join("m" if own == 1 else "n" for own in channels)]


def choose_layout(
    shapes: Shapes, candidates: list[Layout], y: np.ndarray, h: np.ndarray, stated: bool, n0: float = 0
) -> Layout:
    """The layout in which `h` explains `y` far better than in any other, or else the only usual one.

    That can be measured only with more antennas than users. `stated` says that the user's options gave the candidates.
    `n0` is the mean noise variance, if known: a very noisy `y` is not expected to be explained.
    """
    if shapes.real_h and shapes.real_y:
        candidates = [_in_real_form(each, y, h) for each in candidates]
    if len(candidates) == 1 and (stated or candidates[0].usual):
        return candidates[0]
    fits = {each: unexplained_share(*each.sample(y, h)) for each in candidates}
    # By chance a wrong layout leaves about all of the power unexplained, give or take 1 / sqrt(spare dimensions).
    bounds = {each: 2 * share * (spare + 40) / spare if spare else math.inf for each, (share, spare) in fits.items()}
    least = min(bounds.values())
    if least < 1:
        left = [each for each in candidates if fits[each][0] <= least]
        left = [each for each in left if each.usual] or left
    else:
        left = [each for each in candidates if each.usual or stated]
        untested = [each for each in candidates if not fits[each][1] and each not in left]
        # What cannot be tested is a rival to a usual order that explains nothing, or that leaves the data real.
        noisy = bool(left) and y.size and np.sqrt(n0) > 0.3 * np.abs(y).mean()
        if not noisy and all(_is_chance(each, *fits[each]) for each in left):
            load = 2 if all(fits[each][1] >= 100 for each in left) else 1  # the most users to an antenna
            rivals = [each for each in untested if not left or each.size[1] <= load * each.size[0]]
        else:
            real = not any("c" in each.option or each.real_form for each in left)
            rivals = [each for each in untested if real and ("c" in each.option or each.real_form)]
        if rivals:
            raise _ambiguous(shapes, rivals[: MAX_CHOICES - 1] + left)
    if not left:
        raise shapes.misfit()
    if len(left) > 1:
        raise _ambiguous(shapes, left)
    return left[0]


def _is_chance(layout: Layout, share: float, spare: int) -> bool:
    """Whether unrelated channels might well leave this share of the power unexplained."""
    antennas, users = layout.size
    return spare > 0 and share > max(0.5, 1 - 4 * math.sqrt(users / antennas / spare))


def _in_real_form(layout: Layout, y: np.ndarray, h: np.ndarray) -> Layout:
    plain = "c" not in layout.h_axes + layout.y_axes and y.size and h.size
    return replace(layout, real_form=real_form_of(layout.sample(y, h)[1])) if plain else layout


def _ambiguous(shapes: Shapes, layouts: list[Layout]) -> ValueError:
    parts = any("c" in each.option for each in layouts)
    if [each.usual for each in layouts] == list(ORDERS) and not parts:
        remedy = ", or ".join(f"--batch-axis {order} for {meaning}" for order, meaning in ORDERS.items())
        return ValueError(f"{shapes}, which fit both axis orders: pass {remedy}")
    choices = ", or ".join(
        f"--axes {each.option} (antennas: {each.size[0]}, users: {each.size[1]})" for each in layouts[:MAX_CHOICES]
    )
    cause = "An axis of length 2 may hold real and imaginary parts, and neither" if parts else "Neither"
    return ValueError(f"{shapes}. {cause} shapes nor values settle the order: pass {choices}, if true. {AXES_HELP}")
