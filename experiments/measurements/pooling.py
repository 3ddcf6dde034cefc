"""Add the counts of several files, if they are of the same detector at the same rate."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from experiments.measurements.reading import Read
from reconstruction import Counted, InputError, Measurement
from reconstruction.base.findings import note, warnings_about
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming

_SAME_PERIOD = 1e-4  # relative; a laser drifts less than this between two runs


def _why_windows_differ(first: Counted, other: Counted) -> str | None:
    mine, theirs = (c.layout.bins + c.layout.heralds for c in (first, other))
    if [window.channel for window in mine] != [window.channel for window in theirs]:
        return "its bins lie on other channels"
    edges = np.array([[(b.start_ns, b.stop_ns) for b in windows] for windows in (mine, theirs)])
    if not (first.has_sync and other.has_sync):
        edges -= edges[:, :1].mean(axis=2, keepdims=True)
    middles = edges.mean(axis=2)[::-1]
    if len(
        apart := np.flatnonzero(((middles < edges[..., 0]) | (middles > edges[..., 1])).any(axis=0))
    ):
        return f"it has the bin {theirs[apart[0]]} in place of {mine[apart[0]]}"
    return None


def _why_different(first: Read, other: Read) -> str | None:
    bins, other_bins = (read.measurements[0].counts.bins for read in (first, other))
    if first.is_steady != other.is_steady:
        return "the light of one is steady, and that of the other is not"
    if bins != other_bins:
        return f"it has {other_bins} bins in place of {bins}"
    if not first.counted or not other.counted:
        return "one holds tags and the other counts" if first.counted or other.counted else None
    period, other_period = first.counted.period_ns, other.counted.period_ns
    is_pulsed = not (heralds := first.counted.counts.heralds) or heralds.is_pulsed
    if is_pulsed and abs(other_period / period - 1) > _SAME_PERIOD:
        return f"its period is {other_period:.7g} ns in place of {period:.7g} ns"
    return _why_windows_differ(first.counted, other.counted)


def pooled(files: Iterable[Read]) -> Read:
    """One measurement. It keeps a setup only if all files have the same bench."""
    first, total, labels, warnings, setup = None, None, [], [], None
    paths, delays = list[PathLike](), []
    for read in files:
        paths += read.paths
        delays.append(read.delays)
        if first is None:
            first, setup = read, read.setup
        if why := _why_different(first, read):
            raise InputError(
                f"cannot pool {read.name} with {first.name}: {why}; analyse them one by one"
            )
        if setup and not (read.setup and read.setup.bench == setup.bench):
            setup = None
        for measurement in read.measurements:
            with naming(read.name):
                total = measurement.counts if total is None else total + measurement.counts
            labels.append(measurement.label)
            warnings += warnings_about(read.name, measurement.warnings)
    if first is None or total is None:
        raise InputError("there are no files to pool")
    heading = note("pooled", f"Pooled from {len(labels)} measurements, with the notes of the first")
    notes = (*[heading] * (len(labels) > 1), *first.measurements[0].notes)
    label = labels[0] + f" and {len(labels) - 1} more" * (len(labels) > 1)
    plan = first.measurements[0].plan
    measurement = Measurement(total, label, None, notes, tuple(dict.fromkeys(warnings)), plan)
    counted = first.counted and replace(first.counted, counts=total)
    summed = reduce(add, delays) if all(delays) else None
    return Read(label, [measurement], setup, counted, tuple(paths), summed, first.is_steady)
