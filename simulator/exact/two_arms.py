"""Two arms in the exact engine. Given the number of pairs or the pulse's energy, they are independent.

So their joint table is c_kl = Σ_n p_n A_kn B_ln, from each arm's response, and heralding merely
weights each n with the chance that the herald clicks.
"""

from functools import cached_property
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.records.click_counts import MAX_PATTERN_BINS, pattern_bits, pattern_sides
from reconstruction.records.heralds import AllPulses, HeraldCounts
from reconstruction.records.questions import HERALD_STRATA
from simulator.apparatus import Apparatus
from simulator.exact.illumination import Energies, Illumination, PhotonNumbers, gamma_nodes
from simulator.exact.neglect import Declined
from simulator.exact.response import MAX_EXACT_PHOTONS, Response
from simulator.photon_numbers import NEGLIGIBLE_WEIGHT


def _shared_axis(signal: Response, herald: Response) -> tuple[Illumination, Illumination, Floats]:
    """The light on each arm, along one axis, and the chance of each point of that."""
    source = signal.apparatus.source
    if source.state != "pairs":
        absorbed = source.mean * (signal.efficiency + herald.efficiency)
        energies, weights = gamma_nodes(
            source.gamma_shape or np.inf, absorbed, signal.bins + herald.bins
        )
        return Energies(source.mean * energies), Energies(source.mean * energies), weights
    pairs = source.photon_distribution()
    size = int(np.sum(np.cumsum(pairs[::-1]) > NEGLIGIBLE_WEIGHT)) + MAX_PATTERN_BINS
    if size > MAX_EXACT_PHOTONS + 1:
        raise Declined(f"this light needs more than its limit of {MAX_EXACT_PHOTONS} photons")
    pairs = pairs[:size]
    on_signal, on_herald = (
        PhotonNumbers(len(pairs), 1 - arm.efficiency) for arm in (signal, herald)
    )
    return on_signal, on_herald, pairs


class TwoArms:
    """`light` is that on the signal arm, and `weights` are of all pulses along its axis."""

    def __init__(self, apparatus: Apparatus, signal: Response) -> None:
        assert apparatus.herald
        self._apparatus, self._signal, self._herald = apparatus, signal, Response(apparatus.herald)
        self.light, self._herald_light, self.weights = _shared_axis(signal, self._herald)
        self._herald_clicks = self._herald.to_light(self._herald_light, patterns=False)
        with_herald = self.weights * self._herald_clicks[1:].sum(axis=0)
        self.heralds_per_pulse = float(with_herald.sum())
        if not self.heralds_per_pulse:
            raise Declined("the herald never clicks, as it gets neither light nor dark counts")
        self.heralded_weights = with_herald / self.heralds_per_pulse

    @cached_property
    def strata(self) -> Floats:
        """[number of herald clicks, stratum of the verdict's further questions]"""
        clicks = np.arange(self._herald.bins + 1).clip(max=HERALD_STRATA)
        return 1.0 * np.equal.outer(clicks, 1 + np.arange(clicks[-1]))

    @property
    def stratum_weights(self) -> Floats:
        """[point of the light's axis, stratum], of the heralded pulses."""
        return (
            self.weights[:, None] * (self._herald_clicks.T @ self.strata) / self.heralds_per_pulse
        )

    def by_stratum(self, joint_patterns: Any) -> Any:
        """From [signal pattern, herald pattern] to [stratum, signal pattern]."""
        strata = self.strata[pattern_bits(self._herald.bins).sum(axis=1)]
        return (joint_patterns @ strata).T.astype(joint_patterns.dtype)

    @cached_property
    def joint_clicks(self) -> Floats:
        """[signal clicks, herald clicks]"""
        return (
            self._signal.to_light(self.light, patterns=False) * self.weights @ self._herald_clicks.T
        )

    @cached_property
    def joint_patterns(self) -> Floats:
        """[signal pattern, herald pattern]"""
        if self._signal.bins + self._herald.bins > MAX_PATTERN_BINS + 1:
            raise Declined(
                f"it draws experiments on at most {MAX_PATTERN_BINS + 1} bins in both arms"
            )
        signal = self._signal.to_light(self.light, patterns=True)
        return signal * self.weights @ self._herald.to_light(self._herald_light, patterns=True).T

    def counts_of(self, joint_patterns: Integers) -> HeraldCounts:
        """What counting would have made of these pulses."""
        layout, table = self._apparatus.layout, joint_patterns.astype(float)  # exact up to 1e15
        arms, pulses = (layout, layout.herald_arm), int(joint_patterns.sum())
        bits = [pattern_bits(len(arm.bins)) for arm in arms]
        clicks = [np.eye(own.shape[1] + 1)[own.sum(axis=1)] for own in bits]
        sides = [np.eye(4)[pattern_sides(arm.detectors)] for arm in arms]
        joint, by_sides, together = (
            (signal.T @ table @ herald).astype(np.int64) for signal, herald in (clicks, sides, bits)
        )
        signal_darks, herald_darks = (arm.dark_clicks * pulses for arm in self._apparatus.arms)
        all_pulses = AllPulses(
            layout,
            bin_clicks=joint_patterns.sum(axis=1) @ bits[0],
            sides=by_sides.sum(axis=1),
            cells=layout.heralds,
            cell_clicks=joint_patterns.sum(axis=0) @ bits[1],
            steps=together.T,
            dark_clicks=(signal_darks, herald_darks),
            seconds=pulses * self._apparatus.period_ps / 1e12,
            herald_tags=int(joint.sum(axis=0) @ np.arange(joint.shape[1])),
        )
        return HeraldCounts(joint, by_sides, all_pulses=all_pulses)
