"""A numba number type that holds eight values, so that scalar-looking code runs as SIMD.

The solvers are small dense systems, one per pixel or band. LLVM does not vectorise across such
problems by itself, so a `Lanes` value carries the same quantity for eight of them. LLVM maps it to
whatever vector width the processor has. Where patches are solved, the lanes of a value all belong
to one patch, which keeps its result independent of the other patches in the call.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, overload, register_model

WIDTH = 8
Vector = Any  # a Lanes value inside a kernel
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


DOUBLE, SINGLE, MASK = Lanes(types.float64), Lanes(types.float32), Lanes(types.boolean)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, target.element))


def call_llvm(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def llvm_suffix(vector: Any) -> str:
    return f"v{WIDTH}{vector.element.intrinsic_name}"


def _common(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes) and kind != MASK), None)


def _binary(emit: Callable[..., Any], returns: Lanes | None = None) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = _common(left, right) or MASK
        return (returns or kind)(kind, kind), lambda _, builder, __, args: emit(builder, *args)

    return apply


def _overload(operations: tuple[Any, ...], apply: Any) -> None:
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None

    for operation in operations:
        overload(operation, jit_options={"forceinline": True})(choose)


def _arithmetic(name: str) -> Any:
    return _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))


def _comparison(symbol: str) -> Any:
    return _binary(lambda builder, a, b: builder.fcmp_ordered(symbol, a, b), MASK)


_overload((operator.add, operator.iadd), _arithmetic("fadd"))
_overload((operator.sub, operator.isub), _arithmetic("fsub"))
_overload((operator.mul, operator.imul), _arithmetic("fmul"))
_overload((operator.truediv,), _arithmetic("fdiv"))
_overload((operator.lt,), _comparison("<"))
_overload((operator.gt,), _comparison(">"))
_overload((operator.and_, operator.iand), _binary(lambda builder, a, b: builder.and_(a, b)))
_overload((operator.or_, operator.ior), _binary(lambda builder, a, b: builder.or_(a, b)))

# Where the first argument is NaN, both give the second.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _unary(takes: Lanes, returns: Any, emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typing: Any, value: Any) -> Any:
        return returns(takes), lambda _, builder, __, args: emit(builder, args[0])

    return apply


def _elementwise(name: str) -> Any:
    return _unary(
        DOUBLE, DOUBLE, lambda b, v: call_llvm(b, f"llvm.{name}.{llvm_suffix(v.type)}", v.type, v)
    )


def _any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _integers(value: int) -> Any:
    return ir.VectorType(ir.IntType(64), WIDTH)([value] * WIDTH)


def _on_bits(*steps: tuple[str, int]) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        bits = builder.bitcast(value, _integers(0).type)
        for name, operand in steps:
            bits = getattr(builder, name)(bits, _integers(operand))
        return builder.bitcast(bits, value.type)

    return _unary(DOUBLE, DOUBLE, emit)


double = _unary(DOUBLE, DOUBLE, lambda builder, value: value)
single = _unary(SINGLE, SINGLE, lambda builder, value: value)
negation = _unary(MASK, MASK, lambda builder, mask: builder.not_(mask))
any_lane = _unary(MASK, types.boolean, _any)
sqrt, absolute, floor = _elementwise("sqrt"), _elementwise("fabs"), _elementwise("floor")

# The pieces of a float64 that log and exp work on. Adding EXPONENT_SHIFT to a small whole number
# puts it, with the format's bias, in the low bits.
EXPONENT_SHIFT = 2.0**52 + 1023
mantissa = _on_bits(("and_", 2**52 - 1), ("or_", 1023 << 52))
shifted_exponent = _on_bits(("lshr", 52), ("or_", (1023 + 52) << 52))
power_from_shifted = _on_bits(("shl", 52))


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    kind = _common(chosen, otherwise) or DOUBLE
    return kind(MASK, kind, kind), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, pairwise, in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, half = args[0], WIDTH // 2
        while half:
            picks = [ir.VectorType(_INDEX, half)(list(range(at, at + half))) for at in (0, half)]
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, pick) for pick in picks))
            half //= 2
        return builder.extract_element(sums, _INDEX(0))

    return value.element(value), emit
