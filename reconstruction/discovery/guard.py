"""How long a detector remembers a click, read from its own tags."""

import math

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.clocks.regular import PlacedTags
from reconstruction.discovery.sample import EXCERPT_TAGS
from reconstruction.records.bins import MAX_DELAY_NS, BinLayout

GUARD_TAGS = 2**20  # where the bins are given, the guard is read from so many first tags
_RISE_SIGMAS = 4  # by which the hazard rate must rise between octaves to count as a recovery


@kernel
def _by_octave(lags: Integers, dead_pulses: int) -> tuple[Integers, Floats]:
    """The waits beyond the dead time that end in each octave, and the pulses that they spent in it."""
    events, spent, highest = np.zeros(64, np.int64), np.zeros(64), 0
    for lag in lags:
        if lag >= dead_pulses:
            wait = lag - dead_pulses + 1
            octave = (np.float64(wait).view(np.int64) >> 52) - 1023  # its binary exponent
            events[octave] += 1
            spent[octave] += wait + 1 - (1 << octave)
            highest = max(highest, int(octave))
    return events[: highest + 1], spent[: highest + 1]


def _recovering_pulses(lags: Integers, dead_pulses: int) -> int:
    """For how many pulses the hazard rate, the chance of the next tag, keeps rising with the wait.

    Without memory it is flat, or falls if the light fluctuates. Each octave of waits is compared
    with the next, as in a log-rank test.
    """
    events, spent = _by_octave(lags, dead_pulses)
    edges, outlasting = 2 ** np.arange(len(events) + 1) - 1, events.sum() - np.cumsum(events)
    exposure = spent + outlasting * np.diff(edges)
    pooled = (events[:-1] + events[1:]) / np.maximum(exposure[:-1] + exposure[1:], 1)
    missing = pooled * exposure[:-1] - events[:-1]
    variance = pooled * exposure[:-1] * exposure[1:] / np.maximum(exposure[:-1] + exposure[1:], 1)
    rising = np.flatnonzero((missing > _RISE_SIGMAS * np.sqrt(variance)) & (events[1:] >= 20))
    return int(edges[rising[-1] + 2]) if len(rising) else 0


def guard_from_tags(tags: PlacedTags, layout: BinLayout, period_ps: float) -> float:
    """The shortest gap between two tags of one detector, plus any visible recovery, in ns.

    A channel with few tags has a long shortest gap by chance, and is passed over.
    """
    on = {channel: np.flatnonzero(tags.channels == channel) for channel in layout.channels}
    sizes = {channel: len(own) for channel, own in on.items()}
    enough = max(2, min(math.sqrt(30 * sum(sizes.values())), max(sizes.values())))
    guard_ps = 0.0
    for channel in layout.channels:
        if sizes[channel] >= enough:
            own = on[channel]
            lags = np.diff(tags.pulses[own])
            shortest = (lags * period_ps + np.diff(tags.offsets_ps[own])).min()
            lags = lags[np.diff(own // EXCERPT_TAGS) == 0]  # a sample has gaps between its excerpts
            hull = layout.hull(channel)  # the first pulse wholly past the dead time:
            dead_pulses = math.ceil((shortest + hull.stop_ps - hull.start_ps) / period_ps)
            recovering = _recovering_pulses(lags, dead_pulses)
            guard_ps = max(guard_ps, (dead_pulses + recovering) * period_ps * bool(recovering))
            guard_ps = max(guard_ps, shortest)
    return min(math.ceil(guard_ps) / 1000, MAX_DELAY_NS)
