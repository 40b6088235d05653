"""The devices of a cell: their mean channel gains, hardware, limits and batteries."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from allocator import Problem
from allocator._internal import DEVICE_FIELDS, CpuLevels, Floats, _cost, _paper, db_to_ratio
from strategies._cell import _keyed_random
from strategies._cell._fleet_hardware import (
    DRAWS,
    PAPER_FIELDS,
    FleetHardware,
    HardwareChoice,
    hardware_of_table,
    warn_of_idle_fields,
)
from strategies._files._checks import check_count, check_positive, check_range
from strategies._files._fleet_file import (
    DrawnPositionsWarning,
    fleet_columns,
    hardware_paths,
    measured_gain,
    read_fleet_table,
    warn_of_overridden,
)
from strategies._files._text import FilePath
from strategies._files._unit_checks import warn_of_units

MAX_DEVICES = 1_000_000
# The path-loss law grows without bound at the mast.
NEAREST_M = 1.0
PATH_LOSS_1KM_DB, PATH_LOSS_EXPONENT = 128.1, 3.76
LIMITS = ("f_min_hz", "f_max_hz", "p_min_w", "p_max_w", "kappa")
COLUMNS = ("gain", "cycles_per_sample", *LIMITS, "battery_j", *DRAWS)
_TYPICAL_CYCLES_PER_SAMPLE = sum(_paper.CYCLES_PER_SAMPLE) / 2

# A training step of logistic regression on MNIST, which the paper's cycles per sample fit.
REFERENCE_FLOPS_PER_SAMPLE = 2 * 2 * 784 * 10

# The arguments that `random` and `from_csv` hand on to `Fleet`.
_PASSED_ON = (*PAPER_FIELDS, "cpu_levels", "battery_j", "samples", "names", "path_loss_exponent")

Shape = Literal["disc", "square"]
Levels = Sequence[Any] | np.ndarray[Any, Any]


class CyclesBasis(NamedTuple):
    """Cycles per sample that nobody chose for a device. They stand for `flops_per_sample` FLOPs.

    A device that still has these is charged in proportion to the FLOPs that it really performs. `is_counted`
    says that `flops_per_sample` was counted on the model in use, and so need not be counted again.
    """

    cycles_per_sample: Floats
    flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE
    is_counted: bool = False


@dataclass(frozen=True, init=False, eq=False)
class Fleet:
    """The N devices of a cell, numbered from 0.

    In a round of length T, a device that runs C cycles at frequency f and uploads for time t at power p uses

        E = C c(f) + Ps C / f + (p / eta + Pc) t + Pb T

    where c(f) = kappa f^2, or the energy per cycle of its measured levels. The defaults are those of Zhou et
    al. (ICDCS 2022), where only kappa C f^2 + p t remains.

    A field of shape (N,) also takes one number for all devices, and reads back as an array. A field that you
    give wins over that of `hardware`, which wins over the default.

    Args:
        gain: Mean channel power gain, linear, shape (N,).
        cycles_per_sample: CPU cycles to train on one sample, shape (N,). Left out, it is the paper's for
            31,360 FLOPs, and scales with the FLOPs that a client counts or reports. If you give it, it is
            charged as it stands.
        f_min_hz: Lowest CPU frequency in Hz, shape (N,). Default 0.
        f_max_hz: Highest CPU frequency in Hz, shape (N,). Default 2e9.
        p_min_w: Lowest radiated power in W, shape (N,). Default 0 dBm.
        p_max_w: Highest radiated power in W, shape (N,). Default 12 dBm, and 23 dBm for phones.
        kappa: Switched capacitance in J / Hz^2 per cycle, shape (N,). Default 1e-28.
        battery_j: Battery charge in J, shape (N,). It is infinite for a device on mains power.
        samples: Training samples, shape (N,), so that the first allocation can use the true counts.
        names: N different names, for the ledger and for traces.
        position_m: x and y in m from the base station, shape (N, 2). Devices need it to move.
        radius_m: The radius of the cell in m, or half the side of a square one.
        shape: "disc" or "square".
        hardware: "paper", "phones" (a mix fitted to measurements, drawn here with seed 0), or the path of a
            table of frequency and power, a freqbench CSV or an Android power_profile.xml. See
            docs/real-devices.md.
        cpu_levels: A table of shape (levels, 2) with rows of frequency in Hz and power in W, or a list with a
            table or None per device. A table replaces `kappa`, `f_min_hz` and `f_max_hz`, and the last two
            read back as its range.
        cpu_static_w: Ps in W, drawn while computing, shape (N,). Default 0.
        radio_circuit_w: Pc in W, drawn while uploading, shape (N,). Default 0.
        amplifier_efficiency: eta, radiated over drawn power, above 0 and at most 1, shape (N,). Default 1.
        base_w: Pb in W, drawn for the whole round, shape (N,). Default 0.
        radio_receive_w: Power in W, drawn while receiving the downlink broadcast, shape (N,). Default 0.
        path_loss_exponent: A moving device's gain falls with this power of its distance.

    Example:
        >>> from strategies import Fleet
        >>> fleet = Fleet(gain=[1e-9, 1e-11], cpu_levels=[[(1e9, 0.2), (2.5e9, 1.1)], None], base_w=0.05)
        >>> (fleet.f_max_hz / 1e9).tolist(), fleet.base_w.tolist()
        ([2.5, 2.0], [0.05, 0.05])
    """

    gain: Floats
    cycles_per_sample: Floats
    f_min_hz: Floats
    f_max_hz: Floats
    p_min_w: Floats
    p_max_w: Floats
    kappa: Floats
    battery_j: Floats
    samples: Floats | None
    names: tuple[str, ...] | None
    position_m: Floats | None
    radius_m: float
    shape: Shape
    hardware: FleetHardware
    cpu_levels: CpuLevels | None
    cpu_static_w: Floats
    radio_circuit_w: Floats
    amplifier_efficiency: Floats
    base_w: Floats
    radio_receive_w: Floats
    path_loss_exponent: float
    _cycles_basis: CyclesBasis | None = field(repr=False)

    def __init__(
        self,
        *,
        gain: ArrayLike,
        cycles_per_sample: ArrayLike | None = None,
        f_min_hz: ArrayLike | None = None,
        f_max_hz: ArrayLike | None = None,
        p_min_w: ArrayLike | None = None,
        p_max_w: ArrayLike | None = None,
        kappa: ArrayLike | None = None,
        battery_j: ArrayLike = math.inf,
        samples: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        position_m: ArrayLike | None = None,
        radius_m: float = _paper.RADIUS_M,
        shape: Shape = "disc",
        hardware: HardwareChoice = "paper",
        cpu_levels: Levels | None = None,
        cpu_static_w: ArrayLike | None = None,
        radio_circuit_w: ArrayLike | None = None,
        amplifier_efficiency: ArrayLike | None = None,
        base_w: ArrayLike | None = None,
        radio_receive_w: ArrayLike | None = None,
        path_loss_exponent: float = PATH_LOSS_EXPONENT,
        _cycles_basis: CyclesBasis | None = None,
        _first_device: int = 0,
    ) -> None:
        given = _given(locals(), (*PAPER_FIELDS, "cpu_levels"))
        # With open limits, since the hardware's are known only once the devices are counted.
        size = len(_checked(gain, {"f_max_hz": 1e300, "p_min_w": 0.0, "p_max_w": 1e300} | given))
        hardware = _fleet_hardware(hardware, size, given)
        fields = {name: hardware.column(name) for name in PAPER_FIELDS} | given
        checked = _checked(gain, {"cpu_levels": hardware.cpu_levels()} | fields)
        _check_cell(radius_m, shape)
        _check_path_loss(PATH_LOSS_1KM_DB, path_loss_exponent)
        if cycles_per_sample is None:
            cycles_per_sample = np.full(size, _TYPICAL_CYCLES_PER_SAMPLE)
            _cycles_basis = CyclesBasis(cycles_per_sample)
        elif _cycles_basis is not None and len(_cycles_basis.cycles_per_sample) != size:
            _cycles_basis = None
        self.__dict__.update(
            {name: np.array(getattr(checked, name)) for name in ("gain", *fields) if name in DEVICE_FIELDS},
            hardware=hardware,
            cpu_levels=checked.cpu_levels,
            radio_receive_w=_receive_column(fields["radio_receive_w"], size),
            cycles_per_sample=_positive_column("cycles_per_sample", cycles_per_sample, size),
            battery_j=_positive_column("battery_j", battery_j, size, most=math.inf),
            samples=None if samples is None else _positive_column("samples", samples, size),
            names=None if names is None else _checked_names(names, size),
            position_m=None if position_m is None else _checked_positions(position_m, size),
            radius_m=float(radius_m),
            shape=shape,
            path_loss_exponent=float(path_loss_exponent),
            _cycles_basis=_cycles_basis,
        )
        warn_of_units({name: getattr(self, name) for name in ("gain", *PAPER_FIELDS)})
        warn_of_idle_fields(given, self.cpu_levels, _first_device)

    def __len__(self) -> int:
        return len(self.gain)

    @classmethod
    def random(
        cls,
        devices: int = _paper.DEVICES,
        *,
        seed: int = 0,
        radius_m: float = _paper.RADIUS_M,
        shape: Shape = "disc",
        shadowing_db: float = _paper.SHADOWING_DB,
        cycles_per_sample: tuple[float, float] | None = None,
        f_min_hz: ArrayLike | None = None,
        f_max_hz: ArrayLike | None = None,
        p_min_w: ArrayLike | None = None,
        p_max_w: ArrayLike | None = None,
        kappa: ArrayLike | None = None,
        battery_j: ArrayLike = math.inf,
        samples: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        hardware: HardwareChoice = "paper",
        cpu_levels: Levels | None = None,
        cpu_static_w: ArrayLike | None = None,
        radio_circuit_w: ArrayLike | None = None,
        amplifier_efficiency: ArrayLike | None = None,
        base_w: ArrayLike | None = None,
        radio_receive_w: ArrayLike | None = None,
        path_loss_1km_db: float = PATH_LOSS_1KM_DB,
        path_loss_exponent: float = PATH_LOSS_EXPONENT,
    ) -> "Fleet":
        """The paper's cell: devices placed uniformly, with its path loss and log-normal shadowing.

        At d km, the gain in dB is -L - 10 n log10(d) plus a normal draw, and at most 0. A larger fleet of the
        same seed begins with the smaller one.

        Args:
            devices: The number of devices, N.
            seed: Decides the positions, the shadowing, the cycles per sample and the phones.
            radius_m: The radius of the cell in m, or half the side of a square one.
            shape: "disc" or "square".
            shadowing_db: The standard deviation of the shadowing, in dB.
            cycles_per_sample: The least and the most cycles per sample, between which each device draws.
                Left out, they are the paper's 1e4 and 3e4, and scale with FLOPs as in `Fleet`.
            hardware: "paper", "phones" or the path of a hardware file.
            path_loss_1km_db, path_loss_exponent: L, the path loss in dB at 1 km, and n.
            f_min_hz, f_max_hz, p_min_w, p_max_w, kappa, battery_j, samples, names, cpu_levels, cpu_static_w,
                radio_circuit_w, amplifier_efficiency, base_w, radio_receive_w: As for `Fleet`.

        Example:
            >>> from strategies import Fleet
            >>> fleet = Fleet.random(20, seed=1, hardware="phones")
            >>> len(fleet), round(float(fleet.p_max_w[0]), 3)
            (20, 0.2)
        """
        fields = _given(locals(), _PASSED_ON)
        check_count("devices", devices, 1, MAX_DEVICES)
        check_range("shadowing_db", shadowing_db, 0.0)
        _check_cell(radius_m, shape)
        _check_path_loss(path_loss_1km_db, path_loss_exponent)
        index = np.arange(devices)
        first, second = (_keyed_random.uniform(seed, f"position {axis}", 0, index) for axis in "xy")
        if shape == "disc":
            place = np.sqrt(first) * np.exp(2j * np.pi * second)
        else:
            place = (2.0 * first - 1.0) + 1j * (2.0 * second - 1.0)
        shadowing = db_to_ratio(shadowing_db * _keyed_random.normal(seed, "shadowing", 0, index))
        drawn = draw_cycles_per_sample(devices, seed, cycles_per_sample)
        path_gain = gain_at(radius_m * np.abs(place), path_loss_exponent, path_loss_1km_db)
        return cls(
            gain=np.minimum(path_gain * shadowing, 1.0),
            cycles_per_sample=drawn,
            _cycles_basis=CyclesBasis(drawn) if cycles_per_sample is None else None,
            position_m=radius_m * np.column_stack([place.real, place.imag]),
            radius_m=radius_m,
            shape=shape,
            hardware=FleetHardware.of(hardware, devices, seed),
            **fields,
        )

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        *,
        seed: int = 0,
        radius_m: float = _paper.RADIUS_M,
        shape: Shape = "disc",
        cycles_per_sample: tuple[float, float] | None = None,
        f_min_hz: ArrayLike | None = None,
        f_max_hz: ArrayLike | None = None,
        p_min_w: ArrayLike | None = None,
        p_max_w: ArrayLike | None = None,
        kappa: ArrayLike | None = None,
        battery_j: ArrayLike = math.inf,
        samples: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        hardware: HardwareChoice = "paper",
        cpu_levels: Levels | None = None,
        cpu_static_w: ArrayLike | None = None,
        radio_circuit_w: ArrayLike | None = None,
        amplifier_efficiency: ArrayLike | None = None,
        base_w: ArrayLike | None = None,
        radio_receive_w: ArrayLike | None = None,
        position_m: ArrayLike | None = None,
        path_loss_1km_db: float = PATH_LOSS_1KM_DB,
        path_loss_exponent: float = PATH_LOSS_EXPONENT,
        shadowing_db: float = _paper.SHADOWING_DB,
        reference_power_dbm: float | None = None,
        _hardware_paths: Mapping[str, Path] | None = None,
    ) -> "Fleet":
        """The devices of a table with one row per device, as CSV, .xlsx or JSON. See docs/files.md.

        The arguments fill in what it leaves out. A distance places the device at a random bearing and, unless
        the file gives the gain too, sets the path gain without shadowing. With neither, the devices are
        placed as by `random`, with a warning.

        Args:
            path: The fleet file. Hardware files that it names are relative to it.
            seed: Decides the bearings or positions, the cycles per sample and the phones.
            radius_m: The radius in m of the cell in which devices move, or half the side of a square one.
            shape: "disc" or "square".
            cycles_per_sample: The least and the most cycles per sample, as for `random`.
            hardware: "paper", "phones" or the path of a hardware file, for devices whose row names none.
            position_m: x and y in m, shape (N, 2), for a file with no distances.
            path_loss_1km_db, path_loss_exponent: The law that turns a distance into a gain, as for `random`.
            shadowing_db: The standard deviation of the shadowing in dB, for a file with no channel.
            reference_power_dbm: The power that was sent, in dBm, which turns RSRP or RSSI into a gain.
            f_min_hz, f_max_hz, p_min_w, p_max_w, kappa, battery_j, samples, names, cpu_levels, cpu_static_w,
                radio_circuit_w, amplifier_efficiency, base_w, radio_receive_w: As for `Fleet`.

        Example:
            >>> from pathlib import Path
            >>> from strategies import Fleet
            >>> _ = Path("fleet.csv").write_text("device,gain_db,hardware\\nkiosk,-80,\\nphone,-100,phones")
            >>> fleet = Fleet.from_csv("fleet.csv")
            >>> fleet.names, fleet.p_max_w.round(3).tolist()
            (('kiosk', 'phone'), [0.016, 0.2])
        """
        fields = _given(locals(), (*_PASSED_ON, "position_m"))
        _check_path_loss(path_loss_1km_db, path_loss_exponent)
        table = read_fleet_table(path, MAX_DEVICES)
        drawn = draw_cycles_per_sample(len(table), seed, cycles_per_sample)
        hardware = hardware_of_table(table, hardware, seed, _hardware_paths)
        rest = cls(gain=np.ones(len(table)), cycles_per_sample=drawn, hardware=hardware, **fields)
        defaults = {name: getattr(rest, name) for name in COLUMNS if name != "gain"}
        columns = fleet_columns(table, defaults, hardware.decides(fields))
        usual = {name: hardware.column(name) for name in PAPER_FIELDS} | {"battery_j": math.inf}
        chosen = [name for name, value in usual.items() if (defaults[name] != value).any()]
        if cycles_per_sample is None:
            columns["_cycles_basis"] = CyclesBasis(drawn)
        elif tuple(cycles_per_sample) != _paper.CYCLES_PER_SAMPLE:
            chosen.append("cycles_per_sample")
        warn_of_overridden(table, chosen)
        if (gain := measured_gain(table, reference_power_dbm)) is not None:
            columns["gain"] = gain
        if not columns.keys() & {"gain", "distance_m"}:
            law: dict[str, Any] = {
                "path_loss_1km_db": path_loss_1km_db,
                "path_loss_exponent": path_loss_exponent,
            }
            if position_m is None:
                cell = cls.random(
                    len(table), seed=seed, radius_m=radius_m, shape=shape, shadowing_db=shadowing_db, **law
                )
                columns |= {"gain": cell.gain, "position_m": cell.position_m}
                warnings.warn(
                    f"{path} gives no channel, so its devices are placed at random in a {shape} of radius "
                    f"{radius_m:g} m, with {shadowing_db:g} dB of shadowing. To place them yourself, add a "
                    "column distance_m, path_loss_db or gain_db.",
                    DrawnPositionsWarning,
                    stacklevel=1,
                )
            else:
                from_mast_m = np.hypot(*_checked_positions(position_m, len(table)).T)
                columns["gain"] = np.minimum(gain_at(from_mast_m, path_loss_exponent, path_loss_1km_db), 1.0)
        if (distance_m := columns.pop("distance_m", None)) is not None:
            place = distance_m * _keyed_random.direction(seed, "bearing", 0, np.arange(len(table)))
            path_gain = gain_at(distance_m, path_loss_exponent, path_loss_1km_db)
            columns.setdefault("gain", np.minimum(path_gain, 1.0))
            columns["position_m"] = np.column_stack([place.real, place.imag])
        return cls(radius_m=radius_m, shape=shape, hardware=hardware, **fields | columns)


def hardware_files(fleet_file: FilePath) -> dict[str, Path]:
    """The hardware files that a fleet file names. `from_csv` takes other places for them, by these keys."""
    return hardware_paths(read_fleet_table(fleet_file, MAX_DEVICES))


def gain_at(distance_m: Floats, exponent: float, loss_1km_db: float = PATH_LOSS_1KM_DB) -> Floats:
    """The path gain without shadowing, as a correction to the paper's, which then stays exact."""
    distance_m = np.maximum(distance_m, NEAREST_M)
    steeper = (distance_m / 1e3) ** (PATH_LOSS_EXPONENT - exponent)
    return np.asarray(_cost.path_gain(distance_m) * steeper * db_to_ratio(PATH_LOSS_1KM_DB - loss_1km_db))


def draw_cycles_per_sample(devices: int, seed: int, bounds: tuple[float, float] | None) -> Floats:
    bounds = _paper.CYCLES_PER_SAMPLE if bounds is None else bounds
    if np.shape(bounds) != (2,):
        raise ValueError(f"cycles_per_sample is {bounds!r}. Give the range to draw from, as (least, most).")
    least, most = bounds
    return least + (most - least) * _keyed_random.uniform(seed, "cycles", 0, np.arange(devices))


def _given(arguments: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: arguments[name] for name in names if arguments[name] is not None}


def _checked(gain: ArrayLike, fields: Mapping[str, Any]) -> Problem:
    """A Problem checks the fields that it shares with a fleet, and names the device at fault."""
    shared = {name: value for name, value in fields.items() if name != "radio_receive_w"}
    return Problem(gain=gain, cycles=1.0, payload_bits=1.0, **shared)


def _fleet_hardware(choice: HardwareChoice, size: int, given: Mapping[str, Any]) -> FleetHardware:
    if not isinstance(choice, FleetHardware) and choice != "paper" and given.keys() >= PAPER_FIELDS.keys():
        raise ValueError(
            f"hardware is {choice!r}, but every limit and draw is given too, as dataclasses.replace does, "
            "and those would win. Give the hardware when you first build the fleet."
        )
    return FleetHardware.of(choice, size, seed=0)


def _check_cell(radius_m: float, shape: str) -> None:
    check_positive("radius_m", radius_m)
    if shape not in ("disc", "square"):
        raise ValueError(f"shape is {shape!r}. Choose 'disc' or 'square'.")


def _check_path_loss(loss_1km_db: float, exponent: float) -> None:
    check_range("path_loss_1km_db", loss_1km_db, 0.0, 300.0)
    check_range("path_loss_exponent", exponent, 0.0, 10.0)


def _column(name: str, given: ArrayLike, size: int) -> Floats:
    try:
        return np.array(np.broadcast_to(np.asarray(given, dtype=float), size))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, or one for each of the {size} devices.") from None


def _receive_column(given: ArrayLike, size: int) -> Floats:
    column = _column("radio_receive_w", given, size)
    for device in np.flatnonzero(~(np.isfinite(column) & (column >= 0))):
        raise ValueError(f"radio_receive_w of device {device} is {column[device]}. Give watts, at least 0.")
    return column


def _positive_column(name: str, given: ArrayLike, size: int, most: float = 1e300) -> Floats:
    column = _column(name, given, size)
    for device in np.flatnonzero(~((column > 0) & (column <= most))):
        raise ValueError(f"{name} of device {device} is {column[device]}. Give a number above 0.")
    return column


def _checked_names(names: Sequence[str], size: int) -> tuple[str, ...]:
    texts = tuple(map(str, names))
    if len(texts) != size or len(set(texts)) != size:
        raise ValueError(f"names holds {len(set(texts))} different names. Give {size}, one for each device.")
    return texts


def _checked_positions(position_m: ArrayLike, size: int) -> Floats:
    positions = np.array(position_m, dtype=float)
    if positions.shape != (size, 2) or not np.isfinite(positions).all():
        raise ValueError(f"position_m must hold a finite x and y for each device, in shape ({size}, 2).")
    return positions
