"""The commands that simulate: single runs, sweeps and designs."""

from pathlib import Path
from typing import Any

import typer

import experiments
import simulator
from experiments.cli import options
from experiments.cli.outputs import Outputs
from experiments.cli.running import cores, with_progress


def _present_folder(
    result: Any, folder: Path, json: bool, figures: list[options.FigureFormat] | None
) -> None:
    Outputs(json=json, report=folder / "report.html", figures=figures).present(
        result, has_report=True
    )


def paper(
    pulses: options.StatePulses = 1e7,
    seed: options.Seed = 1,
    out: options.Folder = Path("paper-report"),
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Repeat arXiv:2403.11673 on simulated time tags."""
    result = with_progress(
        experiments.repeat_paper, out, pulses=pulses, seed=seed, names_stages=True
    )
    _present_folder(result, out, json, figures)
    raise typer.Exit(int(result.sweep.verdict_fakes))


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
        seed = with_progress(experiments.simulate_to_file, loaded, pulses, out, seed=seed)
        say(f"Wrote {out} with seed {seed}")
    if not out or json or details or fit or outputs.files:
        result = with_progress(
            experiments.analyze_simulation,
            loaded,
            pulses,
            seed=seed,
            fit=fit,
            alpha=alpha,
            jobs=cores(jobs),
            delays=None if report else False,
        )
        outputs.present(result)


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
    result = with_progress(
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
    result = with_progress(
        experiments.hunt, file, out, jobs=jobs, scheduler=scheduler, names_stages=True
    )
    _present_folder(result, out, json, figures)
    raise typer.Exit(int(result.verdict_fakes))


def design(
    file: options.StudyName,
    out: options.Folder,
    jobs: options.Jobs = None,
    json: options.Json = False,
    figures: options.FigureFormats = None,
) -> None:
    """Rank detector designs, and write the best as best.toml."""
    _present_folder(
        with_progress(experiments.run_study, file, out, jobs=jobs, names_stages=True),
        out,
        json,
        figures,
    )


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
    result = with_progress(
        experiments.compare_setups, setups, pulses, relative_error=relative_error, report=report
    )
    outputs.present(result, has_report=True)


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
    outputs.present(
        with_progress(experiments.error_budget, loaded, pulses, tolerances=tolerances or ())
    )


def example(
    name: options.ExampleName,
) -> None:
    """Print a shipped setup, sweep or study, to copy and edit."""
    print(experiments.example_text(name), end="")
