"""The likelihood fit: its cost, its fidelity beside other methods, and how often its errors cover."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import binom, poisson

from experiments import setup_response
from reconstruction import Estimate, count_clicks, fit_distribution, pseudo_invert, remove_loss
from simulator import Source, load_setup, predict, simulate

from measure import Row, race

PAPER = load_setup("paper-8")
STATES = {
    **{f"coherent {mean}": Source.coherent(mean) for mean in (0.85, 4, 10)},
    **{f"thermal {mean}": Source.thermal(mean) for mean in (0.85, 4)},
    **{f"Fock {n}": Source.fock(n) for n in (1, 3)},
}
N = np.arange(60)
OUTSIDE_THE_FAMILY = {
    "lasers of 1 and 8, mixed": Source.custom((poisson.pmf(N, 1) + poisson.pmf(N, 8)) / 2),
    "Fock 3 after 30% loss": Source.custom(binom.pmf(range(4), 3, 0.7)),
    "heralded 0.2": Source.heralded(0.2),
    "half vacuum, half Fock 4": Source.custom([0.5, 0, 0, 0, 0.5]),
    "squeezed 0.3": Source.squeezed(0.3),
    "squeezed 2": Source.squeezed(2),
}


def expectation_maximisation(
    c: np.ndarray, matrix: np.ndarray, steps: int, entropy: float = 0
) -> np.ndarray:
    """With `entropy`, the iteration of Hloušek et al., arXiv:1812.02262."""
    p = np.full(matrix.shape[1], 1 / matrix.shape[1])
    for _ in range(steps):
        step = c / (matrix @ p + 1e-300) @ matrix
        if entropy:
            logs = np.log(p + 1e-300)
            step -= entropy * (logs - p @ logs)
        p = p * step
    return p


def fit_cost(folder: Path) -> Iterator[Row]:
    response, ratios = setup_response(PAPER), []
    for source in STATES.values():
        counts = predict(PAPER.with_light(source)).sample(1e7, seed=1)
        matrix = response.to_photons(len(fit_distribution(counts, response).value))

        def plain(c: np.ndarray = counts.clicks / 1e7, matrix: np.ndarray = matrix) -> None:
            expectation_maximisation(c, matrix, 20_000)

        races = (
            race(plain, lambda b=b, c=counts: fit_distribution(c, response, bounds=b), 3)
            for b in (False, True)
        )
        ratios.append([fit / steps for steps, fit in races])
    alone, with_bounds = np.max(ratios, axis=0)
    work = "A fit, over 20,000 EM steps"
    yield Row(work, alone, "×", detail="the slowest of seven states")
    work = "A fit with bounds, over 20,000 EM steps"
    yield Row(work, with_bounds, "×", detail="likewise")


def fidelity_table() -> Iterator[str]:
    """On time tags of `paper-8`, 1e7 pulses. The pseudo-inverse is clipped and renormalised."""
    yield "| Light | Our fit | Pseudo-inverse | λ = 1e-3 | λ = 1e-5 |\n|---|---|---|---|---|"
    response = setup_response(PAPER)
    for name, source in (STATES | OUTSIDE_THE_FAMILY).items():
        setup, truth = PAPER.with_light(source), np.pad(source.photon_distribution(), (0, 2000))
        counts = count_clicks(simulate(setup, 1e7, seed=1), setup.layout)
        inverse = remove_loss(pseudo_invert(counts), efficiency=0.605).value
        found = [
            fit_distribution(counts, response, bounds=False).value,
            None if inverse is None else inverse.clip(0),
            *(
                expectation_maximisation(
                    counts.clicks / 1e7, response.to_photons(80), 200_000, entropy
                )
                for entropy in (1e-3, 1e-5)
            ),
        ]
        cells = (
            "undefined" if p is None else f"{np.sqrt(p / p.sum() * truth[: len(p)]).sum() ** 2:.5f}"
            for p in found
        )
        yield f"| {name} | {' | '.join(cells)} |"


def _coverage(source: Source, pulses: float, runs: int) -> list[str]:
    """For the mean and for g2, the shares of runs within 1σ and within 3σ of the truth."""
    p, prediction = source.photon_distribution(), predict(PAPER.with_light(source))
    n = np.arange(len(p))
    truths = {"mean": n @ p, "g2": n * (n - 1) @ p / (n @ p) ** 2}
    samples = [prediction.sample(pulses, seed=seed) for seed in range(runs)]
    response = setup_response(PAPER, samples[0])
    fits = [fit_distribution(counts, response, bounds=False) for counts in samples]
    cells = []
    for name, truth in truths.items():
        given = [e for fit in fits if isinstance(e := getattr(fit, name), Estimate)]
        sigmas = np.array([abs(e.value - truth) / e.error for e in given])
        withheld = f" ({runs - len(given)} undefined)" * (len(given) < runs)
        cells.append(f"{np.mean(sigmas <= 1):.0%}, {np.mean(sigmas <= 3):.0%}{withheld}")
    return cells


def coverage_table(runs: int = 100) -> Iterator[str]:
    """On exact samples of `paper-8`. Gaussian errors would give 68% and 99.7%."""
    yield "| Light | Mean, 1e3 pulses | g2, 1e3 pulses | Mean, 1e7 pulses | g2, 1e7 pulses |"
    yield "|---|---|---|---|---|"
    for name, source in (STATES | OUTSIDE_THE_FAMILY).items():
        cells = [cell for pulses in (1e3, 1e7) for cell in _coverage(source, pulses, runs)]
        yield f"| {name} | {' | '.join(cells)} |"
