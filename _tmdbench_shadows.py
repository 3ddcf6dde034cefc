"""Our packages have everyday names, so a user's own `simulator.py` can take the place of ours.

This module stands outside them, because any of them may be the one that is hidden.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

_HOME = Path(__file__).resolve().parent


def _hiding(package: str) -> Path | None:
    """The user's file or package that Python would import under this name, if any."""
    spec = find_spec(package)
    if spec and spec.origin is None and package not in sys.modules:
        # A folder without code, such as one of data. Any real package on the path goes before it.
        sys.path.append(str(_HOME))
        spec = find_spec(package)
    if spec is None:
        return None
    found = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    found = found.parent if found.name == "__init__.py" else found
    return None if found.resolve() == (_HOME / package).resolve() else found


def require_ours(*packages: str) -> None:
    """Raise an `ImportError` that names the user's file, without running that file."""
    for package in packages:
        if found := _hiding(package):
            raise ImportError(
                f"{found} shadows tmdbench's own package '{package}', since Python finds it "
                "first; rename it, or run from another folder",
                name=package,
            )
