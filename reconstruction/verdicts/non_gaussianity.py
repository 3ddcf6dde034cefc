"""Quantum non-Gaussianity: fewer pulses with two photons than any mixture of Gaussian states has.

If a share R of the pulses holds a photon, such a mixture has two or more in at least m(R) of them
(Filip and Mišta, Phys. Rev. Lett. 106, 200401). Loss keeps a state Gaussian, so the test needs no
efficiency. Two photons go to different sides with the chance 2T(1 − T), where T is the splitting ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import betaincc, betaincinv

from reconstruction.base.wording import number
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.verdicts.checks.checklist import Rule
from reconstruction.verdicts.checks.control import Control
from reconstruction.verdicts.exact_tails import SMALLEST_P, total_moments
from reconstruction.verdicts.tables import AND_GATE, is_from_gates, tables_of, why_uninformative
from reconstruction.verdicts.verdict import Verdict

_SHARES = 0.1, 0.05, 0.8  # of alpha, for the bounds on R, on each side's T, and on the coincidences
_SERIES_BELOW = 0.02  # of the squeezing r; below it the closed form cancels
# p₂₊ / r³, in rising powers of r
_SERIES = (2 / 3, 3 / 2, 2 / 15, -14 / 9, -311 / 315, 181 / 360, 419 / 567, 383 / 4725)
_LARGEST_SQUEEZING = 2.0  # no pulse is empty there, to double precision


@dataclass(frozen=True)
class NonGaussianity:
    """Whether the light is no mixture of Gaussian states, which is more than being nonclassical.

    Attributes:
        result: "non-Gaussian", "no evidence" or "cannot tell".
        p_value: The largest chance that such a mixture gives so few coincidences.
        depth_db: The further loss that the property would survive. None where it is not found, or
            where no coincidence was seen, so that the data set no limit.

    Example:
        >>> setup = load_setup("paper-8").with_light(Source.fock(1))
        >>> analyze(predict(setup).sample(1e4, seed=1)).non_gaussianity.result
        'non-Gaussian'
    """

    result: Literal["non-Gaussian", "no evidence", "cannot tell"]
    p_value: float | None = None
    depth_db: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def lines(self) -> list[str]:
        """For the screen, which shows it only where it is found."""
        return [f"The light is also {self}"] * (self.result == "non-Gaussian")

    def __str__(self) -> str:
        if self.result != "non-Gaussian" or self.p_value is None:
            return self.result
        sign = "≤" if self.p_value == SMALLEST_P else "="
        depth = "no coincidence limits its depth"
        if self.depth_db is not None:
            depth = f"it would stay so behind {self.depth_db:.1f} dB of further loss"
        return f"quantum non-Gaussian (p {sign} {number(self.p_value)}); {depth}"


def _on_boundary(r: float) -> tuple[float, float]:
    """R and p₂₊ of the displaced squeezed state that has the least p₂₊ for its R."""
    d = math.expm1(4 * r) / 4
    log_empty = -d * (1 - math.tanh(r)) - math.log1p(2 * math.sinh(r / 2) ** 2)
    lit = -math.expm1(log_empty)
    if r < _SERIES_BELOW:
        return lit, r**3 * float(np.polynomial.polynomial.polyval(r, _SERIES))
    return lit, lit - d * math.exp(log_empty) / math.cosh(r) ** 2


def gaussian_floor(lit: float) -> float:
    """m(R): the least chance of two or more photons, if a share R of the pulses holds any."""
    from scipy.optimize import brentq

    if not 0 < lit < 1:
        return float(lit >= 1)
    r = brentq(lambda r: _on_boundary(r)[0] - lit, 0, _LARGEST_SQUEEZING, xtol=1e-300, rtol=1e-14)
    return _on_boundary(r)[1]


def is_non_gaussian(only_a: float, only_b: float, both: float, pulses: float, level: float) -> bool:
    """By Clopper and Pearson's bounds, which share the level."""
    if not min(only_a, only_b) > 0:
        return False
    of_lit, of_ratio, of_both = np.multiply(_SHARES, level)
    lit = only_a + only_b + both
    least_lit = betaincinv(lit, pulses - lit + 1, of_lit)
    weaker = betaincinv(min(only_a, only_b), max(only_a, only_b) + 1, of_ratio)  # 1 − T⁺
    floor = np.nan_to_num(2 * weaker * (1 - weaker) * gaussian_floor(np.nan_to_num(least_lit)))
    return bool(betaincc(both + 1, pulses - both, floor) < of_both)


def non_gaussian_p(only_a: float, only_b: float, both: float, pulses: float) -> float:
    """The least level at which the light `is_non_gaussian`."""
    low, high = math.log(SMALLEST_P), 0.0
    for end in (1.0, SMALLEST_P):
        if is_non_gaussian(only_a, only_b, both, pulses, end) == (end < 1):
            return end
    while high - low > 1e-6:
        middle = (low + high) / 2
        holds = is_non_gaussian(only_a, only_b, both, pulses, math.exp(middle))
        low, high = (low, middle) if holds else (middle, high)
    return math.exp(high)


def depth_db(only_a: float, only_b: float, both: float, pulses: float) -> float | None:
    """The loss at which the light meets the boundary. It neglects three photons, and so runs high."""
    from scipy.optimize import brentq

    if not both:
        return None
    ratio = only_a / (only_a + only_b)
    two = both / (2 * pulses * ratio * (1 - ratio))
    one = (only_a + only_b + both) / pulses - two

    def margin(loss_db: float) -> float:
        kept = 10 ** (-loss_db / 10)
        return gaussian_floor(kept * one + (2 * kept - kept**2) * two) / (kept**2 * two) - 1

    return float(brentq(margin, 0, 200, xtol=1e-6)) if margin(0) > 0 else 0.0


def _share_kept(counts: ClickCounts, tables: Coincidences, laser: Control | None) -> float:
    """The share of the coincidences left by a drifting ratio, by AND gates and by the readout."""
    _, only_a, only_b, both = tables.table
    pooled = (only_a + both) * (only_b + both) / tables.pulses * (1 - 1 / BLOCK_PULSES)
    kept = min(total_moments(tables.blocks)[0] / pooled, 1) * AND_GATE ** is_from_gates(counts)
    return max(kept * math.exp(-max(laser.loss().value, 0) if laser else 0), SMALLEST_P)


def judge_non_gaussianity(
    counts: ClickCounts,
    verdict: Callable[[], Verdict],
    alpha: float,
    control: ClickCounts | None = None,
    herald_crosstalk: float | None = None,
) -> NonGaussianity:
    """It is found only where the `verdict` certifies the light, and no fault plainly takes pairs."""
    tables = tables_of(counts)
    if isinstance(tables, str) or why_uninformative(tables):
        return NonGaussianity("cannot tell")
    table = *tables.table[1:], tables.pulses
    if not is_non_gaussian(*table, alpha):
        return NonGaussianity("no evidence", min(non_gaussian_p(*table) * tables.lag_trials, 1))
    if (found := verdict()).p_value is None:
        return NonGaussianity("cannot tell")
    laser = None if control is None else Control(control, counts, tables)
    rule = Rule(counts, tables, found.p_value, alpha, laser, herald_crosstalk)
    if rule.depends_on_delay:
        return NonGaussianity("cannot tell")
    singles = np.array(table[:2], float)
    false = np.minimum(rule.herald.unseen if rule.herald else 0, singles)
    (only_a, only_b), pulses = singles - false, tables.pulses - false.sum()
    both = min(tables.both / _share_kept(counts, tables, laser), pulses - only_a - only_b)
    p_value = non_gaussian_p(only_a, only_b, both, pulses)
    p_value = min(p_value * tables.lag_trials, 1) if p_value > SMALLEST_P else p_value
    if p_value > alpha or not found.is_nonclassical:
        return NonGaussianity("no evidence", max(p_value, found.p_value))
    return NonGaussianity("non-Gaussian", p_value, depth_db(*table))
