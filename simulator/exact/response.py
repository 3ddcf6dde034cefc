"""One arm's response to any light, for detectors that start each pulse alive."""

from functools import cached_property

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.errors import whole_number
from reconstruction.records.click_counts import MAX_PATTERN_BINS, Tallies
from simulator.apparatus import Apparatus
from simulator.exact.illumination import Energies, Illumination, PhotonNumbers
from simulator.exact.neglect import Declined
from simulator.exact.outcomes import BinMeans, ClickNumbers, Outcomes, Patterns
from simulator.exact.polarisation import mean_over_polarisation
from simulator.exact.recursion import Chain
from simulator.exact.timeline import Timeline, closing_order

MAX_EXACT_PHOTONS = 4096


class Response:
    def __init__(self, apparatus: Apparatus) -> None:
        self.apparatus, self.bins = apparatus, apparatus.bin_weights.size
        # Of live detectors, at the polarisation that suits them best.
        self.efficiency = min(apparatus.peak_absorption, 1)

    @cached_property
    def chain(self) -> Chain:
        return Chain(Timeline(self.apparatus, whole_span=False))

    def in_bin_order(self, patterns: Floats, chain: Chain | None = None) -> Floats:
        """From a chain's order of bits to the public one."""
        axes = np.argsort(closing_order((chain or self.chain).steps))[::-1]
        cube = patterns.reshape((2,) * self.bins + (-1,))
        return cube.transpose(*axes, self.bins).reshape(patterns.shape)

    def chances(
        self, chain: Chain, light: Illumination, outcomes: Outcomes, weights: Floats | None = None
    ) -> Floats:
        """Averaged over the polarisation and, with `weights`, over the light's axis."""
        apparatus, absorbed = self.apparatus, self.apparatus.path_weights.sum(axis=1)

        def at(gains: Floats) -> Floats:
            unabsorbed = self.efficiency - absorbed @ gains if apparatus.sees_polarisation else 0.0
            chances = chain.evaluate(light, outcomes, gains, max(unabsorbed, 0))
            return chances if weights is None else chances @ weights

        mean = mean_over_polarisation(apparatus, at, degree=min(self.bins, MAX_PATTERN_BINS))
        if mean is None:
            raise Declined("source.polarisation_noise changes light this bright too abruptly")
        return mean

    def to_light(self, light: Illumination, patterns: bool) -> Floats:
        """The chance of each click number or pattern, at each point of the light's axis."""
        if not patterns:
            return self.chances(self.chain, light, ClickNumbers())
        whole_number(self.bins, "the number of bins for whole patterns", high=MAX_PATTERN_BINS)
        return self.in_bin_order(self.chances(self.chain, light, Patterns()))

    def to_photons(self, max_photons: int, *, patterns: bool = False) -> Floats:
        """P(k | n) for n up to `max_photons` at the input. Shape (N+1 or 2^N, max_photons+1)."""
        size = whole_number(max_photons, "max_photons", high=MAX_EXACT_PHOTONS) + 1
        return self.to_light(PhotonNumbers(size, lost=1 - self.efficiency), patterns)

    def to_absorbed(self, size: int) -> Floats:
        """P(k | n) for n < size photons that have survived the loss `efficiency`.

        Live detectors absorb them all; under polarisation noise, at the best polarisation only.
        """
        return self.to_light(PhotonNumbers(size, lost=0), patterns=False)

    def lasers(self, surviving: Floats) -> Illumination:
        """Laser pulses, of which these mean photon numbers survive the loss `efficiency`."""
        return Energies(surviving / self.efficiency)

    def bins_to_light(self, light: Illumination, weights: Floats | None = None) -> Floats:
        """The chance that bin j clicks. Shape (N, light.size), or (N,) if averaged with `weights`."""
        means = self.chances(self.chain, light, BinMeans(), weights)
        return means[np.argsort(closing_order(self.chain.steps))]

    def pairs_to_light(self, light: Illumination) -> Floats:
        """The chance that bins i and j both click. Shape (N, N, light.size)."""
        patterns = self.to_light(light, patterns=True)
        return np.moveaxis(np.asarray(Tallies.of_patterns(patterns.T).pairs), 0, -1)
