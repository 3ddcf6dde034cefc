"""Whether the counts contradict a response of equal, independent bins.

On such bins, any k of them are as likely to click as any other k, whatever the light. So the
histogram of click numbers alone fixes how often each bin, and each pair of bins, should click.
Unequal bins, dead time, cross-talk and afterpulses all favour some bins or pairs over others.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.fitting.bin_response import FALSE_WARNINGS
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.sides import slots_of

_TILTS = np.geomspace(1e-9, 30, 400)[:, None]
_UNEQUAL = "unequal bins"


class _PerPulse(NamedTuple):
    """What one pulse adds to a tally on equal bins, for each click number k."""

    mean: Floats
    variance: Floats
    most: Floats


class _Tally(NamedTuple):
    """A count of clicks or of pairs, which was picked as the most extreme of `among` alike."""

    subject: str
    observed: int
    per_pulse: _PerPulse
    cause_of_fewer: str
    cause_of_more: str
    among: int = 1


def _all_click(chosen: int, bins: int) -> Floats:
    """For each click number, the chance that `chosen` given bins are all among the clicks."""
    k = np.arange(bins + 1.0)
    return np.prod([np.maximum(k - j, 0) / max(bins - j, 1) for j in range(chosen)], axis=0)


def _clicks_in(size: int, bins: int) -> _PerPulse:
    """The clicks in a group of `size` bins."""
    mean = size * _all_click(1, bins)
    square = mean + size * (size - 1) * _all_click(2, bins)
    return _PerPulse(mean, square - mean**2, np.minimum(np.arange(bins + 1.0), size))


def _pairs_in(partners: Integers, bins: int) -> _PerPulse:
    """The pairs that click in a group of pairs, in which bin j has `partners[j]` partners."""
    k, pairs, touching = np.arange(bins + 1.0), partners.sum() / 2, partners @ (partners - 1)
    mean, apart = pairs * _all_click(2, bins), pairs * (pairs - 1) - touching
    square = mean + touching * _all_click(3, bins) + apart * _all_click(4, bins)
    most = np.minimum(k * np.clip(k - 1, 0, partners.max()) / 2, pairs)
    return _PerPulse(mean, square - mean**2, most)


def _groups_of_pairs(counts: ClickCounts) -> Iterator[tuple[str, Booleans, str, str]]:
    """The groups of pairs that a fault singles out, with the causes of fewer and of more of them."""
    owner = np.array(counts.detectors or [0] * counts.bins)
    together, slot = owner[:, None] == owner, slots_of(owner)
    apart = np.abs(slot[:, None] - slot)
    yield "neighbouring bins", together & (apart == 1), "dead time", "afterpulses"
    yield "bins of one detector", together & (apart > 0), "dead time", "afterpulses"
    at_once = ~together & (apart == 0)
    yield "matching bins of different detectors", at_once, "a shared dead time", "cross-talk"


def _tallies(counts: ClickCounts, pairs: Integers) -> Iterator[_Tally]:
    bins, singles = counts.bins, pairs.diagonal()
    for j in (singles.argmin(), singles.argmax()):
        subject = f"bin {j} clicked"
        yield _Tally(subject, singles[j], _clicks_in(1, bins), _UNEQUAL, _UNEQUAL, bins)
    detectors = sorted(set(counts.detectors or ()))
    for detector in detectors:
        own = np.equal(counts.detectors or (), detector)
        subject, law = f"detector {detector} clicked", _clicks_in(int(own.sum()), bins)
        yield _Tally(subject, singles[own].sum(), law, _UNEQUAL, _UNEQUAL)
    for name, group, fewer, more in _groups_of_pairs(counts):
        if group.any():
            law = _pairs_in(group.sum(axis=0), bins)
            yield _Tally(f"{name} clicked together", pairs[np.triu(group)].sum(), law, fewer, more)
    first, second = np.triu_indices(bins, 1)
    each, law = pairs[first, second], _pairs_in(np.array([1, 1]), bins)
    causes = f"dead time or {_UNEQUAL}", f"cross-talk, afterpulses or {_UNEQUAL}"
    for j in (each.argmin(), each.argmax()):
        subject = f"bins {first[j] + 1} and {second[j] + 1} of {bins} clicked together"
        yield _Tally(subject, each[j], law, *causes, len(each))


def _log_chance(tally: _Tally, clicks: Integers) -> float:
    """A bound on ln P(equal bins stray this far in this direction), for any number of pulses.

    By Bennett's inequality, a term of variance v that exceeds its mean by at most b has
    ln⟨exp(t·excess)⟩ ≤ v (exp(tb) − 1 − tb) / b². The pulses' terms add, and any t > 0 will do.
    """
    seen = clicks > 0
    mean, variance, most = (values[seen] for values in tally.per_pulse)
    excess = tally.observed - clicks[seen] @ mean
    reach = np.maximum(most - mean if excess > 0 else mean, 1e-3)
    steps = np.minimum(_TILTS * reach, 600)
    spread = (np.expm1(steps) - steps) / reach**2 @ (clicks[seen] * np.maximum(variance, 0))
    beyond_rounding = abs(excess) - 1e-12 * tally.observed
    return float(np.min(spread - _TILTS[:, 0] * beyond_rounding)) + math.log(tally.among)


def asymmetry(counts: ClickCounts) -> str | None:
    """The plainest sign that the bins are not equal and independent; None if there is none."""
    if counts.pairs is None or counts.bins < 2:
        return None
    tallies = list(_tallies(counts, counts.pairs))
    chances = [_log_chance(tally, counts.clicks) for tally in tallies]
    if min(chances) > math.log(FALSE_WARNINGS / (2 * len(tallies))):
        return None
    worst = tallies[int(np.argmin(chances))]
    expected = counts.clicks @ worst.per_pulse.mean
    cause = worst.cause_of_more if worst.observed > expected else worst.cause_of_fewer
    return (
        f"{worst.subject} {worst.observed:,} times, where equal, independent bins would give "
        f"{expected:,.0f}, which points to {cause}"
    )
