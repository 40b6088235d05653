"""Algorithm 2 of Zhou et al. (ICDCS 2022): alternate between the frequencies and the uplink."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from allocator._methods._on_paper import planned_on_paper
from allocator._methods._start_points import (
    BAND_USED,
    Uplink,
    planned_from,
    start_point,
    start_within_deadline,
)
from allocator._methods._zhou_subproblem1 import best_frequencies
from allocator._methods._zhou_subproblem2 import best_uplink
from allocator._model._allocation import Allocation, InfeasibleError, priced, upload_times_s
from allocator._model._problem import Problem


def zhou2022(
    problem: Problem,
    *,
    start: str | tuple[ArrayLike, ArrayLike] | None = None,
    max_iterations: int = 20,
    tolerance: float = 1e-4,
) -> Allocation:
    """The published method. It stops near its start, so by default it tries both named starts.

    `max_iterations` and `tolerance` are the paper's K and epsilon_0, here a relative change.
    """
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise ValueError(f"max_iterations must be a whole number of at least 1, not {max_iterations!r}.")
    if not isinstance(tolerance, int | float) or not tolerance >= 0.0:
        raise ValueError(f"tolerance must be a number of at least 0, not {tolerance!r}.")
    if start is not None:
        return planned_from(
            problem, start, partial(_alternate, max_iterations=max_iterations, tolerance=tolerance)
        )
    return planned_on_paper(problem, partial(_best_start, max_iterations=max_iterations, tolerance=tolerance))


def _best_start(problem: Problem, max_iterations: int, tolerance: float) -> Allocation:
    found = []
    for name in BAND_USED:
        with suppress(InfeasibleError):
            found.append(_alternate(problem, start_point(problem, name), max_iterations, tolerance))
    if not found:
        return _alternate(problem, start_within_deadline(problem), max_iterations, tolerance)
    return min(found, key=lambda allocation: allocation.objective)


def _alternate(problem: Problem, uplink: Uplink, max_iterations: int, tolerance: float) -> Allocation:
    iterates = [priced(problem, problem.f_max_hz, *uplink)]
    searches = []
    for _ in range(max_iterations):
        frequency_hz, round_s = best_frequencies(problem, upload_times_s(problem, *uplink))
        searches.append(best_uplink(problem, frequency_hz, round_s, uplink))
        uplink = searches[-1].uplink
        iterates.append(priced(problem, frequency_hz, *uplink))
        if _change(*iterates[-2:]) <= tolerance:
            break
    history = {
        "objective": [iterate.objective for iterate in iterates],
        "energy_j": [iterate.energy_j for iterate in iterates],
        "time_s": [iterate.time_s for iterate in iterates],
        "stalled": [False, *(search.stalled for search in searches)],
        "inner_iteration": [k for k, search in enumerate(searches, 1) for _ in search.residuals],
        "inner_residual": [value for search in searches for value in search.residuals],
        "inner_energy_j": [value for search in searches for value in search.energies_j],
    }
    return replace(iterates[-1], history={name: np.array(row, dtype=float) for name, row in history.items()})


def _change(old: Allocation, new: Allocation) -> float:
    ratios = (
        new.frequency_hz / old.frequency_hz,
        new.power_w / old.power_w,
        new.bandwidth_hz / old.bandwidth_hz,
    )
    return float(np.abs(np.array(ratios) - 1.0).max())
