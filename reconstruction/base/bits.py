"""Two machine instructions for the kernels, which Numba has no public names for."""

from typing import Any

from reconstruction.base.compiling import Deferred


@Deferred
def trailing_zeros() -> Any:
    """`trailing_zeros(bits)` is the place of the lowest bit that is set."""
    from numba.cpython.unsafe.numbers import trailing_zeros

    return trailing_zeros


@Deferred
def popcount() -> Any:
    """`popcount(bits)` is the number of bits that are set."""
    from numba import types
    from numba.extending import intrinsic

    @intrinsic
    def popcount(_: Any, bits: Any) -> Any:
        return types.int64(bits), lambda _, builder, __, arguments: builder.ctpop(arguments[0])

    return popcount
