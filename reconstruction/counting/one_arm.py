"""Count the tags of one arm, over an unbroken run of pulses."""

from typing import NamedTuple

from reconstruction.base.turns import Step, Steps, at_once
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.marks import WordMaker
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.tallies.tally import Tally, TimedTally


class Extent(NamedTuple):
    """Which pulses are counted, and how thoroughly."""

    period_ps: float
    first_pulse: int = 0
    origin: int = 0  # where the whole run began, if lost stretches have broken it
    lean: bool = False  # as in `TimedTally`


def timed_tally(
    layout: BinLayout, extent: Extent, veto_pulses: int, by_herald: bool = False
) -> TimedTally:
    tally = Tally(
        layout.detectors,
        has_sides=len(layout.channels) > 1 and layout.spans_for(extent.period_ps) is not None,
        veto_pulses=veto_pulses,
        first_pulse=extent.first_pulse,
        origin=extent.origin,
        by_herald=by_herald,
    )
    return TimedTally(tally, layout, extent.period_ps, lean=extent.lean)


class OneArm:
    def __init__(self, layout: BinLayout, extent: Extent) -> None:
        self.words = WordMaker(layout, extent.period_ps, has_firsts=not extent.lean)
        self.tally = timed_tally(layout, extent, self.words.veto_pulses)
        self.earliest, self.latest = self.words.earliest, self.words.latest

    def add(self, tags: PlacedTags, known_pulses: int) -> Steps[None]:
        """No pulse from `known_pulses` on is counted yet, as it may not exist."""
        yield Step.IN_TURN
        self.words.add(tags)
        complete = min(known_pulses, int(tags.pulses[-1]) + self.earliest)
        yield from self.tally.add(self.words.take(complete), complete)

    def finish(self, stop_pulse: int) -> ClickCounts:
        """The counts of all pulses before `stop_pulse`."""
        at_once(self.tally.add(self.words.take(stop_pulse), stop_pulse))
        return self.tally.finish(self.words.tags, self.words.stray_tags)
