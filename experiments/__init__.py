"""Questions to put to the apparatus: the paper, sweeps, design studies, reports.

The public names are listed in `__init__.pyi`.
"""

import lazy_loader

from _tmdbench_shadows import require_ours

require_ours("reconstruction", "simulator")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
