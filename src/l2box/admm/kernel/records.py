"""What the compiled functions are handed."""

from typing import NamedTuple

from l2box.admm.kernel.jit import Array


class Settings(NamedTuple):
    antennas: int
    users: int
    table: Array  # (branches, layers, planes, fields)
    scale: float  # from the unit-energy grid to the odd integers
    tolerance: float  # 0 for none
    epsilon: float  # of the precision in use
    ridge: float  # the guard's shift
    equilibrate: bool
    guard: bool
    dense: bool  # the basis is a matrix, not reflectors
    soft: bool  # the result is LLRs, not estimates
    readout: tuple[float, float, float, float, float]  # its a0, a1, a2, b0 and b1
    labels: Array  # (planes, side) for each bit, the levels where it is 0 and then those where it is 1


class Workspace(NamedTuple):
    """One thread's sheets."""

    h: Array
    basis: Array
    band: Array
    scales: Array
    state: Array
    y: Array
    right: Array  # right-hand sides, and their solutions
    turned: Array  # the same in the other basis, when that is dense
    candidates: Array  # on the odd-integer grid; the winner ends in row 0, with unit energy
    sliced: Array
    fitted: Array  # H times the sliced candidates
    noise: Array
    llr: Array


class Vectors(NamedTuple):
    """Tables with a row for each vector."""

    y: Array
    n0: Array  # read only for LLRs
    out: Array
