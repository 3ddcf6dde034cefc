"""Find the laser's period in the light itself, where no sync was recorded.

Pulsed light has sharp lines in its spectrum, at the repetition rate and its multiples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.evidence import FALSE_ALARM, price
from reconstruction.clocks.sharpness import FINEST_PS, close_pairs, peak_width
from reconstruction.records.tags import MAX_CHANNEL, TimeTags

STATED_ERROR = 1e-3  # a stated period is refined if it lies within this share of the true one
_MOST_CHANNELS = 8
_FEWEST_PERIODS = 100  # over fewer, the tags' beginning and end look like a line
_CELLS = 2**18  # of a spectrum
_GAP_CELLS_PS = 200 * 32 ** np.arange(4)  # one histogram of gaps for each
_MOST_PAIRS = 2**23
SHORTEST_PERIOD_PS = 1000  # below that lie the lines of the tagger's own ticks
_FAINTEST, _FAINTEST_OF_STRONGEST = 0.1, 0.2  # of a line: the depth to which it modulates the light
_HARMONICS = 16  # bins that fill the period evenly hide the lines below their number
_CLEAR_LINE = 4  # times the detection threshold; the search ends at a line of this power
_SHARPENING_TAGS = 2**11
_NOISE_CELLS = 64  # the fewest independent frequencies from which the noise beside a line is taken


class Beat(NamedTuple):
    """The laser's period, as the light shows it."""

    period_ps: float
    until_ps: int  # the period fits the tags up to this time; later the laser may have drifted


def busiest_channels(tags: TimeTags) -> list[int]:
    channels, sizes = np.unique(tags.channels[tags.channels <= MAX_CHANNEL], return_counts=True)
    return channels[np.argsort(-sizes, kind="stable")[:_MOST_CHANNELS]].tolist()


def _line_near(tags: TimeTags, frequency: float, spread: float) -> tuple[float, float]:
    """The strongest line within a share `spread` of a frequency, and its power over the threshold."""
    from scipy.fft import fft, fftfreq

    times = (tags.times_ps - tags.times_ps[0]).astype(float)
    step_ps = min(1 / (4 * spread * frequency), times[-1] / _NOISE_CELLS)
    cells = (times / step_ps).astype(np.int64)
    size = max(4 << int(cells[-1]).bit_length(), 1024)
    power, channels = np.zeros(size), busiest_channels(tags)
    for channel in channels:
        own = tags.channels == channel
        angles = 2 * np.pi * (times[own] * frequency % 1)
        real, imaginary = (np.bincount(cells[own], wave(angles)) for wave in (np.cos, np.sin))
        spectrum = np.abs(fft(real - 1j * imaginary, size)) ** 2
        # Tags that come in bunches raise the noise, which the median shows.
        power += spectrum / max(own.sum(), np.median(spectrum) / np.log(2))
    shifts = fftfreq(size, step_ps)
    best = int(np.argmax(power * (np.abs(shifts) <= spread * frequency)))
    left, top, right = np.sqrt(power[[best - 1, best, (best + 1) % size]])
    vertex = np.clip((right - left) / max(2 * (2 * top - left - right), 1e-300), -1, 1)
    by_chance = gammainccinv(len(channels), FALSE_ALARM**2 / size)
    return frequency + shifts[best] + vertex * shifts[1], power[best] / by_chance


def _sharpened(tags: TimeTags, period_ps: float, blur_ps: float) -> float:
    """Epoch folding: the period with the sharpest peaks, from one that smears them by `blur_ps`.

    A spectral line gives the period only to a small part of itself over the record, but a peak may
    be a millionth of the period wide. Each step halves the distance at which tags count as close.
    """
    own = [tags.times_ps[tags.channels == c] - tags.times_ps[0] for c in busiest_channels(tags)[:2]]
    own = [times[:: -(-len(times) // _SHARPENING_TAGS)] for times in own]
    periods = (tags.times_ps[-1] - tags.times_ps[0]) / period_ps

    def sharpness(trial_ps: float, reach_ps: float) -> int:
        folds = (np.sort(times % trial_ps).astype(np.int64) for times in own)
        wrapped = (np.append(t, t[t < reach_ps] + round(trial_ps)) for t in folds)
        return sum(close_pairs(t, np.array([round(reach_ps)]))[0] for t in wrapped)

    while blur_ps > FINEST_PS:
        trials = period_ps + np.array([0, -1, 1, -2, 2]) * blur_ps / periods
        pairs = [sharpness(trial, blur_ps) for trial in trials]
        period_ps, blur_ps = trials[np.argmax(pairs)], blur_ps / 2
    return float(period_ps)


def refined_beat(
    tags: TimeTags, period_ps: float, spread: float, harmonics: int = _HARMONICS
) -> Beat | None:
    """The period near this one, from as few first tags as show it clearly."""
    best, found = 1.0, None
    for harmonic in range(1, harmonics + 1):
        reach_ps = _CELLS * period_ps / (4 * spread * harmonic)
        usable = int(np.searchsorted(tags.times_ps - tags.times_ps[:1], reach_ps))
        for size in sorted({min(2**n, usable) for n in range(8, 17, 2)} - {0}):
            if tags.times_ps[size - 1] - tags.times_ps[0] < _FEWEST_PERIODS * period_ps:
                continue
            frequency, power = _line_near(tags[:size], harmonic / period_ps, spread)
            if power > best:
                best, found = power, (tags[:size], harmonic / frequency, period_ps / harmonic / 8)
            if best > _CLEAR_LINE:
                break
        if best > _CLEAR_LINE:
            break
    return found and Beat(_sharpened(*found), int(found[0].times_ps[-1]))


@kernel
def _add_gaps(times: Integers, cell_ps: int, most: int, histogram: Floats) -> None:
    """The autocorrelation of the tags. Each gap is shared between two cells, against aliasing."""
    reach = cell_ps * (len(histogram) - 1)
    for i in range(len(times)):
        for j in range(i + 1, len(times)):
            if times[j] - times[i] >= reach or most <= 0:
                break
            place, most = (times[j] - times[i]) / cell_ps, most - 1
            histogram[int(place)] += 1 - place % 1
            histogram[int(place) + 1] += place % 1


def _lines(tags: TimeTags, cell_ps: int) -> Iterator[tuple[float, float]]:
    """The periods of the few slowest lines in the gaps between tags, each with its relative error.

    Gaps are short, so the laser's drift does not blur them.
    """
    from scipy.fft import rfft

    histogram, channels = np.zeros(_CELLS), busiest_channels(tags)
    for channel in channels:
        times = tags.times_ps[tags.channels == channel]
        _add_gaps(times, cell_ps, _MOST_PAIRS // len(channels), histogram)
    taper = np.hanning(_CELLS)
    sizes = np.abs(rfft(histogram * taper))
    pairs, sizes[:10] = sizes[0], 0
    tick_ps = int(np.gcd.reduce(np.diff(tags.times_ps)))
    sizes[int(_CELLS * cell_ps / max(SHORTEST_PERIOD_PS, 4 * tick_ps)) + 2 :] = 0
    least = max(
        (2 * price(_CELLS) * histogram @ taper**2) ** 0.5,
        _FAINTEST**2 * pairs,
        _FAINTEST_OF_STRONGEST**2 * sizes.max(),
    )
    is_peak = (sizes[1:-1] > least) & (sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:])
    for line in (1 + np.flatnonzero(is_peak)[:4]).tolist():
        yield _CELLS * cell_ps / line, 1 / line


def _is_sharp(tags: TimeTags, beat: Beat) -> bool:
    """Unlike the flicker of a lamp or a chopper, pulses fill a small part of their period."""
    is_used = (tags.times_ps <= beat.until_ps) & (tags.channels == busiest_channels(tags)[0])
    offsets = ((tags.times_ps[is_used] - tags.times_ps[0]) % beat.period_ps).astype(np.int64)
    width = peak_width(offsets, beat.period_ps)
    return width is not None and width < beat.period_ps / 8


def found_beat(tags: TimeTags) -> Beat | None:
    """The longest period with sharp pulses; failing that, a short period with any pulse shape."""
    for cell_ps in _GAP_CELLS_PS[::-1].tolist() if len(tags) > 1 else ():
        beat = next(
            filter(None, (refined_beat(tags, *line, 1) for line in _lines(tags, cell_ps))), None
        )
        if beat and (cell_ps == _GAP_CELLS_PS[0] or _is_sharp(tags, beat)):
            return beat
    return None
