"""Files and simulations to measurements, and measurements to analyses."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import reconstruction
import simulator  # it loads at the first use, which a file without a setup never makes
from experiments.measurements.delays import Delays, DelaysWanted
from experiments.measurements.reading import Read, Reading
from experiments.measurements.series import Analyses, Axis, SeriesAxis
from experiments.running.progress import QUIET, Progress, followed
from reconstruction import (
    DEFAULT_ALPHA,
    Analysis,
    ClickCounts,
    Estimate,
    G2ByDelay,
    InputError,
    KnownResponse,
    Measurement,
    Undefined,
    analyze,
    file_format,
)
from reconstruction.analysis import analyze_steady
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import check_alpha
from reconstruction.base.findings import findings_of, warning
from reconstruction.base.provenance import FileIdentity
from reconstruction.files.atomic import PathLike
from reconstruction.files.formats import COUNTS
from reconstruction.files.text import naming
from reconstruction.statistics.delays import Normalisation
from reconstruction.statistics.inversion import are_unequal, as_efficiency
from reconstruction.statistics.live_time import guarded_lags, uses_live_pulses
from reconstruction.verdicts.decision import check_herald_crosstalk

if TYPE_CHECKING:
    from reconstruction import Device, Inspection
    from simulator import Setup
    from simulator.seeds import Seed

Paths = PathLike | Iterable[PathLike]


def as_paths(paths: Paths) -> list[PathLike]:
    return list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]


def analyze_measurement(
    measurement: Measurement,
    *,
    setup: Setup | None = None,
    device: Device | None = None,
    efficiency: float | Estimate | None = None,
    fit: bool = False,
    alpha: float = DEFAULT_ALPHA,
    trust_setup: bool = False,
    control: ClickCounts | None = None,
    herald_crosstalk: float | None = None,
    g2_by_delay: G2ByDelay | None = None,
) -> Analysis:
    """Analyse with all that is known of the detector; a device file counts before a setup."""
    counts, warnings = measurement.counts, list(measurement.warnings)
    if setup:  # tables, and tags in the user's own windows, have not met its layout
        counts = counts.doubted(setup.layout.doubts)
        warnings += [found for found in setup.file_warnings if found not in warnings]
    response: KnownResponse | Undefined | None = None
    live_response: KnownResponse | Undefined | None = None
    known: float | Estimate | None = None
    if device:
        response, known = device.response(), device.efficiency
        with naming(measurement.label):
            response.check_fits(counts)
    elif setup:
        from experiments.measurements.responses import affordable_response, setup_response

        known = setup.efficiency or None
        respond = setup_response if fit else affordable_response
        response = respond(setup, counts)
        if counts.live and guarded_lags(counts) and uses_live_pulses(counts) and not setup.pedigree:
            live_response = respond(_with_time_to_recover(setup), counts.live)
    if fit and response and efficiency is not None:
        text = "the fit uses the efficiency of the device or setup, not the one given"
        warnings.append(
            warning("efficiency-unused", text, "leave out --efficiency, or change it there")
        )
    analysis = analyze(
        counts,
        efficiency=known if efficiency is None else efficiency,
        response=response,
        fit=fit,
        alpha=alpha,
        label=measurement.label,
        notes=measurement.notes,
        warnings=warnings,
        trust_setup=trust_setup,
        herald_efficiency=_herald_efficiency(setup, counts),
        has_unequal_bins=setup is not None and are_unequal(setup.apparatus.bin_weights),
        live_response=live_response,
        dark_rates_hz=_dark_rates_hz(setup),
        control=control,
        herald_crosstalk=herald_crosstalk,
        g2_by_delay=g2_by_delay,
    )
    return replace(analysis, plan=measurement.plan)


def _with_time_to_recover(setup: Setup) -> Setup:
    """The same bench, with so long a pause that each pulse finds the detectors alive."""
    slower = 2 + 1000 * (setup.layout.guard_ns or 0) // setup.apparatus.period_ps
    return setup.changed({"source.repetition_rate_hz": setup.source.repetition_rate_hz / slower})


def _dark_rates_hz(setup: Setup | None) -> tuple[float, float] | None:
    """Of the signal's arm and the herald's, with the steady background."""
    if not setup or not setup.apparatus.herald:
        return None
    signal, herald = (1e12 * float(arm.unlit_per_ps.sum()) for arm in setup.apparatus.arms)
    return signal, herald


def _herald_efficiency(setup: Setup | None, counts: ClickCounts) -> float | None:
    """The setup's, if the counts were heralded in its own windows."""
    all_pulses = counts.heralds and counts.heralds.all_pulses
    if not setup or not all_pulses or all_pulses.layout.heralds != setup.layout.heralds:
        return None
    return (setup.apparatus.herald and setup.apparatus.herald.efficiency) or None


@explains_arguments
def analyze_files(
    paths: Paths,
    reading: Reading | None = None,
    *,
    efficiency: float | Estimate | None = None,
    device: Device | PathLike | None = None,
    fit: bool = False,
    alpha: float = DEFAULT_ALPHA,
    progress: Progress = QUIET,
    trust_setup: bool = False,
    pool: bool = False,
    control: PathLike | None = None,
    herald_crosstalk: float | None = None,
    delays: Delays = None,
    normalise: Normalisation = "chance",
    x: SeriesAxis | None = None,
    checksums: bool = False,
) -> Analyses:
    """One analysis for each tag file, and for each measurement in a table of counts.

    Args:
        paths: One path or several.
        reading: A `Reading` that says what the files do not. None finds everything from them.
        efficiency: The chance, from 0 to 1, that a photon at the input is detected, with or without
            an error.
        device: A calibrated `Device` or its file, which gives the response.
        fit: Whether to add the likelihood fit, `fitted_distribution`.
        alpha: The largest chance that classical light is called nonclassical.
        progress: A `Progress` that follows the run.
        trust_setup: Whether a response may certify although no laser data vouch for it.
        pool: Whether to add all the counts, and analyse them as one measurement.
        control: A file of laser light down the same path. It is counted by each file's own plan.
        herald_crosstalk: The largest share of the signal's clicks that may fire the herald.
        delays: The range of the coincidence histogram in ns, or a pair of the range and the bin.
            True takes 5.5 periods. None does so where it is the leading figure, which is for one
            bin on each of two detectors, and False never. Steady light always gets it.
        normalise: Whether that histogram is over "chance" or over its "side-peaks".
        x: A number for each measurement, as the axis of a series: `{"power / µW": [1, 2, 5]}`.
        checksums: Whether the `provenance` gets each file's SHA-256, which reads it once more.

    Returns:
        A list of `Analysis`, also for a single file. Its `to_frame()` has a row for each.

    Example:
        >>> seed = simulate_to_file("paper-8", 1e5, "laser.ptu", seed=1)
        >>> [result] = analyze_files("laser.ptu", efficiency=0.605)
        >>> result.counts.bins, result.verdict.result
        (8, 'no evidence')
    """
    reading, paths = reading or Reading(), as_paths(paths)
    check_alpha(alpha)
    if efficiency is not None:
        as_efficiency(efficiency)
    calibrated = None if device is None else reconstruction.load_device(device)
    check_herald_crosstalk(herald_crosstalk)
    wanted, axis = DelaysWanted(delays, normalise), None if x is None else Axis.parse(x)
    # A bad last file should not wait for the first.
    formats = [file_format(path, reading.format) for path in paths]
    if control:
        file_format(control, reading.format)
    if axis and (pool or COUNTS not in formats):
        axis.check_length(1 if pool else len(paths))
    identify = cache(partial(FileIdentity.of, checksum=checksums))
    named = {"control": control, "device": None if device is calibrated else device}
    others = {option: path for option, path in named.items() if isinstance(path, str | os.PathLike)}
    options = reading.options | wanted.options | {"pool": bool(pool)}
    options |= {option: Path(path).name for option, path in others.items()}
    analyses = Analyses()
    files: Iterable[Read] = (wanted.read(path, reading, progress) for path in paths)
    if pool:
        from experiments.measurements.pooling import pooled

        files = [pooled(files)]
    analyse = partial(
        analyze_measurement,
        device=calibrated,
        efficiency=efficiency,
        fit=fit,
        alpha=alpha,
        trust_setup=trust_setup,
        herald_crosstalk=herald_crosstalk,
    )
    for read in (wanted.with_steady(read, reading, progress) for read in files):
        laser = (
            reading.control(control, read.counted, progress)
            if control and not read.is_steady
            else None
        )
        identities = tuple(identify(Path(path)) for path in [*read.paths, *others.values()])
        progress.start(f"Analysing {read.name}", len(read.measurements))
        for measurement in read.measurements:
            if read.is_steady:
                told = findings_of(measurement.warnings, measurement.notes)
                found = analyze_steady(measurement.counts, read.delays, measurement.label, told)
            else:
                found = analyse(
                    measurement, setup=read.setup, control=laser, g2_by_delay=read.delays
                )
            provenance = replace(found.provenance.with_options(**options), files=identities)
            stated = measurement.mean_photons
            place = None if stated is None else ("stated mean", float(stated))
            analyses.append(replace(found, provenance=provenance, x=place))
            progress.advance()
    return axis.placed(analyses) if axis else analyses


@explains_arguments
def analyze_simulation(
    setup: Setup | PathLike,
    pulses: float,
    *,
    seed: Seed = None,
    fit: bool = False,
    alpha: float = DEFAULT_ALPHA,
    progress: Progress = QUIET,
    jobs: int = 1,
    delays: Delays = None,
    normalise: Normalisation = "chance",
) -> Analysis:
    """Simulate time tags and analyse them as they stream, knowing the detector but not the light.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        pulses: How many pulses to simulate; 1e6 is as good as 1_000_000.
        seed: An integer or a NumPy generator. None draws a new seed.
        fit: Whether to add the likelihood fit, `fitted_distribution`.
        alpha: The largest chance that classical light is called nonclassical.
        progress: A `Progress` that follows the run.
        jobs: The number of cores that share the run. The result is the same for any.
        delays: The coincidence histogram, as for `analyze_files`. It simulates the run again.
        normalise: Whether that histogram is over "chance" or over its "side-peaks".

    Returns:
        An `Analysis`.

    Example:
        >>> analyze_simulation("paper-8", 1e4, seed=1).verdict.result
        'no evidence'
    """
    check_alpha(alpha)
    setup, wanted = simulator.load_setup(setup), DelaysWanted(delays, normalise)
    stream = simulator.simulate(setup, pulses, seed=seed)
    counted = reconstruction.ClickCounter(setup.layout).count(
        followed(stream, "Simulating", progress), jobs=jobs
    )
    measurement = Measurement(
        counted.counts, f"Seed {stream.seed}", None, counted.notes, counted.warnings, counted.plan
    )
    histogram = wanted.of(stream, counted.plan, progress) if counted.plan else None
    found = analyze_measurement(
        measurement, setup=setup, fit=fit, alpha=alpha, g2_by_delay=histogram
    )
    run = {"setup": setup.to_toml(), "pulses": int(pulses), "seed": stream.seed}
    return replace(found, provenance=found.provenance.with_options(**run, **wanted.options))


@explains_arguments
def simulate_to_file(
    setup: Setup | PathLike,
    pulses: float,
    path: PathLike,
    *,
    seed: Seed = None,
    progress: Progress = QUIET,
) -> int | None:
    """Write simulated tags in the format of the path's extension. Returns the seed.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        pulses: How many pulses to simulate; 1e6 is as good as 1_000_000.
        path: The file.
        seed: An integer or a NumPy generator. None draws a new seed.
        progress: A `Progress` that follows the run.
    """
    stream = simulator.simulate(setup, pulses, seed=seed)
    for text in stream.warnings:
        progress.say(f"Warning: {text}")
    simulator.write_tags(followed(stream, "Simulating", progress), path)
    return stream.seed


@explains_arguments
def inspect_file(
    path: PathLike, reading: Reading | None = None, *, progress: Progress = QUIET
) -> Inspection:
    """What a tag file holds. The windows come from its peaks unless `reading` names some.

    Args:
        path: The file.
        reading: A `Reading` that says what the files do not. None finds everything from them.
        progress: A `Progress` that follows the run.

    Returns:
        An `Inspection`.
    """
    reading = reading or Reading()
    if reading.counting_plan:
        raise InputError("inspecting a file makes a plan; leave out counting_plan, or print that")
    with naming(path):
        stream = replace(reading.open(path), setup=None)
        layout, given = reading.plan(stream)
        tags = followed(stream, f"Reading {Path(path).name}", progress)
        return reconstruction.inspect_tags(tags, layout, **given.keywords)
