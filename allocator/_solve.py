"""Find a method by name and run it."""

from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import Any, cast

from numpy.typing import ArrayLike

from allocator._allocation import Allocation
from allocator._problem import Problem

# A user's method returns an Allocation, or (frequency_hz, power_w, bandwidth_hz).
Method = Callable[[Problem], Allocation | tuple[ArrayLike, ArrayLike, ArrayLike]]

# Imported on first use, since numba and CVXPY are slow to load.
METHODS = {
    "optimal": "allocator._optimal:optimal",
    "cvxpy": "allocator._conic:conic",
    "zhou2022": "allocator._zhou2022:zhou2022",
    "yang2021": "allocator._yang2021:yang2021",
    "comm-only": "allocator._baselines:comm_only",
    "comp-only": "allocator._baselines:comp_only",
    "random-frequency": "allocator._baselines:random_frequency",
    "random-power": "allocator._baselines:random_power",
    "full-speed": "allocator._full_speed:full_speed",
}
RANDOM_METHODS = frozenset({"random-frequency", "random-power"})


@cache
def _named(method: str) -> Callable[..., Allocation]:
    return cast(Callable[..., Allocation], resolve_name(METHODS[method]))


def solve(problem: Problem, method: str | Method = "optimal", *, seed: int = 0, **options: Any) -> Allocation:
    """Allocate one round. `seed` drives the random methods, and `options` go to the method."""
    assert isinstance(method, str)
    if method in RANDOM_METHODS:
        options["seed"] = seed
    return _named(method)(problem, **options)
