"""The options that both wrappers share."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from allocator import Method, Problem, solve
from allocator._internal import _paper
from strategies._cell._channel import Channel, ChannelEstimate, RadioChannel
from strategies._cell._fleet import Fleet
from strategies._files._checks import check_count, check_positive
from strategies._ledger._ledger import Ledger
from strategies._round._compression import Compression
from strategies._round._selection import Selection

_WEIGHS_DEVICES = ("optimal", "cvxpy")
_KINDS: dict[str, tuple[Any, str]] = {
    "fleet": (Fleet | None, "Fleet.random(50)"),
    "method": ((str, Callable), "'optimal', or a function of a Problem"),
    "channel": (Callable, "RadioChannel(fading='rayleigh')"),
    "estimate": (ChannelEstimate, "ChannelEstimate(delay_rounds=1)"),
    "selection": ((Callable, type(None)), "RandomSelection(10)"),
    "compression": (Compression | None, "Compression(bits=8)"),
    "ledger": (Ledger, "Ledger(tensorboard_dir='logs')"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    fleet: Fleet | None = None
    method: str | Method = "optimal"
    method_options: Mapping[str, Any] = field(default_factory=dict)
    energy_weight: float = _paper.ENERGY_WEIGHT
    deadline_s: float | None = None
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

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, 2**63 - 1)
        for name in ("local_iterations", "payload_bits"):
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
        self._try_method()

    def _try_method(self) -> None:
        """Find a mistake before the clients start, on a problem that any method can solve."""
        cell: dict[str, Any] = {
            "gain": 1e-6,
            "cycles": 1e6,
            "payload_bits": 1e3,
            "bandwidth_hz": self.bandwidth_hz,
            "noise_w_per_hz": self.noise_w_per_hz,
        }
        Problem(**cell, energy_weight=self.energy_weight, deadline_s=self.deadline_s)
        if isinstance(self.method, str):
            solve(Problem(**cell), self.method, **self.method_options)
