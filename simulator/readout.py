"""The settings of the click detectors and of the time tagger."""

from typing import Annotated, ClassVar

from pydantic import Field

from reconstruction.base.settings import Settings, Whole
from simulator.quantities import Contrasts, Nanoseconds, Rates, Shares, Switches, Times, Widths


class Detectors(Settings):
    """The click detectors: the `[detectors]` table of a setup. The defaults are ideal.

    Each key takes one value for all detectors, or a list with one for each.

    Attributes:
        efficiency: The chance, from 0 to 1, that a photon makes a live detector click.
        dark_rate_hz: The rate of dark counts.
        dead_time_ns: The time after a click in which the detector cannot click again.
        paralyzable: Whether a photon, dark count or afterpulse in the dead time restarts it.
        recovery_ns: After the dead time, the efficiency returns as 1 − exp(−t / recovery).
        jitter_ps: The full width at half maximum of the Gaussian scatter in a click's time.
        afterpulse_probability: The chance that a click causes a later one on the same detector.
        afterpulse_delay_ns: The mean of its exponential wait, from the end of the dead time.
        crosstalk_probability: The chance that a click fires each other live detector.
        fibre_delay_ns: A delay of the light before the detector. The windows move with it.
        cable_delay_ns: A delay of the signal after the detector. The windows move with it too.
        polarisation_contrast: From −1 to 1. The efficiency is multiplied by 1 + contrast·s,
            where s is the pulse's Stokes parameter.
        crosstalk_delay_ns: How much later this detector's cross-talk reaches the others.
        jitter_tail_ps: The mean of an exponential delay on top of the Gaussian jitter.
        shared_sag: The share of its efficiency that a detector loses when any detector clicks, as
            on a shared bias supply.
        shared_sag_ns: The loss fades as exp(−t / shared_sag_ns), counted from the latest click.
    """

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
    shared_sag: Shares = 0.0
    shared_sag_ns: Times = 200.0


class Tagger(Settings):
    """The time tagger and the windows of the bins: the `[tagger]` table of a setup.

    Attributes:
        first_bin_ns: The time from the sync to the centre of the earliest bin.
        window_ns: The full width of each bin's window.
        resolution_ps: Tags are rounded to the nearest multiple of this.
        shared_dead_time_ns: A dead time common to all detector channels, as in a router.
        dead_time_ns: The dead time of each detector channel by itself.
    """

    section: ClassVar[str] = "tagger"

    first_bin_ns: Nanoseconds = 20.0
    window_ns: Annotated[float, Field(ge=0.001, le=1e8)] = 1.0
    resolution_ps: Annotated[Whole, Field(ge=1, le=10**6)] = 1
    shared_dead_time_ns: Nanoseconds = 0.0
    dead_time_ns: Nanoseconds = 0.0
