"""Tell the user when unsteady light has widened the errors, and by how much."""

from dataclasses import replace

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate
from reconstruction.base.findings import Finding, note, warning
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_statistics import bin_means
from reconstruction.statistics.inversion import click_distribution
from reconstruction.statistics.steadiness import changes_too_slowly, is_unsteady
from reconstruction.statistics.witnesses import witness_estimates


def _errors(counts: ClickCounts) -> list[Floats]:
    groups = [bin_means(counts)], [click_distribution(counts)], witness_estimates(counts).values()
    return [
        np.hstack([0.0, *(one.error for one in group if isinstance(one, Estimate))])
        for group in groups
    ]


def widening_notes(counts: ClickCounts) -> list[Finding]:
    if not is_unsteady(counts):
        return []
    both = zip(_errors(counts), _errors(replace(counts, stretches=None)), strict=True)
    means, clicks, witnesses = (
        np.max(wide[plain > 0] / plain[plain > 0], initial=1) for wide, plain in both
    )
    return [
        note(
            "errors-widened",
            "Stretches of the run scatter more than counting explains, as under blinking or "
            "drift, so errors are taken from that scatter where it is larger; they are widened up "
            f"to {means:.1f} times for the bin means, {clicks:.1f} times for the click "
            f"distribution and {witnesses:.1f} times for the witnesses",
        )
    ]


def widening_warnings(counts: ClickCounts) -> list[Finding]:
    """Widened errors ask nothing of the user, unless even they may be too small."""
    if not (is_unsteady(counts) and changes_too_slowly(counts)):
        return []
    return [
        warning(
            "slow-drift",
            "the light changes too slowly for this run to average over it, so the errors may "
            "still be too small",
            "measure for longer, or steady the source",
        )
    ]
