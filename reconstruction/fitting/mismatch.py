"""Which figures survive when the bins share the light a little differently than a response says.

Each figure is computed a second time, with the shares that the counts show. The difference is its
shift. A figure is withheld where that exceeds its error, and otherwise the two add in quadrature.
"""

import numpy as np

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.base.findings import Finding, warning, warning_with_reason
from reconstruction.fitting.known_response import KnownResponse

SHIFTED = Undefined(
    "the bin means contradict the response by enough to shift it beyond its error; state the "
    "measured splitters, or calibrate"
)


def unless_shifted(
    stated: Estimate | Undefined, as_measured: Estimate | Undefined | None, resolution: float = 0
) -> Estimate | Undefined:
    """The figure by the `stated` response, with its shift in its error.

    A shift below the `resolution` never matters, such as that of a chance far too small to see.
    """
    if isinstance(stated, Undefined):
        return stated
    if not isinstance(as_measured, Estimate):
        return SHIFTED
    shift = as_measured.value - stated.value
    if np.any(np.abs(shift) > np.maximum(stated.error, resolution)):
        return SHIFTED
    return Estimate(stated.value, stated.covariance + np.multiply.outer(shift, shift))


def mismatch_warnings(response: KnownResponse) -> list[Finding]:
    """What the counts hold against a response, and what the figures that remain then rest on."""
    if not (contradiction := response.contradiction):
        return []
    if not response.as_measured or (gains := response.measured_gains) is None:
        remedy = "correct the setup, or calibrate"
        return [warning_with_reason("response-contradicted", "", contradiction, remedy)]
    return [
        warning(
            "response-shifted",
            f"{contradiction}; the photons' figures are given where that shifts them by less than "
            "their errors, if the overall efficiency and the dark counts are as stated; if the "
            "bins differ in efficiency instead, the mean may be off by "
            f"{np.abs(gains - 1).max():.1%}",
            "state the measured splitters, or calibrate",
        )
    ]
