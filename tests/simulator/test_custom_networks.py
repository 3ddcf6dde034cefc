import numpy as np
import pytest
from hypothesis import given

from experiments import Sweep, run_sweep
from reconstruction import InputError
from simulator import Network, Setup, predict, strategies

from helpers import assert_share, counted, setup_of


def part(name, kind, *inputs, **values):
    return {"name": name, "kind": kind, "inputs": list(inputs), **values}


RATIOS = np.array([0.4, 0.3, 0.2, 0.1])
STAR = [
    part("star", "star", "input", ratios=RATIOS.tolist(), loss_db=1),
    *(part(f"Loop{i}", "fibre", f"star.{i}", delay_ns=100 * i + 7) for i in range(4)),
    part("early", "splitter", "Loop0", "Loop1", ratio=0.6),
    part("late", "splitter", "Loop2", "Loop3"),
    part("last", "splitter", "early.0", "late.0", ratio=0.7),
    part("A", "detector", "last.0"),
    part("B", "detector", "last.1"),
    part("C", "detector", "early.1", loss_db=10),
]


def test_a_star_of_four_delays_in_both_engines():
    into_last = RATIOS * [0.6, 0.4, 0.5, 0.5]
    on_a, on_b = into_last * [0.7, 0.7, 0.3, 0.3], into_last * [0.3, 0.3, 0.7, 0.7]
    shares = 10**-0.1 * np.concatenate([on_a, on_b, RATIOS[:2] * [0.04, 0.06]])
    setup = setup_of(kind="custom", parts=STAR, state="fock", photons=1)
    assert setup.layout.detectors == (1, 1, 1, 1, 2, 2, 2, 2, 3, 3)
    assert predict(setup).bin_means == pytest.approx(shares, abs=1e-12)
    assert_share(counted(setup, 1e6).pairs.diagonal(), 1e6, shares)
    assert Setup.from_toml(setup.to_toml()) == setup


def test_paths_that_meet_interfere():
    def interferometer(phase):
        parts = [
            part("in", "splitter", "input"),
            part("arm", "fibre", "in.1", phase_rad=phase),
            part("out", "splitter", "in.0", "arm"),
            *(part(name, "detector", f"out.{i}") for i, name in enumerate("AB")),
        ]
        return setup_of(kind="custom", parts=parts)

    expected = [np.sin(0.5) ** 2, np.cos(0.5) ** 2]
    assert interferometer(1).network.shares().ravel() == pytest.approx(expected)
    assert [one.code for one in interferometer(0).warnings] == ["dark-bins"]


@given(strategies.networks(kinds=["tree"]))
def test_every_tree_gives_the_same_prediction_as_its_parts(tree):
    """The components' own algebra of two ports is the oracle."""
    custom = tree.written_out()
    powers = np.abs(list(tree.components.propagate().values())).T ** 2
    expected = np.repeat(powers, tree.fanout, axis=0) / tree.fanout
    assert custom.kind == "custom" and custom.shares() == pytest.approx(expected, abs=1e-14)
    first, second = (predict(setup_of(Setup(network=n), dead_time_ns=150)) for n in (tree, custom))
    assert first.pattern_distribution == pytest.approx(second.pattern_distribution, abs=1e-14)


def test_a_part_is_swept_by_its_name():
    key = "network.parts.Loop0.loss_db"
    setup = setup_of(kind="custom", parts=STAR)
    sweep = Sweep(setup=setup, tests=["g2"], repeats=2, grid={key: [0, 10], "pulses": [100]})
    assert [row[key] for row in run_sweep(sweep, jobs=1).rows()] == [0, 10]
    ratio = setup.changed([f"{key}=10"]).network.shares()[0] / setup.network.shares()[0]
    assert ratio == pytest.approx([0.1, 1, 1, 1])
    for wrong, message in (("loop0.loss_db", "did you mean Loop0"), ("A.ratio", "to a splitter")):
        with pytest.raises(InputError, match=message):
            setup.changed({f"network.parts.{wrong}": 0.5})


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([part("s", "splitter", "input", "f"), part("f", "fibre", "s.1")], "closed loop"),
        ([part("s", "splitter", "input"), part("f", "fibre", "s.2")], "2 outputs, s.0 to s.1"),
        ([part("s", "splitter", "input"), part("f", "fibre", "s")], "2 outputs, s.0 to s.1"),
        ([part("s", "splitter", "inptu")], "did you mean input"),
        ([part("s", "splitter", "input"), part("f", "fibre", "s.0")], "used twice"),
        ([part("s", "star", "input", ratios=[0.6, 0.6])], "part 's': its ratios sum to 1.2"),
        ([part("s", "splitter", "input", ratio=50)], "write 50% as 0.5"),
        ([part("s", "fibre", "input"), part("s", "fibre", "input")], "have the name 's'"),
        ([part("s", "fibre", "input"), part("f", "fibre", "D")], "a detector has no output"),
        ([part("s", "fibre", "input", "input")], "only a splitter joins"),
    ],
)
def test_wrong_wiring(parts, message):
    with pytest.raises(InputError, match=message):
        Network(kind="custom", parts=[*parts, part("D", "detector", "s.0")])


def test_parts_are_never_silently_ignored():
    with pytest.raises(InputError, match="go together"):
        Network(parts=STAR)
    with pytest.raises(InputError, match="no detector"):
        Network(kind="custom", parts=STAR[:-3])


def test_a_name_that_no_file_could_have_still_gets_its_figure(tmp_path):
    parts = [part("50/50", "splitter", "input"), *(part(n, "detector", f"50/50.{n}") for n in "01")]
    sample = {"points": 4, "network.parts.50/50.ratio": {"low": 0.3, "high": 0.7}}
    setup = setup_of(kind="custom", parts=parts)
    sweep = Sweep(setup=setup, tests=["g2"], repeats=2, grid={"pulses": [100]}, sample=sample)
    run_sweep(sweep, tmp_path, jobs=1)
    assert (tmp_path / "sample-network.parts.50_50.ratio.png").exists()
