"""Which pulses describe the light, when a detector can still be dead from an earlier one.

The live pulses are chosen by earlier tags alone, so they are a fair sample if the pulses are
independent. Blinking light is not: its clicks veto bright pulses more often than dark ones. If the
guard vetoes the share f of the pulses, and those are G times as bright as the average, the live
ones have seen the share 1 − fG of the light. That is the *live time* by which they are normalised.
"""

import math
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from reconstruction.base.findings import Finding, note, warning
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.stretches import Stretches
from reconstruction.statistics.runs import distinct_runs, mean_clicks
from reconstruction.statistics.side_peaks import g2_by_lag
from reconstruction.statistics.significance import CLEAR_SIGMAS, could_bias, excess_sigmas
from reconstruction.statistics.steadiness import is_unsteady

FEWEST_LIVE = 100  # pulses; fewer give a probability no better than to 0.1, nor a sound error


class Light(NamedTuple):
    """The counts from which the figures of the light are taken."""

    counts: ClickCounts
    live_pulses: int | None = None  # None: these are all pulses
    shortage: Finding | None = None  # why they cannot describe the light
    notes: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()


def guarded_lags(counts: ClickCounts) -> int:
    """How many of the following pulses a click in a window can veto."""
    pairs = counts.pairs_of_all_pulses
    if not pairs or not pairs.spans:
        return 0
    train_ns = max(pairs.layout.hull(span.channel).stop_ns - span.start_ns for span in pairs.spans)
    reach_ns = min(train_ns, pairs.period_ps / 1000) + (pairs.layout.guard_ns or 0)
    return max(math.ceil(1000 * reach_ns / pairs.period_ps) - 1, 0)


def share_vetoed_by_strays(counts: ClickCounts) -> float:
    """Of the pulses, if the tags outside the windows come at random times."""
    if not (pairs := counts.pairs_of_all_pulses) or not pairs.side_lags:
        return 0.0
    run_ps = max(pairs.side_lags.pulses.sum(), 1) * pairs.period_ps
    return -math.expm1(-pairs.stray_tags * 1000 * (pairs.layout.guard_ns or 0) / run_ps)


def _is_alive_in_time(counts: ClickCounts) -> bool:
    """Whether the data show that a guard is longer than it need be: a detector's first bin clicks
    as often as ever right after the last bin of the pulse before.

    A guard that is read from the tags is such a guard whenever the dead time ends between pulses.
    """
    pairs = counts.pairs_of_all_pulses
    table = pairs and (pairs.bins or pairs.sides)
    if not pairs or not table:
        return False
    detectors = np.array(pairs.layout.detectors if pairs.bins else (0, 1))
    first = np.flatnonzero(np.append(True, np.diff(detectors) != 0))
    last = np.append(first[1:], len(detectors)) - 1
    seen, by_chance = table.pairs[1, last, first], table.by_chance[1, last, first]
    q = table.click_chances
    if (across := np.not_equal.outer(detectors, detectors)).any():  # blinking raises all pairs
        chance_across = max(table.by_chance[1][across].sum(), 1e-300)
        by_chance = by_chance * max(table.pairs[1][across].sum() / chance_across, 1)
    noise = np.sqrt(2 * by_chance * (1 - q[last]) * (1 - q[first]))
    is_telling = by_chance > 2 * CLEAR_SIGMAS * noise  # a loss of half of them would show
    return bool(np.all(is_telling & (seen >= by_chance - CLEAR_SIGMAS * noise)))


def uses_live_pulses(counts: ClickCounts) -> bool:
    """All pulses serve as long as dead time from before a pulse cannot show in the figures."""
    if not counts.live:
        return False
    clicks, vetoed = mean_clicks(counts) * counts.pulses, 1 - counts.live.pulses / counts.pulses
    if not could_bias(vetoed, clicks):
        return False
    is_costly = counts.live.pulses < counts.pulses / 2
    by_strays = share_vetoed_by_strays(counts)
    return not (is_costly and by_strays * math.sqrt(clicks) < 1 and _is_alive_in_time(counts))


def _brightness_of_vetoed(counts: ClickCounts) -> tuple[float, float]:
    """G and its error. It is g2 between different detectors, at the lags that a click vetoes.

    In antibunched light a click on one side spares the other, which raises those lags by up to
    (1 − q·g2) / (1 − qG). So G is the larger of two lower bounds: what is left without that, and
    g2 just beyond those lags.
    """
    lags, pairs = guarded_lags(counts), counts.click_pairs
    if counts.heralds or not lags or not pairs or not (by_lag := g2_by_lag(counts)):
        return 1.0, 0.0
    assert counts.live
    q = mean_clicks(counts.live) / len(pairs.layout.channels)
    bounds, (centre, chance) = [(1.0, 0.0)], by_lag.pooled(0, 0)
    for nearest, farthest in (1, lags), (lags + 1, 2 * lags + 2):
        seen, by_chance = by_lag.pooled(nearest, farthest)
        if not seen:
            continue
        spared = 1.0
        if nearest == 1 and seen / by_chance > centre / chance:
            spared = max(1 - q * seen / by_chance, 0) / max(1 - q * centre / chance, 1e-300)
        if excess_sigmas(seen * spared, by_chance) > CLEAR_SIGMAS:
            bounds.append((seen * spared / by_chance, math.sqrt(seen) / by_chance))
    level, error = max(bounds)
    by_light = 1 - pairs.stray_tags / max(pairs.tags, 1)  # other tags veto at random
    return 1 + by_light * (level - 1), by_light * error


def _live_time(run: ClickCounts, brightness: float) -> float:
    return 1 - (1 - (run.live or run).pulses / run.pulses) * brightness


def _normalised(run: ClickCounts, brightness: float) -> ClickCounts:
    """The live pulses, less the empty ones that their live time does not cover."""
    live = run.live or run.bare()
    if brightness == 1:
        return live
    share = _live_time(run, brightness)
    surplus = min(live.pulses - round(share * run.pulses), int(live.clicks[0]))

    def without_surplus(histogram: np.ndarray) -> np.ndarray:
        return histogram - surplus * (np.arange(len(histogram)) == 0)

    stretches = None
    if live.stretches and run.stretches:
        stretches = Stretches(live.stretches.length, live.stretches.sums.copy())
        pulses = np.rint(share * run.stretches.clicks.sum(axis=1)).astype(np.int64)
        stretches.sums[:, 0] += pulses - stretches.clicks.sum(axis=1)
    patterns = None if live.patterns is None else without_surplus(live.patterns)
    return replace(
        live, clicks=without_surplus(live.clicks), patterns=patterns, stretches=stretches
    )


def _shortage(counts: ClickCounts, brightness: float, error: float) -> Finding | None:
    assert counts.live
    remedy = "attenuate the light, or lower the repetition rate"
    if counts.live.pulses < min(FEWEST_LIVE, counts.pulses / 2):
        return warning(
            "few-live-pulses", f"only {counts.live.pulses} pulses found all detectors alive", remedy
        )
    vetoed = 1 - counts.live.pulses / counts.pulses
    least = min(_live_time(run, brightness) for run in distinct_runs(counts))
    if brightness > 1 and least < max(CLEAR_SIGMAS * vetoed * error, 1 / 2):
        return warning(
            "few-live-pulses",
            "the light comes in bursts, for most of which a detector is dead",
            remedy,
        )
    return None


def _unmeasured_bunching(counts: ClickCounts) -> tuple[Finding, ...]:
    is_alone = len(set(counts.detectors or ())) == 1 and not counts.heralds
    text = (
        "the light is unsteady, and dead time then hides more of it than the live pulses show. "
        "One detector cannot measure by how much, so the mean photon number may be too low"
    )
    is_hidden = is_alone and guarded_lags(counts) > 0 and is_unsteady(counts)
    return (
        warning("unmeasured-bunching", text, "use two detectors, or lower the repetition rate"),
    ) * is_hidden


def light_of(counts: ClickCounts) -> Light:
    """The live pulses where dead time from earlier ones matters, and otherwise all."""
    if not uses_live_pulses(counts):
        return Light(counts)
    assert counts.live
    pulses, pairs = counts.live.pulses, counts.pairs_of_all_pulses
    brightness, error = _brightness_of_vetoed(counts)
    if shortage := _shortage(counts, brightness, error):
        return Light(counts, pulses, shortage)
    light = reduce(add, (_normalised(run, brightness) for run in distinct_runs(counts)))
    text = (
        f"The figures of the light come from the {pulses:,} of {counts.pulses:,} pulses "
        "that found all detectors alive"
    )
    if brightness > 1:
        text += (
            f". The light is bunched between pulses, so they are normalised by a live time of "
            f"{light.pulses / counts.pulses:.1%}"
        )
    if pairs and pairs.layout.guard_is_estimated:
        text += ". A recovery that outlasts the estimated guard would still lower the mean"
    light = replace(light, doubts=counts.doubts, fingerprint=counts.fingerprint)
    return Light(light, pulses, None, (note("live-pulses", text),), _unmeasured_bunching(counts))
