"""The names that Python and the CSV files use, as words for titles and tables."""

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.statistics.witnesses import WITNESS_TABLE

_WORDS = {
    **{name: witness.label for name, witness in WITNESS_TABLE.items()},
    "mean_photons": "Mean photon number",
    "g2_side_peaks": "g2 from the side peaks",
    "heralds_per_pulse": "Heralds per pulse",
    "herald_rate_hz": "Herald rate / Hz",
    "signal_efficiency": "Efficiency of the signal arm",
    "herald_efficiency": "Efficiency of the herald arm",
    "mean_pairs": "Mean number of pairs",
    "unheralded_g2": "g2 without the herald",
    "noise_reduction_factor": "Noise reduction of clicks",
    "photon_noise_reduction_factor": "Noise reduction of photons",
    "dead_time_ns": "dead time / ns",
    "afterpulse_probability": "afterpulse probability",
    "afterpulse_delay_ns": "afterpulse delay / ns",
    "crosstalk_probability": "cross-talk probability",
}


def in_words(name: str) -> str:
    """A name that is not ours, such as that of a user's witness, stays as it is."""
    return _WORDS.get(name, name)


def by_bin(efficiencies: Estimate | Undefined) -> list[tuple[str, Estimate | Undefined]]:
    if isinstance(efficiencies, Undefined):
        return [("bin efficiencies", efficiencies)]
    return [(f"efficiency of bin {i}", efficiencies[i]) for i in range(len(efficiencies.value))]
