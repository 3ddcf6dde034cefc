from .components import (
    BeamSplitter as BeamSplitter,
    DelayLoop as DelayLoop,
    Loss as Loss,
    StorageLoop as StorageLoop,
)
from .exact.neglect import Declined as Declined, Neglect as Neglect
from .exact.prediction import (
    Prediction as Prediction,
    povm as povm,
    predict as predict,
    response_matrix as response_matrix,
)
from .herald import Herald as Herald
from .montecarlo.engine import simulate as simulate
from .montecarlo.pulse_table import simulate_pulses as simulate_pulses
from .network import Network as Network
from .network_parts import NetworkPart as NetworkPart
from .readout import Detectors as Detectors, Tagger as Tagger
from .setups import PRESETS as PRESETS, Setup as Setup, load_setup as load_setup
from .sources import Source as Source
from .writers import write_tags as write_tags
