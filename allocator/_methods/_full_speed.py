"""The reference that optimises nothing."""

import numpy as np

from allocator._model._allocation import Allocation, priced
from allocator._model._problem import Problem


def full_speed(problem: Problem) -> Allocation:
    """Every device at f_max and p_max, on an equal share of the band."""
    share_hz = np.full(len(problem), problem.bandwidth_hz / len(problem))
    return priced(problem, problem.f_max_hz.copy(), problem.p_max_w.copy(), share_hz)
