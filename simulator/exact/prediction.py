"""Exact click statistics of a setup, and whole experiments drawn from them."""

from functools import cached_property
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers, frozen
from reconstruction.base.errors import whole_number
from reconstruction.files.atomic import PathLike
from reconstruction.records.click_counts import (
    MAX_PATTERN_BINS,
    MAX_PULSES,
    ClickCounts,
    Tallies,
    pattern_bits,
)
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.fingerprints import counted_on
from simulator.exact.illumination import Energies, Illumination, PhotonNumbers, gamma_nodes
from simulator.exact.neglect import Declined, accuracy_of
from simulator.exact.outcomes import VETO, BinMeans, ClickNumbers, Outcomes, Patterns, Sides
from simulator.exact.polarisation import least_gain, mean_over_polarisation
from simulator.exact.recursion import Chain
from simulator.exact.timeline import Timeline, closing_order
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

MAX_EXACT_PHOTONS = 4096


class Response:
    """What a setup's detector makes of any light, starting each pulse alive."""

    def __init__(self, setup: Setup | PathLike) -> None:
        self.setup = load_setup(setup)
        self.apparatus, self.bins = self.setup.apparatus, self.setup.bins
        best = self.apparatus.peak_absorption
        self.efficiency = min(
            best, 1
        )  # of live detectors, at the polarisation that suits them best

    @cached_property
    def chain(self) -> Chain:
        return Chain(Timeline(self.apparatus, whole_span=False), with_flags=False)

    def in_bin_order(self, patterns: Floats) -> Floats:
        """From the chain's order of bits to the public one."""
        axes = np.argsort(closing_order(self.chain.steps))[::-1]
        cube = patterns.reshape((2,) * self.bins + (-1,))
        return cube.transpose(*axes, self.bins).reshape(patterns.shape)

    def chances(
        self, chain: Chain, light: Illumination, outcomes: Outcomes, weights: Floats | None = None
    ) -> Floats:
        """Averaged over the polarisation and, with `weights`, over the light's axis."""
        apparatus, absorbed = self.apparatus, self.apparatus.weights.sum(axis=1)

        def at(gains: Floats) -> Floats:
            unabsorbed = self.efficiency - absorbed @ gains if apparatus.sees_polarisation else 0.0
            chances = chain.evaluate(light, outcomes, gains, max(unabsorbed, 0))
            return chances if weights is None else chances @ weights

        mean = mean_over_polarisation(apparatus, at, degree=min(self.bins, MAX_PATTERN_BINS))
        if mean is None:
            raise Declined("source.polarisation_noise changes light this bright too abruptly")
        return mean

    def _evaluate(self, light: Illumination, patterns: bool) -> Floats:
        if not patterns:
            return self.chances(self.chain, light, ClickNumbers())
        whole_number(self.bins, "the number of bins for whole patterns", high=MAX_PATTERN_BINS)
        return self.in_bin_order(self.chances(self.chain, light, Patterns()))

    def to_photons(self, max_photons: int, *, patterns: bool = False) -> Floats:
        """P(k | n) for n up to `max_photons` at the input. Shape (N+1 or 2^N, max_photons+1)."""
        size = whole_number(max_photons, "max_photons", high=MAX_EXACT_PHOTONS) + 1
        return self._evaluate(PhotonNumbers(size, lost=1 - self.efficiency), patterns)

    def to_absorbed(self, size: int) -> Floats:
        """P(k | n) for n < size photons that have survived the loss `efficiency`.

        Live detectors absorb them all; under polarisation noise, at the best polarisation only.
        """
        return self._evaluate(PhotonNumbers(size, lost=0), patterns=False)

    def bins_to_absorbed(self, size: int) -> Floats:
        """Likewise the chance that bin j clicks. Shape (N, size)."""
        means = self.chances(self.chain, PhotonNumbers(size, lost=0), BinMeans())
        return means[np.argsort(closing_order(self.chain.steps))]

    def pairs_to_absorbed(self, size: int) -> Floats:
        """Likewise the chance that bins i and j both click. Shape (N, N, size)."""
        patterns = self._evaluate(PhotonNumbers(size, lost=0), patterns=True)
        return np.moveaxis(np.asarray(Tallies.of_patterns(patterns.T).pairs), 0, -1)


class Prediction:
    """The distributions of one pulse. `neglected` lists what they leave out, and its size."""

    def __init__(self, setup: Setup | PathLike) -> None:
        self.response = Response(setup)
        self.setup, self.bins = self.response.setup, self.response.bins
        self._apparatus = self.response.apparatus
        self.accuracy = accuracy_of(self._apparatus)
        self.neglected = self.accuracy.neglected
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
        if source.gamma_shape is not None:
            energies, weights = gamma_nodes(source.gamma_shape, source.mean * efficiency, self.bins)
            return Energies(source.mean * energies), weights
        absorbed = np.trim_zeros(source.photon_distribution(efficiency), "b")
        beyond = np.cumsum(absorbed[::-1])[::-1]
        size = min(
            int(np.sum(beyond > 1e-18)) + min(self.bins, 16),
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
        if self.tallies.pairs is not None:
            return frozen(self.tallies.pairs.diagonal())
        return frozen(self._mean(BinMeans())[np.argsort(closing_order(self.response.chain.steps))])

    @property
    def warnings(self) -> list[str]:
        return [*self.setup.warnings, *self.accuracy.warnings]

    @cached_property
    def _sides(self) -> Floats:
        """[which sides clicked in a window, cell of the verdict's table or 4 for a veto]."""
        chain = Chain(Timeline(self._apparatus, whole_span=True), with_flags=True)
        chances = self.response.chances(chain, self._light, Sides(), self._weights)
        passed, vetoed = chances[:VETO].reshape(4, 4), chances[VETO:].reshape(4, 4).sum(axis=1)
        clear = self._guard_is_clear()
        return np.column_stack([clear * passed, vetoed + (1 - clear) * passed.sum(axis=1)])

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
        silent = (1 - self.bin_means.reshape(into_span.shape)) ** (1 / apparatus.kept_despite_tails)
        clear = silent**pulses_back
        if (
            has_late_tags
        ):  # in the last pulse before the guard, a bin's first tag may come that late
            clear *= 1 + silent - silent ** scatter.earlier(period - into_guard % period)
        return float(np.prod(clear.ravel()))

    @property
    def has_verdict(self) -> bool:
        return self.setup.layout.spans_for(self._apparatus.period_ps) is not None

    @property
    def coincidence_table(self) -> Floats:
        """The chances that a pulse passes the guard and clicks neither side, only A, only B, both."""
        return self._sides.sum(axis=0)[:4]

    def _window_sides(self) -> Floats:
        halves = pattern_bits(self.bins).reshape(-1, 2, self.bins // 2).max(axis=2)
        return np.eye(4)[halves @ [1, 2]]

    def _patterns(self) -> Floats:
        if self.pattern_distribution is None:
            raise Declined(f"it draws experiments on at most {MAX_PATTERN_BINS} bins")
        return self.pattern_distribution

    def draw(
        self, pulses: float, repeats: int, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Pattern counts, shape (repeats, 2^N), and the verdict's tables, shape (repeats, 4)."""
        pulses = whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
        patterns = _multinomial(rng, pulses, self._patterns(), repeats)
        sides = (patterns @ self._window_sides()).astype(np.int64)
        tables = np.zeros((repeats, 5), np.int64)
        for in_windows, chances in zip(sides.T, self._sides, strict=True):
            if chances.any():
                tables += _multinomial(rng, in_windows, chances, repeats)
        return patterns, np.ascontiguousarray(tables[:, :4])

    @cached_property
    def _fingerprint(self) -> str | None:
        return counted_on(self.setup.bench, self.setup.layout)

    def as_counts(self, patterns: Integers, table: Integers) -> ClickCounts:
        tables = Coincidences.of_table(*table.tolist()) if self.has_verdict else None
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
        """One experiment by multinomial sampling, at the same cost for any number of pulses."""
        patterns, tables = self.draw(pulses, 1, np.random.default_rng(seed_number(seed)))
        return self.as_counts(patterns[0], tables[0])

    def expected_counts(self, pulses: float = 1e14) -> ClickCounts:
        """Counts without noise, rounded to whole pulses: the limit of a long experiment."""
        rounded = (
            np.rint(pulses * c).astype(np.int64) for c in (self._patterns(), self.coincidence_table)
        )
        return self.as_counts(*rounded)

    def __repr__(self) -> str:
        clicks = np.array2string(self.click_distribution, precision=6, threshold=20)
        return f"Prediction({self.bins} bins, clicks {clicks})"


def _multinomial(rng: np.random.Generator, pulses: Any, chances: Floats, repeats: int) -> Integers:
    """Common outcomes first use up few pulses soonest, but leave their rounding to the rare ones."""
    order = np.argsort(chances if np.max(pulses) > 1e8 else -chances, kind="stable")
    counts = np.empty((repeats, len(chances)), np.int64)
    counts[:, order] = rng.multinomial(pulses, chances[order] / chances.sum(), repeats)
    return counts


def predict(setup: Setup | PathLike) -> Prediction:
    """Compute what `simulate` samples. Raises `Declined` where only time tags will do."""
    return Prediction(setup)


def response_matrix(setup: Setup | PathLike, max_photons: int, *, patterns: bool = False) -> Floats:
    """P(k clicks | n photons at the input), for detectors that start the pulse alive.

    Declines where `predict` does for the setup's own light, whose `neglected` applies here too.
    """
    return predict(setup).response.to_photons(max_photons, patterns=patterns)


def povm(setup: Setup | PathLike, dimension: int, *, patterns: bool = False) -> list[Any]:
    """The detector as QuTiP operators on `dimension` Fock states, one for each click number."""
    import qutip

    size = whole_number(dimension, "dimension", low=1)
    return [qutip.qdiags(row, 0) for row in response_matrix(setup, size - 1, patterns=patterns)]
