"""Read and change single devices of a fleet, for the code that runs rounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from allocator._internal import CpuLevels, Ints
from strategies._cell._fleet import COLUMNS, LIMITS, Fleet
from strategies._cell._fleet_hardware import DRAWS, PAPER_FIELDS, FleetHardware, value_on
from strategies._files._hardware._measured import Hardware

_PROBLEM_DRAWS = {name: value for name, value in DRAWS.items() if name != "radio_receive_w"}
_CPU_RANGE = ("f_min_hz", "f_max_hz")


def problem_fields(fleet: Fleet, devices: Ints) -> dict[str, Any]:
    """The arguments of `Problem` that describe these devices. For the paper's devices, only `LIMITS`."""
    fields: dict[str, Any] = {name: getattr(fleet, name)[devices] for name in LIMITS}
    for name, on_paper in _PROBLEM_DRAWS.items():
        values = getattr(fleet, name)[devices]
        if np.count_nonzero(values != on_paper):
            fields[name] = values
    if fleet.cpu_levels is not None:
        fields["cpu_levels"] = fleet.cpu_levels[devices]
    return fields


def cost_model(fleet: Fleet) -> str:
    """One of paper, phones and measured (from files). Several, or one with changed costs, are mixed."""
    hardware = fleet.hardware
    names, levels = hardware.cost_models(), hardware.cpu_levels()
    has_own_levels = fleet.cpu_levels != levels if names != ["paper"] else fleet.cpu_levels is not None
    has_own_draws = any((getattr(fleet, name) != hardware.column(name)).any() for name in DRAWS)
    return "mixed" if len(names) > 1 or has_own_levels or has_own_draws else names[0]


def update_device(
    fleet: Fleet, device: int, fields: Mapping[str, Any], hardware: Hardware | None = None
) -> Fleet:
    """Change one device in place, and return it as a fleet of one. A ValueError leaves it as it was.

    `fields` are arguments of `Fleet`. New `hardware` replaces the CPU's levels, and each field that the old
    hardware had decided. A value that the fleet was given stays, unless `fields` gives it too.
    """
    old = fleet.hardware.kinds[fleet.hardware.index[device]]
    levels = None if fleet.cpu_levels is None else fleet.cpu_levels[device]
    given = {name: getattr(fleet, name)[device] for name in COLUMNS}
    for name in PAPER_FIELDS:
        if given[name] == value_on(old, name) or (levels and name in _CPU_RANGE):
            del given[name]
    given |= fields
    if hardware is not None:
        levels = hardware.cpu_levels
    own = FleetHardware((hardware or old,), np.zeros(1, np.int64))
    checked = Fleet(**given, cpu_levels=levels, hardware=own, _first_device=device)
    for name in COLUMNS:
        getattr(fleet, name)[device] = getattr(checked, name)[0]
    if hardware is not None:
        all_levels = CpuLevels.of(fleet.cpu_levels, len(fleet)).with_table(device, levels)
        _set_hardware(fleet, fleet.hardware.with_devices([(np.array([device]), own)]), all_levels)
    return checked


def copy_first_devices(source: Fleet, target: Fleet) -> None:
    """Make the first devices of a larger fleet those of `source`, in place."""
    size = len(source)
    for name in COLUMNS:
        getattr(target, name)[:size] = getattr(source, name)
    levels = None
    if source.cpu_levels is not None or target.cpu_levels is not None:
        first, rest = (CpuLevels.of(fleet.cpu_levels, len(fleet)) for fleet in (source, target))
        levels = CpuLevels.of([*first, *rest[size:]])
    _set_hardware(target, target.hardware.with_devices([(np.arange(size), source.hardware)]), levels)


def _set_hardware(fleet: Fleet, hardware: FleetHardware, levels: CpuLevels | None) -> None:
    has_levels = levels is not None and levels.has_table.any()
    fleet.__dict__.update(hardware=hardware, cpu_levels=levels if has_levels else None)
