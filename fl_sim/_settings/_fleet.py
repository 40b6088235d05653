"""Build the plug-in's fleet from settings. Needs no torch."""

import dataclasses
import hashlib
import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from allocator._internal import _paper, dbm_to_w, w_to_dbm
from fl_sim._base._errors import UserError
from fl_sim._settings._settings import FleetSettings, Settings
from fl_sim._settings._trace import logged_devices
from strategies import Fleet
from strategies._internal import (
    DRAWS,
    REFERENCE_FLOPS_PER_SAMPLE,
    CyclesBasis,
    DrawnPositionsWarning,
    HardwareFile,
    _keyed_random,
    built_in_name,
    draw_cycles_per_sample,
    hardware_files,
)

# Beside a run's copy of its fleet file are the copies of the hardware files that it names.
_HARDWARE_COPIES = "fleet-hardware"


@dataclass(frozen=True)
class ModelWork:
    """A model's counted FLOPs for one sample: of a training step, and of its forward pass alone."""

    flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE
    forward_flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE / 2


def build_fleet(settings: Settings, work: ModelWork) -> Fleet:
    """The devices. `samples` is set only if a fleet file gives it."""
    chosen = settings.fleet
    scale = work.flops_per_sample / REFERENCE_FLOPS_PER_SAMPLE
    common: dict[str, Any] = {
        "seed": settings.seed,
        "radius_m": chosen.radius_m,
        "shape": chosen.shape,
        "shadowing_db": chosen.shadowing_db,
        "cycles_per_sample": (chosen.cycles_per_sample_min * scale, chosen.cycles_per_sample_max * scale),
        "hardware": chosen.hardware,
        "path_loss_1km_db": settings.radio.path_loss_1km_db,
        "path_loss_exponent": settings.radio.path_loss_exponent,
        **_limits(chosen),
        "battery_j": chosen.battery_j or math.inf,
    }
    if chosen.file is None:
        fleet = Fleet.random(**_size_and_names(settings), **common)
    else:
        with warnings.catch_warnings() if settings.radio.trace else nullcontext():
            if settings.radio.trace:  # which gives every gain
                warnings.simplefilter("ignore", DrawnPositionsWarning)
            fleet = Fleet.from_csv(
                chosen.file,
                reference_power_dbm=settings.radio.reference_power_dbm,
                _hardware_paths=files_named_in(chosen.file),
                **common,
            )
        if chosen.devices not in (None, len(fleet)):
            raise UserError(
                f"fleet.devices is {chosen.devices}, but {chosen.file} has {len(fleet)}. Unset it."
            )
    if chosen.speed_m_per_round and fleet.position_m is None:
        raise UserError(
            f"Devices cannot move, since {chosen.file} has no distance_m. Add it, or unset the speed."
        )
    if chosen.battery_spread:
        draw = _keyed_random.uniform(settings.seed, "battery", 0, np.arange(len(fleet)))
        fleet = dataclasses.replace(
            fleet, battery_j=fleet.battery_j * (1 + chosen.battery_spread * (2 * draw - 1))
        )
    drawn = draw_cycles_per_sample(len(fleet), settings.seed, common["cycles_per_sample"])
    return dataclasses.replace(
        fleet, _cycles_basis=CyclesBasis(drawn, work.flops_per_sample, is_counted=True)
    )


def _size_and_names(settings: Settings) -> dict[str, Any]:
    """A trace gives both, unless it only numbers its devices from 0."""
    if settings.radio.trace is None:
        return {"devices": settings.fleet.devices or _paper.DEVICES}
    labels = logged_devices(settings.radio)
    is_numbered = all(map(str.isdecimal, labels)) and not labels[0].strip("0")
    devices = settings.fleet.devices or (
        len({label.lstrip("0") for label in labels}) if is_numbered else len(labels)
    )
    if devices > len(labels):
        raise UserError(
            f"fleet.devices is {devices}, but {settings.radio.trace} has logs of {len(labels)}. "
            "Unset it, or add logs."
        )
    return {"devices": devices, "names": None if is_numbered else labels[:devices]}


def has_placed_devices(settings: Settings, fleet: Fleet) -> bool:
    """Whether a fleet file says where they are, or what their gains are."""
    chosen = settings.fleet
    if chosen.file is None or fleet.position_m is None:
        return chosen.file is not None
    drawn = Fleet.random(len(fleet), seed=settings.seed, radius_m=chosen.radius_m, shape=chosen.shape)
    return not np.array_equal(fleet.position_m, np.asarray(drawn.position_m))


def own_p_max_dbm(fleet: Fleet) -> float | None:
    """The highest power of the fleet's hardware, if that is the same for all devices."""
    limits_w = np.unique(fleet.hardware.column("p_max_w"))
    return round(float(w_to_dbm(limits_w[0])), 9) if len(limits_w) == 1 else None


def hardware_file(chosen: FleetSettings) -> HardwareFile | None:
    return None if built_in_name(chosen.hardware) else HardwareFile.named(chosen.hardware)


def files_named_in(fleet_file: Path) -> dict[str, Path]:
    """The hardware files of a fleet file, by their names there. A run's own copies come first."""
    return {
        name: copy if (copy := hardware_copy(fleet_file, name)).is_file() else path
        for name, path in hardware_files(fleet_file).items()
    }


def hardware_copy(fleet_file: Path, name: str) -> Path:
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]
    return fleet_file.parent / _HARDWARE_COPIES / f"{digest}-{Path(name).name[-100:]}"


def _limits(chosen: FleetSettings) -> dict[str, float | None]:
    """None leaves a field to the hardware. So do the paper's CPU figures, which measured levels replace."""
    cpu = {"f_min_hz": chosen.f_min_ghz * 1e9, "f_max_hz": chosen.f_max_ghz * 1e9, "kappa": chosen.kappa}
    paper = {"f_min_hz": _paper.F_MIN_HZ, "f_max_hz": _paper.F_MAX_HZ, "kappa": _paper.KAPPA}
    return {
        **{name: None if value == paper[name] else value for name, value in cpu.items()},
        **{name: getattr(chosen, name) for name in DRAWS},
        "p_min_w": dbm_to_w(chosen.p_min_dbm),
        "p_max_w": None if chosen.p_max_dbm is None else dbm_to_w(chosen.p_max_dbm),
    }
