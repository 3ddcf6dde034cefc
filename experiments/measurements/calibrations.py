"""Calibrate a detector from files of laser light."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.measurements.analyses import Paths, as_paths
from experiments.measurements.reading import Reading, adopted_setup
from experiments.running.progress import QUIET, Progress
from reconstruction import (
    CountingPlan,
    Device,
    Estimate,
    InputError,
    Measurement,
    ResponseFit,
    TagStream,
    Tomography,
    Undefined,
    file_format,
    find_plan,
    fit_device,
    fit_response,
    load_plan,
    mean_photons_from_power,
)
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import suggest
from reconstruction.base.findings import warnings_about
from reconstruction.calibration import memory
from reconstruction.files.atomic import PathLike
from reconstruction.files.formats import COUNTS
from reconstruction.files.text import naming
from reconstruction.inspection import planned_tags
from simulator import Source

MODELS = ("response", "bins")
_TIMING_TAGS = 2**22  # of all files together, for dead time and afterpulses
_SIGNIFICANT_SIGMAS = 3  # an effect that is absent passes this with a chance of 0.13%


@dataclass(frozen=True)
class PowerMeter:
    """Mean photon numbers as the paper gets them. A single power or attenuation holds for all.

    Attributes:
        powers_w: The mean power that the meter read, for each measurement.
        attenuations_db: All loss between the meter and the detector's input.
        wavelength_nm: The laser's wavelength.
        repetition_rate_hz: The pulse rate. None takes it from the tags.
    """

    powers_w: Sequence[float]
    attenuations_db: Sequence[float]
    wavelength_nm: float | None
    repetition_rate_hz: float | None = None

    def __post_init__(self) -> None:
        sizes = {len(self.powers_w), len(self.attenuations_db)}
        if 0 in sizes or len(sizes - {1}) > 1 or self.wavelength_nm is None:
            raise InputError(
                "give --wavelength-nm, and both --power-w and --attenuation-db, once or for each "
                "file"
            )

    def mean_photons(self, repetition_rate_hz: float | None) -> list[float]:
        rate = repetition_rate_hz if self.repetition_rate_hz is None else self.repetition_rate_hz
        if rate is None or self.wavelength_nm is None:
            raise InputError(
                "tables of counts do not show the laser's rate; give --repetition-rate-hz"
            )
        return [
            mean_photons_from_power(
                power,
                attenuation_db=loss,
                wavelength_nm=self.wavelength_nm,
                repetition_rate_hz=rate,
            )
            for power, loss in zip(
                *np.broadcast_arrays(self.powers_w, self.attenuations_db), strict=True
            )
        ]


def _light_per_pulse(source: Source) -> float:
    """In units of one passing pulse: it, and what leaks from the blocked ones that follow."""
    return 1 + (source.pick_every - 1) * source.pick_leakage


def _plan_for(stream: TagStream, reading: Reading) -> CountingPlan:
    if reading.counting_plan:
        return load_plan(reading.counting_plan)
    layout, given = reading.plan(stream)
    return find_plan(stream, layout, **given.keywords)


def _repetition_rate_hz(tag_files: list[PathLike], reading: Reading) -> float | None:
    """The rate of full pulses that gives the meter's power. It stands behind any pulse picker."""
    if not tag_files:
        return None
    with naming(tag_files[0]):
        stream = reading.open(tag_files[0])
        setup = reading.setup_of(stream)
        rate = 1e12 / planned_tags(stream, _plan_for(stream, reading), 1)[1]
    return rate * (_light_per_pulse(setup.source) if setup else 1)


def _with_common_bins(tag_files: list[PathLike], reading: Reading) -> Reading:
    """All files must be counted in the same windows: those that the largest shows."""
    has_bins = reading.windows or reading.counting_plan
    if not tag_files or has_bins or reading.setup_of(reading.open(tag_files[0])):
        return reading
    path = max(tag_files, key=lambda path: Path(path).stat().st_size)
    with naming(path):
        plan = _plan_for(reading.open(path), reading)
    period_ns = plan.period_ns if plan.divider > 1 else reading.period_ns
    return replace(reading, windows=plan.layout, period_ns=period_ns)


def _stored_mean(path: PathLike, reading: Reading) -> float | None:
    """A simulated file's laser power stands in for the power meter, which averages any blinking."""
    stream = reading.open(path)
    setup, layout = adopted_setup(stream), reading.plan(stream)[0]
    if reading.counting_plan:
        layout = _plan_for(stream, reading).layout
    if setup is None or (source := setup.source).state != "coherent":
        return None
    mean = source.mean_photons * source.on_share
    if layout and layout.pick_every == source.pick_every:
        return mean
    return mean * _light_per_pulse(source) / source.pick_every  # blocked pulses count too


def _from_tags(
    tag_files: list[PathLike], reading: Reading
) -> tuple[dict[str, memory.Figure], dict[str, Any]]:
    """The dead time and the afterpulses, and where the bins lie."""
    parts, quiet = list[memory.Waits](), None
    for path in sorted(tag_files, key=lambda path: -Path(path).stat().st_size):
        stream = reading.open(path)
        layout = (plan := _plan_for(stream, reading)).layout
        tags, period_ps = planned_tags(stream, plan, _TIMING_TAGS // len(tag_files))
        quiet = quiet or memory.QuietTimes(tags, layout, period_ps)
        parts += quiet.waits(tags, layout.channels)
    assert quiet and layout
    waits = memory.Waits._make(np.concatenate([part[i] for part in parts]) for i in range(3))
    probability, delay = memory.afterpulses(waits, quiet)
    edges = np.array([(window.start_ns, window.stop_ns) for window in layout.bins])
    figures = {
        "dead_time_ns": memory.dead_time(waits),
        "afterpulse_probability": probability,
        "afterpulse_delay_ns": delay,
    }
    return figures, {
        "bin_times_ns": edges.mean(axis=1).round(3),
        "window_ns": np.diff(edges).mean().round(3),
        "period_ns": period_ps / 1000,
    }


def _with_timing(
    result: Tomography, series: list[Measurement], tag_files: list[PathLike], reading: Reading
) -> Tomography:
    """Add dead time, afterpulses and cross-talk. What is not significant enters as zero."""
    figures, keys = _from_tags(tag_files, reading) if tag_files else ({}, {})
    crosstalk = memory.crosstalk([point.counts for point in series])
    if (
        keys
        and isinstance(crosstalk, Estimate)
        and crosstalk.value < _SIGNIFICANT_SIGMAS * crosstalk.error
    ):
        _, firsts = np.unique(result.device.detectors or (), return_index=True)
        if np.ptp(keys["bin_times_ns"][firsts]) > keys["window_ns"] / 2:
            crosstalk = Undefined(
                "the detectors' bins come at different times, so it may fall outside the windows"
            )
    figures["crosstalk_probability"] = crosstalk
    for name, figure in figures.items():
        if isinstance(figure, Estimate):
            keys[name] = figure.value if figure.value > _SIGNIFICANT_SIGMAS * figure.error else 0.0
    device = Device(**result.device.model_dump() | keys)
    doubts = dict.fromkeys([*result.warnings, *filter(None, [device.flaw])])
    return replace(result, device=device, timing=figures, warnings=tuple(doubts))


@explains_arguments
def calibrate_files(
    paths: Paths,
    reading: Reading | None = None,
    *,
    mean_photons: Sequence[float] = (),
    power_meter: PowerMeter | None = None,
    max_mean_photons: float | None = None,
    model: str = "response",
    order: int = 2,
    progress: Progress = QUIET,
) -> ResponseFit | Tomography:
    """Fit the paper's response curve, or each bin's efficiency with `model="bins"`.

    `mean_photons` has one value for each measurement, unless the files or a `power_meter` give
    them. Above `max_mean_photons` the response fit leaves measurements out, and the bins model
    fits their intensity.

    Args:
        paths: One path or several.
        reading: A `Reading` that says what the files do not. None finds everything from them.
        mean_photons: The laser's mean photon number for each pulse, at the detector's input.
        power_meter: A `PowerMeter`, in place of `mean_photons`.
        max_mean_photons: The brightest light whose stated photon number is trusted.
        model: "response" or "bins".
        order: The degree of the response curve's polynomial.
        progress: A `Progress` that follows the run.

    Returns:
        A `ResponseFit`, or a `Tomography` for the model "bins".
    """
    if model not in MODELS:
        raise InputError(f"there is no model {model!r}; {suggest(model, MODELS)}")
    if max_mean_photons is not None and not max_mean_photons > 0:
        raise InputError(f"--max-mean-photons must be positive, got {max_mean_photons}")
    reading, paths = reading or Reading(), as_paths(paths)
    tag_files = [path for path in paths if file_format(path, reading.format) != COUNTS]
    reading = _with_common_bins(tag_files, reading)
    if power_meter:
        if len(mean_photons):
            raise InputError("give either --mean-photons or --power-w, not both")
        mean_photons = power_meter.mean_photons(_repetition_rate_hz(tag_files, reading))
    series: list[Measurement] = []
    for path in paths:
        found = reading.measure(path, progress)[0]
        if path in tag_files:
            found = [replace(found[0], mean_photons=_stored_mean(path, reading))]
        series += found
    if len(mean_photons) not in (0, len(series)):
        raise InputError(
            f"got {len(mean_photons)} mean photon numbers for {len(series)} measurements"
        )
    means = list(mean_photons) or [
        point.mean_photons for point in series if point.mean_photons is not None
    ]
    if len(means) < len(series):
        label = next(point.label for point in series if point.mean_photons is None)
        raise InputError(
            f"{label} has no mean photon number; give --mean-photons for each file, or --power-w "
            "and --attenuation-db, or a mean_photons column"
        )
    progress.start("Fitting", None)
    result: ResponseFit | Tomography
    if model == "bins":
        result = fit_device(
            means, [point.counts for point in series], trusted_up_to=max_mean_photons
        )
        result = _with_timing(result, series, tag_files, reading)
    else:
        kept = [i for i, mean in enumerate(means) if not mean > (max_mean_photons or np.inf)]
        result = fit_response(
            [means[i] for i in kept], [series[i].counts for i in kept], order=order
        )
    doubts = {
        text: named
        for point in reversed(series)
        for text, named in zip(
            point.warnings, warnings_about(point.label, point.warnings), strict=True
        )
    }
    return replace(result, warnings=(*reversed(doubts.values()), *result.warnings))
