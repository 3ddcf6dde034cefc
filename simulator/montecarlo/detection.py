"""The detectors in continuous time: dark counts, dead time, recovery, sag, cross-talk, afterpulses."""

import heapq
import math

import numpy as np
from numpy.random import Generator

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.tags import END_OF_TIME, MAX_TIME_PS
from simulator.apparatus import DetectorBank

_PHOTON, _DARK, _AFTERPULSE, _LATE_CROSSTALK = range(4)


@kernel
def _wait(rng: Generator, mean_ps: float) -> int:
    return int(min(rng.standard_exponential() * mean_ps + 0.5, MAX_TIME_PS))


@kernel
def first_noise(rng: Generator, dark_per_ps: Floats) -> Integers:
    """A heap of (time, detector, kind) for what comes without light: the first dark counts."""
    noise = np.empty((len(dark_per_ps), 3), np.int64)
    for detector, rate in enumerate(dark_per_ps):
        noise[detector, 0] = _wait(rng, 1 / rate) if rate > 1e-30 else END_OF_TIME
        noise[detector, 1], noise[detector, 2] = detector, _DARK
    return noise[np.argsort(noise[:, 0], kind="mergesort")]


@kernel
def _next_time(noise: list[tuple[int, int, int]]) -> int:
    time, _detector, _kind = noise[0]
    return time


@kernel
def _has_recovered(rng: Generator, since_ps: int, recovery_ps: float) -> bool:
    """The efficiency returns as 1 − exp(−t / recovery)."""
    return since_ps >= 40 * recovery_ps or rng.random() >= math.exp(-since_ps / recovery_ps)


@kernel
def _happens(rng: Generator, chance: float) -> bool:
    return chance > 0 and rng.random() < chance


@kernel
def _is_lost_to_sag(rng: Generator, since_ps: int, sag: float, sag_ps: float) -> bool:
    """A time t after the latest click of any detector, the efficiency lacks sag·exp(−t / sag_ps)."""
    return since_ps < 40 * sag_ps and _happens(rng, sag * math.exp(-since_ps / sag_ps))


@kernel
def _send_late_crosstalk(
    rng: Generator,
    noise: list[tuple[int, int, int]],
    sender: int,
    detectors: int,
    chance: float,
    arrival_ps: int,
) -> None:
    """Whether the others are alive is asked when it arrives."""
    for other in range(detectors):
        if other != sender and _happens(rng, chance):
            heapq.heappush(noise, (arrival_ps, other, _LATE_CROSSTALK))


@kernel
def _dead_time_only(
    detectors: Channels,
    times: Integers,
    dead_ps: Integers,
    alive_from: Integers,
    clicked: Channels,
    click_times: Integers,
) -> int:
    """The quick way through a stretch of photons, where nothing else happens. Returns the clicks."""
    size = np.uint64(0)
    for i in range(len(times)):
        detector, time = np.uint64(detectors[i]), times[i]
        if time >= alive_from[detector]:
            alive_from[detector] = time + dead_ps[detector]
            clicked[size], click_times[size] = detector, time
            size += np.uint64(1)
    return int(np.int64(size))


@kernel
def detect(
    rng: Generator,
    bank: DetectorBank,
    alive_from: Integers,
    latest_click: Integers,
    waiting: Integers,
    photon_detectors: Channels,
    photon_times: Integers,
    until_ps: int,
    enough: int,
) -> tuple[Channels, Integers, Integers, int, int]:
    """Follow photons and noise in the order of time, up to `until_ps` or `enough` events.

    Updates `alive_from`, and the one time in `latest_click` where a sag needs it. Returns the
    clicks, the noise still waiting, how many photons were used, and a time before which no further
    click can come.
    """
    dead_ps, paralyzable, recovery_ps = bank.dead_ps, bank.paralyzable, bank.recovery_ps
    afterpulse, crosstalk, crosstalk_ps = bank.afterpulse, bank.crosstalk, bank.crosstalk_ps
    sag, sag_ps, has_sag = bank.sag, bank.sag_ps, bank.sag.any()
    is_plain = not (
        paralyzable.any() or recovery_ps.any() or afterpulse.any() or crosstalk.any() or has_sag
    )
    noise = [(time, detector, kind) for time, detector, kind in waiting]
    clicked = np.empty(enough + len(dead_ps), np.int32)
    times, size, used, next_noise = np.empty(len(clicked), np.int64), 0, 0, _next_time(noise)
    time = until_ps
    for _ in range(enough):
        if size >= enough:
            break
        if used < len(photon_times) and photon_times[used] <= next_noise:
            if is_plain:
                stop = min(np.searchsorted(photon_times, next_noise, "right"), used + enough - size)
                photons = photon_detectors[used:stop], photon_times[used:stop]
                size += _dead_time_only(*photons, dead_ps, alive_from, clicked[size:], times[size:])
                time, used = photon_times[stop - 1], stop
                continue
            time, detector, kind = photon_times[used], np.int64(photon_detectors[used]), _PHOTON
            used += 1
        elif next_noise < until_ps:
            time, detector, kind = heapq.heappop(noise)
            if kind == _DARK:
                heapq.heappush(
                    noise, (time + _wait(rng, 1 / bank.dark_per_ps[detector]), detector, kind)
                )
            next_noise = _next_time(noise)
        else:
            time = until_ps
            break

        since = time - alive_from[detector]
        if since < 0:
            if paralyzable[detector] and kind != _LATE_CROSSTALK:
                alive_from[detector] = time + dead_ps[detector]
            continue
        if kind in (_PHOTON, _DARK) and not _has_recovered(rng, since, recovery_ps[detector]):
            continue
        if has_sag:
            since = time - latest_click[0]
            if kind in (_PHOTON, _DARK) and _is_lost_to_sag(
                rng, since, sag[detector], sag_ps[detector]
            ):
                continue
            latest_click[0] = time
        first = size
        clicked[size] = detector
        size += 1
        chance = 0.0 if kind == _LATE_CROSSTALK else crosstalk[detector]
        if chance and crosstalk_ps[detector]:
            arrival = time + crosstalk_ps[detector]
            _send_late_crosstalk(rng, noise, detector, len(dead_ps), chance, arrival)
            next_noise = _next_time(noise)
        elif chance:
            for other in range(len(dead_ps)):
                if other != detector and time >= alive_from[other] and _happens(rng, chance):
                    clicked[size] = other
                    size += 1
        for click in range(first, size):
            fired = np.int64(clicked[click])
            times[click], alive_from[fired] = time, time + dead_ps[fired]
            if _happens(rng, afterpulse[fired]):
                later = alive_from[fired] + _wait(rng, bank.afterpulse_ps[fired])
                heapq.heappush(noise, (later, fired, _AFTERPULSE))
                next_noise = _next_time(noise)
    return clicked[:size], times[:size], np.array(noise), used, time
