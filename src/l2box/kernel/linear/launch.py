"""From tensors to the compiled loop of the linear estimate."""

import numpy as np
import torch
from torch import Tensor

from l2box.kernel import effort
from l2box.kernel.cholesky import DIAGONAL_ROWS, TILE
from l2box.kernel.demap import LEVELS, label_table, user_planes
from l2box.kernel.lanes import as_array, as_table, equation_tables, lane_count, lane_matrices
from l2box.kernel.linear.tasks import Settings, Tables, Workspace, equalise
from l2box.kernel.threads import run_tasks
from l2box.problem import Problem
from l2box.qam import Qam

LONGEST_RUN = 64  # so that a few channels with many vectors still fill the lanes and the threads


def launch(
    problem: Problem,
    qam: Qam,
    soft: bool,
    rounds: int,
    least_noise: float,
    constants: tuple[float, float, float, float],
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The estimates (C, M, U), the LLRs if `soft`, and the strongest column's energy (C, M)."""
    assert problem.n0 is not None
    (channels, vectors, antennas), users = problem.y.shape, problem.h.shape[-1]
    n0, width = as_array(problem.n0).reshape(-1, 1), users * qam.bits_per_symbol
    dtype, lanes = n0.dtype, lane_count(n0.dtype)
    estimate, energies = problem.y.new_empty(channels, vectors, users), np.empty((channels * vectors, 2), dtype)
    llr = torch.empty(channels * soft, vectors, users, qam.bits_per_symbol, dtype=problem.n0.dtype)
    prior = np.empty((0, width), dtype) if problem.prior is None else as_array(problem.prior).reshape(-1, width)
    (h, y), normal = equation_tables(problem), problem.normal is not None
    outputs = as_table(estimate.numpy()), llr.numpy().reshape(-1, width), energies
    runs = max(-(-vectors // LONGEST_RUN), min(vectors, lanes // channels))
    run = -(-vectors // runs)
    planes = user_planes(qam, users)
    settings = Settings(
        antennas, users, vectors, run, rounds, least_noise, constants, qam.planes, planes, label_table(), normal
    )

    def workspace() -> Workspace:
        square = users, users + TILE
        matrices = lane_matrices(
            dtype,
            {"diagonals": (DIAGONAL_ROWS, users), "gaussians": (2, users), "scratch": (2, LEVELS)},
            h=(antennas * (not normal), users),
            gram=square,
            factor=square,
            inverse=square,
            y=(1, antennas),
            vectors=(4, users),
            single=(1, 1),
            prior=(min(len(prior), 1), width // 2),
            llr=(1, width // 2),
        )
        return Workspace(np.empty((3, lanes), np.intp), **matrices)

    tasks = -(-channels * -(-vectors // run) // lanes)
    each = effort.linear(antennas, users, run, rounds)
    run_tasks(equalise, dtype.name, tasks, each, workspace, settings, Tables(y, h, n0, prior, *outputs))
    problem.confirm_power(energies[:, 1])
    return estimate, llr if soft else None, torch.from_numpy(energies[:, 0].reshape(channels, vectors))


def is_compiled(precision: str) -> bool:
    return equalise.is_compiled(precision)
