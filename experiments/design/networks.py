"""Candidate networks: which delays fit, and which ratios and loop order balance the bins best."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from experiments.design.dynamic_range import BRIGHTEST
from experiments.design.study import USUAL_RATIOS, Parts, Search
from reconstruction.base.arrays import Floats
from simulator import Detectors, Network, Setup, Source
from simulator.quantities import MAX_LOSS_DB

# The spacings tried, in recovery times after the dead time.
_RECOVERIES = (0, 2, 4, 6, 8, 11, 14, 18)
_LEFT_IN_LOOP = 1e-4  # photons that may still circulate when the next pulse comes
_LAXER_AT_TOP = 0.02  # at the top of its dynamic range, a loop need not be quite so empty
_SATURATING_PHOTONS = 20  # in one bin


def closest_spacing_ns(lab: Setup, margin: float = 0) -> float:
    """Bins must clear the dead time by a window and by the pulse's tails, and keep their tags apart.

    With a margin, they also clear it by that share of itself.
    """
    apparatus = lab.apparatus
    dead = apparatus.bank.dead_ps.max()
    clear = dead + max(apparatus.window_ps, 10 * apparatus.pulse_sigma_ps, round(margin * dead))
    apart = apparatus.window_ps / 2 + 7 * apparatus.tag_sigma_ps.max() + apparatus.resolution_ps
    return math.ceil(max(clear, apart) / 10) / 100


def trips_to_empty(loop: Network, photons: float) -> int:
    """The round trips of a storage loop after which next to nothing of a pulse is still to come."""
    shares = np.hstack([loop.shares(), loop.late_shares()]).sum(axis=0)
    still_to_come = np.cumsum(shares[:0:-1])
    return int(np.sum(max(photons, 1) * still_to_come > _LEFT_IN_LOOP))


@dataclass(frozen=True, eq=False)
class Shape:
    """A number of bins on a number of detectors, for a lab's source, detectors and tagger."""

    lab: Setup
    parts: Parts
    bins: int
    fanout: int
    search: Search = field(default_factory=Search)
    coupler: float | None = None  # the ratio of a storage loop; a tree has none

    @property
    def kind(self) -> str:
        return "tree" if self.coupler is None else "loop"

    @property
    def detectors(self) -> int:
        return self.fanout * (2 if self.coupler is None else 1)

    @property
    def slots(self) -> int:
        return self.bins // self.detectors

    @property
    def _closest_ns(self) -> float:
        return closest_spacing_ns(self.lab, self.search.dead_time_margin)

    def spacings_needed(self, spacing_ns: float) -> int:
        """From one pulse to the next. A storage loop must empty, even of its brightest light."""
        if self.coupler is None:
            return self.slots
        loop, photons = self._storage_loop(self.coupler, spacing_ns), self.lab.source.mean
        if self.search.objective == "dynamic_range":
            weakest = max(loop.shares().min() * np.min(self.lab.detectors.efficiency), 1e-300)
            photons = max(photons, min(_SATURATING_PHOTONS / weakest, BRIGHTEST) * _LAXER_AT_TOP)
        return max(self.slots, trips_to_empty(loop, photons) + 1)

    def _timing(self, spacing_ns: float) -> dict[str, Any]:
        """The laser's rate and the picker that pass the most pulses. `lab` has the lowest rate."""
        source, most_hz = self.lab.source, 1e9 / (spacing_ns * self.spacings_needed(spacing_ns))
        periods = {
            rate: math.ceil(rate / source.pick_every / most_hz - 1e-9)
            for rate in self.search.rates_hz(most_hz * source.pick_every)
        }
        own = source.repetition_rate_hz
        periods[own] = math.ceil(own / source.pick_every / most_hz - 1e-9)
        if not self.parts.pulse_picker:
            periods = {rate: 1 for rate, needed in periods.items() if needed == 1 or rate == own}
        rate = max(periods, key=lambda rate: (round(rate / periods[rate], 3), -rate))
        return {"repetition_rate_hz": rate, "pick_every": source.pick_every * periods[rate]}

    @cached_property
    def obstacle(self) -> str | None:
        """Why no delay fits, and what to relax."""
        spacing, period = self._closest_ns, self.lab.apparatus.period_ps / 1000
        needed = self.spacings_needed(spacing) * spacing
        if self.parts.pulse_picker or self.slots == 1 or needed <= period:
            return None
        rate = math.floor(1e9 / needed * self.lab.source.pick_every)
        return (
            f"with bins {spacing:g} ns apart a pulse takes {needed:g} ns, and has {period:g} ns; "
            f"set parts.pulse_picker = true, or lower source.repetition_rate_hz to {rate:,}"
        )

    def spacings_ns(self) -> list[float]:
        """The shortest loops worth trying. Longer ones only pay while a detector still recovers."""
        shortest = self._closest_ns
        recovery = self.lab.apparatus.bank.recovery_ps.max() / 1000
        period_ps = self.lab.apparatus.period_ps
        longest = math.floor(period_ps / self.spacings_needed(shortest) / 10) / 100
        tried = [shortest + k * recovery for k in _RECOVERIES]
        fitting = [max(min(ns, longest), shortest) for ns in tried[: None if self.slots > 1 else 1]]
        return sorted({round(ns, 2) for ns in fitting + tried * bool(self.parts.pulse_picker)})

    def _common_loss_db(self, splitters: int) -> float:
        """Of a path through this many splitters and the fanout, from connector to connector."""
        parts, passed = self.parts, splitters + math.log2(self.fanout)
        joints = 2 * parts.connector_loss_db + (passed - 1) * parts.splice_loss_db
        return round(passed * parts.splitter_loss_db + joints, 9)

    def _loop_loss_db(self, delay_ns: float) -> float:
        """A loop's fibre takes one more splice than the direct path beside it."""
        return min(self.parts.loss_db(delay_ns) + self.parts.splice_loss_db, MAX_LOSS_DB)

    def _storage_loop(self, ratio: float, delay_ns: float) -> Network:
        """Each round trip passes the fibre, its two splices and the coupler."""
        joints = self.parts.splice_loss_db + self.parts.splitter_loss_db
        return Network(
            kind="loop",
            splitters=[ratio],
            loop_delays_ns=[delay_ns],
            loop_loss_db=round(min(self._loop_loss_db(delay_ns) + joints, MAX_LOSS_DB), 9),
            input_loss_db=self._common_loss_db(1),
            round_trips=self.slots - 1,
            fanout=self.fanout,
        )

    def _network(self, delays: list[float], ratios: Floats) -> Network:
        return Network(
            splitters=ratios.tolist(),
            loop_delays_ns=delays,
            loop_loss_db=[self._loop_loss_db(delay) for delay in delays],
            input_loss_db=self._common_loss_db(len(ratios)),
            fanout=self.fanout,
        )

    def _balanced(self, delays: list[float]) -> tuple[float, Network]:
        losses_db = np.array([self._loop_loss_db(delay) for delay in delays])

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
        ratios = fit.x.round(6)
        if self.parts.splitter_ratios:
            sold = np.array(ratios_on_sale(self.parts))
            ratios = sold[np.abs(ratios[:, None] - sold).argmin(axis=1)]
        return round(float(np.sum(unevenness(ratios) ** 2)), 11), self._network(delays, ratios)

    def _tree(self, spacing_ns: float) -> Network:
        """The best-balanced tree on this spacing.

        Only the first splitter can make up for its loop's loss, and the order of the later loops
        does not matter. So each loop is tried in the first place.
        """
        delays = [round(spacing_ns * 2**i, 3) for i in range(self.slots.bit_length() - 1)]
        orders = [[first, *(delay for delay in delays if delay != first)] for first in delays]
        return min(map(self._balanced, orders or [[]]), key=lambda found: found[0])[1]

    def setup(self, spacing_ns: float) -> Setup:
        """The design on this spacing, with as many pulses as it has time for."""
        if self.coupler is None:
            network = self._tree(spacing_ns)
        else:
            network = self._storage_loop(self.coupler, spacing_ns)
        source = self.lab.source.model_dump() | self._timing(spacing_ns)
        detectors = {
            key: np.resize(value, network.detectors) if isinstance(value, tuple) else value
            for key, value in vars(self.lab.detectors).items()
        }
        return Setup(
            source=Source(**source),
            network=network,
            detectors=Detectors(**detectors),
            tagger=self.lab.tagger,
            herald=self.lab.herald,
        )


def ratios_on_sale(parts: Parts) -> list[float]:
    """Both ways round. Couplers that are made to order are tried at the usual ratios."""
    ratios = parts.splitter_ratios or USUAL_RATIOS
    return sorted({round(share, 9) for ratio in ratios for share in (ratio, 1 - ratio)})


def as_built(setup: Setup, tolerance: float, rng: np.random.Generator) -> Setup:
    """The same design with every splitter, those of the fanout too, somewhere within its tolerance."""
    network = setup.network
    nominal = np.array(network.splitters)
    reach = tolerance * 2 * np.minimum(nominal, 1 - nominal)  # in proportion to the weaker port
    ratios = nominal + reach * rng.uniform(-1, 1, len(nominal))
    built = setup.changed({"network.splitters": ratios})
    branches = np.ones(network.detectors // network.fanout)
    while len(branches) < network.detectors:
        errors = rng.uniform(-2 * tolerance, 2 * tolerance, len(branches))
        branches = np.column_stack([branches * (1 + errors), branches * (1 - errors)]).ravel()
    if network.kind == "loop":  # measured shares would drop the light after the last bin
        efficiency = np.array(setup.detectors.efficiency) * branches
        return built.changed({"detectors.efficiency": efficiency.clip(max=1)})
    return built.changed(
        {"network.bin_shares": (built.network.shares() * branches[:, None]).ravel()}
    )
