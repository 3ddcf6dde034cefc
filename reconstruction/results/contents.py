"""What an `Analysis` holds, apart from how it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.base.findings import Finding, findings_of
from reconstruction.base.provenance import Provenance
from reconstruction.base.wording import number
from reconstruction.fitting.likelihood import FittedDistribution
from reconstruction.records.arrivals import ArrivalTimes
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.delays import G2ByDelay
from reconstruction.statistics.heralding import Heralding
from reconstruction.statistics.inversion import (
    NO_EFFICIENCY,
)
from reconstruction.statistics.summary import CorrelationSummary
from reconstruction.verdicts.non_gaussianity import NonGaussianity
from reconstruction.verdicts.verdict import Verdict

if TYPE_CHECKING:
    from reconstruction.counting.plan import CountingPlan

_NO_EFFICIENCY = Undefined(NO_EFFICIENCY)
_UNTESTED = NonGaussianity("cannot tell")


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisContents(CorrelationSummary):
    """`Analysis` describes the fields."""

    counts: ClickCounts
    bin_means: Estimate | Undefined
    bin_covariance: MatrixEstimate | Undefined
    click_distribution: Estimate | Undefined
    photon_distribution: Estimate | Undefined  # the pseudo-inverse for equal bins, loss still in it
    lossless_distribution: Estimate | Undefined  # by the response, where that is known
    witnesses: Mapping[str, Estimate | Undefined]
    fitted_distribution: FittedDistribution | Undefined | None  # None: no fit was asked for
    verdict: Verdict
    device_verdict: Verdict | None  # None: the device is not known
    warnings: tuple[str, ...]
    label: str = ""
    notes: tuple[str, ...] = ()  # how the counts were obtained
    heralding: Heralding | None = None  # with a herald, all else is of the heralded pulses
    equal_bin_lossless_distribution: Estimate | Undefined = _NO_EFFICIENCY  # the paper's
    uses_response: bool = False  # for lossless_distribution, mean_photons and photon_correlations
    live_pulses: int | None = None  # None: the figures of the light come from all pulses
    plan: "CountingPlan | None" = None  # None: the counts do not come from time tags
    non_gaussianity: NonGaussianity = _UNTESTED
    witness_remarks: Mapping[str, str] = field(default_factory=dict)
    g2_by_delay: G2ByDelay | None = None
    provenance: Provenance = field(default_factory=Provenance)
    x: tuple[str, float] | None = None
    is_steady: bool = False

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that was noticed: the warnings, and then the notes."""
        return findings_of(self.warnings, self.notes)

    @property
    def arrivals(self) -> ArrivalTimes | None:
        """Those of the run's first 2¹⁸ tags. `count_arrivals` takes all, in bins of your choice."""
        return self.counts.arrivals

    @property
    def uses_pseudo_inverse(self) -> bool:
        """Whether the method of arXiv:2403.11673 gave a figure."""
        figures = self.photon_distribution, self.witnesses["photon_mandel_q"]
        return any(isinstance(figure, Estimate) for figure in figures)

    @property
    def size(self) -> str:
        if self.is_steady:
            seconds = f"{number(self.g2_by_delay.duration_s)} s of " if self.g2_by_delay else ""
            return f"{seconds}steady light on {self.counts.bins} detectors"
        kind = "heralded pulses" if self.heralding else "pulses"
        return f"{self.counts.pulses:,} {kind} on {self.counts.bins} bin" + "s" * (
            self.counts.bins > 1
        )
