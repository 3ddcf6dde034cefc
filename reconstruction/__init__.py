"""What a lab runs: files → time tags → click counts → statistics → verdict."""

from reconstruction.analysis import Analysis, analyze
from reconstruction.bin_statistics import bin_covariance, bin_means
from reconstruction.bins import Bin, BinLayout
from reconstruction.calibration.device import Device, load_device
from reconstruction.calibration.response import ResponseFit, fit_response, mean_photons_from_power
from reconstruction.calibration.tomography import Tomography, fit_device
from reconstruction.coincidences import Coincidences
from reconstruction.counting import ClickCounter, Counted, count_clicks
from reconstruction.counts import ClickCounts, Tallies
from reconstruction.errors import InputError
from reconstruction.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.files.count_tables import Measurement, read_counts
from reconstruction.files.formats import FORMATS, file_format, read_tags
from reconstruction.fitting.device_verdict import certifies_with_device, judge_with_device
from reconstruction.fitting.known import KnownResponse
from reconstruction.fitting.likelihood import FittedDistribution, fit_distribution
from reconstruction.inspection import Inspection, inspect_tags
from reconstruction.inversion import (
    click_distribution,
    click_matrix,
    loss_matrix,
    pseudo_inverse,
    pseudo_invert,
    remove_loss,
)
from reconstruction.tags import RegularSync, TagStream, TimeTags
from reconstruction.verdict import DEFAULT_ALPHA, Verdict, certifies, judge
from reconstruction.witnesses import (
    WITNESSES,
    binomial_q,
    evaluate_witnesses,
    mandel_q,
    witness_estimates,
)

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
