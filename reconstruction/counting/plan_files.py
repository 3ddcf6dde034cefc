"""Counting plans as TOML files."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from reconstruction.base.errors import InputError
from reconstruction.base.settings import Versioned, Whole
from reconstruction.clocks.sync_period import MAX_PERIOD_NS, MIN_PERIOD_NS
from reconstruction.clocks.timebase import ClockKind, Origin
from reconstruction.files.atomic import PathLike, write_text
from reconstruction.files.text import naming, read_toml
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.doubts import Doubt, Fault
from reconstruction.records.tags import MAX_CHANNEL

_MAX_DIVIDER = 10**7
_Channel = Annotated[Whole, Field(ge=-MAX_CHANNEL, le=MAX_CHANNEL)]
_Key = Literal["period_ns", "sync_channel", "divider", "pick_every", "bins", "heralds", "guard_ns"]


class _PlanFile(Versioned):
    format: Literal["tmdbench plan"] = "tmdbench plan"
    clock: ClockKind
    period_ns: float | None = Field(None, ge=MIN_PERIOD_NS, le=MAX_PERIOD_NS)
    sync_channel: _Channel | None = None
    divider: Whole = Field(1, ge=1, le=_MAX_DIVIDER)
    pick_every: Whole = 1
    bins: Sequence[str]
    heralds: Sequence[str] = ()
    herald_clicks: Whole | None = None
    guard_ns: float
    guard_is_estimated: bool = False
    lag_trials: float = Field(1, ge=1)
    ignored_channels: Sequence[_Channel] = ()
    spans: Sequence[str] | None = None
    may_paralyze: bool = True
    origins: dict[_Key, Origin] = Field(default_factory=dict)
    doubts: Sequence[tuple[Fault, str]] = ()


def _as_text(windows: Sequence[Bin]) -> list[str]:
    """With all digits, so that the windows read back the same."""
    return [f"{b.channel}:{float(b.start_ns)!r}:{float(b.stop_ns)!r}" for b in windows]


def write_plan(fields: dict[str, Any], path: PathLike) -> None:
    layout: BinLayout = fields["layout"]
    written: dict[str, Any] = {
        "bins": _as_text(layout.bins),
        "heralds": _as_text(layout.heralds),
        "spans": layout.spans and _as_text(layout.spans),
        "doubts": [(doubt.fault, doubt.source) for doubt in sorted(layout.doubts)],
        "origins": dict(fields["origins"]),
    }
    values = vars(layout) | fields | written
    write_text(
        path, _PlanFile(**{k: values[k] for k in _PlanFile.model_fields if k in values}).to_toml()
    )


def _check_clock(file: _PlanFile, layout: BinLayout) -> None:
    if file.clock == "steady":
        if len(layout.heralds) != 1 or layout.pick_every > 1:
            raise InputError('the clock "steady" needs one window in heralds, and no pulse picker')
    elif file.period_ns is None:
        raise InputError("the key period_ns is missing")
    else:
        for arm in [layout, layout.herald_arm] if layout.heralds else [layout]:
            arm.check_apart(1000 * file.period_ns * file.pick_every)
    if file.clock != "sync" and file.divider > 1:
        raise InputError('a divider needs the clock "sync"; set it to 1')
    if file.clock == "sync" and file.sync_channel is None:
        raise InputError("the key sync_channel is missing")


def _fields_of(file: _PlanFile) -> dict[str, Any]:
    def windows(texts: Sequence[str]) -> tuple[Bin, ...]:
        return tuple(map(Bin.parse, texts))

    if file.herald_clicks is not None and not file.heralds:
        raise InputError("herald_clicks needs a window in heralds")
    layout = BinLayout(
        windows(file.bins),
        spans=None if file.spans is None else windows(file.spans),
        guard_ns=file.guard_ns,
        may_paralyze=file.may_paralyze,
        guard_is_estimated=file.guard_is_estimated,
        doubts=frozenset(Doubt(*doubt) for doubt in file.doubts),
        pick_every=file.pick_every,
        heralds=windows(file.heralds),
        herald_clicks=file.herald_clicks,
        lag_trials=file.lag_trials,
    )
    _check_clock(file, layout)
    same = {"clock", "period_ns", "sync_channel", "divider", "origins", "ignored_channels"}
    return {key: getattr(file, key) for key in same} | {"layout": layout}


def read_plan(path: PathLike) -> dict[str, Any]:
    """The fields of the `CountingPlan` in this file."""
    with naming(path):
        entries = read_toml(path)
        if entries.get("format") != "tmdbench plan":
            raise InputError(
                'this is no plan, as it lacks format = "tmdbench plan"; make one with tmdbench '
                "inspect FILE --save-plan plan.toml"
            )
        return _fields_of(_PlanFile(**entries))
