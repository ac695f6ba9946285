"""Which searches a vector may get, at each effort and size. It depends on no signal."""

from typing import NamedTuple

from l2box.model_file import Effort
from l2box.qam import Qam
from l2box.search.pair import is_pair
from l2box.search.tree import MAX_K, MAX_PATH_ENTRIES, is_exhaustive

FEW_USERS = 16  # up to here the search needs no help from the layers
NARROW_PATHS = 16  # of the search that each vector of few users gets
FEW_RESTARTS = 2  # few users restart with a wider search alone, and it stops growing there
COPIES = 16  # of y, in a restart of many users
MAX_RESTARTS = 16
# What "best" multiplies the paths and the restarts by, and divides the price by.
BEST_PATHS, BEST_RESTARTS, BEST_DISCOUNT = 8, 3, 100


class Round(NamedTuple):
    """One search."""

    paths: int
    restart: int = 0  # which restart it is, counted from 1
    is_narrow: bool = False
    is_first: bool = False
    copies: int = 0  # of y, that the layers run on before it


def effort(name: str, normal: Effort) -> Effort:
    if name != "best":
        return normal if name == "normal" else Effort(0)
    paths, restarts = min(BEST_PATHS * normal.paths, MAX_K), min(BEST_RESTARTS * normal.restarts, MAX_RESTARTS)
    return Effort(paths, restarts, normal.price / BEST_DISCOUNT)


def rounds(effort: Effort, qam: Qam, users: int) -> list[Round]:
    if not effort.paths or is_pair(qam, users):
        return []
    if is_exhaustive(effort.paths, qam, users):
        return [Round(effort.paths, is_first=True)]
    is_few = users <= FEW_USERS
    plan = [Round(NARROW_PATHS, is_narrow=True)] if is_few and effort.paths >= NARROW_PATHS else []
    plan += [] if plan and effort.paths == NARROW_PATHS else [Round(effort.paths)]
    for restart in range(1, 1 + (min(effort.restarts, FEW_RESTARTS) if is_few else effort.restarts)):
        paths = min(effort.paths << min(restart, 2), MAX_K, MAX_PATH_ENTRIES // users)
        plan.append(Round(paths, restart, copies=0 if is_few else COPIES))
    return [plan[0]._replace(is_first=True), *plan[1:]]
