"""The tests that a sweep can run. A new one needs only its entry here.

A witness that analyses print too gets its entry in `reconstruction/statistics/witnesses.py`.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from experiments.measurements.forecasts import KLYSHKO_FIGURES
from experiments.sweeps.trials import Results, Trial, Values
from experiments.sweeps.truth import Truth
from reconstruction import WITNESSES, ClickCounts, Estimate
from reconstruction.statistics.figure_names import in_words
from reconstruction.statistics.higher_orders import click_orders
from reconstruction.statistics.klyshko import klyshko
from reconstruction.statistics.summary import side_peak_g2
from reconstruction.statistics.two_arms import NOISE_REDUCTIONS, noise_reduction
from reconstruction.verdicts.decision import plain_result

NO_FLOOR = -math.inf  # of an estimator, which never alarms


class Reads(IntEnum):
    """How much of a run a test needs."""

    SIDES = 0  # the number of clicks, and which sides clicked
    PATTERNS = 1  # and the evidence for the verdict's rule, if that alarms
    EVERYTHING = 2


class Test(NamedTuple):
    label: str
    evaluate: Callable[[Trial], Values | Results | None]
    floor: float | None = None  # the classical limit; None for a test that gives no number
    truth: Callable[[Truth], float | None] | None = None
    reads: Reads = Reads.EVERYTHING
    is_verdict: bool = False  # if it fakes, a sweep's exit status says so
    takes_control: bool = False
    flaw: str = "other"  # the cause of its bias on a perfect device
    cost: float = 0  # of one repeat, in simulated photons, where that is much


def _witness(name: str, **keys: Any) -> Test:
    entry = Test(in_words(name), lambda trial: trial.witnesses[name], 0.0, reads=Reads.SIDES)
    return entry._replace(**keys)


def _published(
    name: str, figure_of: Callable[[ClickCounts], Any], floor: float, truth: Any, **keys: Any
) -> Test:
    return Test(in_words(name), lambda trial: trial.one_by_one(figure_of), floor, truth, **keys)


def _order(order: int, counts: ClickCounts) -> Any:
    return dict(click_orders(counts)).get(order)


def _noise_reduction(photons: bool, counts: ClickCounts) -> Estimate | None:
    heralds = counts.heralds
    return (
        Estimate(*noise_reduction(heralds.joint, photons=photons))
        if heralds and heralds.is_pulsed
        else None
    )


def _klyshko_figure(name: str, counts: ClickCounts) -> Any:
    return counts.heralds and getattr(klyshko(counts.heralds), name)


_AS_PHOTONS, _TRUNCATION = "clicks as photons", "truncation"
_OF_WITNESSES: dict[str, dict[str, Any]] = {
    "click_mandel_q": {"truth": lambda t: t.of_clicks("click_mandel_q"), "flaw": _AS_PHOTONS},
    "click_binomial_q": {"truth": lambda t: t.of_clicks("click_binomial_q")},
    "photon_mandel_q": {"truth": lambda t: t.efficiency * t.mandel_q, "flaw": _TRUNCATION},
    "photon_binomial_q": {"truth": Truth.photon_binomial_q},
    "lossless_mandel_q": {"truth": lambda t: t.mandel_q, "flaw": _TRUNCATION},
    "poisson_binomial_q": {"truth": Truth.poisson_binomial_q, "reads": Reads.PATTERNS},
}
_GRADE: dict[str, Any] = {"reads": Reads.PATTERNS, "is_verdict": True, "takes_control": True}
TESTS = {
    **{name: _witness(name, **_OF_WITNESSES.get(name, {})) for name in WITNESSES},
    "verdict": Test("Verdict", lambda trial: trial.grades[:, 0], **_GRADE),
    "robust_verdict": Test("Robust verdict", lambda trial: trial.grades[:, 1], **_GRADE),
    "device_verdict": Test(
        "Verdict with known device", Trial.with_device, is_verdict=True, cost=1e6
    ),
    "plain_coincidences": Test(
        "Plain coincidence test",
        lambda trial: trial.repeats.results(plain_result, trial.alpha),
        reads=Reads.SIDES,
    ),
    "non_gaussianity": Test("Quantum non-Gaussianity", Trial.non_gaussianity, cost=1e5),
    "g2": Test("g2", Trial.g2, 1.0, lambda t: t.order(2), Reads.PATTERNS),
    "g2_side_peaks": _published("g2_side_peaks", side_peak_g2, 1.0, Truth.g2_side_peaks),
    **{
        f"g{m}": _published(f"g{m}", partial(_order, m), 1.0, partial(Truth.order, m=m))
        for m in range(3, 7)
    },
    **{
        name: _published(
            name,
            partial(_noise_reduction, photons),
            1.0,
            Truth.noise_reduction,
            flaw=_TRUNCATION if photons else _AS_PHOTONS,
        )
        for name, photons in NOISE_REDUCTIONS.items()
    },
    **{
        name: _published(
            name, partial(_klyshko_figure, name), NO_FLOOR, partial(Truth.klyshko_figure, name=name)
        )
        for name in KLYSHKO_FIGURES
    },
    "mean_photons": Test(in_words("mean_photons"), Trial.mean_photons, NO_FLOOR, lambda t: t.mean),
    "fit_fidelity": Test(
        "Fidelity of the fit", Trial.fidelities, NO_FLOOR, lambda _: 1.0, cost=1e6
    ),
}
VERDICTS = tuple(name for name, test in TESTS.items() if test.is_verdict)
CONTROLLED = tuple(name for name, test in TESTS.items() if test.takes_control)
DEFAULT_TESTS = (*(name for name in WITNESSES if name != "photon_binomial_q"), "verdict")


def label_of(name: str) -> str:
    """The name of a user's witness stays as it is."""
    return TESTS[name].label if name in TESTS else name
