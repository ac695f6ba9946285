"""Which axes of a set of channels are the draws, the antennas, the users and the complex parts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from l2box.files.axes import (
    AXES_HELP,
    SIONNA_H,
    brief,
    length_of,
    long_axes,
    part_axes,
    spell_out,
    with_parts,
    without,
)
from l2box.files.variables import Shape, shape_text

USUAL = {2: ("bn", "nb"), 3: ("nbu", "bun", "nub", "ubn")}  # antennas before users, where both fit
MAX_CHOICES = 4


class Axes(NamedTuple):
    full: str  # a letter for every axis. Without a `u`, each draw is one user's column.
    written: str  # as the user gave them, or might have


@dataclass(frozen=True)
class ChannelShape:
    """An array's shape, and the link that it should serve."""

    title: str
    shape: Shape
    real: bool
    antennas: int
    users: int

    def options(self, letters: Any = None) -> list[Axes]:
        """The readings that fit, the likeliest first: those that `letters` allow, or else the usual ones."""
        if letters is not None:
            return self._stated(letters)
        plain = self._usual(None)
        joined = [each for axis in (part_axes(self.shape) if self.real else []) for each in self._usual(axis)]
        if not joined:
            return plain
        # An axis of two draws is no serious rival to an axis of two parts. Two users or antennas are.
        return joined + [each for each in plain if any(each.full[other.full.index("c")] != "n" for other in joined)]

    def settle(self, letters: Any = None) -> Axes:
        """The one reading, or an error that lists the choices."""
        options = self.options(letters)
        if not options:
            raise ValueError(self._misfit(letters))
        # Which of a square matrix's axes is the antennas' makes no case for asking.
        if len({each.full.replace("u", "b") if letters is None else each.full for each in options}) == 1:
            return options[0]
        choices = " or ".join(f":axes={each.written if letters is None else each.full}" for each in options)
        cause = "fits several orders"
        if len({each.full.find("c") for each in options}) > 1:
            cause = "is real, and an axis of length 2 may hold its real and imaginary parts"
        raise ValueError(f"{self._described()}, which {cause}: add {choices} to the channel, {AXES_HELP}")

    def _described(self) -> str:
        return f"{self.title} is {shape_text(self.shape)}"

    def _fits(self, axes: str) -> bool:
        enough = "u" not in axes or length_of("u", axes, self.shape) >= self.users
        return enough and length_of("b", axes, self.shape) == self.antennas

    def _stated(self, letters: Any) -> list[Axes]:
        text = str(letters).lower()
        spelled = spell_out(text, self.shape) if "b" in text and set(text) <= set("nbuc") else []
        if not spelled or ("c" in text and not self.real):
            short = shape_text([self.shape[axis] for axis in long_axes(self.shape)])
            optional = f" ({short} without its axes of length 1, which are optional)" if 1 in self.shape else ""
            kind = "" if self.real or "c" not in text else " and complex already"
            raise ValueError(f"{self._described()}{optional}{kind}, and axes must be {AXES_HELP}; got {letters!r}")
        return [Axes(axes, text) for axes in spelled if self._fits(axes)]

    def _usual(self, parts: int | None) -> list[Axes]:
        shape = without(self.shape, parts)
        if len(shape) == len(SIONNA_H):
            for order in (SIONNA_H, "nbb" + SIONNA_H[3:]):  # each receiver apart, or all as one
                axes = with_parts(order if length_of("u", order, shape) > 1 else order.replace("u", "n"), parts)
                if self._fits(axes):
                    return [Axes(axes, brief(axes, self.shape))]
        count = len(long_axes(shape) if self.antennas > 1 else shape)
        found = [
            Axes(with_parts(axes, parts), letters if parts is None else brief(with_parts(axes, parts), self.shape))
            for letters in USUAL.get(count, ())
            for axes in spell_out(letters, shape)
        ]
        fitting = [each for each in found if self._fits(each.full)]
        # An axis longer than both the antennas and the users asked for is taken for draws, if it can be.
        most = max(self.antennas, self.users)
        return [each for each in fitting if length_of("u", each.full, self.shape) <= most] or fitting

    def _unusual(self) -> list[str]:
        """Every other reading with one axis of antennas and at most one of users, those side by side first."""
        long = long_axes(self.shape)
        found = []
        for parts in (*(part_axes(self.shape) if self.real else []), None):
            rest = [axis for axis in long if axis != parts]
            for place, antennas in enumerate(rest):
                columns = [None] if len(rest) > 3 else []
                for users in (*rest[place + 1 :], *reversed(rest[:place]), *columns):
                    letters = {parts: "c", antennas: "b"} | ({} if users is None else {users: "u"})
                    found.append("".join(letters.get(axis, "n") for axis in range(len(self.shape))))
        fitting = [axes for axes in found if self._fits(axes)]
        fitting = [axes for axes in fitting if "c" in axes] or fitting
        return [brief(axes, self.shape) for axes in fitting[:MAX_CHOICES]]

    def _misfit(self, letters: Any) -> str:
        if letters is None and (choices := self._unusual()):
            return (
                f"{self._described()}, in no usual order for {self.antennas} antennas and {self.users} users. If those "
                "numbers are right, add whichever of "
                f"{', '.join(f':axes={axes}' for axes in choices)} is true to the channel, {AXES_HELP}"
            )
        stated = "" if letters is None else f" with axes={letters}"
        real = ". The array is real: an axis that holds imaginary parts too counts half" if self.real else ""
        return (
            f"{self._described()}, which does not fit {self.antennas} antennas and {self.users} users{stated}: "
            f"set --antennas to the channels' own, and --users to at most theirs{real}"
        )
