"""Feed the words of a run to all the accumulators. Pulses without a word cost nothing."""

from dataclasses import replace

import numpy as np

from reconstruction.base.turns import Step, Steps
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import ClickPairs, LagTable
from reconstruction.tallies.far_lags import SideLagCounter
from reconstruction.tallies.first_clicks import FirstClickCounter
from reconstruction.tallies.guard import Guard
from reconstruction.tallies.lags import LagCounter, count_sides
from reconstruction.tallies.patterns import PatternCounter
from reconstruction.tallies.tables import TableCounter
from reconstruction.tallies.words import SIDE_SHIFT, Overlap, Words, is_wide


class Tally:
    """The clicks and the verdict's tables of an unbroken run of pulses, from `first_pulse` on.

    The whole run began at `origin`. A `VETO` covers `veto_pulses`.
    """

    def __init__(
        self,
        detectors: tuple[int, ...],
        *,
        has_sides: bool,
        veto_pulses: int = 0,
        first_pulse: int = 0,
        origin: int = 0,
        by_herald: bool = False,
    ) -> None:
        self.first_pulse = self.stop_pulse = first_pulse
        self._clicks, self.overlap = PatternCounter(detectors, origin), Overlap()
        self._guard = Guard(detectors, veto_pulses, first_pulse, origin)
        self._tables = TableCounter(detectors, by_herald) if has_sides else None
        self._side_lags, self._side_clicks = LagCounter(2, SIDE_SHIFT), np.zeros(3, np.int64)

    def add(self, words: Words, stop_pulse: int) -> Steps[tuple[Words, list[tuple[Words, int]]]]:
        """All the words before `stop_pulse`. Returns those of the run, and their `Overlap.parts`."""
        yield Step.IN_TURN
        self.stop_pulse = stop_pulse = max(stop_pulse, self.stop_pulse)
        ranks = self._guard.ranks(words, stop_pulse)
        if self._tables:
            self._tables.add(words._replace(pulses=ranks), self._guard.guarded_before(stop_pulse))
        words = words.at(slice(words.pulses.searchsorted(self.first_pulse), None))
        yield Step.IN_TURN
        self._clicks.add(words)
        parts = self.overlap.parts(words)
        if self._tables:
            self._side_lags.add(parts)
            self._side_clicks += count_sides(words.flags, SIDE_SHIFT)
        return words, parts

    def finish(self) -> tuple[ClickCounts, LagTable | None]:
        """The counts, and the lags of the two sides."""
        run, sides, tables = (self.first_pulse, self.stop_pulse), None, None
        counts = self._clicks.finish(*run)
        if self._tables:
            a, b, both = self._side_clicks.tolist()
            sides = self._side_lags.table([[a, both], [both, b]], self.overlap, *run)
            tables = self._tables.finish(
                (both, int(sides.pairs[1, 1, 0]), int(sides.pairs[1, 0, 1]))
            )
        live = self._guard.live_counts(counts, self.stop_pulse)
        return replace(counts, coincidences=tables, live=live), sides


class TimedTally:
    """A `Tally` of words that come from time tags. It adds the evidence for the verdict's rule.

    One that is `lean` keeps only the lags of the two sides, which suffice where nothing alarms.
    """

    def __init__(self, tally: Tally, layout: BinLayout, period_ps: float, *, lean: bool) -> None:
        self._tally, self._layout, self._period_ps = tally, layout, period_ps
        has_sides = len(layout.channels) > 1 and layout.spans_for(period_ps)
        self._bin_lags = None if lean or is_wide(layout.bins) else LagCounter(len(layout.bins), 0)
        self._firsts = FirstClickCounter(layout, period_ps) if has_sides and not lean else None
        self._far_lags = None if lean else SideLagCounter(layout.detectors, tally.first_pulse)

    def add(self, words: Words, stop_pulse: int) -> Steps[None]:
        words, parts = yield from self._tally.add(words, stop_pulse)
        yield Step.IN_TURN
        if self._bin_lags:
            self._bin_lags.add(parts)
        yield Step.IN_TURN
        if self._firsts:
            self._firsts.add(words, parts)
        yield Step.IN_TURN
        if self._far_lags:
            self._far_lags.add(words)

    def finish(self, tags: int | None, stray_tags: int) -> ClickCounts:
        """Where the number of all `tags` is not known, each click is taken for one."""
        (counts, sides), tally = self._tally.finish(), self._tally
        if tags is None:
            tags = stray_tags + int(counts.clicks @ np.arange(counts.bins + 1))
        run = tally.overlap, tally.first_pulse, tally.stop_pulse
        pairs = ClickPairs(
            self._layout,
            self._period_ps,
            bins=self._bin_lags.table(counts.pairs, *run) if self._bin_lags else None,
            sides=sides,
            first_clicks=self._firsts.finish(counts.pulses) if self._firsts else None,
            tags=tags,
            stray_tags=stray_tags,
            side_lags=self._far_lags.finish(counts) if self._far_lags else None,
        )
        return replace(counts, doubts=self._layout.doubts, click_pairs=pairs)
