"""The one place that calls the compiled core in src/core, through its C header."""

import ctypes
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from l2box.problem import Detection, Problem, Unsolved, Work
from l2box.qam import Qam
from l2box.tensors import complex_type

MAX_ANTENNAS, MAX_USERS = 1024, 256
LANES = 16  # of the widest register. A thread's share is a multiple, so that it leaves none empty.
# Multiplications: so many repay another thread, and so many may keep Ctrl-C waiting.
WORTH_A_THREAD, TOO_LONG_TO_WAIT = 1e7, 1e9
SHARES_PER_THREAD = 8  # so that the threads finish together

_N0, _VARIANCES, _COVARIANCE = range(3)
_TYPES = {torch.float32: 0, torch.complex64: 0, torch.float64: 1, torch.complex128: 1, torch.int32: 5}


class _Input(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        ("type", ctypes.c_int32),
        ("strides", ctypes.c_ssize_t * 4),
        ("scale", ctypes.c_double),
    )


class _Output(ctypes.Structure):
    _fields_ = (*_Input._fields_, ("limit", ctypes.c_double))


class _Batch(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        *((name, ctypes.c_int64) for name in ("channels", "vectors")),
        *((name, ctypes.c_int32) for name in ("antennas", "users")),
        ("bits_per_symbol", ctypes.c_char_p),
        *((name, ctypes.c_int32) for name in ("effort", "noise_kind")),
        ("channels_per_group", ctypes.c_int64),
        *((name, _Input) for name in ("y", "h", "noise", "prior")),
        ("status", ctypes.c_void_p),
        *((name, _Output) for name in ("llr", "symbols", "estimate", "work")),
        ("cancel", ctypes.POINTER(ctypes.c_int32)),
        *((name, _Input) for name in ("eigenvalues", "eigenvectors")),
    )


@cache
def library() -> ctypes.CDLL | str:
    """The core, or else why there is none."""
    found = [path for path in Path(__file__).parent.glob("libl2box.*")]
    if not found:
        return "the compiled core was not built"
    try:
        core = ctypes.CDLL(str(found[0]))
    except OSError as error:
        return f"the compiled core cannot be loaded: {error}"
    for name in ("load", "workspace_size", "detect", "instructions"):
        getattr(core, f"l2box_{name}").restype = ctypes.c_char_p
    return core


class Model:
    """A detector's numbers, loaded into the core from the bytes of its model file."""

    def __init__(self, content: bytes) -> None:
        self.core: Any = library()
        self.pointer = ctypes.c_void_p()
        _check(self.core.l2box_load(content, ctypes.c_size_t(len(content)), ctypes.byref(self.pointer)))
        weakref.finalize(self, self.core.l2box_free, self.pointer).atexit = False

    def detect(self, problem: Problem, qam: Qam, soft: bool, counts_work: bool, most_work: float) -> Detection:
        """Solve a chunk of any scale and strides. `most_work` bounds the multiplications for one vector."""
        shape, dtype = (*problem.y.shape[:2], problem.h.shape[-1]), complex_type(problem.y, problem.h)
        arrays = _inputs(problem, dtype)
        estimate = arrays["estimate"] = torch.empty(shape, dtype=dtype, device="cpu")
        if soft:
            arrays["llr"] = estimate.new_empty((*shape, qam.bits_per_symbol), dtype=dtype.to_real())
        if counts_work:
            arrays["work"] = estimate.new_empty((*shape[:2], len(Work._fields)), dtype=torch.int32)
        kind = _N0 if problem.covariance is None else _VARIANCES if problem.covariance.ndim == 1 else _COVARIANCE
        cancel = ctypes.c_int32()

        def solve(part: dict[str, Tensor]) -> None:
            self._solve(part, qam, kind, cancel)

        total = most_work * shape[0] * shape[1]
        threads = min(torch.get_num_threads(), int(total / WORTH_A_THREAD))
        if threads > 1 or total > TOO_LONG_TO_WAIT:
            _in_threads(solve, _shares(arrays, kind, threads), max(threads, 1), cancel)
        else:
            solve(arrays)
        return Detection(estimate, arrays.get("llr"), work=Work(*arrays["work"].unbind(-1)) if counts_work else None)

    def _solve(self, arrays: dict[str, Tensor], qam: Qam, noise_kind: int, cancel: ctypes.c_int32) -> None:
        (channels, vectors, antennas), users = arrays["y"].shape, arrays["h"].shape[-1]
        batch = _Batch(ctypes.sizeof(_Batch), channels, vectors, antennas, users, _bits(qam), 0, noise_kind)
        for name, array in arrays.items():
            field, strides = getattr(batch, name), array.stride()
            field.data, field.type, field.strides[: len(strides)] = array.data_ptr(), _TYPES[array.dtype], strides
        status, size = ctypes.create_string_buffer(channels * vectors), ctypes.c_size_t()
        batch.status, batch.cancel = ctypes.addressof(status), ctypes.pointer(cancel)
        _check(self.core.l2box_workspace_size(self.pointer, ctypes.byref(batch), ctypes.byref(size)))
        workspace = np.empty(size.value, np.uint8)
        _check(self.core.l2box_detect(self.pointer, ctypes.byref(batch), ctypes.c_void_p(workspace.ctypes.data), size))
        if status.raw.count(0) < len(status):
            raise Unsolved


def _inputs(problem: Problem, dtype: torch.dtype) -> dict[str, Tensor]:
    """By their names in the batch. Each has the channels on its first axis."""
    y, h, noise, prior = problem[:4]
    if problem.covariance is not None:
        noise, each = problem.covariance, (len(h), *problem.covariance.shape[-2:])
        if noise.ndim == 1 and noise.is_complex():
            if noise.imag.any():
                raise Unsolved
            noise = noise.real
        noise = (noise.to(complex_type(noise)) if noise.ndim > 1 else noise.double()).expand(each)
    arrays = {"y": y if y.dtype == dtype else y.to(dtype), "h": h if h.dtype == dtype else h.to(dtype)}
    arrays |= {name: part for name, part in (("noise", noise), ("prior", prior)) if part is not None}
    arrays |= zip(("eigenvalues", "eigenvectors"), problem.factors, strict=False)
    return {name: part.cpu().resolve_conj().resolve_neg() for name, part in arrays.items()}


@lru_cache(maxsize=64)
def _bits(qam: Qam) -> bytes | None:
    return bytes(order.bit_length() - 1 for order in qam.orders) if qam.orders else None


def _shares(arrays: dict[str, Tensor], noise_kind: int, threads: int) -> deque[dict[str, Tensor]]:
    """Cut by channels where there are enough of them, and otherwise by vectors."""
    (channels, vectors), count = arrays["y"].shape[:2], SHARES_PER_THREAD * threads
    if threads <= 1:
        return deque([arrays])
    if channels >= min(LANES * threads, vectors):
        size = LANES * -(-channels // (LANES * count)) if channels >= LANES * threads else -(-channels // threads)
        return deque({name: part[i : i + size] for name, part in arrays.items()} for i in range(0, channels, size))
    by_channel = {"h", "eigenvalues", "eigenvectors"} | ({"noise"} if noise_kind != _N0 else set())
    size = -(-vectors // threads)  # each share factorises the channels again
    return deque(
        {name: part if name in by_channel else part[:, i : i + size] for name, part in arrays.items()}
        for i in range(0, vectors, size)
    )


def _in_threads(solve: Any, shares: deque[dict[str, Tensor]], threads: int, cancel: ctypes.c_int32) -> None:
    """The caller only waits, so it hears Ctrl-C. The threads end with the call, so a fork finds none missing."""

    def work() -> None:
        while (share := _take(shares)) is not None:
            solve(share)

    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(work) for _ in range(threads)]:
                future.result()
        finally:
            cancel.value = 1


def _take(waiting: deque[Any]) -> Any:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _check(message: bytes | None) -> None:
    if message is not None:
        raise ValueError(message.decode())
