"""The options of the layers. They are also settings of a training run, and its flags."""

from typing import Annotated, Any

from l2box import checks
from l2box.checks.settings import Flag, Settings, checked


class LayerOptions(Settings):
    layers: Annotated[int, checked(checks.integer, 1, checks.MAX_LAYERS)] = 20
    """unrolled iterations"""
    learn: Annotated[str, checked(checks.choice, ("penalties", "all"))] = "penalties"
    """the penalties alone, or all: ten more scalars in each layer, and the LLRs' read-out"""
    rho_box: Any = None
    """the untrained rho_1q: one number, one for each bit plane, or a row of those for each layer"""
    rho_sphere: Any = None
    """the untrained rho_2q, likewise"""
    equilibrate: Flag = False
    """scale the columns to one energy, for users of unequal power"""
    by_precision: Flag = False
    """scale them by each user's precision beside the others instead, for correlated channels"""
    feedback: Flag = False
    """with --learn all, let a small network adjust each layer's scalars to each vector's progress"""
    branches: Annotated[int, checked(checks.integer, 1, checks.MAX_BRANCHES)] = 1
    """schedules that share one factorisation, of which the best fit wins"""
    guard: Flag = False
    """add the least-squares solution as a candidate"""
    shallow: Annotated[int, checked(checks.integer, 0)] = 0
    """the layers that run on easy sizes; 0 for all"""


class UnfoldedOptions(LayerOptions):
    """With those that matter only for inference."""

    tolerance: Annotated[float, checked(checks.number, 0)] | None = None
    backend: Annotated[str, checked(checks.choice, checks.BACKENDS)] = "auto"
