"""Simulate the paper's 16 + 6 coherent states as tags, and reconstruct them as a lab would."""

from pathlib import Path

from experiments.paper.results import MEAN_PHOTONS, PaperResult, usable_efficiency
from experiments.reports.tables import write_csv
from experiments.running.progress import QUIET, Progress
from experiments.running.store import seed_from
from experiments.sweeps.grid import Sweep
from experiments.sweeps.run import run_sweep
from reconstruction import analyze, count_clicks, fit_response
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import whole_number
from reconstruction.files.atomic import PathLike, make_folder
from simulator import load_setup, simulate
from simulator.seeds import Seed, seed_number

DEFAULT_PULSES = 10**7
_Q_NAMES = ("click_mandel_q", "click_binomial_q", "photon_mandel_q", "photon_binomial_q")


def _write_tables(result: PaperResult, out: PathLike) -> None:
    rows = [
        [
            bins,
            mean,
            a.counts.pulses,
            *(getattr(a.witnesses[q], part) for q in _Q_NAMES for part in ("value", "error")),
        ]
        for bins, analyses in result.analyses.items()
        for mean, a in zip(MEAN_PHOTONS[bins], analyses, strict=True)
    ]
    header = [
        "bins",
        "mean_photons",
        "pulses",
        *(q + suffix for q in _Q_NAMES for suffix in ("", "_error")),
    ]
    write_csv(Path(out, "witnesses.csv"), header, rows)
    for bins, analyses in result.analyses.items():
        counts = (
            [mean, *a.counts.clicks.tolist()]
            for mean, a in zip(MEAN_PHOTONS[bins], analyses, strict=True)
        )
        write_csv(
            Path(out, f"counts-{bins}.csv"),
            ["mean_photons", *(f"c{k}" for k in range(bins + 1))],
            counts,
        )


@explains_arguments
def repeat_paper(
    out: PathLike | None = None,
    *,
    pulses: float = DEFAULT_PULSES,
    seed: Seed = 1,
    progress: Progress = QUIET,
) -> PaperResult:
    """Repeat the measurements of arXiv:2403.11673 on simulated detectors.

    Of the truth, the reconstruction gets only what a power meter gives: each mean photon number.

    Args:
        out: A folder for the tables, figures and report. None writes nothing.
        pulses: How many pulses to simulate of each state.
        seed: An integer or a NumPy generator. None draws a new seed.
        progress: A `Progress` that follows the run.

    Returns:
        A `PaperResult`.
    """
    pulses, seed = whole_number(pulses, "pulses", low=1000, high=10**11), seed_number(seed)
    cases = [
        {
            "name": f"{bins} bins, n̄ = {mean:.3g}",
            "setup": f"paper-{bins}",
            "source.mean_photons": mean,
        }
        for bins, means in MEAN_PHOTONS.items()
        for mean in means
    ]
    if out is not None:
        make_folder(out)
    progress.start(f"Simulating {len(cases)} states", sum(map(sum, MEAN_PHOTONS.values())))
    calibration, analyses = {}, {}
    for bins, means in MEAN_PHOTONS.items():
        series = []
        for mean in means:
            setup = load_setup(f"paper-{bins}", {"source.mean_photons": mean})
            tags = simulate(setup, pulses, seed=seed_from(seed, bins, mean))
            series.append(count_clicks(tags, setup.layout))
            progress.advance(mean)
        calibration[bins] = fit_response(means, series)
        efficiency = usable_efficiency(calibration[bins].efficiency)
        analyses[bins] = [analyze(counts, efficiency=efficiency) for counts in series]
    sweep = Sweep(seed=seed, cases=cases, grid={"pulses": [10**power for power in range(3, 10)]})
    swept = run_sweep(sweep, out, jobs=1, report=False, progress=progress)
    result = PaperResult(pulses, seed, calibration, analyses, swept)
    if out is not None:
        from experiments.paper.report import paper_report

        progress.start("Drawing", None)
        _write_tables(result, out)
        paper_report(result).write(Path(out, "report.html"), with_figures=True)
    return result
