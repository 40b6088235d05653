"""Which node is which device. Node ids are random in each run, and devices are not."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from logging import WARNING

import numpy as np
from flwr.common.logger import log

from allocator._internal import Ints
from strategies._files._checks import is_number
from strategies._round._devices import Devices
from strategies._round._protocol import NAME_KEY, Answer, Failure, Response

MOD_ADVICE = (
    "Add `accounting_mod` first in its mods: `ClientApp(mods=[accounting_mod])`, "
    "after `from strategies import accounting_mod`. Under start_simulation, which takes no mods, pass "
    "`client_fn=strategies.with_accounting(client_fn)`."
)


class NodeRegistry:
    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._device_named = {name: device for device, name in devices.names.items()}
        # Devices of a restored run whose names, such as 007, were read back as numbers.
        self._device_numbered: dict[float, int] = {}
        self.device_of: dict[int, int] = {}
        self.node_of: dict[int, int] = {}
        # Nodes that cannot take part, and why.
        self.refused: dict[int, Failure] = {}
        # Nodes that did not say which device they are, and so give way to one that does.
        self._anonymous: set[int] = set()
        # The device that each duplicate node claimed.
        self._displaced_from: dict[int, int] = {}
        self._cached_nodes: Sequence[int] | None = None
        self._cached_devices: Ints = np.empty(0, dtype=np.int64)

    def new_nodes(self, nodes: Sequence[int], online: Callable[[], Iterable[int]]) -> list[int]:
        """The nodes to probe. One left out is asked again, though a duplicate only once its twin has gone."""
        if nodes == self._cached_nodes and len(nodes) == len(self._cached_devices):
            return []
        unknown = [node for node in nodes if node not in self.device_of]
        twin_of = {n: self.node_of[self._displaced_from[n]] for n in unknown if n in self._displaced_from}
        present = set(online()) if twin_of else set()
        return [node for node in unknown if twin_of.get(node) not in present]

    def name(self, device: int, name: str) -> None:
        """Keep a device for the node of this name, unless it has a name already."""
        if device not in self._devices.names:
            self._devices.names[device], self._device_named[name] = name, device

    def restore_name(self, device: int, label: object) -> None:
        if isinstance(label, str):
            if label != str(device):
                self.name(device, label)
        elif is_number(label) and label != device:
            self._device_numbered[float(str(label))] = device

    def devices_of(self, nodes: Sequence[int]) -> Ints:
        """The known nodes' devices, in order. Cached, so that a large steady fleet costs little per round."""
        if nodes != self._cached_nodes:
            known = [self.device_of[node] for node in nodes if node in self.device_of]
            self._cached_nodes, self._cached_devices = nodes, np.sort(np.array(known, dtype=np.int64))
        return self._cached_devices

    def register(self, answers: Mapping[int, Answer]) -> None:
        self._cached_nodes = None
        if not self.device_of and all(
            isinstance(a, Failure) and a.status == "no-mod" for a in answers.values()
        ):
            reason = next(answer.reason for answer in answers.values() if isinstance(answer, Failure))
            raise RuntimeError(f"No client can account for its costs. {MOD_ADVICE} The first said: {reason}")
        for node in sorted(answers, key=lambda node: (*_precedence(answers[node]), node)):
            answer = answers[node]
            if isinstance(answer, Failure):
                self._refuse(node, answer)
                continue
            try:
                self._register(node, answer)
            except ValueError as error:
                self._refuse(node, Failure("invalid", f"its node configuration is invalid: {error}"))

    def _register(self, node: int, node_facts: Response) -> None:
        claimed = self._claimed_device(node_facts)
        device = self._free_device() if claimed is None else claimed
        self._devices.make_room(device)
        self._devices.adopt(device, node_facts)
        if NAME_KEY in node_facts:
            self.name(device, str(node_facts[NAME_KEY]))
        if (previous := self.node_of.get(device)) is not None:
            del self.device_of[previous]
            if previous not in self._anonymous:
                # A restarted node has a new id, while Flower may still list the old one.
                self._refuse(previous, Failure("duplicate", f"a newer node, {node}, is device {device} too"))
                self._displaced_from[previous] = device
        if claimed is None and NAME_KEY not in node_facts:
            self._anonymous.add(node)
        self.device_of[node], self.node_of[device] = device, node
        self.refused.pop(node, None)
        self._displaced_from.pop(node, None)

    def _claimed_device(self, node_facts: Response) -> int | None:
        if NAME_KEY in node_facts:
            name = str(node_facts[NAME_KEY])
            if name in self._device_named:
                return self._device_named[name]
            with suppress(KeyError, ValueError):
                return self._device_numbered[float(name)]
            if self._devices.fleet.names is not None:
                raise ValueError(f"the fleet has no device named {name!r}. Use one of its names.")
        number = node_facts.get("partition-id")
        if number is not None and (type(number) is not int or number < 0):
            raise ValueError(f"partition-id is {number!r}. Give a whole number from 0.")
        return number

    def _free_device(self) -> int:
        # A name that a node gave in an earlier run keeps its device for that node.
        kept = (
            {*self._devices.names, *self._device_numbered.values()}
            if self._devices.fleet.names is None
            else ()
        )
        return next(d for d in itertools.count() if d not in self.node_of and d not in kept)

    def _refuse(self, node: int, failure: Failure) -> None:
        if node not in self.refused or self.refused[node].status != failure.status:
            advice = MOD_ADVICE if failure.status == "no-mod" else ""
            log(WARNING, "ResourceAware leaves out node %s: %s. %s", node, failure.reason.rstrip("."), advice)
        self.refused[node] = failure


def _precedence(answer: Answer) -> tuple[bool, bool, str]:
    """Numbered nodes first, and then named ones by name, so that no device depends on a random node id."""
    told = {} if isinstance(answer, Failure) else answer
    return "partition-id" not in told, NAME_KEY not in told, str(told.get(NAME_KEY, ""))
