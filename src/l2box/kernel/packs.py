"""A Numba type for one value in each lane of a vector register, and its arithmetic.

Every lane holds its own problem, so the algorithms read as scalar code. Packs are LLVM's generic vectors,
which it lowers to whatever the processor has. A scalar operand stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# With 512-bit registers there are also twice as many, which decides how large a tile of a product can be.
WIDE = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
PACK_BYTES = 64 if WIDE else 32

_FUSE = ("contract",)  # the only liberty taken: NaNs and the order of sums keep their meaning
Parts = list[Any]  # LLVM vectors: the real part, and the imaginary part if there is one


class Pack(types.Type):
    def __init__(self, real: Any, parts: int) -> None:
        self.real, self.parts = real, parts
        self.lanes = 8 * PACK_BYTES // real.bitwidth
        self.vector = ir.VectorType(ir.FloatType() if real.bitwidth == 32 else ir.DoubleType(), self.lanes)
        super().__init__(f"Pack({real}, {parts})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.parts))


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def constant(vector: Any, value: float) -> Any:
    return ir.Constant(vector, [value] * vector.count)


def spread(builder: Any, pack: Pack, scalar: Any) -> Any:
    one = builder.insert_element(ir.Constant(pack.vector, None), scalar, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * pack.lanes)


def _definition(rule: Callable[..., Parts], parts: int | None, operands: tuple[Any, ...]) -> Any:
    """The signature and code of `rule`. The result has `parts` parts, or as many as the widest operand."""
    packs = [each for each in operands if isinstance(each, Pack)]
    if not packs or not all(isinstance(each, Pack | types.Float | types.Integer) for each in operands):
        return None
    result = Pack(packs[0].real, parts or max(each.parts for each in packs))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        split = [
            cgutils.unpack_tuple(builder, value, kind.parts)
            if isinstance(kind, Pack)
            else [spread(builder, result, context.cast(builder, value, kind, result.real))]
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return cgutils.pack_array(builder, rule(builder, *split))

    return result(*operands), generate


def pack_function(rule: Callable[..., Parts], parts: int | None = None) -> Any:
    """`rule(builder, *operands)` as a function that compiled code can call."""
    by_arity = {
        1: lambda _, a: _definition(rule, parts, (a,)),
        2: lambda _, a, b: _definition(rule, parts, (a, b)),
        3: lambda _, a, b, c: _definition(rule, parts, (a, b, c)),
        4: lambda _, a, b, c, d: _definition(rule, parts, (a, b, c, d)),
    }
    return intrinsic(by_arity[rule.__code__.co_argcount - 1])


def _real_function(rule: Callable[..., Parts]) -> Any:
    return pack_function(rule, 1)


def _operator(symbol: Any, rule: Callable[..., Parts]) -> None:
    def typer(a: Any, b: Any) -> Any:
        found = _definition(rule, None, (a, b))
        return found and found[0].return_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _definition(rule, None, signature.args)[1](context, builder, signature, values)

    type_callable(symbol)(lambda _: typer)
    for operands in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
        lower_builtin(symbol, *operands)(lower)


def call(builder: Any, name: str, *vectors: Any) -> Any:
    vector = vectors[0].type
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), vectors)


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(p, q, flags=_FUSE) for p, q in zip(a, b, strict=True)]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fsub(p, q, flags=_FUSE) for p, q in zip(a, b, strict=True)]


def _scale(builder: Any, a: Parts, b: Parts) -> Parts:
    (factor,), value = sorted((a, b), key=len)
    return [builder.fmul(factor, part, flags=_FUSE) for part in value]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _accumulate(builder: Any, total: Parts, a: Parts, b: Parts, signs: str) -> Parts:
    """Four fused multiply-adds: the real part gains a.re b.re and a.im b.im, the imaginary a.re b.im and a.im b.re."""
    total = list(total)
    for sign, (part, left, right) in zip(signs, ((0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)), strict=True):
        factor = a[left] if sign == "+" else builder.fneg(a[left])
        total[part] = call(builder, "fmuladd", factor, b[right], total[part])
    return total


def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


_operator(operator.add, _add)
_operator(operator.sub, _subtract)
_operator(operator.mul, _scale)  # one of the two must be real
_operator(operator.truediv, _divide)

plus_product = pack_function(lambda builder, total, a, b: _accumulate(builder, total, a, b, "+-++"))  # total + a b
minus_product = pack_function(lambda builder, total, a, b: _accumulate(builder, total, a, b, "-+--"))  # total - a b
plus_inner = pack_function(lambda builder, total, a, b: _accumulate(builder, total, a, b, "+++-"))  # total + conj(a) b
minus_inner = pack_function(lambda builder, total, a, b: _accumulate(builder, total, a, b, "---+"))  # total - conj(a) b

real = _real_function(lambda _, a: a[:1])
imag = _real_function(lambda _, a: a[1:])
pair = pack_function(lambda _, a, b: [*a, *b], 2)
as_complex = pack_function(lambda _, a: [a[0], ir.Constant(a[0].type, None)], 2)
zero_like = pack_function(lambda _, a: [ir.Constant(part.type, None) for part in a])
sqrt = pack_function(lambda builder, a: [call(builder, "sqrt", *a)])
magnitude = pack_function(lambda builder, a: [call(builder, "fabs", part) for part in a])  # of each part
at_least = pack_function(lambda builder, a, low: [larger(builder, *a, *low)])


@_real_function
def dot(builder: Any, a: Parts, b: Parts) -> Parts:
    """The real part of conj(a) b."""
    return [call(builder, "fmuladd", a[0], b[0], builder.fmul(a[1], b[1]))]


@pack_function
def clip(builder: Any, a: Parts, bound: Parts) -> Parts:
    """Each part, limited to [-bound, bound]."""
    raised = [larger(builder, part, builder.fneg(*bound)) for part in a]
    return [builder.select(builder.fcmp_ordered(">", part, *bound), *bound, part) for part in raised]


@pack_function
def nearest_odd(builder: Any, a: Parts) -> Parts:
    half, one = constant(a[0].type, 0.5), constant(a[0].type, 1.0)
    floors = [call(builder, "floor", builder.fmul(part, half)) for part in a]
    return [builder.fadd(builder.fadd(floor, floor), one) for floor in floors]


@pack_function
def if_less(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    """`then` in the lanes where a < b, which is never where either is NaN."""
    less = builder.fcmp_ordered("<", *a, *b)
    return [builder.select(less, p, q) for p, q in zip(then, otherwise, strict=True)]


@intrinsic
def all_zero(_: Any, pack: Pack) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = builder.fcmp_unordered("!=", builder.extract_value(values[0], 0), ir.Constant(pack.vector, None))
        mask = ir.IntType(pack.lanes)
        return builder.icmp_unsigned("==", builder.bitcast(other, mask), mask(0))

    return types.boolean(pack), generate
