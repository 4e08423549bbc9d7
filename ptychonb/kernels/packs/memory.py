"""Moving packs between arrays and registers.

A pack that hangs over the end of a row reads zeros there and writes nothing, so rows may have any length.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import inlined_subroutine
from .arithmetic import I32, LANES, REAL_ORDER, Pack, Typed, call_llvm, pick, shuffle, splat


def _reorder(builder: Any, vector: Any) -> Any:
    return shuffle(builder, vector, REAL_ORDER) if vector.type.count == LANES else vector


def _address(builder: Any, array: Any, index: list[Any], dtype: Any) -> Any:
    *outer, col = index
    offset = builder.mul(col, col.type(dtype.bitwidth // 8))
    for k, stride in zip(outer, cgutils.unpack_tuple(builder, array.strides), strict=False):
        offset = builder.add(offset, builder.mul(k, stride))
    return builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])


def _access(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, ...]:
    """The pack's address, whether it lies wholly inside its row, and a function giving the lanes that do."""
    array = context.make_array(kind)(context, builder, array)
    shape, index = cgutils.unpack_tuple(builder, array.shape), cgutils.unpack_tuple(builder, index)
    if context.enable_boundscheck:
        for axis, (k, length) in enumerate(zip(index, shape, strict=True)):
            cgutils.do_boundscheck(context, builder, k, length, axis)
    vector, col, width = Pack(kind.dtype).vector, index[-1], shape[-1]

    def inside() -> Any:
        lanes = [k * LANES // vector.count for k in range(vector.count)]
        left = splat(builder, [builder.trunc(builder.sub(width, col), I32)], vector.count)
        return builder.icmp_signed("<", ir.Constant(left.type, lanes), left)

    whole = builder.icmp_signed("<=", col, builder.sub(width, col.type(LANES)))
    return builder.bitcast(_address(builder, array, index, kind.dtype), vector.as_pointer()), whole, inside


def _whole_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    address, whole, _ = _access(context, builder, kind, array, index)
    if context.enable_boundscheck:
        with cgutils.if_unlikely(builder, builder.not_(whole)):
            context.call_conv.return_user_exc(builder, IndexError, ("a pack overhangs",))
    return address


def _load(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    address, whole, inside = _access(context, builder, kind, array, index)
    vector = Pack(kind.dtype).vector
    result = cgutils.alloca_once(builder, vector)
    with builder.if_else(whole, likely=True) as (plain, overhanging):
        with plain:
            builder.store(builder.load(address, align=1), result)
        with overhanging:
            args = [address, I32(1), inside(), ir.Constant(vector, None)]
            builder.store(call_llvm(builder, "masked.load.{}.p0", vector, vector, args), result)
    return builder.load(result)


def _converted(builder: Any, values: Any, dtype: Any, vector: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fpext(values, vector)
    return builder.sitofp(values, vector) if dtype.signed else builder.uitofp(values, vector)


def _gathered(builder: Any, values: Any, lanes: list[int], dtype: Any, vector: Any) -> Any:
    """Some lanes, converted. The usual type is widened by zipping it with zeros, which is twice as fast."""
    if dtype != types.uint16:
        return _converted(builder, shuffle(builder, values, lanes), dtype, vector)
    zipped = (lane for k in lanes for lane in (k, values.type.count))
    pairs = pick(builder, values, ir.Constant(values.type, None), zipped)
    return builder.sitofp(builder.bitcast(pairs, ir.VectorType(I32, LANES)), vector)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Typed:
    """The pack that starts at `array[index]`, along the last axis, which must be contiguous."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _reorder(builder, _load(context, builder, array, args[0], args[1]))

    return Pack(array.dtype)(array, types.UniTuple(types.intp, array.ndim)), emit


@intrinsic
def load_as(_: Any, array: Any, index: Any, like: Any) -> Typed:
    """A real pack like another, from an array of any real type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _load(context, builder, array, args[0], args[1])
        return _reorder(builder, _converted(builder, values, array.dtype, like.vector))

    return like(array, types.UniTuple(types.intp, array.ndim), like), emit


@intrinsic
def load_whole(_: Any, array: Any, index: Any) -> Typed:
    """A pack that cannot overhang, just as it lies in memory. Real ones must come from `store_whole`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_whole_address(context, builder, array, args[0], args[1]), align=1)

    return Pack(array.dtype)(array, types.UniTuple(types.intp, array.ndim)), emit


@intrinsic
def store_whole(_: Any, array: Any, index: Any, values: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _whole_address(context, builder, array, *args[:2]), align=1)

    return types.void(array, types.UniTuple(types.intp, array.ndim), Pack(array.dtype)), emit


@intrinsic
def transpose_block(_: Any, source: Any, index: Any, target: Any, col: Any) -> Typed:
    """Transpose the square of whole packs at `source[index]`, and `store_whole` it at `target[0, col]`.

    The numbers are moved before they are widened, and as in `REAL_ORDER`.
    """
    dtype, vector = source.dtype, Pack(target.dtype).vector

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        top, left = cgutils.unpack_tuple(builder, args[1])

        def row(k: int) -> Any:
            place = cgutils.pack_array(builder, [builder.add(top, top.type(REAL_ORDER[k])), left])
            return builder.load(_whole_address(context, builder, source, args[0], place), align=1)

        # Two tables of four rows, side by side. Zipping their rows twice gathers their columns.
        rows = [pick(builder, row(k), row(k + 4), range(16)) for k in range(4)]
        zips = [[j // 8 * 8 + half + j % 8 // 2 + j % 2 * 16 for j in range(16)] for half in (0, 4)]
        for _ in range(2):
            rows = [pick(builder, rows[k], rows[k + 2], lanes) for k in range(2) for lanes in zips]
        for k in range(LANES):
            lanes = [j // 4 * 8 + j % 4 + k % 2 * 4 for j in range(LANES)]
            line = _gathered(builder, rows[k // 2], lanes, dtype, vector)
            place = cgutils.pack_array(builder, [top.type(k), args[3]])
            builder.store(line, _whole_address(context, builder, target, args[2], place), align=1)

    return types.void(source, types.UniTuple(types.intp, 2), target, types.intp), emit


@intrinsic
def transpose_packs(_: Any, source: Any, places: Any, first: Any, target: Any, pitch: Any) -> Typed:
    """Between flat complex arrays: lane k of the packs at `places[first : first + LANES]` becomes the pack at
    `first + k * pitch`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def at(kind: Any, array: Any, index: Any) -> Any:
            return _whole_address(context, builder, kind, array, cgutils.pack_array(builder, [index]))

        starts = builder.load(at(places, args[1], args[2]), align=1)
        firsts = [builder.extract_element(starts, I32(k)) for k in range(LANES)]
        rows = [builder.load(at(source, args[0], each), align=1) for each in firsts]
        for bit in (1, 2, 4):  # swap the off-diagonal blocks of this size
            low = [2 * (k + (LANES - bit) * bool(k & bit)) + part for k in range(LANES) for part in (0, 1)]
            high = [lane + 2 * bit for lane in low]
            rows = [
                pick(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low) for k in range(LANES)
            ]
        for k, row in enumerate(rows):
            start = builder.add(args[2], builder.mul(args[4], args[4].type(k)))
            builder.store(row, at(target, args[3], start), align=1)

    return types.void(source, places, types.intp, target, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Typed:
    """Ask for the cache line at `array[index]`. It is only a hint, so the index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        view = context.make_array(array)(context, builder, args[0])
        address = _address(builder, view, cgutils.unpack_tuple(builder, args[1]), array.dtype)
        hints = [I32(0), I32(2), I32(1)]  # to read, into the second-level cache, and data
        call_llvm(builder, "prefetch.p0", None, ir.VoidType(), [address, *hints])

    return types.void(array, types.UniTuple(types.intp, array.ndim)), emit


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Typed:
    """Write a pack from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _reorder(builder, args[2])
        address, whole, inside = _access(context, builder, array, args[0], args[1])
        with builder.if_else(whole, likely=True) as (plain, overhanging):
            with plain:
                builder.store(vector, address, align=1)
            with overhanging:
                operands = [vector, address, I32(1), inside()]
                call_llvm(builder, "masked.store.{}.p0", values.vector, ir.VoidType(), operands)

    return types.void(array, types.UniTuple(types.intp, array.ndim), Pack(array.dtype)), emit


@inlined_subroutine
def add_to(array: Any, index: Any, values: Any) -> None:
    store(array, index, load(array, index) + values)


@intrinsic
def columns(_: Any, array: Any, first: Any, count: Any) -> Typed:
    """`array[..., first : first + count]`. Views of one `count` share one test for overhanging packs."""
    kind = array.copy(layout="A")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(kind)(context, builder, args[0])
        *outer, width = cgutils.unpack_tuple(builder, view.shape)
        if context.enable_boundscheck:
            for end in (args[1], builder.add(args[1], args[2])):
                cgutils.do_boundscheck(context, builder, end, builder.add(width, width.type(1)))
        view.data = builder.gep(view.data, [args[1]])
        view.shape = cgutils.pack_array(builder, [*outer, args[2]])
        return view._getvalue()

    return kind(array, types.intp, types.intp), emit
