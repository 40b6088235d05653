"""What users' own parts remember is checkpointed and replayed, or else the refusal says why."""

import dataclasses
import random
from collections import Counter, defaultdict, deque
from contextlib import closing

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._own._given import name_for
from fl_sim._base._own._memory import Memory, Saved
from fl_sim._base._own._part import forget_earlier_runs
from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._reprice import reprice
from fl_sim._simulation._rounds import run_rounds
from fl_sim._simulation._runner import reopen_run
from tests.fl_sim import own_parts
from tests.fl_sim.training import SMALL, train, weights

OWN = own_parts.__name__
RUN = SMALL | {"rounds": 5, "train.local-iterations": 2}
EVERYTHING = {
    "selection.name": f"{OWN}:Bandit",
    "radio.channel": f"{OWN}:Wandering",
    "radio.estimate-delay-rounds": 2,
    "allocation.method": f"{OWN}:random_frequency",
    "aggregation.name": f"{OWN}:copy_of_fedadam",
    "aggregation.options.eta": 0.01,
    "train.function": f"{OWN}:random_steps",
    "compression.name": f"{OWN}:AboveThreshold",
}
STATEFUL_PARTS = [
    EVERYTHING,
    {
        "compression.name": f"{OWN}:CopyOfTopK",
        "compression.options.keep_fraction": 0.1,
        "train.local-steps": 3,
        "train.batch-size": 16,
        "data.size-spread": 0.5,
        "train.local-iterations": 10,
    },
    {
        "aggregation.name": f"{OWN}:copy_of_fedavgm",
        "compression.name": f"{OWN}:SharedDither",
        "data.name": "tests.fl_sim.users_module:three_users",
        "fleet.devices": "",
        "data.samples-per-device": "",
    },
    {
        "selection.name": f"{OWN}:round_robin",
        "train.loss": f"{OWN}:Annealed",
        "model.name": "tests.fl_sim.users_module:frozen",
        "train.upload": "trainable",
    },
]


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr("fl_sim._simulation._reprice.report_on_run", lambda folder: None)


def afresh(action, *arguments):
    """As in a new process."""
    forget_earlier_runs()
    return action(*arguments)


def resume(folder, rounds):
    experiment = reopen_run(folder, {"rounds": rounds})
    with one_torch_thread(), closing(LocalGrid(experiment, 1)) as grid:
        run_rounds(folder, experiment, grid, lambda row: None)
    return folder


def assert_same_results(folder, other):
    for name in ("rounds.csv", "devices.csv", "model.safetensors"):
        assert (folder / name).read_bytes() == (other / name).read_bytes(), name


@pytest.mark.parametrize("own", STATEFUL_PARTS)
def test_a_run_is_repriced_and_then_resumed_to_the_same_bytes(tmp_path, own):
    price = {"radio.bandwidth-mhz": 5}
    source = afresh(train, tmp_path / "source", RUN | own | {"rounds": 3})
    repriced = afresh(reprice, source, price | {"out": str(tmp_path / "repriced")})
    assert_same_results(afresh(resume, repriced, 5), afresh(train, tmp_path / "fresh", RUN | own | price))
    assert_same_results(afresh(resume, source, 5), afresh(train, tmp_path / "whole", RUN | own))


def test_a_strategy_that_may_pick_devices_resumes_and_is_not_repriced(tmp_path):
    own = RUN | {"aggregation.name": f"{OWN}:SendsCorrections", "train.function": f"{OWN}:takes_corrections"}
    source = train(tmp_path / "source", own | {"rounds": 2})
    with pytest.raises(UserError, match="may pick the devices itself"):
        reprice(source, {"radio.bandwidth-mhz": 5, "out": str(tmp_path / "repriced")})
    assert_same_results(resume(source, 5), train(tmp_path / "whole", own))


def test_state_that_no_checkpoint_can_hold_stops_resuming_only(tmp_path):
    with pytest.warns(RunWarning, match="cannot be resumed: selection.name keeps .* generator in self.turns"):
        source = train(tmp_path / "source", SMALL | {"selection.name": f"{OWN}:Endless"})
        reprice(source, {"radio.bandwidth-mhz": 5, "out": str(tmp_path / "repriced")})
    with pytest.raises(UserError, match=r"cannot go on, because selection\.name keeps .* generator"):
        resume(source, 5)


NORMS = {}


def noting_norms(task):
    NORMS[task.device] = own_parts.copy_of_training(task)


def by_norm(problem):
    return problem.f_max_hz / (1 + sum(NORMS.values())), problem.p_max_w, problem.bandwidth_hz / len(problem)


def test_prices_that_may_read_what_training_wrote_are_not_replayed(tmp_path):
    linked = {"train.function": f"{__name__}:noting_norms", "allocation.method": f"{__name__}:by_norm"}
    source = afresh(train, tmp_path / "source", SMALL | linked)
    with pytest.raises(UserError, match=r"train\.function changes \S+NORMS"):
        afresh(reprice, source, {"radio.bandwidth-mhz": 5, "out": str(tmp_path / "repriced")})


def test_a_second_run_is_told_what_the_first_left_in_a_module(tmp_path):
    settings = SMALL | {"selection.name": f"{OWN}:round_robin"}
    afresh(train, tmp_path / "first", settings)
    with pytest.warns(RunWarning, match=r"what an earlier run left in \S+POINTER"):
        train(tmp_path / "second", settings)


def test_a_second_run_is_told_what_the_first_left_in_a_given_object(tmp_path):
    bandit = own_parts.Bandit()
    train(tmp_path / "first", SMALL | {"rounds": 1, "selection.name": name_for("selection.name", bandit)})
    with pytest.warns(RunWarning, match=r"what an earlier run left in self\.picks"):
        train(
            tmp_path / "second", SMALL | {"rounds": 1, "selection.name": name_for("selection.name", bandit)}
        )


def lasting_adam(task):
    optimizer = torch.optim.Adam(task.model.parameters())
    if task.state:
        optimizer.load_state_dict(task.state["adam"])
    own_parts.copy_of_training(dataclasses.replace(task, optimizer=lambda: optimizer))
    task.state["adam"] = optimizer.state_dict()


def test_a_device_keeps_an_optimisers_state_from_turn_to_turn(tmp_path):
    alone = SMALL | {
        "fleet.devices": 1,
        "train.local-iterations": 2,
        "train.function": f"{__name__}:lasting_adam",
    }
    in_turns = resume(train(tmp_path / "turns", alone | {"rounds": 2}), 3)
    at_once = train(tmp_path / "once", alone | {"rounds": 1, "train.local-iterations": 6})
    for name, array in weights(at_once).items():
        np.testing.assert_array_equal(weights(in_turns)[name], array)


@dataclasses.dataclass(slots=True)
class Slotted:
    calls: int = 0


def test_state_in_slots_is_noticed():
    memory = Memory(part := Slotted(), "tests", is_shared=False)
    assert not memory.saved()
    part.calls += 1
    assert "Slotted" in Saved.of(memory.saved()).refusal


class Hoarder:
    def __init__(self):
        self.lists, self.recent, self.network = defaultdict(list), deque(maxlen=2), torch.nn.Linear(1, 1)
        self.python, self.numpy, self.torch = random.Random(0), np.random.default_rng(0), torch.Generator()
        self.alias = self.array = np.zeros(2)
        self.first_moment = self.second_moment = np.zeros(2)
        self.loss, self.kind = own_parts.Annealed(), {}

    def step(self):
        draws = self.python.random(), self.numpy.random(), torch.rand(1, generator=self.torch).item()
        self.lists[len(self.lists)].append(draws)
        self.recent.append({np.float32(draws[0]): {1, 2}, (1, "a"): Counter("ab"), None: b"x"})
        self.array += draws[1]
        self.first_moment = self.first_moment + draws[0]
        self.loss.calls, self.kind = self.loss.calls + 1, Counter(self.kind) + Counter("a")
        self.network.weight.data.fill_(draws[2])
        self.new = ArrayRecord([self.array]), torch.ones(2), float("inf")

    def view(self):
        record, *rest = self.new
        plain = self.lists, self.recent, self.alias, self.first_moment, self.second_moment, self.kind
        return repr([plain, self.loss.calls, self.network.weight, record["0"].numpy(), rest])


def test_every_kind_of_value_comes_back():
    original, copy = Hoarder(), Hoarder()
    memory = Memory(original, "tests", is_shared=False)
    assert not memory.saved()
    original.step()
    saved = memory.saved()
    assert not Saved.of(saved).refusal
    Memory(copy, "tests", is_shared=False).restore(saved)
    assert copy.view() == original.view()
    original.step(), copy.step()
    assert copy.view() == original.view()
    memory.forget()
    assert not memory.saved() and original.first_moment is original.second_moment
