"""The study file: what the lab has, what it can buy, and what it wants."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from reconstruction import InputError
from reconstruction.base.settings import Settings, Versioned, Whole
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming, read_toml
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_counts import MAX_PULSES
from simulator.network import MAX_FANOUT
from simulator.quantities import Nanoseconds
from simulator.seeds import MAX_SEED

_METRES_PER_NS = 0.299792458
_BinCounts = Annotated[Sequence[Annotated[Whole, Field(ge=2, le=MAX_BINS)]], Field(min_length=1)]
_Fanouts = Annotated[Sequence[Annotated[Whole, Field(ge=1, le=MAX_FANOUT)]], Field(min_length=1)]


class Parts(Settings):
    section: ClassVar[str] = "parts"

    fibre_loss_db_per_km: Annotated[float, Field(ge=0, le=1e5)] = 0.2
    group_index: Annotated[float, Field(ge=1, le=10)] = 1.468
    splitter_loss_db: Annotated[float, Field(ge=0, le=10)] = 0.15
    splitter_tolerance: Annotated[float, Field(ge=0, le=0.4)] = 0.02

    def length_m(self, delay_ns: float) -> float:
        """c·τ / n_g"""
        return _METRES_PER_NS * delay_ns / self.group_index

    def loss_db(self, delay_ns: float) -> float:
        return self.length_m(delay_ns) / 1000 * self.fibre_loss_db_per_km


class Search(Settings):
    section: ClassVar[str] = "search"

    bins: _BinCounts = (2, 4, 8, 16, 32)
    fanout: _Fanouts | None = None  # None: as many detectors as the setup has, or fewer
    objective: Literal["reconstruction", "certification"] = "reconstruction"

    @model_validator(mode="after")
    def _check_powers_of_two(self) -> Self:
        for key, values in (("bins", self.bins), ("fanout", self.fanout or ())):
            if odd := [value for value in values if value & value - 1]:
                raise InputError(
                    f"search.{key} must hold powers of two, as each splitter doubles; got {odd[0]}"
                )
        return self


class SafeLoop(Settings):
    """Detectors for which to find the shortest safe loop. By default, the setup's own."""

    section: ClassVar[str] = "safe_loop"

    dead_time_ns: Annotated[Sequence[Nanoseconds], Field(max_length=32)] = ()
    recovery_ns: Annotated[Sequence[Nanoseconds], Field(max_length=32)] = ()


class Study(Versioned):
    setup: Any = None  # a preset, a path or a Setup; its network is replaced
    pulses: Annotated[Whole, Field(ge=1, le=MAX_PULSES)] = 10**7
    seed: Annotated[Whole, Field(ge=0, le=MAX_SEED)] = 1
    parts: Parts = Parts()
    search: Search = Search()
    safe_loop: SafeLoop = SafeLoop()


def load_study(path: PathLike) -> Study:
    with naming(path):
        return Study(**read_toml(path))
