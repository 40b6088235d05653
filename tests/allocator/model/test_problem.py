import copy
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest

from allocator import Problem
from allocator._model._problem import DEVICE_FIELDS

GOOD = {"gain": [1e-10, 1e-11, 1e-12], "cycles": 1e8, "payload_bits": 28100}


@pytest.mark.parametrize("field", DEVICE_FIELDS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -1.0, 0.0, None, "3", 1j])
def test_a_bad_entry_names_its_field_and_device(field, value):
    column = getattr(Problem(**GOOD), field).tolist()
    column[1] = value
    if value == 0 and field in ("f_min_hz", "p_min_w", "cpu_static_w", "radio_circuit_w", "base_w"):
        assert getattr(Problem(**GOOD | {field: column}), field)[1] == 0
    else:
        with pytest.raises(ValueError, match=f"^{field} of device 1 is "):
            Problem(**GOOD | {field: column})


@pytest.mark.parametrize("field", ["noise_w_per_hz", "bandwidth_hz", "energy_weight", "deadline_s"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1, "1", True, [0.5, 0.5], 10**400])
def test_a_bad_scalar_names_its_field(field, value):
    with pytest.raises(ValueError, match=f"^{field} is "):
        Problem(**GOOD | {field: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain": [1e-10, -110]}, "gain of device 1 is -110.*looks like dB"),
        ({"p_max_w": -3}, "looks like dBm"),
        ({"noise_w_per_hz": -174}, "looks like dBm/Hz"),
        ({"f_min_hz": [0, 0, 3e9]}, "f_min_hz of device 2 is .* above its f_max_hz"),
        ({"p_max_w": [1, 1e-4, 1]}, "p_min_w of device 1 is .* above its p_max_w"),
        ({"gain": []}, "gain is empty"),
        ({"cycles": [1e8, 1e8]}, "cycles has length 2, but gain has length 3"),
        ({"cycles": [1e8]}, "cycles has length 1, but gain has length 3"),
        ({"gain": np.ones((3, 1))}, r"gain has shape \(3, 1\)"),
        ({"gain": [1e-10, [1e-10, 1e-10]]}, "gain of device 1 is .* one real number"),
        ({"gain": "1e-10"}, "gain is '1e-10'"),
        ({"gain": None}, "gain is None"),
        ({"gain": np.array([True, True])}, "gain of device 0 is True"),
        ({"gain": np.ma.array([1e-10, 1e-10], mask=[0, 1])}, "gain of device 1 is masked"),
        ({"energy_weight": 1.5}, "from 0 .* to 1"),
        ({"deadline_s": 0}, "None for no deadline"),
        ({"bandwidth_hz": 0}, "bandwidth_hz is 0"),
    ],
)
def test_says_what_is_wrong(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem(**GOOD | changes)


@pytest.mark.parametrize(
    "kind", [list, tuple, np.float32, np.int64, pd.Series, lambda v: np.array(v, object)]
)
def test_takes_any_sequence_of_numbers(kind):
    problem = Problem(gain=np.float64(1e-10), cycles=kind([1024, 2048]), payload_bits=np.int32(8))
    assert problem.cycles.dtype == np.float64
    assert problem.cycles.tolist() == [1024, 2048]
    assert problem.payload_bits.tolist() == [8, 8]


def test_cannot_be_changed_once_built():
    gain = np.array(GOOD["gain"])
    problem = Problem(**GOOD | {"gain": gain})
    gain[0] = -1
    for same in (problem, copy.deepcopy(problem)):
        assert same.gain.tolist() == GOOD["gain"]
        with pytest.raises(ValueError, match="read-only"):
            same.gain[0] = -1
        with pytest.raises(FrozenInstanceError):
            same.energy_weight = 2


def test_replace_keeps_the_rest_and_checks_again():
    problem = Problem(**GOOD, deadline_s=2)
    changed = replace(problem, cycles=5e7)
    assert (changed.cycles.tolist(), changed.gain.tolist(), changed.deadline_s) == (
        [5e7] * 3,
        GOOD["gain"],
        2,
    )
    with pytest.raises(ValueError, match="cycles of device 0"):
        replace(problem, cycles=-1)
