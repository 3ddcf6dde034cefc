"""The period of a channel whose tags lie on a lattice, of which any number of sites may be empty."""

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import loop
from reconstruction.base.errors import InputError
from reconstruction.records.tags import MAX_PERIOD_PS, MIN_PERIOD_PS

MIN_PERIOD_NS, MAX_PERIOD_NS = MIN_PERIOD_PS / 1000, MAX_PERIOD_PS / 1000
SAMPLED_SYNCS = 2**14  # a sync is judged by this many of its first tags
FEWEST_SYNCS = 20  # fewer tags fit some lattice by chance
ON_LATTICE = 0.2  # in periods: how far a tag may lie from its site
_NEARLY_ALL = 0.9  # the share of the gaps that must fit the lattice
_MOST_PERIODS_IN_SHORTEST_GAP = 256
_PERIOD_TOLERANCE = 0.02  # of a stated period, against the measured one


@loop
def _refined(gaps: Floats, period: float) -> tuple[float, float]:
    """Fit the period to ever longer gaps. Also returns the share of gaps that it explains."""
    stop = fits = 0
    while stop < len(gaps) and fits >= stop * 2 / 3:
        limit, length, steps, fits = 2 * gaps[stop], 0.0, 0.0, 0
        while stop < len(gaps) and (gaps[stop] < limit or stop < 32):
            stop += 1
        for gap in gaps[:stop]:
            periods = np.rint(gap / period)
            if periods > 0 and abs(gap / period - periods) < ON_LATTICE:
                length, steps, fits = length + gap, steps + periods, fits + 1
        if fits:
            period = length / steps
    return period, fits / len(gaps)


def is_ringing(times: Integers) -> bool:
    """Whether half the gaps are short and half are long: every sync comes with an echo."""
    if len(times) <= FEWEST_SYNCS:
        return False
    gaps = np.sort(np.diff(times))
    short, short_end, long, long_end = np.interp(
        np.multiply([0.05, 0.45, 0.55, 0.95], len(gaps) - 1), np.arange(len(gaps)), gaps
    )
    return bool(short_end < 1.5 * short and long > 2.5 * short and long_end < 1.1 * long)


def lattice_period(times: Integers) -> float | None:
    """The longest period of which nearly all gaps between the tags are multiples."""
    gaps = np.sort(np.diff(times)).astype(np.float64)
    gaps = gaps[gaps > 0]
    if not len(gaps) or is_ringing(times):
        return None
    usual = gaps[len(gaps) // 2]
    period, share = _refined(gaps[gaps > usual / 2], usual)
    if share * np.mean(gaps > usual / 2) > _NEARLY_ALL:
        return period if period >= MIN_PERIOD_PS else None
    for periods in range(1, _MOST_PERIODS_IN_SHORTEST_GAP + 1 if len(gaps) >= FEWEST_SYNCS else 0):
        period, share = _refined(gaps, gaps[len(gaps) // 1000] / periods)
        if share > (1 + _NEARLY_ALL) / 2 and period >= MIN_PERIOD_PS:
            return period
    return None


def periods_in(measured_ps: float, stated_ps: float) -> int:
    """How many stated periods make up the measured one."""
    ratio = measured_ps / stated_ps
    periods = round(ratio)
    if not periods or abs(ratio - periods) > min(_PERIOD_TOLERANCE * periods, ON_LATTICE):
        raise InputError(
            f"the sync comes every {measured_ps / 1000:.9g} ns, which is no multiple of the stated "
            f"period of {stated_ps / 1000:.9g} ns; correct --period-ns, the plan or the setup's "
            "repetition rate"
        )
    return periods


def laser_period(syncs: Integers, stated_ps: float) -> tuple[float, int | None]:
    """The period near the stated one, and the divider; None if the syncs do not show that."""
    if (measured := lattice_period(syncs)) is None:
        return stated_ps, None
    divider = periods_in(measured, stated_ps)
    # A stated period that the tags cannot tell from their own is the more precise one.
    miss_ps = abs(measured / divider / stated_ps - 1) * float(syncs[-1] - syncs[0])
    return stated_ps if miss_ps < 0.01 * stated_ps else measured / divider, divider
