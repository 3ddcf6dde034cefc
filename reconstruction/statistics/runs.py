"""Normalise each run of a sum by itself.

Coincidences are linear in the counts, but what chance would give is not. A laser at 70:30 and at
30:70 has g2 = 1 in each run, and 0.84 if the sum's own bin means give the chance. So a normalised
figure is Σ seen / Σ chance over the runs, each with its own bin means.
"""

from collections.abc import Sequence

import numpy as np

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.base.findings import Finding, note
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.significance import chances_differ


def mean_clicks(counts: ClickCounts) -> float:
    return float(counts.clicks @ np.arange(counts.bins + 1.0)) / max(counts.pulses, 1)


def distinct_runs(counts: ClickCounts) -> tuple[ClickCounts, ...]:
    """The runs of a sum, if their bin means differ. Otherwise the sum is as good as one run."""
    runs = tuple(run for run in counts.runs if run.pulses)
    if len(runs) < 2:
        return (counts,)
    pulses = np.array([run.pulses for run in runs], float)
    if counts.pairs is None:
        clicks = pulses * [mean_clicks(run) for run in runs]
        differ = chances_differ(clicks.round()[:, None], pulses * counts.bins)
    else:
        singles = [run.pairs.diagonal() for run in runs if run.pairs is not None]
        differ = chances_differ(np.array(singles, float), pulses)
    return runs if differ else (counts,)


def weighted_mean(
    figures: Sequence[Estimate | Undefined], weights: Sequence[float]
) -> Estimate | Undefined:
    """Of independent runs. It is undefined if the figure of any run is."""
    if undefined := [figure for figure in figures if isinstance(figure, Undefined)]:
        return undefined[0]
    shares = np.divide(weights, sum(weights))
    values, variances = np.transpose([(x.value, x.covariance) for x in figures])  # type: ignore[union-attr]
    return Estimate(shares @ values, shares**2 @ variances)


def pooling_notes(counts: ClickCounts) -> list[Finding]:
    if (runs := len(distinct_runs(counts))) == 1:
        return []
    return [
        note(
            "runs-differ",
            f"The {runs} runs differ in brightness or in how the light divides, so g2, its lags "
            "and the higher orders normalise each run by itself. The mean, the distributions and "
            "the witnesses describe the mixture of the runs, and no single one",
        )
    ]
