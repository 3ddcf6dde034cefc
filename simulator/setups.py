"""A setup: source, network, detectors and tagger, from a preset, a file or Python."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from importlib import resources
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import PrivateAttr, field_validator, model_validator

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, check_kind, suggest
from reconstruction.base.findings import Finding, warning
from reconstruction.base.settings import Versioned, Whole, toml_tables
from reconstruction.files.atomic import PathLike, write_text
from reconstruction.files.text import naming, parse_toml, read_toml
from reconstruction.records.bins import BinLayout
from reconstruction.records.fingerprints import fingerprint_of
from simulator.apparatus import Apparatus, assemble
from simulator.calibration_record import Pedigree
from simulator.cautions import cautions
from simulator.components import Component
from simulator.herald import Herald, with_herald_keys
from simulator.network import Network
from simulator.network_parts import NetworkPart
from simulator.readout import Detectors, Tagger
from simulator.sources import Source

PRESETS = ("paper-4", "paper-8", "spatial-4", "quantum-dot", "down-conversion", "storage-loop")
Changes = Mapping[str, Any] | Iterable[str]
# One value of a custom network's part, such as network.parts.first.ratio
PART_KEY = re.compile(r"((?:herald\.)?network\.parts)\.([^.]+)\.([^.]+)", re.IGNORECASE)
# The keys of `[source]` that say when the pulses come, and stay when the light is exchanged.
TIMING_KEYS = {"repetition_rate_hz", "pulse_width_ps", "pick_every", "pick_leakage"}
# Those that belong to the bench, and hold for any state of light.
BENCH_KEYS = TIMING_KEYS | {"lifetime_ps", "background_hz", "polarisation_noise"}


@dataclass(frozen=True)
class _Origin:
    """What loading found. It is no part of the bench, so all origins compare as equal."""

    warnings: tuple[Finding, ...] = field(default=(), compare=False)


class Setup(Versioned):
    """A whole experiment: the light, the fibres, the detectors and the tagger.

    What is not given is ideal. A setup is immutable, and prints as its TOML file. Its `repr`
    has only the keys that differ from the defaults. `load_setup` makes one from a preset or a file.

    Attributes:
        source: The `Source`. By default it is laser light of 0.85 photons at 2 MHz.
        network: A `Network`, or components joined by `>>`. By default it has 8 equal bins.
        detectors: The `Detectors`.
        tagger: The `Tagger`.
        herald: A second arm, as a `Herald`. A source of pairs gets one ideal detector by default.
        calibration: For a twin, the record of how well it explained its calibration.
        format_version: The version of the file format.

    Example:
        >>> from tmdbench import Detectors, Setup, Source
        >>> setup = Setup(source=Source.fock(1), detectors=Detectors(efficiency=0.6))
        >>> setup.bins, round(setup.efficiency, 3)
        (8, 0.6)
        >>> setup.changed({"network.fanout": 2}).bins
        16
    """

    newest_version: ClassVar[int] = 5
    format_version: Whole = 5
    source: Source = Source()
    network: Network = Network()
    detectors: Detectors = Detectors()
    tagger: Tagger = Tagger()
    calibration: Pedigree | None = None
    herald: Herald | None = None
    _origin: _Origin = PrivateAttr(_Origin())

    @field_validator("network", mode="before")
    @classmethod
    def _from_components(cls, network: Any) -> Any:
        return Network.of(network) if isinstance(network, Component) else network

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        _ = self.apparatus
        if (pedigree := self.pedigree) and any(
            len(row) != self.bins + 1 or not any(row[:-1]) for row in pedigree.replicas
        ):
            raise InputError(
                f"each of calibration.replicas needs {self.bins} efficiencies and a dark term"
            )
        return self

    @classmethod
    def keys_known(cls) -> list[str]:
        """The full name of every key that a user may set, such as `source.mean_photons`.

        The `[calibration]` table is left out, since only a calibration writes it.
        """
        own = [key for key in super().keys_known() if key not in ("calibration", "herald")]
        return own + Herald.keys_known()

    @classmethod
    def unknown(cls, key: str) -> str:
        """The message for a key that does not exist."""
        if re.match(r"(herald\.)?network\.[^.]+[.\[]", key):
            return f"unknown key {key}; write a part's key as network.parts.NAME.KEY"
        return super().unknown(key)

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The setup that the text of a TOML file describes. For a path, use `load_setup`."""
        return cls(**parse_toml(text))

    @property
    def apparatus(self) -> Apparatus:
        """The setup as arrays, which is what the engines read."""
        return assemble(self.source, self.network, self.detectors, self.tagger, self._second_arm)

    @property
    def _second_arm(self) -> Herald | None:
        return self.herald or (Herald() if self.source.state == "pairs" else None)

    @property
    def layout(self) -> BinLayout:
        """The windows, spans and guard with which to count this setup's tags."""
        return self.apparatus.layout

    @property
    def bench(self) -> str:
        """A fingerprint of all that shapes the response, which the state of the light does not.

        Defaults are left out, so that a later release's new keys do not change it.
        """
        source = self.source.model_dump(mode="json", include=BENCH_KEYS, exclude_defaults=True)
        tables = (self.network, self.detectors, self.tagger)
        return fingerprint_of(
            source, *(table.model_dump(mode="json", exclude_defaults=True) for table in tables)
        )

    @property
    def pedigree(self) -> Pedigree | None:
        """A twin's calibration, unless the bench was edited since."""
        is_intact = self.calibration and self.calibration.bench == self.bench
        return self.calibration if is_intact else None

    @property
    def bins(self) -> int:
        """The number of bins, N, without those of a herald arm."""
        return self.apparatus.bin_weights.size

    @property
    def efficiency(self) -> float:
        """The chance that a lone photon gives a tag inside its window."""
        return self.apparatus.efficiency

    @property
    def file_warnings(self) -> list[Finding]:
        """Those of `warnings` that concern the file from which the setup was loaded."""
        return list(self._origin.warnings)

    @property
    def warnings(self) -> list[Finding]:
        """A `Finding` for each thing in this setup that is allowed, but hardly meant."""
        found = self.file_warnings + cautions(self.apparatus, self.detectors, self.network)
        if self.herald and (herald := self.apparatus.herald):
            own = cautions(herald, self.herald.detectors, self.herald.fibres)
            found += [
                one.reworded(with_herald_keys(one)) for one in own if one.code != "idle-source-key"
            ]
        return found

    def changed(self, changes: Changes) -> Self:
        """A copy with other values for some keys. The result is checked as a whole.

        Args:
            changes: A mapping such as `{"source.mean_photons": 2}`, or texts as for `--set`,
                such as `["source.mean_photons=2"]`. A part's key is `network.parts.NAME.KEY`.
        """
        changed = type(self)(**with_changes(self.model_dump(), changes))
        changed._origin = self._origin
        return changed

    def with_light(self, source: Source | Any) -> Self:
        """A copy with other light, at this setup's repetition rate, pulse width and picker.

        `source` is a `Source`, or a QuTiP state of one mode.
        """
        if type(source).__name__ == "Qobj":
            source = Source.from_qutip(source)
        check_kind(source, Source, "pass a Source, such as Source.fock(1), or a QuTiP state")
        timing = self.source.model_dump(include=TIMING_KEYS)
        return self.model_copy(update={"source": source.model_copy(update=timing)})

    def save(self, path: PathLike) -> None:
        """Write the setup to `path` as a TOML file, which `load_setup` and the commands read."""
        write_text(path, self.to_toml())

    def __str__(self) -> str:
        return self.to_toml()

    def __repr__(self) -> str:
        """Only the keys that differ from the defaults, which is what a failing test shows."""
        own = "\n".join(toml_tables(self.model_dump(exclude_none=True, exclude_defaults=True)))
        is_plain_herald = self.herald and "[herald" not in own
        return own + "\n[herald]\n" * bool(is_plain_herald) or "# an ideal device\n"


def assignment(text: str) -> tuple[str, Any]:
    """The key and the value of a text such as source.mean_photons=2."""
    key, equals, value = map(str.strip, text.partition("="))
    if not equals:
        raise InputError(f"cannot read the change {text!r}; write it as source.mean_photons=2")
    try:
        return key, parse_toml(f"value = {value}")["value"]
    except InputError:
        try:
            return key, float(value)  # .5 and NaN are numbers, though not in TOML
        except ValueError:
            return key, value


def with_changes(tables: Mapping[str, Any], changes: Changes) -> dict[str, Any]:
    """Apply all changes before any check, since one may make sense only with another."""
    changed, known = dict(tables), Setup.keys_known()
    changes = [changes] if isinstance(changes, str) else changes
    for key, value in changes.items() if isinstance(changes, Mapping) else map(assignment, changes):
        if of_part := PART_KEY.fullmatch(key):
            changed = _with_part_value(changed, of_part, value)
            continue
        if any(name.startswith(f"{key.lower()}.") for name in known) or key == "calibration":
            raise InputError(
                f"cannot change {key} as a whole; name one key, as in source.mean_photons"
            )
        if key.lower() not in known:
            raise InputError(Setup.unknown(key.lower()))
        changed = _with_value(changed, key.lower(), value)
    return changed


def _with_part_value(tables: dict[str, Any], key: re.Match[str], value: Any) -> Any:
    where, name, own_key = key.groups()
    parts: Any = reduce(_entry, where.lower().split("."), tables)
    parts = parts if isinstance(parts, list | tuple) else ()
    parts = [part.model_dump() if isinstance(part, NetworkPart) else part for part in parts]
    names = [str(_entry(part, "name")) for part in parts]
    if name not in names:
        hint = suggest(name, names) if names else 'only kind = "custom" has parts'
        raise InputError(f"cannot change {key[0]}, since there is no part {name!r}; {hint}")
    parts[names.index(name)] = parts[names.index(name)] | {own_key.lower(): value}
    return _with_value(tables, where.lower(), parts)


def _entry(table: Any, name: str) -> Any:
    """Of a table, or of the settings that were made from one. None where there is no such entry."""
    if isinstance(table, tuple | list):
        return next((part for part in table if _entry(part, "name") == name), None)
    return table.get(name) if isinstance(table, dict) else getattr(table, name, None)


def value_of(setup: Setup, key: str) -> Any:
    """The value of a full key, which may be that of a part. None if the setup has none."""
    return reduce(_entry, key.split("."), setup)


def _with_value(table: Any, key: str, value: Any) -> Any:
    """What is no table is left as it is, for the setup's own check to name."""
    name, _, rest = key.partition(".")
    if not isinstance(table := {} if table is None else table, dict):
        return table
    return table | {name: _with_value(table.get(name), rest, value) if rest else value}


def setup_tables(name: Setup | PathLike | None, folder: PathLike = "") -> dict[str, Any]:
    """The unchecked content of a setup, a preset, or a file whose path is relative to `folder`."""
    if name is None or isinstance(name, Setup):
        return name.model_dump() if name else {}
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"setup must be a preset or a path, got {name!r:.60}")
    if str(name).lower() in PRESETS:
        preset = resources.files(__package__) / "presets" / f"{str(name).lower()}.toml"
        return tomllib.loads(preset.read_text(encoding="utf-8"))
    path = Path(folder, name)
    if not path.suffix and not path.exists():
        raise InputError(f"{name} is neither a file nor a preset; {suggest(str(name), PRESETS)}")
    return read_toml(path)


@explains_arguments
def load_setup(setup: Setup | PathLike, changes: Changes = ()) -> Setup:
    """Load a setup, and change any of its keys.

    Args:
        setup: One of the names in `PRESETS`, the path of a TOML file, or a `Setup`.
        changes: A mapping such as `{"source.mean_photons": 2}`, or texts as for `--set`, such as
            `["source.mean_photons=2"]`.

    Returns:
        The checked `Setup`. Its `warnings` name what is allowed but hardly meant.

    Raises:
        InputError: The file cannot be read, a key is unknown, or a value is impossible.

    Example:
        >>> from tmdbench import load_setup
        >>> setup = load_setup("paper-8", {"source.mean_photons": 2})
        >>> setup.bins, round(setup.efficiency, 3), setup.source.mean_photons
        (8, 0.605, 2.0)
    """
    if isinstance(setup, Setup):
        return setup.changed(changes) if changes else setup
    own = setup_tables(setup)
    tables = with_changes(own, changes)
    with naming(setup):
        loaded = Setup(**tables)
    if setup is not None and all(own[key] == {} for key in own if key != "format_version"):
        empty = warning(
            "empty-setup",
            f"the setup file {setup} sets nothing, so it stands for an ideal device with default "
            "values",
            "check that it was saved, or start from a preset",
        )
        loaded._origin = _Origin((empty,))
    return loaded
