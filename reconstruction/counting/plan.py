"""A counting plan: all that must be known of an experiment to count its tags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import Finding
from reconstruction.base.layout import Block, Table
from reconstruction.base.wording import key_in_words
from reconstruction.clocks.timebase import Origin, Timebase
from reconstruction.files.atomic import PathLike
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.tags import SYNC_CHANNEL


@dataclass(frozen=True, repr=False)
class CountingPlan(Displayed, Timebase):
    """How to count a run. The same plan and the same tags always give the same counts.

    `find_plan` makes one, `save` stores it, and `load_plan` reads it back.

    Attributes:
        clock: What marks the pulses: a "sync", or the "light" itself. Under a "steady" pump there
            are no pulses, and times count from each herald.
        period_ns: The laser's period, before any divider or pulse picker. None under a steady pump.
        sync_channel: The sync's channel. If the light is the clock, times count from the highest
            peak of this channel, if any.
        divider: The number of laser pulses for each sync.
        layout: The windows of the bins and the heralds, the guard and the pulse picker.
        origins: For each key of `to_dict`, whether it was "given", read from a "header" or "found".
        ignored_channels: Those that have tags and deliberately no bin.
        findings: What was noticed while the plan was made. They are not stored with it.

    Example:
        >>> plan = find_plan(simulate("paper-8", 1e4, seed=1))
        >>> plan.period_ns, len(plan.bins), plan.origins["bins"]
        (500.0, 8, 'found')
    """

    layout: BinLayout
    origins: Mapping[str, Origin] = field(default_factory=dict, hash=False)
    ignored_channels: tuple[int, ...] = ()
    findings: tuple[Finding, ...] = field(default=(), compare=False)

    @property
    def bins(self) -> tuple[Bin, ...]:
        return self.layout.bins

    @property
    def heralds(self) -> tuple[Bin, ...]:
        return self.layout.heralds

    @property
    def guard_ns(self) -> float | None:
        return self.layout.guard_ns

    @property
    def pick_every(self) -> int:
        return self.layout.pick_every

    @property
    def channels(self) -> set[int]:
        """All that the plan uses."""
        syncs = [] if self.sync_channel is None else [self.sync_channel]
        return {*syncs, *(window.channel for window in self.bins + self.heralds)}

    def is_found(self, key: str) -> bool:
        return self.origins.get(key) == "found"

    def options(self) -> str:
        """The options of `tmdbench analyze` that choose these windows on this clock."""
        if self.clock == "steady":  # times count from the herald, which is named without a window
            return f"{self.layout.signal_arm} --herald {self.heralds[0].channel}"
        options, channel = [], self.sync_channel
        if self.clock == "light" or (self.divider > 1 and self.origins.get("divider") != "header"):
            options.append(f"--period-ns {self.period_ns:.12g}")
        counts_from_herald = self.clock == "light" and channel is not None
        if counts_from_herald or SYNC_CHANNEL in self.ignored_channels:
            options.append(f"--sync-channel {'none' if channel is None else channel}")
        options.append(str(self.layout))
        if self.layout.herald_clicks is not None:
            options.append(f"--herald-clicks {self.layout.herald_clicks}")
        return " ".join(options)

    def save(self, path: PathLike) -> None:
        """Write the plan to `path` as TOML."""
        from reconstruction.counting.plan_files import write_plan

        write_plan(vars(self), path)

    def to_dict(self) -> dict[str, Any]:
        return {
            "period_ns": self.period_ns,
            "sync_channel": self.sync_channel if self.clock == "sync" else None,
            "divider": self.divider,
            "pick_every": self.pick_every,
            "bins": [str(window) for window in self.bins],
            "heralds": [str(window) for window in self.heralds],
            "guard_ns": self.guard_ns,
        }

    def to_columns(self) -> Columns:
        """One row for each window."""
        arms = {"signal": self.bins, "herald": self.heralds}
        return columns_of(
            {"arm": arm, "channel": b.channel, "start_ns": b.start_ns, "stop_ns": b.stop_ns}
            for arm, windows in arms.items()
            for b in windows
        )

    def table(self) -> list[tuple[str, str, str]]:
        """A header, and then each key of `to_dict` with its value and origin."""

        def shown(value: Any) -> str:
            if isinstance(value, list):
                return str(len(value))
            return "none" if value is None else f"{value:.9g}"

        rows = [
            (key_in_words(key), shown(v), self.origins.get(key, ""))
            for key, v in self.to_dict().items()
        ]
        return [("plan", "value", "origin"), *rows]

    def _blocks(self) -> list[Block]:
        caution = ", for another run only (they omit the cost of the search)" * (
            self.layout.lag_trials > 1
        )
        return [Table(self.table()), [f"As options{caution}: {self.options()}"]]


@explains_arguments
def load_plan(plan: CountingPlan | PathLike) -> CountingPlan:
    """Read a plan, as `--save-plan` or `CountingPlan.save` writes it.

    Args:
        plan: The path of a TOML file. A `CountingPlan` is returned as it is.

    Returns:
        The `CountingPlan`.

    Raises:
        InputError: The file cannot be read, or is no valid plan.

    Example:
        >>> plan = find_plan(simulate("paper-8", 1e4, seed=1))
        >>> plan.save("plan.toml")
        >>> load_plan("plan.toml") == plan
        True
    """
    if isinstance(plan, CountingPlan):
        return plan
    from reconstruction.counting.plan_files import read_plan

    return CountingPlan(**read_plan(plan))
