"""What a lab runs: files → time tags → click counts → statistics → verdict.

The folders follow the same way: `files`, `counting`, `statistics` and `verdicts`, with `fitting` and
`calibration` for a known detector. The public names are listed in `__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
