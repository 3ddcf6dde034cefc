"""The fit's mean photon number and g2 = ⟨n(n − 1)⟩ / ⟨n⟩², with their errors.

The errors must not rest on the regularisation towards the reference. So we ask how far the counts
let the distribution move away from the fit, to first order. Its mean and its width may change
freely, and besides each p_n by a few times its own size. Four terms add in quadrature:

1. the scatter that the counts leave, including shapes that the bins cannot tell apart;
2. the shift that the counts ask for, and that the regularisation held back;
3. the scatter between the response's alternatives, which is its calibration's error;
4. the most that the response's neglected effects can do.
"""

import math

import numpy as np
from scipy.special import gammaln

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.mismatch import unless_shifted
from reconstruction.fitting.reference import normalised

_FREELY = 1e3  # standard deviations of the distribution: no limit in effect
_PRIOR_WIDTH = 3.0  # of each p_n, in units of its own size


def _changes(p: Floats, pulses: float) -> Floats:
    """Columns δp, each of which sums to zero and is as large as is plausible without data.

    Laser light of the same mean is mixed in, so that a Fock state has neighbours to move to.
    """
    n = np.arange(len(p))
    laser = normalised(n * math.log(n @ p + 1 / pulses) - gammaln(n + 1))[0]
    broad = (p + laser) / 2
    root = np.sqrt(broad)[:, None]
    mean_and_width = root * np.linalg.qr(root * np.vander(n - n @ broad, 3, True))[0][:, 1:]
    entries = (np.eye(len(p)) - broad[:, None]) * broad / math.sqrt(broad.max())
    return np.column_stack([_FREELY * mean_and_width, _PRIOR_WIDTH * entries])


def _mean_and_g2(moments: Floats) -> Floats:
    """From ⟨n⟩ and ⟨n(n − 1)⟩."""
    return np.array([moments[0], moments[1] / moments[0] ** 2])


def fitted_moments(
    clicks: Floats, response: KnownResponse, p: Floats
) -> tuple[Estimate | Undefined, Estimate | Undefined]:
    """The mean and g2 of the distribution `p`, which was fitted to these clicks."""
    pulses, n = float(clicks.sum()), np.arange(len(p))
    matrix, c = response.to_photons(len(p)), clicks / pulses
    q, changes, powers = matrix @ p, _changes(p, pulses), np.array([n, n * (n - 1)])
    noise = np.sqrt(np.maximum(np.maximum(q, c), 1 / pulses) / pulses)
    moments = powers @ p
    values = _mean_and_g2(moments)
    slopes = np.array([[1, 0], [-2 * values[1] / moments[0], moments[0] ** -2]])

    # Each direction of change shows in the counts with a signal-to-noise ratio of its own.
    left, ratios, right = np.linalg.svd(matrix @ changes / noise[:, None], full_matrices=False)
    without_data = slopes @ powers @ changes
    visible = without_data @ right.T
    variance = np.sum((without_data - visible @ right) ** 2, axis=1)
    variance += visible**2 @ (1 / (1 + ratios**2))
    is_fixed = variance < 1e-3 * np.sum(without_data**2, axis=1)

    # How the two moments follow a change in the click chances.
    gain = (powers @ changes @ right.T * ratios / (1 + ratios**2)) @ left.T / noise
    variance += (slopes @ gain @ (c - q)) ** 2

    def moved_by(other: KnownResponse) -> Floats:
        return _mean_and_g2(moments + gain @ (other.to_photons(len(p)) @ p - q))

    for other in response.alternatives:
        variance += (moved_by(other) - values) ** 2 / len(response.alternatives)
    variance += (response.neglect * np.ptp(slopes @ gain, axis=1)) ** 2

    loose = Undefined("these counts do not fix it; that takes more clicks, or more bins")
    mean, g2 = (Estimate(values[i], variance[i]) if is_fixed[i] else loose for i in (0, 1))
    if response.as_measured:
        moved = moved_by(response.as_measured)
        mean, g2 = (unless_shifted(f, Estimate(moved[i], 0)) for i, f in enumerate((mean, g2)))
    return mean, g2 if clicks[1:].any() else Undefined("no bin ever clicked")
