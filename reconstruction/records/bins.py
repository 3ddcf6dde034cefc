"""Where the light of one pulse is expected: windows for the bins, and spans for the verdict."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from reconstruction.base.errors import InputError, whole_number
from reconstruction.records.doubts import Doubts
from reconstruction.records.tags import MAX_CHANNEL

MAX_BINS = 1024
MAX_DELAY_NS = 1e9
MAX_LAG_PERIODS = 10_000
MAX_PICK_EVERY = 100_000
NO_HERALD = "--herald-clicks selects by a herald; name one with --herald"


def to_ps(nanoseconds: float) -> int:
    return round(nanoseconds * 1000)


@dataclass(frozen=True, order=True)
class Bin:
    """The half-open window [start, stop) after the sync, on one channel.

    Attributes:
        channel: The tagger's input, numbered as on its front panel.
        start_ns: When the window opens.
        stop_ns: When it closes.

    Example:
        >>> Bin.parse("1:19.5:20.5") == Bin(1, 19.5, 20.5)
        True
    """

    channel: int
    start_ns: float
    stop_ns: float

    def __post_init__(self) -> None:
        if not abs(self.channel) <= MAX_CHANNEL:
            raise InputError(f"bin {self}: channels end at {MAX_CHANNEL}")
        if not (abs(self.start_ns) <= MAX_DELAY_NS and abs(self.stop_ns) <= MAX_DELAY_NS):
            raise InputError(f"bin {self}: its edges must lie within {MAX_DELAY_NS:g} ns")
        if self.stop_ps <= self.start_ps:
            raise InputError(f"bin {self} is empty: it must stop at least 1 ps after it starts")

    @classmethod
    def parse(cls, text: str) -> "Bin":
        """Read `CHANNEL:START_NS:STOP_NS`."""
        try:
            channel, start, stop = text.split(":")
            numbers = int(channel), float(start), float(stop)
        except ValueError:
            raise InputError(
                f"cannot read the bin {text!r}; write CHANNEL:START_NS:STOP_NS, as in 1:19.5:20.5"
            ) from None
        return cls(*numbers)

    @cached_property
    def start_ps(self) -> int:
        return to_ps(self.start_ns)

    @cached_property
    def stop_ps(self) -> int:
        return to_ps(self.stop_ns)

    def later(self, delay_ps: float) -> "Bin":
        by = round(delay_ps)
        return Bin(self.channel, (self.start_ps + by) / 1000, (self.stop_ps + by) / 1000)

    def __str__(self) -> str:
        return f"{self.channel}:{self.start_ns:.13g}:{self.stop_ns:.13g}"


Heralds = Iterable[int | str | Bin] | int | str | Bin


def parse_heralds(heralds: Heralds) -> tuple[int | Bin, ...]:
    """Each is a channel, whose windows are then found from its peaks, or one window."""
    is_several = isinstance(heralds, Iterable) and not isinstance(heralds, str)
    return tuple(map(_parse_herald, heralds if is_several else [heralds]))  # type: ignore[arg-type]


def _parse_herald(herald: object) -> int | Bin:
    if isinstance(herald, Bin):
        return herald
    if not isinstance(herald, str):
        return whole_number(herald, "a herald's channel", low=-MAX_CHANNEL, high=MAX_CHANNEL)
    if herald.count(":") == 2:
        return Bin.parse(herald)
    if not re.fullmatch(r"\s*-?[0-9]{1,9}\s*", herald):
        raise InputError(
            f"cannot read the herald {herald!r}; write CHANNEL or CHANNEL:START_NS:STOP_NS, as in "
            "3 or 3:9.5:10.5"
        )
    return _parse_herald(int(herald))


def check_arms_apart(signal_channels: Iterable[int], herald_channels: Iterable[int]) -> None:
    if both := set(signal_channels) & set(herald_channels):
        raise InputError(
            f"channel {min(both)} is both a herald and a bin; a herald needs a detector of its "
            "own, so name another channel with --herald or leave this one out of the bins"
        )


@dataclass(frozen=True)
class BinLayout:
    """The bins, ordered by channel and then by time, and what the verdict should know.

    `spans` holds one window for each channel, with all of a pulse's light and cross-talk in it.
    `guard_ns` is how long a detector needs to be fully alive again. Either may be None, and is
    then chosen from the bins or the tags. Behind a pulse picker, only one sync in `pick_every` has
    light; it alone counts as a pulse, and the windows count from it.

    `heralds` are the windows of a second arm. Only the pulses in which it clicks are then counted:
    those with any click there, or with exactly `herald_clicks`.
    """

    bins: tuple[Bin, ...]
    spans: tuple[Bin, ...] | None = None
    guard_ns: float | None = None
    may_paralyze: bool = True  # what a setup claims; the verdict checks for paralysis regardless
    guard_is_estimated: bool = False  # from the tags, which can hide a longer memory
    doubts: Doubts = frozenset()  # they pass on to the counts
    pick_every: int = 1
    heralds: tuple[Bin, ...] = ()
    herald_clicks: int | None = None
    lag_trials: float = 1.0  # the p-value's trials factor, if the data chose the bins' lags

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", tuple(sorted(self.bins)))
        every = whole_number(self.pick_every, "pick_every", low=1, high=MAX_PICK_EVERY)
        object.__setattr__(self, "pick_every", every)
        if not 1 <= len(self.bins) <= MAX_BINS:
            raise InputError(f"there must be 1 to {MAX_BINS} bins, got {len(self.bins)}")
        if self.spans is not None and tuple(span.channel for span in self.spans) != self.channels:
            raise InputError(f"spans must hold one window for each of the channels {self.channels}")
        if self.guard_ns is not None and not 0 <= self.guard_ns <= 100 * MAX_DELAY_NS:
            raise InputError(
                f"the guard must lie between 0 and {100 * MAX_DELAY_NS:g} ns, got {self.guard_ns:g}"
            )
        object.__setattr__(self, "heralds", tuple(sorted(self.heralds)))
        check_arms_apart(self.channels, (window.channel for window in self.heralds))
        if self.herald_clicks is not None:
            clicks = whole_number(self.herald_clicks, "--herald-clicks")
            if not self.heralds:
                raise InputError(NO_HERALD)
            if clicks > len(self.heralds):
                raise InputError(
                    f"--herald-clicks is {clicks}, but the herald has only {len(self.heralds)} "
                    "bin(s), each of which clicks at most once"
                )

    @classmethod
    def parse(cls, bins: Iterable[str]) -> "BinLayout":
        """Read bins written as `CHANNEL:START_NS:STOP_NS`, in a list or as a warning prints them."""
        if isinstance(bins, str):
            bins = [word for word in bins.split() if word not in ("--bin", "\\")]
        return cls(tuple(map(Bin.parse, bins)))

    @cached_property
    def channels(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(window.channel for window in self.bins))

    @cached_property
    def detectors(self) -> tuple[int, ...]:
        """The channel of each bin."""
        return tuple(window.channel for window in self.bins)

    @property
    def signal_arm(self) -> "BinLayout":
        return replace(self, heralds=(), herald_clicks=None)

    @property
    def herald_arm(self) -> "BinLayout":
        return BinLayout(self.heralds)

    def on(self, channel: int) -> list[Bin]:
        return [window for window in self.bins if window.channel == channel]

    def hull(self, channel: int) -> Bin:
        """From the start of a channel's first bin to the end of its last."""
        windows = self.on(channel)
        return Bin(channel, windows[0].start_ns, windows[-1].stop_ns)

    def shifted(self, periods: Mapping[int, int], period_ps: float) -> "BinLayout":
        """The bins alone, with those of some channels moved later by whole periods."""
        return BinLayout(tuple(b.later(periods.get(b.channel, 0) * period_ps) for b in self.bins))

    def check_apart(self, period_ps: float) -> None:
        """Refuse windows that would count one tag twice, for one pulse or for two."""
        for channel in self.channels:
            windows = sorted(self.on(channel), key=lambda window: window.start_ps % period_ps)
            for i, first in enumerate(windows):
                second = windows[(i + 1) % len(windows)]
                room = (second.start_ps - first.start_ps) % period_ps
                if len(windows) == 1:
                    room = period_ps
                if first.stop_ps - first.start_ps > room + 0.5 + 1e-4 * (first is second) * room:
                    raise InputError(_overlap(first, second, period_ps))
                if abs(first.start_ps) > MAX_LAG_PERIODS * period_ps:
                    raise InputError(
                        f"bin {first} lies more than {MAX_LAG_PERIODS} periods from its sync, "
                        "which is the limit"
                    )

    def spans_for(self, period_ps: float) -> tuple[Bin, ...] | None:
        """The verdict's spans; None if a detector still sees one pulse when the next begins.

        Cross-talk shows on a detector at the times of the other detectors' light, so by default
        all share one span where that fits into a period. It opens early, as light before it costs
        pulses through the guard. It ends late, as weaker light may follow, except after a single bin so
        wide that the span would fill the period. That would only gather cross-talk and dark counts.
        """
        hulls = [self.hull(channel) for channel in self.channels]
        period_ns = math.ceil(period_ps) / 1000
        if any(hull.stop_ns - hull.start_ns > period_ns * (1 + 1e-4) for hull in hulls):
            return None
        if self.spans is not None:
            return self.spans
        start, stop = min(hull.start_ns for hull in hulls), max(hull.stop_ns for hull in hulls)
        if stop - start <= period_ns:
            hulls = [Bin(hull.channel, start, stop) for hull in hulls]
        width = max(window.stop_ns - window.start_ns for window in self.bins)
        spans = []
        for hull in hulls:
            length = hull.stop_ns - hull.start_ns
            start = hull.start_ns - min(width, max(period_ns - length, 0) / 2)
            after = max(length, 20 * width)
            after *= len(self.bins) > len(self.channels) or after < period_ns
            stop = min(start + period_ns, hull.stop_ns + after)
            spans.append(Bin(hull.channel, start, stop))
        return tuple(spans)

    def __str__(self) -> str:
        options = [f"--bin {window}" for window in self.bins]
        options += [f"--herald {window}" for window in self.heralds]
        return " ".join(options + [f"--pick-every {self.pick_every}"] * (self.pick_every > 1))


def _overlap(first: Bin, second: Bin, period_ps: float) -> str:
    if first is not second and first.start_ps <= second.start_ps < first.stop_ps:
        return f"the windows {first} and {second} overlap; narrow them or move them apart"
    return (
        f"the window {first} overlaps the window {second} of another pulse, as pulses come every "
        f"{period_ps / 1000:g} ns; narrow the windows or change the period"
    )
