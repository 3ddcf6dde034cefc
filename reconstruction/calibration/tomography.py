"""Each bin's efficiency, and the dark counts, by maximum likelihood on laser light.

Bin j clicks with q_j = 1 − exp(−w_j x − ν). The intensity x is the stated one only for weak light,
which sets the scale; for the rest it is fitted, so a nonlinear power meter does no harm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Booleans, Floats
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import InputError, whole_number
from reconstruction.base.estimate import Estimate, Undefined, figure_columns, numbered
from reconstruction.base.findings import Finding, findings_to_json, warning
from reconstruction.base.layout import Block, Figures, warning_lines
from reconstruction.calibration.device import MAX_DEVICE_BINS, Device
from reconstruction.calibration.goodness import Goodness
from reconstruction.calibration.response_curve import usable_series
from reconstruction.calibration.scoring import (
    Histograms,
    LaserData,
    SingleBins,
    deviance_of,
    loads_of,
    maximise,
)
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.figure_names import by_bin, in_words
from reconstruction.statistics.runs import mean_clicks

TRUSTED_MEAN_PHOTONS = 1.0
REPLICAS = 32


@dataclass(frozen=True, eq=False, repr=False)
class Tomography(Displayed):
    """The result of `fit_device`: a calibrated device, and how well it fits.

    Attributes:
        device: The `Device`, which can be saved and used in later analyses.
        mean_photons: The stated mean photon number of each run that was fitted.
        intensities: The same as fitted. They differ only where the stated ones were not trusted.
        r_squared: The share of the variance of the runs' mean click numbers that the fit explains.
        warnings: A sentence for each reason to doubt the calibration.
        timing: The dead time, afterpulses and cross-talk by name, where `calibrate_files` had
            time tags to measure them from.
    """

    _index = "figure"

    device: Device
    mean_photons: Floats
    intensities: Floats
    r_squared: float
    warnings: tuple[Finding, ...]
    timing: dict[str, Estimate | Undefined] = field(default_factory=dict)

    @property
    def efficiency(self) -> Estimate:
        """η, the sum of the bins' efficiencies."""
        return self.device.efficiency

    @property
    def dark(self) -> Estimate:
        """ν, the mean number of dark counts in one bin and pulse."""
        return self.device.parameters[-1]

    @property
    def bin_efficiencies(self) -> Estimate:
        """For each bin, the chance that a photon at the input is detected in it. Shape (N,)."""
        return self.device.parameters.mapped_by(np.eye(self.device.bins, self.device.bins + 1))

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values, as `calibrate --model bins --json` prints them."""
        device = self.device
        return {
            "bins": device.bins,
            "points": len(self.mean_photons),
            "efficiency": self.efficiency.to_dict(),
            "dark": self.dark.to_dict(),
            "nonlinearity": Undefined("the bins model has no such term").to_dict(),
            "r_squared": self.r_squared,
            "deviance": device.deviance,
            "degrees_of_freedom": device.degrees_of_freedom,
            "p_value": float(chdtrc(max(device.degrees_of_freedom, 1), device.deviance)),
            "bin_efficiencies": self.bin_efficiencies.to_dict(),
            "fitted_mean_photons": self.intensities.tolist(),
            **{name: figure.to_dict() for name, figure in self.timing.items()},
            "findings": findings_to_json(self.warnings),
            "warnings": list(self.warnings),
        }

    def to_columns(self) -> Columns:
        """One row for each fitted figure, with its value and error. Bins count from 0."""
        figures = {name: getattr(self, name) for name in ("efficiency", "dark", "r_squared")}
        figures |= {name: getattr(self.device, name) for name in ("deviance", "degrees_of_freedom")}
        by_bin = numbered("bin_efficiency", self.bin_efficiencies)
        return figure_columns(figures | self.timing | by_bin)

    def _blocks(self) -> list[Block]:
        device = self.device
        figures = {
            "efficiency η": self.efficiency,
            "dark term ν": f"{self.dark} per bin and pulse",
            "deviance": f"{device.deviance:.1f} for {device.degrees_of_freedom} degrees of freedom",
            **{in_words(name): figure for name, figure in self.timing.items()},
        }
        return [
            [f"Device of {device.bins} bins, from {len(self.mean_photons)} laser intensities"],
            Figures(list(figures.items())),
            warning_lines(self.warnings),
            Figures(by_bin(self.bin_efficiencies)),
        ]


def _goodness(
    series: Sequence[ClickCounts], data: LaserData, loads: Floats, parameters: int
) -> tuple[float, int]:
    """Deviance and degrees of freedom, over the cells in which at least one count is expected.

    Single bins cannot show that bins depend on each other, so the histograms always take part.
    """
    deviance, freedom = 0.0, -parameters
    for part in [data] if isinstance(data, Histograms) else [data, Histograms(series)]:
        chances = part.chances(loads)[0]
        deviance += deviance_of(part.counts, chances)
        freedom += int(
            np.sum(np.sum(part.counts.sum(-1, keepdims=True) * chances > 1, axis=-1).clip(1) - 1)
        )
    return deviance, max(freedom, 0)


def _replicas(
    data: LaserData, best: Floats, intensities: Floats, is_free: Booleans, start: Floats
) -> Floats:
    """A parametric bootstrap. The seed follows from the counts, so the result repeats."""
    rng = np.random.default_rng(data.counts.astype(np.int64).ravel() % 2**32)
    chances = data.chances(loads_of(best, intensities))[0]
    totals = data.counts.sum(axis=-1).astype(np.int64)
    draws = (rng.multinomial(totals, chances).astype(float) for _ in range(REPLICAS))
    return np.array([maximise(data, drawn, start, intensities, is_free)[0] for drawn in draws])


def _fits(
    data: LaserData, means: Floats, load: Floats, is_free: Booleans, bins: int
) -> tuple[Floats, Floats, bool]:
    """Rows of (w, ν), the best fit and then its replicas; the intensities; whether it converged."""
    efficiency = load[~is_free].sum() / means[~is_free].sum()
    # Histograms ignore the order of the bins, so equal bins are a saddle: start beside it.
    spread = np.append(efficiency / bins * (1 + 0.3 * np.linspace(-1, 1, bins)), 1e-7)
    guess = np.where(is_free, np.maximum(load, 1e-9) / efficiency, means)
    best, intensities, converged = maximise(data, data.counts, spread, guess, is_free)
    if isinstance(data, SingleBins):
        fits = np.vstack([best, _replicas(data, best, intensities, is_free, best)])
        return fits, intensities, converged
    best[:-1].sort()
    fits = np.vstack([best, _replicas(data, best, intensities, is_free, 0.8 * best + 0.2 * spread)])
    fits[:, :-1].sort()
    return fits, intensities, converged


def _physical(fits: Floats, widening: float) -> Floats:
    """Efficiencies that sum to at most one, with the replicas widened to match a poor fit."""
    totals = fits[:, :-1].sum(axis=1)
    if totals[0] > 1 + 5 * widening * totals.std():
        raise InputError(
            f"the bins' efficiencies sum to {totals[0]:.3g}; the stated mean photon numbers must "
            "be too low"
        )
    fits = fits / np.append(np.full(fits.shape[1] - 1, max(totals[0], 1)), 1)
    return np.clip(fits[0] + widening * (fits - fits[0]), 0, 1)


def _doubts(device: Device, data: LaserData, ratios: Floats, converged: bool) -> Iterator[Finding]:
    if not converged:
        yield warning("not-converged", "the fit did not converge", "do not use it")
    if device.flaw:
        yield device.flaw
    if np.any(np.abs(ratios - 1) > 0.05):
        yield warning(
            "nonlinear-intensities",
            f"the fitted intensities are {ratios.min():.2f} to {ratios.max():.2f} times the stated "
            "ones",
            "check whether the power meter or the attenuators are nonlinear",
        )
    if isinstance(data, Histograms):
        yield warning(
            "bins-unordered",
            "histograms do not tell which bin is which, so the bins are listed from the weakest",
            "for their order, calibrate on time tags or patterns",
        )


@explains_arguments
def fit_device(
    mean_photons: Sequence[float],
    counts: Sequence[ClickCounts],
    *,
    trusted_up_to: float | None = None,
) -> Tomography:
    """Measure each bin's efficiency, and the dark counts, from laser light of known brightness.

    Bin j clicks with the chance q_j = 1 − exp(−w_j x − ν) at the intensity x. The efficiencies w_j
    and the dark term ν are fitted by maximum likelihood, for up to 64 bins.

    Args:
        mean_photons: The mean photon number of a pulse at the input, for each run.
        counts: The `ClickCounts` of each run. Bare histograms will do, but they do not tell
            which bin has which efficiency.
        trusted_up_to: The stated mean photon numbers are believed up to this value, and fitted
            above it. By default it is 1, or the third lowest of them if that is more.

    Returns:
        A `Tomography`, which holds the `Device`. Its errors come from refitting 32 replicas of
        the data.

    Example:
        >>> from tmdbench import fit_device, load_setup, predict
        >>> means = [0.1, 0.3, 1.0]
        >>> setup = load_setup("paper-4", {"detectors.efficiency": [0.8, 0.4]})
        >>> setups = [setup.changed({"source.mean_photons": mean}) for mean in means]
        >>> counts = [predict(setup).sample(1e8, seed=1) for setup in setups]
        >>> fit_device(means, counts).bin_efficiencies.value.round(2).tolist()
        [0.2, 0.2, 0.1, 0.1]
    """
    means, series, warnings = usable_series(
        mean_photons, counts, needed=2, purpose="the bins model"
    )
    bins = whole_number(
        series[0].bins, "the number of bins for the bins model", high=MAX_DEVICE_BINS
    )
    if trusted_up_to is None:
        trusted_up_to = max(TRUSTED_MEAN_PHOTONS, np.unique(means)[:3][-1])
    is_free = means > trusted_up_to
    clicks = np.array([mean_clicks(point) for point in series])
    if len(set(means[~is_free])) < 2 or not np.any((clicks * means)[~is_free]):
        raise InputError(
            f"the scale needs two mean photon numbers up to {trusted_up_to:g}, with clicks; "
            "measure weaker light, or raise --max-mean-photons"
        )
    has_bins = all(point.pairs is not None for point in series)
    data = SingleBins(series) if has_bins else Histograms(series)
    fits, intensities, converged = _fits(
        data, means, -bins * np.log1p(-clicks / bins), is_free, bins
    )
    loads = loads_of(fits[0], intensities)
    deviance, freedom = _goodness(series, data, loads, bins + 1 + int(is_free.sum()))
    fits = _physical(fits, Goodness(deviance, freedom).widening)
    device = Device(
        bin_efficiencies=fits[0, :-1].tolist(),
        dark=fits[0, -1],
        deviance=deviance,
        degrees_of_freedom=freedom,
        checked=[(mean, point.pulses) for mean, point in zip(clicks, series, strict=True)],
        detectors=series[0].detectors if has_bins else None,
        replicas=fits[1:].tolist(),
        histograms=[point.clicks.tolist() for point in series],
    )
    warnings += _doubts(device, data, intensities[is_free] / means[is_free], converged)
    missed = clicks + np.expm1(-loads).sum(axis=1)
    r_squared = 1 - np.sum(missed**2) / max(np.sum((clicks - clicks.mean()) ** 2), 1e-300)
    return Tomography(device, means, intensities, float(r_squared), tuple(warnings))
