"""Rough costs, from which the backend and the use of the lanes are chosen. They depend on shapes alone."""

import torch

SECONDS_PER_OPERATION = 3e-10  # a multiply-add of packs, with its share of loads and stores


def nominal_lanes(dtype: torch.dtype) -> int:
    """The lanes of a 512-bit register, for a complex type. Choices assume them, so they need no Numba."""
    return 128 // dtype.itemsize


def precision(dtype: torch.dtype) -> str:
    """The name of a complex type's compiled variant."""
    return "float32" if dtype == torch.complex64 else "float64"


def factorisation(antennas: int, users: int) -> float:
    """Operations for one channel in each lane: transposition, Gram matrix and reflectors."""
    return 2 * antennas * users * (users + 8) + 3 * users**3


def detection(antennas: int, users: int, passes: int, planes: int = 2) -> float:
    """Operations for one vector in each lane, through `passes` layers."""
    return 8 * antennas * users + passes * planes * users * (8 * users + 100)


def linear(antennas: int, users: int, vectors: int, rounds: int) -> float:
    """Operations for one channel in each lane, with so many vectors and rounds of refinement."""
    inversions = 1 + (rounds + 1) * vectors * (rounds > 0)
    return 2 * antennas * users * (users + 8 + 2 * vectors) + inversions * users**2 * (2 * users + 20)


def search(antennas: int, users: int, k: int, lanes: int) -> float:
    """Operations for one vector and its channel."""
    return 4 * users**2 * (antennas + 4 * users + k) / lanes + 60 * users * (k + 8)


def shares(channels: int, vectors: int, lanes: int) -> bool:
    """Whether lanes are better filled with one channel's vectors than with a channel each."""
    return vectors > 1 and channels * -(-vectors // lanes) <= -(-channels // lanes) * vectors


def lapack_is_faster(channels: int, antennas: int, users: int, lanes: int) -> bool:
    """Whether so few lanes would be used that torch's eigensolver wins."""
    return channels * _eigensolver_seconds(antennas, users) < _lane_seconds(channels, antennas, users, lanes)


def linear_saving(channels: int, vectors: int, antennas: int, users: int, lanes: int) -> float:
    """The seconds that the kernel saves MMSE."""
    in_torch = 3e-4 + channels * (6e-6 + 1e-9 * users**2 * (24 + antennas / 2) + 3e-10 * vectors * antennas * users)
    groups = -(-channels * -(-vectors // 64) // lanes)
    return in_torch - groups * linear(antennas, users, min(vectors, 64), 0) * SECONDS_PER_OPERATION


def layers_in_torch(channels: int, vectors: int, antennas: int, users: int, passes: int) -> float:
    layer = 2e-4 + channels * (1e-6 + 1e-9 * users**2 + vectors * users * (3e-8 + 3e-10 * users))
    return channels * _eigensolver_seconds(antennas, users) + passes * layer


def layers_in_kernel(channels: int, vectors: int, antennas: int, users: int, passes: int, lanes: int) -> float:
    factoring, groups = _lane_seconds(channels, antennas, users, lanes), -(-channels // lanes) * vectors
    if shares(channels, vectors, lanes):
        factoring = min(factoring, channels * _eigensolver_seconds(antennas, users))
        groups = channels * -(-vectors // lanes)
    return factoring + groups * detection(antennas, users, passes) * SECONDS_PER_OPERATION


def _lane_seconds(channels: int, antennas: int, users: int, lanes: int) -> float:
    return -(-channels // lanes) * factorisation(antennas, users) * SECONDS_PER_OPERATION


def _eigensolver_seconds(antennas: int, users: int) -> float:
    return 1e-5 + users**2 * (1.2e-7 + 5e-10 * users + 1e-10 * antennas)
