"""Exact click statistics of a setup, and whole experiments drawn from them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats, Integers, frozen
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import whole_number
from reconstruction.base.findings import Finding
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.base.wording import number
from reconstruction.files.atomic import PathLike
from reconstruction.records.click_counts import (
    MAX_PATTERN_BINS,
    MAX_PULSES,
    ClickCounts,
    Tallies,
    pattern_sides,
)
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.fingerprints import counted_on
from reconstruction.records.questions import QuestionTables
from simulator.exact.illumination import Energies, Illumination, PhotonNumbers, gamma_nodes
from simulator.exact.neglect import Declined, accuracy_of
from simulator.exact.outcomes import (
    VETO,
    CleanPatterns,
    ClickNumbers,
    Outcomes,
    PairsAcross,
    Patterns,
    Sides,
)
from simulator.exact.polarisation import least_gain
from simulator.exact.recursion import Chain
from simulator.exact.response import MAX_EXACT_PHOTONS, Response
from simulator.exact.timeline import Timeline
from simulator.exact.two_arms import TwoArms
from simulator.photon_numbers import NEGLIGIBLE_WEIGHT
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

ASYMPTOTIC_PULSES = 1e14  # stands for an infinite run, and still counts exactly in floats


class Prediction(Displayed):
    """The exact click statistics of one pulse, as `predict` returns them.

    With a herald they are those of a heralded pulse. N is the number of bins.

    Attributes:
        setup: The `Setup` that was computed.
        bins: N.
        click_distribution: The chance of k = 0, ..., N clicks. Shape (N+1,).
        pattern_distribution: The chance of each pattern, where bit j of the index is bin j.
            Shape (2^N,), or None above 16 bins.
        neglected: A `Neglect` for each effect that is left out, the largest first.
        accuracy: Its `size` is the sum of their sizes.
        two_arms: With a herald, its `joint_clicks[k, l]` is the chance of k clicks on the signal
            arm and l on the herald's, over all pulses. Otherwise it is None.
    """

    def __init__(self, setup: Setup | PathLike) -> None:
        self.setup = load_setup(setup)
        self._apparatus, self.bins = self.setup.apparatus, self.setup.bins
        self.response = Response(self._apparatus)
        self.accuracy = accuracy_of(self._apparatus)
        self.neglected = self.accuracy.neglected
        self.two_arms = TwoArms(self._apparatus, self.response) if self._apparatus.herald else None
        self._light, self._weights = self._illumination()
        self.pattern_distribution: Floats | None = None
        if self.bins <= MAX_PATTERN_BINS:
            self.pattern_distribution = frozen(self.response.in_bin_order(self._mean(Patterns())))
            self.tallies = Tallies.of_patterns(self.pattern_distribution)
        else:
            self.tallies = Tallies(self._mean(ClickNumbers()))
        self.click_distribution: Floats = frozen(self.tallies.clicks)

    def _illumination(self) -> tuple[Illumination, Floats]:
        source, efficiency = self._apparatus.source, self.response.efficiency
        if self.two_arms:
            return self.two_arms.light, self.two_arms.heralded_weights
        if source.gamma_shape is not None:
            energies, weights = gamma_nodes(source.gamma_shape, source.mean * efficiency, self.bins)
            return Energies(source.mean * energies), weights
        absorbed = np.trim_zeros(source.photon_distribution(efficiency), "b")
        beyond = np.cumsum(absorbed[::-1])[::-1]
        size = min(
            int(np.sum(beyond > NEGLIGIBLE_WEIGHT)) + min(self.bins, MAX_PATTERN_BINS),
            self.response.chain.saturation(efficiency) / least_gain(self._apparatus),
        )
        if min(size, len(absorbed)) > MAX_EXACT_PHOTONS + 1:
            raise Declined(f"this light needs more than its limit of {MAX_EXACT_PHOTONS} photons")
        size = int(min(size, len(absorbed)))
        return PhotonNumbers(size, lost=0), np.append(absorbed[: size - 1], beyond[size - 1])

    def _mean(self, outcomes: Outcomes) -> Floats:
        return self.response.chances(self.response.chain, self._light, outcomes, self._weights)

    @cached_property
    def bin_means(self) -> Floats:
        """The chance that each bin clicks. Shape (N,)."""
        if self.tallies.pairs is not None:
            return frozen(self.tallies.pairs.diagonal())
        return frozen(self._bin_means(self._weights))

    def _bin_means(self, weights: Floats) -> Floats:
        return self.response.bins_to_light(self._light, weights)

    @cached_property
    def g2(self) -> float | None:
        """Over the pairs of bins on different detectors; None unless two of them click."""
        _, *means, pairs = self._mean(PairsAcross(self._apparatus.is_bin))
        by_chance = float(np.triu(np.outer(means, means), 1).sum())
        return float(pairs) / by_chance if by_chance else None

    @property
    def warnings(self) -> list[Finding]:
        """The setup's warnings, and one for each neglected effect that is large enough to matter."""
        return [*self.setup.warnings, *self.accuracy.warnings()]

    @cached_property
    def _span_chain(self) -> Chain:
        return Chain(Timeline(self._apparatus, whole_span=True))

    @cached_property
    def _clean_shares(self) -> Floats:
        """[herald stratum, pattern]: the chance of no tag in the guard or between the windows."""
        weights, patterns = self._weights[:, None], self._patterns()[None]
        if arms := self.two_arms:
            weights = arms.stratum_weights
            patterns = arms.by_stratum(arms.joint_patterns) / arms.heralds_per_pulse
        clean = self.response.chances(self._span_chain, self._light, CleanPatterns(), weights)
        clean = self.response.in_bin_order(clean, self._span_chain).T * self._guard_is_clear
        return np.clip(clean / np.maximum(patterns, 1e-300), 0, 1)

    def further_tables(self, patterns: Integers, rng: np.random.Generator | None) -> QuestionTables:
        """From counts [..., herald stratum, pattern]. Without `rng`, no noise is added."""
        shares, clean = np.broadcast_to(self._clean_shares, patterns.shape), np.zeros_like(patterns)
        seen = patterns > 0
        counts = patterns[seen], shares[seen]
        clean[seen] = rng.binomial(*counts) if rng else np.rint(np.multiply(*counts))
        return QuestionTables.of_patterns(clean, self.setup.layout.detectors)

    @cached_property
    def _sides(self) -> Floats:
        """[which sides clicked in a window, cell of the verdict's table or 4 for a veto]."""
        chances = self.response.chances(self._span_chain, self._light, Sides(), self._weights)
        passed, vetoed = chances[:VETO].reshape(4, 4), chances[VETO:].reshape(4, 4).sum(axis=1)
        clear = self._guard_is_clear
        return np.column_stack([clear * passed, vetoed + (1 - clear) * passed.sum(axis=1)])

    @cached_property
    def _guard_is_clear(self) -> float:
        """The chance that no earlier pulse's light clicks in the guard, as if bins were independent."""
        apparatus, layout = self._apparatus, self.setup.layout
        period, scatter = apparatus.period_ps, apparatus.tag_scatter
        starts = np.array([span.start_ps for span in layout.spans or ()]) - apparatus.bank.cable_ps
        into_span = apparatus.light_ps - starts[:, None]
        into_guard = into_span + 1000 * (layout.guard_ns or 0)
        pulses_back = np.floor(into_guard / period) - into_span // period
        has_late_tags = scatter.has_tail and layout.guard_ns
        if not (pulses_back.any() or has_late_tags):
            return 1.0
        means = self._bin_means(self.two_arms.weights) if self.two_arms else self.bin_means
        silent = np.ones(into_span.shape)
        silent[apparatus.is_bin] = (1 - means) ** (
            1 / apparatus.kept_despite_tails[apparatus.is_bin]
        )
        clear = silent**pulses_back
        if has_late_tags:
            # In the last pulse before the guard, a bin's first tag may come that late.
            clear *= 1 + silent - silent ** scatter.earlier(period - into_guard % period)
        return float(np.prod(clear.ravel()))

    @property
    def has_verdict(self) -> bool:
        """Whether the verdict can be reached: it takes two detectors, and pulses that do not overlap."""
        has_spans = self.setup.layout.spans_for(self._apparatus.period_ps) is not None
        return has_spans and self._apparatus.detectors > 1

    @property
    def coincidence_table(self) -> Floats:
        """The chances that a pulse passes the guard and clicks neither side, only A, only B, both."""
        return self._sides.sum(axis=0)[:4]

    @cached_property
    def _window_sides(self) -> Floats:
        return np.eye(4)[pattern_sides(self.setup.layout.detectors)]

    def _patterns(self) -> Floats:
        if self.pattern_distribution is None:
            raise Declined(f"it draws experiments on at most {MAX_PATTERN_BINS} bins")
        return self.pattern_distribution

    def draw(
        self, pulses: float, repeats: int, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Pattern counts, shape (repeats, 2^N), and the verdict's tables, shape (repeats, 4).

        With a herald, `pulses` is the number of heralded ones.
        """
        pulses = whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
        patterns = _multinomial(rng, pulses, self._patterns(), repeats)
        return patterns, self._draw_tables(patterns, rng)

    def draw_sides(
        self, pulses: float, repeats: int, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """For any number of bins: click histograms, shape (repeats, N+1), and the verdict's tables.

        Each has its exact distribution, but the two are drawn independently.
        """
        pulses = whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
        table = self._sides.sum(axis=0)
        clicks, tables = (
            _multinomial(rng, pulses, chances.clip(0), repeats)
            for chances in (self.click_distribution, table)
        )
        return clicks, np.ascontiguousarray(tables[:, :4])

    def _draw_tables(self, patterns: Integers, rng: np.random.Generator) -> Integers:
        sides = (patterns @ self._window_sides).astype(np.int64)
        tables = np.zeros((len(patterns), 5), np.int64)
        for in_windows, chances in zip(sides.T, self._sides, strict=True):
            if chances.any():
                tables += _multinomial(rng, in_windows, chances, len(patterns))
        return np.ascontiguousarray(tables[:, :4])

    @cached_property
    def _fingerprint(self) -> str | None:
        return counted_on(self.setup.bench, self.setup.layout)

    def as_counts(
        self, patterns: Integers, table: Integers, further: QuestionTables | None = None
    ) -> ClickCounts:
        """The `ClickCounts` of one experiment, from one row of each array that `draw` returns.

        Without the tables of the `further` questions, they are drawn with the counts as their seed.
        """
        tables = None
        if self.has_verdict:
            if not further and not self.two_arms:
                further = self.further_tables(patterns[None], np.random.default_rng(table))
            tables = replace(Coincidences.of_table(*table.tolist()), further=further)
        detectors = self.setup.layout.detectors
        return ClickCounts(
            *Tallies.of_patterns(patterns),
            patterns,
            detectors,
            tables,
            timed=True,
            fingerprint=self._fingerprint,
        )

    def sample(self, pulses: float, *, seed: Seed = None) -> ClickCounts:
        """Draw one experiment, at the same cost for any number of pulses.

        Args:
            pulses: The length of the run. With a herald, it counts the unheralded pulses too.
            seed: An integer or a `numpy.random.Generator`. Without one, each draw differs.

        Returns:
            `ClickCounts`, ready for `analyze`.

        Raises:
            Declined: There are more than 16 bins, or more than 17 in two arms together.
        """
        rng = np.random.default_rng(seed_number(seed))
        if not self.two_arms:
            patterns, tables = self.draw(pulses, 1, rng)
            return self.as_counts(patterns[0], tables[0])
        pulses = whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
        chances = self.two_arms.joint_patterns
        joint, possible = np.zeros(chances.shape, np.int64), chances > 1e-12 / pulses
        joint[possible] = _multinomial(rng, pulses, chances[possible], 1)[0]
        return self._heralded(joint, self._draw_tables(joint[None, :, 1:].sum(axis=2), rng)[0], rng)

    def _heralded(
        self, joint_patterns: Integers, table: Integers, rng: np.random.Generator | None
    ) -> ClickCounts:
        assert self.two_arms
        further = self.further_tables(self.two_arms.by_stratum(joint_patterns), rng)
        counts = self.as_counts(joint_patterns[:, 1:].sum(axis=1), table, further)
        return replace(counts, heralds=self.two_arms.counts_of(joint_patterns))

    def expected_counts(self, pulses: float = ASYMPTOTIC_PULSES) -> ClickCounts:
        """The `ClickCounts` of a run of `pulses` without noise, rounded to whole pulses."""

        def rounded(chances: Floats) -> Integers:
            return np.rint(pulses * chances).astype(np.int64)

        if self.two_arms:
            table = self.coincidence_table * self.two_arms.heralds_per_pulse
            return self._heralded(rounded(self.two_arms.joint_patterns), rounded(table), None)
        patterns = rounded(self._patterns())
        further = self.further_tables(patterns[None], None)
        return self.as_counts(patterns, rounded(self.coincidence_table), further)

    def to_columns(self) -> Columns:
        """One row for each number of clicks n, with its chance."""
        chances = self.click_distribution.tolist()
        return {"n": list(range(len(chances))), "click_distribution": chances}

    def click_table(self) -> Table:
        """The likeliest numbers of clicks, for printing."""
        c, header = self.click_distribution, "chance" + " in a heralded pulse" * bool(self.two_arms)
        likeliest = np.sort(np.argsort(-c)[:17])
        return Table([("clicks", header), *((k, number(c[k], 9)) for k in likeliest)])

    def _blocks(self) -> list[Block]:
        title = f"Exact click statistics of {self.bins} bins"
        return [[title], warning_lines(self.warnings), self.click_table()]

    def __repr__(self) -> str:
        clicks = np.array2string(self.click_distribution, precision=6, threshold=20)
        return f"Prediction({self.bins} bins, clicks {clicks})"


def _multinomial(rng: np.random.Generator, pulses: Any, chances: Floats, repeats: int) -> Integers:
    """Common outcomes first is faster, but in long runs their rounding would bias the rare ones."""
    order = np.argsort(chances if np.max(pulses) > 1e8 else -chances, kind="stable")
    counts = np.empty((repeats, len(chances)), np.int64)
    counts[:, order] = rng.multinomial(pulses, chances[order] / chances.sum(), repeats)
    return counts


@explains_arguments
def predict(setup: Setup | PathLike) -> Prediction:
    """Compute exactly the click statistics that `simulate` samples.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.

    Returns:
        A `Prediction`, which holds the distributions and can draw whole experiments from them.

    Raises:
        Declined: Only time tags will do, as for light that blinks or drifts.

    Example:
        Two photons meet in the same one of 8 ideal bins once in 8 times.

        >>> from tmdbench import Setup, Source, predict
        >>> prediction = predict(Setup(source=Source.fock(2)))
        >>> prediction.click_distribution[:3].round(3).tolist()
        [0.0, 0.125, 0.875]
        >>> print(prediction.sample(1e9, seed=1).pulses)
        1000000000
    """
    return Prediction(setup)


@explains_arguments
def response_matrix(setup: Setup | PathLike, max_photons: int, *, patterns: bool = False) -> Floats:
    """P(k clicks | n photons at the input), for detectors that start the pulse alive.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        max_photons: The largest n, at most 4,096.
        patterns: Whether to give a row for each pattern, where bit j of the index is bin j, in
            place of each click number. That takes at most 16 bins.

    Returns:
        An array of shape (N+1, max_photons+1) for N bins, or (2^N, max_photons+1) for patterns.

    Raises:
        Declined: `predict` declines the setup with its own light. What `predict` lists as
            `neglected` is left out here too.
    """
    return predict(setup).response.to_photons(max_photons, patterns=patterns)


@explains_arguments
def povm(setup: Setup | PathLike, dimension: int, *, patterns: bool = False) -> list[Any]:
    """The detector as QuTiP operators, whose expectation values are the chances of its outcomes.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        dimension: The number of Fock states, which must be that of your own state.
        patterns: Whether to give an operator for each pattern, in place of each click number.

    Returns:
        A list of diagonal `qutip.Qobj`, the rows of `response_matrix`. Entry k stands for k clicks.

    Example:
        >>> import qutip
        >>> from tmdbench import povm
        >>> operators = povm("paper-8", 10)
        >>> print(f"{qutip.expect(operators[1], qutip.fock(10, 1)):.3f}")
        0.605
    """
    import qutip

    size = whole_number(dimension, "dimension", low=1)
    return [qutip.qdiags(row, 0) for row in response_matrix(setup, size - 1, patterns=patterns)]
