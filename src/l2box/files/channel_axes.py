"""Which reading of a channel file's axes serves a link."""

from dataclasses import dataclass
from typing import Any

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

    def __str__(self) -> str:
        return f"{self.title} is {self.array}"

    def options(self, letters: Any = None) -> list[str]:
        """The readings that fit, the likeliest first: those that `letters` allow, or else the usual ones."""
        if letters is not None:
            text = str(letters).lower()
            if "b" in text and set(text) <= set("nbuc") and (stated := readings(self.array, text)):
                return list(filter(self._fits, stated))
            kind = " and complex already" if "c" in text and self.array.is_complex else ""
            raise ValueError(f"{self}{kind}, and axes must be {AXES_HELP}, or none for a length of 1; got {letters!r}")
        found = readings(self.array)
        places = dict.fromkeys(axes.find("c") for axes in found)
        usual = [axes for place in places for axes in self._usual([each for each in found if each.find("c") == place])]
        # An axis of two draws is no serious rival to an axis of two parts. Two users or antennas are.
        parts = {axes.index("c") for axes in usual if "c" in axes}
        return [axes for axes in usual if not parts or "c" in axes or any(axes[place] != "n" for place in parts)]

    def settle(self, letters: Any = None) -> str:
        """The one reading, or an error that lists the choices."""
        options = self.options(letters)
        # Which of a square matrix's axes is the antennas' makes no case for asking.
        if len({axes.replace("u", "b") if letters is None else axes for axes in options}) == 1:
            return options[0]
        cause, link = "which fits several orders", f"{self.antennas} antennas and {self.users} users"
        if len({axes.find("c") for axes in options}) > 1:
            cause = "which is real, and an axis of length 2 may hold its real and imaginary parts"
        if not options and letters is None:
            cause, options = f"in no usual order for {link}. If those numbers are right", self._unusual()
        if options:
            shown = dict.fromkeys(self.written(axes) if letters is None else axes for axes in options)
            choices = " or ".join(f":axes={axes}" for axes in list(shown)[:MAX_CHOICES])
            raise ValueError(f"{self}, {cause}: add {choices} to the channel, whichever is true, with {AXES_HELP}")
        stated = "" if letters is None else f" with axes={letters}"
        real = (
            ". The array is real: an axis that holds imaginary parts too counts half"
            if not self.array.is_complex
            else ""
        )
        remedy = "set --antennas to the channels' own, and --users to at most theirs"
        raise ValueError(f"{self}, which does not fit {link}{stated}: {remedy}{real}")

    def written(self, axes: str) -> str:
        """As a user would give it. Axes of length 1 are left out, unless a lone antenna needs them."""
        return brief(axes, self.array.shape) if self.antennas > 1 or "c" in axes or len(axes) > 3 else axes

    def _fits(self, axes: str) -> bool:
        enough = "u" not in axes or length_of("u", axes, self.array.shape) >= self.users
        return enough and length_of("b", axes, self.array.shape) == self.antennas

    def _usual(self, found: list[str]) -> list[str]:
        for axes in (axes for axes in found if axes.replace("c", "") in SIONNA):
            if self._fits(axes := axes if length_of("u", axes, self.array.shape) > 1 else axes.replace("u", "n")):
                return [axes]
        names = [self.written(axes) if self.antennas > 1 else axes for axes in found]
        plain = {name.replace("c", ""): axes for name, axes in zip(names, found, strict=True) if self._fits(axes)}
        fitting = [plain[order] for order in USUAL if order in plain]
        # An axis longer than both the antennas and the users asked for is taken for draws, if it can be.
        most = max(self.antennas, self.users)
        return [axes for axes in fitting if length_of("u", axes, self.array.shape) <= most] or fitting

    def _unusual(self) -> list[str]:
        """Any other reading that fits: first those whose users follow their antennas, and those with parts alone."""
        found = sorted(filter(self._fits, readings(self.array)), key=lambda axes: "bu" not in axes)
        return [axes for axes in found if "c" in axes] or found
