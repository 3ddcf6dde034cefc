"""First stage: which channel is the sync, if any, and with it the clock.

Under pulsed light a detector's tags lie on a lattice too. A sync differs in that it stands beside
the other channels' tags, has no dark counts, and need not resemble a detector in jitter or rate.
"""

import math
from collections.abc import Sequence

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.evidence import CLOSE_CALL
from reconstruction.base.findings import Finding, warning
from reconstruction.clocks.period_spectrum import busiest_channels, found_beat
from reconstruction.clocks.phase_lock import LEARNING_TAGS
from reconstruction.clocks.sharpness import FINEST_PS
from reconstruction.clocks.sync_period import (
    FEWEST_SYNCS,
    MAX_PERIOD_NS,
    ON_LATTICE,
    SAMPLED_SYNCS,
    is_ringing,
    laser_period,
    lattice_period,
    periods_in,
)
from reconstruction.clocks.timebase import Origin, Timebase, no_sync
from reconstruction.discovery.given import NO_SYNC, Given
from reconstruction.discovery.steady import without_pulses
from reconstruction.records.tags import MAX_CHANNEL, SYNC_CHANNEL, TagStream, TimeTags, inputs_of

MAX_DETECTORS = 64
# The detectors of one bench agree in ln(jitter) and ln(rate) to about this much (a Cauchy scale).
# A sync's may lie anywhere in a range of three decades.
_ALIKE, _ANYWHERE = 0.35, math.log(1000)


def _misses_ps(times: Integers, period_ps: float) -> Integers:
    """How far each gap is from a whole number of periods."""
    gaps = np.diff(times)
    return np.abs(gaps - np.rint(gaps / period_ps) * period_ps)


def _odds_of_difference(own: float, others: Sequence[float]) -> float:
    """The log-odds for a sync, from how far its jitter or rate is from the nearest other channel's."""
    distance = min(abs(math.log(own / other)) for other in others)
    return math.log(math.pi * _ALIKE * (1 + (distance / _ALIKE) ** 2) / _ANYWHERE)


def _odds_of_sync(head: TimeTags, channel: int) -> float:
    """The log-odds that this channel is the sync, against its being a detector."""
    own = head.first_times(channel, SAMPLED_SYNCS)
    is_usual = channel == SYNC_CHANNEL
    if len(own) < FEWEST_SYNCS or is_ringing(own):
        return CLOSE_CALL if is_usual else -math.inf
    if (period_ps := lattice_period(own)) is None:
        return -math.inf
    during = head[slice(*head.times_ps.searchsorted([own[0], own[-1]], "right"))]
    others = during[np.flatnonzero((during.channels != channel) & (during.channels <= MAX_CHANNEL))]
    after = own.searchsorted(others.times_ps)
    distances = others.times_ps - own[after - 1], own[after] - others.times_ps
    beside = max(np.count_nonzero(distance <= 1.01 * period_ps) for distance in distances)
    filled = len(own) / ((own[-1] - own[0]) / period_ps + 2)
    covered = (beside + min(filled, 1 - 1 / len(own))) / (len(others) + 1)
    misses = _misses_ps(own, period_ps)
    odds = math.log(covered / (1 - covered) * (1 + is_usual))
    odds -= math.log1p(np.count_nonzero(misses > ON_LATTICE * period_ps))
    rivals = [others.first_times(c, SAMPLED_SYNCS) for c in busiest_channels(others)]
    if rivals := [times for times in rivals if len(times) >= FEWEST_SYNCS]:
        jitters = [np.median(_misses_ps(times, period_ps)) + FINEST_PS for times in rivals]
        odds += _odds_of_difference(np.median(misses) + FINEST_PS, jitters)
        odds += _odds_of_difference(len(own), [len(times) for times in rivals])
    return odds


def _found_sync(head: TimeTags, given: Given) -> tuple[int | None, list[Finding]]:
    free = [channel for channel in inputs_of(head.channels) if channel not in given.channels]
    if given.layout and SYNC_CHANNEL in free:
        return SYNC_CHANNEL, []
    free = [channel for channel in free if channel >= 0 or -channel not in free][:MAX_DETECTORS]
    odds: dict[int | None, float] = {None: 0, **{c: _odds_of_sync(head, c) for c in free}}
    best, second, *_ = *sorted(odds, key=odds.__getitem__, reverse=True), None
    if not free or odds[best] - odds[second] >= CLOSE_CALL:
        return best, []
    names = ["no channel" if c is None else f"channel {c}" for c in (best, second)]
    text = f"{names[0]} was taken as the sync, but {names[1]} is almost as likely"
    option = NO_SYNC if second is None else second
    return best, [warning("sync-unsure", text, f"if that is right, give --sync-channel {option}")]


def _of_sync_tags(head: TimeTags, stream: TagStream, given: Given, channel: int) -> Timebase:
    syncs = head.first_times(channel, SAMPLED_SYNCS)
    stated_ps = stream.period_ps if given.period_ns is None else given.period_ns * 1000
    if stated_ps is not None:
        period_ps, divider = laser_period(syncs, stated_ps)
        return Timebase("sync", period_ps / 1000, channel, divider or 1)
    if (measured_ps := lattice_period(syncs)) is None:
        raise InputError(
            f"the tags on channel {channel} show no period; name the laser's channel with "
            f"--sync-channel, or give --period-ns. If they are heralds, give --herald {channel}"
        )
    if measured_ps > MAX_PERIOD_NS * 1000:
        raise InputError(f"the sync's period is past the limit of {MAX_PERIOD_NS:g} ns")
    divider = stream.sync_divider if channel == SYNC_CHANNEL else 1  # only that input has one
    return Timebase("sync", float(measured_ps) / divider / 1000, channel, divider)


def _without_sync(head: TimeTags, given: Given, where: str) -> Timebase:
    named = given.sync_channel if isinstance(given.sync_channel, int) else None
    if given.period_ns:
        return Timebase("light", given.period_ns, named, 1)
    if beat := found_beat(head[:LEARNING_TAGS]):
        zero = min(given.herald_channels, default=None) if named is None else named
        return Timebase("light", beat.period_ps / 1000, zero, 1)
    if given.herald_channels:
        return Timebase("steady", None, None, 1)
    advice = (
        "Nor does the light show a period, so it seems steady. If it is pulsed, give --period-ns; "
        "if heralds announce it, name their channel with --herald"
    )
    raise without_pulses(no_sync(head, where, advice), inputs_of(head.channels), len(head), given)


def find_timebase(
    head: TimeTags, stream: TagStream, given: Given
) -> tuple[Timebase, list[Finding]]:
    """The clock for a stream that begins with `head`, before any hidden divider is looked for."""
    channel, findings = given.sync_channel, list[Finding]()
    if sync := stream.sync:
        if channel not in (None, SYNC_CHANNEL):
            raise InputError("these tags carry their own pulse numbers; leave out --sync-channel")
        stated_ns = given.period_ns if stream.has_pulse_times else None
        divider = periods_in(sync.period_ps, stated_ns * 1000) if stated_ns else 1
        return Timebase("sync", sync.period_ps / divider / 1000, SYNC_CHANNEL, divider), []
    if not len(head):
        raise InputError("there are no time tags")
    where = {None: f" on channel {SYNC_CHANNEL} or any other", NO_SYNC: ""}.get(channel)  # type: ignore[arg-type]
    if channel is None:
        channel, findings = _found_sync(head, given)
    is_named = isinstance(channel, int) and channel not in given.herald_channels
    if isinstance(channel, int) and is_named and np.any(head.channels == channel):
        return _of_sync_tags(head, stream, given, channel), findings
    # Windows that count from a sync mean nothing on a clock whose phase was found from the light.
    has_windows = given.layout and given.period_ns is None and not given.herald_channels
    if is_named or has_windows or (given.needs_sync and given.sync_channel is None):
        advice = "Name the laser's with --sync-channel or, if it was not recorded, give --period-ns"
        raise no_sync(head, f" on channel {channel}" if where is None else where, f"{advice} alone")
    return _without_sync(head, given, where or ""), findings


def clock_origins(timebase: Timebase, stream: TagStream, given: Given) -> dict[str, Origin]:
    """For each field of a timebase from `find_timebase`: was it given, in the header, or found?"""
    stated: Origin = "header" if stream.sync or stream.period_ps else "found"
    period: Origin = "given" if given.period_ns else stated
    channel: Origin = "header" if stream.sync else "found"
    return {
        "period_ns": period,
        "sync_channel": channel if given.sync_channel is None else "given",
        "divider": "header" if timebase.divider > 1 and period == "found" else period,
    }
