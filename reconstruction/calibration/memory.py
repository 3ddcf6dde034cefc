"""Dead time, afterpulsing and cross-talk, measured with laser light. One figure for all detectors."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from reconstruction.arrays import Booleans, Floats
from reconstruction.bins import BinLayout
from reconstruction.clock import PlacedTags
from reconstruction.counts import ClickCounts
from reconstruction.estimate import Estimate, Undefined

Figure = Estimate | Undefined
_EDGE_GAPS = 6
_CELLS = 60


def waits(tags: PlacedTags, layout: BinLayout, period_ps: float) -> tuple[Floats, Booleans]:
    """The ns from each tag to the next on its channel, and whether that is outside all windows."""
    gaps, is_stray = [], []
    for channel in layout.channels:
        pulses, offsets = (column[tags.channels == channel] for column in tags[1:])
        inside = np.zeros(len(offsets), bool)
        for window in layout.on(channel):
            inside |= (offsets - window.start_ps) % period_ps < window.stop_ps - window.start_ps
        gaps.append((np.diff(pulses) * period_ps + np.diff(offsets)) / 1000)
        is_stray.append(~inside[1:])
    return np.concatenate(gaps), np.concatenate(is_stray)


def dead_time(gaps_ns: Floats, is_stray: Booleans) -> Figure:
    """The shortest wait. It is too long by about the spacing of the next ones, which is the error.

    Pulsed light probes only the distances between bins, so between them it takes stray tags.
    """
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


def afterpulses(gaps_ns: Floats, is_stray: Booleans, duty: float) -> tuple[Figure, Figure]:
    """Probability and mean delay, from the rate of stray tags against the time since a click.

    That rate is d + (p/τ)·exp(−t/τ) once the dead time is over. `duty` is the windows' share of time.
    """
    if duty > 0.5 or len(gaps_ns) < 1000:
        return (
            Undefined("it takes 1,000 tags, and windows that leave half of the period free"),
        ) * 2
    gaps = gaps_ns - gaps_ns.min()
    if is_stray.sum() < 10:
        return Estimate(0, ((is_stray.sum() + 1) / len(gaps)) ** 2), Undefined("none were seen")
    edges = np.append(0, np.geomspace(0.5, max(np.quantile(gaps, 0.99), 1), _CELLS))
    events = np.histogram(gaps[is_stray], edges)[0]
    ordered = np.sort(gaps)
    below = ordered.searchsorted(edges)
    exposure = np.diff(np.append(0, np.cumsum(ordered))[below] + edges * (len(gaps) - below)) * (
        1 - duty
    )

    def fit(log_delay: float) -> tuple[float, Floats, Floats]:
        decay = -np.diff(np.exp(-edges / np.exp(log_delay))) / np.diff(edges)
        terms = np.array([exposure, exposure * decay]) + 1e-300
        amounts = (events.sum() + 1e-9) / 2 / terms.sum(axis=1)
        for _ in range(200):  # expectation-maximisation for d and p
            amounts *= terms @ (events / (amounts @ terms)) / terms.sum(axis=1)
        return float(np.sum(amounts @ terms - events * np.log(amounts @ terms))), amounts, terms

    best = minimize_scalar(
        lambda x: fit(x)[0], bounds=(0, np.log(edges[-1] / 3 + 2)), method="bounded"
    ).x
    _, amounts, terms = fit(best)
    expected = amounts @ terms
    slopes = np.vstack([terms, (amounts @ fit(best + 1e-3)[2] - expected) / 1e-3])
    information = (slopes / np.maximum(expected, 0.1)) @ slopes.T
    scale = np.sqrt(information.diagonal()) + 1e-300
    variances = (
        np.linalg.pinv(information / np.outer(scale, scale)).diagonal()
        / np.maximum(scale, 1e-100) ** 2
    )
    probability = Estimate(amounts[1], variances[1])
    if probability.value < 4 * probability.error:
        return probability, Undefined("no afterpulses stand out")
    return probability, Estimate(np.exp(best), variances[2] * np.exp(2 * best))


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
        q, slots = joint.diagonal(), np.tril(np.equal.outer(detectors, detectors)).sum(axis=1)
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
