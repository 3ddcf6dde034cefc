"""Errors for unsteady light: from the scatter between stretches of the run, where that is larger.

Each slow cosine wave (see `steadiness`) is a sample of how far the run's sums may lie from their true
values. A formula's variance is the mean square of what these samples do to it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from reconstruction.base.arrays import Booleans, Floats
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.statistics.steadiness import Deviations, is_unsteady

ValueAndVariance = tuple[Floats, Floats]  # NaN where undefined
_STEP = 0.01  # of a wave: so small that a formula responds linearly, and no count turns negative
_MOST_PAIRS = 2**20  # in one batch of tallies


class Scatter:
    """The stretches of a run of unsteady light."""

    def __init__(self, counts: ClickCounts) -> None:
        assert counts.stretches
        self._counts, pulses = counts, counts.stretches.clicks.sum(axis=1).astype(float)
        deviations = Deviations.of(pulses[pulses > 0], counts.stretches.sums[pulses > 0] * 1.0)
        count = deviations.slow_waves
        # Student's factor keeps the coverage at 68%, although few waves give a noisy error.
        self._waves = deviations.waves(count) * stdtrit(count, ndtr(1))
        self._each = deviations.each()
        self._clicks, self._singles = slice(counts.bins + 1), slice(counts.bins + 1, -1)

    @classmethod
    def of(cls, counts: ClickCounts) -> "Scatter | None":
        """None where the errors of independent pulses stand: for steady light, or without stretches."""
        return cls(counts) if is_unsteady(counts) else None

    def _kinds_of_pairs(self) -> tuple[Booleans, Booleans]:
        """The pairs of bins on different detectors, and those on the same."""
        detectors = np.array(self._counts.detectors)
        across = detectors[:, None] != detectors
        return across, ~across & ~np.eye(len(across), dtype=bool)

    def _moved_pairs(self, steps: Floats) -> Floats:
        """Stretches keep only the sum of each kind of pair. In it, a pair follows its two bins."""
        pairs, k = self._counts.pairs, np.arange(self._counts.bins + 1)
        assert pairs is not None
        singles, across = steps[:, self._singles], 2 * steps[:, -1]
        growth = singles / np.maximum(pairs.diagonal(), 1)
        moved = pairs * (growth[:, :, None] + growth[:, None, :])
        totals = across, steps[:, self._clicks] @ (k * (k - 1)) - across
        for kind, total in zip(self._kinds_of_pairs(), totals, strict=True):
            missing, own = total - np.einsum("wij,ij->w", moved, kind), pairs * kind
            moved += missing[:, None, None] * (own / max(own.sum(), 1))
        moved[:, k[:-1], k[:-1]] = singles
        return pairs + moved

    def _nudged(self, *, with_pairs: bool) -> Iterator[Tallies]:
        """The run's tallies, each moved by a small step along one wave."""
        counts, steps = self._counts, self._waves * _STEP * self._counts.pulses**0.5
        size = max(_MOST_PAIRS // counts.bins**2, 1)
        for start in range(0, len(steps), size):
            batch = steps[start : start + size]
            pairs = self._moved_pairs(batch) if with_pairs else None
            yield Tallies(counts.clicks + batch[:, self._clicks], pairs, counts.squares)

    def variance(self, formula: Callable[[Tallies], Any], *, with_pairs: bool = False) -> Any:
        """Of any smooth formula of the click histogram, or of that and the pairs."""
        value = formula(self._counts.tallies._replace(clicks=self._counts.clicks * 1.0))
        nudged = self._nudged(with_pairs=with_pairs)
        squares = sum(((formula(batch) - value) ** 2).sum(axis=0) for batch in nudged)
        return squares / (len(self._waves) * _STEP**2)

    def hidden_share_of_pairs(self) -> Floats:
        """The share of each pair's counting noise that does not show in the sum of its kind."""
        across, same = self._kinds_of_pairs()
        return across * (1 - 2 / max(across.sum(), 2)) + same * (1 - 2 / max(same.sum(), 2))

    def _excess(self, covariance: Floats, columns: slice) -> tuple[Floats, Floats]:
        """E such that E·Eᵀ adds to the covariance of one pulse, and what it adds along each column.

        In units of the counting noise, chance alone lets n samples of d numbers reach a variance of
        (1 + √(d/n))² in some direction (Marchenko and Pastur). Only directions beyond that widen.
        """
        varies = covariance.diagonal() > 0
        scale = np.sqrt(covariance.diagonal()[varies])
        noise, axes = np.linalg.eigh(covariance[varies][:, varies] / np.outer(scale, scale))
        noise, axes = np.sqrt(noise[noise > 1e-9]), axes[:, noise > 1e-9]
        each, waves = (
            rows[:, columns][:, varies] / scale @ axes / noise / len(rows) ** 0.5
            for rows in (self._each, self._waves)
        )
        beyond = []
        for rows in (each, waves):
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            beyond.append(directions[sizes > 1 + (len(noise) / len(rows)) ** 0.5])
        basis = np.linalg.qr(np.vstack(beyond).T).Q
        _, sizes, directions = np.linalg.svd(waves @ basis, full_matrices=False)
        added = np.maximum(sizes**2 - 1, 0)
        excess = np.zeros((len(covariance), len(added)))
        excess[varies] = scale[:, None] * (axes * noise) @ basis @ directions.T * np.sqrt(added)
        return excess, added

    def _excess_of_histogram(self) -> tuple[Floats, Floats]:
        c = self._counts.clicks / self._counts.pulses
        return self._excess(np.diag(c) - np.outer(c, c), self._clicks)

    def excess_of_clicks(self) -> Floats:
        """E, where E·Eᵀ is what the scatter adds to the covariance of the click distribution."""
        return self._excess_of_histogram()[0] / self._counts.pulses**0.5

    def excess_of_bins(self, covariance: Floats) -> Floats:
        """The same for the bin means, given the covariance of the bins in one pulse."""
        return self._excess(covariance, self._singles)[0] / self._counts.pulses**0.5

    def variance_factor(self) -> float:
        return 1 + float(self._excess_of_histogram()[1].max(initial=0))


def variance_factor(counts: ClickCounts) -> float:
    """How many times the click histogram's variance exceeds the multinomial one, at worst.

    It is 1 unless the excess is significant. Counts divided by it overstate no evidence.
    """
    scatter = Scatter.of(counts)
    return scatter.variance_factor() if scatter else 1.0


def larger(counting: Any, scatter: Any, hidden: Any) -> Any:
    """The variance to state. `hidden` is the share of `counting` that stretches cannot show."""
    return np.maximum(counting, np.nan_to_num(scatter) + hidden * counting)


def widened(
    found: ValueAndVariance,
    formula: Callable[[Tallies], ValueAndVariance],
    scatters: Sequence[Scatter | None],
    *,
    with_pairs: bool = False,
    hidden: float = 0.0,
) -> ValueAndVariance:
    """What a formula found in a batch of runs, with wider errors for those that have a scatter."""
    if not any(scatters):
        return found
    with np.errstate(all="ignore"):
        seen = [
            one.variance(lambda tallies: formula(tallies)[0], with_pairs=with_pairs) if one else 0.0
            for one in scatters
        ]
    return found[0], larger(found[1], np.reshape(seen, np.shape(found[1])), hidden)
