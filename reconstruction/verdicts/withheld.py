"""Which figures each known fault destroys. They are withheld, and the fault is given as the reason.

The click counts, their distribution, and the bins' means and covariance describe the record and
not the light, so no fault of the bench withholds them.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from reconstruction.base.estimate import Undefined
from reconstruction.base.findings import Finding, slug, warning
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.runs import distinct_runs, mean_clicks
from reconstruction.statistics.significance import FALSE_ALARMS
from reconstruction.statistics.witnesses import WITNESSES
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.decision import judge
from reconstruction.verdicts.verdict import Verdict

_Figures = TypeVar("_Figures")

# Figures that a loss of unknown size would change.
_AT_THE_INPUT = frozenset(
    {"mean_photons", "lossless_distribution", "equal_bin_lossless_distribution"}
    | {"fitted_distribution", "lossless_mandel_q", "joint_lossless_distribution"}
    | {"signal_efficiency", "herald_efficiency"}
)
# Figures that rest on the coincidences within a pulse.
_OF_COINCIDENCES = frozenset(
    (_AT_THE_INPUT - {"mean_photons"})
    | {"g2", "g2_side_peaks", "correlations", "photon_correlations", "photon_distribution"}
    | {*WITNESSES, "mean_pairs", "unheralded_g2", "joint_photon_distribution"}
    | {"noise_reduction_factor", "photon_noise_reduction_factor"}
)
_OF_THE_LIGHT = _OF_COINCIDENCES | _AT_THE_INPUT
_HISTOGRAMS = frozenset({"g2_by_lag", "g2_by_delay"})  # these are None where they are missing
_WITH_LAGS = _OF_THE_LIGHT | _HISTOGRAMS
_WITH_RATES = _WITH_LAGS | {"heralds_per_pulse", "herald_rate_hz"}


class Damage(NamedTuple):
    figures: frozenset[str]
    reason: str = ""
    remedy: str | None = None


_SHARED_DEAD_TIME = Damage(
    _WITH_LAGS,
    "a dead time that the channels share removes coincidences",
    "give each detector an independent input, without a router",
)
_HARMLESS = Damage(frozenset())

# By the fault of a `Doubt`, or by the name of the verdict's check that found it in the data.
DAMAGE: dict[str, Damage] = {
    "shared dead time": _SHARED_DEAD_TIME,
    "event filter": Damage(
        _WITH_RATES,
        "an event filter chose the tags by their neighbours",
        "record again with the filter off",
    ),
    "dropped events": Damage(
        _WITH_RATES, "the tagger dropped events, at unknown times", "lower the count rate"
    ),
    "wrong period": Damage(
        _WITH_RATES, "the file's delays exceed its period, which mixes pulses", "check the sync"
    ),
    "no empty pulses": Damage(
        _OF_THE_LIGHT, "the pulses without a click are missing", "list them too"
    ),
    "short span": Damage(
        _AT_THE_INPUT, "a part of the light may not have been recorded", "record the whole period"
    ),
    "unknown pulse times": _HARMLESS,
    causes.SHARED: _SHARED_DEAD_TIME,
    causes.RATIO: Damage(
        _OF_COINCIDENCES,
        "the splitting ratio seems to change, which removes coincidences",
        "put a polariser before the splitters",
    ),
    causes.PARALYSIS: Damage(
        _OF_THE_LIGHT, "a detector seems paralysed, or the splitting drifts", "attenuate the light"
    ),
    causes.CABLE: Damage(
        _OF_COINCIDENCES,
        "the bins seem to hold different pulses",
        "correct their windows with --bin",
    ),
    causes.CROSSTALK: Damage(
        frozenset({"g2_side_peaks"}),
        "late cross-talk seems to raise the side peaks",
        "shield the detectors from each other",
    ),
    causes.GUARD: Damage(
        _AT_THE_INPUT, "a detector is still dead when the guard ends", "give a longer --guard-ns"
    ),
    causes.STRAYS: _HARMLESS,  # it adds to the light, and a warning gives its share
    causes.CONTROL: Damage(
        _WITH_LAGS,
        "laser light lacks coincidences on this readout too",
        "mend the readout, or match the control to the signal",
    ),
    causes.HERALD: Damage(
        _OF_THE_LIGHT,
        "the signal seems to fire the herald",
        "shield the herald, or measure that with --control",
    ),
}
# The counting names a late cable in its own words, with better windows.
_SAME_FAULT = {"late-cable": "no-late-cable", "long-loops": "no-late-cable"}


def _lacks_empty_pulses(counts: ClickCounts) -> bool:
    """Whether a table without empty pulses must have left them out. Bright light has none to list.

    Independent bins give the fewest empty pulses of any classical light.
    """
    q = np.full(counts.bins, mean_clicks(counts) / counts.bins)
    if counts.pairs is not None:
        q = counts.pairs.diagonal() / max(counts.pulses, 1)
    return math.exp(-counts.pulses * np.prod(1 - q)) < FALSE_ALARMS


def _found_by(verdict: Verdict) -> set[str]:
    return {check.name for check in verdict.checks if check.finds_fault}


def _faults(counts: ClickCounts, verdict: Verdict, alpha: float) -> set[str]:
    admitted: set[str] = {doubt.fault for doubt in counts.doubts}
    if not _lacks_empty_pulses(counts):
        admitted.discard("no empty pulses")
    found = _found_by(verdict)
    if found and len(runs := distinct_runs(counts)) > 1:  # a change between runs is no fault
        found &= set().union(*(_found_by(judge(run, alpha=alpha)) for run in runs))
    if counts.coincidences and counts.coincidences.is_misaligned:
        found = {causes.CABLE}  # which leaves the signs of other faults too
    return admitted | found


class Withheld:
    """The figures that these counts cannot give, each with the reason."""

    def __init__(self, losses: Iterable[tuple[frozenset[str], Finding]]) -> None:
        self._causes: dict[str, Finding] = {}  # by the figure's name
        for figures, cause in losses:
            self._causes = dict.fromkeys(figures, cause) | self._causes

    def __contains__(self, name: str) -> bool:
        return name in self._causes

    @classmethod
    def of(
        cls, counts: ClickCounts, verdict: Verdict, alpha: float, shortage: Finding | None
    ) -> "Withheld":
        """`shortage` says why too few pulses found the detectors alive, if so."""
        faults = _faults(counts, verdict, alpha)
        losses = [
            (figures, warning(slug(fault), reason, remedy))
            for fault, (figures, reason, remedy) in DAMAGE.items()
            if fault in faults
        ]
        return cls([*losses, (_OF_THE_LIGHT, shortage)] if shortage else losses)

    def figure(self, name: str, figure: Any) -> Any:
        """The figure, or what stands for it. A table of orders keeps its keys."""
        if name not in self or figure is None:
            return figure
        if name in _HISTOGRAMS:
            return None
        undefined = Undefined(self._causes[name])
        return dict.fromkeys(figure, undefined) if isinstance(figure, Mapping) else undefined

    def among(self, result: _Figures) -> _Figures:
        """A dataclass of figures, without those that are withheld."""
        names = [item.name for item in fields(result)]  # type: ignore[arg-type]
        return replace(result, **{n: self.figure(n, getattr(result, n)) for n in names})  # type: ignore[type-var]

    def added_to(self, findings: Iterable[Finding]) -> list[Finding]:
        """With one warning for each fault. Where the file or the counting gave one, that is extended."""
        kinds = {
            "mean_photons": "the mean photon number",
            "g2": "g2, the higher orders",
            "g2_side_peaks": "g2 over the side peaks",
            "lossless_distribution": "the distribution at the input",
            "click_binomial_q": "the witnesses",
            "g2_by_delay": "the coincidence histograms",
        }
        by_cause: dict[Finding, list[str]] = {}
        for name, words in kinds.items():
            if name in self:
                by_cause.setdefault(self._causes[name], []).append(words)
        told = list(findings)
        for cause, names in by_cause.items():
            codes = [_SAME_FAULT.get(f.code, f.code) * (f.severity == "warning") for f in told]
            if cause.code not in codes:
                told.append(cause)
            at = [*codes, cause.code].index(cause.code)
            told[at] = told[at].extended(f" (withheld: {', '.join(names)})")
        return told
