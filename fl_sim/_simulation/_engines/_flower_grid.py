"""The engine on Flower's runtime.

Devices are dealt out to however many nodes there are, so their number changes only the speed.
A message tells its node which device to be, and carries that device's state there and back, uncharged.
"""

import json
import time

from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from fl_sim._base._errors import UserError
from fl_sim._learning._models import Weights
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._experiment import Experiment
from strategies._internal import record_of

ROLE = "fl-sim.role"
_STATE_PREFIX = "fl-sim.state."
_NODE_WAIT_S = 120.0


class FlowerGrid(DeviceGrid):
    def __init__(self, grid: Grid, experiment: Experiment) -> None:
        super().__init__(len(experiment.fleet))
        self._grid = grid
        self._run_facts = {
            "settings": json.dumps(experiment.settings.flat()),
            "data-checksum": experiment.dataset.checksum,
        }

    def model_record(self, weights: Weights) -> ArrayRecord:
        return record_of(weights.items())

    def _deliver(self, messages: dict[int, Message], timeout_s: float | None) -> list[Message]:
        nodes = self._connected_nodes()
        carriers = []
        for turn, (device, message) in enumerate(messages.items()):
            content = message.content.copy()
            content[ROLE] = ConfigRecord({"device": device, "round": self.server_round, **self._run_facts})
            attach_state(content, self.client_state.get(device) or RecordDict())
            carriers.append(Message(content, nodes[turn % len(nodes)], message.metadata.message_type))

        answered = {}
        for reply in self._grid.send_and_receive(carriers, timeout=timeout_s):
            # A simulated device never fails, so going on without one would falsify the run.
            if reply.has_error():
                cause = " ".join(str(reply.error.reason).split())[-600:]
                raise UserError(f"A client failed on Flower's runtime: {cause}")
            device = int(str(reply.content.config_records.pop(ROLE)["device"]))
            if state := detach_state(reply.content):
                self.client_state[device] = state
            else:
                self.client_state.pop(device, None)
            answered[device] = Message(reply.content, reply_to=messages[device])
        if len(answered) < len(messages):
            raise UserError(
                f"Only {len(answered)} of {len(messages)} clients replied in time. Check the workers."
            )
        return [answered[device] for device in messages]

    def _connected_nodes(self) -> list[int]:
        give_up_s = time.monotonic() + _NODE_WAIT_S
        while not (nodes := sorted(self._grid.get_node_ids())):
            if time.monotonic() > give_up_s:
                raise UserError(
                    f"No node connected within {_NODE_WAIT_S:.0f} s. Start at least one SuperNode."
                )
            time.sleep(0.2)
        return nodes


def attach_state(content: RecordDict, state: RecordDict) -> None:
    for name, record in state.items():
        content[_STATE_PREFIX + name] = record


def detach_state(content: RecordDict) -> RecordDict:
    names = [name for name in content if name.startswith(_STATE_PREFIX)]
    return RecordDict({name.removeprefix(_STATE_PREFIX): content.pop(name) for name in names})
