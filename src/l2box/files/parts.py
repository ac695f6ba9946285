"""Complex numbers that were stored as real ones: in two variables, or in the real form of twice the size."""

import re
from collections.abc import Collection
from itertools import product

import numpy as np

from l2box.files.variables import Variable, Variables, as_complex

PART_WORDS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("real", "img"),
    ("real", "im"),
    ("re", "im"),
    ("inphase", "quadrature"),
    ("r", "i"),
    ("i", "q"),
    ("r", "j"),
)
REAL_FORMS = ("halves", "interleaved")  # where the imaginary parts are, along an axis


def paired_names(names: Collection[str], taken: Collection[str] = ()) -> dict[str, tuple[str, str]]:
    """The names of real and imaginary parts, by the name of their whole: `H` for `H_re` and `H_im`, or `Hr` and `Hi`.

    Where the whole has no name, or its name is taken, it is called `H_re+H_im`.
    """
    lower = {name.lower(): name for name in names}
    pairs: dict[str, tuple[str, str]] = {}
    used: set[str] = set()
    for (real, imaginary), name in product(PART_WORDS, names):
        for word in re.finditer(real, name, re.IGNORECASE):
            before, after = name[: word.start()], name[word.end() :]
            spellings = [before + each + after for each in (imaginary, imaginary.upper(), imaginary.title())]
            other = next((each for each in spellings if each in names), lower.get(spellings[0].lower()))
            if other is not None and not {name, other} & used:
                whole = _whole(before, after)
                pairs[whole if whole and whole not in (*names, *taken, *pairs) else f"{name}+{other}"] = name, other
                used |= {name, other}
    for other in names:  # H beside H_imag
        name = re.sub(r"(?i)[-_. ]?(imag|imaginary)$|[-_. ]im?$", "", other)
        if name != other and name in names and not {name, other} & used:
            pairs[name] = name, other
    return pairs


def _whole(before: str, after: str) -> str:
    """The name that is left without the word for a part."""
    after = re.sub(r"(?i)^[-_ ]?part", "", after)
    after = re.sub(r"^\((.*)\)$", r"\1", after)
    if before.endswith("/") or not before:
        return (before + after.lstrip("-_. /")).rstrip("/")
    return before.rstrip("-_. (") + after.removeprefix(")")


def join_pairs(variables: Variables) -> tuple[Variables, dict[str, tuple[str, str]]]:
    """The variables with each pair of parts as one, and the names of those pairs."""

    def joined(real: Variable, imaginary: Variable) -> Variable:
        return Variable(real.shape, True, lambda: as_complex(real.load(), imaginary.load()))

    reals = {name: each.shape for name, each in variables.items() if not each.other and not each.is_complex}
    pairs = {whole: pair for whole, pair in paired_names(reals, variables).items() if reals[pair[0]] == reals[pair[1]]}
    parts = {name for pair in pairs.values() for name in pair}
    wholes = {whole: joined(*(variables[name] for name in pair)) for whole, pair in pairs.items()}
    return wholes | {name: each for name, each in variables.items() if name not in parts}, pairs


def split_parts(array: np.ndarray, axis: int, form: str) -> tuple[np.ndarray, np.ndarray]:
    """Views of the real and the imaginary entries along an axis."""
    half, before = array.shape[axis] // 2, (slice(None),) * (axis % array.ndim)
    first, second = (np.s_[:half], np.s_[half:]) if form == "halves" else (np.s_[::2], np.s_[1::2])
    return array[(*before, first)], array[(*before, second)]


def real_form_of(matrices: np.ndarray) -> str | None:
    """Which of `REAL_FORMS` real (..., 2B, 2U) matrices have, if they are [[Re, -Im], [Im, Re]] of complex ones."""
    if matrices.dtype.kind == "c" or matrices.shape[-1] % 2 or matrices.shape[-2] % 2:
        return None
    for form in REAL_FORMS:
        (real, minus), (imaginary, again) = (split_parts(rows, -1, form) for rows in split_parts(matrices, -2, form))
        rounding = 1e-4 * np.abs(matrices).max((-2, -1), keepdims=True)
        if imaginary.any() and (np.maximum(np.abs(real - again), np.abs(imaginary + minus)) <= rounding).all():
            return form
    return None


def from_real_form(matrices: np.ndarray, form: str) -> np.ndarray:
    """(..., B, U) complex matrices, from the first of their two real columns."""
    return as_complex(*split_parts(split_parts(matrices, -1, form)[0], -2, form))


def doubts_about(title: str, sample: np.ndarray, remedy: str = "") -> list[str]:
    """What makes a sample of values unlike a radio's: no imaginary part, or a mean far from zero."""
    peak = np.abs(sample).max(initial=0)
    if not peak:
        return []
    doubts, values = [], sample / peak
    if not values.imag.any():
        sign = ", and no negative values, as with magnitudes or powers" if values.real.min() >= 0 else ""
        doubts.append(f"{title} has no imaginary part{sign}{remedy}")
    # Each channel's phase is arbitrary, so the mean of many is near zero unless the values were shifted.
    if np.unique(values).size >= 100 and abs(values.mean()) ** 2 > values.var() / 2:
        mean = values.mean() * peak
        doubts.append(
            f"{title} has an offset: its mean is {mean if mean.imag else mean.real:.3g} and its spread only "
            f"{values.std() * peak:.3g}. If it was shifted, say to lie between 0 and 1, subtract the offset"
        )
    return doubts
