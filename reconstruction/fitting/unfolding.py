"""Linear unfolding: weighted sums of the counts that estimate a property of the light.

A property t·p, such as the mean, would follow exactly from weights G with G·T = t, where T is the
response. N bins cannot meet that for every photon number, and trying too hard amplifies the noise.
So we take a rough sketch of the light, and choose the G that minimises the counting noise plus what
G·T − t leaves unresolved, if each part of the sketch may be wrong by twice its own size. The
estimate is t·sketch + G·(counts − T·sketch), and both terms are part of its error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.estimate import Estimate
from reconstruction.base.mixtures import TINY

_SKETCH_ERROR = 2.0  # of each part of the sketch, in units of its own size
_PART = 0.25  # a part of the sketch covers this share of its photon number, to either side
_TAIL_ROUNDS, _STEPS = 3, 25
_FEW = 10  # events; fewer say little about their own variance
_NEGLIGIBLE = 1e-30
_WITHIN_REACH = 0.01  # the chance of a click number, from the photon number that suits it best


class Sketch(NamedTuple):
    """A rough distribution `p` over rising photon `numbers`, which need not be consecutive."""

    numbers: Floats
    p: Floats

    @classmethod
    def of(cls, clicks: Integers, matrix: Floats, numbers: Floats) -> "Sketch":
        """A few steps of expectation maximisation towards the histogram `clicks`.

        They start from thermal light, whose tail survives wherever saturated bins hide the true one.
        Half a pulse gets one click more than any had, so that what was not seen is not ruled out.
        """
        k = np.arange(len(clicks))
        is_next = (k == np.flatnonzero(clicks)[-1] + 1) & (matrix.max(axis=1) > _WITHIN_REACH)
        c = (clicks + is_next / 2) / clicks.sum()
        lit = float(c @ k**2) / max(float(c @ k), TINY)
        scale = float(np.interp(lit, np.maximum.accumulate(k @ matrix), numbers)) + 1
        if len(c) == 2:  # one bin says nothing of the tail, which is then that of thermal light
            scale = c[1] / c[0] / matrix[1, 1] + 1e-20
        widths, c, matrix = np.gradient(numbers), c[c > 0], matrix[c > 0]
        for _ in range(_TAIL_ROUNDS):
            p = widths * np.exp(-np.minimum(numbers * np.log1p(1 / scale), 200))
            for _ in range(_STEPS):
                p *= c / np.maximum(matrix @ p, 1e-200) @ matrix
                p[p < 1e-100] = 0  # subnormal numbers would be slow
            mean = max(p @ numbers, 1e-20)
            scale = max(mean, p @ (numbers * (numbers - 1)) / (2 * mean))
        return cls(numbers, p / p.sum())

    def leeway(self) -> Floats:
        """How far each entry may be off, independently of the others."""
        first = np.searchsorted(self.numbers, self.numbers * (1 - _PART))
        last = np.searchsorted(self.numbers, self.numbers * (1 + _PART), side="right")
        from_here_on = np.append(np.cumsum(self.p[::-1])[::-1], 0)
        part = np.maximum(from_here_on[first] - from_here_on[last], self.p)
        return _SKETCH_ERROR * np.sqrt(self.p * part)


class Unfolded(NamedTuple):
    """`unresolved` is the part of the estimate's covariance that is due to what the bins hide."""

    estimate: Estimate
    unresolved: Floats


@dataclass(frozen=True, eq=False)
class Observed:
    """Frequencies of click numbers, or else of each bin's clicks, with their response `matrix`."""

    frequencies: Estimate
    matrix: Floats
    pulses: int
    is_by_bin: bool = False

    def weights(self, sketch: Sketch, targets: Floats) -> tuple[Floats, Floats]:
        """G for each row of `targets`, and the covariance of what it leaves unresolved."""
        used = sketch.p > _NEGLIGIBLE
        p, leeway, matrix = sketch.p[used], sketch.leeway()[used], self.matrix[:, used]
        spread = (matrix * (1 - matrix) if self.is_by_bin else matrix) @ p
        noise = np.sqrt((np.maximum(spread, 0) + 0.1 / self.pulses) / self.pulses)
        seen, wanted = (
            (rows - (rows @ p)[:, None]) * leeway for rows in (matrix, targets[:, used])
        )
        left, ratios, right = np.linalg.svd(seen / noise[:, None], full_matrices=False)
        weights = (wanted @ right.T * (ratios / (1 + ratios**2))) @ left.T / noise
        missed = wanted - weights @ seen
        return weights, missed @ missed.T

    def _click_worth(self, weights: Floats) -> Floats:
        """How far a click more or less in one pulse moves each weighted sum."""
        if self.is_by_bin:
            return np.asarray(np.abs(weights).max(axis=1))
        c, steps = self.frequencies.value, np.abs(np.diff(weights))
        clicks = c * np.arange(len(c))
        return np.asarray(np.maximum(steps @ c[:-1], steps @ clicks[1:] / max(clicks.sum(), TINY)))

    def unfolded(
        self,
        sketch: Sketch,
        targets: Floats,
        neglect: float,
        alternatives: Sequence[tuple[Floats, Floats]],
    ) -> Unfolded:
        """`neglect` is the chance that the response misdescribes a pulse. The `alternatives` are
        pairs of a matrix and its targets, which scatter as the calibration's error does.
        """
        weights, unresolved = self.weights(sketch, targets)
        seen, expected = self.frequencies.value, self.matrix @ sketch.p
        value = targets @ sketch.p + weights @ (seen - expected)
        # A run that happens to lack its rare events must not state a smaller error for it.
        lacking = np.maximum(expected - seen, 0) * (seen * self.pulses < _FEW) / self.pulses
        covariance = weights @ (self.frequencies.covariance + np.diag(lacking)) @ weights.T
        covariance += unresolved + np.diag((neglect * self._click_worth(weights)) ** 2)
        for matrix, own_targets in alternatives:
            shift = (own_targets - targets) @ sketch.p - weights @ (matrix @ sketch.p - expected)
            covariance += np.outer(shift, shift) / len(alternatives)
        return Unfolded(Estimate(value, covariance), unresolved)
