"""Packs: eight neighbouring pixels in vector registers, with ordinary arithmetic.

LLVM vectorises complex loops poorly, and gives up on those with options inside. With packs, a kernel is
written once, as its equation, and a branch costs an eighth as much.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# Real packs hold their pixels in this order, which is its own inverse. Going to and from complex packs then
# never crosses the two halves of an AVX register, which is slow.
REAL_ORDER = (0, 1, 4, 5, 2, 3, 6, 7)
I32 = ir.IntType(32)
_FAST = ("contract", "nsz")
Typed = tuple[Any, Callable[..., Any]]
"""What an intrinsic returns: its signature, and the function that emits its code."""


class Pack(types.Type):
    """`LANES` numbers. Complex ones are interleaved, as in memory."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.is_complex = dtype, isinstance(dtype, types.Complex)
        self.real = dtype.underlying_float if self.is_complex else dtype
        if isinstance(dtype, types.Float | types.Complex):
            element = ir.FloatType() if self.real == types.float32 else ir.DoubleType()
        else:
            element = ir.IntType(getattr(dtype, "bitwidth", 1))
        self.vector = ir.VectorType(element, LANES * (1 + self.is_complex))
        super().__init__(f"Pack({dtype})")


register_model(Pack)(lambda manager, pack: models.PrimitiveModel(manager, pack, pack.vector))


# Emitting vector instructions


def pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Those of the second vector are numbered on from those of the first."""
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    return pick(builder, vector, vector, lanes)


def splat(builder: Any, scalars: list[Any], count: int) -> Any:
    vector = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, I32(lane))
    return shuffle(builder, vector, (k % len(scalars) for k in range(count)))


def call_llvm(builder: Any, name: str, vector: Any, returns: Any, args: list[Any]) -> Any:
    """Call one of LLVM's intrinsics. The type `vector`, if there is one, fills the braces in its name."""
    name = f"llvm.{name}".format(
        None if vector is None else f"v{vector.count}{vector.element.intrinsic_name}"
    )
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _spread(context: Any, builder: Any, value: Any, kind: Any, pack: Pack) -> Any:
    """A number or a pack, laid out as `pack` is. A real value covers both halves of a complex lane."""
    count = pack.vector.count
    if isinstance(kind, Pack):
        return (
            value
            if value.type.count == count
            else shuffle(builder, value, (REAL_ORDER[k // 2] for k in range(count)))
        )
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, pack.dtype, context.cast(builder, value, kind, pack.dtype))
        return splat(builder, [number.real, number.imag], count)
    return splat(builder, [context.cast(builder, value, kind, pack.real)], count)


def _is_complex(kind: Any) -> bool:
    return isinstance(getattr(kind, "dtype", kind), types.Complex)


def _common(*kinds: Any) -> Pack:
    """The widest pack among the operands: plain numbers adapt to it."""
    packs = (kind for kind in kinds if isinstance(kind, Pack))
    return max(packs, key=lambda pack: pack.is_complex)


def _complex_product(builder: Any, a: Any, b: Any, conjugate_a: bool = False) -> Any:
    """In the form that x86 has one instruction for: multiply, then subtract and add in turn."""
    lanes = range(2 * LANES)
    real, imag = shuffle(builder, a, (k & ~1 for k in lanes)), shuffle(builder, a, (k | 1 for k in lanes))
    straight = builder.fmul(real, b, flags=_FAST)
    crossed = builder.fmul(imag, shuffle(builder, b, (k ^ 1 for k in lanes)))
    less, more = builder.fsub(straight, crossed, flags=_FAST), builder.fadd(straight, crossed, flags=_FAST)
    return pick(builder, less, more, (k + 2 * LANES * (k % 2 != conjugate_a) for k in lanes))


# Arithmetic


@intrinsic
def zeros(_: Any, like: Any) -> Typed:
    """A real pack of zeros, in the precision of an array."""
    pack = Pack(Pack(like.dtype).real)
    return pack(like), lambda *_: ir.Constant(pack.vector, None)


def _elementwise(emit_vectors: Callable[..., Any]) -> Callable[..., Any]:
    """What emits an operation on two packs, or on a pack and a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds = signature.args
        x, y = (_spread(context, builder, *pair, _common(*kinds)) for pair in zip(args, kinds, strict=True))
        return emit_vectors(builder, x, y, all(map(_is_complex, kinds)))

    return emit


def _binary(emit_vectors: Callable[..., Any], result: Callable[[Pack], Pack] = lambda pack: pack) -> Any:
    return intrinsic(lambda _, a, b: (result(_common(a, b))(a, b), _elementwise(emit_vectors)))


def _operator(
    function: Any, emit_vectors: Callable[..., Any], result: Callable[[Pack], Pack] = lambda pack: pack
) -> None:
    """Not by `overload`, which would compile a function for each pair of types."""

    def typer(a: Any, b: Any) -> Pack | None:
        return result(_common(a, b)) if isinstance(a, Pack) or isinstance(b, Pack) else None

    type_callable(function)(lambda _: typer)
    for kinds in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
        lower_builtin(function, *kinds)(_elementwise(emit_vectors))


def _plain(name: str) -> Callable[..., Any]:
    return lambda builder, a, b, _: getattr(builder, name)(a, b, flags=_FAST)


def _product(builder: Any, a: Any, b: Any, both_complex: bool) -> Any:
    return _complex_product(builder, a, b) if both_complex else builder.fmul(a, b, flags=_FAST)


def _dot(builder: Any, a: Any, b: Any, _: bool) -> Any:
    """With an explicit multiply-add, or LLVM would pick a slow sum of neighbours."""
    a_real, b_real, a_imag, b_imag = (
        shuffle(builder, x, (2 * k + half for k in REAL_ORDER)) for half in (0, 1) for x in (a, b)
    )
    kind = a_real.type
    return call_llvm(builder, "fmuladd.{}", kind, kind, [a_real, b_real, builder.fmul(a_imag, b_imag)])


def _comparison(sign: str) -> Callable[..., Any]:
    """As in Python, NaN is unequal to everything, and neither less nor more."""
    return lambda builder, a, b, _: (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(
        sign, a, b
    )


def _extreme(sign: str) -> Any:
    """For plain numbers too: Numba's `min` and `max` would compile a function for each pair of types."""

    def choose(builder: Any, a: Any, b: Any, _: bool = False) -> Any:
        compare = builder.icmp_signed if isinstance(a.type, ir.IntType) else builder.fcmp_ordered
        return builder.select(compare(sign, a, b), a, b)

    @intrinsic
    def extreme(_: Any, a: Any, b: Any) -> Typed:
        if isinstance(a, Pack) or isinstance(b, Pack):
            return _common(a, b)(a, b), _elementwise(choose)
        kind = types.intp if isinstance(a, types.Integer) and isinstance(b, types.Integer) else types.float64
        return kind(kind, kind), lambda context, builder, signature, args: choose(builder, *args)

    return extreme


for _function in (operator.add, operator.iadd):
    _operator(_function, _plain("fadd"))
for _function in (operator.mul, operator.imul):
    _operator(_function, _product)
for _function, _sign in ((operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">="), (operator.ne, "!=")):
    _operator(_function, _comparison(_sign), lambda _: Pack(types.boolean))
_operator(operator.sub, _plain("fsub"))
_operator(operator.truediv, _plain("fdiv"))
_operator(operator.and_, lambda builder, a, b, _: builder.and_(a, b))
_operator(operator.or_, lambda builder, a, b, _: builder.or_(a, b))
_operator(operator.xor, lambda builder, a, b, _: builder.xor(a, b))

conj_times = _binary(lambda builder, a, b, _: _complex_product(builder, a, b, conjugate_a=True))
"""conj(a) * b."""
dot = _binary(_dot, lambda pack: Pack(pack.real))
"""Re(conj(a) * b)."""
maximum = _extreme(">")
"""The larger, lane by lane, and `b` where `a` is NaN."""
minimum = _extreme("<")


@intrinsic
def where(_: Any, condition: Any, values: Any) -> Typed:
    """Real values where the condition holds, and zero elsewhere."""
    zero = ir.Constant(values.vector, None)
    return values(condition, values), lambda context, builder, signature, args: builder.select(*args, zero)


def _unary(name: str) -> Any:
    @intrinsic
    def unary(_: Any, pack: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return call_llvm(builder, name + ".{}", pack.vector, pack.vector, list(args))

        return pack(pack), emit

    return unary


sqrt, rint = _unary("sqrt"), _unary("rint")


@intrinsic
def any_of(_: Any, condition: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(args[0], ir.IntType(LANES)))

    return types.boolean(condition), emit


@intrinsic
def reciprocal(_: Any, pack: Any) -> Typed:
    """1 / pack, which may not be zero. It can be off in the last bit or two, and leaves the divider free."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fdiv(ir.Constant(pack.vector, [1.0] * LANES), args[0], flags=("arcp", "ninf", *_FAST))

    return pack(pack), emit


@intrinsic
def times_i(_: Any, pack: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = shuffle(builder, args[0], (k ^ 1 for k in range(2 * LANES)))
        return builder.fmul(swapped, ir.Constant(pack.vector, [-1.0, 1.0] * LANES), flags=_FAST)

    return pack(pack), emit


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, pack: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = args[0]
            while (n := vector.type.count) > 1:
                halves = (shuffle(builder, vector, range(k, k + n // 2)) for k in (0, n // 2))
                vector = combine(builder, *halves)
            return builder.extract_element(vector, I32(0))

        return pack.dtype(pack), emit

    return reduce


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
