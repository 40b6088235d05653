"""Which hardware each device of a fleet has, and the fields that follow from it."""

import os
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from allocator._internal import CpuLevels, Floats, Ints, _paper
from strategies._cell._phones import PHONES, draw_phones
from strategies._files._fleet_file import hardware_choice, hardware_groups, hardware_paths, warn_of_overridden
from strategies._files._hardware._file import HardwareFile, built_in_name
from strategies._files._hardware._measured import Hardware
from strategies._files._table import Mask, Table
from strategies._files._text import FilePath

PAPER = Hardware("paper")
# The fields that real devices add, with the values that they have in the paper's model.
DRAWS = {
    "cpu_static_w": 0.0,
    "radio_circuit_w": 0.0,
    "amplifier_efficiency": 1.0,
    "base_w": 0.0,
    "radio_receive_w": 0.0,
}
PAPER_FIELDS = {
    "f_min_hz": _paper.F_MIN_HZ,
    "f_max_hz": _paper.F_MAX_HZ,
    "p_min_w": _paper.P_MIN_W,
    "p_max_w": _paper.P_MAX_W,
    "kappa": _paper.KAPPA,
    **DRAWS,
}


@dataclass(frozen=True, eq=False, repr=False)
class FleetHardware:
    """Device n is of the kind `kinds[index[n]]`. It never changes, so copies of a fleet share it."""

    kinds: tuple[Hardware, ...]
    index: Ints

    @classmethod
    def of(cls, choice: "HardwareChoice", devices: int, seed: int) -> "FleetHardware":
        """The same choice for all devices."""
        if isinstance(choice, FleetHardware):
            return choice.resized(devices)
        return cls.drawn(choice, np.arange(devices), seed)

    @classmethod
    def drawn(cls, choice: FilePath, devices: Ints, seed: int) -> "FleetHardware":
        """The hardware of these devices alone."""
        kinds = kinds_of(choice)
        return cls(kinds, draw_phones(devices, seed) if kinds is PHONES else np.zeros_like(devices))

    def resized(self, devices: int) -> "FleetHardware":
        if len(self.index) == devices:
            return self
        if len(self.kinds) > 1:
            raise ValueError(
                f"The hardware is that of {len(self.index)} devices, and the fleet has {devices}. "
                "Build a new Fleet in place of changing the size of this one."
            )
        return FleetHardware(self.kinds, np.zeros(devices, np.int64))

    def with_devices(self, changes: Iterable[tuple[Ints, "FleetHardware"]]) -> "FleetHardware":
        """A copy in which each group of devices has other hardware, given for that group alone."""
        kinds, index = list(self.kinds), self.index.copy()
        for devices, other in changes:
            kinds += [kind for kind in other.kinds if kind not in kinds]
            index[devices] = np.array([kinds.index(kind) for kind in other.kinds])[other.index]
        return FleetHardware(tuple(kinds), index)

    def column(self, name: str) -> Floats:
        """A field of `PAPER_FIELDS` for each device, if nobody gives it."""
        return np.array([value_on(kind, name) for kind in self.kinds])[self.index]

    def decides(self, given: Container[str]) -> dict[str, Mask]:
        """Where real hardware decides each field that is not `given`, by stating it or by leaving it out."""
        is_real = np.array([kind != PAPER for kind in self.kinds])[self.index]
        masks = dict.fromkeys(("f_min_hz", "f_max_hz", "kappa", *DRAWS), is_real)
        masks["p_max_w"] = self.column("p_max_w") != _paper.P_MAX_W
        return {name: mask for name, mask in masks.items() if name not in given}

    def cpu_levels(self) -> CpuLevels | None:
        if not any(kind.cpu_levels for kind in self.kinds):
            return None
        by_kind = CpuLevels.of([kind.cpu_levels for kind in self.kinds])
        return by_kind[self.index]

    def cost_models(self) -> list[str]:
        return sorted({self.kinds[place].cost_model for place in np.flatnonzero(np.bincount(self.index))})

    def __repr__(self) -> str:
        return f"<hardware: {', '.join(self.cost_models())}>"


HardwareChoice = FilePath | FleetHardware


def kinds_of(choice: FilePath) -> tuple[Hardware, ...]:
    """The kinds of device that a name or a file stands for."""
    if not isinstance(choice, str | os.PathLike) or not os.fspath(choice):
        raise ValueError(f"hardware is {choice!r}. Give 'paper', 'phones' or the path of a file.")
    if name := built_in_name(choice):
        return PHONES if name == "phones" else (PAPER,)
    file = HardwareFile.named(choice)
    if not os.path.lexists(file.path):
        raise ValueError(f"There is no hardware file {file.path}. Give 'paper', 'phones' or a file's path.")
    return (file.read(),)


def hardware_of_table(
    table: Table, default: HardwareChoice, seed: int, paths: Mapping[str, Path] | None
) -> FleetHardware:
    """The hardware of a fleet file's devices. `paths` says where some of its files are, if not beside it."""
    paths, changes = hardware_paths(table) | dict(paths or {}), []
    for cell, devices in hardware_groups(table).items():
        try:
            changes.append((devices, FleetHardware.drawn(hardware_choice(cell, paths), devices, seed)))
        except ValueError as error:
            raise ValueError(f"{table.describe('hardware', int(devices[0]))}. {error}") from None
    if default != "paper":
        warn_of_overridden(table, ["hardware"])
    return FleetHardware.of(default, len(table), seed).with_devices(changes)


def value_on(kind: Hardware, name: str) -> float:
    """A field of `PAPER_FIELDS` on this hardware: its own value, or else the paper's."""
    if kind.cpu_levels and name in ("f_min_hz", "f_max_hz"):
        return kind.cpu_levels[0 if name == "f_min_hz" else -1][0]
    return kind.fields.get(name, PAPER_FIELDS[name])


def warn_of_idle_fields(given: Mapping[str, Any], levels: CpuLevels | None, first_device: int = 0) -> None:
    """Say so where a device's CPU levels take the place of a value that somebody gave."""
    if levels is None:
        return
    slowest_hz, fastest_hz = levels.limits_hz(np.nan, np.nan)
    limit = "Its levels set its range of frequencies. Leave the value out, or give other levels."
    kappa = "Its levels set its energy, and kappa only guides methods that plan with the paper's model."
    for name, usual, advice in (
        ("f_min_hz", slowest_hz, limit),
        ("f_max_hz", fastest_hz, limit),
        ("kappa", _paper.KAPPA, kappa),
    ):
        if name in given:
            values = np.broadcast_to(np.asarray(given[name], dtype=float), len(levels))
            for device in np.flatnonzero(levels.has_table & (values != usual))[:1]:
                warnings.warn(
                    f"{name} of device {first_device + device} is {values[device]:g}, but that device has "
                    f"measured CPU levels. {advice}",
                    stacklevel=1,
                )
