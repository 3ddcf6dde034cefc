"""Both arms' efficiencies and the pair number, from the pairs alone (Klyshko's method).

The plain ratio of coincidences to heralds is too high, since a pulse with two pairs has two tries.
The chances of *no* click are free of that. For n pairs in K modes, an arm of efficiency η stays
silent with the chance Z = (1 + nη/K)^(−K), however its bins saturate or share a dead time.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.errors import InputError
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.heralds import AllPulses, ChannelTags, HeraldCounts
from reconstruction.statistics.significance import could_bias

_SIGNAL_SIGMAS = 3  # by which pairs must exceed split light, and light the dark counts
_IMPOSSIBLE_SIGMAS = 5  # by which an efficiency may pass 1
_BUNCHING_RANGE = -0.9, 20.0  # of 1/K, in which it is looked for
_UNKNOWN_BUNCHING = 0.5  # as value and as error: anything from many modes to one
DarkRates = tuple[float, float] | None  # of all the signal's detectors together, and the herald's


class Klyshko(NamedTuple):
    signal_efficiency: Estimate | Undefined
    herald_efficiency: Estimate | Undefined
    mean_pairs: Estimate | Undefined
    unheralded_g2: Estimate | Undefined  # 1 + 1/K, free of saturation


def _propagated(formula: Callable[[Floats], Floats], counts: Floats) -> tuple[Floats, Floats]:
    """A formula of counts, and its variance from their counting noise."""
    value, step = formula(counts), 0.01
    variance = 0.0 * value
    for index in np.ndindex(counts.shape):
        if counts[index]:
            nudged = counts.copy()
            nudged[index] += step * math.sqrt(counts[index])
            variance += ((formula(nudged) - value) / step) ** 2
    return value, variance


def _exposure(clicked: float, pulses: float, dark_clicks: float) -> float:
    """−ln Z, less what the dark counts add to it."""
    return -math.log1p(-clicked / pulses) - dark_clicks


def _absorbed(exposure: float, bunching: float) -> float:
    """nη = K(Z^(−1/K) − 1), where `bunching` is 1/K."""
    return exposure * float(exprel(bunching * exposure))


def _bunching(sides: Floats, dark_clicks: float) -> float:
    """The 1/K at which the light absorbed on an arm's two sides adds up to that of the whole arm."""
    from scipy.optimize import brentq

    _, only_a, only_b, both = sides
    lit = only_a + both, only_b + both, only_a + only_b + both
    shares = 0.5, 0.5, 1
    a, b, whole = (
        _exposure(n, sides.sum(), share * dark_clicks) for n, share in zip(lit, shares, strict=True)
    )

    def excess(bunching: float) -> float:
        return _absorbed(a, bunching) + _absorbed(b, bunching) - _absorbed(whole, bunching)

    low, high = _BUNCHING_RANGE
    if min(a, b) <= 0 or not excess(low) > 0 > excess(high):
        return math.nan
    return brentq(excess, low, high, xtol=1e-14)


def _figures(sides: Floats, darks: Floats, bunching: float) -> Floats:
    """η of the signal, η of the herald, the pairs, and the pairs that both arms absorbed."""
    pulses = sides.sum()
    lit = sides[1:].sum(), sides[:, 1:].sum(), sides.ravel()[1:].sum()
    signal, herald, either = (
        _absorbed(_exposure(n, pulses, dark), bunching)
        for n, dark in zip(lit, (*darks, darks.sum()), strict=True)
    )
    pairs = np.float64(signal + herald - either)
    with np.errstate(all="ignore"):
        return np.array([pairs / herald, pairs / signal, signal * herald / pairs, pairs])


def live_tables(heralds: HeraldCounts) -> tuple[Integers, Integers]:
    """`joint` and `sides` of a pulsed run: of the pulses that found both arms alive, if it matters."""
    joint, sides = heralds.live_joint, heralds.live_sides
    if joint is not None and sides is not None:
        pulses = max(heralds.joint.sum(), 1)
        if could_bias(1 - joint.sum() / pulses, pulses - heralds.joint[0, 0]):
            return joint, sides
    return heralds.joint, heralds.sides


def _unguarded_share(all_pulses: AllPulses) -> float:
    """Of the pulses, those in which the herald is still dead although the signal's guard has ended."""
    channels, pairs = all_pulses.herald_channels, all_pulses.click_pairs
    if not channels or not pairs:
        return 0.0
    layout = all_pulses.layout
    # Tags a pulse apart show no dead time, and none closer than the first live pulse can.
    guarded_ps = (1000 * (layout.guard_ns or 0) // pairs.period_ps + 1) * pairs.period_ps
    return float(channels.dead_shares(all_pulses.seconds, guarded_ps).max())


def _pulsed(heralds: HeraldCounts, all_pulses: AllPulses) -> Klyshko:
    sides = live_tables(heralds)[1].astype(float)
    if not (sides[0, 0] and sides[1:].any() and sides[:, 1:].any()):
        return Klyshko(*[Undefined("it takes clicks on both arms, and pulses without any")] * 4)
    darks = np.divide(all_pulses.dark_clicks, heralds.sides.sum())
    arm = int(not sides[1].any())  # the signal's, if it has two sides

    def bunching(counts: Floats) -> Floats:
        return np.array(_bunching(counts.sum(axis=1 - arm), darks[arm]))

    measured = Estimate(*_propagated(bunching, sides))
    g2: Estimate | Undefined = Estimate(1 + measured.value, measured.covariance)
    if measured.covariance < _UNKNOWN_BUNCHING**2 and sides.sum(axis=1 - arm)[3]:
        value, variance = _propagated(lambda n: _figures(n, darks, float(bunching(n))), sides)
    else:
        g2 = Undefined("it takes more coincidences between two detectors of one arm")
        value, variance = _propagated(lambda n: _figures(n, darks, _UNKNOWN_BUNCHING), sides)
        variance += (_figures(sides, darks, 2 * _UNKNOWN_BUNCHING) - value) ** 2
    if not value[3] > _SIGNAL_SIGMAS * math.sqrt(variance[3]) or not np.isfinite(variance).all():
        no_pairs = Undefined("the arms click together no more than split classical light does")
        return Klyshko(no_pairs, no_pairs, no_pairs, g2)
    variance[:2] = np.maximum(variance[:2], 1 / (value[3] * sides.sum()) ** 2)  # that of one pair
    signal, herald, pairs, _ = map(Estimate, value, variance)
    if not all(0 < eta.value < 1 + _IMPOSSIBLE_SIGMAS * eta.error for eta in (signal, herald)):
        impossible = Undefined("no source of pairs gives these counts; look for cross-talk")
        return Klyshko(impossible, impossible, impossible, g2)
    if _unguarded_share(all_pulses) > herald.error / herald.value:
        still_dead = Undefined("the herald's dead time outlasts the guard; give it as --guard-ns")
        return Klyshko(signal, still_dead, pairs, g2)
    return Klyshko(signal, herald, pairs, g2)


def _true_rate_hz(channels: ChannelTags, seconds: float) -> float:
    """What an arm would count without dead time: each detector's tags over its live time."""
    return float(np.sum(channels.tags / (1 - channels.dead_shares(seconds)))) / seconds


def _steady(heralds: HeraldCounts, all_pulses: AllPulses, dark_rates_hz: DarkRates) -> Klyshko:
    """Other pairs click by accident, as often as in windows that no herald has opened.

    The pairs' rate is the herald's, times the chance that a herald finds one in a live signal arm.
    An arm's efficiency is that over the other arm's rate of light, which is without dark counts.
    """
    no_pulses = Undefined("a steady pump has no pulses")
    channels = all_pulses.signal_channels, all_pulses.herald_channels
    unheralded = all_pulses.live_clicks
    assert heralds.live_joint is not None and unheralded is not None
    tables = heralds.live_joint.sum(axis=1), unheralded
    counts = np.array([(table[0], table[1:].sum()) for table in tables], float)
    signal_hz, herald_hz = (_true_rate_hz(arm, all_pulses.seconds) for arm in channels if arm)
    if not (counts[1, 0] and counts[0].any() and signal_hz):
        no_clicks = Undefined("it takes clicks on both arms")
        return Klyshko(no_clicks, no_clicks, no_pulses, no_pulses)

    def efficiency(n: Floats) -> Floats:
        silent = n[:, 0] / n.sum(axis=1)
        return 1 - silent[0] / silent[1]

    def over_light(found: Estimate, rate_hz: float, dark_hz: float) -> Estimate | Undefined:
        dark_noise_hz = math.sqrt(dark_hz / all_pulses.seconds)
        if not (light_hz := rate_hz - dark_hz) > _SIGNAL_SIGMAS * dark_noise_hz:
            return Undefined("the other arm counts no more than its dark rate")
        scaled = found * (rate_hz / light_hz)
        return Estimate(
            scaled.value, scaled.covariance + (scaled.value * dark_noise_hz / light_hz) ** 2
        )

    signal = Estimate(*_propagated(efficiency, counts))
    herald = signal.value * herald_hz / signal_hz
    pairs = signal.value * counts[0].sum()
    accidental = signal.covariance - signal.value * (1 - signal.value) / counts[0].sum()
    skipped = 1 - counts[0].sum() / all_pulses.herald_tags
    variance = herald**2 * (1 - herald + skipped * herald) / max(pairs, 1)
    variance += max(accidental, 0) * (herald_hz / signal_hz) ** 2
    signal_dark_hz, herald_dark_hz = dark_rates_hz or (0, 0)
    return Klyshko(
        over_light(signal, herald_hz, herald_dark_hz),
        over_light(Estimate(herald, max(variance, 0)), signal_hz, signal_dark_hz),
        no_pulses,
        no_pulses,
    )


def _of_heralded_alone(heralds: HeraldCounts) -> Klyshko:
    """For a heralded photon with chances ηs and η(1 − s) on two sides, beside any Poissonian light,

    1 − Z / (Z_A Z_B) = η²s(1 − s) / ((1 − ηs)(1 − η + ηs)), which gives η.
    """

    def efficiency(n: Floats) -> Floats:
        neither, only_a, only_b, both = n
        with np.errstate(all="ignore"):
            deficit = (only_a * only_b - neither * both) / ((neither + only_a) * (neither + only_b))
            spread = (only_a + both) * (only_b + both) / (only_a + only_b + 2 * both) ** 2
            return (
                2 / (1 + np.sqrt(1 + 4 * spread * (1 - deficit) / deficit))
                if deficit > 0
                else np.array(np.nan)
            )

    signal = Estimate(*_propagated(efficiency, heralds.sides.sum(axis=1).astype(float)))
    unknown = Undefined("the table does not count the pulses or the clicks without a herald")
    if not signal.value > _SIGNAL_SIGMAS * signal.covariance**0.5:
        return Klyshko(Undefined("the heralded clicks show no pairs"), unknown, unknown, unknown)
    return Klyshko(signal, unknown, unknown, unknown)


def check_dark_rates(dark_rates_hz: DarkRates) -> None:
    rates = np.asarray((0, 0) if dark_rates_hz is None else dark_rates_hz, object)
    if rates.shape != (2,) or not all(
        isinstance(x, Real) and 0 <= float(x) < math.inf for x in rates
    ):
        raise InputError(
            f"dark_rates_hz must be two rates, the signal arm's and the herald's, got {dark_rates_hz}"
        )


def klyshko(heralds: HeraldCounts, dark_rates_hz: DarkRates = None) -> Klyshko:
    """A pulsed run shows its dark counts between the windows. A steady one must be told of them."""
    if not heralds.all_pulses:
        return _of_heralded_alone(heralds)
    if heralds.is_pulsed:
        return _pulsed(heralds, heralds.all_pulses)
    return _steady(heralds, heralds.all_pulses, dark_rates_hz)
