"""The tables that the verdict tests, and why some counts have none."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from reconstruction.records.click_counts import ClickCounts, pattern_sides
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.questions import QuestionTables
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.statistics.runs import distinct_runs

AND_GATE = 0.75  # the g2 of steady laser light, if three pulses of equal length must overlap


def is_from_gates(counts: ClickCounts) -> bool:
    """Whether the counts are a table of counters behind AND gates."""
    return bool(counts.heralds and not counts.timed and not counts.heralds.is_pulsed)


def _of_patterns(run: ClickCounts) -> Coincidences:
    assert run.patterns is not None and run.detectors
    table = run.patterns @ (pattern_sides(run.detectors)[:, None] == np.arange(4))
    further = QuestionTables.of_patterns(run.patterns[None], run.detectors)
    return replace(Coincidences.of_table(*table), further=further)


def tables_of(counts: ClickCounts) -> Coincidences | str:
    """The tables to test, or why there are none."""
    if not counts.pulses:
        return NO_PULSES
    if counts.pairs is None:
        return (
            "a click histogram proves nothing about an unknown device, since laser light that "
            "reaches only one bin looks like a single photon; record time tags or click patterns"
        )
    if counts.detectors is None:
        return "it is not known which bins share a detector; give their number with --detectors"
    if len(set(counts.detectors)) < 2:
        return (
            "on one detector, dead time looks like antibunching; split the light onto two detectors"
        )
    if counts.coincidences is not None:
        return counts.coincidences
    if counts.timed or counts.patterns is None:
        return (
            "a detector still receives one pulse when the next begins; lower the repetition rate "
            "or shorten the loops"
        )
    return reduce(add, map(_of_patterns, distinct_runs(counts)))


def why_uninformative(tables: Coincidences) -> str | None:
    neither, only_a, only_b, both = tables.table
    if not tables.pulses:
        return "no pulse found all detectors alive; attenuate the light"
    among = f"of the {tables.pulses:,} pulses that found all detectors alive"
    if not min(only_a, only_b) + both:
        return f"one side clicked in none {among}; check the bins, or use more light or pulses"
    if not min(only_a, only_b) + neither:
        return f"one side clicked in each {among}; attenuate the light"
    return None
