"""The detectors in continuous time: dark counts, dead time, recovery, sag, cross-talk, afterpulses."""

import math
from typing import Any

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.base.sorting import count_below
from reconstruction.records.tags import END_OF_TIME, MAX_TIME_PS, TimeTags
from simulator.apparatus import DetectorBank
from simulator.montecarlo.samplers import uniform
from simulator.quantities import FULL_RECOVERY

_PHOTON, _DARK, _AFTERPULSE, _LATE_CROSSTALK, _START = range(5)
_KINDS = 8
_STATE = np.dtype(
    [
        ("key", np.int64),  # of the random stream
        ("draws", np.int64),  # taken from it
        ("waiting", np.int64),  # events in the heap
        ("latest_click", np.int64),  # kept only where a sag needs it
        ("used", np.int64),  # of the piece's photons
        ("clicks", np.int64),  # of the piece
    ]
)


@inlined
def _draw(state: Any) -> float:
    state.draws += 1
    return float(uniform(state.key, state.draws))


@inlined
def _wait(state: Any, mean_ps: float) -> int:
    return int(min(0.5 - math.log1p(-_draw(state)) * mean_ps, MAX_TIME_PS))


@inlined
def _happens(state: Any, chance: float) -> bool:
    return chance > 0 and _draw(state) < chance


@inlined
def _fades(since_ps: int, decay_ps: float) -> float:
    """The share of a recovery or a sag that is left after this time."""
    return math.exp(-since_ps / decay_ps) if since_ps < FULL_RECOVERY * decay_ps else 0.0


@inlined
def _push(state: Any, heap: Integers, time: int, event: int) -> None:
    """The heap holds what comes without light, as rows of (time, detector · `_KINDS` + kind)."""
    i, state.waiting = state.waiting, state.waiting + 1
    while i and heap[(i - 1) // 2, 0] > time:
        heap[i, 0], heap[i, 1], i = heap[(i - 1) // 2, 0], heap[(i - 1) // 2, 1], (i - 1) // 2
    heap[i, 0], heap[i, 1] = time, event


@inlined
def _drop_first(state: Any, heap: Integers) -> None:
    state.waiting = last = state.waiting - 1
    i, child = 0, 1
    while child < last:
        child += child + 1 < last and heap[child + 1, 0] < heap[child, 0]
        if heap[child, 0] >= heap[last, 0]:
            break
        heap[i, 0], heap[i, 1], i, child = heap[child, 0], heap[child, 1], child, 2 * child + 1
    heap[i, 0], heap[i, 1] = heap[last, 0], heap[last, 1]


@inlined
def _dead_time_only(
    state: Any, photons: Any, until_ps: int, dead_ps: Integers, alive_from: Integers, clicks: Any
) -> None:
    """The quick way through the photons up to a time, where nothing else happens."""
    (detectors, times), (channels, click_times), size = photons, clicks, np.uint64(state.clicks)
    times = times[state.used : state.used + len(channels) - state.clicks]
    detectors = detectors[state.used :]
    count = count_below(times, min(until_ps, END_OF_TIME - 1) + 1)
    for i in range(count):
        detector, time = np.uint64(detectors[i]), times[i]
        if time >= alive_from[detector]:
            alive_from[detector] = time + dead_ps[detector]
            channels[size], click_times[size] = detector + np.uint64(1), time
            size += np.uint64(1)
    state.used, state.clicks = state.used + count, size


@inlined
def _is_missed(state: Any, bank: DetectorBank, detector: int, time: int, since_ps: int) -> bool:
    """The efficiency returns as 1 − exp(−t / recovery) after the dead time. And a time t after the
    latest click of any detector, it lacks sag·exp(−t / sag_ps)."""
    if _happens(state, _fades(since_ps, bank.recovery_ps[detector])):
        return True
    sag = bank.sag[detector] * _fades(time - state.latest_click, bank.sag_ps[detector])
    return bool(_happens(state, sag))


@inlined
def _fire(
    state: Any,
    bank: DetectorBank,
    detector: int,
    time: int,
    heap: Integers,
    alive_from: Integers,
    clicks: Any,
) -> None:
    clicks[0][state.clicks], clicks[1][state.clicks] = detector + 1, time
    state.clicks, state.latest_click = state.clicks + 1, time
    alive_from[detector] = time + bank.dead_ps[detector]
    if _happens(state, bank.afterpulse[detector]):
        later = alive_from[detector] + _wait(state, bank.afterpulse_ps[detector])
        _push(state, heap, later, detector * _KINDS + _AFTERPULSE)


@loop
def _detect(
    state: Any,
    bank: DetectorBank,
    is_plain: bool,
    heap: Integers,
    alive_from: Integers,
    photons: tuple[Channels, Integers],
    until_ps: int,
    clicks: tuple[Channels, Integers],
) -> bool:
    """Follow photons and noise in the order of time. False if the clicks or the heap need more room."""
    (detectors, times), everyone = photons, len(alive_from)
    while state.clicks + everyone <= len(clicks[0]) and state.waiting + everyone < len(heap):
        if state.used < len(times) and times[state.used] <= heap[0, 0]:
            if is_plain:
                _dead_time_only(state, photons, heap[0, 0], bank.dead_ps, alive_from, clicks)
                continue
            time, detector, kind = times[state.used], np.int64(detectors[state.used]), _PHOTON
            state.used += 1
        elif heap[0, 0] < until_ps:
            time, detector, kind = heap[0, 0], heap[0, 1] // _KINDS, heap[0, 1] % _KINDS
            _drop_first(state, heap)
            if kind in (_DARK, _START):
                later = time + _wait(state, 1 / bank.dark_per_ps[detector])
                _push(state, heap, later, detector * _KINDS + _DARK)
        else:
            return True

        since = time - alive_from[detector]
        if since < 0 and bank.paralyzable[detector] and kind < _LATE_CROSSTALK:
            alive_from[detector] = time + bank.dead_ps[detector]
        if (
            since < 0
            or kind == _START
            or (kind <= _DARK and _is_missed(state, bank, detector, time, since))
        ):
            continue
        _fire(state, bank, detector, time, heap, alive_from, clicks)
        chance, delay = bank.crosstalk[detector], bank.crosstalk_ps[detector]
        for other in range(everyone if chance and kind != _LATE_CROSSTALK else 0):
            if other == detector or not _happens(state, chance):
                continue
            if delay:  # whether the other is alive is asked when it arrives
                _push(state, heap, time + delay, other * _KINDS + _LATE_CROSSTALK)
            elif time >= alive_from[other]:
                _fire(state, bank, other, time, heap, alive_from, clicks)
    return False


class Detectors:
    """The state of the detectors during one run, which they begin alive."""

    def __init__(self, bank: DetectorBank, key: int) -> None:
        self._bank, self._alive_from = bank, np.full(len(bank.dead_ps), -MAX_TIME_PS)
        effects = bank.paralyzable, bank.recovery_ps, bank.afterpulse, bank.crosstalk, bank.sag
        self._is_plain = not np.any(effects)
        noisy = np.flatnonzero(bank.dark_per_ps > 1e-30).tolist()
        self._heap = np.array([*((0, d * _KINDS + _START) for d in noisy), (END_OF_TIME, 0)])
        self._state = np.array([(key, 0, len(self._heap), -MAX_TIME_PS, 0, 0)], _STATE)

    def clicks(self, photons: TimeTags, until_ps: int) -> TimeTags:
        """All that come before this time, each on its channel, from the sorted photons before it."""
        state, everyone = self._state[0], len(self._alive_from)
        state["used"] = state["clicks"] = 0
        room = len(photons) + len(photons) // 8 + 4 * everyone
        clicks = np.empty(room, np.int32), np.empty(room, np.int64)
        while True:
            if 2 * (state["waiting"] + everyone) > len(self._heap):
                self._heap = np.resize(self._heap, (4 * (state["waiting"] + everyone), 2))
            memory, light = (self._heap, self._alive_from), (photons.channels, photons.times_ps)
            if _detect(state, self._bank, self._is_plain, *memory, light, until_ps, clicks):
                return TimeTags(clicks[0][: state["clicks"]], clicks[1][: state["clicks"]])
            if state["clicks"] + everyone > len(clicks[0]):
                room = 4 * len(clicks[0])
                clicks = np.resize(clicks[0], room), np.resize(clicks[1], room)
