"""Every random run follows from one whole number, which can be stored and printed."""

import numpy as np

from reconstruction.base.errors import whole_number

Seed = int | np.random.Generator | None
MAX_SEED = 2**63 - 1


def seed_number(seed: Seed) -> int:
    """The seed itself, or one drawn from a generator; None draws a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**53))  # any JSON reader keeps it whole
    return whole_number(seed, "the seed", high=MAX_SEED)
