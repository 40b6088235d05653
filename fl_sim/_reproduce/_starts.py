"""The start points of the experiments. A curve's name gives its start, as in "zhou2022 from B/N"."""

from collections.abc import Callable

from allocator import Allocation, Problem, solve
from allocator._internal import Floats

FULL_BAND = "B/N"
HALF_BAND = "B/2N"
EQUAL_UPLOADS = "equal upload times"
HALF_POWER_FULL_BAND = "p_max/2 and B/N"
HALF_POWER_HALF_BAND = "p_max/2 and B/2N"
_FROM = " from "

# Each gives the `start` option of a method.
STARTS: dict[str, Callable[[Problem], str | tuple[Floats, Floats | float]]] = {
    FULL_BAND: lambda _: "full-band",
    HALF_BAND: lambda _: "half-band",
    EQUAL_UPLOADS: lambda _: "equal-uploads",
    HALF_POWER_FULL_BAND: lambda problem: (problem.p_max_w / 2, problem.bandwidth_hz / len(problem)),
    HALF_POWER_HALF_BAND: lambda problem: (problem.p_max_w / 2, problem.bandwidth_hz / len(problem) / 2),
}


def started(method: str, start: str) -> str:
    """The name of a method's curve from one of `STARTS`."""
    return f"{method}{_FROM}{start}"


def solve_named(problem: Problem, name: str, seed: int) -> Allocation:
    """Run the method of a curve's name. One that names no start has its default."""
    method, _, start = name.partition(_FROM)
    if start:
        return solve(problem, method, seed=seed, start=STARTS[start](problem))
    return solve(problem, method, seed=seed)
