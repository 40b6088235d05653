"""What the engines share: a node for each device, and the devices' state within a checkpoint's reach."""

import itertools
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.serverapp import Grid

from fl_sim._base._errors import UserError
from fl_sim._base._flower_internals import FIRST_FREE_NODE_ID
from fl_sim._learning._models import Weights


class DeviceGrid(Grid):
    """Replies come in the order of the devices, so that sums round the same way in every run."""

    def __init__(self, devices: int, cores: int = 1) -> None:
        # The cores that the server may use while the devices wait.
        self.cores = cores
        self.client_state: dict[int, RecordDict] = {}
        # Set by the loop of rounds, since a user's strategy need not put it in its messages.
        self.server_round = 1
        self._nodes = list(range(FIRST_FREE_NODE_ID, FIRST_FREE_NODE_ID + devices))
        self._tickets = itertools.count()
        self._waiting: dict[str, Message] = {}

    @abstractmethod
    def model_record(self, weights: Weights) -> ArrayRecord:
        """The global model, in the form that this engine sends."""

    @abstractmethod
    def _deliver(self, messages: dict[int, Message], timeout_s: float | None) -> list[Message]:
        """Have each device answer its message."""

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        messages = list(messages)
        for kind in {message.metadata.message_type for message in messages} - {"train", "evaluate"}:
            raise UserError(
                f"The strategy sent a message of the type {kind!r}, which no simulated device answers."
            )
        by_device = {message.metadata.dst_node_id - FIRST_FREE_NODE_ID: message for message in messages}
        return self._deliver(dict(sorted(by_device.items())), timeout) if by_device else []

    def get_node_ids(self) -> Iterable[int]:
        return self._nodes

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        pushed = {str(next(self._tickets)): message for message in messages}
        self._waiting |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self.send_and_receive([self._waiting.pop(ticket) for ticket in message_ids])

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run


def device_context(device: int, state: RecordDict) -> Context:
    return Context(1, FIRST_FREE_NODE_ID + device, {"partition-id": device}, state, {})
