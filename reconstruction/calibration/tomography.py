"""Each bin's efficiency, and the dark counts, by maximum likelihood on laser light.

Bin j clicks with q_j = 1 − exp(−w_j x − ν). The intensity x is the stated one only for weak light,
which sets the scale; for the rest it is fitted, so a nonlinear power meter does no harm.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from reconstruction.arrays import Booleans, Floats
from reconstruction.calibration.device import MAX_DEVICE_BINS, Device
from reconstruction.calibration.response import usable_series
from reconstruction.counts import ClickCounts, pattern_bits
from reconstruction.errors import InputError
from reconstruction.estimate import Estimate, Undefined

TRUSTED_MEAN_PHOTONS = 1.0
REPLICAS = 32


class _Data(ABC):
    """Counts of shape (measurements, groups, cells); each group is one multinomial."""

    counts: Floats

    @abstractmethod
    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        """The cells' chances for loads w_j x + ν, and their slopes in each load (last axis)."""


def _click_numbers(silent: Floats, fired: Floats) -> Floats:
    """The distribution of the number of clicks, for independent bins along the last axis."""
    c = np.zeros((*silent.shape[:-1], silent.shape[-1] + 1))
    c[..., 0] = 1
    for j in range(silent.shape[-1]):
        shifted = c[..., :-1] * fired[..., j, None]
        c *= silent[..., j, None]
        c[..., 1:] += shifted
    return c


class _Histograms(_Data):
    def __init__(self, series: Sequence[ClickCounts]) -> None:
        self.counts = np.array([[point.clicks] for point in series], float)

    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        silent, fired, is_left_out = (
            np.exp(-loads),
            -np.expm1(-loads),
            np.eye(loads.shape[1], dtype=bool),
        )
        others = _click_numbers(
            np.where(is_left_out, 1, silent[:, None]), np.where(is_left_out, 0, fired[:, None])
        )
        slopes = -np.diff(others, prepend=0) * silent[..., None]
        return _click_numbers(silent, fired)[:, None], slopes.transpose(0, 2, 1)[:, None]


class _Bins(_Data):
    """Each bin by itself; where that is known, only in pulses in which its detector had not clicked.

    Dead time and afterpulses within the pulse then leave the efficiencies unbiased.
    """

    def __init__(self, series: Sequence[ClickCounts]) -> None:
        self.counts = np.array([self._first_clicks(point) for point in series], float)

    @staticmethod
    def _first_clicks(counts: ClickCounts) -> Any:
        if counts.patterns is None or counts.detectors is None:
            fired = np.diagonal(np.asarray(counts.pairs))
            return np.column_stack([counts.pulses - fired, fired])
        bits = pattern_bits(counts.bins)
        fresh = bits @ np.triu(np.equal.outer(counts.detectors, counts.detectors), 1) == 0
        return np.column_stack(
            [counts.patterns @ (fresh * (1 - bits)), counts.patterns @ (fresh * bits)]
        )

    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        silent = np.exp(-loads)
        slopes = np.stack([-silent, silent], -1)[..., None] * np.eye(loads.shape[1])[:, None]
        return np.stack([silent, -np.expm1(-loads)], -1), slopes


def _deviance(counts: Floats, chances: Floats) -> float:
    expected = np.maximum(counts.sum(axis=-1, keepdims=True) * chances, 1e-300)
    return float(2 * np.sum(xlogy(counts, counts / expected) - counts + expected))


def _loads(parameters: Floats, intensities: Floats) -> Floats:
    return np.outer(intensities, parameters[:-1]) + parameters[-1]


def _maximise(
    data: _Data, counts: Floats, parameters: Floats, intensities: Floats, is_free: Booleans
) -> tuple[Floats, Floats, bool]:
    """Damped Fisher scoring on (w, ν) ≥ 0. Each free intensity is eliminated on its own."""
    rows, damping = len(counts), 1e-4
    chances, slopes = data.chances(_loads(parameters, intensities))
    deviance = _deviance(counts, chances)
    for _ in range(300):
        totals = np.maximum(counts.sum(axis=-1, keepdims=True), 1)
        expected = totals * chances
        sigma = np.sqrt(np.maximum(expected, 1e-3 * counts + 1e-6))
        residual = ((counts - expected) / sigma).reshape(rows, -1)
        by_load = (slopes * (totals / sigma)[..., None]).reshape(rows, -1, len(parameters) - 1)
        shared = np.dstack([by_load * intensities[:, None, None], by_load.sum(axis=-1)])
        own = by_load @ parameters[:-1] * (intensities * is_free)[:, None]
        norm = np.maximum(np.linalg.norm(own, axis=1), 1e-3)
        own /= norm[:, None]
        overlap, pull = np.einsum("ic,icp->ip", own, shared), np.einsum("ic,ic->i", own, residual)
        flat = (shared - own[..., None] * overlap[:, None]).reshape(-1, len(parameters))
        gradient = flat.T @ residual.ravel()
        moves = (parameters > 0) | (gradient > 0)
        information = flat[:, moves].T @ flat[:, moves]
        while True:
            step = np.zeros(len(parameters))
            damped = information + np.diag(damping * information.diagonal() + 1e-12)
            step[moves] = np.linalg.solve(damped, gradient[moves])
            tried = np.maximum(parameters + step, 0)
            growth = (pull / (1 + damping) - overlap @ (tried - parameters)) / norm
            moved = intensities * np.exp(np.clip(growth, -1, 1))
            new_chances, new_slopes = data.chances(_loads(tried, moved))
            if (new_deviance := _deviance(counts, new_chances)) <= deviance:
                break
            damping *= 5
            if damping > 1e10:
                return parameters, intensities, True
        gain, deviance, damping = deviance - new_deviance, new_deviance, max(damping / 4, 1e-12)
        parameters, intensities, chances, slopes = tried, moved, new_chances, new_slopes
        if gain < 1e-3 + 1e-7 * deviance and damping < 1:
            return parameters, intensities, True
    return parameters, intensities, False


@dataclass(frozen=True, eq=False)
class Tomography:
    """A calibrated device, how well it fits, and what the tags showed of its detectors."""

    device: Device
    mean_photons: Floats  # as stated
    intensities: Floats  # as fitted
    r_squared: float  # of the mean click number
    warnings: tuple[str, ...]
    timing: dict[str, Estimate | Undefined] = field(default_factory=dict)

    @property
    def efficiency(self) -> Estimate:
        return self.device.efficiency

    @property
    def dark(self) -> Estimate:
        return self.device.parameters[-1]

    @property
    def bin_efficiencies(self) -> Estimate:
        return self.device.parameters.mapped_by(np.eye(self.device.bins, self.device.bins + 1))

    def to_dict(self) -> dict[str, Any]:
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
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        device = self.device
        figures = {
            "efficiency η": self.efficiency,
            "dark term ν": f"{self.dark} per bin and pulse",
            "bin efficiencies": self.bin_efficiencies,
            "deviance": f"{device.deviance:.1f} for {device.degrees_of_freedom} degrees of freedom",
            **self.timing,
        }
        lines = [f"Device of {device.bins} bins, from {len(self.mean_photons)} laser intensities"]
        lines += [f"  {name:<24}{figure}" for name, figure in figures.items()]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def _goodness(
    series: Sequence[ClickCounts], data: _Data, loads: Floats, parameters: int
) -> tuple[float, int]:
    """Deviance and degrees of freedom, over the cells in which at least one count is expected.

    Single bins cannot show that bins depend on each other, so the histograms always take part.
    """
    deviance, freedom = 0.0, -parameters
    for part in [data] if isinstance(data, _Histograms) else [data, _Histograms(series)]:
        chances = part.chances(loads)[0]
        deviance += _deviance(part.counts, chances)
        freedom += int(
            np.sum(np.sum(part.counts.sum(-1, keepdims=True) * chances > 1, axis=-1).clip(1) - 1)
        )
    return deviance, max(freedom, 0)


def fit_device(
    mean_photons: Sequence[float],
    counts: Sequence[ClickCounts],
    *,
    trusted_up_to: float | None = None,
) -> Tomography:
    """Calibrate from patterns or bare histograms of laser light.

    The stated mean photon numbers are believed up to `trusted_up_to`: by default up to 1, and at
    least the three lowest. The errors come from refitting replicas of the data.
    """
    means, series, warnings = usable_series(
        mean_photons, counts, needed=2, purpose="the bins model"
    )
    if (bins := series[0].bins) > MAX_DEVICE_BINS:
        raise InputError(
            f"{bins} bins are past the bins model's limit of {MAX_DEVICE_BINS}; use --model "
            "response"
        )
    if trusted_up_to is None:
        trusted_up_to = max(TRUSTED_MEAN_PHOTONS, np.unique(means)[:3][-1])
    is_free = means > trusted_up_to
    clicks = np.array([point.clicks @ np.arange(bins + 1.0) / point.pulses for point in series])
    load = -bins * np.log1p(-clicks / bins)
    if len(set(means[~is_free])) < 2 or not np.any((load * means)[~is_free]):
        raise InputError(
            f"the scale needs two mean photon numbers up to {trusted_up_to:g}, with clicks; "
            "measure "
            "weaker light, or raise --max-mean-photons"
        )
    has_bins = all(point.pairs is not None for point in series)
    data = _Bins(series) if has_bins else _Histograms(series)
    efficiency = load[~is_free].sum() / means[~is_free].sum()
    # Histograms are blind to the order of the bins, so equal bins are a saddle: start beside it.
    start = np.append(efficiency / bins * (1 + 0.3 * np.linspace(-1, 1, bins)), 1e-7)
    guess = np.where(is_free, np.maximum(load, 1e-9) / efficiency, means)
    best, intensities, converged = _maximise(data, data.counts, start, guess, is_free)

    loads = _loads(best, intensities)
    deviance, freedom = _goodness(series, data, loads, bins + 1 + int(is_free.sum()))
    widening = math.sqrt(max(deviance / freedom, 1)) if freedom else 1
    rng = np.random.default_rng(
        data.counts.astype(np.int64).ravel() % 2**32
    )  # so the result repeats
    chances, totals = data.chances(loads)[0], data.counts.sum(axis=-1).astype(np.int64)
    nearby = (
        best
        if has_bins
        else 0.8 * best + 0.2 * np.append(start[np.argsort(np.argsort(best[:-1]))], 0)
    )
    fits = np.array(
        [best]
        + [
            _maximise(
                data, rng.multinomial(totals, chances).astype(float), nearby, intensities, is_free
            )[0]
            for _ in range(REPLICAS)
        ]
    )
    if not has_bins:
        fits[:, :-1].sort()
        warnings.append(
            "histograms do not tell which bin is which, so the bins are listed from the weakest"
        )
    if (total := fits[0, :-1].sum()) > 1 + 5 * widening * fits[:, :-1].sum(axis=1).std():
        raise InputError(
            f"the bins' efficiencies sum to {total:.3g}; the stated mean photon numbers must be "
            "too low"
        )
    fits[:, :-1] /= max(total, 1)
    fits = np.clip(fits[0] + widening * (fits - fits[0]), 0, 1)
    device = Device(
        bin_efficiencies=fits[0, :-1],
        dark=fits[0, -1],
        deviance=deviance,
        degrees_of_freedom=freedom,
        detectors=series[0].detectors,
        replicas=fits[1:],
    )
    warnings += ["the fit did not converge"] * (not converged) + [device.flaw or ""] * bool(
        device.flaw
    )
    if is_free.any() and np.abs((ratios := intensities[is_free] / means[is_free]) - 1).max() > 0.05:
        warnings.append(
            f"above {trusted_up_to:g} photons, the fitted intensities are {ratios.min():.2f} to "
            f"{ratios.max():.2f} times the stated ones; the power meter or the attenuators may be "
            "nonlinear"
        )
    missed = clicks + np.expm1(-loads).sum(axis=1)
    r_squared = 1 - np.sum(missed**2) / max(np.sum((clicks - clicks.mean()) ** 2), 1e-300)
    return Tomography(device, means, intensities, float(r_squared), tuple(warnings))
