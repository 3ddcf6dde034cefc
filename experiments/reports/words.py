"""The names that Python and the CSV files use, as words for titles and tables."""

_WORDS = {
    "verdict": "Verdict",
    "robust_verdict": "Robust verdict",
    "device_verdict": "Verdict with known device",
    "click_mandel_q": "Mandel Q of clicks",
    "click_binomial_q": "Binomial Q of clicks",
    "photon_mandel_q": "Mandel Q of photons",
    "photon_binomial_q": "Binomial Q of photons",
    "lossless_mandel_q": "Mandel Q, loss removed",
    "poisson_binomial_q": "Poisson-binomial Q",
    "moment_matrix": "Matrix of moments",
    "plain_coincidences": "Plain coincidence test",
    "non_gaussianity": "Quantum non-Gaussianity",
    "fit_fidelity": "Fidelity of the fit",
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
}


def in_words(name: str) -> str:
    """A name that is not ours, such as that of a user's witness, stays as it is."""
    return _WORDS.get(name, name)
