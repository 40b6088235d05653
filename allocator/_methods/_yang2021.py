"""Scheme 1 of Zhou et al.: our reconstruction of Algorithm 3 of Yang et al. (IEEE TWC 2021)."""

import numpy as np
from numpy.typing import ArrayLike

from allocator._methods._start_points import Uplink, planned_from
from allocator._methods._zhou_subproblem1 import best_frequencies
from allocator._methods._zhou_theorem2 import has_spare_band, links_for, solve_fixed_point
from allocator._model._allocation import Allocation, priced, upload_times_s
from allocator._model._problem import Problem


def yang2021(problem: Problem, *, start: str | tuple[ArrayLike, ArrayLike] = "half-band") -> Allocation:
    """Keep the start's upload times, compute in the time left, and share the band for least energy.

    The scheme knows no p_min: a device that would fall below it is raised to it, and finishes early.
    """
    return planned_from(problem, start, _plan)


def _plan(problem: Problem, uplink: Uplink) -> Allocation:
    power_w, bandwidth_hz = uplink
    upload_s = upload_times_s(problem, *uplink)
    frequency_hz, _ = best_frequencies(problem, upload_s)
    links = links_for(problem, upload_s, np.zeros(len(problem)), bandwidth_hz)
    if has_spare_band(links):
        power_w, bandwidth_hz = solve_fixed_point(links, problem.device_energy_weight)
    return priced(problem, frequency_hz, np.maximum(power_w, problem.p_min_w), bandwidth_hz)
