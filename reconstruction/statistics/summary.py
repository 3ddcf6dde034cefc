"""The figures that labs publish for one measurement: the mean photon number, g2 and higher orders."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import gammaincinv

from reconstruction.base.estimate import NOT_GIVEN, BoundedEstimate, Estimate, Undefined
from reconstruction.base.quantiles import beta_quantile
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import MAX_LAG
from reconstruction.statistics import correlations
from reconstruction.statistics.bin_pairs import has_two_detectors, pairs_across, pairs_of_run
from reconstruction.statistics.higher_orders import click_orders
from reconstruction.statistics.inversion import NO_PULSES, SATURATED
from reconstruction.statistics.live_time import guarded_lags, light_of
from reconstruction.statistics.photon_figures import PhotonFigures
from reconstruction.statistics.runs import distinct_runs, mean_clicks
from reconstruction.statistics.scatter import Scatter
from reconstruction.statistics.side_peaks import SIDE_LAGS, G2ByLag, g2_by_lag
from reconstruction.statistics.significance import CLEAR_SIGMAS, could_bias, excess_sigmas

_TAIL = 0.025  # at each end of a 95% interval
_MANY = 100  # coincidences; fewer cannot show that they scatter less than Poisson's law says
SHOWN_ORDER = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelationSummary:
    """`correlations` holds the clicks' g(m) from m = 3 on, and `photon_correlations` the photons'
    own from m = 2 on: by the response where that is known, and else by inversion on the bins'
    measured shares."""

    mean_photons: Estimate | Undefined = NOT_GIVEN
    g2: BoundedEstimate | Undefined = NOT_GIVEN
    g2_side_peaks: BoundedEstimate | Undefined = NOT_GIVEN
    g2_by_lag: G2ByLag | None = None
    correlations: Mapping[int, Estimate | Undefined] = field(default_factory=dict)
    photon_correlations: Mapping[int, Estimate | Undefined] = field(default_factory=dict)

    def correlations_to_dict(self) -> dict[str, Any]:
        no_bounds = {"low": None, "high": None}
        return {
            "mean_photons": self.mean_photons.to_dict(),
            "g2": no_bounds | self.g2.to_dict(),
            "g2_side_peaks": no_bounds | self.g2_side_peaks.to_dict(),
            "g2_by_lag": self.g2_by_lag and self.g2_by_lag.to_dict(),
            "correlations": orders_to_dict(self.correlations),
            "photon_correlations": orders_to_dict(self.photon_correlations),
        }

    def correlation_rows(self) -> list[tuple[str, Estimate]]:
        """The figures that are defined, up to the sixth order, by their headings."""
        rows = [
            ("mean_photons", self.mean_photons),
            ("g2", self.g2),
            ("g2_side_peaks", self.g2_side_peaks),
        ]
        for of, orders in (("clicks", self.correlations), ("photons", self.photon_correlations)):
            rows += [(f"g({m}) of {of}", g) for m, g in orders.items() if m <= SHOWN_ORDER]
        return [(name, figure) for name, figure in rows if isinstance(figure, Estimate)]


def orders_to_dict(orders: Mapping[int, Estimate | Undefined]) -> dict[str, Any]:
    return {str(order): g.to_dict() for order, g in orders.items()}


def _dispersion(error: float, seen: float, by_chance: float) -> float:
    """The Fano factor of the coincidences: the variance that this error of g2 implies, over the mean."""
    ratio = (error * by_chance) ** 2 / max(seen, 1)
    return max(ratio, 1e-12 if seen >= _MANY else 1)


def _g2_error(counts: ClickCounts, *, with_scatter: bool) -> float:
    """The coincidences of separate runs scatter independently."""
    variance = total = 0.0
    for run in distinct_runs(counts):
        seen, by_chance = pairs_of_run(run)
        total += by_chance
        if seen < 2 or not run.detectors:
            variance += seen
        else:
            scatters = [Scatter.of(run)] if with_scatter else []
            of_g2 = correlations.g2(run.tallies, run.detectors, run.patterns, scatters)[1]
            variance += float(of_g2) * by_chance**2
    return math.sqrt(variance) / total


def _g2(counts: ClickCounts, of_all_bins: Estimate | None) -> BoundedEstimate | Undefined:
    """Its interval is Garwood's for a Poisson count, stretched to the count's true scatter."""
    if not counts.pulses:
        return Undefined(NO_PULSES)
    if counts.clicks[-1] == counts.pulses:
        return Undefined(SATURATED)
    if not of_all_bins or not (pairs := pairs_across(counts))[1]:
        return Undefined("it takes clicks in two bins, on different detectors if there are several")
    seen, by_chance = pairs
    error = _g2_error(counts, with_scatter=True) if has_two_detectors(counts) else of_all_bins.error
    error = max(error, 1 / by_chance)
    unit = _dispersion(error, seen, by_chance)
    low = gammaincinv(seen / unit, _TAIL) if seen else 0
    high = gammaincinv(seen / unit + 1, 1 - _TAIL)
    return BoundedEstimate(
        seen / by_chance, error**2, low * unit / by_chance, high * unit / by_chance
    )


def nearest_side_peak(counts: ClickCounts, light: ClickCounts, by_lag: G2ByLag) -> int:
    """The first lag that dead time leaves alone, if the nearer ones would shift the figure.

    A click tells how likely the other detector clicked too, and so how likely it is dead in the
    next pulses. That changes their side peaks by q times the difference between g2 and those.
    Where the peaks fall by far more than that, the source blinks, and the nearest describe it best.
    """
    lags = guarded_lags(counts)
    if light is counts or counts.heralds or lags + SIDE_LAGS > MAX_LAG:
        return 1
    (seen, by_chance), (sides, side_chance) = pairs_across(light), by_lag.pooled(1, SIDE_LAGS)
    q = mean_clicks(light) / len(set(light.detectors or ()))
    shift = q * abs(seen / by_chance - sides / side_chance) * min(lags / SIDE_LAGS, 1)
    beyond, beyond_chance = by_lag.pooled(lags + 1, lags + SIDE_LAGS)
    is_falling = (
        excess_sigmas(sides, (1 + 2 * shift) * side_chance * beyond / max(beyond_chance, 1e-300))
        > CLEAR_SIGMAS * math.sqrt(2)  # both sums are noisy
    )
    return lags + 1 if could_bias(shift, seen) and not is_falling else 1


def _over_side_peaks(
    counts: ClickCounts, light: ClickCounts, by_lag: G2ByLag | None
) -> BoundedEstimate | Undefined:
    """Its interval is Clopper and Pearson's, for the central peak's share of all the peaks."""
    if not by_lag:
        return Undefined("it takes time tags of two detectors")
    centre, chance = pairs_across(light)
    if not chance:
        return Undefined("it takes clicks on two detectors")
    unit = _dispersion(_g2_error(light, with_scatter=False), centre, chance)
    if not (counts.click_pairs and counts.click_pairs.bins):  # the lags pair only the two sides
        level = centre / chance
        chance *= by_lag.pooled(0, 0)[1] / pairs_across(counts)[1]
        centre = by_lag.pooled(0, 0)[0] if light is counts else level * chance
    nearest = nearest_side_peak(counts, light, by_lag)
    sides, side_chance = by_lag.pooled(nearest, nearest + SIDE_LAGS - 1)
    if not sides:
        return Undefined("the side peaks are empty")
    # Slow changes of the light scale all peaks alike, so only the counting error is left.
    a, b, scale = centre / unit, sides / unit, side_chance / chance
    low = float(beta_quantile(a, b + 1, _TAIL)) if centre else 0
    high = float(beta_quantile(a + 1, b, 1 - _TAIL))
    variance = scale**2 * (max(a, 1) + a**2 / b) / b**2
    return BoundedEstimate(scale * a / b, variance, *(scale * s / (1 - s) for s in (low, high)))


def side_peak_g2(counts: ClickCounts) -> BoundedEstimate | Undefined:
    light = light_of(counts)
    if light.shortage:
        return Undefined(light.shortage)
    return _over_side_peaks(counts, light.counts, g2_by_lag(counts) if counts.pulses else None)


def summarise(
    counts: ClickCounts,
    photons: Estimate | Undefined,
    efficiency: float | Estimate | None,
    light: ClickCounts | None = None,
) -> CorrelationSummary:
    """`photons` is the pseudo-inverse of `light`, the counts of the pulses that describe the light.

    By default those are all. The lags always come from all, since live pulses have no neighbours
    after a click.
    """
    light = light or counts
    orders, figures = dict(click_orders(light)), PhotonFigures(light, photons)
    g2 = _g2(light, orders.get(2))
    by_lag = g2_by_lag(counts) if isinstance(g2, Estimate) else None
    return CorrelationSummary(
        mean_photons=figures.mean(efficiency),
        g2=g2,
        g2_side_peaks=_over_side_peaks(counts, light, by_lag) if isinstance(g2, Estimate) else g2,
        g2_by_lag=by_lag,
        correlations={m: g for m, g in orders.items() if m > 2},
        photon_correlations=figures.correlations(orders),
    )
