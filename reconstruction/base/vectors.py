"""One vector instruction for the kernels, which Numba's compiler does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 32


@intrinsic
def add_lanes(_: Any, sums: Any, start: Any, terms: Any, terms_start: Any) -> Any:
    """`sums[start:][:LANES] += terms[terms_start:][:LANES]`, for flat arrays of one integer type."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.IntType(sums.dtype.bitwidth), LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            return builder.bitcast(
                builder.gep(array.data, [arguments[position + 1]]), vector.as_pointer()
            )

        target, source = address(0), address(2)
        builder.store(
            builder.add(builder.load(target, align=1), builder.load(source, align=1)),
            target,
            align=1,
        )

    return types.void(sums, start, terms, terms_start), build
