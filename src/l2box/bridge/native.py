"""The one place that calls the compiled core in src/core, through its C header."""

import ctypes
import struct
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from l2box.problem import Detection, Problem, Unsolved, Work

MAX_ANTENNAS, MAX_USERS = 1024, 256
LANES = 16  # of the widest register. A thread's share is a multiple, so that it leaves none empty.
# Multiplications: so many repay another thread, and so many may keep Ctrl-C waiting.
WORTH_A_THREAD, TOO_LONG_TO_WAIT = 1e7, 1e9
SHARES_PER_THREAD = 8  # so that the threads finish together

_N0, _VARIANCES, _COVARIANCE = range(3)
_INPUTS = ("y", "h", "noise", "prior", "eigenvalues", "eigenvectors")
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
        ("variance", _Output),
    )


_OFFSETS = {name: getattr(_Batch, name).offset for name, *_ in _Batch._fields_}
_ARRAYS = [struct.Struct(f"Pi{axes}n") for axes in range(5)]  # the data, type and strides of an input or output


@cache
def library() -> ctypes.CDLL | str:
    """The core, or else why there is none."""
    found = sorted(Path(__file__).parents[1].glob("libl2box.*"))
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

    def __init__(self, content: bytes, detector: Any) -> None:
        self.core, self.qam, self.pointer = cast(ctypes.CDLL, library()), detector.qam, ctypes.c_void_p()
        self.bits = bytes(order.bit_length() - 1 for order in self.qam.orders) if self.qam.orders else None
        self.has_layers = detector.has_layers
        self.most_work: dict[Any, Work] = {}  # at the sizes that the detector has admitted
        self.workspace_sizes: dict[Any, ctypes.c_size_t] = {}
        _check(self.core.l2box_load(content, ctypes.c_size_t(len(content)), ctypes.byref(self.pointer)))
        weakref.finalize(self, self.core.l2box_free, self.pointer).atexit = False

    def admit(self, detector: Any, size: tuple[int, ...]) -> None:
        if size not in self.most_work:
            detector.check_size(*size)
            self.most_work[size] = detector.most_work(*size)

    def detect(self, problem: Problem, wanted: tuple[str, ...]) -> Detection:
        """The core checks, whitens and rescales for itself, so the problem may have any values and strides."""
        arrays = _inputs(problem)
        y, (channels, antennas, users) = arrays["y"], problem.h.shape
        vectors, most = y.shape[1], self.most_work[antennas, users]
        for name in wanted:
            if name == "llr":
                arrays[name] = y.new_empty(channels, vectors, users, self.qam.bits_per_symbol, dtype=y.dtype.to_real())
            elif name != "work":
                arrays[name] = (y.real if name == "variance" else y).new_empty(channels, vectors, users)
            elif any(most) or self.has_layers:
                arrays[name] = y.new_empty((len(most), channels, vectors), dtype=torch.int32).movedim(0, -1)
        kind = _N0 if problem.covariance is None else _VARIANCES if problem.covariance.ndim == 1 else _COVARIANCE

        # Roughly the most multiplications, if each vector had a channel and factors of its own.
        each = users * (antennas + 4 * users) + 2 * most.layers * self.qam.planes * (users + 16) + 4 * most.nodes
        total = 4 * users * each * channels * vectors
        threads = min(torch.get_num_threads(), int(total / WORTH_A_THREAD))
        if threads > 1 or total > TOO_LONG_TO_WAIT:
            _in_threads(partial(self._solve, kind), _shares(arrays, kind, threads), max(threads, 1))
        else:
            self._solve(kind, None, arrays)
        work = Work(*arrays["work"].unbind(-1)) if "work" in arrays else None
        return Detection(llr=arrays.pop("llr", None), estimate=arrays.get(wanted[0]), work=work)

    def _solve(self, noise_kind: int, cancel: Any, arrays: dict[str, Tensor]) -> None:
        (channels, vectors, antennas), users = (y := arrays["y"]).shape, arrays["h"].shape[-1]
        batch = _Batch(ctypes.sizeof(_Batch), channels, vectors, antennas, users, self.bits, 0, noise_kind)
        for name, array in arrays.items():  # in one step each, which is far quicker than field by field
            strides = array.stride()
            _ARRAYS[len(strides)].pack_into(batch, _OFFSETS[name], array.data_ptr(), _TYPES[array.dtype], *strides)
        count, kind = channels * vectors, (antennas, users, noise_kind, *arrays, arrays.get("eigenvectors", y).dtype)
        if (size := self.workspace_sizes.get(kind)) is None:
            size = ctypes.c_size_t()
            _check(self.core.l2box_workspace_size(self.pointer, ctypes.byref(batch), ctypes.byref(size)))
            self.workspace_sizes[kind] = size
        memory: Any = np.empty(count + size.value, np.uint8)  # the statuses, and then the workspace
        start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        batch.status, batch.cancel = start, cancel
        _check(self.core.l2box_detect(self.pointer, ctypes.byref(batch), ctypes.c_void_p(start + count), size))
        if memory[:count].tobytes() != bytes(count):
            raise Unsolved


def _inputs(problem: Problem) -> dict[str, Tensor]:
    """By their names in the batch. Each has the channels on its first axis."""
    y, h, noise, prior = problem[:4]
    if y.dtype != h.dtype or y.dtype not in (torch.complex64, torch.complex128):
        y, h = _complex(y, h), _complex(h, y)
    if problem.covariance is not None:
        noise, each = problem.covariance, (len(h), *problem.covariance.shape[-2:])
        if noise.ndim == 1 and noise.is_complex():
            if noise.imag.any():
                raise Unsolved
            noise = noise.real
        noise = (_complex(noise, noise) if noise.ndim > 1 else noise.double()).expand(each)
    arrays = {}
    for name, part in zip(_INPUTS, (y, h, noise, prior, *problem.factors), strict=False):
        if part is not None:  # torch conjugates and negates lazily
            is_in_memory = part.is_cpu and not (part.is_conj() or part.is_neg())
            arrays[name] = part if is_in_memory else part.cpu().resolve_conj().resolve_neg()
    return arrays


def _complex(array: Tensor, other: Tensor) -> Tensor:
    """In single precision, or in double if either is."""
    return array.to(torch.promote_types(torch.promote_types(array.dtype, other.dtype), torch.complex64))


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


def _in_threads(solve: Any, shares: deque[dict[str, Tensor]], threads: int) -> None:
    """The caller only waits, so it hears Ctrl-C. The threads end with the call, so a fork finds none missing."""

    cancel = ctypes.c_int32()

    def work() -> None:
        with suppress(IndexError):  # no share is left
            while True:
                solve(ctypes.pointer(cancel), shares.popleft())

    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(work) for _ in range(threads)]:
                future.result()
        finally:
            cancel.value = 1


def _check(message: bytes | None) -> None:
    if message is not None:
        raise ValueError(message.decode())
