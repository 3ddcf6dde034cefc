"""A calibrated device, and its file."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.base.compiling import summing_kernel
from reconstruction.base.errors import InputError
from reconstruction.base.estimate import Estimate
from reconstruction.base.findings import Finding, warning
from reconstruction.base.settings import Versioned, Whole
from reconstruction.calibration.goodness import Goodness, calibrated, relative_errors
from reconstruction.files.atomic import PathLike, write_text
from reconstruction.files.text import naming, parse_toml, read_text
from reconstruction.fitting.bin_response import BinResponse
from reconstruction.fitting.known_response import KnownResponse, long_enough

MAX_DEVICE_BINS = 64
_NotNegative = Annotated[float, Field(ge=0, le=1e12)]
_Chance = Annotated[float, Field(ge=0, le=1)]
_Count = Annotated[Whole, Field(ge=0, le=10**15)]
_Run = tuple[_NotNegative, Annotated[float, Field(ge=0)]]  # mean clicks, pulses


@summing_kernel
def independent_bins(shares: Floats, dark: float, size: int) -> Floats:
    """P(k | n) for n < size photons that spread over bins with these shares, which sum to one.

    Bins are added one by one: of n photons, m go on to the bins added before.
    """
    matrix, before = np.zeros((len(shares) + 1, size)), 0.0
    matrix[0] = 1
    for added, share in enumerate(shares):
        passed = before / (before + share) if share > 0 else 1.0
        grown, passing = np.zeros_like(matrix), np.zeros(size + 1)
        passing[0] = 1
        for n in range(size):
            for k in range(added + 1):
                lit, unlit = 0.0, matrix[k, n] * passing[n]
                for m in range(n):
                    lit += matrix[k, m] * passing[m]
                grown[k, n] += unlit * math.exp(-dark)
                grown[k + 1, n] += lit - unlit * math.expm1(-dark)
            for m in range(n + 1, -1, -1):
                chance = passing[m] * (1 - passed) + (passing[m - 1] * passed if m else 0)
                passing[m] = chance if chance > 1e-150 else 0
        matrix, before = grown, before + share
    return matrix


class Device(Versioned):
    """A calibrated detector, modelled as independent bins of unequal efficiency.

    It comes from `fit_device(...).device` or `load_device`. What was not measured is None.

    Attributes:
        bin_efficiencies: For each bin, the chance that a photon at the input is detected in it.
        dark: The mean number of dark counts in one bin and pulse.
        deviance: How far the calibration's counts lie from the model; it is read like a χ².
        degrees_of_freedom: About the deviance that a right model would give.
        checked: The mean click number and the number of pulses of each calibration run.
        detectors: The detector of each bin.
        bin_times_ns: The time of each bin after the sync.
        window_ns: The width of the bins' windows.
        period_ns: The time between pulses.
        dead_time_ns: The detectors' dead time.
        afterpulse_probability: The chance that a click causes a later one on its detector.
        afterpulse_delay_ns: The mean wait for that click, after the dead time.
        crosstalk_probability: The chance that a click fires another detector.
        replicas: Refits of resampled data, which give the errors. Each row holds the bins'
            efficiencies and then the dark term.
        histograms: The click histogram of each calibration run, to test a twin on.
        format: The text that marks a device file.
        format_version: The version of the file format.
    """

    newest_version: ClassVar[int] = 2
    format_version: Whole = 2
    format: Literal["tmdbench device"] = "tmdbench device"
    bin_efficiencies: Annotated[Sequence[_Chance], Field(min_length=1, max_length=MAX_DEVICE_BINS)]
    dark: _Chance = 0.0
    deviance: _NotNegative = 0.0
    degrees_of_freedom: Annotated[Whole, Field(ge=0)] = 0
    checked: Sequence[_Run] = ()
    detectors: Sequence[Whole] | None = None
    bin_times_ns: Sequence[float] | None = None
    window_ns: _NotNegative | None = None
    period_ns: _NotNegative | None = None
    dead_time_ns: _NotNegative | None = None
    afterpulse_probability: _Chance | None = None
    afterpulse_delay_ns: _NotNegative | None = None
    crosstalk_probability: _Chance | None = None
    replicas: Annotated[Sequence[Sequence[_Chance]], Field(max_length=256)] = ()
    histograms: Sequence[Sequence[_Count]] = ()

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not 0 < sum(self.bin_efficiencies) <= 1 + 1e-9:
            raise InputError("bin_efficiencies must sum to more than 0 and at most 1")
        for key in ("detectors", "bin_times_ns"):
            if getattr(self, key) is not None and len(getattr(self, key)) != self.bins:
                raise InputError(f"{key} needs one value for each of the {self.bins} bins")
        if any(len(row) != self.bins + 1 or not any(row[:-1]) for row in self.replicas):
            raise InputError(f"each of the replicas needs {self.bins} efficiencies and a dark term")
        if any(len(row) != self.bins + 1 or not any(row) for row in self.histograms):
            raise InputError(f"each of the histograms needs {self.bins + 1} counts, not all zero")
        return self

    @property
    def bins(self) -> int:
        """The number of bins, N."""
        return len(self.bin_efficiencies)

    @cached_property
    def parameters(self) -> Estimate:
        """The bins' efficiencies and then the dark term, with the scatter of the replicas."""
        value = np.array([*self.bin_efficiencies, self.dark])
        deviations = np.reshape(self.replicas or value, (-1, len(value))) - value
        return Estimate(value, deviations.T @ deviations / len(deviations))

    @property
    def efficiency(self) -> Estimate:
        """The sum η of the bins' efficiencies, with its error."""
        total = self.parameters.mapped_by(np.append(np.ones(self.bins), 0))
        return Estimate(min(total.value, 1), total.covariance)

    @property
    def goodness(self) -> Goodness:
        """The deviance together with its degrees of freedom."""
        return Goodness(self.deviance, self.degrees_of_freedom)

    @property
    def flaw(self) -> Finding | None:
        """Why independent bins do not describe this detector, or None if nothing speaks against them."""
        if self.goodness.is_poor:
            return warning(
                "poor-calibration",
                f"independent bins do not explain the calibration data ({self.goodness})",
                "model dead time and cross-talk in a setup, such as the one from calibrate --twin",
            )
        spacings = np.diff(self.bin_times_ns or [0])
        if self.bin_times_ns and self.detectors:
            spacings = spacings[np.diff(self.detectors) == 0]
        if self.dead_time_ns and np.any((spacings > 0) & (spacings < self.dead_time_ns)):
            return warning(
                "dead-time-covers-bin",
                "the dead time covers the next bin",
                "use the setup from calibrate --twin instead",
            )
        return None

    def response(self) -> KnownResponse:
        """The `KnownResponse` that `fit_distribution` and `judge_with_device` take, with its errors."""
        return _response(self)

    def save(self, path: PathLike) -> None:
        """Write the device to `path` as TOML, or as JSON if the name ends in .json."""
        is_json = Path(path).suffix.lower() == ".json"
        write_text(
            path, self.model_dump_json(indent=1, exclude_none=True) if is_json else self.to_toml()
        )


def _response_of_row(row: Sequence[float], size: int) -> KnownResponse:
    """The response of independent bins, from a row of their efficiencies and the dark term."""
    efficiency = sum(row[:-1])
    matrix = independent_bins(np.divide(row[:-1], efficiency), row[-1], size)
    return KnownResponse(matrix, min(efficiency, 1))


def _with_gains(device: Device, size: int, gains: Floats) -> KnownResponse:
    """The response if each bin's share is scaled by its gain, at the same total efficiency."""
    shares = gains * device.bin_efficiencies / (gains @ device.bin_efficiencies)
    response = _response_of_row([*shares * sum(device.bin_efficiencies), device.dark], size)
    return replace(response, by_bin=BinResponse.of_independent_bins(shares, device.dark, size))


@lru_cache(maxsize=2)
def _response(device: Device) -> KnownResponse:
    nominal, weights = [*device.bin_efficiencies, device.dark], np.array(device.bin_efficiencies)
    size = long_enough(lambda size: _response_of_row(nominal, size).matrix, device.bins).shape[1]
    by_bin = None
    if device.detectors:  # without them, the order of the bins may be unknown
        by_bin = BinResponse.of_independent_bins(weights / weights.sum(), device.dark, size)
    response = replace(
        _response_of_row(nominal, size),
        alternatives=tuple(_response_of_row(row, size) for row in device.replicas),
        origin="the device file",
        flaw=device.flaw,
        by_bin=by_bin,
        with_gains=partial(_with_gains, device, size),
    )
    errors = relative_errors(weights, np.reshape(device.replicas, (-1, len(nominal)))[:, :-1])
    return calibrated(response, device.goodness, device.checked, errors)


@explains_arguments
def load_device(device: Device | PathLike) -> Device:
    """Read a device file, as `calibrate --model bins --out` or `Device.save` writes it.

    Args:
        device: The path of a TOML or JSON file. A `Device` is returned as it is.

    Returns:
        The `Device`.

    Raises:
        InputError: The file cannot be read, or is no valid device file.
    """
    if isinstance(device, Device):
        return device
    with naming(device):
        text = read_text(device)
        try:
            entries = json.loads(text) if text.lstrip().startswith("{") else parse_toml(text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from None
        if entries.get("format") != "tmdbench device":
            raise InputError("this is no device file; make one with calibrate --model bins --out")
        return Device(**entries)
