"""Find a method by name and run it."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import cache
from pkgutil import resolve_name
from typing import Any, cast

from numpy.typing import ArrayLike

from allocator._model._allocation import Allocation
from allocator._model._audit import audited
from allocator._model._problem import Problem

# A user's method returns an Allocation, or (frequency_hz, power_w, bandwidth_hz).
Method = Callable[[Problem], Allocation | tuple[ArrayLike, ArrayLike, ArrayLike]]

# Imported on first use, since numba and CVXPY are slow to load.
METHODS = {
    "optimal": "allocator._exact._optimal:optimal",
    "cvxpy": "allocator._methods._conic:conic",
    "zhou2022": "allocator._methods._zhou2022:zhou2022",
    "yang2021": "allocator._methods._yang2021:yang2021",
    "comm-only": "allocator._methods._baselines:comm_only",
    "comp-only": "allocator._methods._baselines:comp_only",
    "random-frequency": "allocator._methods._baselines:random_frequency",
    "random-power": "allocator._methods._baselines:random_power",
    "full-speed": "allocator._methods._full_speed:full_speed",
}
RANDOM_METHODS = frozenset({"random-frequency", "random-power"})
# These plan with the real model, unless they are given assume="paper".
EXACT_METHODS = frozenset({"optimal", "cvxpy"})


@cache
def _named(method: str) -> Callable[..., Allocation]:
    if method not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. {_nearest(method, METHODS)}The methods are: {', '.join(METHODS)}."
        )
    try:
        return cast(Callable[..., Allocation], resolve_name(METHODS[method]))
    except ModuleNotFoundError as error:
        if error.name != "cvxpy":
            raise
        raise ModuleNotFoundError(
            "The method 'cvxpy' needs CVXPY, which is not installed. Run `pip install cvxpy`, or use the "
            "method 'optimal', which solves the same problem without it.",
            name=error.name,
        ) from None


def solve(problem: Problem, method: str | Method = "optimal", *, seed: int = 0, **options: Any) -> Allocation:
    """Allocate one round, and price the answer by the problem's cost model.

    Args:
        problem: The devices, the cell and the objective.
        method: "optimal" (exact, with a proven bound), "cvxpy" (a slow cross-check), "full-speed", or a
            method of Zhou et al. (ICDCS 2022): "zhou2022", "yang2021", "comm-only", "comp-only",
            "random-frequency" or "random-power". Those plan with the paper's model, also for real devices.
            It may also be your own function of a `Problem`, which returns an `Allocation` or the arrays
            (frequency_hz, power_w, bandwidth_hz), each of shape (N,). That answer is checked and priced.
        seed: Drives the two random methods.
        **options: They go to the method, and docs/methods.md lists them. With `assume="paper"`, "optimal"
            and "cvxpy" plan with the paper's model too, and claim no bound.

    Returns:
        The allocation, with its energy, time and objective.

    Raises:
        InfeasibleError: The method cannot meet the deadline.
        ValueError: The method or an option is unknown, or a slower round is always better.
        ModuleNotFoundError: The method is "cvxpy", and CVXPY is not installed.

    Example:
        >>> from allocator import Problem, solve
        >>> problem = Problem(gain=[1e-10, 3e-12], cycles=1e8, payload_bits=251_200, cpu_static_w=0.5)
        >>> best, planned = solve(problem), solve(problem, assume="paper")
        >>> best.objective < planned.objective, planned.gap
        (True, None)
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"solve takes a Problem, not a {type(problem).__name__}. Build one with Problem(...)."
        )
    if isinstance(method, str):
        function = _named(method)
        _check_options(method, function, options, ("assume",) if method in EXACT_METHODS else ())
        if method in RANDOM_METHODS:
            options["seed"] = seed
        if "assume" in options and _assumes_paper(options.pop("assume")):
            from allocator._methods._on_paper import planned_on_paper

            return planned_on_paper(problem, function)
        return function(problem, **options)
    if not callable(method):
        raise TypeError(f"method is {method!r}, but must be a name, such as 'optimal', or a function.")
    name = getattr(method, "__name__", type(method).__name__)
    _check_options(name, method, options)
    return audited(problem, method(problem, **options), name)


def _assumes_paper(assume: Any) -> bool:
    if not isinstance(assume, str) or assume not in ("real", "paper"):
        raise ValueError(
            f"assume is {assume!r}, but must be 'real' (plan with the problem's own model) or 'paper' (plan "
            "with the paper's, and pay by the problem's)."
        )
    return assume == "paper"


def _check_options(
    name: str, function: Callable[..., Any], options: dict[str, Any], also: Iterable[str] = ()
) -> None:
    if not options:
        return
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    known = [parameter.name for parameter in parameters[1:] if parameter.name != "seed"] + list(also)
    for option in options:
        if option not in known:
            takes = f"Its options are: {', '.join(known)}." if known else "It takes none."
            if option in Problem.__dataclass_fields__:
                takes += f" Give {option} to Problem instead."
            raise ValueError(f"Method {name!r} has no option {option!r}. {_nearest(option, known)}{takes}")


def _nearest(name: str, known: Iterable[str]) -> str:
    matches = get_close_matches(name.lower(), list(known), n=1, cutoff=0.4)
    return f"Did you mean {matches[0]!r}? " if matches else ""
