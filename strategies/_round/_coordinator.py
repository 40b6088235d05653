"""One round from the server's side, whichever Flower API carries the messages.

A wrapper registers new nodes, then calls `select`, `allocate`, `record_replies` and `close_round`. Where no
messages are sent, `grant` and `book` take the place of the middle two.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from logging import WARNING
from operator import attrgetter
from typing import Any

import numpy as np
from flwr.common.logger import log
from numpy.typing import NDArray

from allocator._internal import Floats, Ints
from strategies._cell import _keyed_random
from strategies._ledger._account import UNKNOWN_DEVICE, RoundAccount, Row
from strategies._ledger._ledger import last_account
from strategies._round import _protocol
from strategies._round._booking import RoundBook
from strategies._round._compression import upload_bits
from strategies._round._devices import Devices, known_or_typical
from strategies._round._forecast import Mask, Task
from strategies._round._grant import Grant, Grants, Work, spend
from strategies._round._options import Options
from strategies._round._planner import Plan, Planner
from strategies._round._protocol import Answer, Failure, Instruction, Report, Reports
from strategies._round._registry import NodeRegistry
from strategies._round._selection import Candidates
from strategies._round._work._advice import WorkAdvice

# Sends each node its instruction, and gives back each node's answer.
Exchange = Callable[[Mapping[int, Instruction]], Mapping[int, Answer]]

NO_REPLY = Failure("lost", "no reply came in time")
NO_LOSS = Failure("polled", "its evaluate handler gave no number named like 'loss'")
NO_MODEL = "the inner strategy returned no model from this round"
# A loss is one 32-bit number.
POLL_BITS = 32.0
# What is left of a deadline that has passed. Nobody can meet it.
_NO_TIME_S = 1e-15


@dataclass
class _Round:
    task: Task
    book: RoundBook
    model_values: int = 0
    # Nodes and devices that were offered, and could not take part.
    left_out: list[Row] = field(default_factory=list)
    plan: Plan = field(default_factory=Plan)


class Coordinator:
    def __init__(self, options: Options, weight_key: str = "num-examples") -> None:
        self.options = options
        self.devices = Devices(options.fleet, options.seed)
        self.registry = NodeRegistry(self.devices)
        self.stop_reason: str | None = None
        self.last_round = 0
        self._planner = Planner(options, self.devices)
        self._weight_key = weight_key
        self._round = _Round(Task(0, 0.0, None), RoundBook(0, self.devices, options))
        self._warned: set[tuple[int, str]] = set()
        self._advice = WorkAdvice()

    @property
    def current_round(self) -> int:
        return self._round.task.server_round

    def restore(self, rows: Iterable[Row]) -> None:
        """Take up a run where its ledger ends."""
        for server_round, same_round in itertools.groupby(rows, attrgetter("round")):
            self.last_round = max(self.last_round, server_round)
            known = [row for row in same_round if row.device_index != UNKNOWN_DEVICE]
            for row in known:
                self.devices.make_room(row.device_index)
                self.registry.restore_name(row.device_index, row.device)
            self.devices.learn(known)

    def expect_work(self, payload_bits: float, local_iterations: Floats) -> None:
        """Take these as known for every device, until it reports others."""
        self.devices.payload_bits[:] = payload_bits
        self.devices.local_iterations[:] = local_iterations

    def has_charge(self, node: int) -> bool:
        device = self.registry.device_of.get(node)
        return device is None or bool(self.devices.battery_left_j[device] > 0.0)

    def select(
        self, server_round: int, nodes: Sequence[int], model: Mapping[str, NDArray[Any]], poll: Exchange
    ) -> list[int]:
        """Open a round, and give the nodes among `nodes` that should train."""
        options, registry = self.options, self.registry
        payload_bits = options.payload_bits or upload_bits(model, options.compression)
        deadline_s, is_fixed = options.deadline_in(server_round), options.payload_bits is not None
        broadcast_bits = upload_bits(model, None) if options.downlink else 0.0
        task = Task(
            server_round,
            payload_bits,
            deadline_s,
            options.local_iterations,
            is_fixed,
            broadcast_bits=broadcast_bits,
        )
        self._round = _Round(
            task, RoundBook(server_round, self.devices, options), sum(array.size for array in model.values())
        )
        offered = registry.devices_of(nodes)
        if len(offered) < len(nodes):
            refusals = ((node, registry.refused[node]) for node in nodes if node in registry.refused)
            self._round.left_out += [
                Row(server_round, UNKNOWN_DEVICE, status, note=f"node {node}: {reason}")
                for node, (status, reason) in refusals
            ]
        chosen = self.devices.with_charge(offered)
        if options.selection is None:
            if len(chosen) < len(offered):
                self._round.left_out += [
                    self._round.book.idle_row(d, "empty", Plan())
                    for d in np.setdiff1d(offered, chosen).tolist()
                ]
        elif chosen.size:
            chosen = _among(options.selection(self._candidates(chosen, poll)), chosen)
        return [registry.node_of[device] for device in self.devices.with_charge(chosen).tolist()]

    def grant(self, nodes: Iterable[int]) -> Grants:
        """Allocate among the nodes that can be admitted."""
        devices = np.array(sorted(self.registry.device_of[node] for node in nodes), dtype=np.int64)
        is_eligible = self._prepare(self._remaining_task(), devices)
        self._round.plan = self._planner.plan(self._remaining_task(), devices, is_eligible)
        return self._round.plan.grants

    def allocate(self, nodes: Iterable[int]) -> dict[int, Instruction]:
        """Allocate, and give the instruction for each node that is admitted."""
        options = self.options
        terms: Instruction = {}
        if options.local_iterations is not None:
            terms["local_iterations"] = float(options.local_iterations)
        if options.payload_bits is not None:
            terms["payload_bits"] = float(options.payload_bits)
        if (compression := options.compression) is not None:
            terms |= {"bits": compression.bits, "keep_fraction": compression.keep_fraction}
            terms["seed"] = int(options.seed)
        return self._instructions(self.grant(nodes), terms)

    def record_replies(
        self, answers: Mapping[int, Answer], online: Callable[[], Sequence[int]]
    ) -> dict[int, Row]:
        """Book the round, and give the row of each node that had a grant."""
        plan = self._round.plan
        reports = self._reports(plan, answers)
        is_default = self.devices.is_to_be_counted(plan.grants.device)
        for report, has_default_cycles in zip(reports.values(), is_default.tolist(), strict=True):
            if report.spending.status in _protocol.REPORTED_STATUSES:
                self._advice.consider(report, has_default_cycles, self._round.model_values)
        rows = self.book(Reports.of(reports.values()), online)
        return {self.registry.node_of[row.device_index]: row for row in rows}

    def book(self, reports: Reports, online: Callable[[], Sequence[int]]) -> list[Row]:
        """The reports and the rows are in the order of the grants."""
        state = self._round
        plan = state.plan
        rows = state.book.training_rows(plan, reports)
        booked = sorted([*rows, *state.book.idle_rows(plan), *state.left_out], key=attrgetter("device_index"))
        self.last_round = state.task.server_round
        self.devices.learn(booked)
        full_speed = state.book.full_speed_cost(plan.grants, reports.work)
        self.options.ledger._book(RoundAccount(state.task.server_round, booked, plan.gap, *full_speed))
        if not any(row.status == "ok" for row in booked):
            self._stop_if_nobody_is_left(online())
        return rows

    def close_round(self, is_aggregated: bool = True) -> None:
        """`is_aggregated` says whether the inner strategy gave a new model."""
        ledger = self.options.ledger
        account = last_account(ledger)
        if is_aggregated or not account.totals["aggregated"]:
            ledger._close_round()
            return
        rows = [
            row._replace(status="rejected", note=NO_MODEL) if row.status == "ok" else row
            for row in account.rows
        ]
        ledger._close_round(dataclasses.replace(account, rows=rows))
        if (UNKNOWN_DEVICE, NO_MODEL) not in self._warned:
            self._warned.add((UNKNOWN_DEVICE, NO_MODEL))
            log(
                WARNING,
                "Round %s: %s updates arrived, but %s. The ledger books such updates as rejected. Flower's "
                "privacy wrappers do this if a reply is an error, or with an accountant, if the replies are "
                "not num_sampled_clients in number. Deadlines, batteries and selection can cause both.",
                account.round,
                account.totals["aggregated"],
                NO_MODEL,
            )

    def _candidates(self, devices: Ints, poll: Exchange) -> Candidates:
        server_round = self._round.task.server_round
        return Candidates(
            server_round=server_round,
            devices=devices.copy(),
            rng=_keyed_random.generator(self.options.seed, "selection", server_round),
            problem=lambda some: self._planner.problem(self._remaining_task(), np.asarray(some)),
            samples=lambda some: self.devices.expected_samples(np.asarray(some)),
            last_loss=lambda some: self.devices.loss[some],
            last_round=lambda some: self.devices.last_round[some],
            poll_loss=lambda some, share: self._poll(
                np.asarray(some), _among(some, devices), float(share), poll
            ),
        )

    def _poll(self, asked: Ints, devices: Ints, forward_share: float, exchange: Exchange) -> Floats:
        """A phase of its own before training, allocated in the same way, with its share of the deadline."""
        state, devices = self._round, self.devices.with_charge(devices)
        task = dataclasses.replace(
            self._remaining_task(),
            payload_bits=POLL_BITS,
            local_iterations=forward_share,
            is_payload_fixed=True,
            is_poll=True,
        )
        time_share = 1.0
        if devices.size:
            planned = self.options.local_iterations or 1.0
            iterations = float(known_or_typical(self.devices.local_iterations, devices, planned).mean())
            time_share = forward_share / (forward_share + max(iterations, 1.0))
        is_eligible = self._prepare(task, devices, time_share)
        if (deadline_s := self._remaining_task().deadline_s) is not None:
            deadline_s *= time_share
        plan = self._planner.plan(dataclasses.replace(task, deadline_s=deadline_s), devices, is_eligible)
        answers = exchange(
            self._instructions(
                plan.grants, {"poll": True, "local_iterations": forward_share, "payload_bits": POLL_BITS}
            )
        )
        reports = self._reports(plan, answers)
        state.book.add_poll(plan.grants, Reports.of(reports.values()).spending)
        loss = {}
        for device, report in reports.items():
            if report.spending.status != "ok":
                state.book.remark(device, f"poll {report.spending.status}: {report.remark}".rstrip(": "))
            elif report.loss is None:
                state.book.remark(device, NO_LOSS.reason)
                self._warn(device, NO_LOSS)
            else:
                loss[device] = report.loss
        return np.array([loss.get(device, math.nan) for device in asked.tolist()])

    def _prepare(self, task: Task, devices: Ints, time_share: float = 1.0) -> Mask:
        """Broadcast the model if that is charged. Give who can do the task in that share of the time left."""
        book, is_eligible = self._round.book, np.ones(len(devices), bool)
        if task.broadcast_bits:
            has_model = np.array([book.has_model(device) for device in devices.tolist()], dtype=bool)
            is_eligible = self._planner.listeners(task, devices, has_model, time_share)
            if (listeners := devices[is_eligible & ~has_model]).size:
                book.add_broadcast(listeners.tolist(), self._planner.broadcast_s(task, listeners))
        book.keep_awake(devices[is_eligible].tolist())
        return is_eligible & (self.devices.battery_left_j[devices] > 0.0)

    def _remaining_task(self) -> Task:
        task, elapsed_s = self._round.task, self._round.book.elapsed_s
        if task.deadline_s is None or not elapsed_s:
            return task
        return dataclasses.replace(task, deadline_s=max(task.deadline_s - elapsed_s, _NO_TIME_S))

    def _instructions(self, grants: Grants, terms: Instruction) -> dict[int, Instruction]:
        if self._weight_key != "num-examples":
            terms = terms | {"weight_key": self._weight_key}
        instructions = {grant.device: _protocol.instruction_of(grant) | terms for grant in grants.each()}
        if (basis := self.devices.fleet._cycles_basis) is not None:
            devices = grants.device[self.devices.has_default_cycles(grants.device)]
            scaling = {"basis_flops": float(basis.flops_per_sample)} | (
                {} if basis.is_counted else {"count_flops": True}
            )
            for device, scale in zip(
                devices.tolist(), self.devices.expected_work_scale(devices).tolist(), strict=True
            ):
                instructions[device] |= scaling
                if "poll" in terms:  # an evaluation that cannot be counted costs its share of the training
                    instructions[device]["work_scale"] = scale
        return {self.registry.node_of[device]: instruction for device, instruction in instructions.items()}

    def _reports(self, plan: Plan, answers: Mapping[int, Answer]) -> dict[int, Report]:
        planned = map(Work._make, np.transpose(plan.expected).tolist())
        return {
            grant.device: self._report(grant, work, answers)
            for grant, work in zip(plan.grants.each(), planned, strict=True)
        }

    def _report(self, grant: Grant, work: Work, answers: Mapping[int, Answer]) -> Report:
        """The device's own report. Without a valid one, it is charged for all the planned `work`."""
        device = grant.device
        answer = answers.get(self.registry.node_of[device], NO_REPLY)
        report = answer if isinstance(answer, Failure) else _protocol.read_report(answer)
        if isinstance(report, Report):
            spent_j = report.spending.compute_energy_j + report.spending.upload_energy_j
            if spent_j <= grant.battery_j * (1.0 + 1e-12):
                if report.remark:
                    self._warn(device, Failure(report.spending.status, report.remark))
                return report
            report = Failure("invalid", f"it reported {spent_j:g} J, and had {grant.battery_j:g} J")
        self._warn(device, report)
        return Report(work, spend(grant, work)._replace(status=report.status), remark=report.reason)

    def _stop_if_nobody_is_left(self, online: Sequence[int]) -> None:
        if not online or any(
            node not in self.registry.device_of and node not in self.registry.refused for node in online
        ):
            return
        devices = self.registry.devices_of(online)
        if not devices.size:
            return
        charged = self.devices.with_charge(devices)
        if not charged.size:
            self.stop_reason = "every battery is empty"
        else:
            self.stop_reason = self._planner.why_deadline_is_hopeless(self._round.task, charged)
        if self.stop_reason:
            log(
                WARNING,
                "Nobody can take part after round %s: %s.",
                self._round.task.server_round,
                self.stop_reason,
            )

    def _warn(self, device: int, failure: Failure) -> None:
        """Once for each device and kind of trouble. The ledger has every case."""
        if (device, failure.status) not in self._warned:
            self._warned.add((device, failure.status))
            where = f"Round {self._round.task.server_round}, device {self.devices.label(device)}"
            log(WARNING, "%s: %s (%s).", where, failure.reason.rstrip("."), failure.status)


def _among(selected: object, candidates: Ints) -> Ints:
    """A selection's answer as sorted devices. `candidates` is sorted."""
    devices = np.unique(np.asarray(selected))
    if not devices.size:
        return candidates[:0]
    if devices.dtype.kind in "iu":
        found = candidates[np.minimum(np.searchsorted(candidates, devices), len(candidates) - 1)]
        if np.array_equal(found, devices):
            return found
    raise ValueError(f"The selection gave {selected!r}. It must give device numbers from candidates.devices.")
