"""Third stage: the bins and the herald's windows, each in its own pulse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.evidence import CLOSE_CALL, price
from reconstruction.base.findings import Finding, note, warning
from reconstruction.clocks.regular import PlacedTags
from reconstruction.discovery.alignment import LONGEST_DELAY_PS, Alignment, align
from reconstruction.discovery.given import Given
from reconstruction.discovery.lags import LAG_PRICE, NEIGHBOURS, Standing, pair_table
from reconstruction.discovery.peaks import ECHO
from reconstruction.discovery.windows import Trains
from reconstruction.records.bins import Bin
from reconstruction.records.click_pairs import LAGS, MAX_LAG

_MOST_CELLS = 64  # with more windows, those of one channel move as one
_LARGEST_TABLE = 2**22
_ORDINARY_DELAY_PS = 100_000  # 20 m of cable, by which the channels of any bench may differ
_MOVED_SHARE = 0.01  # of alpha, which the searched alignments share among themselves
_GAP_TAGS = 2**15


@dataclass(frozen=True)
class FoundWindows:
    windows: tuple[Bin, ...]  # all but the given ones
    findings: list[Finding]
    score: float = 0.0  # how clearly the coincidences within a pulse stand out
    lag_trials: float = 1.0


def aligned(
    tags: PlacedTags,
    windows: Sequence[Bin],
    fixed: Sequence[Bin],
    heralds: Sequence[int],
    period_ps: float,
) -> tuple[Alignment, dict[Bin, int]]:
    """The alignment of the sorted `windows`, and the lag of each one that the coincidences place.

    With a herald, only the pairs between the two arms count. The verdict conditions on the herald, so
    a lag found from them adds no trials factor to its p-value.
    """
    channels = np.array([window.channel for window in windows])
    cells = np.arange(len(windows))
    if len(windows) > _MOST_CELLS:
        channels, cells = np.unique(channels, return_inverse=True)
    sides = np.isin(channels, heralds) if heralds else channels
    reach = min(math.ceil(LONGEST_DELAY_PS / period_ps), _LARGEST_TABLE // len(channels) ** 2 // 2)
    may_pair, reach = np.not_equal.outer(sides, sides), max(reach, MAX_LAG)
    table = pair_table(tags, windows, cells.tolist(), may_pair, period_ps, reach)
    cell_of = dict(zip(windows, cells.tolist(), strict=True))
    found = align(table, channels.tolist(), sorted({cell_of[window] for window in fixed}))
    return found, {b: found.lags[cell] for b, cell in cell_of.items() if cell in found.lags}


def _moves_in_words(lags: dict[Bin, int]) -> list[Finding]:
    on = {
        b.channel: {lag for other, lag in lags.items() if other.channel == b.channel} for b in lags
    }
    if any(max(own) - min(own) > 1 for own in on.values()):
        return [
            note("long-loops", "The loops are longer than the period, so each bin got its own lag")
        ]
    late = ", ".join(f"channel {c} by {min(own):+d}" for c, own in on.items() if min(own))
    text = f"The coincidences show late cables, so the windows were moved: {late} periods"
    return [note("late-cable", text)] * bool(late)


def _lag_doubts(found: Alignment, unplaced: list[Bin], may_be_late: bool) -> list[Finding]:
    """A warning if the histogram of all pairs by lag leaves the alignment in doubt."""
    (scores, excess), zero = Standing.of(found.histogram), len(found.histogram) // 2
    lags, least = np.arange(len(scores)) - zero, LAG_PRICE
    remedy = "if you know the delays, give each bin's with --bin"
    # Blinking and dead time bend the lags next to the same pulse the other way.
    is_rival = (np.abs(lags) > NEIGHBOURS) | (excess * excess[zero] > 0) | (scores[zero] < least)
    rivals = scores * (is_rival & (lags != 0) & (np.abs(excess) > ECHO * abs(excess[zero])))
    if rivals.max() > (least if scores[zero] > least else math.log(len(LAGS)) + CLOSE_CALL):
        text = (
            f"the coincidences stand out at a lag of {lags[rivals.argmax()]:+d} pulses, but not "
            "there alone or not clearly. A late cable, loops longer than the period or cross-talk "
            "do that, and g2 may then be wrong"
        )
        return [warning("lag-unsure", text, remedy)]
    if unplaced and scores[zero] > least and (may_be_late or any(found.lags.values())):
        text = f"the coincidences do not show which pulse the window {unplaced[0]} belongs to"
        return [warning("lag-unsure", text, remedy)]
    if may_be_late and scores[zero] < CLOSE_CALL and np.median(found.histogram) < 2 * least:
        text = "there are too few coincidences to show whether a cable is whole periods late"
        return [warning("lag-unsure", text, f"record for longer or, {remedy}")]
    return []


def _hidden_loops(
    tags: PlacedTags, peaks: dict[Bin, float], g2: float, period_ps: float
) -> list[Finding]:
    """Bins are never closer than the dead time, so peaks that are must hold different pulses."""
    for channel in dict.fromkeys(window.channel for window in peaks):
        own = tags.between(0, _GAP_TAGS).on([channel])
        gaps = np.diff(own.pulses) * period_ps + np.diff(own.offsets_ps)
        apart = np.diff(sorted(centre for b, centre in peaks.items() if b.channel == channel))
        if not len(apart) or not len(gaps) or gaps.min() < 1.5 * apart.min():
            continue
        missing_pairs = g2 * (len(gaps) / (len(apart) + 1)) ** 2 / (np.ptp(own.pulses) + 1)
        if missing_pairs > price(len(peaks)):
            text = (
                f"the peaks of channel {channel} lie closer than its dead time, so they may come "
                "from loops that are longer than the period, and belong to different pulses"
            )
            return [warning("long-loops", text, "give each bin's true delay with --bin")]
    return []


def placed_in_pulses(
    tags: PlacedTags, trains: Trains, given: Given, period_ps: float, laser_ps: float
) -> FoundWindows:
    """Move the found windows by whole periods, until all hold the same pulse.

    Behind a picker, `period_ps` is a multiple of `laser_ps`. Unless windows are given, the earliest
    peak then lies in the first of the laser's periods.
    """
    fixed, heralds = given.bins + given.herald_windows, given.herald_channels
    windows = sorted([*trains.peaks, *fixed])
    lags, findings, score, trials, g2 = dict.fromkeys(trains.peaks, 0), [], 0.0, 1.0, 1.0
    if len({window.channel for window in windows}) > 1:
        found, placed = aligned(tags, windows, fixed, heralds, period_ps)
        lags = {window: placed.get(window, 0) for window in lags}
        score = found.score * (found.score > price(1))
        g2 = (
            0
            if heralds
            else found.histogram[len(found.histogram) // 2] / (found.histogram.mean() or 1)
        )
        firsts = [min(b.start_ps for b in windows if b.channel == c.channel) for c in windows]
        may_be_late = period_ps < _ORDINARY_DELAY_PS or np.ptp(firsts) > _ORDINARY_DELAY_PS
        findings = _lag_doubts(found, [b for b in lags if b not in placed], bool(may_be_late))
        if len(set(lags.values())) > 1 and not heralds:
            trials = found.trials / _MOVED_SHARE
    centres = {window: trains.peaks[window] + lag * period_ps for window, lag in lags.items()}
    earlier_ps = 0 if fixed else min(centres.values()) // laser_ps * laser_ps
    least = 0 if fixed else min(lags.values())
    findings += _moves_in_words({window: lag - least for window, lag in lags.items()})
    moved = (window.later(lag * period_ps - earlier_ps) for window, lag in lags.items())
    findings += _hidden_loops(tags, centres, min(g2, 1), period_ps)
    return FoundWindows(tuple(moved), trains.findings + findings, score, trials)


def check_is_no_clock(tags: PlacedTags, channel: int) -> None:
    pulses = tags.between(0, _GAP_TAGS).on([channel]).pulses
    if len(pulses) > 100 and np.mean(np.diff(pulses) == 1) > 0.999:
        raise InputError(
            f"channel {channel} fires once in every pulse, as a sync does; name it with "
            "--sync-channel, or give the detectors' bins with --bin"
        )
