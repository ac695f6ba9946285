"""Count real multiplications, by watching torch's operations as they run.

A complex product is four, a complex number times a real one is two, and a division counts as a multiplication.
Additions, comparisons, roots and exponentials are not counted. Of a matrix times its own transpose, only one triangle
is. A factorisation counts the leading terms of LAPACK's algorithm.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

P = ParamSpec("P")
R = TypeVar("R")


class MultiplicationCounter(TorchDispatchMode):
    """Adds up the multiplications inside a `with` block.

    >>> with MultiplicationCounter() as tally:
    ...     _ = torch.ones(2, 3, dtype=torch.complex64) @ torch.ones(3, 5, dtype=torch.complex64)
    >>> tally.total
    120.0
    """

    def __init__(self) -> None:
        super().__init__()
        self.total = 0.0
        self.unknown: set[str] = set()  # operations that multiply, and have no rule

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        name = operation.overloadpacket.__name__.strip("_")
        if name in _RULES:
            self.total += _RULES[name](result[0] if isinstance(result, tuple) else result, *args, **kwargs or {})
        elif any(part in name for part in _COSTLY) and name != "linalg_check_errors":
            self.unknown.add(name)
        return result


def is_counting() -> bool:
    return isinstance(_get_current_dispatch_mode(), MultiplicationCounter)


def counted_as(count: Callable[..., float]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a function whose operations in torch do not show its work. `count` gets its result and its arguments."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def counted(*args: P.args, **kwargs: P.kwargs) -> R:
            if not isinstance(tally := _get_current_dispatch_mode(), MultiplicationCounter):
                return function(*args, **kwargs)
            before, result = tally.total, function(*args, **kwargs)
            tally.total = before + count(result, *args, **kwargs)
            return result

        return counted

    return decorate


def _parts(x: Any) -> int:
    """The real numbers in one entry. A mask has none, since it only selects."""
    if isinstance(x, Tensor):
        return 2 if x.is_complex() else int(x.dtype != torch.bool)
    return 2 if isinstance(x, complex) else 1


def _times(out: Tensor, a: Any, b: Any, **_: Any) -> float:
    return out.numel() * _parts(a) * _parts(b) if out.is_floating_point() or out.is_complex() else 0


def _scaled(out: Tensor, x: Any, factor: Any) -> float:
    """A factor that is a power of two is a shift."""
    return 0 if math.frexp(abs(factor))[0] == 0.5 else _times(out, x, factor)


def _divided(out: Tensor, a: Any, b: Any, **_: Any) -> float:
    """By a complex b, it is a conj(b) / |b|^2."""
    return _times(out, a, b) + (4 * out.numel() if _parts(b) == 2 else 0)


def _product(out: Tensor, a: Tensor, b: Tensor, **_: Any) -> float:
    whole = out.numel() * a.shape[-1] * _parts(out) ** 2
    is_gram = a.ndim == b.ndim > 1 and a.mT.shape == b.shape and torch.equal(a.mT.abs(), b.abs())
    return whole * (out.shape[-1] + 1) / (2 * out.shape[-1]) if is_gram else whole


def _cubic(matrix: Tensor, share: float) -> float:
    """share n^3 products for each n x n matrix."""
    return share * matrix.numel() * matrix.shape[-1] * _parts(matrix) ** 2


def _substitution(solution: Tensor, matrix: Tensor, triangles: int) -> float:
    return triangles * solution.numel() * matrix.shape[-1] / 2 * _parts(solution) ** 2


def _eigh(_: Tensor, matrix: Tensor, side: str = "L", compute_v: bool = True) -> float:
    """The reduction to a real tridiagonal matrix; for vectors, also its divide and conquer, and the way back."""
    return _cubic(matrix, 2 / 3) + compute_v * (_cubic(matrix.real, 2 / 3) + _cubic(matrix, 1))


def _qr(_: Tensor, matrix: Tensor, mode: str = "reduced") -> float:
    """Householder's reflections, and as much again to form Q."""
    short, long = sorted(matrix.shape[-2:])
    return (1 if mode == "r" else 2) * matrix.numel() * short * (1 - short / (3 * long)) * _parts(matrix) ** 2


def _svd(_: Tensor, matrix: Tensor, *__: Any, **___: Any) -> float:
    """As `_eigh`, by way of a real bidiagonal matrix, with both thin sets of vectors."""
    short, long = sorted(matrix.shape[-2:])
    return matrix.numel() * short * ((4 - 2 * short / (3 * long)) * _parts(matrix) ** 2 + 4 * short / (3 * long))


# Each rule gets the first result and then the operation's arguments.
_RULES: dict[str, Callable[..., float]] = {
    "mul": _times,
    "div": _divided,
    "reciprocal": lambda out, x: out.numel() * _parts(x) ** 2,
    "pow": lambda out, x, exponent: _times(out, x, x),
    "abs": lambda out, x: 2 * out.numel() * x.is_complex(),
    "lerp": lambda out, start, end, weight: _times(out, end, weight),
    "addcmul": lambda out, x, a, b, value=1: _times(out, a, b) + _scaled(out, out, value),
    "addcdiv": lambda out, x, a, b, value=1: _divided(out, a, b) + _scaled(out, out, value),
    **dict.fromkeys(("add", "sub"), lambda out, a, b, alpha=1, **_: _scaled(out, b, alpha)),
    **dict.fromkeys(("softmax", "mean"), lambda out, *_, **__: out.numel() * _parts(out)),
    **dict.fromkeys(("linalg_vector_norm", "var", "std", "prod"), lambda _, x, *__, **___: x.numel() * _parts(x)),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), lambda out, x, a, b, **_: _product(out, a, b)),
    "linalg_cholesky_ex": lambda out, *_, **__: _cubic(out, 1 / 6),
    "cholesky_inverse": lambda out, *_, **__: _cubic(out, 1 / 3),
    "linalg_inv_ex": lambda out, *_, **__: _cubic(out, 1),
    "linalg_solve_ex": lambda out, matrix, *_, **__: _cubic(matrix, 1 / 3) + _substitution(out, matrix, 2),
    "linalg_solve_triangular": lambda out, matrix, *_, **__: _substitution(out, matrix, 1),
    "cholesky_solve": lambda out, _, matrix, *__, **___: _substitution(out, matrix, 2),
    "linalg_eigh": _eigh,
    "linalg_qr": _qr,
    "linalg_svd": _svd,
}
_COSTLY = ("linalg", "solve", "convolution", "fft", "attention", "transformer", "rnn", "cdist", "_norm", "trilinear")
