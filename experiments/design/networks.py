"""Candidate networks: which delays fit, and which ratios and loop order balance the bins best."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from experiments.design.study import Parts
from reconstruction.base.arrays import Floats
from simulator import Detectors, Network, Setup

# The spacings tried, in recovery times after the dead time.
_RECOVERIES = (0, 2, 4, 6, 8, 11, 14, 18)


def closest_spacing_ns(lab: Setup) -> float:
    """Bins must clear the dead time by a window and by the pulse's tails, and keep their tags apart."""
    apparatus = lab.apparatus
    clear = apparatus.bank.dead_ps.max() + max(apparatus.window_ps, 10 * apparatus.pulse_sigma_ps)
    apart = apparatus.window_ps / 2 + 7 * apparatus.tag_sigma_ps.max() + apparatus.resolution_ps
    return math.ceil(max(clear, apart) / 10) / 100


@dataclass(frozen=True)
class Shape:
    """A number of bins on a number of detectors, for a lab's source, detectors and tagger."""

    lab: Setup
    parts: Parts
    bins: int
    fanout: int

    @property
    def slots(self) -> int:
        return self.bins // (2 * self.fanout)

    @property
    def obstacle(self) -> str | None:
        """Why no delay fits, and what to relax."""
        spacing, period = closest_spacing_ns(self.lab), self.lab.apparatus.period_ps / 1000
        if self.slots * spacing <= period:
            return None
        dead = self.lab.apparatus.bank.dead_ps.max() / 1000
        remedies = [
            f"lower source.repetition_rate_hz to {math.floor(1e9 / (self.slots * spacing)):,}"
        ]
        if (shorter := period / self.slots - (spacing - dead)) > 0:
            remedies.append(
                f"shorten detectors.dead_time_ns to {math.floor(shorter * 100) / 100:g}"
            )
        if spacing <= period:
            fitting = 2 ** math.floor(math.log2(period / spacing))
            remedies.append(f"search {2 * self.fanout * fitting} bins")
            remedies.append(f"use search.fanout = [{self.bins // 2 // fitting}]")
        return (
            f"{self.slots} bins on each detector, {spacing:g} ns apart to clear the dead time and "
            f"the window, do not fit into the period of {period:g} ns; {', or '.join(remedies)}"
        )

    def spacings_ns(self) -> list[float]:
        """The shortest loops worth trying. Longer ones only pay while a detector still recovers."""
        shortest = closest_spacing_ns(self.lab)
        recovery = self.lab.apparatus.bank.recovery_ps.max() / 1000
        longest = math.floor(self.lab.apparatus.period_ps / self.slots / 10) / 100
        tried = _RECOVERIES if self.slots > 1 else (0,)
        return sorted(
            {round(max(min(shortest + k * recovery, longest), shortest), 2) for k in tried}
        )

    def _network(self, delays: list[float], ratios: Floats) -> Network:
        return Network(
            splitters=ratios.tolist(),
            loop_delays_ns=delays,
            loop_loss_db=[min(self.parts.loss_db(delay), 300) for delay in delays],
            input_loss_db=round(self.parts.splitter_loss_db * math.log2(self.bins), 9),
            fanout=self.fanout,
        )

    def _balanced(self, delays: list[float]) -> tuple[float, Network]:
        losses_db = np.array([self.parts.loss_db(delay) for delay in delays]).clip(max=300)

        def unevenness(ratios: Floats) -> Floats:
            """No two paths meet, so powers multiply along each: [path, port]."""
            powers = np.array([[ratios[0], 1 - ratios[0]]])
            for kept, ratio in zip(10 ** (-losses_db / 10), ratios[1:], strict=True):
                direct = np.outer(powers[:, 0], [ratio, 1 - ratio])
                looped = kept * np.outer(powers[:, 1], [1 - ratio, ratio])
                powers = np.vstack([direct, looped])
            return (powers / powers.mean() - 1).ravel()

        fit = least_squares(
            unevenness, np.full(len(delays) + 1, 0.5), bounds=(0.01, 0.99), gtol=1e-13
        )
        return round(fit.cost, 14), self._network(delays, fit.x.round(6))

    def setup(self, spacing_ns: float) -> Setup:
        """The best-balanced network on this spacing.

        Only the first splitter can make up for its loop's loss, and the order of the later loops
        does not matter. So each loop is tried in the first place.
        """
        delays = [round(spacing_ns * 2**i, 3) for i in range(self.slots.bit_length() - 1)]
        orders = [[first, *(delay for delay in delays if delay != first)] for first in delays]
        network = min(map(self._balanced, orders or [[]]), key=lambda found: found[0])[1]
        detectors = {
            key: np.resize(value, network.detectors) if isinstance(value, tuple) else value
            for key, value in vars(self.lab.detectors).items()
        }
        return Setup(
            source=self.lab.source,
            network=network,
            detectors=Detectors(**detectors),
            tagger=self.lab.tagger,
        )


def as_built(setup: Setup, tolerance: float, rng: np.random.Generator) -> Setup:
    """The same design with every splitter, those of the fanout too, somewhere within its tolerance."""
    network = setup.network
    ratios = np.clip(
        network.splitters + rng.uniform(-tolerance, tolerance, len(network.splitters)), 0, 1
    )
    built = setup.changed({"network.splitters": ratios})
    branches = np.ones(2)
    while len(branches) < network.detectors:
        errors = rng.uniform(-2 * tolerance, 2 * tolerance, len(branches))
        branches = np.column_stack([branches * (1 + errors), branches * (1 - errors)]).ravel()
    return built.changed(
        {"network.bin_shares": (built.network.shares() * branches[:, None]).ravel()}
    )
