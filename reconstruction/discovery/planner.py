"""Work out the experiment, in three stages: roles and clock, then the cycle, then bins and lags."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from reconstruction.base.errors import InputError
from reconstruction.base.evidence import CLOSE_CALL
from reconstruction.base.findings import Finding, note, warning
from reconstruction.clocks.pulse_picker import PickedClock, picked
from reconstruction.clocks.regular import PlacedTags, SteadyClock
from reconstruction.clocks.sharpness import FINEST_PS
from reconstruction.clocks.timebase import HEAD_TAGS, Clock, Origin, Timebase, laser_clock
from reconstruction.counting.plan import CountingPlan
from reconstruction.discovery import recorded_span
from reconstruction.discovery.alignment import LONGEST_DELAY_PS
from reconstruction.discovery.bins import FoundWindows, aligned, check_is_no_clock, placed_in_pulses
from reconstruction.discovery.cycle import CYCLE_TAGS, divided, divider_odds, find_repeat
from reconstruction.discovery.given import Given
from reconstruction.discovery.guard import GUARD_TAGS, guard_from_tags
from reconstruction.discovery.peaks import tagger_tick
from reconstruction.discovery.roles import MAX_DETECTORS, clock_origins, find_timebase
from reconstruction.discovery.sample import first_tags, sample_of
from reconstruction.discovery.steady import without_pulses
from reconstruction.discovery.windows import find_trains, trains_after_heralds
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.tags import NO_TAGS, TagStream, inputs_of

_MOST_HARMONICS = 16  # without a sync, the strongest spectral line may be up to this harmonic


def no_such_herald(channel: int, channels: Sequence[int]) -> InputError:
    hint = " If the sync input took the heralds, every pulse is heralded already." * (channel == 0)
    listed = ", ".join(map(str, channels[:20]))
    return InputError(
        f"the herald's channel {channel} has no tags; the detectors' tags are on channels "
        f"{listed or 'none'}.{hint} Correct --herald"
    )


def tags_needed(given: Given, *, reviews: bool) -> int | None:
    """How many first detector tags a `Planner` looks at. None: excerpts from the whole run."""
    if given.needs_peaks:
        return None
    if given.needs_guard or (reviews and given.herald_channels):
        return GUARD_TAGS
    return CYCLE_TAGS if reviews or given.period_ns else 0


class Planner:
    """Makes a plan from a stream that can be read several times.

    If a stage fails, `timebase`, `sample` and `findings` keep what the earlier ones found. Unless it
    `reviews` what was given, it looks only for what was not.
    """

    def __init__(self, stream: TagStream, given: Given, *, reviews: bool = True) -> None:
        self._stream, self._given, self._reviews = stream, given, reviews
        self._head = NO_TAGS if stream.sync else first_tags(stream, HEAD_TAGS)
        self.timebase: Timebase | None = None
        self.sample: PlacedTags | None = None  # counted from the lit pulses, once those are known
        self.period_ps = 0.0  # between those
        self.findings: list[Finding] = []
        self._every = given.pick_every or 1
        self._origins: dict[str, Origin] = {}

    def plan(self) -> CountingPlan:
        given = self._given
        timebase, self.findings = find_timebase(self._head, self._stream, given)
        self._origins = clock_origins(timebase, self._stream, given)
        if timebase.clock == "steady":
            layout = self._steady_layout(self._sampled(timebase))
        else:
            if timebase.clock == "light" and not given.period_ns:  # the phase lock refines it
                timebase = replace(timebase, period_ns=self._clock(timebase).period_ps / 1000)
            self._find_picker(timebase)
            layout = self._pulsed_layout()
        assert self.timebase and self.sample
        origins = {
            "pick_every": given.pick_every,
            "bins": given.layout,
            "guard_ns": not given.needs_guard,
        }
        self._origins |= {
            key: "given" if is_given else "found" for key, is_given in origins.items()
        }
        if layout.heralds:
            self._origins["heralds"] = "found" if given.heralds_to_find else "given"
        layout = self._with_guard(self.sample, layout)
        plan = CountingPlan(**vars(self.timebase), layout=layout, origins=self._origins)
        if given.needs_peaks:
            self.findings.append(note("bins-found", f"Bins found from the peaks: {plan.options()}"))
        ignored = tuple(c for c in inputs_of(self.sample.channels) if c not in plan.channels)
        return replace(
            plan, ignored_channels=ignored * (not given.layout), findings=(*self.findings,)
        )

    def _clock(self, timebase: Timebase) -> Clock:
        known = self._given.bins + self._given.herald_windows
        if timebase.clock == "steady":
            known = self._given.bins or (Bin(0, -LONGEST_DELAY_PS / 1000, LONGEST_DELAY_PS / 1000),)
        laser = laser_clock(timebase, self._head, self._stream, known, keeps_time_zero=bool(known))
        if known and self._every > 1:
            return PickedClock(laser, BinLayout(known, pick_every=self._every))
        return laser

    def _sampled(self, timebase: Timebase) -> PlacedTags:
        clock, size = self._clock(timebase), tags_needed(self._given, reviews=self._reviews)
        self.timebase, self.period_ps = timebase, clock.period_ps
        self.sample = sample_of([] if size == 0 else self._stream, clock, size)
        if not isinstance(clock, PickedClock):
            self._pick(self._every)
        return self.sample

    def _pick(self, every: int) -> None:
        assert self.sample
        if every > 1:
            self.sample = picked(self.sample, every, self.period_ps)
            self._every, self.period_ps = every, self.period_ps * every

    def _find_picker(self, timebase: Timebase) -> None:
        given, tags = self._given, self._sampled(timebase)
        if given.pick_every or not self._stream.has_pulse_times:
            return
        if given.layout and not self._reviews and timebase.divider == 1:
            return
        every, is_picked, is_slight = find_repeat(tags, self._tick_ps)
        if every == 1:
            return
        if timebase.clock == "light" and not given.period_ns:
            if is_picked or every <= _MOST_HARMONICS:
                self._sampled(replace(timebase, period_ns=every * self.period_ps / 1000))
        elif is_picked and not given.layout:
            self._pick(every)
            text = f"One pulse in {every} is lit; --pick-every 1 counts the others too"
            self.findings.append(note("picker", text))
        elif given.period_ns and timebase.divider % every == 0 and is_picked:
            raise InputError(
                f"the sync seems divided by {timebase.divider}, but the pulses between its tags are "
                f"not equally bright; the period of {self.period_ps / 1000:.9g} ns is too short, or "
                f"there is a pulse picker (--pick-every {every})"
            )
        elif not is_slight:
            text = f"the light repeats only every {every} pulses, and each was counted by itself"
            remedy = f"if a pulse picker does that, give --pick-every {every}"
            self.findings.append(warning("picker", text, remedy))

    @cached_property
    def _tick_ps(self) -> int:
        sync = self._stream.sync
        return max(
            tagger_tick(first_tags(self._stream, CYCLE_TAGS) if sync else self._head, sync),
            FINEST_PS,
        )

    def _signal_channels(self, tags: PlacedTags) -> list[int]:
        """Those whose bins are to be found."""
        given, channels = self._given, inputs_of(tags.channels)
        if missing := set(given.heralds_to_find) - set(channels):
            raise no_such_herald(min(missing), channels)
        if given.layout:
            return []
        if len(channels) > MAX_DETECTORS:
            raise InputError(
                f"{len(channels)} channels have tags, past the limit of {MAX_DETECTORS}"
            )
        for channel in (falling := [c for c in channels if c < 0 and -c in channels]):
            text = (
                f"channel {channel} holds the falling edges of channel {-channel} and gets no bin"
            )
            self.findings.append(
                warning("falling-edges", text, "if it is a detector, give all the bins with --bin")
            )
        others = [c for c in channels if c not in falling and c not in given.herald_channels]
        if channels and not others:
            raise InputError("all tags are the herald's, so there is no signal; check --herald")
        return others

    def _steady_layout(self, tags: PlacedTags) -> BinLayout:
        """Times count from each herald, which therefore needs no window."""
        given, channels = self._given, self._signal_channels(tags)
        herald = given.herald_channels[0]
        if len(given.herald_channels) > 1 or given.herald_windows or given.herald_clicks == 0:
            raise InputError(
                "there is no sync and the light shows no period, so times count from each herald; "
                "name its one channel alone, as in --herald 3, or give --sync-channel or --period-ns"
            )
        found: tuple[Bin, ...] = ()
        if channels:
            trains = trains_after_heralds(tags, self.period_ps, herald, channels, self._tick_ps)
            found, self.findings = tuple(trains.peaks), self.findings + trains.findings
        layout = self._layout([*found, Bin(herald, 0, 0.001)])
        if found and given.needs_guard:  # which is counted in the intervals that these bins give
            clock = SteadyClock(found, int(self._head.times_ps[0]))
            self.sample = sample_of(self._stream, clock, GUARD_TAGS)
            self.period_ps = clock.period_ps
        return layout

    def _windows(self, tags: PlacedTags, channels: list[int], divider: int) -> FoundWindows:
        """The windows, if so many pulses lie in each period."""
        stream, given, period_ps = self._stream, self._given, self.period_ps / divider
        recorded_ps = recorded_span.confining(stream, period_ps)
        if divider > 1:
            tags = divided(tags, divider, self.period_ps)
        trains = find_trains(
            tags, channels + given.heralds_to_find, period_ps, self._tick_ps, recorded_ps
        )
        found = {window.channel for window in trains.peaks}
        if not given.layout and not found & set(channels):
            error = InputError(
                f"the arrival times show no clear peak at a period of {period_ps / 1000:.9g} ns, so "
                f"the light seems steady{recorded_span.caveat(stream)}; check the sync and the "
                "period, or give the bins with --bin or --setup"
            )
            raise error if recorded_ps else without_pulses(error, channels, len(tags.pulses), given)
        for herald in set(given.heralds_to_find) - found:
            raise InputError(
                f"the herald's tags on channel {herald} show no clear peak; check the sync, or give "
                f"its window as --herald {herald}:START_NS:STOP_NS"
            )
        if not stream.has_pulse_times:
            return FoundWindows(tuple(trains.peaks), trains.findings)
        return placed_in_pulses(tags, trains, given, period_ps, period_ps / self._every)

    def _find_divider(self, tags: PlacedTags, channels: list[int]) -> FoundWindows:
        """Each divider that the arrival times allow gets its windows. The coincidences then decide."""
        assert self.timebase
        given, timebase, period_ps = self._given, self.timebase, self.period_ps
        is_known = given.period_ns or given.pick_every or given.layout or given.herald_windows
        is_confined = recorded_span.confining(self._stream, period_ps)
        odds = {1: 0.0} if is_known or is_confined else divider_odds(tags, period_ps)
        found = {}
        for divider in sorted(odds, key=odds.__getitem__):
            try:
                found[divider] = self._windows(tags, channels, divider)
            except InputError:
                if not found and odds[divider] == max(odds.values()):
                    raise
        scores = {divider: odds[divider] + windows.score for divider, windows in found.items()}
        best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
        if others and scores[best] - scores[others[0]] < CLOSE_CALL:
            cycles = [f"{period_ps / divider / 1000:.12g}" for divider in (best, others[0])]
            text = (
                f"the peaks repeat evenly, so the pulses may come every {cycles[0]} ns, as was "
                f"assumed, or every {cycles[1]} ns. The coincidences do not show which"
            )
            remedy = f"for the other, give --period-ns {cycles[1]}"
            self.findings.append(warning("period-unsure", text, remedy))
        if best == 1:
            return found[1]
        divider = 1 if timebase.clock == "light" else timebase.divider * best
        self._origins |= {"period_ns": "found", "divider": "found"}
        period_ns = period_ps / self._every / best / 1000
        tags = self._sampled(replace(timebase, period_ns=period_ns, divider=divider))
        windows = self._windows(tags, channels, 1)
        # The choice of the divider is part of the search, so it enters the p-value's trials factor.
        return replace(windows, lag_trials=windows.lag_trials * len(found))

    def _pulsed_layout(self) -> BinLayout:
        assert self.sample
        given, tags = self._given, self.sample
        if not given.needs_peaks:
            layout = self._layout([])
            if layout.heralds and self._reviews and self._stream.has_pulse_times:
                self._review_heralds(tags, layout)
            return layout
        channels = self._signal_channels(tags)
        for channel in channels:
            check_is_no_clock(tags, channel)
        found = self._find_divider(tags, channels)
        self.findings += found.findings
        return replace(self._layout(found.windows), lag_trials=found.lag_trials)

    def _review_heralds(self, tags: PlacedTags, layout: BinLayout) -> None:
        windows, heralds = sorted(layout.bins + layout.heralds), self._given.herald_channels
        lags = aligned(tags, windows, layout.bins, heralds, self.period_ps)[1]
        if any(lags.values()):
            better = (b.later(lags.get(b, 0) * self.period_ps) for b in layout.heralds)
            text = "the herald clicks with the signal of another pulse, so a cable may delay one"
            remedy = "if so, use " + " ".join(f"--herald {window}" for window in better)
            self.findings.append(warning("late-herald", text, remedy))

    def _layout(self, found: Sequence[Bin]) -> BinLayout:
        given, heralds = self._given, self._given.herald_channels
        layout = given.layout or BinLayout(tuple(b for b in found if b.channel not in heralds))
        clicks = layout.herald_clicks if given.herald_clicks is None else given.herald_clicks
        own = (*given.herald_windows, *(window for window in found if window.channel in heralds))
        if (own, clicks, self._every) == (layout.heralds, layout.herald_clicks, layout.pick_every):
            return layout
        return replace(layout, heralds=own, herald_clicks=clicks, pick_every=self._every)

    def _with_guard(self, tags: PlacedTags, layout: BinLayout) -> BinLayout:
        if not self._stream.has_pulse_times:
            return replace(layout, guard_ns=0)
        if self._given.guard_ns is not None:
            return replace(layout, guard_ns=self._given.guard_ns, guard_is_estimated=False)
        if layout.guard_ns is not None:
            return layout
        guard_ns = guard_from_tags(tags, layout, self.period_ps)
        self.findings.append(note("guard-found", f"Guard read from the tags: {guard_ns:g} ns"))
        return replace(layout, guard_ns=guard_ns, guard_is_estimated=True)
