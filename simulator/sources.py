"""Pulsed light sources. Click detectors see nothing of a state but its photon-number distribution."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy.special import gammainccinv

from reconstruction.base.arrays import Floats
from reconstruction.base.errors import InputError
from reconstruction.base.settings import Settings, Whole
from reconstruction.records.bins import MAX_PICK_EVERY
from simulator import photon_numbers
from simulator.classicality import NORM_SLACK, Classicality, classicality
from simulator.quantities import Picoseconds, Share

MAX_PHOTONS = 10_000
CUTOFF_WEIGHT = 1e-8  # a QuTiP state with more than this in its top level is cut off
_ROUNDING = 1e-12
_SOLVER_NOISE = 1e-6  # QuTiP's solvers leave empty levels this far below zero at most

_KEYS_OF_STATE = {
    "coherent": ("mean_photons", "intensity_noise", "drift", "drift_period_s", "alternation"),
    "thermal": ("mean_photons", "modes", "drift", "drift_period_s", "alternation"),
    "pairs": ("mean_photons", "modes", "drift", "drift_period_s", "alternation"),
    "fock": ("photons",),
    "squeezed": ("mean_photons",),
    "heralded": ("mean_photons", "herald_efficiency"),
    "custom": ("distribution", "classical"),
}


class Source(Settings):
    """Pulsed light: the `[source]` table of a setup.

    Make one with `coherent`, `thermal`, `fock`, `squeezed`, `heralded`, `pairs`, `custom` or
    `from_qutip`. Each of them also takes the keys below by name.

    Attributes:
        state: The kind of light, named like the constructor that makes it.
        mean_photons: The mean number of photons, or of pairs, in a pulse while the source is on.
        photons: The photon number of a Fock state.
        distribution: The chances p0, p1, ... of a custom state.
        repetition_rate_hz: The rate of the laser and its sync, before any pulse picker.
        pulse_width_ps: The full width at half maximum of the Gaussian pulse.
        intensity_noise: The relative standard deviation of a laser's pulse energy.
        drift: The relative amplitude of a sine wave in the brightness of laser light, thermal
            light or pairs.
        drift_period_s: The period of that wave.
        modes: The number of modes of thermal light or pairs.
        herald_efficiency: The efficiency of the detector that announces a heralded state.
        classical: Whether sweeps treat a custom state as classical even if its distribution is no
            mixture of Poissonians.
        lifetime_ps: The mean of an exponential wait that delays each photon.
        noise_memory_pulses: The correlation time of the noise in intensity and polarisation.
        alternation: The share by which even pulses are brighter, and odd ones dimmer.
        on_share: The share of the time for which a blinking source is on.
        blink_time_ns: The correlation time of the blinking.
        polarisation_noise: The standard deviation of a pulse's Stokes parameter, before it is
            clipped to ±1. Only detectors with a `polarisation_contrast` notice it.
        background_hz: The photons per second of steady, unpolarised light at the input.
        pick_every: A pulse picker passes one laser pulse in this many.
        pick_leakage: The share of a blocked pulse that passes all the same.

    Example:
        >>> from tmdbench import Source
        >>> source = Source.fock(2, repetition_rate_hz=1e6)
        >>> source.photon_distribution(efficiency=0.5).round(3).tolist()
        [0.25, 0.5, 0.25]
    """

    section: ClassVar[str] = "source"

    state: Literal["coherent", "thermal", "fock", "squeezed", "heralded", "custom", "pairs"] = (
        "coherent"
    )
    mean_photons: Annotated[float, Field(ge=0, le=MAX_PHOTONS)] = 0.85
    photons: Annotated[Whole, Field(ge=0, le=MAX_PHOTONS)] | None = None
    distribution: Annotated[Sequence[float], Field(max_length=10 * MAX_PHOTONS)] | None = None
    repetition_rate_hz: Annotated[float, Field(ge=1, le=1e10)] = 2e6
    pulse_width_ps: Picoseconds = 100.0
    intensity_noise: Annotated[float, Field(ge=0, le=3)] = 0.0
    drift: Share = 0.0
    drift_period_s: Annotated[float, Field(ge=1e-12)] = 0.1
    modes: Annotated[float, Field(ge=1)] = 1.0
    herald_efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    classical: bool = False
    lifetime_ps: Picoseconds = 0.0
    noise_memory_pulses: Annotated[float, Field(ge=0, le=1e12)] = 0.0
    alternation: Share = 0.0
    on_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    blink_time_ns: Annotated[float, Field(gt=0, le=1e15)] = 1000.0
    polarisation_noise: Annotated[float, Field(ge=0, le=10)] = 0.0
    background_hz: Annotated[float, Field(ge=0, le=1e11)] = 0.0
    pick_every: Annotated[Whole, Field(ge=1, le=MAX_PICK_EVERY)] = 1
    pick_leakage: Share = 0.0

    @classmethod
    def coherent(cls, mean_photons: float, **keys: Any) -> Self:
        """Laser light with `mean_photons` in a pulse, on average. `keys` are other keys of `Source`."""
        return cls(state="coherent", mean_photons=mean_photons, **keys)

    @classmethod
    def thermal(cls, mean_photons: float, **keys: Any) -> Self:
        """Thermal light with `mean_photons` in all its `modes`. `keys` are other keys of `Source`."""
        return cls(state="thermal", mean_photons=mean_photons, **keys)

    @classmethod
    def fock(cls, photons: int, **keys: Any) -> Self:
        """Exactly `photons` photons in each pulse. `keys` are other keys of `Source`."""
        return cls(state="fock", photons=photons, **keys)

    @classmethod
    def squeezed(cls, mean_photons: float, **keys: Any) -> Self:
        """Squeezed vacuum with `mean_photons` = sinh²(r). `keys` are other keys of `Source`."""
        return cls(state="squeezed", mean_photons=mean_photons, **keys)

    @classmethod
    def heralded(cls, mean_pairs: float, **keys: Any) -> Self:
        """One arm of down-conversion, in just those pulses in which an on/off herald clicked.

        The herald itself is not simulated. Use `pairs` to get its tags too.

        Args:
            mean_pairs: The mean of the thermal number of pairs in a pulse, before the selection.
            **keys: Other keys of `Source`, above all `herald_efficiency`.
        """
        return cls(state="heralded", mean_photons=mean_pairs, **keys)

    @classmethod
    def pairs(cls, mean_pairs: float, **keys: Any) -> Self:
        """Down-conversion: one photon of each pair goes to the signal, its partner to the herald.

        Args:
            mean_pairs: The mean of the thermal number of pairs in a pulse.
            **keys: Other keys of `Source`, such as `modes`.
        """
        return cls(state="pairs", mean_photons=mean_pairs, **keys)

    @classmethod
    def custom(cls, distribution: Any, **keys: Any) -> Self:
        """Light with any photon-number distribution.

        Args:
            distribution: The chances p0, p1, ... of each photon number. They must sum to 1.
            **keys: Other keys of `Source`. Sweeps count an alarm as a false one if the distribution
                is a mixture of Poissonians, or if you give `classical=True`.
        """
        return cls(state="custom", distribution=distribution, **keys)

    @classmethod
    def from_qutip(cls, state: Any, **keys: Any) -> Self:
        """A custom source with the photon-number distribution of a QuTiP state.

        Args:
            state: A normalised ket or density matrix of one mode. Unless it is a number state, it
                may have at most 1e-8 of its weight in its top level, since a cutoff alone can
                make light look nonclassical.
            **keys: Other keys of `Source`.
        """
        return cls.custom(_populations(state), **keys)

    @field_validator("state", mode="before")
    @classmethod
    def _in_any_case(cls, state: Any) -> Any:
        return state.strip().lower() if isinstance(state, str) else state

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if self.state == "fock" and self.photons is None:
            raise InputError("a fock state needs source.photons, such as photons = 3")
        if self.state == "custom" and not self.distribution:
            raise InputError("a custom state needs source.distribution = [p0, p1, ...]")
        if self.distribution:
            if (lowest := min(self.distribution)) < -_ROUNDING:
                raise InputError(f"source.distribution has the negative entry {lowest:g}")
            if not abs((total := sum(self.distribution)) - 1) <= NORM_SLACK:
                raise InputError(f"source.distribution sums to {total:.9g}; normalise it to 1")
        if self.pick_every > self.repetition_rate_hz:
            raise InputError(
                f"source.pick_every = {self.pick_every} passes less than one pulse a second, which "
                "is the limit; lower it or raise source.repetition_rate_hz"
            )
        return self

    @property
    def ignored_keys(self) -> list[str]:
        """Keys that are set, but belong to another state."""
        others = {key for keys in _KEYS_OF_STATE.values() for key in keys}
        others -= set(_KEYS_OF_STATE[self.state])
        return sorted(k for k in others if getattr(self, k) != Source.model_fields[k].default)

    @property
    def gamma_shape(self) -> float | None:
        """For mixtures of laser light, 1 / (relative variance of the pulse energy); else None.

        One arm of a source of pairs is such a mixture, as long as the other arm is ignored.
        """
        if self.state == "coherent":
            return self.intensity_noise**-2 if self.intensity_noise > 1e-9 else math.inf
        return self.modes if self.state in ("thermal", "pairs") else None

    @property
    def drift_amplitude(self) -> float:
        """The `drift` that takes effect, which is 0 for states that ignore the key."""
        return 0.0 if self.gamma_shape is None else self.drift

    @property
    def alternation_amplitude(self) -> float:
        """The `alternation` that takes effect, which is 0 for states that ignore the key."""
        return 0.0 if self.gamma_shape is None else self.alternation

    @property
    def has_slow_noise(self) -> bool:
        """Whether the noise in a laser's pulse energy has memory."""
        is_noisy = self.state == "coherent" and self.gamma_shape != math.inf
        return is_noisy and self.noise_memory_pulses > 0

    @property
    def highest_energy(self) -> float:
        """The pulse energy, over its mean, that a noisy laser passes with a chance of 1e-18."""
        shape = self.intensity_noise**-2
        return float(gammainccinv(shape, photon_numbers.NEGLIGIBLE_WEIGHT)) / shape

    @property
    def mean_per_cycle(self) -> float:
        """The mean photon number of a pulse that passes the picker, with what leaks until the next."""
        return self.mean * (1 + (self.pick_every - 1) * self.pick_leakage)

    @property
    def leaks(self) -> bool:
        """Whether there are blocked pulses, and light from them."""
        return self.pick_every > 1 and self.pick_leakage > 0

    @property
    def is_classical(self) -> bool:
        """Whether the light counts as classical, so that an alarm on it is a false one.

        The state decides. Noise, blinking, loss and background light make no state of one kind
        into one of the other, though they can hide the difference from a test. A custom state is
        classical if its distribution is a mixture of Poissonians, or if it is declared so.
        """
        if self.state == "pairs":
            return not self.mean_photons
        if self.gamma_shape is not None or (self.state == "custom" and self.classical):
            return True
        if found := self.classicality:
            return found.is_classical
        return not self.photon_distribution()[1:].any()

    @property
    def classicality(self) -> Classicality | None:
        """How far a custom state's distribution lies from all mixtures of Poissonians."""
        return classicality(tuple(self.distribution or ())) if self.state == "custom" else None

    @property
    def mean(self) -> float:
        """The mean photon number of a pulse, for any state, while the source is on."""
        if self.state in ("coherent", "thermal", "squeezed", "pairs"):
            return self.mean_photons
        distribution = self.photon_distribution()
        return float(distribution @ np.arange(len(distribution)))

    def photon_distribution(self, efficiency: float = 1.0) -> Floats:
        """The chances p_n of n = 0, 1, ... photons, up to where less than 1e-18 of the weight is left.

        Drift, alternation, blinking and background are left out.

        Args:
            efficiency: The chance that each photon survives a loss. A value above 1 brightens
                coherent and thermal light.
        """
        if self.gamma_shape is not None:
            return photon_numbers.negative_binomial(
                self.mean_photons * efficiency, self.gamma_shape
            )
        efficiency = min(float(efficiency), 1.0)
        if self.state == "squeezed":
            return photon_numbers.squeezed_vacuum(self.mean_photons, efficiency)
        if self.state == "heralded":
            return photon_numbers.heralded(self.mean_photons, self.herald_efficiency, efficiency)
        if self.state == "fock":
            emitted = np.append(np.zeros(self.photons or 0), 1)
        else:
            emitted = np.maximum(np.array(self.distribution), 0)
        return photon_numbers.after_loss(emitted / emitted.sum(), efficiency)


def _populations(state: Any) -> Floats:
    import qutip

    if not isinstance(state, qutip.Qobj) or not (state.isket or state.isbra or state.isoper):
        raise InputError(f"expected a QuTiP ket or density matrix, got {type(state).__name__}")
    if len(modes := state.dims[state.isbra]) != 1:
        raise InputError(f"the state has {len(modes)} modes; pick one with state.ptrace(0)")
    is_vector = state.isket or state.isbra
    if not is_vector and not state.isherm:
        raise InputError("the operator is not Hermitian, so it is no density matrix")
    p = np.abs(state.full().ravel()) ** 2 if is_vector else np.real(state.diag())
    p = np.where((p < 0) & (p > -_SOLVER_NOISE), 0, p)
    if not abs(p.sum() - 1) <= NORM_SLACK:
        raise InputError(f"the state is not normalised: its weight is {p.sum():.9g}; use .unit()")
    filled = p > CUTOFF_WEIGHT
    skips_top = len(p) >= 4 and filled[-4:].tolist() == [True, False, True, False]  # squeezing
    if filled.sum() > 1 and (filled[-1] or skips_top):
        raise InputError(
            f"the state is cut off: its top levels hold {p[-2:].sum():.2g} of the weight, and a "
            f"cutoff alone can fake nonclassicality; use more than {len(p)} levels"
        )
    return p / p.sum()
