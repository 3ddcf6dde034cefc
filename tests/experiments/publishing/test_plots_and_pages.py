"""Every result can be drawn and written as a page, and what is drawn is what was found."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

import tmdbench
from experiments.paper.results import MEAN_PHOTONS
from experiments.publishing.results import views_of
from reconstruction.records.arrivals import ArrivalTimes
from tmdbench import Bin, ClickCounts, InputError, analyze, plot, predict, write_report

WEAK = ClickCounts.from_histogram([10**8, 10**5, 3])


def new_axes():
    return Figure().add_subplot()


def drawn(result, kind=None, **options):
    axes = new_axes()
    assert plot(result, kind, ax=axes, **options) is axes.figure
    return axes


def bars(axes):
    return [c for c in axes.containers if isinstance(c, BarContainer)]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@cache
def heralded():
    return tmdbench.analyze_simulation("down-conversion", 3e4, seed=1)


@cache
def swept():
    grid = {"pulses": [1e3, 1e4], "source.mean_photons": [0.5, 1.0]}
    tests = ["click_mandel_q", "click_binomial_q"]
    return tmdbench.run_sweep(
        tmdbench.Sweep(repeats=20, engine="exact", tests=tests, grid=grid), jobs=1
    )


def test_weak_light_gets_a_log_axis_on_which_every_bar_shows():
    axes = drawn(analyze(WEAK))
    heights = bars(axes)[0].datavalues
    assert heights == pytest.approx(WEAK.clicks / WEAK.pulses)
    assert axes.get_yscale() == "log"
    assert axes.get_ylim()[0] < heights.min() / 2
    assert drawn(ClickCounts.from_histogram([500, 300, 100])).get_yscale() == "linear"


def test_a_log_axis_marks_the_negative_entry_that_it_cannot_draw():
    analysis = analyze(ClickCounts.from_histogram([10**6, 10**4, 0, 50, 0]))
    assert analysis.photon_distribution.value[2] < 0
    assert "below zero" in legend(drawn(analysis))


def test_the_users_style_is_used_and_no_setting_is_changed(tmp_path):
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["#112233", "#445566"])}):
        before = dict(mpl.rcParams.copy())
        figure = plot(analyze(WEAK), "distribution")
        write_report(WEAK, tmp_path / "page.html")
        assert dict(mpl.rcParams.copy()) == before
    assert [to_hex(c[0].get_facecolor()) for c in bars(figure.axes[0])] == ["#112233", "#445566"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_panels_of_an_analysis_hold_its_numbers():
    analysis = heralded()
    titles = [axes.get_title() for axes in plot(analysis).axes[:4]]
    assert titles == [
        "Heralded distribution",
        "g2 by pulse lag",
        "Arrival times",
        "Clicks on both arms",
    ]
    g2 = analysis.g2_by_lag
    assert drawn(g2).containers[1][0].get_ydata() == pytest.approx(g2.value[g2.lags == 0])
    assert drawn(analysis.heralding).images[0].get_array().sum() == 3e4
    assert legend(drawn(analysis, "arrivals")) == ["channel 1", "channel 2", "channel 3", "windows"]


def test_a_window_is_folded_into_the_period():
    arrivals = ArrivalTimes((1,), np.ones((1, 10), int), 1000, 1e4, (Bin(1, 28, 31),))
    spans = drawn(replace(WEAK, arrivals=arrivals), "arrivals").patches
    assert [(span.get_x(), span.get_width()) for span in spans] == [(0, 1), (8, 3)]


def test_a_sweep_draws_the_test_that_is_asked_for():
    axes = drawn(swept(), "bias", test="click_binomial_q")
    assert axes.get_title() == "Binomial Q of clicks"
    assert legend(axes) == ["mean photons = 0.5", "mean photons = 1"]
    first, second = drawn(swept(), "coverage").lines[:2]
    assert first.get_markersize() > second.get_markersize()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot(analyze(WEAK), "joint"), "no figure of the kind 'joint'.*'distribution'"),
        (lambda: plot("run.ptu"), "cannot show this str.*Analysis.*SweepResult"),
        (lambda: plot([]), "cannot show this list"),
        (lambda: plot(analyze(WEAK).mean_photons), "the efficiency is not known"),
        (lambda: plot(WEAK, ax=Figure()), "ax must be"),
        (lambda: plot(WEAK, test="verdict"), "picks a test of a sweep"),
        (lambda: plot(swept(), test="verdict"), "it has click_mandel_q, click_binomial_q"),
        (lambda: write_report(WEAK, "page.html", figures=["doc"]), "pdf, svg, png"),
    ],
)
def test_a_slip_is_told_what_there_is(call, message, in_tmp):
    with pytest.raises(InputError, match=message):
        call()
    assert not list(in_tmp.iterdir())


def test_a_report_leads_with_the_answer_and_has_the_heralds_table():
    analysis, views = views_of([heralded()])
    report = views.report(analysis)
    assert [card[:2] for card in report.headline[:2]] == [
        ("Verdict", analysis.verdict.result),
        ("Mean photon number", repr(analysis.mean_photons)),
    ]
    tables = {section.title: section.table for section in report.sections}
    assert tables["Photon numbers"][2][1] == f"{analysis.counts.clicks[1]:,}"
    assert tables["Clicks on both arms"][1][2] == f"{analysis.heralding.joint_click_counts[0, 1]:,}"
    assert len(tables["Checks of the verdict"]) == 1 + len(analysis.verdict.checks)


def test_several_analyses_are_compared_under_their_own_names():
    both = [replace(analyze(WEAK), label="_$a^$.csv"), replace(heralded(), label="b.csv")]
    axes = drawn(both, "g2")
    assert list(axes.containers[0][0].get_xdata()) == [a.g2.value for a in both]
    assert legend(drawn(both)) == [r" _\$a^\$.csv", "b.csv"]
    names = [s.chart.name for s in views_of(both)[1].report(both).sections if s.chart]
    assert len(set(names)) == len(names) > 3


def test_figures_are_saved_beside_the_page_and_destroy_nothing(in_tmp):
    Path("run-distribution.pdf").write_text("mine")
    write_report(WEAK, "run.html", figures=("pdf", "svg"))
    write_report(WEAK, "run.html", figures="pdf")
    assert len(list(in_tmp.glob("run*"))) == 4
    assert Path("run-distribution.kept-1.pdf").read_text() == "mine"
    assert Path("run-distribution.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in Path("run-distribution.svg").read_bytes()


def test_the_papers_figures_show_zero_within_errors():
    means = MEAN_PHOTONS[8]
    setups = (tmdbench.load_setup("paper-8", {"source.mean_photons": mean}) for mean in means)
    series = [predict(setup).sample(1e6, seed=i) for i, setup in enumerate(setups)]
    analyses, fit = [analyze(counts) for counts in series], tmdbench.fit_response(means, series)
    paper = tmdbench.PaperResult(10**6, 1, {8: fit}, {8: analyses}, swept())
    both, enlarged = Figure().subplots(2)
    plot(paper, ax=[both, enlarged])
    errors = [analysis.witnesses["click_binomial_q"].error for analysis in analyses]
    assert enlarged.lines[1].get_ydata() == pytest.approx(errors)
    assert enlarged.get_ylim()[1] < 10 * max(errors) < -both.get_ylim()[0]
    assert legend(drawn(paper, "calibration"))[1] == "simulated"
    (_, low), (_, high) = (
        bars(drawn(paper, "clicks-and-photons"))[0].errorbar[2][0].get_segments()[0]
    )
    assert high - low == pytest.approx(100 * analyses[-1].click_distribution.error[0])
