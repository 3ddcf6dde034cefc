"""A device's response as a plain matrix, with what is uncertain about it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from reconstruction.base.arrays import Floats, frozen
from reconstruction.base.errors import InputError, check_efficiency
from reconstruction.base.estimate import Estimate
from reconstruction.fitting.bin_response import BinResponse, Comparison
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import as_efficiency, click_matrix

MAX_COLUMNS = 2048
_NEGLIGIBLE = 1e-16


def binomial_chances(kept: Floats, tried: Floats, chance: float) -> Floats:
    """P(`kept` successes in `tried` trials), for arrays that broadcast."""
    rest = np.maximum(tried - kept, 0)
    ways = gammaln(tried + 1) - gammaln(kept + 1) - gammaln(rest + 1)
    return np.exp(ways + xlogy(kept, chance) + xlog1py(rest, -chance)) * (kept <= tried)


class BrightResponse(NamedTuple):
    """Extends a response to bright light that its bins still resolve, as in a storage loop.

    Its columns are for laser light, of which these rising `means` survive the loss. At a thousand
    photons and more, a laser pulse and a Fock state look almost alike to such bins.
    """

    means: Floats
    matrix: Floats
    by_bin: BinResponse | None = None


@dataclass(frozen=True, eq=False)
class KnownResponse:
    """`matrix[k, n]` is the chance of k clicks from n photons that survived a loss `efficiency`.

    The last column stands for any more photons. `alternatives` are equally likely responses, which
    scatter as the calibration's error does. `neglect` is the chance that the matrix misdescribes a
    pulse. A `flaw` says why the response must not be used to certify light. A calibrated response
    was `checked` on runs of (mean clicks, pulses), where a fault of `unnoticed_deviance` could hide.

    It certifies light only if it was `checked`, or `made` the counts, or is expressly trusted.
    `by_bin` is each bin's response, to test it on the counts. `neglect_for` bounds the exact engine's
    error for the light of given counts. `without_dark` computes the matrix without dark counts and
    steady light. `with_gains` computes the response with each bin's share of the light scaled.
    """

    matrix: Floats
    efficiency: float = 1.0
    alternatives: tuple["KnownResponse", ...] = ()
    neglect: float = 0.0
    origin: str = "the given response"
    flaw: str | None = None
    checked: tuple[tuple[float, float], ...] = ()
    unnoticed_deviance: float = 0.0
    has_equal_bins: bool = False  # and independent ones, which the fit then checks on the counts
    fingerprint: str | None = None  # that of the counts which its setup would simulate
    by_bin: BinResponse | None = field(default=None, repr=False)
    neglect_for: Callable[[ClickCounts], float] | None = field(default=None, repr=False)
    findings: Mapping[str, Comparison] = field(default_factory=dict)  # see `confronted`
    bright: BrightResponse | None = field(default=None, repr=False)
    quoted_efficiency: float | None = None  # the setup's, if further losses are in the matrix
    without_dark: Callable[[], Floats] | None = field(default=None, repr=False)
    with_gains: Callable[[Floats], "KnownResponse"] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", matrix := frozen(self.matrix))
        check_efficiency(self.efficiency)
        if (
            matrix.ndim != 2
            or min(matrix.shape) < 2
            or not (matrix.min() >= 0 and np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=1e-9))
        ):
            raise InputError("each column of a response matrix must be a click distribution")

    @classmethod
    def of_equal_bins(cls, bins: int, efficiency: float | Estimate) -> "KnownResponse":
        eta = as_efficiency(efficiency)
        matrix = click_matrix(bins, min(40 * bins, MAX_COLUMNS - 1))
        nominal = cls(matrix, eta.value, origin="a response of equal bins without dark counts")
        shifted = [min(max(eta.value + sign * eta.error, 1e-9), 1) for sign in (-1, 1) if eta.error]
        others = tuple(cls(matrix, value) for value in shifted)
        return replace(nominal, alternatives=others, has_equal_bins=True)

    @property
    def bins(self) -> int:
        return len(self.matrix) - 1

    @property
    def all_numbers(self) -> Floats:
        """The surviving photons of each column, those of the `bright` response included."""
        return np.append(
            np.arange(float(self.matrix.shape[1])), self.bright.means if self.bright else []
        )

    @property
    def all_columns(self) -> Floats:
        return np.hstack([self.matrix, self.bright.matrix]) if self.bright else self.matrix

    @property
    def all_by_bin(self) -> BinResponse | None:
        if self.by_bin and self.bright and self.bright.by_bin:
            return self.by_bin.followed_by(self.bright.by_bin)
        return self.by_bin

    @property
    def most_photons(self) -> int:
        """Up to this many photons at the input, the survivors stay within the matrix."""
        columns = self.matrix.shape[1]
        return int(
            max(columns - 8 * math.sqrt(columns * (1 - self.efficiency)), 0) / self.efficiency
        )

    def check_fits(self, counts: ClickCounts) -> None:
        if counts.bins != self.bins:
            raise InputError(
                f"{self.origin} is for {self.bins} bins, but the counts have {counts.bins}"
            )

    def made(self, counts: ClickCounts) -> bool:
        """Whether this response's own setup simulated the counts, in its own windows."""
        return self.fingerprint is not None and self.fingerprint == counts.fingerprint

    @property
    def contradiction(self) -> str | None:
        """What speaks against the response in the counts that it was last `confronted` with."""
        return next((f.detail for f in self.findings.values() if f.is_contradicted), None)

    @property
    def own_flaw(self) -> str | None:
        """A flaw that holds whatever the counts, such as a calibration that does not fit."""
        return None if self.flaw == self.contradiction else self.flaw

    @property
    def measured_gains(self) -> Floats | None:
        """Each bin's share over its stated one, if a slight mismatch of those is the only flaw."""
        against = [finding for finding in self.findings.values() if finding.is_contradicted]
        if self.own_flaw or len(against) != 1 or against[0].gains is None:
            return None
        return np.array(against[0].gains)

    @cached_property
    def as_measured(self) -> "KnownResponse | None":
        """The response with the `measured_gains`, which shows how far they shift a figure."""
        if (gains := self.measured_gains) is None or not self.with_gains:
            return None
        other = self.with_gains(gains)
        return replace(
            self,
            matrix=other.matrix,
            efficiency=other.efficiency,
            by_bin=other.by_bin,
            bright=other.bright,
            flaw=None,
            findings={},
        )

    @property
    def doubt(self) -> str | None:
        """The `flaw`, unless `as_measured` can estimate how far it shifts each figure."""
        return None if self.as_measured else self.flaw

    def confronted(self, counts: ClickCounts) -> "KnownResponse":
        """The response for these counts, with a `flaw` if their bins contradict it.

        A twin is exact for what it simulated itself, however good its calibration was.
        """
        self.check_fits(counts)
        known, flaw = self, self.own_flaw
        if self.checked and self.made(counts):
            known, flaw = replace(self, alternatives=(), checked=()), None
        neglect = max(self.neglect, self.neglect_for(counts) if self.neglect_for else 0)
        by_bin = self.all_by_bin
        findings = by_bin and by_bin.compare(
            counts, self.all_columns, self.all_numbers, neglect, self.origin
        )
        known = replace(known, neglect=neglect, findings=findings or {})
        return replace(known, flaw=flaw or known.contradiction)

    def why_impossible(self, counts: ClickCounts) -> str | None:
        impossible = np.flatnonzero((counts.clicks > 0) & ~self.matrix.any(axis=1))
        if not len(impossible):
            return None
        return f"by {self.origin}, no light can give {impossible[0]} clicks"

    def covers(self, counts: ClickCounts) -> bool:
        """Whether the matrix ends beyond these counts, or where more light adds no more clicks."""
        clicks = np.arange(self.bins + 1) @ self.matrix
        is_saturated = clicks[-1] - clicks[-1 - len(clicks) // 8] < 1e-12
        return bool(is_saturated) or reaches(
            self.matrix, int(np.flatnonzero(counts.clicks).max(initial=0))
        )

    def unchecked_sigmas(self, counts: ClickCounts) -> float:
        """How far a fault that the calibration could not have seen may move these counts.

        Faults such as dead time grow with the light, so dimmer runs vouch for little: their
        pulses count by the cube of the brightness. Saturated runs likewise. Light that blinks
        is as bright as its lit pulses, which show in the chance of a click beside another.
        """
        if not self.checked:
            return 0.0
        clicks, pulses = np.transpose(self.checked)
        q = clicks / self.bins
        k, c = np.arange(self.bins + 1), counts.clicks / counts.pulses
        mean = max(float(c @ k) / self.bins, 1e-300)
        own = max(mean, float(c @ (k * (k - 1))) / (mean * self.bins * max(self.bins - 1, 1)))
        lit = counts.pulses * mean / own
        likeness = np.minimum(q / max(own, 1e-300), (1 - q) / max(1 - own, 1e-300)).clip(0, 1)
        return math.sqrt(self.unnoticed_deviance * lit / max(pulses @ likeness**3, 1e-100))

    def _mixed(self, weights: Floats) -> Floats:
        beyond = np.maximum(1 - weights.sum(axis=0), 0)
        beyond[beyond < 1e-11] = 0  # rounding, which must not pass for bright light
        mixed = self.matrix[:, : len(weights)] @ weights + np.outer(self.matrix[:, -1], beyond)
        return mixed / mixed.sum(axis=0)

    def survivors(self, photons: Floats) -> Floats:
        """[n, i]: the chance that n of photons[i] survive the loss."""
        kept = np.arange(min(self.matrix.shape[1], photons.max() + 1))[:, None]
        return binomial_chances(kept, photons, self.efficiency)

    def to_photons(self, size: int) -> Floats:
        """P(k | n) for n < size photons at the input."""
        return self._mixed(self.survivors(np.arange(float(size))))

    def to_laser(self, surviving: Floats) -> Floats:
        """P(k) for laser light, of which these mean photon numbers survive the loss."""
        largest = surviving.max()
        n, log_factorials = _numbers(
            min(self.matrix.shape[1], int(largest + 10 * largest**0.5) + 40)
        )
        return self._mixed(
            np.exp(n * np.log(np.maximum(surviving, 1e-300)) - surviving - log_factorials)
        )


@lru_cache(maxsize=64)
def _numbers(size: int) -> tuple[Floats, Floats]:
    n = np.arange(float(size))[:, None]
    return n, gammaln(n + 1)


def reaches(matrix: Floats, most_clicks: int) -> bool:
    """Whether the last column has stopped changing for up to this many clicks."""
    rows = matrix[: most_clicks + 1]
    change = np.abs(rows[:, -1] - rows[:, -1 - len(rows[0]) // 8])
    return bool(np.all(change <= _NEGLIGIBLE + 1e-12 * rows[:, -1]))


def long_enough(build: Callable[[int], Floats], most_clicks: int) -> Floats:
    """The matrix with the fewest columns, up to the limit, that `reaches` this many clicks."""
    size = 2 ** math.ceil(math.log2(max(2 * most_clicks, 64)))
    while not reaches(matrix := build(min(size, MAX_COLUMNS)), most_clicks) and size < MAX_COLUMNS:
        size *= 2
    return matrix
