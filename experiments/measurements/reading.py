"""How a file becomes measurements: what the user says of it, and what it says itself."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import reconstruction
import simulator  # it loads at the first use, which a file without a setup never makes
from experiments.running.progress import QUIET, Progress, followed
from reconstruction import (
    BinLayout,
    ClickCounts,
    InputError,
    Measurement,
    TagStream,
    file_format,
    read_counts,
    read_tags,
)
from reconstruction.base.findings import note
from reconstruction.files.atomic import PathLike
from reconstruction.files.formats import COUNTS
from reconstruction.files.text import naming
from reconstruction.records.bins import Heralds, parse_heralds

# The counting of tags is imported where it is used, so that a table of counts starts quickly.
if TYPE_CHECKING:
    from reconstruction import Counted, CountingPlan, G2ByDelay
    from reconstruction.discovery.given import Given, SyncChannel
    from simulator import Setup


def adopted_setup(stream: TagStream) -> Setup | None:
    """The setup stored with the tags. A PTU file is read as a lab's, and its setup only vouches."""
    is_adopted = stream.setup and not stream.format.startswith("ptu")
    return simulator.Setup.from_toml(stream.setup or "") if is_adopted else None


def _with_bench(stream: TagStream) -> TagStream:
    """Older files hold their setup without its fingerprint. One that is damaged vouches for nothing."""
    with suppress(InputError):
        if stream.setup and not stream.bench:
            return replace(stream, bench=simulator.Setup.from_toml(stream.setup).bench)
    return stream


class Read(NamedTuple):
    """What one file gave."""

    name: str
    measurements: list[Measurement]
    setup: Setup | None  # that describes them
    counted: Counted | None  # None: it is a table, or steady light
    paths: tuple[PathLike, ...] = ()
    delays: G2ByDelay | None = None
    is_steady: bool = False


@dataclass(frozen=True)
class Reading:
    """How to read files. What is left as None is found from each file.

    Attributes:
        setup: A setup that gives the bins, the efficiency and the response.
        windows: The bins, each as "CHANNEL:START_NS:STOP_NS", or a `BinLayout`. One string
            of `--bin` options, as a warning prints it, will do too.
        heralds: The herald's channels or windows.
        counting_plan: A `CountingPlan` or its file, in place of all options on how to count.
        period_ns: This and the other fields are those of `count_clicks`, `read_tags` and
            `read_counts`.

    Example:
        >>> seed = simulate_to_file("down-conversion", 1e5, "pairs.ptu", seed=1)
        >>> [result] = analyze_files("pairs.ptu", Reading(heralds=[3]))
        >>> result.verdict.result
        'nonclassical'
    """

    setup: Setup | PathLike | None = None
    windows: Sequence[str] | BinLayout = ()
    sync_channel: SyncChannel = None  # "none": no sync was recorded
    period_ns: float | None = None
    guard_ns: float | None = None
    format: str | None = None
    bins: int | None = None  # of a count table
    detectors: int | None = None  # of a pattern table
    heralds: Heralds = ()
    herald_clicks: int | None = None
    pick_every: int | None = None
    tick_ps: float | None = None  # the unit of a text file's times
    jobs: int = 1  # cores for one file
    counting_plan: CountingPlan | PathLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.bins, str | Sequence | BinLayout):
            raise InputError("bins is the number of bins of a table; give their times as windows=")
        if self.setup is not None:
            object.__setattr__(self, "setup", simulator.load_setup(self.setup))
        if self.windows and not isinstance(self.windows, BinLayout):
            object.__setattr__(self, "windows", BinLayout.parse(self.windows))
        object.__setattr__(self, "heralds", parse_heralds(self.heralds))
        if self.counting_plan is not None:
            object.__setattr__(self, "counting_plan", reconstruction.load_plan(self.counting_plan))

    @property
    def options(self) -> dict[str, Any]:
        """What was given, for a result's provenance. The setup is the text of its file."""
        given = {
            name: np.asarray(x).item()
            for name, x in vars(self).items()
            if isinstance(x, Real | str)
        }
        windows = self.windows.bins if isinstance(self.windows, BinLayout) else ()
        setup = self.setup_of(None)
        plan = reconstruction.load_plan(self.counting_plan) if self.counting_plan else None
        return given | {
            "jobs": None,  # the result is the same for any
            "bin": list(map(str, windows)),
            "herald": list(map(str, parse_heralds(self.heralds))),
            "setup": setup and setup.to_toml(),
            "plan": plan and plan.to_dict() | {"lag_trials": plan.layout.lag_trials},
        }

    def open(self, path: PathLike) -> TagStream:
        return read_tags(path, self.format, tick_ps=self.tick_ps)

    def setup_of(self, stream: TagStream | None) -> Setup | None:
        """The setup that was named or, if no bins were either, the one stored with the tags."""
        if self.setup is not None and isinstance(self.setup, simulator.Setup):
            return self.setup
        return adopted_setup(stream) if stream and not self.windows else None

    def plan(self, stream: TagStream) -> tuple[BinLayout | None, Given]:
        """The layout, and all that is known before the tags are read."""
        from reconstruction.discovery.given import Given

        setup = None if self.counting_plan else self.setup_of(stream)
        layout = setup.layout if setup else None
        if isinstance(self.windows, BinLayout):
            layout = self.windows
            if setup:
                layout = replace(
                    layout,
                    guard_ns=setup.layout.guard_ns,
                    may_paralyze=setup.layout.may_paralyze,
                    pick_every=setup.layout.pick_every,
                    heralds=layout.heralds or setup.layout.heralds,
                )
        needs_sync, period_ns = bool(setup) and self.period_ns is None, self.period_ns
        if setup and needs_sync:
            period_ns = setup.apparatus.laser_period_ps / 1000
        arms = self.heralds, self.herald_clicks
        given = Given(
            layout, self.sync_channel, period_ns, self.guard_ns, *arms, self.pick_every, needs_sync
        )
        return given.layout, given

    def count(
        self, stream: TagStream, *, keeps_arrivals: bool = True, lean: bool = False
    ) -> Counted:
        layout, given = self.plan(stream)
        plan = reconstruction.load_plan(self.counting_plan) if self.counting_plan else None
        counter = reconstruction.ClickCounter(
            layout, **given.keywords, keeps_arrivals=keeps_arrivals, plan=plan
        )
        return counter.count(
            _with_bench(stream), needs_sync=given.needs_sync, jobs=self.jobs, lean=lean
        )

    def control(self, path: PathLike, signal: Counted | None, progress: Progress) -> ClickCounts:
        """The counts of a control run, by the signal's plan. Those of a table are added up."""
        with naming(path):
            if (file_format(path, self.format) == COUNTS) != (signal is None):
                raise InputError("the control and the signal must both be tags, or both be tables")
            if signal is None:
                return reduce(operator.add, (row.counts for row in self.measure(path)[0]))
            stream = followed(self.open(path), f"Reading {Path(path).name}", progress)
            counter = reconstruction.ClickCounter(plan=signal.plan)
            return counter.count(stream, jobs=self.jobs, is_control=True).counts

    def _counts(self, path: PathLike, setup: Setup | None) -> list[Measurement]:
        """The setup's bins fill in only where the table cannot say, so that a mismatch shows."""
        if setup is None:
            return read_counts(path, bins=self.bins, detectors=self.detectors)
        detectors = setup.network.detectors if self.detectors is None else self.detectors
        try:
            return read_counts(path, bins=self.bins, detectors=detectors)
        except InputError:
            return read_counts(
                path, bins=setup.bins if self.bins is None else self.bins, detectors=detectors
            )

    def measure(
        self, path: PathLike, progress: Progress = QUIET
    ) -> tuple[list[Measurement], Setup | None]:
        """A file's measurements, and the setup that describes them, if any."""
        return self.read(path, progress)[1:3]

    def read(self, path: PathLike, progress: Progress = QUIET) -> Read:
        counted = None
        with naming(path):
            if file_format(path, self.format) == COUNTS:
                setup = self.setup_of(None)
                found = self._counts(path, setup)
                if self.tick_ps is not None:
                    raise InputError(
                        "--tick-ps is the unit of time tags, and this file holds counts"
                    )
                if self.counting_plan:
                    raise InputError("--plan says how to count tags, and this file holds counts")
                if self.heralds or self.herald_clicks is not None:
                    raise InputError(
                        "--herald and --herald-clicks need time tags; a table of counters such as "
                        "NG,NGT,NGR,NGTR is heralded already"
                    )
            else:
                stream = self.open(path)
                setup = self.setup_of(stream)
                counted = self.count(followed(stream, f"Reading {Path(path).name}", progress))
                notes = [note("setup-of-file", "Setup taken from the file")] * bool(
                    setup and not self.setup
                )
                told = (*notes, *counted.notes), counted.warnings
                found = [Measurement(counted.counts, Path(path).name, None, *told, counted.plan)]
            expected = self.bins or (setup.bins if setup else None)
            if expected not in (None, found[0].counts.bins):
                raise InputError(
                    f"it has {found[0].counts.bins} bins, but --bins or the setup says {expected}"
                )
        return Read(Path(path).name, found, setup, counted, (path,))
