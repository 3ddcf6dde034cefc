"""Which counts go through a known response, and the photons' figures that come of them."""

from dataclasses import replace

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.fitting.known_photons import KnownPhotons
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.higher_orders import click_orders
from reconstruction.statistics.live_time import Light, guarded_lags, share_vetoed_by_strays
from reconstruction.statistics.runs import distinct_runs, weighted_mean
from reconstruction.statistics.summary import CorrelationSummary


def explained_counts(
    counts: ClickCounts,
    light: Light,
    response: KnownResponse | Undefined | None,
    live_response: KnownResponse | Undefined | None,
) -> tuple[ClickCounts, KnownResponse | Undefined | None]:
    """The counts that go through a response, and that response.

    A response allows for the dead time that steady light leaves, so it describes all pulses unless
    a pulse's own dead time reaches the next. Live pulses lack both, which adds to its error.
    """
    if light.counts is counts or (isinstance(response, KnownResponse) and not guarded_lags(counts)):
        return counts, response
    is_in_doubt = isinstance(response, KnownResponse) and response.flaw
    if isinstance(live_response, KnownResponse) and not is_in_doubt:
        response = live_response.confronted(light.counts)
    if isinstance(response, KnownResponse):
        lit = 1 - light.counts.clicks[0] / light.counts.pulses
        response = replace(
            response, neglect=response.neglect + lit * share_vetoed_by_strays(counts)
        )
    return light.counts, response


def _orders_by_response(
    counts: ClickCounts,
    whole: KnownPhotons,
    response: KnownResponse,
    efficiency: float | Estimate | None,
) -> dict[int, Estimate | Undefined]:
    """Runs that differ are normalised one by one, and weighed by their pulses times ⟨n⟩^m."""
    orders, runs = list(dict(click_orders(counts))), distinct_runs(counts)
    if len(runs) == 1:
        return dict(whole.correlations(orders))
    if isinstance(mean := whole.mean, Undefined):
        return {}
    lit = []
    for run in runs:
        known = KnownPhotons(run, response, efficiency)
        if isinstance(own := known.mean, Undefined):
            return dict.fromkeys(orders, own)
        if found := known.correlations(orders):  # a run without light has none, and no weight
            lit.append((found, run.pulses, own.value / mean.value))
    return {
        m: weighted_mean([g[m] for g, *_ in lit], [pulses * share**m for _, pulses, share in lit])
        for m in orders
        if lit and all(m in g for g, *_ in lit)
    }


def photons_by_response(
    counts: ClickCounts,
    summary: CorrelationSummary,
    response: KnownResponse | Undefined,
    efficiency: float | Estimate | None,
) -> tuple[CorrelationSummary, Estimate | Undefined]:
    """The summary with the photons' own figures, and the lossless distribution."""
    if isinstance(response, Undefined):
        unknown = Undefined(f"unequal bins need their response, but {response.reason}")
        return replace(summary, mean_photons=unknown, photon_correlations={}), unknown
    known = KnownPhotons(counts, response, efficiency)
    orders = _orders_by_response(counts, known, response, efficiency)
    return replace(summary, mean_photons=known.mean, photon_correlations=orders), known.distribution
