"""Which reading of a channel file's axes serves a link."""

import re
from dataclasses import dataclass
from itertools import groupby

from l2box.files.axes import SIONNA, brief, length_of, readings
from l2box.files.variables import Variable

AXES_HELP = "a letter for each axis: n for draws, b for antennas, u for users, and c for real and imaginary parts"
USUAL = (*SIONNA, "nbu", "bun", "nub", "ubn", "bn", "nb")  # antennas before users, where both fit
MAX_CHOICES = 4


@dataclass(frozen=True)
class ChannelShape:
    """An array's shape, and the link that it should serve. In a reading without a `u`, a draw is one user's column."""

    title: str
    array: Variable
    antennas: int
    users: int
    letters: str | None  # the option `axes`

    def __str__(self) -> str:
        return f"{self.title} is {self.array}"

    def options(self) -> list[str]:
        """The readings that fit, the likeliest first: those that the letters allow, or else the usual ones."""
        if self.letters is not None:
            if re.fullmatch("[nuc]*b[nbuc]*", self.letters) and (stated := readings(self.array, self.letters)):
                return list(filter(self._fits, stated))
            rule = f"axes must be {AXES_HELP} of a real array, or none for a length of 1"
            raise ValueError(f"{self}, and {rule}; got {self.letters!r}")
        by_parts = groupby(readings(self.array), lambda axes: axes.find("c"))
        usual = [axes for _, alike in by_parts for axes in self._usual(list(alike))]
        # An axis of two draws is no serious rival to an axis of two parts. Two users or antennas are.
        parts = {axes.index("c") for axes in usual if "c" in axes}
        return [axes for axes in usual if not parts or "c" in axes or any(axes[place] != "n" for place in parts)]

    def settle(self) -> str:
        """The one reading, or an error that lists the choices."""
        options, letters = self.options(), self.letters
        # Which of a square matrix's axes is the antennas' makes no case for asking.
        if len({axes if letters else axes.replace("u", "b") for axes in options}) == 1:
            return options[0]
        cause, link = "which fits several orders", f"{self.antennas} antennas and {self.users} users"
        if len({axes.find("c") for axes in options}) > 1:
            cause = "which is real, and an axis of length 2 may hold its real and imaginary parts"
        if not (options or letters):
            cause, options = f"in no usual order for {link}. If those numbers are right", self._unusual()
        if options:
            shown = dict.fromkeys(options if letters else map(self.written, options))
            choices = " or ".join(f":axes={axes}" for axes in list(shown)[:MAX_CHOICES])
            raise ValueError(f"{self}, {cause}: add {choices} to the channel, whichever is true, with {AXES_HELP}")
        stated = f" with axes={letters}" if letters else ""
        remedy = "set --antennas to the channels' own, and --users to at most theirs"
        real = "" if self.array.is_complex else ". The array is real: an axis with imaginary parts too counts half"
        raise ValueError(f"{self}, which does not fit {link}{stated}: {remedy}{real}")

    def written(self, axes: str) -> str:
        """As a user would give it. Axes of length 1 are left out, unless a lone antenna needs them."""
        return brief(axes, self.array.shape) if self.antennas > 1 or "c" in axes or len(axes) > 3 else axes

    def _fits(self, axes: str) -> bool:
        has_users = "u" not in axes or length_of("u", axes, self.array.shape) >= self.users
        return has_users and length_of("b", axes, self.array.shape) == self.antennas

    def _usual(self, found: list[str]) -> list[str]:
        for axes in found:
            if axes.replace("c", "") in SIONNA:
                own = axes if length_of("u", axes, self.array.shape) > 1 else axes.replace("u", "n")
                if self._fits(own):
                    return [own]
        plain = {
            (self.written(axes) if self.antennas > 1 else axes).replace("c", ""): axes
            for axes in filter(self._fits, found)
        }
        fitting = [plain[order] for order in USUAL if order in plain]
        # An axis longer than both the antennas and the users asked for is taken for draws, if it can be.
        most = max(self.antennas, self.users)
        return [axes for axes in fitting if length_of("u", axes, self.array.shape) <= most] or fitting

    def _unusual(self) -> list[str]:
        """Any other reading that fits: first those whose users follow their antennas, and those with parts alone."""
        found = sorted(filter(self._fits, readings(self.array)), key=lambda axes: "bu" not in axes)
        return [axes for axes in found if "c" in axes] or found
