"""What a lab runs: files → time tags → click counts → statistics → verdict."""

from reconstruction.analysis import Analysis, analyze
from reconstruction.base.errors import InputError
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.calibration.device import Device, load_device
from reconstruction.calibration.response_curve import (
    ResponseFit,
    fit_response,
    mean_photons_from_power,
)
from reconstruction.calibration.tomography import Tomography, fit_device
from reconstruction.counting.counter import ClickCounter, Counted, count_clicks
from reconstruction.counting.inspection import Inspection, inspect_tags
from reconstruction.files.count_tables import Measurement, read_counts
from reconstruction.files.formats import FORMATS, file_format, read_tags
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.likelihood import FittedDistribution, fit_distribution
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.tags import RegularSync, TagStream, TimeTags
from reconstruction.statistics.bin_statistics import bin_covariance, bin_means
from reconstruction.statistics.inversion import (
    click_distribution,
    click_matrix,
    loss_matrix,
    pseudo_inverse,
    pseudo_invert,
    remove_loss,
)
from reconstruction.statistics.witnesses import (
    WITNESSES,
    binomial_q,
    evaluate_witnesses,
    mandel_q,
    witness_estimates,
)
from reconstruction.verdicts.decision import DEFAULT_ALPHA, Verdict, certifies, judge
from reconstruction.verdicts.with_device import certifies_with_device, judge_with_device

__all__ = [
    "DEFAULT_ALPHA",
    "FORMATS",
    "WITNESSES",
    "Analysis",
    "Bin",
    "BinLayout",
    "ClickCounter",
    "ClickCounts",
    "Coincidences",
    "Counted",
    "Device",
    "Estimate",
    "FittedDistribution",
    "InputError",
    "Inspection",
    "KnownResponse",
    "MatrixEstimate",
    "Measurement",
    "RegularSync",
    "ResponseFit",
    "TagStream",
    "Tallies",
    "TimeTags",
    "Tomography",
    "Undefined",
    "Verdict",
    "analyze",
    "bin_covariance",
    "bin_means",
    "binomial_q",
    "certifies",
    "certifies_with_device",
    "click_distribution",
    "click_matrix",
    "count_clicks",
    "evaluate_witnesses",
    "file_format",
    "fit_device",
    "fit_distribution",
    "fit_response",
    "inspect_tags",
    "judge",
    "judge_with_device",
    "load_device",
    "loss_matrix",
    "mandel_q",
    "mean_photons_from_power",
    "pseudo_inverse",
    "pseudo_invert",
    "read_counts",
    "read_tags",
    "remove_loss",
    "witness_estimates",
]
