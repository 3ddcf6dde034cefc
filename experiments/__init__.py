"""Questions to put to the apparatus: the paper, sweeps, design studies, reports.

Names are imported at their first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.design.results import Design as Design, StudyResult as StudyResult
    from experiments.design.run import run_study as run_study
    from experiments.design.study import (
        Parts as Parts,
        SafeLoop as SafeLoop,
        Search as Search,
        Study as Study,
    )
    from experiments.examples.shipped import example_text as example_text
    from experiments.measurements.analyses import (
        Reading as Reading,
        analyze_files as analyze_files,
        analyze_simulation as analyze_simulation,
        inspect_file as inspect_file,
        simulate_to_file as simulate_to_file,
    )
    from experiments.measurements.calibrations import (
        PowerMeter as PowerMeter,
        calibrate_files as calibrate_files,
    )
    from experiments.measurements.forecasts import Forecast as Forecast, forecast as forecast
    from experiments.measurements.responses import (
        setup_response as setup_response,
        twin_setup as twin_setup,
    )
    from experiments.paper.results import PaperResult as PaperResult
    from experiments.paper.run import repeat_paper as repeat_paper
    from experiments.reports.commands import write_report as write_report
    from experiments.running.progress import Progress as Progress
    from experiments.sweeps.grid import Sweep as Sweep
    from experiments.sweeps.results import SweepResult as SweepResult
    from experiments.sweeps.run import run_sweep as run_sweep

_NAMES = {
    "measurements.calibrations": "PowerMeter calibrate_files",
    "design.results": "Design StudyResult",
    "design.run": "run_study",
    "design.study": "Parts SafeLoop Search Study",
    "measurements.analyses": "Reading analyze_files analyze_simulation inspect_file simulate_to_file",
    "paper.results": "PaperResult",
    "paper.run": "repeat_paper",
    "measurements.forecasts": "Forecast forecast",
    "running.progress": "Progress",
    "reports.commands": "write_report",
    "measurements.responses": "setup_response twin_setup",
    "examples.shipped": "example_text",
    "sweeps.grid": "Sweep",
    "sweeps.results": "SweepResult",
    "sweeps.run": "run_sweep",
}
_MODULE_OF = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
