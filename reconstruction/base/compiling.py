"""How loops over tags are compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

# glibc hands freed memory back to the system until it has seen a larger block freed. Each chunk's
# arrays would then be paged in anew, which costs a fifth of the time.
np.empty(2**24, np.uint8)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile at the first call, release the GIL, and cache on disk if any place is writable.

    The cache watches only the kernel's own file. After editing a kernel that others call, delete
    the `__pycache__` folders.
    """
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return njit(nogil=True, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc"})
