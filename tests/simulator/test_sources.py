import numpy as np
import pytest
import qutip
from scipy import stats

from reconstruction import InputError
from simulator import Source

N = np.arange(30)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (Source.coherent(2.5), stats.poisson.pmf(N, 2.5)),
        (Source.coherent(2, intensity_noise=0.5), stats.nbinom.pmf(N, 4, 4 / 6)),
        (Source.thermal(0.7), qutip.thermal_dm(80, 0.7).diag()[:30]),
        (Source.thermal(3, modes=5), stats.nbinom.pmf(N, 5, 5 / 8)),
        (Source.squeezed(0.3), qutip.squeeze(150, np.arcsinh(0.3**0.5)).full()[:30, 0].real ** 2),
        (
            Source.heralded(0.5, herald_efficiency=0.2),
            stats.geom.pmf(N + 1, 2 / 3) * (1 - 0.8**N) * 11,
        ),
    ],
)
def test_distributions_before_and_after_loss(source, expected):
    assert source.photon_distribution()[:30] == pytest.approx(expected, abs=1e-13)
    whole = source.photon_distribution()
    lossy = stats.binom.pmf(N[:, None], np.arange(len(whole)), 0.4) @ whole
    assert source.photon_distribution(0.4)[:30] == pytest.approx(lossy, abs=1e-13)


@pytest.mark.parametrize("mean", [0, 1e-6, 0.85, 1000])
def test_the_cutoff_fakes_nothing(mean):
    for source, variance in ((Source.coherent(mean), mean), (Source.thermal(mean), mean + mean**2)):
        p = source.photon_distribution()
        assert p @ (np.arange(len(p)) - mean) ** 2 == pytest.approx(variance, rel=1e-12)


def test_a_herald_without_pairs_leaves_one_photon():
    assert Source.heralded(0).photon_distribution()[:3].tolist() == [0, 1, 0]


def test_qutip_states_of_any_form_and_size():
    ket = qutip.coherent(400, 200**0.5, method="analytic")  # past 170!, which overflows a float
    for state in (ket, ket.dag(), ket.proj()):
        assert Source.from_qutip(state).photon_distribution() == pytest.approx(
            stats.poisson.pmf(range(400), 200), abs=1e-12
        )
    assert Source.from_qutip(qutip.basis(4, 3)).mean == 3
    assert Source.from_qutip(qutip.basis(1, 0)).is_classical
    assert (
        Source.from_qutip(qutip.Qobj(np.diag([0.5, 0.5, -1e-20]))).photon_distribution().min() == 0
    )


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (2 * qutip.basis(5, 1), "not normalised"),
        (qutip.tensor(qutip.basis(3, 1), qutip.basis(3, 0)), "2 modes"),
        (qutip.coherent(6, 1.5), "cut off"),
        (qutip.thermal_dm(10, 2), "cut off"),
        (qutip.squeeze(10, 0.8) * qutip.basis(10, 0), "cut off"),
        (qutip.destroy(4), "not Hermitian"),
        (qutip.Qobj(np.diag([1.2, -0.2, 0])), "negative"),
        ([1, 0], "QuTiP"),
    ],
)
def test_bad_qutip_states_are_refused(state, message):
    with pytest.raises(InputError, match=message):
        Source.from_qutip(state)


def test_which_light_is_classical():
    classical = [
        Source.coherent(1),
        Source.thermal(1),
        Source.fock(0),
        Source.squeezed(0),
        Source.custom([0.5, 0.5], classical=True),
    ]
    others = [Source.fock(1), Source.squeezed(1), Source.heralded(1), Source.custom([0.5, 0.5])]
    assert [source.is_classical for source in classical + others] == [True] * 5 + [False] * 4
