"""What all commands need to run a long function."""

import os
from typing import Any


def with_progress(
    function: Any, *arguments: Any, names_stages: bool = False, **keywords: Any
) -> Any:
    from experiments.cli.terminal import progress_display

    with progress_display(names_stages=names_stages) as progress:
        return function(*arguments, progress=progress, **keywords)


def cores(jobs: int | None) -> int:
    if jobs is not None:
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
