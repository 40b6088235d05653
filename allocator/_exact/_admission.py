"""What each device needs in order to meet a deadline."""

import math

import numpy as np

from allocator._exact._device import devices_of, floor_s, respond
from allocator._exact._prices import DEVICE_TOLERANCE
from allocator._model._problem import Problem
from allocator._model._units import Floats
from allocator._numerics._jit import entry_point


def least_bandwidth_hz(problem: Problem, round_s: float) -> Floats:
    """The least bandwidth with which each device finishes within `round_s` at f_max and p_max.

    It is infinite where none is enough. A cohort can meet a deadline if these sum to no more than the band.
    """
    if math.isnan(round_s):
        raise ValueError("round_s is NaN. Give the time in seconds.")
    if round_s == math.inf:
        return np.zeros(len(problem))
    return _least_bandwidth_hz(problem._table, problem.noise_w_per_hz, float(round_s))


@entry_point
def _least_bandwidth_hz(table: Floats, noise_w_per_hz: float, round_s: float) -> Floats:
    # A device to which energy is free buys as little bandwidth as it can, at any price.
    devices = devices_of(table, noise_w_per_hz, 0.0)
    least_hz = np.empty(len(devices))
    for n in range(len(devices)):
        slack_s = round_s - floor_s(devices[n])
        if slack_s > 0.0:
            respond(devices[n], 1.0, slack_s, DEVICE_TOLERANCE)
        least_hz[n] = devices[n].bandwidth_hz if slack_s > 0.0 else math.inf
    return least_hz
