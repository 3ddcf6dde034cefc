from .analysis import analyze as analyze
from .base.errors import InputError as InputError
from .base.estimate import (
    BoundedEstimate as BoundedEstimate,
    Estimate as Estimate,
    MatrixEstimate as MatrixEstimate,
    Undefined as Undefined,
)
from .base.findings import Finding as Finding
from .base.provenance import Provenance as Provenance
from .calibration.device import Device as Device, load_device as load_device
from .calibration.response_curve import (
    ResponseFit as ResponseFit,
    fit_response as fit_response,
    mean_photons_from_power as mean_photons_from_power,
)
from .calibration.tomography import Tomography as Tomography, fit_device as fit_device
from .click_counter import (
    ClickCounter as ClickCounter,
    Counted as Counted,
    count_clicks as count_clicks,
)
from .counting.plan import CountingPlan as CountingPlan, load_plan as load_plan
from .files.count_tables import Measurement as Measurement, read_counts as read_counts
from .files.formats import FORMATS as FORMATS, file_format as file_format, read_tags as read_tags
from .fitting.known_response import KnownResponse as KnownResponse
from .fitting.likelihood import (
    FittedDistribution as FittedDistribution,
    fit_distribution as fit_distribution,
)
from .histograms import count_arrivals as count_arrivals, count_delays as count_delays
from .inspection import (
    Inspection as Inspection,
    find_plan as find_plan,
    inspect_tags as inspect_tags,
)
from .records.arrivals import ArrivalTimes as ArrivalTimes
from .records.bins import Bin as Bin, BinLayout as BinLayout
from .records.click_counts import ClickCounts as ClickCounts, Tallies as Tallies
from .records.coincidences import Coincidences as Coincidences
from .records.doubts import Doubt as Doubt
from .records.heralds import HeraldCounts as HeraldCounts
from .records.tags import RegularSync as RegularSync, TagStream as TagStream, TimeTags as TimeTags
from .results.analysis import Analysis as Analysis
from .statistics.bin_statistics import bin_covariance as bin_covariance, bin_means as bin_means
from .statistics.delays import G2ByDelay as G2ByDelay
from .statistics.heralding import Heralding as Heralding
from .statistics.inversion import (
    click_distribution as click_distribution,
    click_matrix as click_matrix,
    loss_matrix as loss_matrix,
    pseudo_inverse as pseudo_inverse,
    pseudo_invert as pseudo_invert,
    remove_loss as remove_loss,
)
from .statistics.side_peaks import G2ByLag as G2ByLag
from .statistics.witnesses import (
    WITNESSES as WITNESSES,
    binomial_q as binomial_q,
    evaluate_witnesses as evaluate_witnesses,
    mandel_q as mandel_q,
    witness_estimates as witness_estimates,
)
from .verdicts.decision import certifies as certifies, judge as judge
from .verdicts.non_gaussianity import NonGaussianity as NonGaussianity
from .verdicts.verdict import DEFAULT_ALPHA as DEFAULT_ALPHA, Check as Check, Verdict as Verdict
from .verdicts.with_device import (
    certifies_with_device as certifies_with_device,
    judge_with_device as judge_with_device,
)
