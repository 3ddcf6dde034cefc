"""Custom light is classical if its distribution is a mixture of Poissonians. States are drawn."""

import os

import numpy as np
import pytest
import qutip
from scipy import stats

from reconstruction import InputError
from simulator import Source

from random_benches import log_uniform

N = np.arange(120)
DRAWS = 200 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 8


def with_fewest_levels(state):
    """The cutoff then does the most harm that a source admits."""
    for levels in range(4, 400):
        try:
            return Source.from_qutip(state(levels))
        except InputError:
            continue
    raise AssertionError("no cutoff was admitted")


def poissonians(rng):
    means = [log_uniform(rng, 1e-3, 40) for _ in range(rng.integers(1, 5))]
    return Source.custom(stats.poisson.pmf(N[:, None], means) @ rng.dirichlet(np.ones(len(means))))


def short_poissonian(rng):
    law = stats.poisson(log_uniform(rng, 1e-2, 30))
    return Source.custom(law.pmf(np.arange(law.isf(log_uniform(rng, 1e-12, 1e-8)) + 1)))


def coherent(rng):
    amplitude = log_uniform(rng, 0.01, 4)
    return with_fewest_levels(lambda levels: qutip.coherent(levels, amplitude))


def thermal(rng):
    mean = log_uniform(rng, 0.01, 4)
    return with_fewest_levels(lambda levels: qutip.thermal_dm(levels, mean))


def displaced_thermal(rng):
    amplitude, mean = rng.uniform(0, 2.5), log_uniform(rng, 1e-3, 1)
    return with_fewest_levels(
        lambda levels: qutip.thermal_dm(levels, mean).transform(qutip.displace(levels, amplitude))
    )


def lossy_fock(rng):
    return Source.custom(stats.binom.pmf(N, rng.integers(1, 20), log_uniform(rng, 1e-3, 1)))


def squeezed(rng):
    strength = log_uniform(rng, 0.01, 0.8)
    return with_fewest_levels(lambda n: qutip.squeeze(n, strength) * qutip.basis(n, 0))


def cat(rng):
    amplitude, sign = rng.uniform(0.3, 3), rng.choice([-1, 1])
    return with_fewest_levels(
        lambda n: (qutip.coherent(n, amplitude) + sign * qutip.coherent(n, -amplitude)).unit()
    )


def photon_added(rng):
    """It has no vacuum, which every mixture of Poissonians has."""
    mean = log_uniform(rng, 0.01, 3)
    before = stats.poisson(mean) if rng.random() < 0.5 else stats.geom(1 / (1 + mean), loc=-1)
    p = N * before.pmf(N - 1)
    return Source.custom(p / p.sum())


def slightly_sub_poissonian(rng):
    """A binomial has Mandel's Q = −chance, here from −1e-2 to −1e-4."""
    chance = log_uniform(rng, 1e-4, 1e-2)
    return Source.custom(stats.binom.pmf(N, round(log_uniform(rng, 0.1, 20) / chance), chance))


@pytest.mark.parametrize(
    "draw", [poissonians, short_poissonian, coherent, thermal, displaced_thermal]
)
def test_classical_states(draw):
    rng = np.random.default_rng(1)
    assert [i for i in range(DRAWS) if not draw(rng).is_classical] == []


@pytest.mark.parametrize("draw", [lossy_fock, squeezed, cat, photon_added, slightly_sub_poissonian])
def test_nonclassical_states(draw):
    rng = np.random.default_rng(1)
    assert [i for i in range(DRAWS) if draw(rng).is_classical] == []


def test_the_divergence_of_a_fock_state():
    """The closest mixture is the Poissonian of the same mean."""
    found = Source.custom([0, 0, 0, 1]).classicality
    assert found.divergence == pytest.approx(-stats.poisson.logpmf(3, 3), rel=1e-2)
