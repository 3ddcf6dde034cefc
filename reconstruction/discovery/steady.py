"""Light without pulses or a herald: it has no plan, and only its coincidences show the cables."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.errors import InputError, SteadyLight
from reconstruction.base.evidence import contrast, price
from reconstruction.clocks.timebase import MANY_TAGS
from reconstruction.discovery.alignment import LONGEST_DELAY_PS
from reconstruction.discovery.given import Given
from reconstruction.records.tags import TimeTags
from reconstruction.tallies.delays import DelayTally

_CELL_PS = 50
_WIDTHS = [3**power for power in range(1, 10)]  # of a dip or a peak, in cells: 0.15 ns to 1 µs
_UNEQUAL_PEAKS = 10  # in their scores, which is about 3 in their heights
_FLANK = 3  # widths: a feature is held against so much of the histogram on each side


def without_pulses(
    error: InputError, channels: Sequence[int], tags: int, given: Given
) -> InputError:
    """The light counts as steady only if pulses would have shown, and nobody has spoken of any."""
    if given not in (Given(), Given(sync_channel="none")) or len(channels) < 2 or tags < MANY_TAGS:
        return error
    return SteadyLight(str(error), channels)


class _Feature(NamedTuple):
    score: float  # its log-likelihood ratio
    cell: int
    width: int


def _clearest(counts: Floats, width: int, sign: int) -> _Feature:
    """The stretch that lies most clearly above (+1) or below (−1) both of its flanks.

    So neither a slope nor the broad bunching of a blinking source counts as one.
    """
    sums, flank = np.append(0, counts.cumsum()), _FLANK * width
    start = np.arange(flank, len(counts) - flank - width)
    inside = sums[start + width] - sums[start]
    flanks = sums[start] - sums[start - flank], sums[start + width + flank] - sums[start + width]
    beside: Any = np.maximum(*flanks) if sign > 0 else np.minimum(*flanks)
    scores = contrast(inside, width, beside, flank) * (sign * (_FLANK * inside - beside) > 0)
    return _Feature(float(scores.max()), int(start[scores.argmax()]) + width // 2, width)


def _middle(counts: Floats, feature: _Feature, sign: int) -> float:
    """Split light has g2(τ) = g2(−τ), so zero is the cell around which the feature mirrors itself."""
    from scipy.signal import fftconvolve  # slow to load

    reach, width = 2 * feature.width, feature.width
    near = counts[feature.cell - reach : feature.cell + reach + 1]
    excess = fftconvolve(near - near.mean(), np.full(width // 3, 3 / width), "same")
    if sign < 0:  # a flash of cross-talk beside the dip must not outweigh it
        excess = np.minimum(excess, -excess.min())
    mirrored = fftconvolve(excess, excess)[2 * reach - width : 2 * reach + width + 1]
    return feature.cell + (int(mirrored.argmax()) - width) / 2


def _zero_cell(counts: Floats) -> float | None:
    """A dip comes before any peak, which cross-talk could have made. Two peaks lie around zero."""
    least = price(len(counts) * len(_WIDTHS))
    dip, peak = (max(_clearest(counts, width, sign) for width in _WIDTHS) for sign in (-1, 1))
    if dip.score > least:
        return _middle(counts, dip, -1)
    if peak.score < least:
        return None
    rest, first = counts.copy(), _middle(counts, peak, 1)
    rest[peak.cell - 2 * peak.width : peak.cell + 2 * peak.width] = counts.mean()
    other = _clearest(rest, peak.width, 1)
    is_mirrored = other.score > max(least, peak.score / _UNEQUAL_PEAKS)
    return (first + _middle(counts, other, 1)) / 2 if is_mirrored else first


def _zero_ps(counts: Floats) -> int | None:
    cell = _zero_cell(counts)
    return None if cell is None else round((cell - len(counts) // 2) * _CELL_PS)


def steady_zeros(runs: Iterable[tuple[TimeTags, int]], channels: Sequence[int]) -> dict[int, int]:
    """How late each channel is, from the first tags of some runs, each with its tagger's tick.

    Channels are held against the busiest. One that shows no dip or peak is left out.
    """
    counts: dict[int, Any] = {}
    busiest = None
    for tags, tick_ps in runs:
        if busiest is None:
            busiest = max(channels, key=lambda channel: np.count_nonzero(tags.channels == channel))
        for channel in set(channels) - {busiest}:
            ranks, cells = {busiest: 0, channel: 1}, LONGEST_DELAY_PS // _CELL_PS
            tally = DelayTally(ranks, dict.fromkeys(ranks, 0), _CELL_PS, cells, tick_ps)
            tally.add(tags)
            counts[channel] = counts.get(channel, 0.0) + tally.counts
    found = {channel: _zero_ps(counts[channel]) if channel in counts else 0 for channel in channels}
    zeros = {channel: zero for channel, zero in found.items() if zero is not None}
    first = next(iter(zeros.values()))
    return {channel: zero - first for channel, zero in zeros.items()} if len(zeros) > 1 else {}
