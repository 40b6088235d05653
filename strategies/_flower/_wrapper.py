"""What the two wrappers share: their options, their ledger, and standing in for the inner strategy."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from allocator import Method
from allocator._internal import Floats, _paper
from strategies._cell._channel import Channel, ChannelEstimate, RadioChannel
from strategies._cell._fleet import Fleet
from strategies._ledger._ledger import Ledger, last_account
from strategies._ledger._reading import rows_of
from strategies._round._compression import Compression
from strategies._round._coordinator import Coordinator
from strategies._round._direct import DirectRounds
from strategies._round._options import DOWNLINK_POWER_W, Options
from strategies._round._selection import Selection

if TYPE_CHECKING:
    import pandas as pd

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
        deadline_s: float | Callable[[int], float | None] | None = None,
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
        rate_efficiency: float = 1.0,
        max_bits_per_hz: float | None = None,
        downlink: bool = False,
        downlink_power_w: float = DOWNLINK_POWER_W,
    ) -> None:
        self._adopt(inner)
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
            rate_efficiency=rate_efficiency,
            max_bits_per_hz=max_bits_per_hz,
            downlink=downlink,
            downlink_power_w=downlink_power_w,
        )
        options.warn_of_units()
        self._coordinator = Coordinator(options, self._weight_key())
        # Flower counts each start from round 1, and the ledger counts on.
        self._rounds_before = 0
        # Last, since from here on new attributes go to it.
        self.inner = inner

    def __getattr__(self, name: str) -> Any:
        if "inner" not in self.__dict__ or name.startswith("__"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # What a user's subclass of a wrapper sets is its own.
        is_subclass = not type(self).__module__.startswith(f"{__package__}.")
        if is_subclass or "inner" not in self.__dict__ or name in self.__dict__ or hasattr(type(self), name):
            super().__setattr__(name, value)
        else:
            setattr(self.inner, name, value)

    if not TYPE_CHECKING:

        @property
        def __class__(self) -> type:
            """For `isinstance`, which then takes a wrapper for its inner strategy as well."""
            return self.inner.__class__ if "inner" in self.__dict__ else type(self)

    def __dir__(self) -> list[str]:
        return [*{*dir(type(self)), *self.__dict__, *dir(self.__dict__.get("inner"))}]

    def __reduce__(self) -> tuple[Any, ...]:
        # Copying would otherwise go by `__class__`.
        return object.__new__, (type(self),), self.__dict__

    @property
    def ledger(self) -> Ledger:
        """What every device spent in every round."""
        return self._coordinator.options.ledger

    @property
    def stop_reason(self) -> str | None:
        """Why nobody can take part any more, or None."""
        return self._coordinator.stop_reason

    @property
    def device_of_node(self) -> dict[int, int]:
        """The device of each node id that has been sampled, as in the ledger's `device_index`."""
        return dict(self._coordinator.registry.device_of)

    def restore(self, rows: "pd.DataFrame | str | PathLike[str]") -> None:
        """Take up an earlier run's batteries, work and selection history. The ledger's rounds count on.

        Args:
            rows: The path of that run's `ledger.to_csv`, or rows of its `ledger.to_dataframe()` in order.
        """
        self._coordinator.restore(rows_of(rows))

    def _adopt(self, inner: Inner) -> None:
        """Check that `inner` belongs to this wrapper's API, and set up what that API needs."""
        raise NotImplementedError

    def _weight_key(self) -> str:
        return "num-examples"

    def _round_metrics(self) -> dict[str, float]:
        totals = last_account(self.ledger).totals
        return {"energy-j": totals["energy_j"], "time-s": totals["time_s"]}


def expect_work(strategy: Wrapper[Any], payload_bits: float, local_iterations: Floats) -> None:
    """For the simulator, which knows its clients' uploads and passes, and need not guess them."""
    strategy._coordinator.expect_work(payload_bits, local_iterations)


def direct_rounds(strategy: Wrapper[Any], payload_bits: float, local_iterations: Floats) -> DirectRounds:
    """For the simulator's local engine. They are booked in this wrapper's ledger."""
    return DirectRounds(strategy._coordinator, payload_bits, local_iterations)
