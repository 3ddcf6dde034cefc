"""The joint photon distribution of two arms, and their noise reduction factor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Floats
from reconstruction.base.errors import InputError
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.statistics.inversion import (
    MEANINGLESS_ERROR,
    loss_matrix,
    loss_slope,
    pseudo_inverse,
)
from reconstruction.statistics.witnesses import photon_moments

# By name: whether the factor is that of the photons.
NOISE_REDUCTIONS = {"noise_reduction_factor": False, "photon_noise_reduction_factor": True}


def noise_reduction(joint: NDArray[Any], *, photons: bool) -> tuple[Floats, Floats]:
    """Var(k − l) / ⟨k + l⟩ and its variance, from joint tables along the last two axes.

    It is at least 1 for the photons of classical light, and 1 − η for pairs. Clicks saturate, which
    lowers it for any light. With `photons`, it is that of each arm's pseudo-inverse.
    """
    (signal, signal_spread), (herald, herald_spread) = (
        photon_moments(size - 1) if photons else (np.arange(size), np.zeros(size))
        for size in joint.shape[-2:]
    )
    pulses = joint.sum(axis=(-2, -1), keepdims=True)
    with np.errstate(all="ignore"):

        def mean(values: Any) -> Floats:
            return np.sum(joint * values, axis=(-2, -1), keepdims=True) / pulses

        difference, total = np.subtract.outer(signal, herald), np.add.outer(signal, herald)
        square = (difference - mean(difference)) ** 2 + np.add.outer(signal_spread, herald_spread)
        value = mean(square) / mean(total)
        variance = mean(((square - value * total) / mean(total)) ** 2) / pulses
    return value[..., 0, 0], variance[..., 0, 0]


def joint_photons(
    joint: NDArray[Any], efficiencies: tuple[Estimate, Estimate] | None = None
) -> MatrixEstimate | Undefined:
    """p′ = C⁺ c C⁺ᵀ: the pseudo-inverse on each arm. With `efficiencies`, their loss is removed too.

    It is exact for equal bins and no more photons than bins. Negative entries are kept.
    """
    sizes = [int(np.flatnonzero(joint.any(axis=other)).max(initial=0)) + 1 for other in (1, 0)]
    etas = efficiencies or (Estimate(1, 0), Estimate(1, 0))
    noisy = Undefined("the inversion amplifies the counting noise beyond use; use weaker light")
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            left, right = (
                loss_matrix(size, 1 / eta.value) @ pseudo_inverse(entries - 1, size - 1)
                for size, entries, eta in zip(sizes, joint.shape, etas, strict=True)
            )
        except InputError:
            return noisy
        c = joint[: sizes[0], : sizes[1]] / joint.sum()
        value = left @ c @ right.T
        variance = np.maximum(left**2 @ c @ right.T**2 - value**2, 0) / joint.sum()
        variance += loss_slope(value, etas[0].value) ** 2 * etas[0].covariance
        variance += loss_slope(value.T, etas[1].value).T ** 2 * etas[1].covariance
    if not variance.max() <= MEANINGLESS_ERROR**2:
        return noisy
    missing = [(0, entries - size) for entries, size in zip(joint.shape, sizes, strict=True)]
    return MatrixEstimate(np.pad(value, missing), np.pad(np.sqrt(variance), missing))
