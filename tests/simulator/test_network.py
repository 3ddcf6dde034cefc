import numpy as np
import pytest
from hypothesis import given

from reconstruction import InputError
from simulator import BeamSplitter, DelayLoop, Loss, Network, Setup, strategies

from helpers import setup_of


@given(strategies.networks(max_bins=64, lossless=True))
def test_a_lossless_network_conserves_power(network):
    assert network.shares().sum() == pytest.approx(1, abs=1e-12)


def test_each_bin_gets_the_product_along_its_path():
    bench = Loss(3) >> BeamSplitter(0.7) >> DelayLoop(40, loss_db=10) >> BeamSplitter(0.6)
    expected = 10**-0.3 * np.array([[0.7 * 0.6, 0.03 * 0.4], [0.7 * 0.4, 0.03 * 0.6]])
    assert list(bench.propagate()) == [0, 40_000]
    assert Setup(network=bench).apparatus.weights == pytest.approx(expected)


@pytest.mark.parametrize("phase", [0, 1, np.pi / 2, np.pi])
def test_paths_that_meet_interfere(phase):
    shares = Network(loop_delays_ns=[100, 100], loop_phases_rad=[0.3, 0.3 + phase]).shares()
    assert shares[:, 1] == pytest.approx(
        [(1 + np.cos(phase)) / 4, (1 - np.cos(phase)) / 4], abs=1e-15
    )
    assert shares[:, [0, 2]] == pytest.approx(1 / 8)


def test_two_splitters_in_a_row_are_an_interferometer():
    assert Network.of(BeamSplitter() >> BeamSplitter()).shares().ravel() == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("preset", "centres", "efficiency"),
    [
        ("paper-4", [[20, 120]] * 2, 0.608),
        ("paper-8", [[20, 120, 220, 320]] * 2, 0.605),
        ("spatial-4", [[20]] * 4, 0.608),
    ],
)
def test_presets(preset, centres, efficiency):
    setup = setup_of(preset)
    expected = [f"{d + 1}:{t - 0.5}:{t + 0.5}" for d, times in enumerate(centres) for t in times]
    assert list(map(str, setup.layout.bins)) == expected
    assert setup.apparatus.weights == pytest.approx(efficiency / len(expected))


@pytest.mark.parametrize(
    "build",
    [
        lambda: BeamSplitter(50),
        lambda: DelayLoop(-1),
        lambda: Loss(float("nan")),
        lambda: Network.of(BeamSplitter() >> DelayLoop(10)),
        lambda: Network.of(DelayLoop(10) >> BeamSplitter()),
    ],
)
def test_impossible_components_are_refused(build):
    with pytest.raises(InputError):
        build()
