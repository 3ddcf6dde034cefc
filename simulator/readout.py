"""The settings of the click detectors and of the time tagger."""

from typing import Annotated, ClassVar

from pydantic import Field

from reconstruction.base.settings import Settings, Whole
from simulator.quantities import Contrasts, Nanoseconds, Rates, Shares, Switches, Times, Widths


class Detectors(Settings):
    """The `[detectors]` table. Each key takes one value, or one for each detector."""

    section: ClassVar[str] = "detectors"

    efficiency: Shares = 1.0
    dark_rate_hz: Rates = 0.0
    dead_time_ns: Times = 0.0
    paralyzable: Switches = False
    recovery_ns: Times = 0.0
    jitter_ps: Widths = 0.0
    afterpulse_probability: Shares = 0.0
    afterpulse_delay_ns: Times = 50.0
    crosstalk_probability: Shares = 0.0
    fibre_delay_ns: Times = 0.0
    cable_delay_ns: Times = 0.0
    polarisation_contrast: Contrasts = 0.0
    crosstalk_delay_ns: Times = 0.0
    jitter_tail_ps: Widths = 0.0


class Tagger(Settings):
    """The `[tagger]` table."""

    section: ClassVar[str] = "tagger"

    first_bin_ns: Nanoseconds = 20.0
    window_ns: Annotated[float, Field(ge=0.001, le=1e8)] = 1.0
    resolution_ps: Annotated[Whole, Field(ge=1, le=10**6)] = 1
    shared_dead_time_ns: Nanoseconds = 0.0
    dead_time_ns: Nanoseconds = 0.0
