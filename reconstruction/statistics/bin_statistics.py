"""Each bin's click chance, and the covariance between bins."""

import numpy as np

from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import NO_PULSES

NO_PATTERNS = "a click histogram does not tell the bins apart; record patterns or time tags"


def bin_means(counts: ClickCounts) -> Estimate | Undefined:
    """q_j = ⟨k_j⟩, with the covariance Cov(k_i, k_j) / M."""
    if counts.pairs is None or not counts.pulses:
        return Undefined(NO_PATTERNS if counts.pulses else NO_PULSES)
    joint = counts.pairs / counts.pulses
    q = joint.diagonal()
    return Estimate(q, (joint - np.outer(q, q)) / counts.pulses)


def bin_covariance(counts: ClickCounts) -> MatrixEstimate | Undefined:
    """Cov(k_i, k_j) = ⟨k_i k_j⟩ − q_i q_j.

    Under laser light it vanishes off the diagonal. Cross-talk and afterpulses make it positive,
    and dead time negative. The error is the spread of (k_i − q_i)(k_j − q_j) over √M, but at
    least that of independent bins: a pair that never clicked together is not known exactly.
    """
    means = bin_means(counts)
    if isinstance(means, Undefined):
        return means
    covariance, skew = means.covariance * counts.pulses, 1 - 2 * means.value
    independent = np.outer(covariance.diagonal(), covariance.diagonal())
    spread = independent + np.outer(skew, skew) * covariance - covariance**2
    floor = independent * (1 - np.eye(counts.bins))
    return MatrixEstimate(covariance, np.sqrt(np.maximum(spread, floor) / counts.pulses))
