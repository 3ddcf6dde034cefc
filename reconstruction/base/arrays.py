"""Names for the array types, and three small helpers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Channels = NDArray[np.int32]
Booleans = NDArray[np.bool_]


def frozen(values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def row_sums(values: NDArray[Any]) -> Floats:
    """Σ_k values over the last axis, which is kept."""
    return np.einsum("...k->...", values)[..., None]


def row_means(chances: NDArray[Any], values: NDArray[Any]) -> Floats:
    """Σ_k chances·values over the last axis, which is kept."""
    return np.einsum("...k,...k->...", chances, values)[..., None]
