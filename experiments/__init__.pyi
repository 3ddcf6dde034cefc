from .design.budget import error_budget as error_budget
from .design.budget_results import Budget as Budget
from .design.compare import compare_setups as compare_setups
from .design.comparison import Comparison as Comparison
from .design.designs import Design as Design
from .design.results import StudyResult as StudyResult
from .design.run import run_study as run_study
from .design.study import Parts as Parts, SafeLoop as SafeLoop, Search as Search, Study as Study
from .examples.shipped import example_text as example_text
from .hunting.results import HuntResult as HuntResult
from .hunting.run import hunt as hunt
from .measurements.analyses import (
    analyze_files as analyze_files,
    analyze_simulation as analyze_simulation,
    inspect_file as inspect_file,
    simulate_to_file as simulate_to_file,
)
from .measurements.calibrations import PowerMeter as PowerMeter, calibrate_files as calibrate_files
from .measurements.forecasts import Forecast as Forecast, forecast as forecast
from .measurements.reading import Reading as Reading
from .measurements.responses import setup_response as setup_response
from .measurements.twins import twin_setup as twin_setup
from .paper.results import PaperResult as PaperResult
from .paper.run import repeat_paper as repeat_paper
from .publishing.pages import write_report as write_report
from .publishing.plots import plot as plot
from .running.errors import WorkersLostError as WorkersLostError
from .running.progress import Progress as Progress
from .sweeps.grid import Sweep as Sweep
from .sweeps.outcomes import PValue as PValue
from .sweeps.results import SweepResult as SweepResult
from .sweeps.run import run_sweep as run_sweep
