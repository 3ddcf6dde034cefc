"""Histograms of a whole run's times: of the arrivals after the sync, and of the delays between tags."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, SteadyLight
from reconstruction.base.estimate import Undefined
from reconstruction.click_counter import MOST_HELD_TAGS, as_stream
from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.timebase import HEAD_TAGS
from reconstruction.counting.counter import open_clock
from reconstruction.counting.plan import CountingPlan
from reconstruction.discovery.peaks import tagger_tick
from reconstruction.discovery.sample import first_tags, placed
from reconstruction.discovery.steady import steady_zeros
from reconstruction.files.atomic import PathLike
from reconstruction.files.formats import read_tags
from reconstruction.inspection import find_plan, planned_tags
from reconstruction.records.arrivals import SHOWN_TAGS, ArrivalTimes
from reconstruction.records.bins import Bin
from reconstruction.records.tags import TagStream, TimeTags
from reconstruction.statistics.delays import MAX_DELAY_BINS, DelayAxis, G2ByDelay, Normalisation
from reconstruction.tallies.delays import DelayTally

MAX_PARTNERS = 1000  # tags within the range of the delays, on average; the work grows with them
Tags = TagStream | TimeTags | Iterable[Any] | PathLike


def _rereadable(tags: Tags) -> TagStream:
    if isinstance(tags, Iterable) and iter(tags) is tags:
        raise InputError(
            "these tags are read several times; give a list of chunks, not a generator"
        )
    return read_tags(tags) if isinstance(tags, str | os.PathLike) else as_stream(tags)


def _median_arrival_ps(tags: PlacedTags, window: Bin, period_ps: float) -> int:
    width = window.stop_ps - window.start_ps
    within = (tags.on([window.channel]).offsets_ps - window.start_ps) % period_ps
    within = within[within < width]
    return window.start_ps + round(float(np.median(within)) if len(within) else width / 2)


def _planned_zeros(stream: TagStream, plan: CountingPlan) -> tuple[dict[int, int], float | None]:
    """When each channel sees a pulse's first bin, and the time between pulses in ns."""
    firsts: dict[int, Bin] = {}
    for window in plan.heralds + plan.bins:
        firsts.setdefault(window.channel, window)
    if plan.clock == "steady":
        return {c: (b.start_ps + b.stop_ps) // 2 for c, b in firsts.items()}, None
    tags, period_ps = planned_tags(stream, plan, SHOWN_TAGS)
    zeros = {channel: _median_arrival_ps(tags, b, period_ps) for channel, b in firsts.items()}
    return zeros, period_ps / 1000


def _check_work(head: TimeTags, channels: Sequence[int], range_ns: float) -> None:
    times = head.times_ps[np.isin(head.channels, channels)]
    partners = np.arange(len(times)) - times.searchsorted(times - round(1000 * range_ns))
    if partners.sum() > MAX_PARTNERS * len(times):
        raise InputError(
            f"within {range_ns:g} ns each tag has about {partners.mean():,.0f} others, past the limit "
            f"of {MAX_PARTNERS:,}; shorten --delays. For slow changes, g2_by_lag reaches much further"
        )


def _histogram(
    stream: TagStream,
    ranks: dict[int, int],
    zeros_ps: dict[int, int],
    period_ns: float | None,
    axis: DelayAxis,
) -> G2ByDelay | Undefined:
    head, (bin_ns, bins) = first_tags(stream, SHOWN_TAGS), axis.bins_for(period_ns)
    _check_work(head, list(ranks), bins * bin_ns)
    shifts, tick_ps = zeros_ps or dict.fromkeys(ranks, 0), tagger_tick(head, stream.sync)
    tally = DelayTally(ranks, shifts, 1000 * bin_ns, bins, tick_ps)
    for tags in stream:
        tally.add(tags)
    if not tally.by_chance.all():
        return Undefined("it takes tags on two detectors, for longer than the range of the delays")
    zeros_ns = {channel: zero / 1000 for channel, zero in zeros_ps.items()} or None
    sums = tally.counts, tally.by_chance, tally.duration_ps / 1e12
    return G2ByDelay(tally.delays_ps / 1000, *sums, period_ns, zeros_ns)


def planned_delays(stream: TagStream, plan: CountingPlan, axis: DelayAxis) -> G2ByDelay | Undefined:
    """Of the signal's detectors against each other or, if there is a herald, against that."""
    heralds = {window.channel: 0 for window in plan.heralds}
    ranks = heralds | {c: 1 if heralds else rank for rank, c in enumerate(plan.layout.channels)}
    if len(ranks) < 2 or not stream.has_pulse_times:
        return Undefined("it takes two detectors, and the times of the pulses")
    found = _histogram(stream, ranks, *_planned_zeros(stream, plan), axis)
    if isinstance(found, Undefined):
        return found
    return replace(found, is_after_herald=bool(heralds), normalisation=axis.normalisation)


def steady_delays(
    streams: Sequence[TagStream], channels: Sequence[int], axis: DelayAxis
) -> G2ByDelay | Undefined:
    """Of one run, or the sum of several with the same cables."""
    heads = ((first_tags(stream, MOST_HELD_TAGS), stream.sync) for stream in streams)
    zeros = steady_zeros(((head, tagger_tick(head, sync)) for head, sync in heads), channels)
    ranks = {channel: rank for rank, channel in enumerate(zeros or channels)}
    each = [_histogram(stream, ranks, zeros, None, axis) for stream in streams]
    if not (defined := [found for found in each if isinstance(found, G2ByDelay)]):
        return each[0]
    return reduce(add, defined).normalised(axis.normalisation)


@explains_arguments
def count_delays(
    tags: Tags,
    plan: CountingPlan | None = None,
    *,
    range_ns: float | None = None,
    bin_ns: float | None = None,
    normalise: Normalisation = "chance",
) -> G2ByDelay:
    """The coincidence histogram of a whole run, for pulsed or steady light.

    It holds all pairs of tags on different detectors, also those outside the windows. With a herald
    in the plan, the pairs are of the herald and the signal. Unlike `analyze_files`, it only warns of a
    fault that the file admits to.

    Args:
        tags: A tag file's path, or tags in any form that `count_clicks` takes but a generator.
        plan: The `CountingPlan`, whose windows set the zero. None finds it from the tags.
        range_ns: How far the delays reach on each side. None takes 5.5 periods, or 100 ns.
        bin_ns: The width of a bin. None takes about 1/550 of the range, or 1/200 for steady light.
        normalise: Whether `value` is over "chance" or over the "side-peaks".

    Returns:
        A `G2ByDelay`.

    Example:
        >>> delays = count_delays(simulate("quantum-dot", 1e6, seed=1), range_ns=20, bin_ns=0.5)
        >>> delays.to_frame().shape
        (81, 5)
    """
    axis, stream = DelayAxis(range_ns, bin_ns, normalise), _rereadable(tags)
    try:
        found = planned_delays(stream, plan or find_plan(stream), axis)
    except SteadyLight as steady:
        found = steady_delays([stream], steady.channels, axis)
    if isinstance(found, Undefined):
        raise InputError(f"there is no coincidence histogram: {found.reason}")
    for doubt in sorted(stream.doubts):
        warnings.warn(
            f"this may distort the histogram: {doubt.fault}, by {doubt.source}", stacklevel=3
        )
    return found


@explains_arguments
def count_arrivals(
    tags: Tags, plan: CountingPlan | None = None, *, bin_ns: float | None = None
) -> ArrivalTimes:
    """The histogram of a whole run's arrival times after the sync, as for the fit of a lifetime.

    Args:
        tags: A tag file's path, or tags in any form that `count_clicks` takes but a generator.
        plan: The `CountingPlan`, which gives the clock and the channels. None finds it from the tags.
        bin_ns: The width of a bin, which is rounded to whole ticks of the tagger. None takes about
            1/800 of the period.

    Returns:
        `ArrivalTimes`. Its `to_frame()` has a row for each bin, and a column for each channel.

    Example:
        >>> arrivals = count_arrivals(simulate("quantum-dot", 1e5, seed=1), bin_ns=0.1)
        >>> list(arrivals.to_frame())
        ['time_ns', 'channel_1', 'channel_2']
    """
    stream = _rereadable(tags)
    plan = plan or find_plan(stream)
    if plan.clock == "steady":
        raise InputError("steady light has no arrival times; use count_delays")
    clock = open_clock(plan, first_tags(stream, HEAD_TAGS), stream)
    shortest_ns = math.ceil(clock.period_ps / MAX_DELAY_BINS) / 1000
    if bin_ns is not None and not shortest_ns <= bin_ns <= clock.period_ps / 1000:
        raise InputError(f"bin_ns must lie between {shortest_ns:g} and the period, got {bin_ns:g}")
    channels = sorted({window.channel for window in plan.bins + plan.heralds})
    first, period_ps = planned_tags(stream, plan, SHOWN_TAGS)
    empty = ArrivalTimes.empty(first, channels, plan.layout, period_ps, bin_ns and 1000 * bin_ns)
    return replace(empty, counts=sum(map(empty.counts_of, placed(stream, clock)), empty.counts))
