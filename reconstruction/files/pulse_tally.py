"""Add up a record that gives the pattern of every pulse, in order."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.base.turns import at_once
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_counts import ClickCounts, detector_of_bins
from reconstruction.records.doubts import Doubt
from reconstruction.tallies.tally import Tally
from reconstruction.tallies.words import Words


class Clicks(NamedTuple):
    """Successive pulses. Click i fell in pulse `pulse[i]` of them, and in bin `bin[i]`."""

    pulses: int
    pulse: Integers
    bin: Integers


@dataclass(frozen=True)
class PulseRecord:
    """A file with one pattern for each pulse. Reading it adds to the warnings."""

    bins: int
    parts: Iterator[Clicks]
    warnings: list[Finding]


def check_bins(found: int, given: int | None) -> None:
    if not 1 <= found <= MAX_BINS:
        raise InputError(
            f"each pattern has {found:,} bins, but the limit is 1 to {MAX_BINS:,}; a row must be a "
            "pulse and a column a bin, so transpose the data if it is the other way round"
        )
    if given not in (None, found):
        raise InputError(
            f"each row is the pattern of one pulse in {found} bins, but --bins or the setup says "
            f"{given}; correct that, or leave out any column that is no bin"
        )


def count_pulses(record: PulseRecord, detectors: int | None) -> ClickCounts:
    """With the detectors known, the order of the pulses also gives blocks and stretches."""
    of_bins = detector_of_bins(detectors, record.bins)
    assumed = of_bins or (1,) * record.bins
    tally, pulses = Tally(assumed, has_sides=len(set(assumed)) > 1), 0
    for clicks in record.parts:
        order = np.argsort(clicks.pulse, kind="stable")
        words = Words.of_clicks(
            pulses + clicks.pulse[order], clicks.bin[order].astype(np.int64), assumed
        )
        at_once(tally.add(words, pulses := pulses + clicks.pulses))
    if not pulses:
        raise InputError("the file holds no whole pattern; it is empty or cut off")
    counts, _ = tally.finish()
    if not counts.clicks[0]:
        record.warnings.append(
            warning(
                "no-empty-pulses",
                "no pulse is empty",
                "if the pulses without a click were left out, any light looks nonclassical, so "
                "give them a row too",
            )
        )
    return ClickCounts(
        *counts.tallies,
        counts.patterns,
        of_bins,
        counts.coincidences,
        stretches=counts.stretches if of_bins else None,
        doubts=frozenset([] if counts.clicks[0] else [Doubt("no empty pulses", "the list")]),
    )
