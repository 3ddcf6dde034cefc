"""The reports of a study and of a comparison."""

from experiments.design.budget_results import Budget
from experiments.design.cells import figure_rows
from experiments.design.comparison import Comparison
from experiments.design.designs import Design
from experiments.design.figures import budget_charts, comparison_charts, leaders, study_charts
from experiments.design.long_runs import CLEAR_SIGMAS
from experiments.design.parts_list import COLUMNS
from experiments.design.results import NAMING, StudyResult
from experiments.reports.charts import Charts
from experiments.reports.page import PSEUDO_INVERSION, Report, Section
from reconstruction.base.estimate import with_error
from reconstruction.base.wording import number
from reconstruction.statistics.figure_names import in_words


def _responses(charts: Charts, relative_error: float) -> Section:
    text = (
        f"The dynamic range is where laser light is measured to {100 * relative_error:g}% (the "
        "dotted line) from its mean click number. That error is statistical, and takes the "
        "detector's response as known. A range marked ≥ cannot be predicted any further."
    )
    return Section("Dynamic range and resolution", [text], charts["dynamic-range"])


def _loop_sections(result: StudyResult, charts: Charts) -> list[Section]:
    if not result.safe_loops:
        return []
    pulses = max(int(result.study.pulses * result.best.pulse_share), 1)
    text = [
        f"The shortest loop for {result.best.name} at which dead time and recovery shift Q_B of "
        f"laser light by less than 0.1σ in {pulses:,} pulses."
    ]
    header = ("dead time / ns", "recovery / ns", "shortest loop / ns")
    table = [header, *([f"{value:g}" for value in row.values()] for row in result.safe_loops)]
    return [Section("The shortest safe loop", text, charts.get("shortest-loop"), table)]


def _details(designs: list[Design]) -> list[list[str]]:
    return [
        *figure_rows(designs),
        ["loops / ns", *(", ".join(f"{ns:g}" for ns in d.loop_delays_ns) for d in designs)],
        ["splitters", *(", ".join(f"{ratio:.3g}" for ratio in d.splitters) for d in designs)],
    ]


def comparison_report(comparison: Comparison) -> Report:
    designs, charts = comparison.designs, comparison_charts(comparison)
    text = (
        "One photon and the laser light are sent into the signal arm alone. A fake is one of the "
        "paper's witnesses reaching −3σ for laser light of the setup's mean photon number. The "
        "notes below give the reason for each n/a."
    )
    table = [["", *(design.name for design in designs)], *_details(designs)]
    sections = [
        Section(
            "Figures of merit", [comparison.terms, text], table=table, warnings=comparison.warnings
        ),
        _responses(charts, comparison.relative_error),
        *(
            Section(
                f"The network of {design.name}",
                chart=charts[f"network-{i}" if i > 1 else "network"],
            )
            for i, design in enumerate(designs, 1)
        ),
    ]
    return Report("Setups compared", comparison.answer, sections, from_paper=PSEUDO_INVERSION)


def budget_report(budget: Budget) -> Report:
    text = (
        "Each shift is what a figure gains from one cause, in an analysis that knows only the parts' "
        "efficiency and takes the bins to be equal. For the reconstruction, it is the distance by "
        "which the photon distribution moves. Orange shifts exceed the counting noise, so a longer "
        "run does not help. A triangle marks an upper bound from simulated time tags."
    )
    sections = [
        Section("Shifts and noise", [text], budget_charts(budget)["budget"], budget.table()),
        Section("The setup", code=repr(budget.setup)),
    ]
    return Report(
        "Error budget", budget.answer, sections, budget.warnings, from_paper=PSEUDO_INVERSION
    )


def study_report(result: StudyResult) -> Report:
    best, study = result.best, result.study
    checks = [
        (
            " ".join(map(in_words, row["quantity"].split())),
            number(row["predicted"], 6),
            with_error(row["simulated"], row["error"]),
            "yes" if row["agrees"] else "NO",
        )
        for row in result.confirmation
    ]
    sigmas = "".join(f", and σ = {sigma:g} on {key}" for key, sigma in study.sigmas.items())
    spread = (
        "Ranges, and the bars in the plots, cover random builds with each even splitter within "
        f"±{study.parts.splitter_tolerance:g} of its ratio{sigmas}. Errors are for {study.pulses:,} "
        "pulses, less those that a design's picker blocks; here, pulses to certify or fake count "
        "only those that pass. Fakes are for laser light of the same mean photon number."
    )
    order = (
        f"{NAMING} Among designs within {100 * study.search.tie:g}% of each other, the one "
        "with fewer detectors, and then fewer parts, comes first. Parts are splitters, loops and "
        "a picker."
    )
    charts, steps = study_charts(result), result.upgrades
    sections = [
        Section(
            "The best design",
            ["Each splitter is labelled with the share that stays in its fibre first."],
            charts["network"],
        ),
        Section("Parts to order", table=[COLUMNS, *result.parts_list]),
        Section(
            "Ranking",
            [order, *(f"Not feasible, {infeasible}." for infeasible in result.infeasible)],
            table=result.ranking(),
        ),
        *[Section("What each added part buys", table=result.upgrade_table(steps))] * bool(steps),
        Section("The trade-off", [spread], charts["trade-off"], _details(leaders(result.designs))),
        _responses(charts, study.search.relative_error),
        *_loop_sections(result, charts),
        Section(
            "The best design as time tags",
            [f"A figure agrees if it lies within {CLEAR_SIGMAS} errors of the prediction."],
            table=[("quantity", "predicted", "simulated", "agrees"), *checks],
        ),
        Section("best.toml", code=best.setup.to_toml(), is_folded=True),
    ]
    return Report(
        "Detector design", result.answer, sections, result.warnings, from_paper=PSEUDO_INVERSION
    )
