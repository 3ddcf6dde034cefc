"""From the source to the detectors: which photons are absorbed, where and when.

The paths through both arms are ranked by their delays. A photon's *place* is one integer, with its
pulse above that rank. Places in order are then photons in the order of time, unless pulses overlap.
"""

from functools import lru_cache

import numpy as np

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.compiling import loop
from reconstruction.base.sorting import sort_nearly_sorted
from reconstruction.base.turns import Step, Steps
from reconstruction.records.tags import TimeTags, pulse_time
from simulator.apparatus import Apparatus
from simulator.montecarlo.fluctuations import Fluctuations, Polarisation, candidates
from simulator.montecarlo.nonempty_pulses import NonemptyPulses
from simulator.montecarlo.samplers import (
    Dice,
    add_gaussian,
    add_rolls,
    exponential_waits,
    generator,
    key_of,
    rolls,
)

_SIGNAL_ONLY, _HERALD_ONLY, _BOTH, _LOST_SIGNAL, _LOST_HERALD = range(5)
RANK_BITS = 20
_LOST = 2**RANK_BITS - 1  # in place of a rank


def _fates(apparatus: Apparatus) -> Floats:
    """The mean that reaches only the signal's detectors, only the herald's, and both.

    It is counted for each pair, or for each photon that `mean_photons` promises an arm.
    """
    signal = apparatus.peak_absorption
    herald = apparatus.herald.peak_absorption if apparatus.herald else 0.0
    both = signal * herald if apparatus.source.state == "pairs" else 0.0
    return np.maximum([signal - both, herald - both, both], 0)


@loop
def _without_ranks(pulses: Integers, first: int) -> None:
    for i in range(len(pulses)):
        pulses[i] = pulses[i] - first << RANK_BITS


@loop
def _between_arms(signal: Integers, herald: Integers, fates: Integers, places: Integers) -> int:
    """From the place that each photon or pair would have in either arm. Returns how many it takes."""
    size = np.uint64(0)
    for i in range(len(signal)):
        places[size] = signal[i]
        size += np.uint64(fates[i] != _HERALD_ONLY)
        places[size] = herald[i]
        size += np.uint64(fates[i] != _SIGNAL_ONLY)
    return int(np.int64(size))


@loop
def _arrive(
    places: Integers,
    first: int,
    period_ps: float,
    delays: Integers,
    detectors: Channels,
    reached: Channels,
) -> None:
    """In place, the places become times."""
    for i in range(len(places)):
        rank = np.uint64(places[i] & _LOST)
        places[i] = pulse_time(first + (places[i] >> RANK_BITS), period_ps) + delays[rank]
        reached[i] = detectors[rank]


class _Optics:
    """The tables of an apparatus, which all its runs share. Lost photons are drawn only if asked for."""

    def __init__(self, apparatus: Apparatus, *, with_lost: bool) -> None:
        source, arms, fates = apparatus.source, apparatus.arms, _fates(apparatus)
        if with_lost:
            is_split = apparatus.herald and source.state != "pairs"
            fates = np.append(fates, (1 - fates[:2] if is_split else 1 - fates.sum())).clip(0)
        brightest = (1 + source.drift_amplitude) * (1 + source.alternation_amplitude)
        self.share = float(fates.sum()) * brightest
        self.fates = Dice.loaded(fates + 1e-100, range(len(fates)))

        def nonempty_pulses(share: float) -> NonemptyPulses:
            is_noisy = source.has_slow_noise
            return NonemptyPulses(
                candidates(source, share) if is_noisy else source.photon_distribution(share)
            )

        self.passed = nonempty_pulses(self.share)
        self.leaked = nonempty_pulses(self.share * source.pick_leakage) if source.leaks else None
        delays = np.concatenate([arm.path_light_ps.ravel() for arm in arms])
        detectors = [
            np.indices(arm.path_weights.shape)[0].ravel() + arm.first_channel - 1 for arm in arms
        ]
        order = np.argsort(delays, kind="stable")
        self.paths = delays[order], np.concatenate(detectors, dtype=np.int32)[order]
        self.ranks = np.split(np.argsort(order), [len(detectors[0])])
        self.dice = [
            Dice.loaded(arm.path_weights.ravel() + 1e-100, ranks)
            for arm, ranks in zip(arms, self.ranks, strict=False)
        ]


_optics = lru_cache(maxsize=16)(_Optics)


class Light:
    """The photons that an apparatus absorbs in one run, whose random streams derive from `key`.

    Only the effects with a memory pass anything from one piece to the next. `at_input` gets the number
    of photons that each passed pulse brings to the signal's arm.
    """

    def __init__(self, apparatus: Apparatus, key: int, at_input: Integers | None = None) -> None:
        self._apparatus, self._key, self._at_input = apparatus, key, at_input
        self._optics = _optics(apparatus, with_lost=at_input is not None)
        self._fluctuations = None
        if Fluctuations.are_in(apparatus.source):
            self._fluctuations = Fluctuations(
                apparatus, self._optics.share, generator(key, "source")
            )
        self._polarisations = {
            i: Polarisation(arm, generator(key, "polarisation", i))
            for i, arm in enumerate(apparatus.arms)
            if arm.sees_polarisation
        }

    def _photon_pulses(self, first: int, stop: int, key: int) -> Integers:
        """The first pulse of the laser passes the picker, and then one in `pick_every`."""
        optics, every = self._optics, self._apparatus.source.pick_every
        pulses = optics.passed.between(-(-first // every), -(-stop // every), key)
        if every > 1:
            pulses *= every
        if optics.leaked:
            leaked = optics.leaked.between(first, stop, key_of(key, "leaked"))
            pulses = np.sort(np.append(pulses, leaked[leaked % every > 0]))
        return pulses

    def _places(
        self,
        pulses: Integers,
        fates: Integers,
        first: int,
        polarised: dict[int, Integers],
        key: int,
    ) -> Integers:
        optics = self._optics
        _without_ranks(pulses, first)
        arms = [pulses, *(pulses.copy() for _ in optics.dice[1:])]
        for i, places in enumerate(arms):
            if i in polarised:
                places += np.append(optics.ranks[i], _LOST)[polarised[i]]
            else:
                add_rolls(places, optics.dice[i], key_of(key, "path", i))
        if len(arms) > 1:
            places = np.empty(2 * len(pulses), np.int64)
            places = places[: _between_arms(*arms, fates, places)]
        return places[places & _LOST != _LOST] if polarised else places

    def _absorbed(self, pulses: Integers, key: int) -> tuple[Integers, Integers]:
        """The photons or pairs that reach a detector, and in which arms, unless that is clear."""
        if not self._apparatus.herald and self._at_input is None:
            return pulses, pulses[:0]
        fates = rolls(len(pulses), self._optics.fates, key_of(key, "arm"))
        if self._at_input is None:
            return pulses, fates
        source = self._apparatus.source
        is_herald = np.isin(fates, (_HERALD_ONLY, _LOST_HERALD)) & (source.state != "pairs")
        passed, blocked = np.divmod(pulses[~is_herald], source.pick_every)
        np.add.at(self._at_input, passed[blocked == 0], 1)
        return pulses[fates <= _BOTH], fates[fates <= _BOTH]

    def emit(self, first: int, stop: int) -> Steps[TimeTags]:
        """The photons of these laser pulses, nearly in order, each with its detector."""
        apparatus, key = self._apparatus, key_of(self._key, first)
        pulses = self._photon_pulses(first, stop, key)
        yield Step.IN_TURN if self._fluctuations or self._polarisations else Step.ANY_TIME
        if self._fluctuations:
            pulses = self._fluctuations.photons(pulses)
        pulses, fates = self._absorbed(pulses, key)
        polarised = {i: arm.paths(pulses) for i, arm in self._polarisations.items()}
        yield Step.ANY_TIME
        times = self._places(pulses, fates, first, polarised, key)
        sort_nearly_sorted(times)
        detectors = np.empty(len(times), np.int32)
        _arrive(times, first, apparatus.laser_period_ps, *self._optics.paths, detectors)
        add_gaussian(times, apparatus.pulse_sigma_ps, key, "width")
        if lifetime_ps := apparatus.source.lifetime_ps:
            times += exponential_waits(generator(key, "decay"), lifetime_ps, len(times))
        return TimeTags(detectors, times)
