"""The `tmdbench` command. Each subcommand is a thin call to a public function of `experiments`.

Nothing heavy is imported until a subcommand runs, so that `--help` is instant.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import experiments
import simulator
from experiments.cli import options
from experiments.cli.outputs import Outputs

app = typer.Typer(
    help="Simulate time-multiplexed photon detectors, reconstruct photon statistics from their "
    "time tags or a lab's own, and check for fake nonclassicality.\n\n"
    "Exit status: 0 done, 1 a sweep caught the verdict faking, 2 bad input, "
    "70 or more stopped for another reason.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib import metadata

        print(f"tmdbench {metadata.version('tmdbench')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
        ),
    ] = False,
) -> None:
    from experiments.cli.notices import saying_what_is_kept, saying_when_compiling

    context.with_resource(saying_what_is_kept())
    context.with_resource(saying_when_compiling())


def _run(function: Any, *arguments: Any, names_stages: bool = False, **keywords: Any) -> Any:
    from experiments.cli.terminal import progress_display

    with progress_display(names_stages=names_stages) as progress:
        return function(*arguments, progress=progress, **keywords)


def _present_folder(
    result: Any, folder: Path, json: bool, figures: list[options.FigureFormat] | None
) -> None:
    Outputs(json=json, report=folder / "report.html", figures=figures).present(
        result, has_report=True
    )


def _cores(jobs: int | None) -> int:
    if jobs is not None:
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


@app.command()
def paper(
    pulses: options.StatePulses = 1e7,
    seed: options.Seed = 1,
    out: options.Folder = Path("paper-report"),
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Repeat arXiv:2403.11673 on simulated time tags."""
    result = _run(experiments.repeat_paper, out, pulses=pulses, seed=seed, names_stages=True)
    _present_folder(result, out, json, figures)
    raise typer.Exit(int(result.sweep.verdict_fakes))


@app.command()
def simulate(
    setup: options.SetupName,
    pulses: options.Pulses,
    seed: options.FreshSeed = None,
    out: options.TagsOut = None,
    changes: options.Changes = None,
    fit: options.Fit = False,
    alpha: options.Alpha = 0.00135,
    jobs: options.Cores = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
    details: options.Details = False,
    csv: options.CsvFile = None,
    summary_csv: options.SummaryCsvFile = None,
) -> None:
    """Simulate time tags; analyse them or write them to a file."""
    from experiments.cli.terminal import say
    from reconstruction.base.errors import check_alpha

    outputs = Outputs(
        json=json, details=details, report=report, figures=figures, csv=csv, summary_csv=summary_csv
    )
    outputs.check([setup], tags=out)
    check_alpha(alpha)
    loaded = simulator.load_setup(setup, changes or ())
    if out:
        seed = _run(experiments.simulate_to_file, loaded, pulses, out, seed=seed)
        say(f"Wrote {out} with seed {seed}")
    if not out or json or details or fit or outputs.files:
        result = _run(
            experiments.analyze_simulation,
            loaded,
            pulses,
            seed=seed,
            fit=fit,
            alpha=alpha,
            jobs=_cores(jobs),
        )
        outputs.present(result)


@app.command()
def predict(
    setup: options.SetupName,
    changes: options.Changes = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Compute exact click statistics, without sampling."""
    outputs = Outputs(json=json, report=report, figures=figures)
    outputs.check([setup])
    outputs.present(experiments.forecast(simulator.load_setup(setup, changes or ())))


@app.command()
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
    outputs.present(_run(experiments.inspect_file, file, reading))


@app.command()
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
) -> None:
    """Turn tags or counts into photon statistics and a verdict."""
    from reconstruction import Estimate, InputError

    if not efficiency_error >= 0 or (efficiency_error and efficiency is None):
        raise InputError("--efficiency-error needs --efficiency, and must not be negative")
    outputs = Outputs(
        json=json, details=details, report=report, figures=figures, csv=csv, summary_csv=summary_csv
    )
    if save_plan and len(files) > 1 and not pool:
        raise InputError("each file has a plan of its own; give --save-plan one file at a time")
    outputs = replace(outputs, plan=save_plan)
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
        jobs=_cores(jobs),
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
    result = _run(
        experiments.analyze_files,
        files,
        reading,
        efficiency=known,
        device=device,
        trust_setup=trust_setup,
        pool=pool,
        control=control,
        herald_crosstalk=herald_crosstalk,
        fit=fit,
        alpha=alpha,
    )
    outputs.present(result)


@app.command()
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
    result = _run(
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


@app.command()
def sweep(
    file: options.SweepName,
    out: options.Folder,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    over_budget: options.OverBudget = False,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Measure false-alarm rates and power over a grid.

    Results are saved as they come; the same command resumes an interrupted sweep.
    """
    result = _run(
        experiments.run_sweep,
        file,
        out,
        jobs=jobs,
        scheduler=scheduler,
        over_budget=over_budget,
        names_stages=True,
    )
    _present_folder(result, out, json, figures)
    raise typer.Exit(int(result.verdict_fakes))


@app.command()
def hunt(
    file: options.HuntName,
    out: options.Folder,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Search a sweep's ranges for the setting where each test fakes most.

    Results are saved as they come; the same command resumes an interrupted hunt.
    """
    result = _run(experiments.hunt, file, out, jobs=jobs, scheduler=scheduler, names_stages=True)
    _present_folder(result, out, json, figures)
    raise typer.Exit(int(result.verdict_fakes))


@app.command()
def design(
    file: options.StudyName,
    out: options.Folder,
    jobs: options.Jobs = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Rank detector designs, and write the best as best.toml."""
    _present_folder(
        _run(experiments.run_study, file, out, jobs=jobs, names_stages=True), out, json, figures
    )


@app.command()
def compare(
    setups: options.SetupNames,
    pulses: options.Pulses = 1e7,
    relative_error: options.RelativeError = 0.01,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Rate your own setups side by side, as a design study would."""
    outputs = Outputs(json=json, report=report, figures=figures)
    outputs.check(setups)
    result = _run(
        experiments.compare_setups, setups, pulses, relative_error=relative_error, report=report
    )
    outputs.present(result, has_report=True)


@app.command()
def budget(
    setup: options.SetupName,
    pulses: options.Pulses = 1e7,
    changes: options.Changes = None,
    tolerances: options.Tolerances = None,
    report: options.ReportFile = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Rank what limits each figure: imperfections, tolerances and noise."""
    outputs = Outputs(json=json, report=report, figures=figures)
    outputs.check([setup])
    loaded = simulator.load_setup(setup, changes or ())
    outputs.present(_run(experiments.error_budget, loaded, pulses, tolerances=tolerances or ()))


@app.command()
def example(
    name: options.ExampleName,
) -> None:
    """Print a shipped setup, sweep or study, to copy and edit."""
    print(experiments.example_text(name), end="")
