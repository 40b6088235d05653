"""Allocate one round for a fleet file, with no model and no training."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from allocator import Allocation, InfeasibleError, Problem, solve
from allocator._internal import (
    CycleSplit,
    Floats,
    _cost,
    _paper,
    dbm_to_w,
    device_costs,
    split_cycles,
    upload_times_s,
)
from fl_sim._base._errors import UserError
from fl_sim._settings._cell import build_method, method_options, problem_options
from fl_sim._settings._fleet import ModelWork, build_fleet
from fl_sim._settings._idle_settings import warn_of_idle_settings
from fl_sim._settings._settings import Settings
from fl_sim._settings._settings_io import DEFAULTS, known_key, settings_from
from strategies import Fleet
from strategies._internal import _keyed_random, draw_cycles_per_sample, problem_fields, quoted

# Any other setting is refused, so that one added later cannot be ignored by mistake.
HONOURED = (
    "seed",
    "data.samples-per-device",
    "fleet.devices",
    "fleet.cycles-per-sample-min",
    "fleet.cycles-per-sample-max",
    "fleet.f-min-ghz",
    "fleet.f-max-ghz",
    "fleet.p-min-dbm",
    "fleet.p-max-dbm",
    "fleet.kappa",
    "fleet.hardware",
    "fleet.cpu-static-w",
    "fleet.radio-circuit-w",
    "fleet.amplifier-efficiency",
    "fleet.base-w",
    "fleet.battery-j",
    "radio.rate-efficiency",
    "radio.max-bits-per-hz",
    "radio.downlink",
    "radio.downlink-power-dbm",
    "fleet.radio-receive-w",
    "allocation.assume",
    "radio.bandwidth-mhz",
    "radio.noise-dbm-per-hz",
    "radio.payload-bits",
    "fleet.shape",
    "fleet.radius-m",
    "fleet.shadowing-db",
    "radio.reference-power-dbm",
    "radio.path-loss-1km-db",
    "radio.path-loss-exponent",
    "train.local-iterations",
    "allocation.method",
    "allocation.energy-weight",
    "allocation.deadline-s",
)
_INSTEAD = {
    "model.": "Give the model's radio.payload-bits and cycles per sample",
    "compression.": "Give the compressed size as radio.payload-bits",
    "fleet.file": "Give the file as the argument",
}
# A value this close to a limit, in relative terms, is at it.
_AT_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class FleetAllocation:
    settings: Settings
    fleet: Fleet
    samples: Floats
    problem: Problem
    allocation: Allocation
    downlink_s: float

    @property
    def energy_j(self) -> float:
        return self.allocation.energy_j + float(self.downlink_energy_j.sum())

    @property
    def time_s(self) -> float:
        return self.allocation.time_s + self.downlink_s

    @property
    def downlink_energy_j(self) -> Floats:
        return (self.fleet.radio_receive_w + self.fleet.base_w) * self.downlink_s

    @cached_property
    def level_splits(self) -> list[CycleSplit | None]:
        """For each device with measured levels, the two that it mixes."""
        pairs = zip(
            self.fleet.cpu_levels or [None] * len(self.fleet), self.allocation.frequency_hz, strict=True
        )
        return [split_cycles(levels, frequency_hz) if levels else None for levels, frequency_hz in pairs]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.fleet.names or tuple(map(str, range(len(self.fleet))))

    @property
    def drawn_cycles(self) -> int:
        """How many devices have their cycles per sample from the settings, and not from the file."""
        chosen = self.settings.fleet
        bounds = (chosen.cycles_per_sample_min, chosen.cycles_per_sample_max)
        drawn = draw_cycles_per_sample(len(self.fleet), self.settings.seed, bounds)
        return int(np.count_nonzero(self.fleet.cycles_per_sample == drawn))

    @cached_property
    def device_costs(self) -> tuple[Floats, Floats]:
        chosen = self.allocation
        energy_j, time_s = device_costs(
            self.problem, chosen.frequency_hz, chosen.power_w, chosen.bandwidth_hz
        )
        return energy_j + self.downlink_energy_j, time_s + self.downlink_s

    @cached_property
    def device_limits(self) -> list[list[str]]:
        """The limits that each device is at."""
        chosen, problem = self.allocation, self.problem
        limits: list[list[str]] = [[] for _ in range(len(problem))]
        for name, values, limit in (
            ("f_min", chosen.frequency_hz, problem.f_min_hz),
            ("f_max", chosen.frequency_hz, problem.f_max_hz),
            ("p_min", chosen.power_w, problem.p_min_w),
            ("p_max", chosen.power_w, problem.p_max_w),
        ):
            for device in np.flatnonzero(_is_at(values, limit)).tolist():
                limits[device].append(name)
        return limits

    @property
    def cell_limits(self) -> list[str]:
        """The shared limits that are used up."""
        chosen, problem = self.allocation, self.problem
        is_at = {
            "bandwidth": _is_at(chosen.bandwidth_hz.sum(), problem.bandwidth_hz),
            "deadline": problem.deadline_s is not None and _is_at(chosen.time_s, problem.deadline_s),
        }
        return [name for name in is_at if is_at[name]]


def allocate_fleet(path: Path | None, overrides: Mapping[str, Any]) -> FleetAllocation:
    settings = _settings(path, overrides)
    fleet = build_fleet(settings, ModelWork())
    samples = fleet.samples
    if samples is None:
        samples = np.full(len(fleet), float(settings.data.samples_per_device or _paper.SAMPLES))
    elif settings.data.samples_per_device is not None:
        raise UserError(f"{path} gives every device's samples. Unset data.samples-per-device.")
    warn_of_idle_settings(settings, fleet)
    problem = Problem(
        gain=fleet.gain,
        cycles=_cost.round_cycles(settings.train.local_iterations, fleet.cycles_per_sample, samples),
        payload_bits=settings.radio.payload_bits or _paper.PAYLOAD_BITS,
        **problem_fields(fleet, np.arange(len(fleet))),
        **problem_options(settings),
    )
    downlink_s = _downlink_s(settings, problem)
    if downlink_s and problem.deadline_s:
        problem = replace(problem, deadline_s=problem.deadline_s - downlink_s)
    try:
        # A random method draws what it would in a run's first round.
        seed = _keyed_random.key(settings.seed, "allocation", 1)
        allocation = solve(problem, build_method(settings), seed=seed, **method_options(settings))
    except InfeasibleError as error:
        message = str(error).replace(f"device {error.device}.", f"device {_label(fleet, error.device)}.")
        after = f"The broadcast takes the round's first {downlink_s:.6g} s. " if downlink_s else ""
        raise UserError(after + message) from error
    result = FleetAllocation(settings, fleet, samples, problem, allocation, downlink_s)
    _warn_of_batteries(result)
    return result


def _downlink_s(settings: Settings, problem: Problem) -> float:
    """The broadcast of a model as large as the upload, to the weakest device."""
    if not settings.radio.downlink:
        return 0.0
    power_w = np.full(len(problem), dbm_to_w(settings.radio.downlink_power_dbm))
    time_s = float(upload_times_s(problem, power_w, problem.bandwidth_hz).max())
    if time_s >= (problem.deadline_s or np.inf):
        raise UserError(f"The broadcast alone takes {time_s:.6g} s. Raise allocation.deadline-s above that.")
    return time_s


def _settings(path: Path | None, overrides: Mapping[str, Any]) -> Settings:
    values = {known_key(key): value for key, value in overrides.items()}
    for key in values:
        if (
            key not in HONOURED
            and not key.startswith("allocation.options.")
            and str(values[key]).lower() != str(DEFAULTS.get(key, "")).lower()
        ):
            instead = next((text for start, text in _INSTEAD.items() if key.startswith(start)), "Unset it")
            raise UserError(
                f"allocate cannot honour {key}: it prices one round at the mean gains, with every device and "
                f"no model. {instead}, or use `fl-sim run{f' --set fleet.file={path}' if path else ''}`."
            )
    return settings_from(values | {"fleet.file": path})


def _warn_of_batteries(result: FleetAllocation) -> None:
    energy_j, battery_j = result.device_costs[0], result.fleet.battery_j
    short = np.flatnonzero(energy_j > battery_j)
    if short.size:
        first = int(short[0])
        others = f" The same goes for {short.size - 1:,} more." if short.size > 1 else ""
        warnings.warn(
            f"Device {_label(result.fleet, first)} needs {energy_j[first]:.3g} J for the round, and its "
            f"battery holds {battery_j[first]:.3g} J.{others} Batteries do not limit the allocation.",
            stacklevel=1,
        )


def _label(fleet: Fleet, device: int) -> str:
    return quoted(fleet.names[device]) if fleet.names else str(device)


def _is_at(value: Any, limit: Any) -> Any:
    return np.abs(value - limit) <= _AT_LIMIT * limit
