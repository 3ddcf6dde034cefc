"""Simulate the paper's 16 + 6 coherent states as tags, and reconstruct them as a lab would."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.progress import QUIET, Progress
from experiments.reports.tables import aligned, write_csv
from experiments.store import digest
from experiments.sweeps.grid import Sweep
from experiments.sweeps.results import SweepResult
from experiments.sweeps.run import run_sweep
from reconstruction import (
    Analysis,
    Estimate,
    InputError,
    ResponseFit,
    Undefined,
    analyze,
    count_clicks,
    fit_response,
    mandel_q,
    remove_loss,
)
from reconstruction.errors import whole_number
from reconstruction.files.atomic import PathLike, make_folder
from simulator import load_setup, simulate
from simulator.seeds import Seed, seed_number

DEFAULT_PULSES = 10**7
# From 0.85 down by 15 dB, as the paper's attenuators go; it does not list its steps.
MEAN_PHOTONS = {
    bins: (0.85 * np.logspace(-1.5, 0, states)).round(4).tolist()
    for bins, states in ((4, 16), (8, 6))
}
_PUBLISHED = {
    4: ("0.608 ± 0.002", "(1.8 ± 0.7)e-4", "0.019 ± 0.011", "> 0.9999"),
    8: ("0.605 ± 0.003", "(0.6 ± 4.6)e-5", "0.062 ± 0.031", "> 0.9999"),
}
_PUBLISHED_MANDEL = ("−0.0065 ± 0.0046", "−0.009 ± 0.012", "−0.011 ± 0.040")
_Q_NAMES = ("click_mandel_q", "click_binomial_q", "photon_mandel_q", "photon_binomial_q")


@dataclass(frozen=True, eq=False)
class PaperResult:
    """Both dictionaries go by the number of bins; analyses are in the order of `MEAN_PHOTONS`."""

    pulses: int
    seed: int
    calibration: dict[int, ResponseFit]
    analyses: dict[int, list[Analysis]]
    sweep: SweepResult

    def loss_removal(self) -> dict[str, Estimate | Undefined]:
        """The brightest 8-bin state as measured, with half of the loss removed, and with all."""
        lossy = self.analyses[8][-1].photon_distribution
        efficiency = _usable(self.calibration[8].efficiency)
        return {
            "60%": lossy,
            "80%": remove_loss(lossy, efficiency=efficiency, target=0.8),
            "100%": remove_loss(lossy, efficiency=efficiency),
        }

    def comparison(self) -> list[tuple[str, str, str]]:
        """Our figures beside the published ones, under a header."""
        rows = [("quantity", "simulated here", "arXiv:2403.11673")]
        for bins, fit in self.calibration.items():
            names = ("efficiency η", "dark term ν", "nonlinearity γ", "R²")
            ours = (
                repr(fit.efficiency),
                repr(fit.dark),
                repr(fit.nonlinearity),
                f"{fit.r_squared:.7f}",
            )
            rows += zip(
                (f"{name}, {bins} bins" for name in names), ours, _PUBLISHED[bins], strict=True
            )
        for bins, analyses in self.analyses.items():
            q = analyses[-1].witnesses
            for label, name in (
                ("Q_B of clicks", "click_binomial_q"),
                ("Q_M of photons", "photon_mandel_q"),
            ):
                rows.append((f"{label} at n̄ = 0.85, {bins} bins", repr(q[name]), "0 within errors"))
        removed = self.loss_removal().items()
        for (eta, photons), published in zip(removed, _PUBLISHED_MANDEL, strict=True):
            rows.append((f"Q_M at η = {eta}, 8 bins", repr(mandel_q(photons)), published))
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {
            "pulses": self.pulses,
            "seed": self.seed,
            "calibration": {str(bins): fit.to_dict() for bins, fit in self.calibration.items()},
            "measurements": [
                {"mean_photons": mean, **analysis.to_dict()}
                for bins, analyses in self.analyses.items()
                for mean, analysis in zip(MEAN_PHOTONS[bins], analyses, strict=True)
            ],
            "loss_removal": {
                eta: mandel_q(photons).to_dict() for eta, photons in self.loss_removal().items()
            },
            "sweep": self.sweep.to_dict(),
        }

    def __repr__(self) -> str:
        return f"{aligned(self.comparison())}\n\n{self.sweep!r}"


def _usable(efficiency: Estimate) -> Estimate:
    if not 0 < efficiency.value <= 1:
        raise InputError(f"the calibration gave η = {efficiency}; simulate more pulses")
    return efficiency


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


def repeat_paper(
    out: PathLike | None = None,
    *,
    pulses: float = DEFAULT_PULSES,
    seed: Seed = 1,
    progress: Progress = QUIET,
) -> PaperResult:
    """Of the truth, the reconstruction gets only what a power meter gives: each mean photon number."""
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
            tags = simulate(setup, pulses, seed=int(digest(seed, bins, mean)[:15], 16))
            series.append(count_clicks(tags, setup.layout))
            progress.advance(mean)
        calibration[bins] = fit_response(means, series)
        efficiency = _usable(calibration[bins].efficiency)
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
