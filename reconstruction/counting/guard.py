"""How long a detector remembers a click, read from its own tags."""

import math

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.counting.clocks import PlacedTags
from reconstruction.records.bins import MAX_DELAY_NS, BinLayout


def _recovering_pulses(waits: Integers) -> int:
    """For how many pulses the chance of the next tag keeps rising with the wait.

    Without memory that chance is flat, or falls if the light fluctuates. Each octave of waits is
    compared with the next, and a rise counts at 4σ.
    """
    edges = 2 ** np.arange(int(waits.max(initial=0) + 1).bit_length() + 1) - 1
    octave = np.frexp(waits + 1)[1] - 1
    events = np.bincount(octave, minlength=len(edges) - 1)
    outlasting = len(waits) - np.cumsum(events)
    spent = np.bincount(octave, waits + 1 - edges[octave], minlength=len(events))
    exposure = spent + outlasting * np.diff(edges)
    pooled = (events[:-1] + events[1:]) / np.maximum(exposure[:-1] + exposure[1:], 1)
    missing = pooled * exposure[:-1] - events[:-1]
    variance = pooled * exposure[:-1] * exposure[1:] / np.maximum(exposure[:-1] + exposure[1:], 1)
    rising = np.flatnonzero((missing > 4 * np.sqrt(variance)) & (events[1:] >= 20))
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
            lags = np.diff(tags.pulses[on[channel]])
            shortest = (lags * period_ps + np.diff(tags.offsets_ps[on[channel]])).min()
            hull = layout.hull(channel)  # the first pulse wholly past the dead time:
            dead_pulses = math.ceil((shortest + hull.stop_ps - hull.start_ps) / period_ps)
            recovering = _recovering_pulses(lags[lags >= dead_pulses] - dead_pulses)
            guard_ps = max(guard_ps, (dead_pulses + recovering) * period_ps * bool(recovering))
            guard_ps = max(guard_ps, shortest)
    return min(math.ceil(guard_ps) / 1000, MAX_DELAY_NS)
