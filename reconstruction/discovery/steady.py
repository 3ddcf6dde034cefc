"""Light without pulses or a herald: it has no plan, and only its coincidences show the cables."""

from collections.abc import Sequence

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
_WIDTHS = [3**power for power in range(1, 9)]  # of a dip or a peak, in cells: 0.15 to 330 ns


def without_pulses(
    error: InputError, channels: Sequence[int], tags: int, given: Given
) -> InputError:
    """The light counts as steady only if pulses would have shown, and nobody has spoken of any."""
    if given not in (Given(), Given(sync_channel="none")) or len(channels) < 2 or tags < MANY_TAGS:
        return error
    return SteadyLight(str(error), channels)


def _middle_ps(tally: DelayTally) -> int | None:
    """Split light has g2(τ) = g2(−τ), so zero is where its clearest features mirror each other."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import fftconvolve  # both are slow to load

    counts, cells = 1.0 * tally.counts, len(tally.counts)
    level = counts.mean()

    def scores(width: int) -> Floats:
        near = np.maximum(width * uniform_filter1d(counts, width, mode="constant", cval=level), 0)
        return np.asarray(contrast(near, width, counts.sum() - near, cells - width))

    width = max(_WIDTHS, key=lambda width: scores(width).max())
    best = scores(width)
    if not level or best.max() < price(cells * len(_WIDTHS)):
        return None
    # Only the features enter, with their flanks. The rest would add nothing but noise.
    is_feature = uniform_filter1d(1.0 * (best > best.max() / 4), width) > 0.5 / width
    excess = uniform_filter1d(counts - level, width // 3) * is_feature
    mirrored = fftconvolve(excess, excess)
    return round((int(mirrored.argmax()) - (cells - 1)) / 2 * _CELL_PS)


def steady_zeros(tags: TimeTags, channels: Sequence[int], tick_ps: int) -> dict[int, int] | None:
    """How late each channel is against the first. None unless the coincidences show it for all."""
    first, *others = channels
    zeros = {first: 0}
    for channel in others:
        cells = _CELL_PS, LONGEST_DELAY_PS // _CELL_PS
        tally = DelayTally({first: 0, channel: 1}, {first: 0, channel: 0}, *cells, tick_ps)
        tally.add(tags)
        if (middle_ps := _middle_ps(tally)) is None:
            return None
        zeros[channel] = middle_ps
    return zeros
