"""Simulate time-multiplexed photon detectors, and turn time tags into photon statistics.

Three packages do the work: `reconstruction`, `simulator` and `experiments`. This one offers every
public name of theirs, and loads each at its first use.
"""

import importlib
import sys
from pathlib import Path
from typing import Any

from _tmdbench_shadows import require_ours

try:
    require_ours("reconstruction", "simulator", "experiments")
except ImportError as error:
    is_command = sys.argv and Path(sys.argv[0]).stem in ("tmdbench", "-m")  # "-m" during python -m
    if not is_command:
        raise
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(2)

import experiments
import reconstruction
import simulator

_HOMES = {
    name: package
    for package in (reconstruction, simulator, experiments)
    for name in package.__all__
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_HOMES[name], name)
    if name == "__version__":
        from reconstruction.base.provenance import version

        return version()
    if name == "strategies":  # not in __all__, because it needs Hypothesis
        from simulator import strategies

        return strategies
    if name == "testing":
        return importlib.import_module("tmdbench.testing")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
