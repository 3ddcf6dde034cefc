"""The apparatus: sources, network, detectors and tagger, and two engines that run it."""

from simulator.components import BeamSplitter, DelayLoop, Loss
from simulator.exact.neglect import Declined, Neglect
from simulator.exact.prediction import Prediction, povm, predict, response_matrix
from simulator.montecarlo.engine import simulate
from simulator.network import Network
from simulator.readout import Detectors, Tagger
from simulator.setups import PRESETS, Setup, load_setup
from simulator.sources import Source
from simulator.writers import write_tags

__all__ = [
    "PRESETS",
    "BeamSplitter",
    "Declined",
    "DelayLoop",
    "Detectors",
    "Loss",
    "Neglect",
    "Network",
    "Prediction",
    "Setup",
    "Source",
    "Tagger",
    "load_setup",
    "povm",
    "predict",
    "response_matrix",
    "simulate",
    "write_tags",
]
