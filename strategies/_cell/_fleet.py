"""The devices of a cell: their mean channel gains, limits and batteries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from allocator import Problem
from allocator._internal import Floats, _cost, _paper, db_to_ratio
from strategies._cell import _keyed_random
from strategies._files._checks import check_count, check_positive, check_range
from strategies._files._fleet_file import fleet_columns, read_fleet_table, warn_of_overridden
from strategies._files._text import FilePath
from strategies._files._unit_checks import warn_of_units

MAX_DEVICES = 1_000_000
# The path-loss law grows without bound at the mast.
NEAREST_M = 1.0
LIMITS = ("f_min_hz", "f_max_hz", "p_min_w", "p_max_w", "kappa")
COLUMNS = ("gain", "cycles_per_sample", *LIMITS, "battery_j")
_TYPICAL_CYCLES_PER_SAMPLE = sum(_paper.CYCLES_PER_SAMPLE) / 2

# A training step of logistic regression on MNIST, which the paper's cycles per sample fit.
REFERENCE_FLOPS_PER_SAMPLE = 2 * 2 * 784 * 10

Shape = Literal["disc", "square"]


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
    """Devices 0 to N - 1. A field takes one value per device, or one for all, and reads back as an array.

    Left out, `cycles_per_sample` is the paper's for 31,360 FLOPs, and scales with the FLOPs that a client
    counts or reports. If you give it, it is charged as it stands.

    `gain` is the linear mean channel gain. `battery_j` is infinite for a device on mains power. `samples`
    lets the first allocation use the true counts, before any client has reported. `position_m`, of shape
    (N, 2) with the base station at the origin, lets devices move in a cell of `shape` and `radius_m`.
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
    _cycles_basis: CyclesBasis | None = field(repr=False)

    def __init__(
        self,
        *,
        gain: ArrayLike,
        cycles_per_sample: ArrayLike | None = None,
        f_min_hz: ArrayLike = _paper.F_MIN_HZ,
        f_max_hz: ArrayLike = _paper.F_MAX_HZ,
        p_min_w: ArrayLike = _paper.P_MIN_W,
        p_max_w: ArrayLike = _paper.P_MAX_W,
        kappa: ArrayLike = _paper.KAPPA,
        battery_j: ArrayLike = math.inf,
        samples: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        position_m: ArrayLike | None = None,
        radius_m: float = _paper.RADIUS_M,
        shape: Shape = "disc",
        _cycles_basis: CyclesBasis | None = None,
    ) -> None:
        # A Problem checks the fields that the two share, and names the device at fault.
        checked = Problem(
            gain=gain,
            cycles=1.0,
            payload_bits=1.0,
            f_min_hz=f_min_hz,
            f_max_hz=f_max_hz,
            p_min_w=p_min_w,
            p_max_w=p_max_w,
            kappa=kappa,
        )
        size = len(checked)
        _check_cell(radius_m, shape)
        if cycles_per_sample is None:
            cycles_per_sample = np.full(size, _TYPICAL_CYCLES_PER_SAMPLE)
            _cycles_basis = CyclesBasis(cycles_per_sample)
        elif _cycles_basis is not None and len(_cycles_basis.cycles_per_sample) != size:
            _cycles_basis = None
        self.__dict__.update(
            {name: np.array(getattr(checked, name)) for name in ("gain", *LIMITS)},
            cycles_per_sample=_positive_column("cycles_per_sample", cycles_per_sample, size),
            battery_j=_positive_column("battery_j", battery_j, size, most=math.inf),
            samples=None if samples is None else _positive_column("samples", samples, size),
            names=None if names is None else _checked_names(names, size),
            position_m=None if position_m is None else _checked_positions(position_m, size),
            radius_m=float(radius_m),
            shape=shape,
            _cycles_basis=_cycles_basis,
        )
        warn_of_units({name: getattr(self, name) for name in ("gain", *LIMITS)})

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
        **fields: Any,
    ) -> "Fleet":
        """The paper's cell: devices placed uniformly, with its path loss and log-normal shadowing.

        A square has sides of twice `radius_m`. `cycles_per_sample` is the range to draw from, and `fields`
        go to `Fleet`. A larger fleet of the same seed begins with the smaller one.
        """
        check_count("devices", devices, 1, MAX_DEVICES)
        check_range("shadowing_db", shadowing_db, 0.0)
        _check_cell(radius_m, shape)
        index = np.arange(devices)
        first, second = (_keyed_random.uniform(seed, f"position {axis}", 0, index) for axis in "xy")
        if shape == "disc":
            place = np.sqrt(first) * np.exp(2j * np.pi * second)
        else:
            place = (2.0 * first - 1.0) + 1j * (2.0 * second - 1.0)
        shadowing = db_to_ratio(shadowing_db * _keyed_random.normal(seed, "shadowing", 0, index))
        drawn = draw_cycles_per_sample(devices, seed, cycles_per_sample)
        return cls(
            gain=np.minimum(gain_at(radius_m * np.abs(place)) * shadowing, 1.0),
            cycles_per_sample=drawn,
            _cycles_basis=CyclesBasis(drawn) if cycles_per_sample is None else None,
            position_m=radius_m * np.column_stack([place.real, place.imag]),
            radius_m=radius_m,
            shape=shape,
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
        **fields: Any,
    ) -> "Fleet":
        """The devices of a file with a row each, and a column `distance_m`, `gain_db` or `gain`.

        It may also give `device`, `samples`, `cycles_per_sample`, `kappa`, `battery_j` and the limits, as
        `f_max_ghz` or `f_max_hz`, `p_max_dbm` or `p_max_w`, and so on. The arguments, which are those of
        `random`, fill in the rest. A distance places the device at a random bearing and, unless the file
        gives the gain too, sets the paper's path gain without shadowing.
        """
        table = read_fleet_table(path, MAX_DEVICES)
        drawn = draw_cycles_per_sample(len(table), seed, cycles_per_sample)
        rest = cls(gain=np.ones(len(table)), cycles_per_sample=drawn, **fields)
        columns = fleet_columns(table, {name: getattr(rest, name) for name in COLUMNS if name != "gain"})
        usual = cls(gain=1.0)
        chosen = [
            name for name in (*LIMITS, "battery_j") if (getattr(rest, name) != getattr(usual, name)).any()
        ]
        if cycles_per_sample is None:
            columns["_cycles_basis"] = CyclesBasis(drawn)
        elif tuple(cycles_per_sample) != _paper.CYCLES_PER_SAMPLE:
            chosen.append("cycles_per_sample")
        warn_of_overridden(table, chosen)
        if (distance_m := columns.pop("distance_m", None)) is not None:
            place = distance_m * _keyed_random.direction(seed, "bearing", 0, np.arange(len(table)))
            columns.setdefault("gain", gain_at(distance_m))
            columns["position_m"] = np.column_stack([place.real, place.imag])
        return cls(radius_m=radius_m, shape=shape, **fields | columns)


def gain_at(distance_m: Floats) -> Floats:
    """The paper's path gain, without shadowing."""
    return np.asarray(_cost.path_gain(np.maximum(distance_m, NEAREST_M)))


def draw_cycles_per_sample(devices: int, seed: int, bounds: tuple[float, float] | None) -> Floats:
    bounds = _paper.CYCLES_PER_SAMPLE if bounds is None else bounds
    if np.shape(bounds) != (2,):
        raise ValueError(f"cycles_per_sample is {bounds!r}. Give the range to draw from, as (least, most).")
    least, most = bounds
    return least + (most - least) * _keyed_random.uniform(seed, "cycles", 0, np.arange(devices))


def _check_cell(radius_m: float, shape: str) -> None:
    check_positive("radius_m", radius_m)
    if shape not in ("disc", "square"):
        raise ValueError(f"shape is {shape!r}. Choose 'disc' or 'square'.")


def _positive_column(name: str, given: ArrayLike, size: int, most: float = 1e300) -> Floats:
    try:
        column = np.array(np.broadcast_to(np.asarray(given, dtype=float), size))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, or one for each of the {size} devices.") from None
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
