"""A setup resolved into arrays in picoseconds: one row for each detector, one column for each delay."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.errors import InputError
from reconstruction.records.bins import Bin, BinLayout, to_ps
from reconstruction.records.doubts import Doubt, Doubts
from reconstruction.records.tags import RegularSync
from simulator.herald import Herald, in_herald_arm
from simulator.network import Network
from simulator.quantities import FWHM_PER_SIGMA, ROUNDING_SLACK, TAIL_REACH, each
from simulator.readout import Detectors, Tagger
from simulator.scatter import Scatter
from simulator.sources import Source

GUARD_RECOVERIES = 10  # leaves 5e-5 of the efficiency missing, and its square in a covariance
_SPAN_SIGMAS = 8
_MAX_FOLLOWERS = 0.95
_MAX_TAIL_PERIODS = 10


class DetectorBank(NamedTuple):
    """One entry for each detector."""

    dark_per_ps: Floats
    dead_ps: Integers
    paralyzable: Booleans
    recovery_ps: Floats
    afterpulse: Floats
    afterpulse_ps: Floats
    crosstalk: Floats
    jitter_sigma_ps: Floats
    cable_ps: Integers
    contrast: Floats  # the efficiency is multiplied by 1 + contrast·s
    crosstalk_ps: Integers  # how much later this detector's cross-talk fires the others
    jitter_tail_ps: Floats
    sag: Floats  # the share of this detector's efficiency that any detector's click takes away
    sag_ps: Floats


@dataclass(frozen=True, eq=False)
class Apparatus:
    """One arm, which is the signal's unless it is the `herald` of another."""

    source: Source
    period_ps: float  # between the pulses that pass the picker
    laser_period_ps: float  # between the ticks of the sync
    pulse_sigma_ps: float
    weights: Floats  # the chance that a photon is absorbed in each bin by a live detector
    light_ps: Integers  # when each bin's light meets its detector, after the sync
    is_bin: Booleans  # False where a detector with fewer bins repeats its last one, without light
    # The weights and times of the light that leaves a storage loop after the last bin.
    late_weights: Floats
    late_light_ps: Integers
    bank: DetectorBank
    window_ps: int
    resolution_ps: int
    shared_dead_ps: int
    channel_dead_ps: int
    first_channel: int = 1
    herald: "Apparatus | None" = None

    @property
    def arms(self) -> tuple["Apparatus", ...]:
        return (self, self.herald) if self.herald else (self,)

    @cached_property
    def whole_bank(self) -> DetectorBank:
        """The detectors of both arms. Background light is as steady as dark counts, and joins them."""
        banks = [arm.bank._replace(dark_per_ps=arm.unlit_per_ps) for arm in self.arms]
        return DetectorBank._make(map(np.concatenate, zip(*banks, strict=True)))

    @property
    def detectors(self) -> int:
        return len(self.weights)

    @property
    def bin_weights(self) -> Floats:
        """The `weights` as one row, in the order of the bins."""
        return self.weights[self.is_bin]

    def by_bin(self, table: NDArray[Any]) -> list[list[Any]]:
        """A table [detector, slot] as one list for each detector, with its bins alone."""
        return [row[is_bin].tolist() for row, is_bin in zip(table, self.is_bin, strict=True)]

    @property
    def sees_polarisation(self) -> bool:
        """Whether the polarisation changes, and a detector notices."""
        return bool(self.source.polarisation_noise and self.bank.contrast.any())

    @cached_property
    def path_weights(self) -> Floats:
        """Of the bins and then the late light, like `path_light_ps`."""
        return np.hstack([self.weights, self.late_weights])

    @property
    def path_light_ps(self) -> Integers:
        return np.hstack([self.light_ps, self.late_light_ps])

    @property
    def peak_absorption(self) -> float:
        """The chance that a photon is absorbed at all, at the polarisation that suits best."""
        swing = self.bank.contrast @ self.path_weights.sum(axis=1) if self.sees_polarisation else 0
        return float(self.path_weights.ravel().sum() + abs(swing))

    @property
    def unlit_per_ps(self) -> Floats:
        """Each detector's rate of dark counts and absorbed background photons together."""
        return self.bank.dark_per_ps + self.source.background_hz / 1e12 * self.path_weights.sum(
            axis=1
        )

    @property
    def afterglow_ps(self) -> int:
        """For how long after a bin its lifetime, late cross-talk and a loop can cause clicks."""
        late_crosstalk_ps = self.bank.crosstalk_ps[self.bank.crosstalk > 0].max(initial=0)
        circulating_ps = self.path_light_ps.max() - self.light_ps.max()
        return math.ceil(TAIL_REACH * self.source.lifetime_ps) + int(
            late_crosstalk_ps + circulating_ps
        )

    @property
    def tag_sigma_ps(self) -> Floats:
        return np.hypot(self.pulse_sigma_ps, self.bank.jitter_sigma_ps)

    @property
    def window_starts_ps(self) -> Integers:
        return self.light_ps + self.bank.cable_ps[:, None] - self.window_ps // 2

    @cached_property
    def open_ps(self) -> Floats:
        """[start or stop, detector, delay]: the times at a detector whose tags fall in the window."""
        edges = self.window_starts_ps + np.array([0, self.window_ps])[:, None, None]
        step = self.resolution_ps
        return -(-edges // step) * step - step // 2 - 0.5 - self.bank.cable_ps[:, None]

    @property
    def tag_scatter(self) -> Scatter:
        """Of a lone photon's tag about its bin's time, with one row for each detector."""
        return Scatter(
            self.tag_sigma_ps[:, None], self.source.lifetime_ps, self.bank.jitter_tail_ps[:, None]
        )

    @property
    def window_losses(self) -> Floats:
        """The chance that a lone photon's tag misses its window."""
        return self.tag_scatter.outside(*self.open_ps - self.light_ps)

    @property
    def efficiency(self) -> float:
        """The chance that a lone photon gives a tag inside its window."""
        return min(float((self.weights * (1 - self.window_losses)).sum()), 1.0)

    @property
    def dark_clicks(self) -> float:
        """The mean number of dark counts and background photons in a pulse's windows."""
        return float(self.unlit_per_ps @ self.is_bin.sum(axis=1) * self.window_ps)

    @property
    def kept_despite_tails(self) -> Floats:
        """The factor by which the lifetime and the jitter's tail thin out each window's tags."""
        untailed = Scatter(self.tag_scatter.sigma).outside(*self.open_ps - self.light_ps)
        return np.maximum((1 - self.window_losses) / (1 - untailed), 1e-12)

    @cached_property
    def layout(self) -> BinLayout:
        bins = tuple(
            Bin(detector + self.first_channel, start / 1000, (start + self.window_ps) / 1000)
            for detector, starts in enumerate(self.by_bin(self.window_starts_ps))
            for start in starts
        )
        return BinLayout(
            bins,
            self._spans(),
            guard_ns=self._guard_ps() / 1000,
            may_paralyze=bool(self.bank.paralyzable.any()),
            doubts=self._doubts(),
            pick_every=self.source.pick_every,
            heralds=self.herald.layout.bins if self.herald else (),
        )

    def _doubts(self) -> Doubts:
        """A sag is a partial dead time, and removes coincidences in the same way."""
        shared = {
            "the setup's tagger": self.shared_dead_ps,
            "the setup, through its shared_sag,": self.whole_bank.sag.any(),
        }
        return frozenset(Doubt("shared dead time", part) for part in shared if shared[part])

    def _guard_ps(self) -> int:
        """How long after a tag its detector and its channel have surely recovered.

        A dead channel can hide a click, which starts the detector's dead time anew. The two dead
        times therefore add, unless the channel always recovers before its detector does.
        """
        bank = self.bank
        blur = _SPAN_SIGMAS * bank.jitter_sigma_ps + TAIL_REACH * bank.jitter_tail_ps
        memory = bank.dead_ps + GUARD_RECOVERIES * bank.recovery_ps
        if self.channel_dead_ps:
            channel_ps = self.channel_dead_ps + self.resolution_ps
            memory = memory + channel_ps * (channel_ps + 2 * blur > bank.dead_ps)
        return math.ceil(np.max(memory + (memory > 0) * blur))

    def _spans(self) -> tuple[Bin, ...]:
        """One interval for all detectors, so that it holds their cross-talk; else one for each.

        Tails and late cross-talk lengthen it, up to a whole period.
        """
        first, last = self.light_ps[:, 0], self.light_ps[:, -1]
        if last.max() - first.min() + self.window_ps <= self.period_ps:
            first, last = np.full_like(first, first.min()), np.full_like(last, last.max())
        wanted = max(
            self.window_ps / 2, _SPAN_SIGMAS * self.tag_sigma_ps.max() + self.resolution_ps
        )
        room = max(self.period_ps - (last - first).max(), self.window_ps) / 2
        margin = min(math.ceil(wanted), math.floor(room))
        starts, stops = first - margin + self.bank.cable_ps, last + margin + self.bank.cable_ps
        late = self.afterglow_ps + math.ceil(TAIL_REACH * self.bank.jitter_tail_ps.max())
        stops = np.maximum(stops, np.minimum(stops + late, starts + math.floor(self.period_ps)))
        return tuple(
            Bin(detector + self.first_channel, start / 1000, max(stop, start + 1) / 1000)
            for detector, (start, stop) in enumerate(
                zip(starts.tolist(), stops.tolist(), strict=True)
            )
        )

    def sync(self, pulses: int) -> RegularSync:
        """The sync of a run in which this many pulses pass. It ticks for blocked ones too."""
        ticks = pulses * self.source.pick_every
        return RegularSync(self.laser_period_ps, ticks, self.resolution_ps)

    @property
    def followers(self) -> float:
        """At most how many afterpulses follow directly on one click and its cross-talk."""
        return float(self.whole_bank.afterpulse.max() * self._clicks_per_primary)

    @property
    def _clicks_per_primary(self) -> float:
        """At most, counting a click and its cross-talk."""
        crosstalk = self.whole_bank.crosstalk
        return float(1 + (len(crosstalk) - 1) * crosstalk.max())

    @property
    def events_per_pulse(self) -> float:
        """About how many photons, dark counts, cross-talk clicks and afterpulses a pulse brings.

        The tags engine draws photons for a blinking source as if that were always on.
        """
        source = self.source
        absorbed = sum(arm.peak_absorption for arm in self.arms)
        passed, blocked = source.mean * absorbed, source.pick_every - 1
        photons = np.array([passed, passed * source.pick_leakage])
        if source.has_slow_noise:  # it looks at each pulse that the highest energy would light
            photons = np.maximum(photons, -np.expm1(-photons * source.highest_energy))
        primary = photons @ [1, blocked] + self.whole_bank.dark_per_ps.sum() * self.period_ps
        return float(primary * self._clicks_per_primary / (1 - self.followers))


@lru_cache(maxsize=64)
def assemble(
    source: Source,
    network: Network,
    detectors: Detectors,
    tagger: Tagger,
    herald: Herald | None = None,
) -> Apparatus:
    apparatus = _arm(source, network, detectors, tagger)
    if herald:
        if source.gamma_shape is None:
            raise InputError(
                f'a {source.state} state has no light for the [herald] arm; use state = "pairs", '
                "or coherent or thermal light, which is split between the arms"
            )
        with in_herald_arm():
            second = _arm(source, herald.fibres, herald.detectors, tagger)
            second = replace(second, first_channel=1 + apparatus.detectors)
            _check(second)
        apparatus = replace(apparatus, herald=second)
    _check(apparatus)
    return apparatus


def _arm(source: Source, network: Network, detectors: Detectors, tagger: Tagger) -> Apparatus:
    of = {
        key: each(value, network.detectors, f"detectors.{key}", "detectors")
        for key, value in vars(detectors).items()
    }

    def whole_ps(key: str) -> Integers:
        return np.rint(of[key] * 1000).astype(np.int64)

    own = [np.flatnonzero(row) for row in network.is_bin]  # each detector's delays, by number
    counts = np.array([len(row) for row in own])
    is_bin = np.arange(counts.max()) < counts[:, None]
    slots = np.array([row.take(range(counts.max()), mode="clip") for row in own])
    delays_ps = network.delays_ps[slots] - network.delays_ps[0]
    light_ps = to_ps(tagger.first_bin_ns) + whole_ps("fibre_delay_ns")[:, None] + delays_ps
    late_shares = network.late_shares()
    late_trips = np.arange(1, late_shares.shape[1] + 1)
    trip_ps = to_ps(network.loop_delays_ns[0]) if len(late_trips) else 0
    return Apparatus(
        source=source,
        period_ps=1e12 / source.repetition_rate_hz * source.pick_every,
        laser_period_ps=1e12 / source.repetition_rate_hz,
        pulse_sigma_ps=float(source.pulse_width_ps / FWHM_PER_SIGMA),
        weights=np.take_along_axis(network.shares(), slots, 1) * is_bin * of["efficiency"][:, None],
        light_ps=light_ps,
        is_bin=is_bin,
        late_weights=late_shares * of["efficiency"][:, None],
        late_light_ps=light_ps[:, -1:] + late_trips * trip_ps,
        bank=DetectorBank(
            dark_per_ps=of["dark_rate_hz"] / 1e12,
            dead_ps=whole_ps("dead_time_ns"),
            paralyzable=of["paralyzable"],
            recovery_ps=of["recovery_ns"] * 1000,
            afterpulse=of["afterpulse_probability"],
            afterpulse_ps=of["afterpulse_delay_ns"] * 1000,
            crosstalk=of["crosstalk_probability"],
            jitter_sigma_ps=of["jitter_ps"] / FWHM_PER_SIGMA,
            cable_ps=whole_ps("cable_delay_ns"),
            contrast=of["polarisation_contrast"],
            crosstalk_ps=whole_ps("crosstalk_delay_ns"),
            jitter_tail_ps=of["jitter_tail_ps"],
            sag=of["shared_sag"] * (of["shared_sag_ns"] > 0),
            sag_ps=of["shared_sag_ns"] * 1000,
        ),
        window_ps=to_ps(tagger.window_ns),
        resolution_ps=tagger.resolution_ps,
        shared_dead_ps=to_ps(tagger.shared_dead_time_ns),
        channel_dead_ps=to_ps(tagger.dead_time_ns),
    )


def _check(apparatus: Apparatus) -> None:
    if apparatus.followers > _MAX_FOLLOWERS:
        raise InputError(
            f"each click sets off {apparatus.followers:.3g} afterpulses, past the limit of "
            f"{_MAX_FOLLOWERS}; lower detectors.afterpulse_probability"
        )
    if apparatus.resolution_ps > apparatus.window_ps:
        raise InputError("tagger.resolution_ps is coarser than tagger.window_ns; widen the window")
    if apparatus.tag_sigma_ps.max() > apparatus.period_ps:
        raise InputError(
            "source.pulse_width_ps and detectors.jitter_ps spread a pulse's tags over more than a "
            "period, which is the limit; lower them or source.repetition_rate_hz"
        )
    for key, mean_ps in (
        ("source.lifetime_ps", apparatus.source.lifetime_ps),
        ("detectors.jitter_tail_ps", apparatus.bank.jitter_tail_ps.max()),
    ):
        if mean_ps > _MAX_TAIL_PERIODS * apparatus.period_ps:
            raise InputError(
                f"{key} = {mean_ps:g} is longer than {_MAX_TAIL_PERIODS} periods of "
                f"{apparatus.period_ps:g} ps, which is the limit; lower it or "
                "source.repetition_rate_hz"
            )
    if apparatus.sees_polarisation and apparatus.peak_absorption > 1 + ROUNDING_SLACK:
        raise InputError(
            "under source.polarisation_noise, a photon's chance of being absorbed would reach "
            f"{apparatus.peak_absorption:.6g}; lower detectors.efficiency or "
            "detectors.polarisation_contrast"
        )
    if apparatus.source.pick_every > 1 and 4 * apparatus.resolution_ps > apparatus.laser_period_ps:
        raise InputError(
            "tagger.resolution_ps is coarser than a quarter of the laser's period, so its syncs "
            "cannot be counted for source.pick_every; lower it or source.repetition_rate_hz"
        )
    try:
        apparatus.layout.check_apart(apparatus.period_ps)
    except InputError as error:
        raise InputError(
            f"{error} (tagger.window_ns, network.loop_delays_ns or the parts' delay_ns, "
            "source.repetition_rate_hz)"
        ) from None
