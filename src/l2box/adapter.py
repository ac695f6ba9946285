"""Detectors have one protocol, `run`. This is the one place that adapts those written in another way.

A user's subclass may define `solve` and `solve_llr` instead, perhaps on top of a class that has `run`. Or it may
replace a whole call: `forward`, `estimate` or `llr`, with the arguments (y, h, n0).
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from l2box.batching import check_answer
from l2box.problem import Detection, Problem

if TYPE_CHECKING:
    from l2box.detector import Detector


class Style(NamedTuple):
    """How a class was written."""

    solves: bool  # with `solve`, and not with `run`
    replaced: frozenset[str]  # the base class's methods that it replaces


@lru_cache(maxsize=256)
def style_of(kind: type, base: type) -> Style:
    defined = ({"solve", "solve_llr", "run"} & vars(each).keys() for each in kind.__mro__)
    methods = ("forward", "estimate", "llr", "solve_llr")
    replaced = frozenset(name for name in methods if getattr(kind, name) is not getattr(base, name))
    return Style(next(filter(None, defined)) != {"run"}, replaced)


def run_chunk(detector: "Detector", style: Style, problem: Problem, *, hard: bool, soft: bool) -> Detection:
    """The checked answer for one chunk: with the estimate if `hard`, and with the LLRs if `soft`."""
    if not style.solves:
        found = detector.run(problem, soft=soft)
    else:
        y, h, n0 = problem[:3]
        # The first call gets copies, since a user's code may work in place.
        llr = detector.solve_llr(y.clone(), h.clone(), n0.clone()) if soft and n0 is not None else None
        found = Detection(detector.solve(y, h, n0) if hard else None, llr)
    for part, is_wanted in ((found.estimate, hard), (found.llr, soft), (found.layers, found.layers is not None)):
        if is_wanted:
            check_answer(part, problem)
    return found
