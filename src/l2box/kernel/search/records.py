"""What the compiled search is handed. A row has n = 2U coordinates, padded to whole blocks."""

from typing import NamedTuple

from l2box.kernel.jit import Array

# Rows of `Settings.constants`: 1 / scale, the same with the imaginary parts negated, the top level, and 0, 1, 2, ...
SCALE, SIGNED_SCALE, TOP, INDEX = range(4)
# Rows of `Workspace.vectors`.
RIDGE, TARGET, MEAN, RESIDUAL, SOLVED, VARIANCE, LEFT, START, START_SLOPE, SLOPE, CURVATURE = range(11)
VECTOR_ROWS = 11
# Columns of `Tables.summary`.
CHANGE, LOST, PEAK = range(3)


class Settings(NamedTuple):
    antennas: int
    size: int  # n
    side: int  # the levels of the highest order
    vectors: int  # on each channel
    k: int
    margin: float
    tie: float
    trust: float
    least_noise: float  # over the strongest column's energy
    constants: Array
    ones: Array  # (planes x side, n) 1 where that bit of that level is 1
    normal: bool  # whether the tables hold `Problem.normal` in place of h and y


class Tables(NamedTuple):
    """A row for each vector. Those that are not given, or not wanted, have no rows."""

    chosen: Array  # the vectors to search, ascending
    y: Array
    h: Array
    noise: Array
    start: Array  # unit-energy estimates
    misfit: Array  # of the sliced start
    gaussians: Array  # (vectors, 2 n) the prior's means, then its variances
    prior_cost: Array  # (vectors x side, n) minus the logarithm of each level's prior
    best: Array  # unit-energy decisions
    summary: Array
    llr: Array


class Workspace(NamedTuple):
    """One thread's matrices."""

    order: Array  # (n,) of the coordinates
    vectors: Array
    h: Array
    gram: Array
    factor: Array  # the Cholesky factor, and later the scaled columns of the ordering
    inverse: Array  # of the Cholesky factor
    paths: Array  # two generations of k + 1
    costs: Array  # (3, .) of the paths, and of all their children; and each path's mean of the next coordinate
    prior_cost: Array  # (side, n)
    logits: Array  # (side, n)
    beliefs: Array  # (side, n)
