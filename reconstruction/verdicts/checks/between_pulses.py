"""The rule's second half: true antibunching shows at one lag only.

Where the other lags are uneven in any way, lag 0 must lie below the lowest of them. The shape of the
unevenness only names the cause.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from reconstruction.base.arrays import Floats
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import LAGS, MAX_LAG, ClickPairs, LagTable, by_lag
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.records.sides import channels_on_b
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.classes import delay_reach
from reconstruction.verdicts.checks.weighing import DECISIVE, Pairs, Suspicion
from reconstruction.verdicts.exact_tails import total_moments

_FEWEST_PAIRS = 3  # expected at each lag; with fewer, a pattern among the lags means nothing
_DISTANCE = np.abs(LAGS)
_OTHERS = LAGS != 0
_WIDTHS = 2 ** np.arange(6)
# Each column picks some lags: those up to a width after lag 0, before it, or on both sides.
_NEAR = 1.0 * np.column_stack(
    [(side > 0) & (side <= width) for width in _WIDTHS for side in (LAGS, -LAGS, _DISTANCE)]
)
_EIGHTHS = 1.0 * np.equal.outer(
    np.sign(LAGS) * ((_DISTANCE + 7) // 8), [-4, -3, -2, -1, 1, 2, 3, 4]
)
_AROUND = 1.0 * (np.isin(np.abs(np.subtract.outer(LAGS, LAGS)), (2, 3, 4, 5)) & _OTHERS[:, None])
# Ripples of every period, each with a trough at lag 0.
_RIPPLES = -np.cos(np.pi * np.outer(LAGS, np.arange(2 * MAX_LAG + 1)) / (2 * MAX_LAG))
_TAPER = (1 - _DISTANCE / (MAX_LAG + 1))[:, None]
# The scatter of a block's mean over its lags, as a share of the scatter at one lag.
_BLOCK_NOISE = math.sqrt(2 / (3 * BLOCK_PULSES))
_NEAREST = _OTHERS & (_DISTANCE <= 2)  # the side peaks of a source that blinks within a few pulses
_FAR = _DISTANCE > MAX_LAG // 2
_ACROSS_PULSES = (
    "coincidences are missing between the clicks of different pulses too, where those lie close in "
    f"time. A dead time shared between the channels does that; {causes.SHARED_REMEDY}"
)
_UNEVEN_LEVEL = 0.006  # the significance level for each kind of unevenness among the lags


def _in_words(lag: int) -> str:
    return "one period" if abs(lag) == 1 else f"{abs(lag)} periods"


def dead_share(click_chances: Floats) -> float:
    """At most how much of a peak at another lag a detector's memory can turn into a dip."""
    return float(min(1.5 * click_chances.max() / max(1 - click_chances.max(), 1e-9), 1))


class LagPairs:
    """The coincidences of the two sides at each of `LAGS`, beside what independent sides would give."""

    def __init__(self, evidence: ClickPairs) -> None:
        assert evidence.sides
        self._evidence, self._table = evidence, evidence.sides
        self._q = q = self._table.click_chances
        seen, by_chance = self._table.pairs, self._table.by_chance
        # Sides that each remember their clicks scatter more widely against each other (Bartlett).
        again = np.diagonal(seen[1:] - by_chance[1:], axis1=1, axis2=2)
        memory = again / np.maximum(self._table.chances[0] * q * (1 - q), 1e-300)
        self.memory = max(1 + 2 * memory.prod(axis=1).sum(), 1)
        self._spread = (1 - q).prod() * self.memory
        mean = by_lag(by_chance, [0], [1])
        self.pairs = Pairs(1.0 * by_lag(seen, [0], [1]), mean, mean * self._spread)
        self.tested = self.same_pulse  # the pairs that the verdict is about

    @property
    def same_pulse(self) -> Pairs:
        return self.pairs.at(MAX_LAG)

    @property
    def _are_enough(self) -> bool:
        return bool(self.same_pulse.mean * self.level >= _FEWEST_PAIRS)

    @cached_property
    def blinks_fast(self) -> bool:
        """Whether the nearest side peaks stand above the far ones, and the light itself does that.

        Cross-talk that comes late raises them too, but not the pairs on one side.
        """
        far = self.pairs.summed(1.0 * _FAR)
        if far.rarer_p(self.pairs.at(_NEAREST)).max() > _UNEVEN_LEVEL:
            return False
        own = np.diagonal(self._table.pairs, axis1=1, axis2=2)
        by_chance = np.diagonal(self._table.by_chance, axis1=1, axis2=2)
        for first in _WIDTHS[:-2].tolist():  # the dead time empties the first few of those
            lags = slice(first, 2 * first + 1)
            across = self.pairs.summed(1.0 * ((first <= _DISTANCE) & (2 * first >= _DISTANCE)))
            ratios = own[lags].sum(axis=0) / np.maximum(by_chance[lags].sum(axis=0), 1e-300)
            half_way = (across.seen / across.mean + far.seen / far.mean) / 2
            if far.rarer_p(across) < _UNEVEN_LEVEL * DECISIVE and ratios.min() > half_way:
                return True
        return False

    @property
    def side_peak_p(self) -> float:
        """For a source that blinks too fast for the verdict's blocks. No classical light is less
        bunched within a pulse than between two (Cauchy-Schwarz)."""
        return (
            float(self.same_pulse.rarer_p(self.pairs.at(_NEAREST)).max()) if self.blinks_fast else 1
        )

    @cached_property
    def level(self) -> float:
        """A lower bound on g2 at lag 0 for classical light, from the side peaks (Cauchy-Schwarz)."""
        seen, mean, _ = self.pairs.at(_NEAREST) if self.blinks_fast else self.pairs.summed(_EIGHTHS)
        surely = seen - 2 * np.sqrt(seen * self._spread)
        return max(float(np.min(surely / np.maximum(mean, 1e-300))), 1.0)

    @property
    def deficit(self) -> float:
        """The `tested` pairs, as a share of what classical light would give."""
        return float(self.tested.seen / max(self.tested.mean * self.floor, 1e-300))

    @cached_property
    def reach(self) -> tuple[float, Pairs]:
        return delay_reach(self._evidence) if self._evidence.first_clicks else (0, Pairs(0, 0, 0))

    @property
    def _close(self) -> Pairs:
        return self.reach[1]

    @property
    def floor(self) -> float:
        """The least that classical light gives of the `tested` pairs, over chance."""
        return self.level

    @cached_property
    def unique_dip_p(self) -> float:
        """The p-value of a dip at lag 0 that nothing at another lag can explain.

        A fault that moves or widens the dip leaves another lag at least half as deep. And where the
        sides are bunched at another lag, a detector's memory can turn that peak into a dip beside
        it, though only as far as the detector is dead after its clicks.
        """
        others = self.pairs.at((_NEAREST if self.blinks_fast else _OTHERS) & (self.pairs.mean > 0))
        if not len(others.seen):
            return 1.0
        peak = max(np.max(others.seen - self.level * others.mean), 0)
        dip = max(np.max(others.mean - others.seen - 2 * np.sqrt(others.variance)), 0)
        below_floor = self._lower_than_p(max(dead_share(self._q) * peak, 2 * dip))
        return float(max(self.same_pulse.rarer_p(others).max(), below_floor))

    @property
    def _low_lags(self) -> Pairs:
        """Where the lags are only faintly uneven, the lowest quarter stands in for the lowest one."""
        ratios = np.where(_OTHERS, self.pairs.seen / np.maximum(self.pairs.mean, 1e-300), np.inf)
        is_low = np.isin(LAGS, LAGS[np.argsort(ratios)[: len(LAGS) // 4]])
        return self.pairs.summed(np.column_stack([_NEAR, is_low]))

    @cached_property
    def _below_low_lags_p(self) -> float:
        return float(self.tested.rarer_p(self._low_lags).max())

    @property
    def _as_main_part(self) -> Pairs:
        """The pairs that size a longer run: a reference that is as noisy in effect halves them."""
        return self.tested.expecting(self.floor / 2)

    def _lower_than_p(self, explained: float) -> float:
        """The p-value of the dip at lag 0, if a fault explains so many missing coincidences."""
        floor = self.floor - explained / max(self.same_pulse.mean, 1e-300)
        return float(self.tested.expecting(max(floor, 0)).shortfall_p())

    @cached_property
    def _peak(self) -> tuple[float, int, bool]:
        """The p-value of a lag that stands above lag 0 and its own surroundings; that lag; and
        whether its mirror image stands out too.
        """
        around = self.pairs.summed(_AROUND)
        signs = np.maximum(around.rarer_p(self.pairs), self.same_pulse.rarer_p(self.pairs))
        excess = self.pairs.seen - around.seen * self.pairs.mean / np.maximum(around.mean, 1e-300)
        highest = int(np.argmax(np.where(_OTHERS, self.pairs.seen, -1)))
        is_mirrored = excess[-1 - highest] > max(excess[highest] / 2, 0)
        return float(signs.min()), int(LAGS[highest]), bool(is_mirrored)

    @cached_property
    def _ripple(self) -> tuple[float, int]:
        """The p-value of a periodic pattern with its trough at lag 0, and its first crest.

        Light that is rightly aligned has its crest there, and so has no negative spectrum.
        """
        excess, variance = self.pairs.seen - self.pairs.mean, self.pairs.variance * self.level
        excess = excess - max(np.sort(excess[_OTHERS])[4:-4].mean(), 0)  # blinking raises all lags
        usual = np.sort(np.abs(excess[_OTHERS]))[-4]  # and one odd lag makes no pattern
        excess = np.where(_OTHERS, excess.clip(-usual, usual), excess)
        sigmas = np.minimum.reduce(
            [
                excess @ shapes / np.sqrt(np.maximum(variance @ shapes**2, 1e-300))
                for shapes in (_RIPPLES * _OTHERS[:, None], _RIPPLES * _TAPER)
            ]
        )
        crest = round(2 * MAX_LAG / max(int(sigmas.argmax()), 1))
        return float(ndtr(-sigmas.max())), crest

    def _suspicion(
        self, check: str, sign: float, text: str, is_ambiguous: bool = False
    ) -> Suspicion:
        sign = sign if self._are_enough else 1.0
        waiver = self.unique_dip_p
        if _UNEVEN_LEVEL * DECISIVE < sign <= _UNEVEN_LEVEL:
            waiver = min(waiver, self._below_low_lags_p)
        return Suspicion(check, sign, _UNEVEN_LEVEL, waiver, lambda: text, is_ambiguous)

    def suspicions(self, tables: Coincidences) -> list[Suspicion]:
        warned = self._suspicion(causes.CABLE, 1.0, causes.MISALIGNED)
        sign = _UNEVEN_LEVEL * DECISIVE if tables.is_misaligned else 1
        return [
            *self._late_cable(),
            self._late_crosstalk(),
            *self._bunched_in_blocks(tables),
            *self._wide_dip(),
            warned._replace(sign=sign, tested=self._as_main_part),
        ]

    def _shift_advice(self, lag: int) -> str:
        layout, period_ps = self._evidence.layout, self._evidence.period_ps
        side_b = channels_on_b(layout.channels)
        return (
            f"move the windows of channel {', '.join(map(str, side_b))} by "
            f"{lag * period_ps / 1000:+.6g} ns (with --bin, or the setup's cable_delay_ns)"
        )

    def _late_cable(self) -> list[Suspicion]:
        """The sides then see different pulses, and the light's own pattern is off lag 0."""
        (peak, lag, is_mirrored), (ripple, crest) = self._peak, self._ripple
        further = " or further" if abs(lag) > MAX_LAG - 4 else ""
        one_peak = (
            f"the coincidences peak {_in_words(lag)} from the same pulse, as when a cable delays a "
            f"detector; {self._shift_advice(lag)}{further}. Cross-talk that comes so late does that too"
        )
        periodic = (
            f"the coincidences rise and fall with the lag, and peak {_in_words(crest)} from the same "
            f"pulse, as when a cable delays a detector; {self._shift_advice(crest)} or as far the "
            "other way"
        )
        # A slow ripple also takes from the neighbouring pulses, as paralysis does.
        rippling = self._suspicion(causes.CABLE, ripple * MAX_LAG, periodic, crest > 2)
        # An emitter that blinks fast looks alike, but its trough can lie above chance.
        is_above_chance = bool(self.same_pulse.seen > self.same_pulse.mean)
        return [
            rippling._replace(may_be_harmless=is_above_chance),
            self._suspicion(causes.CABLE, 1.0 if is_mirrored else peak * len(LAGS), one_peak),
        ]

    def _late_crosstalk(self) -> Suspicion:
        peak, lag, is_mirrored = self._peak
        is_periodic = self._ripple[0] < DECISIVE**2
        mirrored = (
            f"each detector clicks too often {_in_words(lag)} after the other, as with cross-talk "
            "that comes late; filter out the detectors' breakdown flash, or lower the repetition "
            "rate until it falls into its own pulse"
        )
        is_echo = is_mirrored and not is_periodic
        return self._suspicion(causes.CROSSTALK, peak * len(LAGS) if is_echo else 1, mirrored)

    def _bunched_in_blocks(self, tables: Coincidences) -> list[Suspicion]:
        """Late cross-talk puts clicks of both sides into one block, and so raises what is expected."""
        blocks_mean, variance = total_moments(tables.blocks)
        _, only_a, only_b, both = tables.table
        pooled = (only_a + both) * (only_b + both) / tables.pulses
        bunching = (blocks_mean - pooled) / (_BLOCK_NOISE * math.sqrt(max(variance, 1e-300)))
        guarded = Pairs(both, pooled, variance * pooled / max(blocks_mean, 1e-300))
        bunched = (
            "the detectors click in nearby pulses more often than by chance, as with late "
            "cross-talk, a late cable or blinking, and coincidences within a pulse are not clearly "
            "rarer than at far lags; remove the cause, or take more pulses"
        )
        waiver = min(guarded.expecting(self.floor).shortfall_p(), self.side_peak_p)
        return [Suspicion(causes.CROSSTALK, ndtr(-bunching), 0.05, waiver, lambda: bunched, True)]

    def _close_waiver(self, farthest: Pairs, close: Pairs) -> tuple[float, Pairs]:
        """The p-value of a deficit beyond that of the `close` pairs, and the pairs that it tests."""
        return float(farthest.rarer_p(close)), farthest

    def as_close(self, farthest: Pairs) -> list[Suspicion]:
        """Some pairs of successive pulses lie as close in time as the `farthest` within a pulse."""
        if not self._close.mean:
            return []
        close = self._close.expecting(self.level)
        waiver, tested = self._close_waiver(farthest, close)
        sign = max(close.shortfall_p(), self.tested.expecting(self.floor).shortfall_p())
        return [
            Suspicion(
                causes.SHARED, sign, _UNEVEN_LEVEL, waiver, lambda: _ACROSS_PULSES, tested=tested
            )
        ]

    def _wide_dip(self) -> list[Suspicion]:
        """A paralysed detector passes the guard, and clicks less when the light is brighter.

        That comes from earlier light, so coincidences are missing between pulses too. A shared
        dead time that reaches the next pulse takes nearly all of them.
        """
        near = self.pairs.summed(_NEAR)
        # Light that comes in bursts leaves other lags empty as well, but it fills lag 0.
        is_low = self.tested.seen < self.tested.mean + 3 * self.tested.variance**0.5
        text = (
            "coincidences are also missing between neighbouring pulses, as when a detector is "
            "paralysed or the splitting ratio drifts; attenuate the light until the detectors "
            "count in proportion to it, and fix its polarisation. A cable that is many periods "
            "late can look the same"
        )
        sign = float(near.shortfall_p().min()) * len(_WIDTHS) if is_low else 1.0
        if near.seen[2] < near.mean[2] / 4:
            return [self._suspicion(causes.SHARED, sign, _ACROSS_PULSES)]
        return [self._suspicion(causes.PARALYSIS, sign, text)]

    def short_guard(self) -> list[Suspicion]:
        """Test for a dead time beyond the guard: a live detector clicks at least as often as ever."""
        evidence, guard_ns = self._evidence, self._evidence.layout.guard_ns or 0
        table, cells = evidence.bins, evidence.layout.bins
        if table is None:
            table, cells = self._table, (evidence.spans[0], evidence.spans[-1])
        channel, start, stop = np.transpose([(c.channel, c.start_ns, c.stop_ns) for c in cells])
        i, j = np.nonzero(np.equal.outer(channel, channel))
        lag, q = np.arange(1, MAX_LAG + 1)[:, None], table.click_chances
        gap = lag * evidence.period_ps / 1000 + (start[j] - stop[i])
        mean = table.by_chance[lag, i, j]
        pairs = Pairs(table.pairs[lag, i, j], mean, mean * (1 - q[i]) * (1 - q[j]))
        is_beyond = (gap >= guard_ns) & (mean > 0)
        if not self._are_enough or not is_beyond.any():
            return []
        gap, pairs = gap[is_beyond], pairs.at(is_beyond)
        reaches = gap.min() + evidence.period_ps / 1000 * np.array([0.1, 0.5, 1.1, 3.1, 7.1, 31])
        signs = pairs.summed(1.0 * (gap[:, None] <= reaches)).shortfall_p()
        sign = float(signs.min()) if self.tested.seen < 2 * self.tested.mean else 1.0
        text = causes.short_guard(gap.min(), guard_ns)
        return [self._suspicion(causes.GUARD, sign * len(reaches), text, is_ambiguous=True)]


class HeraldedLagPairs(LagPairs):
    """Faults between pulses are looked for in all pulses, but only the heralded ones are tested.

    A herald can pick out the bright pulses of blinking light, so no bunching of all pulses raises
    the floor.
    """

    def __init__(self, evidence: ClickPairs, heralded: LagTable) -> None:
        super().__init__(evidence)
        self._heralded_q = q = heralded.click_chances
        mean = heralded.chances[0] * q.prod()
        self.tested = Pairs(1.0 * heralded.pairs[0, 0, 1], mean, mean * (1 - q).prod())

    @property
    def floor(self) -> float:
        return 1.0

    @property
    def side_peak_p(self) -> float:
        return 1.0

    @cached_property
    def unique_dip_p(self) -> float:
        """The heralded dip must be deeper than any fault that all pulses show could make it."""
        seen, mean, variance = self.pairs
        noise = 2 * np.sqrt(variance * self.level)
        peak = max(np.max((seen - self.level * mean - noise)[_OTHERS]), 0)
        dip = max(np.max(self.level * mean - seen - noise * _OTHERS), 0)
        return self._lower_than_p(max(dead_share(self._heralded_q) * peak, 3 * dip) / self.level)


def lag_pairs(counts: ClickCounts) -> LagPairs | None:
    """None if the counts keep no order of the pulses."""
    if not (evidence := counts.pairs_of_all_pulses) or not evidence.sides:
        return None
    heralded = counts.heralds and counts.click_pairs and counts.click_pairs.sides
    return HeraldedLagPairs(evidence, heralded) if heralded else LagPairs(evidence)


def side_peak_p(counts: ClickCounts) -> float:
    """`LagPairs.side_peak_p`, with a shortcut where the nearest side peaks are not raised."""
    if counts.heralds or not counts.click_pairs or not (sides := counts.click_pairs.sides):
        return 1.0
    nearest = min(sides.pairs[1:3, 0, 1].min(), sides.pairs[1:3, 1, 0].min())
    if nearest <= max(sides.pairs[0, 0, 1], sides.pairs[MAX_LAG // 2 :, 0, 1].mean()):
        return 1.0
    return LagPairs(counts.click_pairs).side_peak_p
