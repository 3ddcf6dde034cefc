"""Rate setups that the user already has."""

import os
from collections.abc import Sequence

from experiments.design.comparison import Comparison
from experiments.design.designs import Design
from experiments.design.merits import figures_of
from experiments.design.study import MAX_RELATIVE_ERROR, MIN_RELATIVE_ERROR, Parts
from experiments.running.progress import QUIET, Progress
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, whole_number
from reconstruction.files.atomic import PathLike, check_outputs
from reconstruction.files.output_names import check_report_name
from reconstruction.records.click_counts import MAX_PULSES
from simulator import Setup, load_setup


@explains_arguments
def compare_setups(
    setups: Sequence[Setup | PathLike] | Setup | PathLike,
    pulses: float = 1e7,
    *,
    relative_error: float = 0.01,
    report: PathLike | None = None,
    progress: Progress = QUIET,
) -> Comparison:
    """A design study's figures of merit for setups, presets or setup files, in the order given.

    Args:
        setups: Each is rated as it is, with its own light.
        pulses: The length of a run. It counts the pulses that pass any picker, heralded or not.
        relative_error: The dynamic range is where laser light is measured to this error.
        report: An HTML page to write.
        progress: A `Progress` that follows the run.

    Returns:
        A `Comparison`. A figure that cannot be had is None, with its reason under "unavailable".

    Example:
        >>> [design.bins for design in compare_setups(["paper-8", "paper-4"], 1e6).designs]
        [8, 4]
    """
    given = [setups] if isinstance(setups, Setup | str | os.PathLike) else list(setups)
    if not given:
        raise InputError("there is nothing to compare; name at least one setup file or preset")
    count = whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
    if not MIN_RELATIVE_ERROR <= relative_error <= MAX_RELATIVE_ERROR:
        raise InputError(
            f"the relative error must lie between {MIN_RELATIVE_ERROR:g} and "
            f"{MAX_RELATIVE_ERROR:g}, got {relative_error:g}; write 1% as 0.01"
        )
    if report is not None:
        check_outputs([report], [name for name in given if not isinstance(name, Setup)])
        check_report_name(report)
    loaded = [load_setup(name) for name in given]
    designs: list[Design] = []
    progress.start("Rating setups", len(loaded))
    for name, setup in zip(given, loaded, strict=True):
        label = f"setup {len(designs) + 1}" if isinstance(name, Setup) else str(name)
        figures = figures_of(setup, count, relative_error)
        designs.append(Design(setup, Parts(), figures, {}, [], label=label))
        progress.advance()
    comparison = Comparison(designs, count, relative_error)
    if report is not None:
        from experiments.design.report import comparison_report

        comparison_report(comparison).write(report)
    return comparison
