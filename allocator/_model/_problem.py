"""One round's allocation problem, checked when it is built."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from allocator._model import _paper
from allocator._model._checks import as_number, as_positive, as_table, out_of_range
from allocator._model._units import Floats

DEVICE_FIELDS = (
    "gain",
    "cycles",
    "payload_bits",
    "f_min_hz",
    "f_max_hz",
    "p_min_w",
    "p_max_w",
    "kappa",
    "device_energy_weight",
)
GAIN, CYCLES, PAYLOAD_BITS, F_MIN, F_MAX, P_MIN, P_MAX, KAPPA, DEVICE_WEIGHT = range(len(DEVICE_FIELDS))

# Only a lower limit may be 0. Its upper limit is in the next row.
_LOWER_LIMITS = (F_MIN, P_MIN)
_LEAST = np.array(
    [[0.0 if row in _LOWER_LIMITS else np.finfo(float).tiny] for row in range(len(DEVICE_FIELDS))]
)


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Minimise w1 sum(u_n E_n) + (1 - w1) T over each device's frequency, power and bandwidth.

    w1 is `energy_weight`, u is `device_energy_weight`, E_n is device n's energy and T is the time of the
    slowest device. Fields of a device take a scalar or an array, and read back as read-only copies.
    `gain` is linear, `cycles` is R_l c_n D_n, and `deadline_s` bounds T. The defaults are the paper's.
    """

    gain: Floats
    cycles: Floats
    payload_bits: Floats
    f_min_hz: Floats
    f_max_hz: Floats
    p_min_w: Floats
    p_max_w: Floats
    kappa: Floats
    device_energy_weight: Floats
    noise_w_per_hz: float
    bandwidth_hz: float
    energy_weight: float
    deadline_s: float | None

    def __init__(
        self,
        *,
        gain: ArrayLike,
        cycles: ArrayLike,
        payload_bits: ArrayLike,
        f_min_hz: ArrayLike = _paper.F_MIN_HZ,
        f_max_hz: ArrayLike = _paper.F_MAX_HZ,
        p_min_w: ArrayLike = _paper.P_MIN_W,
        p_max_w: ArrayLike = _paper.P_MAX_W,
        kappa: ArrayLike = _paper.KAPPA,
        device_energy_weight: ArrayLike = 1.0,
        noise_w_per_hz: float = _paper.NOISE_W_PER_HZ,
        bandwidth_hz: float = _paper.BANDWIDTH_HZ,
        energy_weight: float = _paper.ENERGY_WEIGHT,
        deadline_s: float | None = None,
    ) -> None:
        given = (
            gain,
            cycles,
            payload_bits,
            f_min_hz,
            f_max_hz,
            p_min_w,
            p_max_w,
            kappa,
            device_energy_weight,
        )
        table = as_table(DEVICE_FIELDS, given)
        table.setflags(write=False)
        _check_devices(table)
        energy_weight = as_number("energy_weight", energy_weight)
        if not 0.0 <= energy_weight <= 1.0:
            raise ValueError(
                f"energy_weight is {energy_weight:g}, but must be from 0 (time only) to 1 (energy only)."
            )
        self.__dict__.update(
            {name: table[row] for row, name in enumerate(DEVICE_FIELDS)},
            noise_w_per_hz=as_positive("noise_w_per_hz", noise_w_per_hz),
            bandwidth_hz=as_positive("bandwidth_hz", bandwidth_hz),
            energy_weight=energy_weight,
            deadline_s=None if deadline_s is None else as_positive("deadline_s", deadline_s),
            _rows=table,
        )

    def __len__(self) -> int:
        return len(self.gain)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is built afresh, so that it too is read-only.
        return partial(Problem, **{field.name: getattr(self, field.name) for field in fields(self)}), ()

    @property
    def _table(self) -> Floats:
        """The device fields as the rows of one array, which is how compiled code takes them."""
        table: Floats = self.__dict__["_rows"]
        return table


def _check_devices(table: Floats) -> None:
    # Good input passes in a few array operations, since a whole solve takes only microseconds.
    valid = (table >= _LEAST) & (table < np.inf)
    if np.count_nonzero(valid) < valid.size:
        row, device = map(int, np.argwhere(~valid)[0])
        raise out_of_range(DEVICE_FIELDS[row], table[row, device], device, zero_allowed=_LEAST[row, 0] == 0.0)
    for row in _LOWER_LIMITS:
        crossed = table[row] > table[row + 1]
        if np.count_nonzero(crossed):
            device = int(crossed.argmax())
            low, high = DEVICE_FIELDS[row : row + 2]
            raise ValueError(
                f"{low} of device {device} is {table[row, device]}, above its {high} of "
                f"{table[row + 1, device]}. Lower {low} or raise {high}."
            )
