"""What the compiled layers are handed."""

from typing import NamedTuple

from l2box.kernel.jit import Array


class Settings(NamedTuple):
    antennas: int
    users: int
    table: Array  # (branches, layers, planes, fields)
    scale: float  # from the unit-energy grid to the odd integers
    tolerance: float  # 0 for none
    epsilon: float  # of the precision in use
    ridge: float  # the guard's shift
    least_energy: float  # of a column, under equilibration
    equilibrate: bool
    guard: bool
    dense: bool  # the basis is a matrix, not reflectors
    assess: bool  # whether the summary is wanted beyond the fragility
    readout: tuple[float, float, float, float, float]  # its a0, a1, a2, b0 and b1
    planes: Array  # (users,) how many of the top planes each user has
    labels: Array


class Workspace(NamedTuple):
    """One thread's lane matrices."""

    indices: Array  # (2, lanes) each lane's channel and vector
    scales: Array
    scratch: Array
    h: Array
    basis: Array
    band: Array
    state: Array
    y: Array
    right: Array  # right-hand sides, and their solutions
    turned: Array  # the same in the other basis, when that is dense
    candidates: Array  # on the odd-integer grid; the winner ends in row 0, with unit energy
    sliced: Array
    fitted: Array  # H times the sliced candidates
    noise: Array
    summary: Array
    llr: Array


class Vectors(NamedTuple):
    """Tables with a row for each vector, or none if they are not given or not wanted."""

    y: Array
    n0: Array
    estimate: Array
    summary: Array  # the fragility, the fields of `admm.assessment.Assessment`, and the energy of h
    llr: Array
    grams: Array  # `Problem.normal`, with a row for each user of each channel
    targets: Array
