"""Count each stretch of a run by itself. The stretches double in length as the run grows."""

from collections.abc import Sequence

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import trailing_zeros
from reconstruction.counting.pulse_flags import BIN_BITS, PULSE_SHIFT
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.stretches import MAX_STRETCHES, Stretches, stretch_length


@kernel
def _add_patterns(
    pulses: Integers,
    origin: int,
    length: int,
    detectors: Integers,
    sums: Integers,
    patterns: Integers,
) -> None:
    """From one mark for each pulse. A stretch's patterns are counted first, and unpacked once."""
    bins, i = len(detectors), 0
    times, seen = np.zeros(1 << bins, np.int64), np.empty(1 << bins, np.uint64)
    on_detector, lit = np.zeros(bins, np.int64), np.empty(bins, np.int64)
    while i < len(pulses):
        row, kinds = ((pulses[i] >> PULSE_SHIFT) - origin) // length, 0
        first, i = i, np.searchsorted(pulses, origin + (row + 1) * length << PULSE_SHIFT)
        for mark in pulses[first:i]:
            pattern = np.uint64(mark & BIN_BITS)
            if not times[pattern]:
                seen[kinds], kinds = pattern, kinds + 1
            times[pattern] += 1
        for pattern in seen[:kinds]:
            count, bits, k = times[pattern], np.int64(pattern), 0
            while bits:
                lit[k] = j = trailing_zeros(bits)
                sums[row, bins + 1 + j] += count
                sums[row, -1] += count * (k - on_detector[detectors[j]])
                on_detector[detectors[j]] += 1
                bits, k = bits & bits - 1, k + 1
            sums[row, k] += count
            patterns[pattern] += count
            times[pattern] = 0
            for click in range(k):
                on_detector[detectors[lit[click]]] = 0


@kernel
def _add_wide_pulses(
    marks: Integers, origin: int, length: int, detectors: Integers, sums: Integers
) -> None:
    """From one mark for each tag, which holds the number of its bin."""
    bins, k, shift = len(detectors), 0, trailing_zeros(length)
    bin_pulse, detector_pulse = np.full(bins, -1), np.full(bins, -1)  # when each last clicked
    on_detector = np.zeros(bins, np.int64)
    for i, mark in enumerate(marks):
        pulse, j = (mark >> PULSE_SHIFT) - origin, (mark & BIN_BITS) - 1
        row = np.uint64(pulse >> shift)
        if j >= 0 and bin_pulse[j] != pulse:
            detector = np.uint64(detectors[j])
            same = on_detector[detector] * (detector_pulse[detector] == pulse)
            sums[row, np.uint64(bins + 1 + j)] += 1
            sums[row, -1] += k - same
            bin_pulse[j] = detector_pulse[detector] = pulse
            on_detector[detector], k = same + 1, k + 1
        is_last = i + 1 == len(marks) or marks[i + 1] >> PULSE_SHIFT != mark >> PULSE_SHIFT
        sums[row, np.uint64(k)] += is_last
        k *= not is_last


class StretchCounter:
    """Fills `Stretches` for a run that began with the pulse `origin`.

    Up to 16 bins it counts the whole run's `patterns` on the way.
    """

    def __init__(self, detectors: Sequence[int], origin: int) -> None:
        ranks = {detector: rank for rank, detector in enumerate(set(detectors))}
        self._detectors, self._origin = np.array([ranks[one] for one in detectors]), origin
        self._stretches = Stretches.empty(len(detectors))
        self._is_wide = len(detectors) > MAX_PATTERN_BINS
        self.patterns = np.zeros(0 if self._is_wide else 2 ** len(detectors), np.int64)

    def _reaching(self, stop_pulse: int) -> Stretches:
        """Make room, in the shortest stretches that can hold all pulses before this one."""
        pulses, known = max(int(stop_pulse - self._origin), 1), self._stretches
        if pulses > known.length * len(known.sums):
            self._stretches = known.regrouped(stretch_length(pulses), MAX_STRETCHES)
        return self._stretches

    def add(self, marks: Integers) -> None:
        """Take in whole pulses: one mark for each, or with more than 16 bins one for each tag."""
        if len(marks):
            stretches = self._reaching((marks[-1] >> PULSE_SHIFT) + 1)
            arguments = marks, self._origin, stretches.length, self._detectors, stretches.sums
            if self._is_wide:
                _add_wide_pulses(*arguments)
            else:
                _add_patterns(*arguments, self.patterns)

    def stretches(self, first_pulse: int, stop_pulse: int) -> Stretches:
        """The pulses between these two were counted, and those without a mark were empty."""
        whole = self._reaching(stop_pulse)
        edges = np.arange(self._origin, stop_pulse + whole.length, whole.length)
        edges = np.minimum(np.maximum(edges, first_pulse), stop_pulse)
        used = Stretches(whole.length, whole.sums[: len(edges) - 1])
        used.sums[:, 0] += edges[1:] - edges[:-1] - used.clicks.sum(axis=1)
        used.sums.flags.writeable = False
        return used
