"""The options of the stages after the layers. They are also settings of a training run, and its flags."""

from typing import Annotated

from l2box import checks, constants
from l2box.checks.settings import Flag, Positive, Settings, checked

EFFORTS = ("fast", "normal", "best")


class SearchOptions(Settings):
    search: Annotated[int, checked(checks.integer, 0, constants.MAX_PATHS)] = 0
    """the paths of a tree search after the layers; the options below need one"""
    restarts: Annotated[int, checked(checks.integer, 0, constants.MAX_RESTARTS)] = 0
    """the most times that a vector in doubt starts again"""
    blend: Flag = False
    """learn the gate, the search's start and the LLRs too"""
    price: Positive = 1e-4
    """the cost of work: a further search must be expected to correct this many symbol errors for each path"""
    skip_layers: Flag = False
    """run no layers for 16 users or fewer"""


class GeneralOptions(SearchOptions):
    """With the one that matters only for inference."""

    effort: Annotated[str, checked(checks.choice, EFFORTS)] = "normal"
