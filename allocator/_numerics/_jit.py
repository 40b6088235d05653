"""Compile with numba, with a cache that is never stale and never required."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime.nrt import rtsys
from numba.extending import register_jitable

from allocator._model import _cost
from allocator._numerics._notice import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. No C code calls us, so its wrappers need not be compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# `_QuickCache` rests on numba's private code, so later releases use their own cache.
_NEWEST_KNOWN_NUMBA = (0, 68)
_ENTRY_POINTS: set[Any] = set()

for _equation in (
    _cost.rate_bits_per_s,
    _cost.upload_time_s,
    _cost.upload_energy_j,
    _cost.compute_energy_j,
    _cost.compute_time_s,
    _cost.real_rate_bits_per_s,
    _cost.radio_draw_w,
):
    register_jitable(**_OPTIONS)(_equation)


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    registered: Function = register_jitable(**_OPTIONS)(function)
    return registered


def borrowing(function: Function) -> Function:
    """Like `compiled`, but it counts no references, so it may not create or return an array.

    Counting them at each call would take much of the time of a short function that is given an array.
    """
    registered: Function = register_jitable(_nrt=False, **_OPTIONS)(function)
    return registered


def entry_point(function: Function, nogil: bool = False) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk if there is a place for it."""
    try:
        # numba watches only the function's own file, but names the cache after the function.
        function.__qualname__ += f"_{_sources_digest()}"
        jitted: Function = numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function)
        if numba.version_info.short <= _NEWEST_KNOWN_NUMBA and hasattr(jitted, "_cache"):
            jitted._cache = _QuickCache(function)  # type: ignore[no-untyped-call]
    except (OSError, RuntimeError):  # unreadable sources, or no writable folder
        jitted = numba.njit(nogil=nogil, **_OPTIONS)(function)
    _ENTRY_POINTS.add(jitted)
    return jitted


class _QuickCache(FunctionCache):
    """Loads machine code without importing the compiler's library, which takes a third of a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in _ENTRY_POINTS:
            announce_compiling()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _sources_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
