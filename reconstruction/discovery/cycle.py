"""Second stage: the true cycle of the light. A pulse picker makes it longer than the sync's period,
and a divider in the sync's path makes it shorter."""

import math
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.base.evidence import FALSE_ALARM, contrast, price
from reconstruction.base.sorting import distinct
from reconstruction.clocks.period_spectrum import SHORTEST_PERIOD_PS
from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.sharpness import FINEST_PS
from reconstruction.records.bins import MAX_PICK_EVERY
from reconstruction.records.tags import inputs_of

CYCLE_TAGS = 2**15
_SHORT_CYCLE = 64  # pulses. All up to this are tried, and longer ones if the gaps suggest them.
_COMMON_GAPS = 24
_FEWEST_CYCLES = 20  # in fewer, a change of brightness looks like a cycle
_BLURRED_TICKS = 16
_PARTS = 4  # of each channel's arrival times, whose pulses are looked at separately
_MOST_CHANNELS = 4
_EXTINCTION = 0.1  # a picker's dark pulses are at least this much dimmer than the lit one
_MOST_LIT = 32  # pulses of a cycle. More than that is a chopper's doing.
# Of the strongest Fourier line: a tagger's own ripple makes the first, and an interferometer that
# multiplies the repetition rate makes the second.
_EQUAL, _SIMILAR = 0.02, 0.1
_COARSE_CELLS, _MOST_CELLS = 2**12, 2**22  # of a histogram of the arrival times
_MOST_PEAKS = 64  # of one detector, in a cycle that is still worth a trial
_ROUGH_PRICE = 2.0  # in log-odds, for a divider whose pulses are similar but not equal


class Repeat(NamedTuple):
    pulses: int  # after which the light repeats
    is_picked: bool  # whether it sets in abruptly, and leaves most pulses dark
    is_slight: bool = False  # whether the pulses are still similar


def _busiest(tags: PlacedTags) -> list[PlacedTags]:
    channels = sorted(inputs_of(tags.channels), key=lambda c: -np.sum(tags.channels == c))
    return [tags.on([channel]) for channel in channels[:_MOST_CHANNELS]]


@inlined
def _lit_evidence(counts: Integers, total: int, cost: float) -> float:
    """The log-likelihood gained by giving each bright cell its own rate, less a `cost` for each."""
    usual, gain, lit, rest = total / len(counts), 0.0, 0, total
    for count in counts:
        if count > usual + 1 and count * math.log(count / usual) - count + usual > cost:
            gain, lit, rest = gain + count * math.log(count / usual) - cost, lit + 1, rest - count
    return gain + rest * math.log(max(rest, 1) / usual / (len(counts) - lit)) if lit else 0.0


@loop
def _add_evidence(
    pulses: Integers, cycles: Integers, costs: Floats, scratch: Integers, gains: Floats
) -> None:
    """Fold the `pulses`, which count from 0, by each of the `cycles`, and add its evidence to `gains`.

    The remainder is taken with a reciprocal, which is far faster than an integer division.
    """
    for i, cycle in enumerate(cycles):
        counts = scratch[:cycle]
        counts[:] = 0
        for pulse in pulses:
            counts[np.uint64(pulse - int((pulse + 0.5) * (1 / cycle)) * cycle)] += 1
        gains[i] += _lit_evidence(counts, len(pulses), costs[i])


def _evidence(series: list[Integers], cycles: Integers, costs: Floats) -> Floats:
    gains, scratch = np.zeros(len(cycles)), np.empty(cycles.max(), np.int64)
    for pulses in filter(len, series):
        _add_evidence(pulses - pulses[0], cycles, costs, scratch, gains)
    return gains


def _sets_in_abruptly(counts: Integers) -> bool:
    before, is_bright = np.roll(counts, 1), counts >= counts.max() / 2
    is_step = (before < _EXTINCTION * counts) & (
        contrast(counts, 1, before, 1) > price(len(counts))
    )
    return bool(np.any(is_bright & is_step) and is_bright.sum() <= _MOST_LIT)


def _by_offset(tags: PlacedTags, tick_ps: int) -> Integers:
    """As a stable `argsort`, which is much slower. There are at most `CYCLE_TAGS`.

    Coarse ticks beat against the period and move a peak from pulse to pulse, so they are blurred.
    """
    offsets = tags.offsets_ps
    if tick_ps > FINEST_PS:
        offsets = offsets + np.random.default_rng(0).integers(
            0, _BLURRED_TICKS * tick_ps, len(offsets)
        )
    return np.sort(offsets * CYCLE_TAGS + np.arange(len(offsets))) & CYCLE_TAGS - 1


def find_repeat(tags: PlacedTags, tick_ps: int) -> Repeat:
    """The number of pulses by which the tags fold into the most uneven histogram."""
    tags = tags.between(0, CYCLE_TAGS)
    if not (channels := _busiest(tags)):
        return Repeat(1, False)
    # Loops can put a bin into every pulse of the cycle, and then only the arrival times differ.
    whole = [distinct(own.pulses) for own in channels]
    parts = [
        distinct(part)
        for own in channels
        for part in np.array_split(own.pulses[_by_offset(own, tick_ps)], _PARTS)
    ]
    gaps, sizes = np.unique(np.append(np.diff(whole[0]), np.diff(whole[-1])), return_counts=True)
    common = gaps[np.argsort(-sizes, kind="stable")[:_COMMON_GAPS]]
    longest = min(MAX_PICK_EVERY, (tags.pulses[-1] - tags.pulses[0]) // _FEWEST_CYCLES)
    cycles = {*range(2, _SHORT_CYCLE + 1), *np.gcd.outer(common, common).ravel().tolist()}

    tried = np.array([1, *(cycle for cycle in sorted(cycles) if 1 < cycle <= longest)])
    costs, short = np.array(list(map(price, tried))), tried[tried <= _SHORT_CYCLE]
    scores = _evidence(whole, tried, costs)
    by_part = _evidence(parts, short, costs)
    scores[: len(short)] = np.maximum(scores[: len(short)], by_part)
    scores[0] = price(len(cycles))
    if (best := int(tried[scores.argmax()])) == 1:
        return Repeat(1, False)
    histograms = [
        np.bincount(pulses % best, minlength=best) for pulses in whole + parts if len(pulses)
    ]
    is_picked = any(map(_sets_in_abruptly, histograms))
    is_slight = all(counts.std() < 2 * _SIMILAR * counts.mean() for counts in histograms)
    return Repeat(best, is_picked, is_slight)


def _line_depths(tags: PlacedTags, period_ps: float, cells: int) -> Floats:
    """The Fourier lines of the arrival times, as shares of the tags; 0 where noise may explain them."""
    power, channels = np.zeros(cells // 4), _busiest(tags)
    for own in channels:
        histogram = np.bincount((own.offsets_ps * (cells / period_ps)).astype(int) % cells)
        power += np.abs(np.fft.rfft(histogram, cells)[: len(power)]) ** 2 / len(own.pulses)
    power[0] = 0
    is_clear = power > len(channels) + 2 * price(len(power))
    return np.sqrt(np.where(is_clear, power, 0) / max(len(tags.pulses), 1))


def _unevenness(tags: PlacedTags, divider: int, period_ps: float) -> float:
    """The rms by which the pulses between two syncs differ in brightness, beyond chance."""
    from scipy.special import chdtri

    channels, chi2 = _busiest(divided(tags, divider, period_ps)), 0.0
    for own in channels:
        counts = np.bincount(own.pulses % divider, minlength=divider)
        chi2 += counts.var() * divider / counts.mean()
    excess = chi2 - chdtri(len(channels) * (divider - 1), FALSE_ALARM) if divider > 1 else 0
    return math.sqrt(max(excess, 0) / len(tags.pulses))


def divider_odds(tags: PlacedTags, period_ps: float) -> dict[int, float]:
    """The numbers of pulses that may lie between two syncs, each with its log-odds.

    With d pulses, only every dth Fourier line of the arrival times is present. Loops that fill the
    period evenly give the same lines, but need more bins to explain them.
    """
    tags = tags.between(0, 4 * CYCLE_TAGS)
    depths = _line_depths(tags, period_ps, _COARSE_CELLS)
    finest = min(_MOST_CELLS, 2 ** int(math.log2(8 * period_ps / SHORTEST_PERIOD_PS + 1)))
    if depths.max() < 2 * _SIMILAR and finest > _COARSE_CELLS:
        depths = _line_depths(tags, period_ps, finest)
    if not depths.any():
        return {1: 0}
    depths /= depths.max()
    peaks = int(np.argmax(depths >= 0.5))  # about so many lie in one period
    most = int(np.gcd.reduce(np.flatnonzero(depths[: peaks + 1] >= _SIMILAR)))
    dividers = [most // n for n in range(1, _MOST_PEAKS + 1) if most % n == 0]
    uneven = {divider: _unevenness(tags, divider, period_ps) for divider in dividers}
    lines = math.gcd(most, *np.flatnonzero(depths[: 16 * peaks] >= _EQUAL).tolist())
    equal = max((d for d in dividers if lines % d == 0 and uneven[d] < _EQUAL), default=1)
    return {
        d: math.log(math.gcd(d, equal)) - _ROUGH_PRICE * bool(equal % d)
        for d in dividers
        if uneven[d] < 2 * _SIMILAR
    } or {1: 0}


def divided(tags: PlacedTags, divider: int, period_ps: float) -> PlacedTags:
    """The same tags, counted from each of the pulses between two syncs of this period."""
    later, offsets = np.divmod(tags.offsets_ps, period_ps / divider)
    pulses = tags.pulses * divider + later.astype(np.int64)
    return PlacedTags(tags.channels, pulses, offsets.astype(np.int64))
