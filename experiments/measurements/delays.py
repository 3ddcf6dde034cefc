"""When a measurement gets its coincidence histogram, and what becomes of a file of steady light."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from experiments.measurements.reading import Read, Reading
from experiments.running.progress import Progress, followed
from reconstruction import ClickCounts, G2ByDelay, InputError, Measurement, TagStream, Undefined
from reconstruction.base.errors import SteadyLight
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming
from reconstruction.statistics.delays import DelayAxis, Normalisation

if TYPE_CHECKING:
    from reconstruction import CountingPlan

Delays = bool | float | tuple[float, float] | str | None


@dataclass(frozen=True)
class DelaysWanted:
    """The arguments `delays` and `normalise` of `analyze_files`, checked."""

    delays: Delays
    normalise: Normalisation

    def __post_init__(self) -> None:
        DelayAxis.parse(self.delays, self.normalise)

    @property
    def axis(self) -> DelayAxis:
        return DelayAxis.parse(self.delays, self.normalise)

    @property
    def options(self) -> dict[str, Any]:
        widths = [width for width in (self.axis.range_ns, self.axis.bin_ns) if width]
        return {
            "delays": widths,
            "normalise": None if self.normalise == "chance" else self.normalise,
        }

    def of(
        self, stream: TagStream, plan: "CountingPlan | SteadyLight", progress: Progress
    ) -> G2ByDelay | None:
        """It takes a second pass through the tags, so it is made unasked only where it leads."""
        from reconstruction.histograms import delay_histogram

        is_wanted = bool(self.delays) or isinstance(plan, SteadyLight)
        if self.delays is None and not isinstance(plan, SteadyLight):
            is_wanted = len(plan.bins) == len(plan.layout.channels) == 2 and not plan.heralds
        if not is_wanted:
            return None
        found = delay_histogram(followed(stream, "Pairing the tags", progress), plan, self.axis)
        return self._or_refusal(found)

    def _or_refusal(self, found: G2ByDelay | Undefined) -> G2ByDelay | None:
        if isinstance(found, Undefined) and self.axis.range_ns:
            raise InputError(
                f"there is no coincidence histogram: {found.reason}; leave out --delays"
            )
        return None if isinstance(found, Undefined) else found

    def read(self, path: PathLike, reading: Reading, progress: Progress) -> Read:
        """What a file gives, with its histogram."""
        with naming(path):
            try:
                read = reading.read(path, progress)
            except SteadyLight as steady:
                return self._read_steady(path, reading.open(path), steady, progress)
            if not (read.counted and read.counted.plan):
                return read._replace(delays=self._or_refusal(Undefined("it takes time tags")))
            if self.delays is False:
                return read
            return read._replace(delays=self.of(reading.open(path), read.counted.plan, progress))

    def _read_steady(
        self, path: PathLike, stream: TagStream, steady: SteadyLight, progress: Progress
    ) -> Read:
        name, delays = Path(path).name, self.of(stream, steady, progress)
        nothing = ClickCounts(np.zeros(len(steady.channels) + 1, np.int64), timed=True)
        counts = replace(nothing, detectors=tuple(steady.channels)).doubted(stream.doubts)
        measurement = Measurement(counts, name, None, tuple(stream.notes), tuple(stream.warnings))
        return Read(name, [measurement], None, None, (path,), delays, is_steady=True)
