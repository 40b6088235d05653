"""The options that both wrappers share."""

import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from allocator import Method, Problem, solve
from allocator._internal import _paper, dbm_to_w
from strategies._cell._channel import Channel, ChannelEstimate, RadioChannel
from strategies._cell._fleet import Fleet
from strategies._files._checks import check_count, check_positive
from strategies._files._unit_checks import UnitCheck, above, below, failed_unit_checks
from strategies._ledger._ledger import Ledger
from strategies._round._compression import Compression
from strategies._round._selection import Selection

# Assumed: a macro cell's base station.
DOWNLINK_POWER_DBM = 46.0
DOWNLINK_POWER_W = dbm_to_w(DOWNLINK_POWER_DBM)
_WEIGHS_DEVICES = ("optimal", "cvxpy")
_KINDS: dict[str, tuple[Any, str]] = {
    "fleet": (Fleet | None, "Fleet.random(50)"),
    "method": ((str, Callable), "'optimal', or a function of a Problem"),
    "channel": (Callable, "RadioChannel(fading='rayleigh')"),
    "estimate": (ChannelEstimate, "ChannelEstimate(delay_rounds=1)"),
    "selection": ((Callable, type(None)), "RandomSelection(10)"),
    "compression": (Compression | None, "Compression(bits=8)"),
    "downlink": (bool, "True"),
    "ledger": (Ledger, "Ledger(tensorboard_dir='logs')"),
}
_UNIT_CHECKS = {
    "bandwidth_hz": (
        UnitCheck(below(1e3), "That looks like MHz, not Hz: 20 MHz is 20e6."),
        UnitCheck(below(1.1e5), "That looks like kHz, not Hz: 20 MHz is 20e6."),
        UnitCheck(above(5e9), "That is over 5 GHz. Give the width of the band in Hz, such as 20e6."),
    ),
    "noise_w_per_hz": (
        UnitCheck(
            above(dbm_to_w(-140.0)),
            "That looks like the noise power of a whole band, not a noise density. Divide it by the "
            "bandwidth: -101 dBm over 20 MHz is 3.98e-21 W/Hz.",
        ),
        UnitCheck(below(dbm_to_w(-185.0)), "That is far below thermal noise, which is 3.98e-21 W/Hz."),
    ),
    "payload_bits": (UnitCheck(below(500.0), "That looks like kbit or Mbit, not bits."),),
}


class OptionUnitWarning(UserWarning):
    """An option looks as if it were given in another unit than its name says."""


@dataclass(frozen=True, kw_only=True)
class Options:
    fleet: Fleet | None = None
    method: str | Method = "optimal"
    method_options: Mapping[str, Any] = field(default_factory=dict)
    energy_weight: float = _paper.ENERGY_WEIGHT
    deadline_s: float | Callable[[int], float | None] | None = None
    bandwidth_hz: float = _paper.BANDWIDTH_HZ
    noise_w_per_hz: float = _paper.NOISE_W_PER_HZ
    seed: int = 0
    channel: Channel = field(default_factory=RadioChannel)
    estimate: ChannelEstimate = field(default_factory=ChannelEstimate)
    selection: Selection | None = None
    compression: Compression | None = None
    spare_batteries: bool = False
    local_iterations: float | None = None
    payload_bits: float | None = None
    ledger: Ledger = field(default_factory=Ledger)
    rate_efficiency: float = 1.0
    max_bits_per_hz: float | None = None
    downlink: bool = False
    downlink_power_w: float = DOWNLINK_POWER_W

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, 2**63 - 1)
        for name in ("local_iterations", "payload_bits", "downlink_power_w"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        for name, (kind, example) in _KINDS.items():
            value = getattr(self, name)
            if not isinstance(value, kind) or isinstance(value, type):
                raise ValueError(f"{name} is {reprlib.repr(value)}. Give something like {example}.")
        if self.payload_bits is not None and self.compression is not None:
            raise ValueError("payload_bits fixes the upload size, which compression changes. Give only one.")
        if self.spare_batteries and isinstance(self.method, str) and self.method not in _WEIGHS_DEVICES:
            raise ValueError(
                f"Sparing batteries needs a method that weighs devices. Choose from {_WEIGHS_DEVICES}."
            )
        if isinstance(self.deadline_s, list | tuple):
            raise ValueError(
                f"deadline_s is {reprlib.repr(self.deadline_s)}. Give one number, or a function of the "
                "round, such as lambda server_round: deadlines[server_round - 1]."
            )
        self._try_method()

    @property
    def band(self) -> dict[str, Any]:
        """The arguments of `Problem` that describe the cell's radio."""
        names = ("bandwidth_hz", "noise_w_per_hz", "rate_efficiency", "max_bits_per_hz")
        return {name: getattr(self, name) for name in names}

    def deadline_in(self, server_round: int) -> float | None:
        if not callable(self.deadline_s):
            return self.deadline_s
        if (deadline_s := self.deadline_s(server_round)) is not None:
            check_positive(f"deadline_s({server_round})", deadline_s)
        return None if deadline_s is None else float(deadline_s)

    def warn_of_units(self) -> None:
        for name, checks in _UNIT_CHECKS.items():
            if (value := getattr(self, name)) is not None:
                for check, _ in failed_unit_checks(checks, np.array([value], dtype=float)):
                    warnings.warn(f"{name} is {value:g}. {check.advice}", OptionUnitWarning, stacklevel=3)

    def _try_method(self) -> None:
        """Find a mistake before the clients start, on a problem that any method can solve."""
        cell: dict[str, Any] = {"gain": 1e-6, "cycles": 1e6, "payload_bits": 1e3, **self.band}
        deadline_s = None if callable(self.deadline_s) else self.deadline_s
        Problem(**cell, energy_weight=self.energy_weight, deadline_s=deadline_s)
        if isinstance(self.method, str):
            try:
                solve(Problem(**cell), self.method, **self.method_options)
            except ModuleNotFoundError as error:  # the light distribution has neither SciPy nor CVXPY
                package = str(error.name).partition(".")[0]
                raise ValueError(
                    f"The method {self.method!r} needs {package}. Install it: pip install {package}"
                ) from None
