"""What each device needs in order to meet a deadline."""

import math

import numpy as np

from allocator._exact._device import devices_of, floor_s, respond
from allocator._exact._prices import DEVICE_TOLERANCE
from allocator._model import _cost
from allocator._model._problem import PAYLOAD_BITS, Problem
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
    table = problem._table
    if problem.rate_efficiency < 1.0:  # a share of Shannon's rate acts as a larger upload
        table = table.copy()
        table[PAYLOAD_BITS] /= problem.rate_efficiency
        table.setflags(write=False)
    least_hz = _least_bandwidth_hz(table, problem.noise_w_per_hz, float(round_s))
    if problem.max_bits_per_hz is not None:
        upload_s = np.maximum(round_s - _cost.compute_time_s(problem.cycles, problem.f_max_hz), 0.0)
        with np.errstate(divide="ignore"):
            least_hz = np.maximum(least_hz, problem.payload_bits / (problem.max_bits_per_hz * upload_s))
    return least_hz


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
