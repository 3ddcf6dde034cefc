"""The study file: what the lab has, what it can buy, and what it wants."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from experiments.design.certification import SCATTER
from experiments.sweeps.grid import flat_keys
from reconstruction import InputError
from reconstruction.base.settings import Settings, Versioned, Whole
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming, read_toml
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_counts import MAX_PULSES
from simulator.network import MAX_FANOUT
from simulator.quantities import Nanoseconds
from simulator.seeds import MAX_SEED

MIN_RELATIVE_ERROR, MAX_RELATIVE_ERROR = 1e-6, 0.2
_METRES_PER_NS = 0.299792458
_BinCounts = Annotated[Sequence[Annotated[Whole, Field(ge=2, le=MAX_BINS)]], Field(min_length=1)]
_Fanouts = Annotated[Sequence[Annotated[Whole, Field(ge=1, le=MAX_FANOUT)]], Field(min_length=1)]
_Ratios = Annotated[Sequence[Annotated[float, Field(ge=0.01, le=0.99)]], Field(max_length=32)]
_Rate = Annotated[float, Field(ge=1, le=1e10)]
USUAL_RATIOS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class Parts(Settings):
    """What can be bought. The defaults are assumptions, to be replaced from data sheets."""

    section: ClassVar[str] = "parts"

    fibre_loss_db_per_km: Annotated[float, Field(ge=0, le=1e5)] = 0.2
    group_index: Annotated[float, Field(ge=1, le=10)] = 1.468
    splitter_loss_db: Annotated[float, Field(ge=0, le=10)] = 0.15
    splitter_tolerance: Annotated[float, Field(ge=0, le=0.4)] = 0.02
    splitter_ratios: _Ratios = USUAL_RATIOS  # each works either way round; empty: made to order
    connector_loss_db: Annotated[float, Field(ge=0, le=10)] = 0.0  # at the input and each detector
    splice_loss_db: Annotated[float, Field(ge=0, le=10)] = 0.0  # of each joint between the parts
    pulse_picker: bool | None = None  # None: if the setup has one, or its laser is too fast

    def length_m(self, delay_ns: float) -> float:
        """c·τ / n_g"""
        return _METRES_PER_NS * delay_ns / self.group_index

    def loss_db(self, delay_ns: float) -> float:
        return self.length_m(delay_ns) / 1000 * self.fibre_loss_db_per_km


class RateRange(Settings):
    low: _Rate
    high: _Rate

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.low > self.high:
            raise InputError("low lies above high")
        return self


class Search(Settings):
    """The layouts that a study tries, and how it ranks them.

    Attributes:
        bins: The numbers of bins to try, each a power of two.
        fanout: The numbers of detectors to try behind each output, of which a tree has two. None
            means as many detectors as the setup has, or fewer.
        objective: The figure of merit that ranks the designs.
        kinds: Trees of delay loops, storage loops or both.
        dead_time_margin: How much longer than the dead time a loop must be, as a share of it.
        near_tie: Of two designs whose figures differ by less than this share, the cheaper wins.
        relative_error: That of the mean photon number, within the dynamic range.
        repetition_rate_hz: The laser's possible rates, as a list or as `{"low": ..., "high": ...}`.
            Each design takes the one that gives it most pulses. None keeps the setup's.
    """

    section: ClassVar[str] = "search"

    bins: _BinCounts = (2, 4, 8, 16, 32)
    fanout: _Fanouts | None = None
    objective: Literal["reconstruction", "certification", "dynamic_range"] = "reconstruction"
    kinds: Annotated[Sequence[Literal["tree", "loop"]], Field(min_length=1)] = ("tree", "loop")
    dead_time_margin: Annotated[float, Field(ge=0, le=10)] = 0.2
    near_tie: Annotated[float, Field(ge=0, le=1)] = 0.05
    relative_error: Annotated[float, Field(ge=MIN_RELATIVE_ERROR, le=MAX_RELATIVE_ERROR)] = 0.01
    repetition_rate_hz: Annotated[Sequence[_Rate], Field(min_length=1)] | RateRange | None = None

    @field_validator("repetition_rate_hz", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise InputError(
                "search.repetition_rate_hz takes rates from 1 Hz to 10 GHz, as [2e6, 5e6] or as "
                f"{{low = 1e6, high = 8e7}} with low below high, got {value!r:.60}"
            ) from None

    @property
    def tie(self) -> float:
        """`near_tie`, or the scatter of a figure that is measured on time tags."""
        return max(self.near_tie, SCATTER * (self.objective == "certification"))

    def rates_hz(self, wanted: float) -> Sequence[float]:
        """The rates to choose from, for a design that would take at most the `wanted` one."""
        if isinstance(rates := self.repetition_rate_hz, RateRange):
            return [min(max(math.floor(wanted), rates.low), rates.high)]
        return rates or []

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
    """What to design: the light and detectors, the parts on offer, and what to try.

    Attributes:
        setup: A preset, a path, a `Setup` or a setup's tables. Its network is replaced by each design's.
        pulses: The length of the run that the figures of merit assume.
        parts: What can be bought.
        search: The layouts to try, and the figure that ranks them.
        safe_loop: Other detectors for which to find the shortest safe loop.
        tolerances: A σ for any key of a setup, in that key's unit, by which the builds differ.
    """

    newest_version: ClassVar[int] = 3
    format_version: Whole = 3
    setup: Any = None
    pulses: Annotated[Whole, Field(ge=1, le=MAX_PULSES)] = 10**7
    seed: Annotated[Whole, Field(ge=0, le=MAX_SEED)] = 1
    parts: Parts = Parts()
    search: Search = Search()
    safe_loop: SafeLoop = SafeLoop()
    tolerances: dict[str, Any] = Field(default_factory=dict)

    @property
    def sigmas(self) -> dict[str, Any]:
        """The tolerances by their full keys, however the file nests them."""
        return {key.lower(): sigma for key, sigma in flat_keys(self.tolerances).items()}


def load_study(path: PathLike) -> Study:
    with naming(path):
        return Study(**read_toml(path))
