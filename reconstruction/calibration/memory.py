"""Dead time, afterpulsing and cross-talk, measured with laser light. One figure for all detectors."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.optimize, which is slow, at the first use

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.sharpness import peak_width
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.sides import slots_of
from reconstruction.statistics.significance import CLEAR_SIGMAS

Figure = Estimate | Undefined
_EDGE_GAPS = 6  # the shortest waits, whose spacing gives the error of the dead time
_CELLS = 60  # of the histogram of the waits
_PHASES = 2**16  # cells in one period
_AFTERPULSE_ACCURACY = 0.04  # a few afterpulses are booked to a later click than their own


class Waits(NamedTuple):
    """From each tag to the next on its channel."""

    gaps_ns: Floats
    starts_ps: Integers  # the first tag's time after its sync
    is_stray: Booleans  # whether the second lies in a quiet part of the period


class QuietTimes:
    """The part of the period that no detector's light reaches, nor so its cross-talk."""

    def __init__(self, tags: PlacedTags, layout: BinLayout, period_ps: float) -> None:
        self.period_ps, self._cell_ps = period_ps, period_ps / _PHASES
        offsets = (np.sort(tags.offsets_ps[tags.channels == c][: 2**16]) for c in layout.channels)
        tails = 4 * max(peak_width(own, period_ps) or 0 for own in offsets)
        self._is_quiet = np.ones(_PHASES, bool)
        for window in layout.bins:
            first = (window.start_ps - tails) // self._cell_ps
            last = (window.stop_ps + tails) // self._cell_ps
            self._is_quiet[np.arange(int(first), int(last) + 1) % _PHASES] = False

    def contain(self, offsets_ps: Any) -> Booleans:
        return self._is_quiet[(offsets_ps // self._cell_ps).astype(int) % _PHASES]

    def waits(self, tags: PlacedTags, channels: Sequence[int]) -> Iterator[Waits]:
        for channel in channels:
            pulses = tags.pulses[tags.channels == channel]
            offsets = tags.offsets_ps[tags.channels == channel]
            gaps_ns = (np.diff(pulses) * self.period_ps + np.diff(offsets)) / 1000
            yield Waits(gaps_ns, offsets[:-1], self.contain(offsets[1:]))


def dead_time(waits: Waits) -> Figure:
    """The shortest wait. It is too long by about the spacing of the next ones, which is the error.

    Pulsed light probes only the distances between bins, so between them it takes stray tags.
    """
    gaps_ns, _, is_stray = waits
    if len(gaps_ns) < 100:
        return Undefined("there are too few tags")
    shortest, stray = gaps_ns.min(), np.sort(gaps_ns[is_stray])[:_EDGE_GAPS]
    spacing = (stray[-1] - shortest) / len(stray) if len(stray) == _EDGE_GAPS else np.inf
    if shortest > 1 and spacing > shortest / 4:
        return Undefined(
            f"it is at most {shortest:.4g} ns; to measure it, record longer or add some steady "
            "light"
        )
    return Estimate(shortest, min(spacing, max(shortest, 1)) ** 2 + 0.1**2)  # jitter blurs the edge


def _exposure(waits: Waits, quiet: QuietTimes, edges_ns: Floats) -> Floats:
    """The time at risk, in ns: for each range of waits, the quiet time that passed without a tag."""
    gaps = np.sort(waits.gaps_ns)
    below = gaps.searchsorted(edges_ns)
    awaited = np.diff(np.append(0, np.cumsum(gaps))[below] + edges_ns * (len(gaps) - below))
    starts = waits.starts_ps[:: len(gaps) // 5000 + 1]
    within = edges_ns[:-1, None] + np.outer(np.diff(edges_ns), np.linspace(0, 1, len(starts)))
    return awaited * quiet.contain(starts + 1000 * within).mean(axis=1)


def _decay_fit(
    events: Integers, exposure: Floats, edges: Floats, log_delay: float
) -> tuple[float, Floats, Floats]:
    """The negative log-likelihood, the best (d, p), and the events expected for a unit of each."""
    decay = -np.diff(np.exp(-edges / np.exp(log_delay))) / np.diff(edges)
    terms = np.array([exposure, exposure * decay]) + 1e-100
    amounts = (events.sum() + 1e-9) / 2 / terms.sum(axis=1)
    for _ in range(200):  # expectation-maximisation
        amounts = amounts * (terms @ (events / (amounts @ terms))) / terms.sum(axis=1) + 1e-100
    return float(np.sum(amounts @ terms - events * np.log(amounts @ terms))), amounts, terms


def afterpulses(waits: Waits, quiet: QuietTimes) -> tuple[Figure, Figure]:
    """Probability and mean delay, from the rate of stray tags against the time since a click.

    That rate is d + (p/τ)·exp(−t/τ) once the dead time is over.
    """
    gaps, strays = waits.gaps_ns, int(waits.is_stray.sum())
    if len(gaps) < 1000 or quiet.contain(np.linspace(0, quiet.period_ps, 9973)).mean() < 0.5:
        unknown = Undefined("it takes 1,000 tags, and light that leaves half of the period free")
        return unknown, unknown
    if strays < 10:
        return Estimate(0, ((strays + 1) / len(gaps)) ** 2), Undefined("none were seen")
    edges = np.append(0, np.geomspace(0.5, max(np.quantile(gaps, 0.99) - gaps.min(), 1), _CELLS))
    exposure = _exposure(waits, quiet, gaps.min() + edges)
    events = np.histogram(gaps[waits.is_stray], gaps.min() + edges)[0] * (exposure > 0)
    fit = partial(_decay_fit, events, exposure, edges)
    best = scipy.optimize.minimize_scalar(
        lambda x: fit(x)[0], bounds=(0, np.log(edges[-1] / 10 + 2)), method="bounded"
    ).x
    _, amounts, terms = fit(best)
    slopes = np.vstack([terms, amounts @ (fit(best + 1e-3)[2] - terms) / 1e-3])
    slopes /= np.sqrt(np.maximum(amounts @ terms, 0.1))
    scale = np.maximum(np.linalg.norm(slopes, axis=1), 1e-50)
    errors = np.linalg.norm(np.linalg.pinv(slopes / scale[:, None]), axis=0) / scale
    probability = Estimate(amounts[1], errors[1] ** 2 + (_AFTERPULSE_ACCURACY * amounts[1]) ** 2)
    if amounts[1] < CLEAR_SIGMAS * errors[1]:
        return probability, Undefined("no afterpulses stand out")
    return probability, Estimate(
        np.exp(best), (errors[2] ** 2 + _AFTERPULSE_ACCURACY**2) * np.exp(2 * best)
    )


def crosstalk(series: Sequence[ClickCounts]) -> Figure:
    """From bins of different detectors that are lit at once, against those that are not.

    With primary click chances a and b, P(both silent) / (P(A silent)·P(B silent)) is
    1 / ((1 − xa)(1 − xb)). Noise of the laser raises that ratio for all pairs alike.
    """
    values, weights = [], []
    for counts in series:
        if counts.pairs is None or counts.detectors is None or len(set(counts.detectors)) < 2:
            return Undefined("it takes the patterns of at least two detectors")
        detectors, joint = np.array(counts.detectors), counts.pairs / counts.pulses
        q, slots = joint.diagonal(), slots_of(detectors)
        if not 0 < q.min() <= q.max() < 0.3:
            continue
        across, at_once = np.less.outer(detectors, detectors), np.equal.outer(slots, slots)
        odds = np.outer(q / (1 - q), q / (1 - q))
        excess = (joint - np.outer(q, q)) / (1 - np.add.outer(q, q) + joint)
        apart, pairs = across & ~at_once, across & at_once
        noise = excess[apart].sum() / odds[apart].sum() if apart.any() else 0
        exposure = np.add.outer(q, q)[pairs].sum()
        x = (excess - noise * odds)[pairs].sum() / exposure
        values.append(x / (1 - min(x, 0.5) * (len(set(detectors)) - 1) * (1 - q.mean())))
        spread = odds[pairs].sum() * (1 + (pairs.sum() / apart.sum() if apart.any() else 0))
        weights.append(
            counts.pulses * exposure**2 / (spread + max(x, 0) * exposure / (1 - q.mean()) ** 2)
        )
    if not values:
        return Undefined("it takes light that clicks each bin in under 30% of the pulses")
    return Estimate(np.average(values, weights=weights), 1 / sum(weights))
