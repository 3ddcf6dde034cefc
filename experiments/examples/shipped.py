"""The setups, sweeps and studies that come with the package."""

from importlib import resources
from pathlib import Path

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, suggest
from reconstruction.files.atomic import PathLike
from simulator import PRESETS, load_setup

SWEEPS = ("quick", "atlas", "stress", "traps", "blind-spots", "two-arms", "league")
HUNTS = ("all-effects",)
STUDIES = ("four-or-eight", "shortest-loop", "tree-or-loop", "data-sheet")


def settings_path(name: PathLike, shipped: tuple[str, ...]) -> Path:
    """A file of that name, or else the shipped one."""
    if str(name) in shipped and not Path(name).is_file():
        return Path(str(resources.files(__package__) / f"{name}.toml"))
    return Path(name)


@explains_arguments
def example_text(name: str) -> str:
    """A shipped file's text; for a preset, with every key.

    Args:
        name: A preset, or a shipped sweep, hunt or study.

    Returns:
        The TOML text, ready to be saved and changed.
    """
    if name in PRESETS:
        return load_setup(name).to_toml()
    if name not in SWEEPS + HUNTS + STUDIES:
        raise InputError(
            f"there is no example {name!r}; {suggest(name, PRESETS + SWEEPS + HUNTS + STUDIES)}"
        )
    return (resources.files(__package__) / f"{name}.toml").read_text(encoding="utf-8")
