"""What a lab runs: files → time tags → click counts → statistics → verdict."""

from reconstruction.analysis import Analysis, analyze
from reconstruction.bin_statistics import bin_covariance, bin_means
from reconstruction.bins import Bin, BinLayout
from reconstruction.coincidences import Coincidences
from reconstruction.counting import ClickCounter, Counted, count_clicks
from reconstruction.counts import ClickCounts, Tallies
from reconstruction.errors import InputError
from reconstruction.estimate import Estimate, MatrixEstimate, Undefined
from reconstruction.files.count_tables import Measurement, read_counts
from reconstruction.files.formats import FORMATS, file_format, read_tags
from reconstruction.inspection import Inspection, inspect_tags
from reconstruction.inversion import (
    click_distribution,
    click_matrix,
    loss_matrix,
    pseudo_inverse,
    pseudo_invert,
    remove_loss,
)
from reconstruction.response import ResponseFit, fit_response, mean_photons_from_power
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
    "Analysis",
    "Bin",
    "BinLayout",
    "ClickCounter",
    "ClickCounts",
    "Coincidences",
    "Counted",
    "DEFAULT_ALPHA",
    "Estimate",
    "FORMATS",
    "InputError",
    "Inspection",
    "MatrixEstimate",
    "Measurement",
    "RegularSync",
    "ResponseFit",
    "TagStream",
    "Tallies",
    "TimeTags",
    "Undefined",
    "Verdict",
    "WITNESSES",
    "analyze",
    "bin_covariance",
    "bin_means",
    "binomial_q",
    "certifies",
    "click_distribution",
    "click_matrix",
    "count_clicks",
    "evaluate_witnesses",
    "file_format",
    "fit_response",
    "inspect_tags",
    "judge",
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
