"""What the simulator takes from Flower beyond its public API. pyproject.toml bounds the version for it."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.supercore.task_identity import TaskIdentity
from numpy.typing import NDArray

from strategies._internal import NUMPY_STYPE, filled, records_of

FIRST_FREE_NODE_ID = SUPERLINK_NODE_ID + 1


def allow_messages() -> None:
    """A Message names its run and sender, which only Flower's runtime would set."""
    try:
        _ = TaskIdentity.run_id
    except RuntimeError:
        TaskIdentity.task_id = TaskIdentity.run_id = 1
        TaskIdentity.node_id = SUPERLINK_NODE_ID


@contextmanager
def quiet_flower() -> Iterator[None]:
    """Flower's strategies log several lines per round, and the run reports its own troubles."""
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _LiveArray(Array):
    """An Array that never leaves this process, and so is serialised only if someone asks for its bytes."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.__dict__.update(_values=values, shape=values.shape, stype=NUMPY_STYPE)

    def numpy(self) -> NDArray[Any]:
        values: NDArray[Any] = self.__dict__["_values"]
        return values

    def __getattr__(self, name: str) -> Any:
        if name == "dtype":
            return str(self.numpy().dtype)
        if name == "data":
            buffer = io.BytesIO()
            np.save(buffer, self.numpy(), allow_pickle=False)
            return buffer.getvalue()
        raise AttributeError(name)


def live_record(weights: dict[str, NDArray[Any]]) -> ArrayRecord:
    """A record that shares `weights`. Readers must not write to them."""
    return filled(ArrayRecord, {name: _LiveArray(values) for name, values in weights.items()})


class LiveContent(RecordDict):
    """A reply that never leaves this process. Aggregation lists its records six times, and only to read."""

    @property
    def array_records(self) -> Any:
        return records_of(self, ArrayRecord)

    @property
    def metric_records(self) -> Any:
        return records_of(self, MetricRecord)
