"""The commands for measured files."""

from typing import Any

import typer

import experiments
import simulator
from experiments.cli import options
from experiments.cli.outputs import Outputs
from experiments.cli.running import cores, with_progress


def _sync_channel(text: str | None) -> int | str | None:
    if text is None or text.lower() == "none":
        return text and "none"
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is neither a channel nor none", param_hint="--sync-channel"
        ) from None


def _reading(
    setup: str | None, changes: list[str] | None, windows: list[str] | None, **keys: Any
) -> Any:
    from reconstruction import InputError

    if changes and not setup:
        raise InputError("--set changes a setup; name one with --setup")
    keys["sync_channel"] = _sync_channel(keys["sync_channel"])
    return experiments.Reading(
        simulator.load_setup(setup, changes or ()) if setup else None, windows or (), **keys
    )


def inspect(
    file: options.TagFile,
    setup: options.KnownSetup = None,
    changes: options.Changes = None,
    windows: options.Windows = None,
    sync_channel: options.SyncChannel = None,
    period_ns: options.Period = None,
    pick_every: options.PickEvery = None,
    tick_ps: options.Tick = None,
    format: options.Format = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
    heralds: options.Heralds = None,
    herald_clicks: options.HeraldClicks = None,
    guard_ns: options.Guard = None,
    save_plan: options.PlanOut = None,
) -> None:
    """Show a tag file's channels, and the plan by which it would be counted."""
    outputs = Outputs(json=json, report=report, figures=figures, plan=save_plan)
    outputs.check([file, setup])
    reading = _reading(
        setup,
        changes,
        windows,
        sync_channel=sync_channel,
        period_ns=period_ns,
        format=format,
        pick_every=pick_every,
        tick_ps=tick_ps,
        heralds=heralds or (),
        herald_clicks=herald_clicks,
        guard_ns=guard_ns,
    )
    outputs.present(with_progress(experiments.inspect_file, file, reading))


def analyze(
    files: options.Files,
    setup: options.KnownSetup = None,
    changes: options.Changes = None,
    windows: options.Windows = None,
    heralds: options.Heralds = None,
    herald_clicks: options.HeraldClicks = None,
    sync_channel: options.SyncChannel = None,
    period_ns: options.Period = None,
    pick_every: options.PickEvery = None,
    tick_ps: options.Tick = None,
    guard_ns: options.Guard = None,
    format: options.Format = None,
    bins: options.Bins = None,
    detectors: options.DetectorCount = None,
    efficiency: options.Efficiency = None,
    efficiency_error: options.EfficiencyError = 0,
    device: options.DeviceFile = None,
    trust_setup: options.TrustSetup = False,
    pool: options.Pool = False,
    fit: options.Fit = False,
    alpha: options.Alpha = 0.00135,
    jobs: options.Cores = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
    details: options.Details = False,
    csv: options.CsvFile = None,
    summary_csv: options.SummaryCsvFile = None,
    plan: options.PlanFile = None,
    save_plan: options.PlanOut = None,
    control: options.ControlFile = None,
    herald_crosstalk: options.HeraldCrosstalk = None,
    delays: options.Delays = None,
    normalise: options.Normalise = "chance",
    x: options.SeriesAxis = None,
) -> None:
    """Turn tags or counts into photon statistics and a verdict."""
    from reconstruction import Estimate, InputError

    if not efficiency_error >= 0 or (efficiency_error and efficiency is None):
        raise InputError("--efficiency-error needs --efficiency, and must not be negative")
    outputs = Outputs(
        json=json,
        details=details,
        report=report,
        figures=figures,
        csv=csv,
        summary_csv=summary_csv,
        plan=save_plan,
    )
    if save_plan and len(files) > 1 and not pool:
        raise InputError("each file has a plan of its own; give --save-plan one file at a time")
    outputs.check([*files, setup, device, plan, control])
    reading = _reading(
        setup,
        changes,
        windows,
        heralds=heralds or (),
        herald_clicks=herald_clicks,
        sync_channel=sync_channel,
        period_ns=period_ns,
        guard_ns=guard_ns,
        jobs=cores(jobs),
        counting_plan=plan,
        pick_every=pick_every,
        tick_ps=tick_ps,
        format=format,
        bins=bins,
        detectors=detectors,
    )
    known = (
        None if efficiency is None else Estimate(efficiency, efficiency_error * efficiency_error)
    )
    result = with_progress(
        experiments.analyze_files,
        files,
        reading,
        efficiency=known,
        device=device,
        trust_setup=trust_setup,
        pool=pool,
        control=control,
        herald_crosstalk=herald_crosstalk,
        delays=bool(report) if delays is None else delays,
        normalise=normalise,
        x=x,
        checksums=bool(report),
        fit=fit,
        alpha=alpha,
    )
    outputs.present(result)


def calibrate(
    files: options.Files,
    model: options.Model = "response",
    order: options.Order = 2,
    max_mean_photons: options.MaxMeanPhotons = None,
    mean_photons: options.MeanPhotons = None,
    power_w: options.Power = None,
    attenuation_db: options.Attenuation = None,
    wavelength_nm: options.Wavelength = None,
    repetition_rate_hz: options.RepetitionRate = None,
    out: options.DeviceOut = None,
    twin: options.TwinOut = None,
    setup: options.KnownSetup = None,
    changes: options.Changes = None,
    windows: options.Windows = None,
    sync_channel: options.SyncChannel = None,
    period_ns: options.Period = None,
    pick_every: options.PickEvery = None,
    tick_ps: options.Tick = None,
    format: options.Format = None,
    bins: options.Bins = None,
    detectors: options.DetectorCount = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Calibrate a detector from laser light."""
    from experiments.cli.terminal import say
    from experiments.measurements.twins import why_unvouched

    if (out or twin) and model == "response":
        raise typer.BadParameter("it needs --model bins", param_hint="--out" if out else "--twin")
    outputs = Outputs(json=json, report=report, figures=figures)
    outputs.check([*files, setup], settings=(out, twin))
    reading = _reading(
        setup,
        changes,
        windows,
        sync_channel=sync_channel,
        period_ns=period_ns,
        pick_every=pick_every,
        tick_ps=tick_ps,
        format=format,
        bins=bins,
        detectors=detectors,
    )
    meter = None
    if power_w or attenuation_db:
        meter = experiments.PowerMeter(
            _numbers(power_w, "--power-w"),
            _numbers(attenuation_db, "--attenuation-db"),
            wavelength_nm,
            repetition_rate_hz,
        )
    means = _numbers(mean_photons, "--mean-photons")
    result = with_progress(
        experiments.calibrate_files,
        files,
        reading,
        mean_photons=means,
        power_meter=meter,
        max_mean_photons=max_mean_photons,
        model=model,
        order=order,
    )
    if twin:
        twinned = experiments.twin_setup(result.device)
        twinned.save(twin)
        say(f"Wrote {twin}")
        if problem := why_unvouched(twinned):
            say(f"Warning: {twin} cannot certify light: {problem}")
    if out:
        result.device.save(out)
        say(f"Wrote {out}")
    outputs.present(result)


def _numbers(texts: list[str] | None, option: str) -> list[float]:
    try:
        return [float(part) for text in texts or () for part in text.split(",")]
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None
