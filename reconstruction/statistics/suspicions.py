"""When a witness is negative, which of the known causes could have made it so?"""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, ndtri

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.statistics.bin_statistics import bin_covariance
from reconstruction.statistics.moments import laser_clicks
from reconstruction.statistics.witnesses import evaluate_witnesses, is_below

ENOUGH_COINCIDENCES = 1000  # with 100, an estimated error bar still doubles the 3σ rate


def _laser_value(name: str, counts: ClickCounts) -> float:
    """The witness for equally bright laser light on equal, independent bins."""
    laser = Tallies(laser_clicks(counts.clicks.astype(np.float64)))
    return float(evaluate_witnesses(laser, [name], expected=True)[name][0])


def _expected_coincidences(counts: ClickCounts) -> float:
    """Pairs of clicks by chance, or pairs of silent bins if those are rarer."""
    q = counts.clicks / counts.pulses @ np.arange(counts.bins + 1) / counts.bins
    return float(counts.pulses * counts.bins * (counts.bins - 1) / 2 * min(q, 1 - q) ** 2)


def _bins_may_differ(counts: ClickCounts) -> bool:
    if counts.pairs is None:
        return True
    means = counts.pairs.diagonal() / counts.pulses
    q = means.mean()
    scatter = np.sum((means - q) ** 2) * counts.pulses / (q * (1 - q))
    return bool(chdtrc(max(counts.bins - 1, 1), scatter) < 0.01)


def _dead_time_may_act(counts: ClickCounts) -> bool:
    """Whether successive bins of one detector anticorrelate more than other pairs do."""
    covariance = bin_covariance(counts)
    if isinstance(covariance, Undefined) or counts.detectors is None:
        return True
    same = np.equal.outer(counts.detectors, counts.detectors)
    successive = same & np.eye(counts.bins, k=1, dtype=bool)
    if not successive.any():
        return False
    across = min(covariance.value[~same].mean(), 0) if not same.all() else 0
    error = np.linalg.norm(covariance.error[successive]) / successive.sum()
    return bool(covariance.value[successive].mean() - across < -2 * error)


def _causes(name: str, counts: ClickCounts, witnesses: Mapping[str, Estimate | Undefined]) -> str:
    if name == "photon_binomial_q":
        return "reading photons as clicks"
    causes = []
    if name == "click_mandel_q":
        causes.append("clicks as photons")
    photon_q = witnesses["photon_mandel_q"]
    if name in ("photon_mandel_q", "lossless_mandel_q") and isinstance(photon_q, Estimate):
        causes += ["truncation"] * (_laser_value("photon_mandel_q", counts) < -photon_q.error / 2)
    if _expected_coincidences(counts) < ENOUGH_COINCIDENCES:
        causes.append("few counts")
    if name != "poisson_binomial_q" and _bins_may_differ(counts):
        causes.append("unequal bins")
    if _dead_time_may_act(counts):
        causes.append("dead time")
    return ", ".join(causes)


def suspicions(
    counts: ClickCounts, witnesses: Mapping[str, Estimate | Undefined], alpha: float
) -> dict[str, str]:
    """A remark on each significantly negative witness that has a possible known cause."""
    causes = {
        name: _causes(name, counts, witnesses)
        for name, witness in witnesses.items()
        if isinstance(witness, Estimate) and is_below(witness.value, witness.error, -ndtri(alpha))
    }
    return {
        name: f"negative for classical light too; possible causes: {found}"
        for name, found in causes.items()
        if found
    }
