"""The range of mean photon numbers of laser light that a detector measures to a relative error.

The estimate is the brightness n whose mean click number k(n) is the one observed. Over M pulses its
relative error is σ_k / (√M · dk/d ln n). Both k and σ_k come from the exact engine, so they hold the
dark counts, dead time and cross-talk. The error is statistical: the response is taken as known.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats
from simulator import Declined, Setup, Source
from simulator.exact.illumination import Energies
from simulator.exact.neglect import accuracy_of
from simulator.exact.response import Response
from simulator.sources import MAX_PHOTONS

BRIGHTEST = 1e9  # photons; no range is followed further
_POINTS_PER_DECADE = 6
_STEP = 1e-4  # of ln n, for the slope
_SIGMAS_FROM_SATURATION = 5
_CIRCULATING_PHOTONS = 0.01  # absorbed late enough to disturb the next pulse, at most
_CIRCULATES = "light still circulates when the next pulse comes"


class DynamicRange(NamedTuple):
    low: float
    high: float
    cap: str | None  # why the range, which may go on, cannot be predicted beyond `high`

    @property
    def decibels(self) -> float:
        return 10 * math.log10(self.high / self.low)


class PowerCurve:
    """A setup's click number against the brightness of laser light."""

    def __init__(self, setup: Setup) -> None:
        """Raises `Declined` if the exact engine does so even for faint light."""
        self._setup = setup.model_copy(update={"herald": None})
        self._apparatus = self.lit(1e-3).apparatus
        accuracy_of(self._apparatus)
        self._response = Response(self._apparatus)

    def lit(self, photons: float) -> Setup:
        light = Source(mean_photons=photons, background_hz=self._setup.source.background_hz)
        return self._setup.with_light(light)

    def click_chances(self, photons: Floats) -> Floats:
        """[click number, brightness]"""
        return self._response.to_light(Energies(photons), patterns=False)

    def mean_clicks(self, photons: Floats) -> Floats:
        return np.arange(self._response.bins + 1) @ self.click_chances(photons)

    def errors(self, photons: Floats, pulses: float) -> Floats:
        """Relative errors. They are infinite where the clicks cannot be told from saturation."""
        chances = self.click_chances(
            np.concatenate([photons, photons * math.exp(_STEP), [1e3 * BRIGHTEST]])
        )
        clicks, size = np.arange(len(chances)), len(photons)
        means = clicks @ chances
        mean, slope = means[:size], (means[size:-1] - means[:size]) / _STEP
        scatter = np.sqrt(((clicks[:, None] - mean) ** 2 * chances[:, :size]).sum(axis=0) / pulses)
        headroom = means[-1] - mean
        is_usable = (slope > 0) & (headroom > np.maximum(_SIGMAS_FROM_SATURATION * scatter, 1e-11))
        return np.where(is_usable, scatter / np.where(is_usable, slope, 1), np.inf)

    @cached_property
    def brightest(self) -> float:
        """Beyond this, light that still circulates in a storage loop disturbs the next pulse."""
        apparatus = self._apparatus
        awake_ps = apparatus.late_light_ps + apparatus.bank.dead_ps[:, None] + apparatus.window_ps
        late = apparatus.late_weights[awake_ps > apparatus.period_ps + apparatus.light_ps.min()]
        return _CIRCULATING_PHOTONS / max(float(late.sum()), _CIRCULATING_PHOTONS / BRIGHTEST)

    def _objection(self, photons: float) -> Declined | None:
        try:
            accuracy_of(self.lit(min(photons, MAX_PHOTONS)).apparatus)
        except Declined as declined:
            return declined
        return None

    def _edge(self, inside: float, outside: float, pulses: float, wanted: float) -> float:
        photons = np.geomspace(inside, outside, 33)
        errors = self.errors(photons, pulses)
        last = int(np.argmax(np.append(errors[1:-1] > wanted, True)))
        share = np.interp(wanted, errors[last : last + 2].clip(max=1e9), [0, 1])
        return float(photons[last] * (photons[last + 1] / photons[last]) ** share)

    def dynamic_range(self, pulses: float, relative_error: float) -> DynamicRange | None:
        """The widest unbroken range, or None if no brightness is measured that well."""
        faintest = min(0.1 / (pulses * relative_error**2), self.brightest / 10)
        points = math.ceil(_POINTS_PER_DECADE * math.log10(self.brightest / faintest)) + 1
        photons = np.geomspace(faintest, self.brightest, points)
        errors = self.errors(photons, pulses)
        is_inside = errors <= relative_error
        runs = np.flatnonzero(np.diff(is_inside, prepend=False, append=False)).reshape(-1, 2)
        if not len(runs):
            still_falls_fast = self.brightest < MAX_PHOTONS and errors[-1] < errors[-2] / 1.1
            if still_falls_fast:
                raise Declined(_CIRCULATES)
            return None
        first, stop = runs[np.argmax(np.diff(runs))]
        low = self._edge(photons[first], photons[max(first - 1, 0)], pulses, relative_error)
        high = self.brightest
        cap: str | None = _CIRCULATES if high < 0.999 * BRIGHTEST else "nothing is computed"
        if stop < points:
            high = self._edge(photons[stop - 1], photons[stop], pulses, relative_error)
            cap = None
        while objection := self._objection(high):
            high = min(high, MAX_PHOTONS) / 1.5
            cap = f"the exact engine declines ({objection.reason})"
            if high <= low:
                raise objection
        return DynamicRange(low, high, cap)
