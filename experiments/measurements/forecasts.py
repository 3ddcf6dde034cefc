"""The witnesses of an exact prediction."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy.special import comb, ndtri

from experiments.measurements.responses import affordable_response
from reconstruction import (
    DEFAULT_ALPHA,
    ClickCounts,
    Estimate,
    KnownResponse,
    Tallies,
    Undefined,
    evaluate_witnesses,
)
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.displayed import Columns, Displayed, frame_of
from reconstruction.base.estimate import figure_columns
from reconstruction.base.findings import Finding, findings_to_json, warning
from reconstruction.base.layout import Block, Figures, Table, warning_lines
from reconstruction.base.wording import number
from reconstruction.files.atomic import PathLike
from reconstruction.fitting.known_photons import KnownPhotons
from reconstruction.statistics import correlations
from reconstruction.statistics.figure_names import in_words
from reconstruction.statistics.higher_orders import chances_of_tuples, is_too_bright
from reconstruction.statistics.inversion import are_unequal
from reconstruction.statistics.summary import SHOWN_ORDER
from reconstruction.statistics.two_arms import NOISE_REDUCTIONS, noise_reduction
from reconstruction.statistics.witnesses import why_undefined
from simulator import Prediction, Setup, predict
from simulator.exact.prediction import ASYMPTOTIC_PULSES

if TYPE_CHECKING:
    import pandas

KLYSHKO_FIGURES = ("signal_efficiency", "herald_efficiency", "mean_pairs")
MAX_PULSES_TO_ALARM = 1e18  # a smaller bias is lost in rounding
_RAREST = 1e-10  # of m clicks in a pulse; below that, the engine's rounding shows in g(m)


def pulses_to_alarm(value: float, variance: float, alpha: float = DEFAULT_ALPHA) -> float | None:
    """After how many pulses a negative witness reaches −z(alpha) σ; `variance` is for one pulse."""
    if not value < -1e-12:
        return None
    pulses = float(ndtri(alpha) ** 2 * variance / value**2)
    return max(pulses, 1) if pulses < MAX_PULSES_TO_ALARM else None


class Expected(Protocol):
    """What one pulse gives on average: a `Prediction`, or the means of a long run."""

    setup: Setup
    tallies: Tallies
    two_arms: Any


def counted_share(prediction: Expected) -> float:
    """The share of the pulses that is analysed: all of them, or the heralded ones."""
    return float(prediction.two_arms.heralds_per_pulse) if prediction.two_arms else 1


def expected_witnesses(prediction: Expected) -> dict[str, Estimate | Undefined]:
    """Each witness in the limit of many pulses. Divide its error by √M for M pulses."""
    efficiency = prediction.setup.efficiency or None
    results = evaluate_witnesses(prediction.tallies, efficiency=efficiency, expected=True)
    return {
        name: Estimate(value, variance)
        if math.isfinite(value)
        else Undefined(why_undefined(name, prediction.tallies, has_efficiency=bool(efficiency)))
        for name, (value, variance) in results.items()
    }


def _exactly(value: float | None) -> dict[str, float | None]:
    return {"value": value, "error": None if value is None else 0}


def _expected_mean(prediction: Prediction) -> float | None:
    """By the setup's response, or else by the pseudo-inverse if the bins are equal."""
    setup, c = prediction.setup, prediction.click_distribution
    counts = ClickCounts.from_histogram(np.rint(ASYMPTOTIC_PULSES * c))
    if isinstance(response := affordable_response(setup, counts), KnownResponse):
        mean = KnownPhotons(counts, response).mean
        return mean.value if isinstance(mean, Estimate) else None
    is_bright = c[-1] > _RAREST and is_too_bright(c)
    if not setup.efficiency or is_bright or are_unequal(setup.apparatus.bin_weights):
        return None
    value = float(correlations.mean_photons(prediction.tallies, setup.efficiency)[0])
    return None if math.isnan(value) else value


def _expected_correlations(
    prediction: Prediction,
) -> tuple[float | None, float | None, dict[int, float]]:
    """The mean photon number, g2 and g(m)."""
    c = prediction.click_distribution
    orders = {
        m: float(comb(np.arange(len(c)), m) @ c / by_chance)
        for m, by_chance in enumerate(chances_of_tuples(prediction.bin_means))
        if m > 2 and by_chance > _RAREST * max(comb(len(c) - 1, m) * 1e-4, 1)
    }
    return _expected_mean(prediction), prediction.g2, orders


def _expected_heralding(prediction: Prediction) -> dict[str, Any] | None:
    """Klyshko's figures are the true ones, which the analysis finds without a bias."""
    if not (arms := prediction.two_arms) or not (herald := prediction.setup.apparatus.herald):
        return None
    source, rate = prediction.setup.source, arms.heralds_per_pulse
    figures = {"heralds_per_pulse": rate, "herald_rate_hz": rate * 1e12 / herald.period_ps}
    if source.state == "pairs":
        figures |= {
            "signal_efficiency": prediction.setup.efficiency,
            "herald_efficiency": herald.efficiency,
            "mean_pairs": source.mean_photons,
        }
    for name, of_photons in NOISE_REDUCTIONS.items():
        figures[name] = float(noise_reduction(arms.joint_clicks, photons=of_photons)[0])
    return figures


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Displayed):
    """What a setup would measure with infinitely many pulses.

    Attributes:
        prediction: The exact engine's click distribution and bin means.
        witnesses: The value that each witness tends to, its bias included.
        pulses_to_alarm: How many pulses bring each witness to −3σ; None if none do.
    """

    prediction: Prediction
    witnesses: dict[str, float | Undefined]
    pulses_to_alarm: dict[str, float | None]
    mean_photons: float | None = None  # as the analysis would find it, with its bias
    g2: float | None = None
    correlations: dict[int, float] = field(default_factory=dict)  # g(m), from m = 3 on
    heralding: dict[str, float] | None = None  # with a herald, all else is of the heralded pulses

    def to_dict(self) -> dict[str, Any]:
        prediction, patterns = self.prediction, self.prediction.pattern_distribution
        return {
            "bins": prediction.bins,
            "efficiency": prediction.setup.efficiency,
            "click_distribution": prediction.click_distribution.tolist(),
            "pattern_distribution": None if patterns is None else patterns.tolist(),
            "bin_means": prediction.bin_means.tolist(),
            "witnesses": {
                name: {"value": None, "reason": witness.reason, "pulses_to_alarm": None}
                if isinstance(witness, Undefined)
                else {"value": witness, "pulses_to_alarm": self.pulses_to_alarm[name]}
                for name, witness in self.witnesses.items()
            },
            "mean_photons": _exactly(self.mean_photons),
            "g2": _exactly(self.g2),
            "correlations": {str(m): _exactly(g) for m, g in self.correlations.items()},
            "heralding": self._heralding_to_dict(),
            "neglected": [vars(neglect) for neglect in prediction.neglected],
            "findings": findings_to_json(self.warnings),
            "warnings": self.warnings,
        }

    def _heralding_to_dict(self) -> dict[str, Any] | None:
        if not self.heralding or not (arms := self.prediction.two_arms):
            return None
        of_pairs = dict.fromkeys(KLYSHKO_FIGURES)
        figures = {name: _exactly(x) for name, x in (of_pairs | self.heralding).items()}
        return figures | {"joint_click_distribution": arms.joint_clicks.tolist()}

    @property
    def warnings(self) -> list[Finding]:
        if not isinstance(first := self.witnesses["click_mandel_q"], Undefined):
            return self.prediction.warnings
        text = f"the witnesses are undefined: {first.reason}"
        return [
            *self.prediction.warnings,
            warning("undefined-figure", text, "change source.mean_photons"),
        ]

    def witness_rows(self) -> list[tuple[str, str, str]]:
        return [
            (
                name,
                repr(witness) if isinstance(witness, Undefined) else number(round(witness, 13), 6),
                number(pulses) if (pulses := self.pulses_to_alarm[name]) else "",
            )
            for name, witness in self.witnesses.items()
        ]

    def correlation_rows(self) -> list[tuple[str, str, str]]:
        figures = {"mean_photons": self.mean_photons, "g2": self.g2}
        figures |= {
            f"g({m}) of clicks": g for m, g in self.correlations.items() if m <= SHOWN_ORDER
        }
        figures |= self.heralding or {}
        return [(name, number(round(x, 9), 7), "") for name, x in figures.items() if x is not None]

    def to_columns(self) -> Columns:
        """One row for each number of clicks n, with its chance."""
        return self.prediction.to_columns()

    def summary_frame(self) -> "pandas.DataFrame":
        """A pandas table with one row for each single figure, as in `.loc["g2"]`.

        Its columns are `value`, the `reason` why a witness is undefined, and `pulses_to_alarm`.
        """
        figures = {"mean_photons": self.mean_photons, "g2": self.g2, **self.witnesses}
        figures |= self.heralding or {}
        columns = figure_columns(figures | {f"click_g{m}": g for m, g in self.correlations.items()})
        exact = {key: columns[key] for key in ("figure", "value", "reason")}
        alarms = [self.pulses_to_alarm.get(name) for name in columns["figure"]]
        return frame_of(exact | {"pulses_to_alarm": alarms}, "figure")

    def _blocks(self) -> list[Block]:
        q, efficiency = self.prediction.bin_means, self.prediction.setup.efficiency
        undefined = {name: w for name, w in self.witnesses.items() if isinstance(w, Undefined)}
        defined = [row for row in self.witness_rows() if row[0] not in undefined]
        return [
            [f"{len(q)} bins, efficiency {number(efficiency, 6)}"],
            Figures([(in_words(name), value) for name, value, _ in self.correlation_rows()]),
            warning_lines(self.warnings),
            self.prediction.click_table(),
            [f"Click chance of a bin: {number(q.min(), 6)} to {number(q.max(), 6)}"],
            Table([("witness", "value", "pulses to -3σ"), *defined] if defined else []),
            Figures(list(undefined.items())),
        ]


@explains_arguments
def forecast(setup: Setup | PathLike) -> Forecast:
    """The exact click statistics of a setup, with its witnesses.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.

    Returns:
        A `Forecast`. A setup that the exact engine cannot do raises `Declined`.

    Example:
        >>> round(forecast("paper-8").g2, 2)
        1.0
    """
    prediction = predict(setup)
    expected = expected_witnesses(prediction)
    values = {name: w.value if isinstance(w, Estimate) else w for name, w in expected.items()}
    c, q = prediction.click_distribution, prediction.bin_means
    if prediction.pattern_distribution is None and (independent := q @ (1 - q)) > 1e-9 * q.sum():
        values["poisson_binomial_q"] = float(
            c @ (np.arange(len(c)) - q.sum()) ** 2 / independent - 1
        )
    pulses = {
        name: pulses_to_alarm(w.value, w.covariance) if isinstance(w, Estimate) else None
        for name, w in expected.items()
    }
    return Forecast(
        prediction,
        values,
        pulses,
        *_expected_correlations(prediction),
        _expected_heralding(prediction),
    )
