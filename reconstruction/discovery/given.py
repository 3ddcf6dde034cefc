"""What the user has said of an experiment. The tags must show the rest."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Final, Literal

from reconstruction.base.errors import InputError, check_kind, whole_number
from reconstruction.clocks.sync_period import MAX_PERIOD_NS, MIN_PERIOD_NS
from reconstruction.records.bins import (
    MAX_PICK_EVERY,
    NO_HERALD,
    Bin,
    BinLayout,
    Heralds,
    check_arms_apart,
    parse_heralds,
)
from reconstruction.records.tags import MAX_CHANNEL

NO_SYNC: Final = "none"
SyncChannel = int | Literal["none"] | None  # None: it is found from the tags


@dataclass(frozen=True)
class Given:
    """The arguments of `count_clicks`, checked."""

    layout: BinLayout | None = None
    sync_channel: SyncChannel = None
    period_ns: float | None = None
    guard_ns: float | None = None
    heralds: Heralds = ()
    herald_clicks: int | None = None
    pick_every: int | None = None
    needs_sync: bool = False  # whether the period alone may not stand in for sync tags

    def __post_init__(self) -> None:
        def keep(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        check_kind(self.layout, BinLayout | None, "pass a BinLayout, such as a setup's .layout")
        if self.period_ns is not None and not MIN_PERIOD_NS <= self.period_ns <= MAX_PERIOD_NS:
            raise InputError(
                f"the period must lie between {MIN_PERIOD_NS} and {MAX_PERIOD_NS:g} ns, "
                f"got {self.period_ns:g}"
            )
        if self.sync_channel not in (None, NO_SYNC):
            limits = {"low": -MAX_CHANNEL, "high": MAX_CHANNEL}
            keep("sync_channel", whole_number(self.sync_channel, "the sync channel", **limits))
        if self.pick_every is not None:
            every = whole_number(self.pick_every, "--pick-every", low=1, high=MAX_PICK_EVERY)
            keep("pick_every", every)
            keep("layout", self.layout and replace(self.layout, pick_every=every))
        elif self.layout and self.layout.pick_every > 1:
            keep("pick_every", self.layout.pick_every)
        keep("heralds", parse_heralds(self.heralds))
        if self.herald_clicks is not None:
            keep("herald_clicks", whole_number(self.herald_clicks, "--herald-clicks"))
            if not self.herald_channels:
                raise InputError(NO_HERALD)
        check_arms_apart(self.detectors, self.herald_channels)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that `count_clicks`, `find_plan` and `inspect_tags` take after the layout."""
        names = {item.name for item in fields(self)} - {"layout", "needs_sync"}
        return {name: getattr(self, name) for name in names}

    @property
    def bins(self) -> tuple[Bin, ...]:
        return self.layout.bins if self.layout else ()

    @property
    def detectors(self) -> tuple[int, ...]:
        return self.layout.channels if self.layout else ()

    @cached_property
    def herald_windows(self) -> tuple[Bin, ...]:
        """Those that were named, and the layout's on the named channels."""
        named, known = parse_heralds(self.heralds), self.layout.heralds if self.layout else ()
        own = [herald for herald in named if isinstance(herald, Bin)]
        return (*own, *(window for window in known if not named or window.channel in named))

    @cached_property
    def heralds_to_find(self) -> list[int]:
        """The herald's channels that have no window yet."""
        channels = {c for c in parse_heralds(self.heralds) if isinstance(c, int)}
        return sorted(channels - {window.channel for window in self.herald_windows})

    @cached_property
    def herald_channels(self) -> list[int]:
        return sorted({*self.heralds_to_find, *(b.channel for b in self.herald_windows)})

    @property
    def channels(self) -> set[int]:
        syncs = [self.sync_channel] if isinstance(self.sync_channel, int) else []
        return {*syncs, *self.herald_channels, *self.detectors}

    @property
    def needs_peaks(self) -> bool:
        return not self.layout or bool(self.heralds_to_find)

    @property
    def needs_guard(self) -> bool:
        return self.guard_ns is None and (not self.layout or self.layout.guard_ns is None)
