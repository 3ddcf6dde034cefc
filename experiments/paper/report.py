"""The report of the repeated experiment, with each figure under the paper's number."""

from dataclasses import replace

from experiments.paper.figures import paper_charts
from experiments.paper.results import PaperResult
from experiments.reports.page import Report, Section
from experiments.sweeps.report import map_sections, summary_section


def paper_report(result: PaperResult) -> Report:
    charts, (four, eight) = paper_charts(result), result.calibration.values()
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
            charts["q-theory"],
        ),
        Section(
            "Bin uniformity and covariance (Fig. 4)",
            [
                "At n̄ = 0.85. Laser light leaves different bins uncorrelated: each covariance "
                "should be zero within its error. The pale bars are 10σ, as in the paper."
            ],
            charts["bins"],
        ),
        Section(
            "Calibration (Fig. 5)",
            ["Γ = −ln(1 − ⟨k⟩/N), fitted by ν + η n̄/N + γ (n̄/N)²."],
            charts["calibration"],
        ),
        Section(
            "Clicks beside pseudo-photons (Fig. 6)",
            ["8 bins at n̄ = 0.85. The two look alike; the Q parameters below tell them apart."],
            charts["clicks-and-photons"],
        ),
        Section(
            "Q parameters of the simulated data (Fig. 7)",
            [
                "Clicks are binomial, and pseudo-photons are Poissonian. Every second panel enlarges the "
                "parameter that should vanish: about two points in three lie between the ±σ lines."
            ],
            charts["q-parameters"],
        ),
        Section(
            "Loss removal (Fig. 8)",
            ["8 bins at n̄ = 0.85, with the fitted efficiency."],
            charts["loss-removal"],
        ),
        replace(summary_section(result.sweep), title="A sweep over these settings"),
        *map_sections(result.sweep),
    ]
    answer = (
        f"The tags give back η = {four.efficiency} on 4 bins and {eight.efficiency} on 8 "
        f"(simulated: 0.608 and 0.605). {result.sweep.answer}"
    )
    return Report(
        "arXiv:2403.11673, repeated on simulated time tags",
        answer,
        sections,
        from_paper="whole analysis",
    )
