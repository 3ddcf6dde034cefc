"""What Python users get as a warning about a kept file, the command says as a plain line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from reconstruction.files.keeping import KeptFileWarning


@contextmanager
def saying_what_is_kept() -> Iterator[None]:
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        from experiments.cli.terminal import say

        if category is KeptFileWarning:
            say(str(message))
        else:
            show_other(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=KeptFileWarning):
        warnings.showwarning = show
        yield
