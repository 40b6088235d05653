"""What the two wrappers share: their options, their ledger and their coordinator."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from allocator import Method
from allocator._internal import _paper
from strategies._cell._channel import Channel, ChannelEstimate, RadioChannel
from strategies._cell._fleet import Fleet
from strategies._ledger._ledger import Ledger, last_account
from strategies._round._compression import Compression
from strategies._round._coordinator import Coordinator
from strategies._round._options import Options
from strategies._round._selection import Selection

Inner = TypeVar("Inner")

_STATIC_CHANNEL = RadioChannel()
_EXACT_ESTIMATE = ChannelEstimate()


class Wrapper(Generic[Inner]):
    def __init__(
        self,
        inner: Inner,
        *,
        fleet: Fleet | None = None,
        method: str | Method = "optimal",
        method_options: Mapping[str, Any] | None = None,
        energy_weight: float = _paper.ENERGY_WEIGHT,
        deadline_s: float | None = None,
        bandwidth_hz: float = _paper.BANDWIDTH_HZ,
        noise_w_per_hz: float = _paper.NOISE_W_PER_HZ,
        seed: int = 0,
        channel: Channel = _STATIC_CHANNEL,
        estimate: ChannelEstimate = _EXACT_ESTIMATE,
        selection: Selection | None = None,
        compression: Compression | None = None,
        spare_batteries: bool = False,
        local_iterations: float | None = None,
        payload_bits: float | None = None,
        ledger: Ledger | None = None,
    ) -> None:
        self._adopt(inner)
        self.inner = inner
        options = Options(
            fleet=fleet,
            method=method,
            method_options=method_options or {},
            energy_weight=energy_weight,
            deadline_s=deadline_s,
            bandwidth_hz=bandwidth_hz,
            noise_w_per_hz=noise_w_per_hz,
            seed=seed,
            channel=channel,
            estimate=estimate,
            selection=selection,
            compression=compression,
            spare_batteries=spare_batteries,
            local_iterations=local_iterations,
            payload_bits=payload_bits,
            ledger=Ledger() if ledger is None else ledger,
        )
        self._coordinator = Coordinator(options, self._weight_key())

    @property
    def ledger(self) -> Ledger:
        """What every device spent in every round."""
        return self._coordinator.options.ledger

    @property
    def stop_reason(self) -> str | None:
        """Why nobody can take part any more, or None."""
        return self._coordinator.stop_reason

    def _adopt(self, inner: Inner) -> None:
        """Check that `inner` belongs to this wrapper's API, and set up what that API needs."""
        raise NotImplementedError

    def _weight_key(self) -> str:
        return "num-examples"

    def _round_metrics(self) -> dict[str, float]:
        totals = last_account(self.ledger).totals
        return {"energy-j": totals["energy_j"], "time-s": totals["time_s"]}
