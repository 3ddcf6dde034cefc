"""Bounds on the chance that an effect which the exact engine leaves out changes a pulse's pattern.

They hold to leading order, and need only the first two factorial moments of the light.
"""

from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats
from simulator.apparatus import Apparatus
from simulator.exact.polarisation import gain_variance
from simulator.scatter import Scatter

_REACH_SIGMAS = 8  # a Gaussian has less than 1e-15 beyond this


class Bounds:
    """Arrays run over [detector, earlier slot, later slot] unless they say otherwise."""

    def __init__(self, apparatus: Apparatus) -> None:
        self.apparatus, self.bank = apparatus, apparatus.bank
        source, bank = apparatus.source, apparatus.bank
        if source.gamma_shape is None:
            p = source.photon_distribution()
            n = np.arange(len(p))
            mean, pairs = float(p @ n), float(p @ (n * (n - 1.0)))
        else:
            mean, pairs = source.mean_photons, source.mean_photons**2 * (1 + 1 / source.gamma_shape)
        pairs *= 1 + gain_variance(apparatus)
        others = bank.crosstalk[:, None] * apparatus.weights
        weights = apparatus.weights + others.sum(axis=0) - others  # cross-talk fires like light
        darks = apparatus.unlit_per_ps * bank.crosstalk
        self.dark = apparatus.unlit_per_ps + darks.sum() - darks
        self.lit = np.minimum(mean * weights, 1)  # [detector, slot]
        self.hits = np.minimum(self.lit + self.dark[:, None] * apparatus.window_ps, 1)
        self.pairs = np.minimum(pairs * weights[:, :, None] * weights[:, None, :], 1)
        self.pair_moment = pairs
        self.gaps = (apparatus.light_ps[:, None, :] - apparatus.light_ps[:, :, None]).astype(float)
        self.dead, self.recovery = bank.dead_ps[:, None, None], bank.recovery_ps[:, None, None]
        self.lifetime, self.tails = source.lifetime_ps, source.lifetime_ps + bank.jitter_tail_ps
        # The scatter of the difference between two photons' arrival times.
        self.distance = Scatter(np.sqrt(2) * apparatus.pulse_sigma_ps, self.lifetime)
        self.spread = max(np.sqrt(2) * np.hypot(apparatus.pulse_sigma_ps, self.lifetime), 1e-9)
        self.memory = bank.dead_ps + bank.recovery_ps
        self.missed = apparatus.window_losses
        self.offset = np.ptp(apparatus.light_ps[:, 0]) * bank.crosstalk.any()  # of cross-talk

    def _missing_efficiency(self, gaps: Floats) -> Floats:
        """The efficiency that is missing this long after a click."""
        tail = Scatter(0, self.lifetime, self.recovery).later(gaps - self.dead)
        edge = self.distance.later(gaps - self.dead) * (self.dead > 0)
        return np.maximum(edge, tail * (self.recovery > 0))

    def _gaps_to_later_pulses(self) -> Floats:
        """From a bin to the first time that another comes in a different pulse."""
        period = self.apparatus.period_ps
        gaps = np.mod(self.gaps - self.offset, period)
        return gaps + period * (np.abs(gaps - self.gaps + self.offset) < 0.5)

    def earlier_pulses(self) -> float:
        period, gaps = self.apparatus.period_ps, self._gaps_to_later_pulses()
        pulses = 1 + self.memory[:, None, None] / period
        hidden = (self.lit[:, :, None] * self._missing_efficiency(gaps) * pulses).sum(axis=1)
        # A click also keeps away a dark count whose dead time would cover a bin of the next pulse.
        memory = self.memory[:, None, None]
        overlap = np.clip(2 * memory - gaps, 0, memory) * pulses * self.dark[:, None, None]
        hidden += (self.lit[:, :, None] * overlap).sum(axis=1)
        return float((self.hits * np.minimum(hidden, 1)).sum())

    def afterpulses(self) -> float:
        """They change a pattern by falling into a window, or by a dead time that covers a lit bin."""
        apparatus, period = self.apparatus, self.apparatus.period_ps
        born = self.bank.afterpulse / (1 - apparatus.followers)
        # Cascades lengthen the wait; each factor is taken at its worse end.
        soon = np.maximum(self.bank.afterpulse_ps, 1)[:, None, None]
        late = (soon + self.dead * apparatus.followers) / (1 - apparatus.followers)
        late = late + self.tails[:, None, None]

        def within(length: Any, gaps: Floats) -> Floats:
            """The chance of an afterpulse in this long a time before a bin."""
            wait = gaps - self.dead + apparatus.window_ps
            return (
                np.minimum(length / soon, 1)
                * np.exp(-np.maximum(wait - length, 0) / late)
                * (wait > 0)
            )

        memory = self.memory[:, None, None]
        lit = self.lit[:, :, None]
        later = self._gaps_to_later_pulses()
        later = later + period * np.maximum(np.ceil((self.dead - later) / period), 0)
        same = lit * within(apparatus.window_ps, self.gaps) + self.pairs * within(memory, self.gaps)
        next_ones = lit * (
            within(apparatus.window_ps, later) + self.hits[:, None] * within(memory, later)
        )
        of_light = (same + next_ones / -np.expm1(-period / late)).sum(axis=(1, 2))
        of_darks = self.dark * (apparatus.window_ps + self.memory[:, None] * self.hits).sum(axis=1)
        return float(born @ (of_light + of_darks))

    def dead_time_edges(self) -> float:
        """Photons whose distance is so close to the dead time that the pulse width decides."""
        size = 0.0
        for gaps in (self.gaps, self.gaps + self.offset, self.gaps - self.offset):
            has_width = self.apparatus.pulse_sigma_ps + self.lifetime > 0
            edge = self.distance.later(np.abs(gaps - self.dead)) * has_width
            steepness = np.minimum(self.spread / np.maximum(self.recovery, 1e-9), 1)
            bend = (
                steepness**2
                * self._missing_efficiency(gaps)
                * (gaps > self.dead)
                * (self.recovery > 0)
            )
            later = (gaps > 0) & (self.memory > 0)[:, None, None]
            size = max(size, float((self.pairs * later * (edge * steepness + bend)).sum()))
        return size

    def second_clicks(self) -> float:
        """A detector that recovers within the pulse can click again, in the window or as cross-talk."""
        steepness = np.minimum(self.spread / np.maximum(self.bank.recovery_ps, 1e-9), 1)
        again = 2 * self.distance.later(self.bank.dead_ps) * steepness * (self.memory > 0)
        visible = self.missed + (self.apparatus.detectors - 1) * self.bank.crosstalk[:, None]
        return float((np.diagonal(self.pairs, axis1=1, axis2=2) * again[:, None] * visible).sum())

    def crosstalk_order(self) -> float:
        """Which of two detectors fired first, where that matters."""
        x, others = self.bank.crosstalk.max(), self.apparatus.detectors - 2
        together = np.minimum(self.pair_moment * self.apparatus.weights.sum(axis=0) ** 2, 1).sum()
        worst = float(self.missed.max())
        if self.offset:  # cross-talk may fall on the edge of another detector's window
            edges, times = np.sort(self.apparatus.open_ps.ravel()), self.apparatus.light_ps.ravel()
            around = np.clip(np.add.outer([0, -1], edges.searchsorted(times)), 0, len(edges) - 1)
            widest = Scatter(*map(np.max, self.apparatus.tag_scatter))
            worst = max(worst, float(widest.later(np.abs(edges[around] - times).min())))
        # A click and its cross-talk share their place in the pulse, and so miss windows together.
        shared = (self.apparatus.pulse_sigma_ps / max(self.apparatus.tag_sigma_ps.min(), 1e-9)) ** 2
        shared = others + 1 if self.lifetime else shared
        is_staggered = bool(self.offset or self.lifetime)
        raced = (x * others + worst * is_staggered) * together * self.memory.any()
        return float(x * (raced + worst * shared * self.lit.sum()))

    def dark_count_timing(self) -> float:
        """Two dark counts within one dead time, the recovery after one, and jitter at the edges."""
        load = self.dark * self.memory
        blurred = self.dark * self.bank.recovery_ps
        own_darks = self.dark * self.apparatus.window_ps * self.lit.shape[1]
        jittered = self.dark * self.apparatus.tag_sigma_ps * (self.memory > 0)
        at_edge = (
            np.abs(self.gaps - self.dead)
            < self.apparatus.window_ps / 2 + _REACH_SIGMAS * self.spread
        ).any(axis=(1, 2))
        per_hit = load**2 + blurred + jittered * (self.missed.max(axis=1) + at_edge)
        per_hit += 2 * self.dark * self.tails * (self.memory > 0)
        per_hit += at_edge * self.dark * self.apparatus.window_ps
        per_hit += load * self.bank.paralyzable * (self.dark * self.apparatus.window_ps)
        jitter = self.bank.jitter_sigma_ps + self.bank.jitter_tail_ps.max()
        shared = self.dark * jitter * self.bank.crosstalk.max() * self.lit.shape[1]
        twice = own_darks * self.dark * self.apparatus.window_ps
        return float((per_hit * self.hits.sum(axis=1) + twice + shared).sum())

    def stray_tags(self) -> float:
        """Tags in a neighbour's window, and window edges that move against the tagger's grid."""
        apparatus, scatter = self.apparatus, self.apparatus.tag_scatter
        phases = map(sorted, apparatus.by_bin(apparatus.light_ps % apparatus.period_ps))
        nearest = min(np.diff(own, append=own[0] + apparatus.period_ps).min() for own in phases)
        reach = nearest - apparatus.window_ps / 2 - apparatus.resolution_ps
        stray = scatter.outside(-reach, reach) * (sum(scatter) > 0)
        if apparatus.period_ps % apparatus.resolution_ps and apparatus.resolution_ps > 1:
            (early, late) = apparatus.open_ps - apparatus.light_ps
            step = apparatus.resolution_ps / 2
            narrow = scatter.outside(early + step, late - step)
            stray = stray + narrow - scatter.outside(early - step, late + step)
        return float((self.lit * stray).sum())

    def late_tags(self) -> float:
        """Tags that a tail carries out of their span: one pulse's table loses, the next one's gains."""
        apparatus = self.apparatus
        stops = [span.stop_ps for span in apparatus.layout.spans or ()] - self.bank.cable_ps
        late = apparatus.tag_scatter.later(stops[:, None] - apparatus.light_ps)
        return float(2 * (self.lit * late).sum())

    def circulating_light(self) -> float:
        """Light from a storage loop that comes so late that it can touch the next pulse."""
        apparatus = self.apparatus
        next_pulse = apparatus.period_ps + apparatus.light_ps.min() - apparatus.window_ps
        guard_ps = 1000 * (apparatus.layout.guard_ns or 0)
        is_late = apparatus.late_light_ps + guard_ps + _REACH_SIGMAS * self.spread >= next_pulse
        return float(2 * apparatus.source.mean * apparatus.late_weights[is_late].sum())

    def tagger_dead_time(self) -> float:
        """Clicks lie a detector's dead time apart, but jitter may bring their signals closer."""
        bank, apparatus = self.bank, self.apparatus
        closer = Scatter(np.sqrt(2) * bank.jitter_sigma_ps, bank.jitter_tail_ps)
        clicks = self.lit.sum(axis=1) + self.dark * apparatus.period_ps
        lost = closer.later(bank.dead_ps - apparatus.channel_dead_ps + 0.5)
        return float(clicks @ lost / (1 - apparatus.followers))
