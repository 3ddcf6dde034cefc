# Each name is listed once, in the stub file of its package.
from experiments import *  # noqa: F403
from reconstruction import *  # noqa: F403
from simulator import *  # noqa: F403
from simulator import strategies as strategies

__version__: str
