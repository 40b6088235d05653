"""One round's allocation problem, checked when it is built."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from allocator import _paper
from allocator._units import Floats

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


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Minimise w1 sum(u_n E_n) + (1 - w1) T over each device's frequency, power and bandwidth.

    w1 is `energy_weight`, u is `device_energy_weight`, E_n is device n's energy and T is the time of the
    slowest device. Fields of a device take a scalar or an array, and read back as arrays of one length.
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
        columns = np.broadcast_arrays(*(np.array(value, dtype=float, ndmin=1) for value in given))
        self.__dict__.update(
            zip(DEVICE_FIELDS, (np.array(column) for column in columns), strict=True),
            noise_w_per_hz=float(noise_w_per_hz),
            bandwidth_hz=float(bandwidth_hz),
            energy_weight=float(energy_weight),
            deadline_s=None if deadline_s is None else float(deadline_s),
        )

    def __len__(self) -> int:
        return len(self.gain)
