"""Add up a record that gives the pattern of every pulse, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_counts import MAX_PATTERN_BINS, ClickCounts, detector_of_bins
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences, block_rows
from reconstruction.records.doubts import Doubt
from reconstruction.records.sides import on_side_b
from reconstruction.records.stretches import MAX_STRETCHES, Stretches, stretch_length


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


class _Blocks:
    """The verdict's tables, one for each block of pulses."""

    def __init__(self, detectors: Sequence[int]) -> None:
        self._sides = on_side_b(detectors).astype(np.int64)
        self._margins = np.zeros((BLOCK_PULSES + 1, BLOCK_PULSES + 1), np.int64)
        self._open = np.zeros((2, 0), np.bool_)  # whether A and B clicked, in the unfinished block
        self._last = np.zeros((2, 1), np.bool_)
        self._neighbours = np.zeros(3, np.int64)

    def add(self, clicks: Clicks) -> None:
        lit = np.zeros((2, clicks.pulses), np.bool_)
        lit[self._sides[clicks.bin], clicks.pulse] = True
        (a, b), (a_before, b_before) = lit, np.hstack([self._last, lit[:, :-1]])
        self._neighbours += np.count_nonzero([a & b, a & b_before, b & a_before], axis=1)
        self._last, lit = lit[:, -1:], np.hstack([self._open, lit])
        whole = lit.shape[1] // BLOCK_PULSES * BLOCK_PULSES
        np.add.at(self._margins, tuple(lit[:, :whole].reshape(2, -1, BLOCK_PULSES).sum(axis=2)), 1)
        self._open = lit[:, whole:]

    def tables(self) -> Coincidences:
        rows = block_rows(self._margins, (self._open.shape[1], *self._open.sum(axis=1)))
        both, a_later, b_later = self._neighbours.tolist()
        unfinished = int(self._open.all(axis=0).sum())
        return Coincidences(rows, both, (both, a_later, b_later), both_unfinished=unfinished)


class _Stretches:
    """The sums over successive stretches, which double in length as the record grows."""

    def __init__(self, detectors: Sequence[int]) -> None:
        self._ranks, self._pulses = np.unique(detectors, return_inverse=True)[1], 0
        self._all = Stretches.empty(len(detectors))

    def add(self, clicks: Clicks, per_pulse: Integers) -> None:
        first, bins = self._pulses, len(self._ranks)
        self._pulses += clicks.pulses
        length = stretch_length(self._pulses)
        if length > self._all.length or not first:
            self._all = self._all.regrouped(length, MAX_STRETCHES)
        sums, row = self._all.sums, np.arange(first, self._pulses) // length
        np.add.at(sums, (row, per_pulse), 1)
        np.add.at(sums, (row[clicks.pulse], bins + 1 + clicks.bin), 1)
        # Each of a detector's m clicks, of k in the pulse, pairs with k − m on other detectors.
        keys, own = np.unique(clicks.pulse * bins + self._ranks[clicks.bin], return_counts=True)
        pulse = keys // bins
        twice = np.bincount(row[pulse], own * (per_pulse[pulse] - own), MAX_STRETCHES)
        sums[:, -1] += twice.astype(np.int64) // 2

    def used(self) -> Stretches:
        return Stretches(self._all.length, self._all.sums[: -(-self._pulses // self._all.length)])


class _Patterns:
    def __init__(self, bins: int) -> None:
        self._counts = np.zeros(2**bins, np.int64)

    def add(self, clicks: Clicks, per_pulse: Integers) -> None:
        patterns = np.bincount(clicks.pulse, 1 << clicks.bin, len(per_pulse)).astype(np.int64)
        self._counts += np.bincount(patterns, minlength=len(self._counts))

    def counts(self) -> ClickCounts:
        return ClickCounts.from_patterns(self._counts)


class _ManyBins:
    """The tallies that stand in for whole patterns."""

    def __init__(self, bins: int) -> None:
        self._clicks, self._squares = np.zeros(bins + 1, np.int64), np.zeros(bins)
        self._pairs = np.zeros((bins, bins), np.int64)

    def add(self, clicks: Clicks, per_pulse: Integers) -> None:
        from scipy.sparse import csr_array

        bins = len(self._squares)
        self._clicks += np.bincount(per_pulse, minlength=bins + 1)
        self._squares += np.bincount(clicks.bin, per_pulse[clicks.pulse] ** 2, bins)
        entries = np.ones(len(clicks.bin), np.int64), (clicks.pulse, clicks.bin)
        lit = csr_array(entries, shape=(clicks.pulses, bins))
        pairs = (lit.T @ lit).tocoo()
        self._pairs[pairs.row, pairs.col] += pairs.data

    def counts(self) -> ClickCounts:
        return ClickCounts(self._clicks, self._pairs, self._squares)


def count_pulses(record: PulseRecord, detectors: int | None) -> ClickCounts:
    """With the detectors known, the order of the pulses also gives blocks and stretches."""
    of_bins = detector_of_bins(detectors, record.bins)
    tally = (_ManyBins if record.bins > MAX_PATTERN_BINS else _Patterns)(record.bins)
    stretches = _Stretches(of_bins) if of_bins else None
    blocks = _Blocks(of_bins) if of_bins and len(set(of_bins)) > 1 else None
    for clicks in record.parts:
        if clicks.pulses:
            per_pulse = np.bincount(clicks.pulse, minlength=clicks.pulses)
            tally.add(clicks, per_pulse)
            if stretches:
                stretches.add(clicks, per_pulse)
            if blocks:
                blocks.add(clicks)
    counts = tally.counts()
    if not counts.pulses:
        raise InputError("the file holds no whole pattern; it is empty or cut off")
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
        blocks.tables() if blocks else None,
        stretches=stretches.used() if stretches else None,
        doubts=frozenset([] if counts.clicks[0] else [Doubt("no empty pulses", "the list")]),
    )
