"""What kernels need from the processor and Numba does not offer: atomics, calls by address."""

import ctypes
import platform
import sys
from functools import cache
from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import subroutine
from .packs.arithmetic import Typed, call_llvm

CACHE_LINE_BYTES = 64
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


@cache
def yield_address() -> int:
    """The system call that hands the core to another thread."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    array, index = context.make_array(kind)(context, builder, array), cgutils.unpack_tuple(builder, index)
    return cgutils.get_item_pointer(
        context, builder, kind, array, index, boundscheck=context.enable_boundscheck
    )


@intrinsic
def address(_: Any, array: Any, index: Any) -> Typed:
    """Where `array[index]` is."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(_pointer(context, builder, array, *args), cgutils.intp_t)

    return types.intp(array, types.UniTuple(types.intp, array.ndim)), emit


@intrinsic
def array_at(_: Any, pointer: Any, shape: Any, like: Any) -> Typed:
    """A C-ordered array of the numbers that `like` points to. Numba's `carray` needs reference counts."""
    kind, itemsize = types.Array(like.dtype, len(shape), "C"), cgutils.intp_t(like.dtype.bitwidth // 8)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, sides = context.make_array(kind)(context, builder), cgutils.unpack_tuple(builder, args[1])
        data = builder.bitcast(args[0], array.data.type)
        strides = list(accumulate(sides[:0:-1], builder.mul, initial=itemsize))[::-1]
        context.populate_array(
            array, data=data, shape=sides, strides=strides, itemsize=itemsize, meminfo=None
        )
        return array._getvalue()

    return kind(pointer, types.UniTuple(types.intp, len(shape)), like), emit


@intrinsic
def call(_: Any, function: Any, pointers: Any) -> Typed:
    """Call the C function at an address, with pointers or integers of their size.

    Cached code may hold no address, so it comes as an argument.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = [builder.inttoptr(p, cgutils.voidptr_t) for p in cgutils.unpack_tuple(builder, args[1])]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.void(types.intp, pointers), emit


@intrinsic
def swap_float_mode(_: Any, mode: Any) -> Typed:
    """Set this thread's floating-point control word on x86, and return the old one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = cgutils.alloca_once_value(builder, args[0]), cgutils.alloca_once_value(builder, args[0])
        if _IS_X86:
            call_llvm(
                builder, "x86.sse.stmxcsr", None, ir.VoidType(), [builder.bitcast(old, cgutils.voidptr_t)]
            )
            call_llvm(
                builder, "x86.sse.ldmxcsr", None, ir.VoidType(), [builder.bitcast(new, cgutils.voidptr_t)]
            )
        return builder.load(old)

    return types.int32(types.int32), emit


NO_DENORMALS = 0x9FC0
"""The default control word, with denormals read and written as zero: they can be a hundred times slower."""


def _atomic(operation: str) -> Any:
    @intrinsic
    def atomic(_: Any, array: Any, index: Any, value: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(
                operation, _pointer(context, builder, array, *args[:2]), args[2], "acq_rel"
            )

        return array.dtype(array, types.UniTuple(types.intp, array.ndim), array.dtype), emit

    return atomic


fetch_add, _exchange = _atomic("add"), _atomic("xchg")


@subroutine
def acquire(locks: Any, k: int, yield_to_others: int) -> None:
    """Take lock k. Locks are held for microseconds, so spin; but a holder without a core needs ours."""
    spins = 0
    while _exchange(locks, (k, 0), 1):
        spins += 1
        if spins > 256:
            call(yield_to_others, ())


@subroutine
def release(locks: Any, k: int) -> None:
    _exchange(locks, (k, 0), 0)


MOST_WITH_GIL = 2**20
"""How many numbers a kernel may work on before it lets other threads run: about half a millisecond."""


@intrinsic
def release_gil_for(_: Any, size: Any) -> Typed:
    """In a `brief_kernel`, let go of the GIL if that many numbers take long. Pair it with `restore_gil`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        with builder.if_then(builder.icmp_signed(">", args[0], cgutils.intp_t(MOST_WITH_GIL))):
            builder.store(context.get_python_api(builder).save_thread(), state)
        return builder.load(state)

    return types.voidptr(types.intp), emit


@intrinsic
def restore_gil(_: Any, state: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0])):
            context.get_python_api(builder).restore_thread(args[0])

    return types.void(types.voidptr), emit
