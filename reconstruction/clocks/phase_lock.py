"""A clock without a sync, which follows the laser's drift by the light alone.

It is a phase-locked loop. The first tags give each channel's profile of arrival times. A later tag
on a peak's late flank says that the laser is late, and nudges the clock a little that way. Each tag
is placed before it has nudged, so that it cannot pull itself into a window.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.findings import Finding, warning
from reconstruction.clocks.period_spectrum import Beat, busiest_channels
from reconstruction.clocks.regular import PlacedTags, RegularClock
from reconstruction.clocks.sharpness import close_pairs, peak_width
from reconstruction.clocks.window_phase import WindowPhase
from reconstruction.records.bins import Bin
from reconstruction.records.tags import RegularSync, TimeTags

LEARNING_TAGS = 2**16
_PASSES = 4  # each makes the profile sharper
_MOST_CELLS = 2**18
_HIGHEST_GAIN = 1 / 32  # the share of a tag's nudge that the clock takes
_TOLERATED = 7  # times the loop's own noise; a clock that strays less is left as it was stated
_SHARP_PS = 50  # narrower peaks are known no better than the profile's cells
_AS_SHARP = 0.97  # the share of the loop's close pairs that a stated period must reach
_WATCHED_TAGS = 1024  # the lock is checked once in so many
_LOOP = np.dtype(
    [
        ("time_ps", np.int64),  # of the last tag
        ("late_ps", np.float64),  # by how much the laser was late then
        ("slope", np.float64),  # and how fast that grows
        ("gap_ps", np.float64),  # the recent mean between tags
        ("mean_late_ps", np.float64),  # and the recent mean of the lateness
        ("is_following", np.bool_),  # whether that mean has ever exceeded the tolerance
        ("watched", np.int64),  # the tags so far,
        ("height", np.float64),  # the profile summed over the last of them,
        ("unlocked", np.int64),  # and how many came in stretches where that was too low
    ]
)


class _Profile(NamedTuple):
    channels: Channels
    nudges_ps: Floats  # [channel, cell]: the error signal, whose mean is a small lateness
    heights: Floats  # [channel, cell]
    gain: float
    width_ps: float  # of the peaks
    noise_ps: float  # of the loop
    least_height: float  # the mean that tags reach while the loop is locked


@kernel
def _follow(
    tags: PlacedTags, times: Integers, period_ps: float, profile: _Profile, loop: Any
) -> Floats:
    """How late the laser is at each tag. The tags may also run backwards in time."""
    late, cells, gain = np.empty(len(times)), profile.heights.shape[1], profile.gain
    for i, time in enumerate(times):
        gap, loop.time_ps = time - loop.time_ps, time
        loop.late_ps += loop.slope * gap
        loop.gap_ps += gain * (gap - loop.gap_ps)
        loop.mean_late_ps += gain / 8 * (loop.late_ps - loop.mean_late_ps)
        loop.is_following |= abs(loop.mean_late_ps) > _TOLERATED * profile.noise_ps
        late[i] = loop.late_ps * loop.is_following
        turns = (tags.offsets_ps[i] - loop.late_ps) / period_ps
        cell = min(int((turns - np.floor(turns)) * cells), cells - 1)
        for row in range(len(profile.channels)):
            if profile.channels[row] == tags.channels[i]:
                loop.late_ps += gain * profile.nudges_ps[row, cell]
                loop.slope += gain**2 / 2 * profile.nudges_ps[row, cell] / (loop.gap_ps or np.inf)
                loop.height += profile.heights[row, cell]
        loop.watched += 1
        if loop.watched % _WATCHED_TAGS == 0:
            loop.unlocked += _WATCHED_TAGS * (loop.height < _WATCHED_TAGS * profile.least_height)
            loop.height = 0.0
    return late


def _profile(tags: TimeTags, offsets: Floats, period_ps: float) -> _Profile | None:
    from scipy.ndimage import gaussian_filter1d

    folded = {c: offsets[tags.channels == c] % period_ps for c in busiest_channels(tags)}
    widths = {
        channel: width
        for channel, own in folded.items()
        if (width := peak_width(own.astype(np.int64), period_ps))
    }
    if not widths:
        return None
    width = max(widths.values())
    cells = int(np.clip(6 * period_ps / width, 16, _MOST_CELLS))
    cell_ps = period_ps / cells
    counts = np.array([np.histogram(folded[c], cells, (0, period_ps))[0] for c in widths], float)
    heights = gaussian_filter1d(counts, 2, mode="wrap")
    heights /= heights.max(axis=1, keepdims=True)

    def slope(values: Floats) -> Floats:
        return (np.roll(values, -1, axis=1) - np.roll(values, 1, axis=1)) / (2 * cell_ps)

    def mean(values: Floats) -> float:
        return float(np.sum(counts * values)) / len(tags)

    nudges = -slope(heights) / (heights + 0.1)
    if not (pull := mean(slope(nudges))) > 0:
        return None
    nudges /= pull
    scatter_ps = max(math.sqrt(mean(nudges**2)), 2 * cell_ps * (width < _SHARP_PS))
    height = mean(heights)
    gain = min(_HIGHEST_GAIN, (max(width, cell_ps) / 8 / scatter_ps) ** 2)
    by_chance = 6 * math.sqrt(max(mean(heights**2) - height**2, 0) / _WATCHED_TAGS)
    least = height - max(0.2 * (height - heights.mean()), by_chance)
    channels = np.array(list(widths), np.int32)
    return _Profile(channels, nudges, heights, gain, width, scatter_ps * math.sqrt(gain), least)


def _loop_at(times: Integers, late_ps: float = 0.0, slope: float = 0.0) -> Any:
    gap_ps = (times[-1] - times[0]) / len(times)
    return np.array([(times[0], late_ps, slope, gap_ps, 0, True, 0, 0, 0)], _LOOP)


def _regularly(tags: TimeTags, period_ps: float) -> PlacedTags:
    return RegularClock(RegularSync(period_ps)).place(tags)


def _lateness(head: TimeTags, beat: Beat) -> tuple[Floats, float] | None:
    """How late the laser is at each tag against this period, and the width of the peaks.

    The loop runs forwards and then backwards, so that it has settled when it reaches the start.
    """
    tags, times = _regularly(head, beat.period_ps), head.times_ps
    backwards = PlacedTags(tags.channels[::-1].copy(), tags.pulses, tags.offsets_ps[::-1].copy())
    late, size = np.zeros(len(times)), int(times.searchsorted(beat.until_ps, "right"))
    loop = _loop_at(times)
    for _ in range(_PASSES):
        profile = _profile(head[:size], (tags.offsets_ps - late)[:size], beat.period_ps)
        if profile is None:
            return None
        late, size = _follow(tags, times, beat.period_ps, profile, loop[0]), len(times)
        loop["gap_ps"] *= -1
        earlier = _follow(backwards, times[::-1].copy(), beat.period_ps, profile, loop[0])[::-1]
        loop["gap_ps"] *= -1
        late = (late + earlier) / 2
    assert profile
    return late, profile.width_ps


def _is_as_sharp(
    head: TimeTags, stated_ps: float, late: Floats, beat: Beat, width_ps: float
) -> bool:
    """Whether the stated period gathers the tags as closely as following the laser does."""
    followed = (_regularly(head, beat.period_ps).offsets_ps - late) % beat.period_ps
    stated, pairs = _regularly(head, stated_ps).offsets_ps, np.zeros(2)
    for channel in busiest_channels(head):
        for i, offsets in enumerate((stated, followed.astype(np.int64))):
            own = np.sort(offsets[head.channels == channel])
            pairs[i] += close_pairs(own, np.array([math.ceil(width_ps / 4)]))[0]
    return bool(pairs[0] > _AS_SHARP * pairs[1])


class FollowingClock(RegularClock):
    """A regular clock, applied to times from which the laser's lateness was subtracted."""

    def __init__(self, head: TimeTags, period_ps: float, profile: _Profile, loop: Any) -> None:
        self._latest_ps = int(head.times_ps[0] - round(loop["late_ps"][0]))
        super().__init__(RegularSync(period_ps), math.floor(self._latest_ps / period_ps))
        self._profile, self._loop = profile, loop
        self._first_ps, self._first_late_ps = int(head.times_ps[0]), float(loop["late_ps"][0])

    @classmethod
    def locked(
        cls,
        head: TimeTags,
        beat: Beat,
        stated_ps: float,
        zero_channel: int | None,
        windows: Sequence[Bin],
        keeps_time_zero: bool,
    ) -> "FollowingClock | None":
        """Learn from the first tags. None if they show no peak to lock to.

        The stated period is used as it is for as long as it fits. Times count from the highest
        peak of `zero_channel`, or else so that the peaks lie in the `windows`.
        """
        if not (found := _lateness(head, beat)):
            return None
        (late, width_ps), elapsed = found, (head.times_ps - head.times_ps[0]).astype(float)
        late -= np.polynomial.polynomial.polyfit(elapsed[:512], late[:512], 1)[0]
        slope, period_ps = 0.0, stated_ps
        if fits := _is_as_sharp(head, stated_ps, late, beat, width_ps):
            late = np.zeros(len(late))
        else:
            period_ps = beat.period_ps / (1 - (drift := late[-1] / elapsed[-1]))
            late -= drift * elapsed
            slope = np.polynomial.polynomial.polyfit(elapsed[:512], late[:512], 1)[1]
        offsets = _regularly(head, period_ps).offsets_ps - late
        profile, zero_ps = _profile(head, offsets, period_ps), 0.0
        if profile and zero_channel in profile.channels:
            zero_ps = _highest_peak(offsets[head.channels == zero_channel], profile, period_ps)
        elif windows and not (fits and keeps_time_zero):
            zero_ps = WindowPhase(head.channels, offsets, windows, period_ps).best_delay_ps()
        if zero_ps:
            profile = _profile(head, offsets - zero_ps, period_ps)
        loop = _loop_at(head.times_ps, zero_ps, slope)
        loop["is_following"] = not fits or zero_ps != 0
        return profile and cls(head, period_ps, profile, loop)

    def place(self, tags: TimeTags) -> PlacedTags:
        plain = _regularly(tags, self.period_ps)
        late = _follow(plain, tags.times_ps, self.period_ps, self._profile, self._loop[0])
        times = np.append(self._latest_ps, tags.times_ps - np.rint(late).astype(np.int64))
        np.maximum.accumulate(times, out=times)
        self._latest_ps = int(times[-1])
        return super().place(TimeTags(tags.channels, times[1:]))

    def account(self) -> tuple[str, list[Finding]]:
        loop, findings = self._loop[0], []
        late_ps = (loop["late_ps"] - self._first_late_ps) * loop["is_following"]
        drift = late_ps / max(loop["time_ps"] - self._first_ps, 1)
        how = (
            "counted without a sync, by following the light's own beat, whose period is "
            f"{self.period_ps / (1 - drift) / 1000:.10g} ns on average"
        )
        if loop["unlocked"]:
            text = (
                f"without a sync, {loop['unlocked'] / loop['watched']:.1%} of the tags came in "
                "stretches that do not match the first tags' peaks, so the laser's beat was lost "
                "there or the light changed"
            )
            findings.append(warning("beat-lost", text, "record the sync if you can"))
        return how, findings


def _highest_peak(offsets: Floats, profile: _Profile, period_ps: float) -> float:
    cells = profile.heights.shape[1]
    counts = np.histogram(offsets % period_ps, cells, (0, period_ps))[0]
    smoothed = np.sum([np.roll(counts, by) for by in range(-2, 3)], axis=0)
    centre = (smoothed.argmax() + 0.5) * period_ps / cells
    around = (offsets - centre + period_ps / 2) % period_ps - period_ps / 2
    return float(centre + np.median(around[np.abs(around) < 6 * period_ps / cells]))
