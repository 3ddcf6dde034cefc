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

_TASK = "Pairing the tags"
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

    def of(self, stream: TagStream, plan: "CountingPlan", progress: Progress) -> G2ByDelay | None:
        """It takes a second pass through the tags, so it is made unasked only where it leads."""
        leads = len(plan.bins) == len(plan.layout.channels) == 2 and not plan.heralds
        if not (self._is_asked or (self.delays is None and leads)):
            return None
        from reconstruction.histograms import planned_delays

        return self._or_refusal(planned_delays(followed(stream, _TASK, progress), plan, self.axis))

    @property
    def _is_asked(self) -> bool:
        return bool(self.delays) or self.normalise != "chance"

    def _or_refusal(self, found: G2ByDelay | Undefined) -> G2ByDelay | None:
        if isinstance(found, Undefined) and self.axis.range_ns:
            raise InputError(
                f"there is no coincidence histogram: {found.reason}; leave out --delays"
            )
        return None if isinstance(found, Undefined) else found

    def read(self, path: PathLike, reading: Reading, progress: Progress) -> Read:
        """What a file gives. Steady light gets its histogram from `with_steady`, once it is pooled."""
        with naming(path):
            try:
                read = reading.read(path, progress)
            except SteadyLight as steady:
                nothing = np.zeros(len(steady.channels) + 1, np.int64)
                counts = ClickCounts(nothing, detectors=tuple(steady.channels), timed=True)
                name = Path(path).name
                return Read(name, [Measurement(counts, name)], None, None, (path,), is_steady=True)
            if not (read.counted and read.counted.plan):
                return read._replace(delays=self._or_refusal(Undefined("it takes time tags")))
            if self.delays is False and not self._is_asked:
                return read
            return read._replace(delays=self.of(reading.open(path), read.counted.plan, progress))

    def with_steady(self, read: Read, reading: Reading, progress: Progress) -> Read:
        if not read.is_steady:
            return read
        from reconstruction.histograms import steady_delays

        [measurement], counts = read.measurements, read.measurements[0].counts
        with naming(read.name):
            streams = [followed(reading.open(path), _TASK, progress) for path in read.paths]
            delays = self._or_refusal(steady_delays(streams, counts.detectors or (), self.axis))
        measurement = replace(  # what a file admits to is known once it has been read
            measurement,
            counts=counts.doubted({doubt for stream in streams for doubt in stream.doubts}),
            notes=(*measurement.notes, *streams[0].notes),
            warnings=tuple(text for stream in streams for text in stream.warnings),
        )
        return read._replace(measurements=[measurement], delays=delays)
