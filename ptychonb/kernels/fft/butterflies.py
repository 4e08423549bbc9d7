"""Transforms of three, four and five packs. Each sample of an odd one is paired with its mirror image."""

from typing import Any

from ..jit import subroutine
from ..packs.arithmetic import times_i

# Real and imaginary parts of exp(-2 pi i / 3), and of exp(-2 pi i / 5) and its square.
_COS_3, _SIN_3 = -0.5, -0.8660254037844386
_COS_5, _SIN_5 = 0.30901699437494745, -0.9510565162951535
_COS_25, _SIN_25 = -0.8090169943749475, -0.5877852522924731


@subroutine
def three(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
    even, odd = a + (b + c) * _COS_3, times_i((b - c) * _SIN_3)
    return a + (b + c), even + odd, even - odd


@subroutine
def four(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    odd = times_i(b - d)
    return (a + c) + (b + d), (a - c) - odd, (a + c) - (b + d), (a - c) + odd


@subroutine
def five(a: Any, b: Any, c: Any, d: Any, e: Any) -> tuple[Any, Any, Any, Any, Any]:
    even, odd = a + (b + e) * _COS_5 + (c + d) * _COS_25, times_i((b - e) * _SIN_5 + (c - d) * _SIN_25)
    even2, odd2 = a + (b + e) * _COS_25 + (c + d) * _COS_5, times_i((b - e) * _SIN_25 - (c - d) * _SIN_5)
    return a + (b + e) + (c + d), even + odd, even2 + odd2, even2 - odd2, even - odd
