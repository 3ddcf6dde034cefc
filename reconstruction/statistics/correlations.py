"""The mean photon number and g2, for many experiments at once. NaN marks what is undefined."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Floats, row_means, row_sums
from reconstruction.records.click_counts import Tallies, pattern_bits
from reconstruction.statistics.scatter import Scatter, ValueAndVariance, widened
from reconstruction.statistics.witnesses import photon_moments


def mean_photons(
    tallies: Tallies, efficiency: float, scatters: Sequence[Scatter | None] = ()
) -> ValueAndVariance:
    """At the detector's input: the mean of the pseudo-inverse, over the efficiency."""
    formula = partial(_mean_photons, efficiency=efficiency)
    return widened(formula(tallies), formula, scatters)


def _mean_photons(tallies: Tallies, efficiency: float) -> ValueAndVariance:
    pulses, (numbers, _) = row_sums(tallies.clicks), photon_moments(tallies.clicks.shape[-1] - 1)
    c = tallies.clicks / np.maximum(pulses, 1)
    mean = row_means(c, numbers)
    variance = row_means(c, (numbers - mean) ** 2) / np.maximum(pulses, 1)
    blank = np.where(tallies.clicks[..., :-1].any(axis=-1), 0, np.nan)  # saturated: no bound
    return mean[..., 0] / efficiency + blank, variance[..., 0] / efficiency**2 + blank


def _moments_of_patterns(c: Floats, across: Floats) -> tuple[Floats, Floats]:
    """⟨X²⟩ and ⟨X k_j⟩, where X counts a pulse's pairs of clicks on different detectors."""
    bits = pattern_bits(len(across))
    x = row_means(bits @ across, bits) / 2
    return c @ x**2, c @ (x * bits)


def _moments_of_clicks(c: Floats, across: Floats) -> tuple[Floats, Floats]:
    """The same from the click numbers alone, as if any k bins were as likely as any other k."""
    bins, k = len(across), np.arange(len(across) + 1.0)
    two = k * (k - 1) / (bins * (bins - 1))  # the chance that two given bins clicked
    three = two * (k - 2) / (bins - 2)
    four = three * (k - 3) / (bins - 3)
    partners = across.sum(axis=0)
    pairs, touching = partners.sum() / 2, partners @ (partners - 1)
    square = pairs * two + touching * three + (pairs**2 - pairs - touching) * four
    with_bin = row_means(c, two) * partners + row_means(c, three) * (pairs - partners)
    return row_means(c, square), with_bin


def g2(
    tallies: Tallies,
    detectors: Sequence[int],
    patterns: NDArray[Any] | None = None,
    scatters: Sequence[Scatter | None] = (),
) -> ValueAndVariance:
    """g2 = Σ n_ij / (M Σ q_i q_j), over the pairs of bins on different detectors.

    It is 1 for laser light at any brightness, on any bins, and under dead time within a pulse. Its
    error is never less than that of one coincidence. More than 16 bins come without `patterns`.
    """
    formula = partial(_g2, detectors=detectors, patterns=None)
    return widened(_g2(tallies, detectors, patterns), formula, scatters, with_pairs=True)


def _g2(
    tallies: Tallies, detectors: Sequence[int], patterns: NDArray[Any] | None
) -> ValueAndVariance:
    assert tallies.pairs is not None
    across, pulses = 1.0 * np.not_equal.outer(detectors, detectors), row_sums(tallies.clicks)
    with np.errstate(all="ignore"):
        joint = tallies.pairs / pulses[..., None]
        q = np.diagonal(joint, axis1=-2, axis2=-1)
        partners = q @ across
        chance = row_means(q, partners) / 2
        seen = row_sums(row_sums(joint * across)[..., 0]) / 2
        value = seen / chance
        square, with_bin = (
            _moments_of_clicks(tallies.clicks / pulses, across)
            if patterns is None
            else _moments_of_patterns(patterns / pulses, across)
        )
        # One pulse's influence is (X − value·Σ_j partners_j k_j) / chance; its mean is −value.
        linear = row_means(np.einsum("...ij,...j->...i", joint, partners), partners)
        spread = square - 2 * value * row_means(with_bin, partners) + value**2 * linear - seen**2
        variance = np.maximum(spread, (seen * pulses < 2) / pulses) / (pulses * chance**2)
    blank = np.where(chance > 0, 0, np.nan)
    return (value + blank)[..., 0], (np.maximum(variance, 0) + blank)[..., 0]
