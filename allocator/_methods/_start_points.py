"""The powers and bandwidths from which the paper's methods set out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from allocator._exact._admission import least_bandwidth_hz
from allocator._exact._optimal import optimal
from allocator._methods._on_paper import planned_on_paper
from allocator._model._allocation import Allocation, InfeasibleError, priced
from allocator._model._problem import Problem
from allocator._model._units import Floats

# Each device's power in watts and bandwidth in hertz.
Uplink = tuple[Floats, Floats]

# The named starts transmit at p_max and split this much of the band equally.
BAND_USED = {"full-band": 1.0, "half-band": 0.5}
EQUAL_UPLOADS, BEST = "equal-uploads", "best"


def start_point(problem: Problem, start: str | tuple[ArrayLike, ArrayLike]) -> Uplink:
    """A named start, or the caller's own (power_w, bandwidth_hz) once it is checked."""
    devices = len(problem)
    if isinstance(start, str) and start in BAND_USED:
        return problem.p_max_w.copy(), np.full(devices, BAND_USED[start] * problem.bandwidth_hz / devices)
    if isinstance(start, str) and start == EQUAL_UPLOADS:
        # If all devices compute equally long, the fastest round gives them equally long uploads at p_max.
        alike = replace(problem, cycles=problem.cycles.mean(), energy_weight=0.0, deadline_s=None)
        return problem.p_max_w.copy(), optimal(alike).bandwidth_hz
    try:
        power_w, bandwidth_hz = (np.full(devices, np.asarray(values, dtype=float)) for values in start)
    except (TypeError, ValueError):
        raise ValueError(
            f"start must be {', '.join(map(repr, (*BAND_USED, EQUAL_UPLOADS, BEST)))}, or a pair (power_w, "
            f"bandwidth_hz), each a number or {devices} numbers. It was {start!r}."
        ) from None
    if not np.all((power_w > 0.0) & (power_w >= problem.p_min_w) & (power_w <= problem.p_max_w)):
        raise ValueError("The powers in start must be positive and lie between p_min_w and p_max_w.")
    if not (np.all(bandwidth_hz > 0.0) and bandwidth_hz.sum() <= problem.bandwidth_hz * (1.0 + 1e-12)):
        raise ValueError("The bandwidths in start must be positive and sum to at most bandwidth_hz.")
    return power_w, bandwidth_hz


def planned_from(
    problem: Problem,
    start: str | tuple[ArrayLike, ArrayLike],
    method: Callable[[Problem, Uplink], Allocation],
) -> Allocation:
    """Plan on paper from a start. Raises InfeasibleError if its real rate is too slow even at f_max."""
    if isinstance(start, str) and start == BEST:
        return _from_best_start(problem, method)
    uplink = start_point(problem, start)
    priced(problem, problem.f_max_hz, *uplink)
    return planned_on_paper(problem, lambda paper: method(paper, uplink))


def _from_best_start(problem: Problem, method: Callable[[Problem, Uplink], Allocation]) -> Allocation:
    found = []
    for start in (*BAND_USED, EQUAL_UPLOADS):
        try:
            found.append(planned_from(problem, start, method))
        except InfeasibleError as error:
            refusal = error
    if not found:
        raise refusal
    return min(found, key=lambda allocation: allocation.objective)


def start_within_deadline(problem: Problem) -> Uplink:
    """p_max, with the least bandwidth that meets the deadline and an equal share of what is left."""
    assert problem.deadline_s is not None
    least_hz = least_bandwidth_hz(problem, problem.deadline_s)
    spare_hz = problem.bandwidth_hz - least_hz.sum()
    if spare_hz > 0.0:
        return problem.p_max_w.copy(), least_hz + spare_hz / len(problem)
    # Either the deadline leaves one choice, or this raises with the shortest round and who limits it.
    return problem.p_max_w.copy(), optimal(problem).bandwidth_hz
