"""From each channel's peaks to its bins, which are taken to lie within one period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, note, warning
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.frames import Framer
from reconstruction.discovery.alignment import LONGEST_DELAY_PS
from reconstruction.discovery.peaks import FOOT, WEAKEST_PEAK, Peak, bins_among, find_peaks
from reconstruction.records.bins import MAX_BINS, Bin, BinLayout

_SYNC_PREFERENCE = 1.5  # a train begins after its longest gap; that at the sync counts so much more
_ACROSS_THE_SYNC = 0.75  # of a period: trains that begin this far apart straddle one sync
_MOST_FRAMED_TAGS = 2**22


class Trains(NamedTuple):
    peaks: dict[Bin, float]  # each window, with the time of its peak's centre
    findings: list[Finding]


def _as_train(peaks: list[Peak], period_ps: float) -> list[Peak]:
    """The peaks from the first of a pulse on. Those that wrap around the sync come last."""
    gaps = np.diff([peak.centre_ps for peak in peaks], prepend=peaks[-1].centre_ps - period_ps)
    gaps[0] *= _SYNC_PREFERENCE
    first = int(gaps.argmax())
    return peaks[first:] + [peak.later(period_ps) for peak in peaks[:first]]


class _Echo(NamedTuple):
    share: float  # of its channel's strongest peak
    channel: int
    centre_ps: float


def _echo_findings(echoes: list[_Echo]) -> list[Finding]:
    if not (echoes := [echo for echo in echoes if echo.share >= FOOT]):
        return []
    share, channel, centre_ps = max(echoes)
    others = [str(c) for c in sorted({echo.channel for echo in echoes} - {channel})]
    text = (
        f"channel {channel} has weak peaks that were taken as echoes and not as bins; the largest "
        f"is {share:.1%} of the strongest, at {centre_ps / 1000:.4g} ns"
    ) + f" (there are smaller ones on channel {', '.join(others)})" * bool(others)
    if share < WEAKEST_PEAK:
        return [note("echo", text)]
    return [warning("echo", text, "if it is a bin, give all the bins with --bin")]


def find_trains(
    tags: PlacedTags,
    channels: Sequence[int],
    period_ps: float,
    tick_ps: int,
    range_ps: tuple[int, int] | None = None,
) -> Trains:
    """A window around each peak that is no echo.

    Given the range after each sync to which the tags are confined, no train wraps around the sync.
    """
    found, first_ps, echoes = Trains({}, []), None, list[_Echo]()
    start, stop = range_ps or (0, period_ps)
    for channel in channels:
        offsets = tags.on([channel]).offsets_ps
        if range_ps:
            offsets = offsets[(offsets >= start) & (offsets < stop)]
        peaks = [p.later(start) for p in find_peaks(offsets - start, stop - start, tick_ps)]
        if not 0 < len(peaks) <= MAX_BINS:
            text = f"channel {channel} shows no clear peak and gets no bin"
            found.findings.append(
                warning("no-peak", text, "if it should have one, give all the bins with --bin")
            )
            continue
        train = bins_among(peaks)
        strongest = max(peak.tags for peak in train)
        echoes += [_Echo(p.tags / strongest, channel, p.centre_ps) for p in {*peaks} - {*train}]
        if range_ps:
            train = [Peak(t, max(a, start), min(b, stop), n) for t, a, b, n in train]
        else:
            train = _as_train(train, period_ps)
            first_ps = train[0].centre_ps if first_ps is None else first_ps
            if abs(ahead := (first_ps - train[0].centre_ps) / period_ps) > _ACROSS_THE_SYNC:
                train = [peak.later(round(ahead) * period_ps) for peak in train]
        for centre, begin, end, _ in train:
            found.peaks[Bin(channel, math.ceil(begin) / 1000, math.floor(end) / 1000)] = centre
    found.findings.extend(_echo_findings(echoes))
    return found


def trains_after_heralds(
    tags: PlacedTags, period_ps: float, herald: int, channels: Sequence[int], tick_ps: int
) -> Trains:
    """Under a steady pump: windows around the peaks of the other tags' times after a herald."""
    reach_ns = LONGEST_DELAY_PS / 1000
    framer = Framer(BinLayout(tuple(Bin(c, -reach_ns, reach_ns) for c in channels)), period_ps)
    framer.add(tags.on(channels))
    tags_per_frame = 2 * LONGEST_DELAY_PS / period_ps / (float(np.diff(tags.pulses).mean()) or 1)
    triggers = tags.on([herald]).between(0, math.ceil(_MOST_FRAMED_TAGS / (1 + tags_per_frame)))
    frames = framer.cut(triggers.pulses, triggers.offsets_ps)
    around = PlacedTags(frames.channels, frames.frames, frames.delays_ps)
    found = find_trains(around, channels, period_ps, tick_ps, (-LONGEST_DELAY_PS, LONGEST_DELAY_PS))
    if not found.peaks:
        raise InputError(
            f"there is no sync, and no channel's tags peak within {reach_ns / 1000:g} µs of the "
            f"heralds on channel {herald}; check --herald, or give the bins with --bin, in times "
            "after the herald"
        )
    return found
