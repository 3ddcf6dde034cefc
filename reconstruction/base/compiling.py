"""How loops over tags are compiled."""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any

import numpy as np

# glibc hands freed memory back to the system until it has seen a larger block freed. Each chunk's
# arrays would then be paged in anew, which costs a fifth of the time.
np.empty(2**24, np.uint8)


_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)
_HOME = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from ((?:reconstruction|simulator)[\w.]*) import (\([^)]*|.*)", re.M)


@cache
def _imported_by(path: Path) -> tuple[bytes, set[Path]]:
    """A file's text, and our modules that it imports."""
    text, modules = path.read_bytes(), set()
    for package, names in _IMPORT.findall(text):
        base = _HOME.joinpath(*package.decode().split("."))
        modules |= {base, *(base / name for name in re.findall(r"\w+", names.decode()))}
    return text, {file for module in modules if (file := module.with_suffix(".py")).is_file()}


@cache
def _sources_digest(path: Path) -> str:
    """Changes with a file, and with every module of ours that it imports, directly or not."""
    found, waiting = set(), {path}
    while waiting:
        found |= waiting
        waiting = {file for known in waiting for file in _imported_by(known)[1]} - found
    return hashlib.sha256(b"".join(sorted(_imported_by(file)[0] for file in found))).hexdigest()


class Deferred:
    """Stands for something of Numba's, which is slow to import, until it is first needed."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @cached_property
    def _made(self) -> Any:
        return self._make()

    @property
    def _numba_type_(self) -> Any:
        """How a kernel that calls this one finds it."""
        from numba.core.registry import cpu_target

        made, context = self._made, cpu_target.typing_context
        context.refresh()  # so that it knows what was just made
        return context.resolve_value_type(made)

    def __call__(self, *arguments: Any) -> Any:
        return self._made(*arguments)


# Whoever shows progress may put a function here. It is called whenever a kernel must be compiled.
on_compiling: list[Callable[[], None]] = []


def _compiled(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Compiled code holds copies of the kernels that it calls and of the constants that it reads,
    but Numba watches only the kernel's own file. It does discard a cache of another version, so the
    digest of all those sources is made part of that version.
    """
    from numba import njit
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        """It only saves time, so a full disk or a file that is cut off must not stop a run."""

        def load_overload(self, *arguments: Any) -> Any:
            try:
                found = super().load_overload(*arguments)
            except _CACHE_FAULTS:
                found = None
                self.forget()
            if found is None:
                for tell in on_compiling:
                    tell()
            return found

        def save_overload(self, *arguments: Any) -> None:
            try:
                super().save_overload(*arguments)
            except _CACHE_FAULTS:
                self.forget()

        def forget(self) -> None:
            """Numba writes the index before the code, so it may now point to an older version's."""
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()

    compiled = njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError, OSError, AttributeError):  # better no cache than a stale one
        on_disk = Cache(function)
        on_disk._cache_file._version += f" {_sources_digest(Path(function.__code__.co_filename))}"
        compiled._cache = on_disk
    return compiled


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile at the first call, release the GIL, and cache on disk if any place is writable."""
    return update_wrapper(Deferred(lambda: _compiled(function, options)), function)


def loop(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays, and so need not count references. It is quicker to compile and
    to run. It does not check for a division by zero."""
    return kernel(function, _nrt=False, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a `loop`, which Python cannot call."""

    def compiled() -> Any:
        from numba import njit

        bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
        return njit(error_model="numpy", forceinline=True, **bare)(function)

    return update_wrapper(Deferred(compiled), function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc"})
