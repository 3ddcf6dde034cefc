"""Each bin's click chance, and the covariance between bins."""

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats, row_sums
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.statistics.scatter import Scatter, larger

NO_PATTERNS = "a click histogram does not tell the bins apart; record patterns or time tags"


def _covariance(tallies: Tallies) -> Floats:
    assert tallies.pairs is not None
    joint = tallies.pairs / row_sums(tallies.clicks)[..., None]
    q = np.diagonal(joint, axis1=-2, axis2=-1)
    return joint - q[..., :, None] * q[..., None, :]


@explains_arguments
def bin_means(counts: ClickCounts) -> Estimate | Undefined:
    """Each bin's chance of a click, q_j = ⟨k_j⟩.

    For steady light their covariance is Cov(k_i, k_j) / M, with M pulses.

    Args:
        counts: The `ClickCounts` of one measurement.

    Returns:
        An `Estimate` of length N. It is `Undefined`, with a reason, if the counts cannot give it.
    """
    if counts.pairs is None or not counts.pulses:
        return Undefined(NO_PATTERNS if counts.pulses else NO_PULSES)
    of_pulse = _covariance(counts.tallies)
    covariance = of_pulse / counts.pulses
    if scatter := Scatter.of(counts):
        excess = scatter.excess_of_bins(of_pulse)
        covariance += excess @ excess.T
    return Estimate(counts.pairs.diagonal() / counts.pulses, covariance)


@explains_arguments
def bin_covariance(counts: ClickCounts) -> MatrixEstimate | Undefined:
    """Cov(k_i, k_j) = ⟨k_i k_j⟩ − q_i q_j.

    Under laser light it vanishes off the diagonal. Cross-talk and afterpulses make it positive,
    and dead time negative. The error is the spread of (k_i − q_i)(k_j − q_j) over √M, but at
    least that of independent bins: a pair that never clicked together is not known exactly.

    Args:
        counts: The `ClickCounts` of one measurement.

    Returns:
        An N × N `MatrixEstimate`. It is `Undefined`, with a reason, if the counts cannot give it.
    """
    if counts.pairs is None or not counts.pulses:
        return Undefined(NO_PATTERNS if counts.pulses else NO_PULSES)
    covariance, skew = _covariance(counts.tallies), 1 - 2 * counts.pairs.diagonal() / counts.pulses
    independent = np.outer(covariance.diagonal(), covariance.diagonal())
    spread = independent + np.outer(skew, skew) * covariance - covariance**2
    floor = independent * (1 - np.eye(counts.bins))
    variance = np.maximum(spread, floor) / counts.pulses
    if scatter := Scatter.of(counts):
        seen = scatter.variance(_covariance, with_pairs=True)
        variance = larger(variance, seen, scatter.hidden_share_of_pairs())
    return MatrixEstimate(covariance, np.sqrt(variance))
