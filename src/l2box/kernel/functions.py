"""exp and log on packs. LLVM would call the scalar ones once for each lane."""

import math
from typing import Any

from llvmlite import ir

from l2box.kernel.packs import Parts, call, constant, larger, pack_function


def _layout(vector: Any) -> tuple[Any, int, int, int]:
    """The integer vector of the same width, the bits of the mantissa, the exponent's bias, and the terms needed."""
    single = isinstance(vector.element, ir.FloatType)
    return (
        ir.VectorType(ir.IntType(32 if single else 64), vector.count),
        *((23, 127, 7) if single else (52, 1023, 14)),
    )


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = call(builder, "fmuladd", total, x, constant(x.type, coefficient))
    return total


@pack_function
def exp(builder: Any, a: Parts) -> Parts:
    """For real a <= 0. It has a floor, of exp(-80) in single precision, which avoids denormal numbers."""
    kind = a[0].type
    integers, mantissa, bias, terms = _layout(kind)
    power = builder.fmul(
        larger(builder, a[0], constant(kind, -80.0 if mantissa == 23 else -300.0)), constant(kind, 1 / math.log(2))
    )
    # Adding this rounds to a whole number, and leaves the biased exponent in the lowest bits.
    shift = constant(kind, 1.5 * 2**mantissa + bias)
    shifted = builder.fadd(power, shift)
    rest = builder.fsub(power, builder.fsub(shifted, shift))
    whole = builder.bitcast(builder.shl(builder.bitcast(shifted, integers), constant(integers, mantissa)), kind)
    series = [math.log(2) ** k / math.factorial(k) for k in range(terms)]
    return [builder.fmul(whole, _polynomial(builder, rest, series))]


@pack_function
def log(builder: Any, a: Parts) -> Parts:
    """For a positive, normal a: its exponent, and the series of atanh for a mantissa from 1 to 2."""
    kind = a[0].type
    integers, mantissa, bias, terms = _layout(kind)
    bits = builder.bitcast(a[0], integers)
    exponent = builder.sub(builder.lshr(bits, constant(integers, mantissa)), constant(integers, bias))
    fraction = builder.bitcast(builder.sub(bits, builder.shl(exponent, constant(integers, mantissa))), kind)
    ratio = builder.fdiv(builder.fsub(fraction, constant(kind, 1.0)), builder.fadd(fraction, constant(kind, 1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(terms)])
    whole = builder.fmul(builder.sitofp(exponent, kind), constant(kind, math.log(2)))
    return [call(builder, "fmuladd", ratio, series, whole)]
