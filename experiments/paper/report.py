"""The counterpart of each of the paper's data figures."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from experiments.paper.results import MEAN_PHOTONS, PaperResult
from experiments.reports.figures import (
    draw_bin_means,
    draw_covariance,
    draw_distributions,
    draw_response,
)
from experiments.reports.page import BLUE, GREY, PURPLE, Report, Section, panels
from experiments.sweeps.report import map_sections, summary_section
from reconstruction import Estimate, MatrixEstimate, Undefined
from simulator import Source

_STYLES = {"mandel": ("$Q_M$", BLUE), "binomial": ("$Q_B$", PURPLE)}


def _theory() -> Figure:
    """Closed forms for N = 4. Poisson: Q_B = n̄/(N − n̄). Binomial: Q_M = −(1 − exp(−n̄/N))."""
    figure, (photons, clicks) = panels("q-theory", 1, 2)
    mean = np.linspace(0, 3, 200)
    curves = (
        (photons, "photon numbers of laser light", 0 * mean, mean / (4 - mean)),
        (clicks, "its clicks on 4 ideal bins", np.expm1(-mean / 4), 0 * mean),
    )
    for axes, title, *values in curves:
        for (label, colour), value in zip(_STYLES.values(), values, strict=True):
            axes.plot(mean, value, "--" if value.any() else "-", color=colour, label=label)
        axes.set(xlabel="mean photon number", ylabel="Q", title=title)
        axes.legend(frameon=False)
    return figure


def _bins(result: PaperResult) -> Figure:
    figure, axes = panels("bins", 2, 2, size=(4.8, 2.9))
    for (bins, analyses), left, right in zip(
        result.analyses.items(), axes[::2], axes[1::2], strict=True
    ):
        means, covariance = analyses[-1].bin_means, analyses[-1].bin_covariance
        assert isinstance(means, Estimate) and isinstance(covariance, MatrixEstimate)
        draw_bin_means(left, means)
        draw_covariance(right, covariance)
        left.set_title(f"{bins} bins")
    return figure


def _calibration(result: PaperResult) -> Figure:
    figure, axes = panels("calibration", 2, 2, size=(4.8, 2.9))
    for fit, curve, residuals in zip(
        result.calibration.values(), axes[::2], axes[1::2], strict=True
    ):
        draw_response(curve, residuals, fit)
    return figure


def _distributions(
    name: str, distributions: dict[str, Estimate | Undefined], xlabel: str
) -> Figure:
    figure, (axes,) = panels(name, size=(7.2, 3.4))
    defined = {label: d for label, d in distributions.items() if isinstance(d, Estimate)}
    draw_distributions(axes, defined, xlabel=xlabel)
    return figure


def _q_panels(result: PaperResult) -> Figure:
    figure, axes = panels("q-parameters", 2, 2, size=(4.8, 2.9))
    for panel, (bins, kind) in zip(
        axes, [(b, k) for b in result.analyses for k in ("click", "photon")], strict=True
    ):
        panel.axhline(0, color=GREY, linewidth=0.6)
        for form, (label, colour) in _STYLES.items():
            found = [analysis.witnesses[f"{kind}_{form}_q"] for analysis in result.analyses[bins]]
            values, errors = np.array([(q.value, q.error) for q in found], float).T
            panel.errorbar(
                MEAN_PHOTONS[bins], values, errors, fmt="o", markersize=4, color=colour, label=label
            )
        title = "clicks" if kind == "click" else "after the pseudo-inversion"
        panel.set(xlabel="mean photon number", ylabel="Q", title=f"{bins} bins, {title}")
        panel.legend(frameon=False)
    return figure


def paper_report(result: PaperResult) -> Report:
    brightest, (four, eight) = result.analyses[8][-1], result.calibration.values()
    ideal = Estimate(
        Source.coherent(MEAN_PHOTONS[8][-1]).photon_distribution()[:9], np.zeros((9, 9))
    )
    lossless = {f"η = {eta}": photons for eta, photons in result.loss_removal().items()}
    lossless["Poisson"] = ideal
    both = {"clicks": brightest.click_distribution, "pseudo-photons": brightest.photon_distribution}
    sections = [
        Section(
            "Beside the published figures",
            [
                f"Each of the 22 states was simulated as {result.pulses:,} pulses of time tags, "
                f"with seed {result.seed}. The paper gives no loop delay, dead time, jitter or "
                "dark rate; 100 ns, 50 ns, 50 ps and 100 Hz are assumed.",
                "Loss removal scales Q_M and its error alike, as it must when the whole "
                "covariance is carried. The published errors grow faster.",
            ],
            table=result.comparison(),
        ),
        Section(
            "Q parameters in theory (Fig. 2)",
            ["Each parameter vanishes only for the statistics that it is made for."],
            _theory(),
        ),
        Section(
            "Bin uniformity and covariance (Fig. 4)",
            [
                "At n̄ = 0.85. Laser light leaves different bins uncorrelated: each square is "
                "noise of about ±1."
            ],
            _bins(result),
        ),
        Section(
            "Calibration (Fig. 5)",
            ["Γ = −ln(1 − ⟨k⟩/N), fitted by ν + η n̄/N + γ (n̄/N)²."],
            _calibration(result),
        ),
        Section(
            "Clicks beside pseudo-photons (Fig. 6)",
            ["8 bins at n̄ = 0.85. The two look alike; the Q parameters below tell them apart."],
            _distributions("clicks-and-photons", both, "clicks or photons"),
        ),
        Section(
            "Q parameters of the data (Fig. 7)",
            ["Clicks are binomial, and pseudo-photons are Poissonian."],
            _q_panels(result),
        ),
        Section(
            "Loss removal (Fig. 8)",
            ["8 bins at n̄ = 0.85, with the fitted efficiency."],
            _distributions("loss-removal", lossless, "photons"),
        ),
        replace(summary_section(result.sweep), title="A sweep over these settings"),
        *map_sections(result.sweep),
    ]
    answer = (
        f"The tags give back η = {four.efficiency} on 4 bins and {eight.efficiency} on 8 "
        f"(simulated: 0.608 and 0.605). {result.sweep.answer}"
    )
    return Report("arXiv:2403.11673, repeated on simulated time tags", answer, sections)
