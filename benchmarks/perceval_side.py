"""Runs in Perceval's own environment: samples click numbers, and prints them with the time taken."""

import json
import sys
import time

import numpy as np
from perceval import Detector


def click_numbers(mean_photons: float, pulses: int) -> list[int]:
    """Perceval samples once for each photon number, and pulses with under two photons need none."""
    detector, clicks = Detector.ppnr(8), np.zeros(9, int)
    photons = np.bincount(np.random.default_rng().poisson(mean_photons, pulses))
    clicks[:2] = photons[:2]
    for n in np.flatnonzero(photons[2:]) + 2:
        samples = detector.detect(int(n)).sample(int(photons[n]))
        clicks += np.bincount([state.n for state in samples], minlength=9)
    return clicks.tolist()


if __name__ == "__main__":
    mean, size = float(sys.argv[1]), int(sys.argv[2])
    click_numbers(mean, 1000)
    start = time.perf_counter()
    counts = click_numbers(mean, size)
    print(json.dumps({"clicks": counts, "seconds": time.perf_counter() - start}))
