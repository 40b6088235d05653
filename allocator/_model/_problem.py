"""One round's allocation problem, checked when it is built."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from allocator._model import _paper
from allocator._model._checks import above_one, as_efficiency, as_number, as_positive, as_table, out_of_range
from allocator._model._cpu_levels import CpuLevels, is_one_table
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
    "cpu_static_w",
    "radio_circuit_w",
    "amplifier_efficiency",
    "base_w",
)
GAIN, CYCLES, PAYLOAD_BITS, F_MIN, F_MAX, P_MIN, P_MAX, KAPPA, DEVICE_WEIGHT = range(9)
CPU_STATIC, RADIO_CIRCUIT, AMPLIFIER, BASE = range(9, len(DEVICE_FIELDS))

# What the last four rows hold in the paper's model.
_PAPER_DRAWS = (0.0, 0.0, 1.0, 0.0)
# Each lower limit's upper limit is in the next row.
_LOWER_LIMITS = (F_MIN, P_MIN)
_MAY_BE_ZERO = (*_LOWER_LIMITS, CPU_STATIC, RADIO_CIRCUIT, BASE)
_LEAST = np.array(
    [[0.0 if row in _MAY_BE_ZERO else np.finfo(float).tiny] for row in range(len(DEVICE_FIELDS))]
)


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """One round: choose each device's CPU frequency f, transmit power p and bandwidth B.

    With the defaults, this is the model of Zhou, Zhao, Han and Guet (ICDCS 2022), equations (1) to (7).
    The arguments from `cpu_levels` on describe real devices::

        minimise     w1 sum(u E) + (1 - w1) T
        subject to   C / f + t <= T <= deadline,   sum(B) <= W,   and the limits on f and p

        t = d / (B min(alpha log2(1 + g p / (N0 B)), m))
        E = C c(f) + Ps C / f + (p / eta + Pc) t + Pb T

    c(f) is kappa f^2 or, with `cpu_levels`, the energy per cycle of the cheapest mix of two levels that
    averages f. An argument of shape (N,) also takes one number for all N devices, and reads back as a
    read-only array. Make a variant with `dataclasses.replace`.

    Args:
        gain: g, the linear channel gain (not dB). Shape (N,).
        cycles: C, the CPU cycles of the round: local iterations x cycles per sample x samples. Shape (N,).
        payload_bits: d, the size of the upload in bits. Shape (N,).
        f_min_hz: The lowest frequency in Hz, which may be 0. Shape (N,).
        f_max_hz: The highest frequency in Hz. Shape (N,).
        p_min_w: The lowest radiated power in W, which may be 0. Shape (N,).
        p_max_w: The highest radiated power in W. Shape (N,).
        kappa: The switched capacitance, in J per cycle per Hz^2. Shape (N,).
        device_energy_weight: u, how much the device's energy counts. Shape (N,).
        noise_w_per_hz: N0, the noise density in W/Hz.
        bandwidth_hz: W, the whole band in Hz.
        energy_weight: w1, from 0 (only time counts) to 1 (only energy counts).
        deadline_s: The limit on the round time T in seconds, or None.
        cpu_levels: For each device, a table of rows (frequency in Hz, power in W) of shape (levels, 2), or
            None. One table serves all devices. A table replaces its device's `kappa`, `f_min_hz` and
            `f_max_hz`, and the two limits read back as its range.
        cpu_static_w: Ps, drawn while computing on top of either CPU model, in W. Shape (N,).
        radio_circuit_w: Pc, drawn while uploading, in W. Shape (N,).
        amplifier_efficiency: eta, radiated over drawn power, above 0 and at most 1. Shape (N,).
        base_w: Pb, drawn for the whole round, also while waiting, in W. Shape (N,).
        rate_efficiency: alpha, the share of Shannon's rate that the cell reaches, above 0 and at most 1.
        max_bits_per_hz: m, the best modulation's efficiency in bit/s/Hz, or None for no cap.

    Raises:
        ValueError: An argument is invalid. The message names it, and the device counted from 0.

    Example:
        >>> from allocator import Problem
        >>> phone = [(0.6e9, 0.09), (1.2e9, 0.22), (2.4e9, 0.95)]
        >>> problem = Problem(gain=[1e-10, 3e-12], cycles=1e8, payload_bits=28_100, cpu_levels=[phone, None])
        >>> len(problem), problem.f_max_hz.tolist()
        (2, [2400000000.0, 2000000000.0])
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
    cpu_levels: CpuLevels | None
    cpu_static_w: Floats
    radio_circuit_w: Floats
    amplifier_efficiency: Floats
    base_w: Floats
    rate_efficiency: float
    max_bits_per_hz: float | None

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
        cpu_levels: Sequence[Any] | np.ndarray[Any, Any] | None = None,
        cpu_static_w: ArrayLike = 0.0,
        radio_circuit_w: ArrayLike = 0.0,
        amplifier_efficiency: ArrayLike = 1.0,
        base_w: ArrayLike = 0.0,
        rate_efficiency: float = 1.0,
        max_bits_per_hz: float | None = None,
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
            cpu_static_w,
            radio_circuit_w,
            amplifier_efficiency,
            base_w,
        )
        if cpu_levels is None:
            table, levels = as_table(DEVICE_FIELDS, given), None
        else:
            table, levels = _with_levels(given, cpu_levels)
        table.setflags(write=False)
        _check_devices(table)
        has_draws = _has_draws(given, table)
        if has_draws and table[AMPLIFIER].max() > 1.0:
            device = int(table[AMPLIFIER].argmax())
            raise above_one("amplifier_efficiency", table[AMPLIFIER, device], device)
        rate_efficiency = as_efficiency("rate_efficiency", rate_efficiency)
        if max_bits_per_hz is not None:
            max_bits_per_hz = as_positive("max_bits_per_hz", max_bits_per_hz)
        energy_weight = as_number("energy_weight", energy_weight)
        if not 0.0 <= energy_weight <= 1.0:
            raise ValueError(
                f"energy_weight is {energy_weight:g}, but must be from 0 (time only) to 1 (energy only)."
            )
        self.__dict__.update(
            zip(DEVICE_FIELDS, table, strict=False),
            noise_w_per_hz=as_positive("noise_w_per_hz", noise_w_per_hz),
            bandwidth_hz=as_positive("bandwidth_hz", bandwidth_hz),
            energy_weight=energy_weight,
            deadline_s=None if deadline_s is None else as_positive("deadline_s", deadline_s),
            cpu_levels=levels,
            rate_efficiency=rate_efficiency,
            max_bits_per_hz=max_bits_per_hz,
            _rows=table,
            _real=has_draws or levels is not None or rate_efficiency < 1.0 or max_bits_per_hz is not None,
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

    @property
    def _is_real(self) -> bool:
        """Whether any field departs from the paper's model."""
        is_real: bool = self.__dict__["_real"]
        return is_real


def on_paper(problem: Problem) -> Problem:
    """The problem as the paper's model sees it. Each device keeps its real range of frequencies."""
    if not problem._is_real:
        return problem
    draws: dict[str, Any] = dict(zip(DEVICE_FIELDS[CPU_STATIC:], _PAPER_DRAWS, strict=True))
    return replace(problem, cpu_levels=None, rate_efficiency=1.0, max_bits_per_hz=None, **draws)


def _with_levels(given: Sequence[Any], cpu_levels: Any) -> tuple[Floats, CpuLevels | None]:
    """The device fields with each table's range as its limits on f, and the levels if any device has some."""
    if is_one_table(cpu_levels):
        table = as_table(DEVICE_FIELDS, given)
        levels = CpuLevels.of(cpu_levels, table.shape[1])
    else:
        levels = CpuLevels.of(cpu_levels)
        if not len(levels):
            raise ValueError("cpu_levels is empty. Give at least one device.")
        table = as_table(DEVICE_FIELDS, given, len(levels), "cpu_levels")
    if not np.count_nonzero(levels.has_table):
        return table, None
    table[F_MIN], table[F_MAX] = levels.limits_hz(table[F_MIN], table[F_MAX])
    return table, levels


def _has_draws(given: tuple[Any, ...], table: Floats) -> bool:
    draws = given[CPU_STATIC:]
    if set(map(type, draws)) == {float}:
        return draws != _PAPER_DRAWS
    return bool(np.count_nonzero(table[CPU_STATIC:].T != _PAPER_DRAWS))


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
