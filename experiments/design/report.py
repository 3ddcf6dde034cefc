"""A study's report: the ranking, the trade-offs and a diagram of the best network."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch

from experiments.design.merits import PAPER_WITNESSES
from experiments.design.results import Design, StudyResult, short
from experiments.reports.figures import whole_ticks
from experiments.reports.page import BLUE, GREEN, GREY, ORANGE, Report, Section, panels
from reconstruction.base.estimate import with_error


def _diagram(design: Design) -> Figure:
    network, step = design.setup.network, 2.4
    end = step * len(network.loop_delays_ns) + 1.1
    figure, (axes,) = panels("network", size=(min(0.75 * (end + 4), 12), 2.1))
    small = {"ha": "center", "fontsize": 9 if end < 12 else 7}
    x = np.linspace(-1.2, end, 800)
    from_splitters = x[:, None] - step * np.arange(len(network.splitters))
    bulge = 0.5 - 0.45 * np.exp(-((from_splitters / 0.35) ** 2)).sum(axis=1)
    axes.plot(x, -bulge, x[x > -0.6], bulge[x > -0.6], color=BLUE)
    axes.annotate("", (-1.2, -0.5), (-1.9, -0.5), arrowprops={"arrowstyle": "->", "color": ORANGE})
    axes.text(-1.5, -0.3, "light", **small)
    for i, ratio in enumerate(network.splitters):
        corner = step * i - 0.2, -0.08
        axes.add_patch(FancyBboxPatch(corner, 0.4, 0.16, "round,pad=0.04", color=GREY, zorder=3))
        axes.text(step * i, -0.95, f"{100 * ratio:.1f} : {100 - 100 * ratio:.1f}", **small)
    loops = zip(network.loop_delays_ns, design.fibre_lengths_m, strict=True)
    for i, (delay, length) in enumerate(loops):
        middle = step * (i + 0.5)
        for centre in ((middle - 0.08, 0.78), (middle + 0.08, 0.78)):
            axes.add_patch(Circle(centre, 0.28, fill=False, color=BLUE, linewidth=1.5))
        axes.text(middle, 1.2, f"{delay:g} ns, {length:.2f} m", **small)
    box = {"boxstyle": "round", "fc": "#eef3fa", "ec": GREY}
    for y, first in ((-0.5, 1), (0.5, network.fanout + 1)):
        last = first + network.fanout - 1
        label = f"detector {first}" if first == last else f"detectors {first}–{last}"
        axes.text(end + 0.1, y, label, va="center", fontsize=small["fontsize"], bbox=box)
    axes.set(aspect="equal", xlim=(-2, end + 2), ylim=(-1.15, 1.5))
    axes.axis("off")
    return figure


def _draw_figure(
    axes: Any, designs: list[Design], key: str, label: str, colour: str = BLUE
) -> None:
    """One figure against the bins, with a bar for its spread."""
    for fanout in sorted({design.fanout for design in designs}):
        series = sorted((d for d in designs if d.fanout == fanout), key=lambda design: design.bins)
        bins, ends = [d.bins for d in series], np.array([d.spread[key] for d in series], float)
        marker = "os^Dv*"[fanout.bit_length() - 1]
        name = (
            label
            if len(series) == len(designs)
            else f"{label}, {2 * fanout} detectors".removeprefix(", ")
        )
        values = np.array([d.figures[key] for d in series], float)
        axes.plot(bins, values, marker + "-", color=colour, label=name, markersize=4)
        axes.vlines(bins, *ends.T, color=colour, alpha=0.35, linewidth=5)
    ticks = sorted({design.bins for design in designs})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xlabel("bins")


def _trade_off(result: StudyResult) -> Figure:
    figure, (error, efficiency, pulses, resolving) = panels("trade-off", 2, 2, size=(4.8, 3))
    designs = result.designs
    _draw_figure(error, designs, "reconstruction_bias", "bias", ORANGE)
    _draw_figure(error, designs, "reconstruction_noise", "noise", BLUE)
    floor = max(min(d.figures["reconstruction_error"] for d in designs) / 100, 1e-12)
    error.set_ylim(floor, 3 * max(floor, *(d.spread["reconstruction_error"][1] for d in designs)))
    error.set(yscale="log", ylabel="reconstruction error")
    _draw_figure(efficiency, designs, "efficiency", "", GREEN)
    efficiency.set_ylabel("efficiency")
    _draw_figure(pulses, designs, "pulses_to_certify", "")
    pulses.set_ylabel("pulses to certify one photon")
    for design in sorted(designs[:8], key=lambda design: design.bins):
        chances = design.figures["resolving_chance"]
        resolving.plot(range(1, len(chances)), chances[1:], "o-", markersize=3, label=design.name)
    resolving.set(xlabel="photons n", ylabel="chance of n clicks")
    whole_ticks(resolving.xaxis)
    for axes in (error, resolving, *[efficiency] * (len({d.fanout for d in designs}) > 1)):
        axes.legend(frameon=False, fontsize=8)
    return figure


def _draw_safe_loops(axes: Any, result: StudyResult) -> None:
    for recovery in dict.fromkeys(row["recovery_ns"] for row in result.safe_loops):
        rows = [row for row in result.safe_loops if row["recovery_ns"] == recovery]
        points = sorted((row["dead_time_ns"], row["spacing_ns"]) for row in rows)
        axes.plot(*zip(*points, strict=True), "o-", markersize=4, label=f"{recovery:g} ns")
    axes.set(xlabel="dead time / ns", ylabel="shortest safe loop / ns", ylim=(0, None))
    axes.legend(title="recovery", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_loops_tried(axes: Any, result: StudyResult) -> None:
    setups, figures = zip(*result.best.alternatives, strict=True)
    spacings = [min(setup.network.loop_delays_ns) for setup in setups]
    errors = [max(found["reconstruction_error"], 1e-16) for found in figures]
    axes.semilogy(spacings, errors, "o-", color=BLUE, markersize=4)
    axes.set(xlabel="shortest loop / ns", ylabel="reconstruction error")


def _loop_sections(result: StudyResult) -> list[Section]:
    if not result.safe_loops:
        return []
    text = [
        f"The shortest loop for {result.best.name} at which dead time and recovery shift Q_B of "
        f"laser light by less than 0.1σ in {result.study.pulses:,} pulses."
    ]
    header = ("dead time / ns", "recovery / ns", "shortest loop / ns")
    table = [header, *([f"{value:g}" for value in row.values()] for row in result.safe_loops)]
    drawings = [_draw_safe_loops] * (len(result.safe_loops) > 1)
    drawings += [_draw_loops_tried] * (len(result.best.alternatives) > 1)
    figure = None
    if drawings:
        figure, axes = panels("shortest-loop", 1, len(drawings), size=(5.2, 3.2))
        for draw, panel in zip(drawings, axes, strict=True):
            draw(panel, result)
    return [Section("The shortest safe loop", text, figure, table)]


def _with_spread(nominal: float | None, ends: list[float | None]) -> str:
    low, high = map(short, ends)
    return short(nominal) + (f" ({low} to {high})" if low != high else "")


def _details(designs: list[Design]) -> list[list[str]]:
    labels = {
        "efficiency": "efficiency",
        "imbalance": "imbalance (relative σ of the bins)",
        "reconstruction_bias": "reconstruction bias",
        "reconstruction_noise": "reconstruction noise",
        "pulses_to_certify": "pulses to certify one photon",
    }
    if any(design.figures["pulses_to_certify_source"] for design in designs):
        labels["pulses_to_certify_source"] = "pulses to certify this light"
    rows = [
        ["", *(design.name for design in designs)],
        [
            "loops / ns",
            *(", ".join(f"{ns:g}" for ns in d.setup.network.loop_delays_ns) for d in designs),
        ],
        ["fibre / m", *(", ".join(f"{m:.2f}" for m in d.fibre_lengths_m) for d in designs)],
        [
            "highest repetition rate / MHz",
            *(short(d.max_repetition_rate_hz / 1e6) for d in designs),
        ],
    ]
    rows += [
        [label, *(_with_spread(d.figures[key], d.spread[key]) for d in designs)]
        for key, label in labels.items()
    ]
    for name in PAPER_WITNESSES:
        cells = (
            _with_spread(d.figures["pulses_to_fake"][name], d.spread["pulses_to_fake"][name])
            for d in designs
        )
        rows.append([f"pulses until {name} fakes", *cells])
    return rows


def study_report(result: StudyResult) -> Report:
    best, study = result.best, result.study
    checks = [
        (
            row["quantity"],
            f"{row['predicted']:.6g}",
            with_error(row["simulated"], row["error"]),
            "yes" if row["agrees"] else "NO",
        )
        for row in result.confirmation
    ]
    spread = (
        "Ranges, and the bars in the plots, span random builds with each splitter within "
        f"±{study.parts.splitter_tolerance:g} of its ratio. Errors are for {study.pulses:,} "
        "pulses. Fakes are for laser light of the same mean photon number; one second holds "
        f"{best.setup.source.repetition_rate_hz:,.0f} pulses."
    )
    sections = [
        Section(
            "The best design",
            ["Each splitter is labelled with the share that stays in its fibre first."],
            _diagram(best),
        ),
        Section(
            "Ranking",
            table=result.ranking(),
            warnings=[f"Not feasible, {infeasible}" for infeasible in result.infeasible],
        ),
        Section("The trade-off", [spread], _trade_off(result), _details(result.designs[:6])),
        *_loop_sections(result),
        Section(
            "The best design as time tags",
            table=[("quantity", "predicted", "simulated", "agrees"), *checks],
        ),
        Section("best.toml", code=best.setup.to_toml()),
    ]
    return Report("Detector design", result.answer, sections, result.warnings)
