"""The search gives advice that an engineer would take."""

import math

import numpy as np
import pytest

from experiments import Parts, Search, Study, run_study
from experiments.design.cells import with_spread
from experiments.design.certification import Certification
from experiments.design.diagram import diagram
from experiments.design.networks import Shape
from reconstruction import judge

from helpers import counted, setup_of

EXACT = {"splitter_tolerance": 0}


@pytest.fixture
def without_tags(monkeypatch):
    """Time tags take most of a small study's time."""
    monkeypatch.setattr("experiments.design.run._Search.with_certifications", lambda _, own: own)
    monkeypatch.setattr("experiments.design.run._Search.confirmed", lambda search, designs: [])


@pytest.fixture(scope="module")
def fast_laser():
    """80 MHz, 30 ns of dead time and up to four detectors."""
    lab = setup_of("spatial-4", repetition_rate_hz=80e6, dead_time_ns=30, mean_photons=0.3)
    parts = EXACT | {"splitter_ratios": [0.5]}
    return run_study(Study(setup=lab, pulses=1e5, parts=parts, search={"bins": [2, 4]}), jobs=1)


@pytest.mark.slow
def test_a_fast_laser_costs_pulses_and_forbids_nothing(fast_laser):
    assert not fast_laser.infeasible
    assert {design.kind for design in fast_laser.designs} == {"tree", "loop"}
    for design in fast_laser.designs:
        if design.kind == "tree":
            every = math.ceil(design.bins / design.detectors * 36 / 12.5)
            assert (design.setup.source.pick_every, design.pulse_share) == (every, 1 / every)
    assert fast_laser.confirmed


def test_blocked_pulses_add_noise(without_tags):
    """The variance of a linear inversion goes as one over the pulses that are kept."""
    lab, search = setup_of("spatial-4", mean_photons=2), {"bins": [2], "kinds": ["tree"]}
    slow, fast = (
        run_study(Study(setup=setup, pulses=pulses, parts=EXACT, search=search), jobs=1).best
        for setup, pulses in ((lab, 1e4), (setup_of(lab, repetition_rate_hz=80e6), 5e4))
    )
    assert fast.pulse_share == 1 / 5
    assert fast.figures["reconstruction_noise"] == pytest.approx(
        slow.figures["reconstruction_noise"], rel=1e-4
    )


@pytest.mark.slow
def test_no_design_is_beaten_in_every_figure_by_a_cheaper_one_below_it(fast_laser):
    def badness(design):
        figures = design.figures
        return np.array(
            [
                figures["reconstruction_error"],
                -figures["efficiency"],
                -(figures["dynamic_range_db"] or 0),
                (figures["pulses_to_certify"] or math.inf) / design.pulse_share,
            ]
        )

    designs = fast_laser.designs
    cheaper = [(a, b) for i, a in enumerate(designs) for b in designs[i + 1 :] if b.cost < a.cost]
    assert cheaper
    for above, below in cheaper:
        assert not np.all(badness(below) <= badness(above))
        assert badness(below)[0] > badness(above)[0]


@pytest.mark.parametrize(("near_tie", "detectors"), [(0.05, 2), (0, 4)])
def test_a_near_tie_goes_to_fewer_detectors(near_tie, detectors, without_tags):
    """Four detectors save a loop, whose fibre here costs 1% of the light."""
    search = {"bins": [4], "fanout": [1, 2], "kinds": ["tree"], "near_tie": near_tie}
    parts = EXACT | {"fibre_loss_db_per_km": 7}
    lab = setup_of("paper-4", mean_photons=0.05)
    result = run_study(Study(setup=lab, pulses=1e4, parts=parts, search=search), jobs=1)
    assert result.best.detectors == detectors
    (step,) = result.to_dict()["upgrades"]
    assert step["added"] == "2 detectors"
    assert 1 < step["gain"] < 1.02


@pytest.mark.slow
def test_the_table_shows_its_figure_and_fits_a_terminal(fast_laser):
    header, first, *_ = fast_laser.ranking()
    assert header[1] == "reconstruction error"
    assert float(first[1]) == pytest.approx(fast_laser.best.figures["reconstruction_error"], 5e-3)
    assert max(map(len, repr(fast_laser).splitlines())) <= 80
    assert fast_laser.to_frame()["name"].tolist() == [design.name for design in fast_laser.designs]
    assert with_spread(None, [1.33e9, None]) == "never; some builds 1.33e9"


@pytest.mark.slow
def test_the_diagram_shows_each_detector_and_the_picker(fast_laser):
    for design in fast_laser.designs:
        texts = [text.get_text() for text in diagram(design).figure().axes[0].texts]
        assert sum(text.startswith("detector") for text in texts) == design.detectors
        assert sum(" ns, " in text for text in texts) == len(design.loop_delays_ns)
        assert f"picker\n1 in {design.setup.source.pick_every}" in texts


@pytest.mark.parametrize(("search", "spacing"), [({}, 60), ({"dead_time_margin": 0}, 51)])
def test_the_margin_on_the_dead_time(search, spacing):
    assert Shape(setup_of("paper-8"), Parts(), 8, 1, Search(**search)).spacings_ns() == [spacing]


def test_connectors_splices_and_ratios_that_can_be_bought():
    parts = Parts(fibre_loss_db_per_km=0, connector_loss_db=0.3, splice_loss_db=1.5)
    lab = setup_of(repetition_rate_hz=1e5)
    tree = Shape(lab, parts, 4, 1).setup(100)
    splice = 10**-0.15  # the ideal first ratio is splice / (1 + splice) = 0.415
    assert tree.network.splitters == (0.4, 0.5)
    assert tree.efficiency == pytest.approx(10**-0.09 * splice * (0.4 + 0.6 * splice))
    loop = Shape(lab, parts, 4, 1, coupler=0.8).setup(100)
    kept = 10**-0.015 * splice**2
    shares = [0.8, *(0.04 * 0.8**j * kept ** (j + 1) for j in range(3))]
    assert loop.apparatus.weights[0] == pytest.approx(10**-0.075 * np.array(shares))


@pytest.mark.parametrize("has_picker", [True, False])
def test_the_loops_are_safe_or_a_warning_says_so(has_picker, without_tags):
    lab = setup_of("paper-8", recovery_ns=10, repetition_rate_hz=3e6, dark_rate_hz=0)
    search, parts = {"bins": [8], "kinds": ["tree"]}, EXACT | {"pulse_picker": has_picker}
    result = run_study(Study(setup=lab, pulses=1e5, parts=parts, search=search), jobs=1)
    is_safe = min(result.best.loop_delays_ns) >= result.safe_loops[0]["spacing_ns"]
    assert is_safe == has_picker
    assert ("unsafe-loop" in [one.code for one in result.warnings]) != is_safe


def test_the_parts_list(without_tags):
    search = {"bins": [16], "fanout": [2], "kinds": ["tree"]}
    result = run_study(Study(setup="paper-8", pulses=1e5, parts=EXACT, search=search), jobs=1)
    counts = [(part, quantity) for part, quantity, _ in result.parts_list]
    assert counts == [
        ("splitter", 5),
        ("fibre", 1),
        ("fibre", 1),
        ("splice", 8),
        ("connector", 5),
        ("detector", 4),
    ]
    # 60 ns are 12.25 m, and the two loops share the 9 ns by which that exceeds the least spacing.
    assert any("12.25 m ± 0.92 m" in text for *_, text in result.parts_list)


@pytest.mark.slow
def test_the_pulses_to_certify_suffice_in_a_run_of_a_few_dozen():
    setup = setup_of("spatial-4", efficiency=0.9, state="fock", photons=1)
    pulses = Certification(setup, 1, near=31).run()["pulses"]
    certified = [
        np.mean(
            [judge(counted(setup, length, seed)).result == "nonclassical" for seed in range(200)]
        )
        for length in (pulses, round(0.6 * pulses))
    ]
    assert certified[0] > 0.85 > certified[1]
