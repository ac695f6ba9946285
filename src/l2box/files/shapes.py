"""Which layout a file's `y` and `h` have. The shapes give the candidates, and the values choose among them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from l2box import checks
from l2box.files.axes import SIONNA, brief, length_of, long_axes, readings, sample_of
from l2box.files.layout import Layout
from l2box.files.parts import real_form_of
from l2box.files.sample import ROUNDING, power, take_sample
from l2box.files.variables import Variable

ORDERS = {"first": "h as NxBxU with y as NxB", "last": "H as BxUxN with Y as BxN"}
SHAPES_HELP = f"For N vectors, B antennas and U users, save {', or '.join(ORDERS.values())}, or one h as BxU"
AXES_HELP = (
    "--axes has a letter for each axis of h and then, after a comma, of y: b for antennas, u for users, "
    "n for channels, m for vectors that share one, and c for real and imaginary parts"
)
MAX_READINGS, MAX_CANDIDATES, MAX_CHOICES = 2**14, 64, 4


@dataclass(frozen=True)
class Shapes:
    h: Variable
    y: Variable
    batch_axis: str | None = None
    axes: str | None = None  # which comes before `batch_axis`

    def __str__(self) -> str:
        return f"h is {self.h} and y is {self.y}"

    def candidates(self) -> list[Layout]:
        """The layouts that the shapes and the user's options allow, those that follow a convention first."""
        found = list(islice(self._paired(), MAX_READINGS))
        if self.axes is None:
            usual = _usual(found, [self.batch_axis] if self.batch_axis else [*ORDERS, "Sionna"])
            h, y = ([n for n in each.shape if n > 2 - each.is_complex] for each in (self.h, self.y))  # but for parts
            if not usual and len(h) == len(y) == 1 and h > y and h[0] % y[0] == 0:
                raise ValueError(f"{self}: each is one list of numbers, so the shape is missing. {SHAPES_HELP}")
            found = usual + [each for each in found if each.size[0] > 1 and not self.batch_axis]
        within: dict[str, Layout] = {}
        for each in found:
            if 0 < each.size[0] <= checks.MAX_ANTENNAS and 0 < each.size[1] <= checks.MAX_USERS:
                within.setdefault(each.option, each)
        if found and not within:
            checks.size(*found[0].size)
        if not within:
            raise self._unsettled([])
        return list(within.values())[:MAX_CANDIDATES]

    def choose(self, candidates: list[Layout], y: np.ndarray, h: np.ndarray, n0: float = 0) -> Layout:
        """The layout in which `h` explains `y` far better than in any other, or else the only usual one.

        That can be measured only with more antennas than users, and not where the noise `n0` drowns `y`.
        """
        stated = self.axes or self.batch_axis
        for place, each in enumerate(candidates):
            if not (self.h.is_complex or self.y.is_complex or "c" in each.option) and y.size:
                candidates[place] = replace(each, real_form=real_form_of(sample_of(each.h(h), 2)))
        if len(candidates) == 1 and (stated or candidates[0].usual):
            return candidates[0]
        fits = {each: _unexplained(each, y, h) for each in candidates}
        # By chance a wrong layout leaves about all of the power unexplained, give or take 1 / sqrt(spare dimensions).
        least = min(2 * share * (spare + 40) / spare if spare else math.inf for share, spare in fits.values())
        left = [each for each in candidates if (fits[each][0] <= least if least < 1 else each.usual or stated)]
        left = [each for each in left if each.usual] or left
        # What cannot be tested is a rival to a usual order that explains nothing, or that leaves the data real.
        rivals = [each for each in candidates if least >= 1 and not fits[each][1] and each not in left]
        is_noisy = left and y.size and np.sqrt(n0) > 0.3 * np.abs(y).mean()
        if is_noisy or not all(_is_chance(each, *fits[each]) for each in left):
            rivals = [] if any(map(_is_joined, left)) else list(filter(_is_joined, rivals))
        elif left:
            load = 2 if all(fits[each][1] >= 100 for each in left) else 1  # the most users to an antenna
            rivals = [each for each in rivals if each.size[1] <= load * each.size[0]]
        if rivals or len(left) != 1:
            raise self._unsettled(rivals[: MAX_CHOICES - 1] + left)
        return left[0]

    def _paired(self) -> Iterator[Layout]:
        """Each reading of h with each of y that has its antennas, and has its channels on some other axes."""
        h, y, h_letters, y_letters = self.h.shape, self.y.shape, None, None
        if self.axes is not None:
            if not (match := re.fullmatch("([nuc]*b[nbuc]*)(?:,([nmbc]*))?", self.axes.lower().replace(" ", ""))):
                raise ValueError(f"cannot read {self.axes!r}: {AXES_HELP}")
            h_letters, y_letters = match.groups()
        for h_axes in readings(self.h, h_letters):
            lengths = [h[axis] for axis in long_axes(h) if h_axes[axis] == "n"]
            for y_axes in readings(self.y, y_letters, ["b" * max(brief(h_axes, h).count("b"), self.axes is None)]):
                if length_of("b", y_axes, y) == length_of("b", h_axes, h):
                    for own in combinations([axis for axis in long_axes(y) if y_axes[axis] == "n"], len(lengths)):
                        letters = ("m" if each == "n" and axis not in own else each for axis, each in enumerate(y_axes))
                        if [y[axis] for axis in own] == lengths:
                            yield Layout(h_axes, "".join(letters), h, y)

    def _unsettled(self, choices: list[Layout]) -> ValueError:
        has_parts = any("c" in each.option for each in choices)
        if [each.usual for each in choices] == list(ORDERS) and not has_parts:
            remedy = ", or ".join(f"--batch-axis {order} for {meaning}" for order, meaning in ORDERS.items())
            return ValueError(f"{self}, which fit both axis orders: pass {remedy}")
        if choices:
            flags = ["--axes {} (antennas: {}, users: {})".format(each.option, *each.size) for each in choices]
            cause = "An axis of length 2 may hold real and imaginary parts, and neither" if has_parts else "Neither"
            remedy = f"pass {', or '.join(flags[:MAX_CHOICES])}, if true"
            return ValueError(f"{self}. {cause} shapes nor values settle the order: {remedy}. {AXES_HELP}")
        if self.axes is not None:
            return ValueError(f"{self}, which do not fit --axes {self.axes}. {AXES_HELP}. A length of 1 needs none")
        real = " or ".join(name for name, each in (("h", self.h), ("y", self.y)) if not each.is_complex)
        real = real and f"No imaginary part of {real} was found. "
        stated = f" with the batch axis {self.batch_axis}" if self.batch_axis else ""
        return ValueError(f"{self}, which do not fit{stated}. {SHAPES_HELP}. {real}For any other order, {AXES_HELP}")


def _usual(layouts: list[Layout], orders: list[str]) -> list[Layout]:
    """Those that follow one of `orders`: as they stand or, where none does, without their axes of length 1."""
    found: list[Layout] = []
    for parts in dict.fromkeys((each.h_axes.find("c"), each.y_axes.find("c")) for each in layouts):
        alike = [each for each in layouts if (each.h_axes.find("c"), each.y_axes.find("c")) == parts]
        exact, loose = (
            [replace(each, usual=order) for order in orders for each in alike if _follows(each, order, skipped)]
            for skipped in (None, 1)
        )
        found += exact or loose
    return found


def _follows(layout: Layout, order: str, skipped: int | None) -> bool:
    """Whether the letters are those of `order`, and the channels broadcast to the batch. A length may be `skipped`."""
    h, y = (
        [(letter, length) for letter, length in zip(*each, strict=True) if letter != "c" and length != skipped]
        for each in ((layout.h_axes, layout.h_shape), (layout.y_axes, layout.y_shape))
    )
    y = y[:-1] if layout.column and order == "first" and not skipped else y
    letters = ",".join("".join(letter for letter, _ in each) for each in (h, y)).replace("m", "n")
    own = [length for letter, length in h if letter == "n"]
    batch = [length if letter == "n" else 1 for letter, length in y if letter != "b"]
    ones = [1] * (len(batch) - len(own))
    if order == "last":  # MATLAB drops trailing axes of length 1, and multiplies pages by pages of several columns
        return bool(re.fullmatch("bun*,bn*", letters)) and batch in (own + ones, ones[:1] + own + ones[1:])
    return bool(re.fullmatch("n*bu,n*b" if order == "first" else f"{SIONNA[0]},nnbnn", letters)) and own in ([], batch)


def _unexplained(layout: Layout, y: np.ndarray, h: np.ndarray) -> tuple[float, int]:
    """The share of the power that is noise, or 1 where that cannot be measured; and the dimensions that show it."""
    sample = take_sample(layout.y(y), layout.h(h)) if layout.size[0] > layout.size[1] else None
    if sample is None or not sample.spare:
        return 1.0, 0
    share = (sample.y.shape[1] * sample.noise() + 1e-300) / (power(sample.y) + 1e-300)
    return float(share.mean()) + ROUNDING, sample.spare * len(share)


def _is_chance(layout: Layout, share: float, spare: int) -> bool:
    """Whether unrelated channels might well leave this share of the power unexplained."""
    return spare > 0 and share > max(0.5, 1 - 4 * math.sqrt(layout.size[1] / layout.size[0] / spare))


def _is_joined(layout: Layout) -> bool:
    return "c" in layout.option or layout.real_form is not None
