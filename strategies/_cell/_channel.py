"""How channel gains change from round to round, and what the allocator knows of them."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from allocator._internal import Floats, Ints, db_to_ratio
from strategies._cell import _keyed_random
from strategies._cell._fleet import Fleet, gain_at
from strategies._cell._mobility import distance_after
from strategies._files._checks import check_count, check_range
from strategies._files._signal_logs import read_logs
from strategies._files._text import FilePath
from strategies._files._trace_file import MissingReadings, trace_of

MAX_CORRELATION = 0.999999
# A correlation below this is lost in rounding.
_NEGLIGIBLE = 1e-17


class Channel(Protocol):
    """Gives the true linear gains of `devices` in a round. The same arguments must give the same gains.

    Rounds count from 1. Round 0 is the time before the first, which a stale estimate may ask for.
    Any function with these arguments is a channel. It returns one gain per device, in shape (n,).

    Args:
        fleet: The whole fleet, with its mean gains and positions.
        devices: The numbers of the devices that are asked for, shape (n,).
        server_round: The round.
        seed: The run's seed, from which all random draws must follow.

    Example:
        >>> import numpy as np
        >>> from strategies import Fleet
        >>> def blocked_in_even_rounds(fleet, devices, server_round, seed):
        ...     return fleet.gain[devices] * (0.5 if server_round % 2 == 0 else 1.0)
        >>> blocked_in_even_rounds(Fleet(gain=[2e-9, 4e-10]), np.array([1]), 2, 0).tolist()
        [2e-10]
    """

    def __call__(self, fleet: Fleet, devices: Ints, server_round: int, seed: int, /) -> ArrayLike: ...


@dataclass(frozen=True, kw_only=True)
class RadioChannel:
    """The fleet's mean gains, under block fading and motion. The default is the paper's static channel.

    Fading multiplies the gain by |h|^2, of mean 1, where h = sqrt(K / (K + 1)) + sqrt(1 / (K + 1)) s.
    The scattered part s is circular normal, with correlation rho^k between rounds k apart. A moving device
    keeps its shadowing.

    Args:
        fading: "none", "rayleigh" (K = 0) or "rician".
        rician_k: K, the power of the direct path over that of the scattered ones, linear.
        correlation: rho, from 0 (independent rounds) to 0.999999.
        speed_m_per_round: The distance in m that each device travels per round, in a straight line that
            bounces off the cell's edge. The fleet needs positions for it.

    Example:
        >>> import numpy as np
        >>> from strategies import Fleet, RadioChannel
        >>> fleet = Fleet(gain=np.full(10_000, 1e-10))
        >>> gain = RadioChannel(fading="rayleigh")(fleet, np.arange(10_000), 1, 0)
        >>> round(float(gain.mean() / 1e-10), 1)
        1.0
    """

    fading: Literal["none", "rayleigh", "rician"] = "none"
    rician_k: float = 4.0
    correlation: float = 0.0
    speed_m_per_round: float = 0.0

    def __post_init__(self) -> None:
        if self.fading not in ("none", "rayleigh", "rician"):
            raise ValueError(f"fading is {self.fading!r}. Choose 'none', 'rayleigh' or 'rician'.")
        check_range("rician_k", self.rician_k, 0.0)
        check_range("correlation", self.correlation, 0.0, MAX_CORRELATION)
        check_range("speed_m_per_round", self.speed_m_per_round, 0.0)

    @property
    def is_static(self) -> bool:
        return self.fading == "none" and self.speed_m_per_round == 0.0

    def __call__(self, fleet: Fleet, devices: Ints, server_round: int, seed: int, /) -> Floats:
        gain = fleet.gain[devices]
        if self.speed_m_per_round > 0.0:
            gain = gain * self._change_by_motion(fleet, devices, server_round, seed)
        if self.fading != "none":
            k = self.rician_k if self.fading == "rician" else 0.0
            scattered = _gauss_markov(seed, server_round, devices, self.correlation)
            gain = gain * np.abs(math.sqrt(k) + scattered) ** 2 / (k + 1.0)
        return gain

    def _change_by_motion(self, fleet: Fleet, devices: Ints, server_round: int, seed: int) -> Floats:
        if fleet.position_m is None:
            raise ValueError("Devices cannot move without positions. Give them distances, or a speed of 0.")
        start_m = np.asarray(fleet.position_m[devices] @ np.array([1.0, 1.0j]), dtype=np.complex128)
        heading = _keyed_random.direction(seed, "heading", 0, devices)
        travelled_m = self.speed_m_per_round * (server_round - 1)
        distance_m = distance_after(start_m, heading, travelled_m, fleet.radius_m, fleet.shape)
        exponent = fleet.path_loss_exponent
        return gain_at(distance_m, exponent) / gain_at(np.abs(start_m), exponent)


def _gauss_markov(seed: int, server_round: int, devices: Ints, correlation: float) -> NDArray[np.complex128]:
    """A first-order autoregressive process at any round, without the rounds before it.

    Rounds far enough apart are independent. Between two known rounds the midpoint is normal, with a known
    mean and variance, so halving the interval reaches any round exactly, in a logarithmic number of draws.
    """

    def draw(at_round: int) -> NDArray[np.complex128]:
        return _keyed_random.complex_normal(seed, "fading", at_round, devices)

    span = 1
    while correlation**span > _NEGLIGIBLE:
        span *= 2
    start = server_round - server_round % span
    left = draw(start)
    if start == server_round:
        return left
    right = draw(start + span)
    while start != server_round:
        span //= 2
        r = correlation**span
        middle = (r * (left + right) + math.sqrt(1.0 - r**4) * draw(start + span)) / (1.0 + r * r)
        if server_round >= start + span:
            start, left = start + span, middle
        else:
            right = middle
    return left


@dataclass(frozen=True, eq=False)
class TraceChannel:
    """Replays measured gains in place of the fleet's mean gains.

    Args:
        gain: The whole linear power gain, path loss included, shape (rounds, N). The first row is round 1.
        repeat: Whether to start again after the last round. Otherwise a later round is an error.

    Example:
        >>> import numpy as np
        >>> from strategies import Fleet, TraceChannel
        >>> trace = TraceChannel([[1e-9, 2e-10], [3e-9, 4e-10]], repeat=True)
        >>> trace(Fleet.random(2), np.array([0, 1]), 3, 0).tolist()
        [1e-09, 2e-10]
    """

    gain: Floats
    repeat: bool = False

    def __post_init__(self) -> None:
        gain = np.array(self.gain, dtype=float)
        if gain.ndim != 2 or gain.size == 0:
            raise ValueError(
                f"The trace has shape {gain.shape}. Give one row per round and one column per device."
            )
        for row, device in np.argwhere(~(np.isfinite(gain) & (gain > 0))):
            raise ValueError(
                f"The gain of device {device} in round {row + 1} is {gain[row, device]}. "
                "Give a linear gain above 0, not decibels."
            )
        object.__setattr__(self, "gain", gain)

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        fleet: Fleet,
        *,
        repeat: bool = False,
        reference_power_dbm: float | None = None,
        missing_readings: MissingReadings = "hold",
        signal_column: str | None = None,
    ) -> "TraceChannel":
        """Read measured gains or received powers, up to the end of the shortest log. See docs/files.md.

        Args:
            path: A table with a row per device and round, one with a column per device, or a folder with
                a log per device.
            fleet: The devices, which the file gives by their name or by their number from 0.
            repeat: Whether to start again after the last round.
            reference_power_dbm: The power that was sent, in dBm, which turns RSRP or RSSI into a gain.
            missing_readings: "hold" the reading before, "interpolate" in dB, "skip" the row, or "error".
            signal_column: The column to read. One that fl-sim does not know is a received power in dBm.

        Example:
            >>> from pathlib import Path
            >>> from strategies import Fleet, TraceChannel
            >>> _ = Path("trace.csv").write_text("round,device,gain\\n1,0,1e-9\\n2,0,3e-9")
            >>> TraceChannel.from_csv("trace.csv", Fleet.random(1)).gain.tolist()
            [[1e-09], [3e-09]]
        """
        if reference_power_dbm is not None:
            check_range("reference_power_dbm", reference_power_dbm, -100.0, 100.0)
        logs = read_logs(path, reference_power_dbm, signal_column)
        return cls(trace_of(path, logs, len(fleet), fleet.names or (), missing_readings, repeat).gain, repeat)

    def __call__(self, fleet: Fleet, devices: Ints, server_round: int, seed: int, /) -> Floats:
        rounds, columns = self.gain.shape
        if server_round > rounds and not self.repeat:
            raise ValueError(f"The trace ends at round {rounds}. Run fewer rounds, or let it repeat.")
        if devices.size and devices.max() >= columns:
            raise ValueError(f"The trace has {columns} devices and none numbered {devices.max()}. Add it.")
        return np.take(self.gain[max(server_round - 1, 0) % rounds], devices)


@dataclass(frozen=True, kw_only=True)
class ChannelEstimate:
    """The gain that the allocator sees. Clients pay by the true one.

    In dB, the estimate for round r is g(r - delay) + e - margin, where e is normal with mean 0.

    Args:
        delay_rounds: The age of the measurement, in rounds.
        error_db: The standard deviation of e in dB, which is drawn per device and per round.
        margin_db: A safety margin in dB, taken off every estimate.

    Example:
        >>> import numpy as np
        >>> from strategies import ChannelEstimate
        >>> estimate = ChannelEstimate(delay_rounds=2, margin_db=10.0)
        >>> estimate.measured_round(5)
        3
        >>> print(f"{estimate.distort(np.array([1e-9]), np.array([0]), 5, 0)[0]:g}")
        1e-10
    """

    delay_rounds: int = 0
    error_db: float = 0.0
    margin_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("delay_rounds", self.delay_rounds, 0)
        check_range("error_db", self.error_db, 0.0, 100.0)
        check_range("margin_db", self.margin_db, 0.0, 100.0)

    def measured_round(self, server_round: int) -> int:
        """The round whose gains are known in `server_round`. Round 0 is the time before the first."""
        return max(server_round - self.delay_rounds, 0)

    def distort(self, gain: Floats, devices: Ints, server_round: int, seed: int) -> Floats:
        """The linear gains with the error and the margin, shape (n,).

        Args:
            gain: The true linear gains in the measured round, shape (n,).
            devices: The numbers of those devices, shape (n,).
            server_round: The round that is being planned.
            seed: The run's seed.
        """
        if self.error_db > 0.0:
            error_db = self.error_db * _keyed_random.normal(seed, "estimate", server_round, devices)
            gain = gain * db_to_ratio(error_db)
        return gain / db_to_ratio(self.margin_db)
