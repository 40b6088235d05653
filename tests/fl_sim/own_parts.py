"""Parts as a user would write them. Those named `copy_...` do what a built-in part does."""

import itertools
import math

import numpy as np
import torch
from flwr.app import ArrayRecord
from flwr.server.strategy import FedAvgM as LegacyFedAvgM
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAdam, FedAvg
from torch import nn
from torch.nn import functional


def copy_of_random(candidates, count):
    return candidates.rng.choice(candidates.devices, min(count, len(candidates.devices)), replace=False)


def copy_of_static(fleet, devices, server_round, seed):
    return fleet.gain[devices]


def copy_of_fedadam(eta):
    return FedAdam(eta=eta, min_train_nodes=1, min_available_nodes=1)


def copy_of_fedavgm(initial_parameters):
    return LegacyFedAvgM(initial_parameters=initial_parameters, server_momentum=0.9)


def copy_of_iid(labels, sizes, rng):
    return np.split(rng.permutation(len(labels))[: sizes.sum()], np.cumsum(sizes)[:-1])


def copy_of_cross_entropy(outputs, targets):
    return functional.cross_entropy(outputs, targets)


def copy_of_training(task):
    optimizer, losses = task.optimizer(), []
    for inputs, targets in task.batches():
        optimizer.zero_grad()
        loss = task.loss(task.model(inputs), targets)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses[0]


class CopyOfTopK:
    """The largest values with error feedback, after their packed indices."""

    def __init__(self, keep_fraction):
        self.keep_fraction = keep_fraction

    def encode(self, update, state, rng):
        values = np.concatenate([array.ravel() for array in update.values()]) + state.get("unsent", 0)
        kept = round(self.keep_fraction * len(values))
        indices = np.sort(np.argpartition(np.abs(values), -kept)[-kept:])
        digits = (indices[:, None] >> np.arange((len(values) - 1).bit_length())) & 1
        sent = values[indices].tobytes() + np.packbits(digits.astype(np.uint8)).tobytes()
        values[indices] = 0
        state["unsent"] = values
        return sent

    def decode(self, sent, shapes):
        sizes = [math.prod(shape) for shape in shapes.values()]
        kept, bits = round(self.keep_fraction * sum(sizes)), (sum(sizes) - 1).bit_length()
        digits = np.unpackbits(np.frombuffer(sent[4 * kept :], np.uint8))[: kept * bits].reshape(kept, bits)
        values = np.zeros(sum(sizes), np.float32)
        values[digits @ (1 << np.arange(bits))] = np.frombuffer(sent[: 4 * kept], np.float32)
        pieces = np.split(values, np.cumsum(sizes)[:-1])
        return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


class AboveThreshold:
    """Its size differs from one upload to the next."""

    def encode(self, update, state, rng):
        values = np.concatenate([array.ravel() for array in update.values()])
        indices = np.flatnonzero(np.abs(values) > 0.02).astype(np.int32)
        return indices.tobytes() + values[indices].tobytes()

    def decode(self, sent, shapes):
        sizes = [math.prod(shape) for shape in shapes.values()]
        values, half = np.zeros(sum(sizes), np.float32), len(sent) // 2
        values[np.frombuffer(sent[:half], np.int32)] = np.frombuffer(sent[half:], np.float32)
        pieces = np.split(values, np.cumsum(sizes)[:-1])
        return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


class SharedDither:
    """Lossless only while the device's generator and the server's draw in step."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def encode(self, update, state, rng):
        return np.concatenate(
            [a.ravel() * self.rng.choice([-1.0, 1.0], a.size) for a in update.values()]
        ).tobytes()

    def decode(self, sent, shapes):
        pieces = np.split(np.frombuffer(sent), np.cumsum([math.prod(shape) for shape in shapes.values()]))
        return {
            name: (piece * self.rng.choice([-1.0, 1.0], piece.size)).reshape(shapes[name])
            for name, piece in zip(shapes, pieces, strict=False)
        }


class Annealed(nn.Module):
    """A loss that counts its calls in a plain attribute."""

    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, outputs, targets):
        self.calls += 1
        return functional.cross_entropy(outputs, targets, label_smoothing=1 / (1 + self.calls))


def random_steps(task, size=8):
    """One to three steps, from a loader of its own, at a rate that falls with the device's turns."""
    task.state["turns"] = task.state.get("turns", 0) + 1
    optimizer = torch.optim.SGD(task.model.parameters(), task.learning_rate / float(task.state["turns"]))
    loader = torch.utils.data.DataLoader(task.data, size, shuffle=True)
    for inputs, targets in itertools.islice(loader, 1 + (task.device + task.server_round) % 3):
        optimizer.zero_grad()
        task.loss(task.model(inputs), targets).backward()
        optimizer.step()


def random_frequency(problem):
    share = np.random.uniform(0.2, 1, len(problem))  # noqa: NPY002
    return problem.f_max_hz * share, problem.p_max_w, problem.bandwidth_hz / len(problem)


class Wandering:
    """A channel with a memory, which draws from the global generator."""

    def __init__(self):
        self.level = 0.0

    def __call__(self, fleet, devices, server_round, seed):
        self.level = 0.8 * self.level + np.random.normal(size=len(devices))  # noqa: NPY002
        return fleet.gain[devices] * np.exp(self.level)


class Bandit:
    def __init__(self, count=2):
        self.count, self.picks, self.rng = count, {}, np.random.default_rng(1)

    def __call__(self, candidates):
        order = sorted(
            candidates.devices.tolist(), key=lambda d: self.picks.get(d, 0) + 2 * self.rng.random()
        )
        for device in order[: self.count]:
            self.picks[device] = self.picks.get(device, 0) + 1
        return order[: self.count]


class Endless:
    def __init__(self):
        self.turns = (number for number in itertools.count())

    def __call__(self, candidates):
        return [candidates.devices[next(self.turns) % len(candidates.devices)]]


POINTER = 0


def round_robin(candidates):
    global POINTER
    POINTER += 1
    return [candidates.devices[POINTER % len(candidates.devices)]]


def noisy_privacy():
    return DifferentialPrivacyServerSideFixedClipping(FedAvg(), 0.01, 1.0, 6)


class SendsCorrections(FedAvg):
    """Like SCAFFOLD, it sends and receives arrays beside the model."""

    def __init__(self):
        super().__init__()
        self.total = np.zeros(100, np.float32)

    def configure_train(self, server_round, arrays, config, grid):
        messages = list(super().configure_train(server_round, arrays, config, grid))
        messages[0].content["correction"] = ArrayRecord([self.total])
        return messages

    def aggregate_train(self, server_round, replies):
        for reply in replies:
            self.total += reply.content.pop("change")["values"].numpy()
        return super().aggregate_train(server_round, replies)


def takes_corrections(task):
    copy_of_training(task)
    received = task.config["correction"]["0"]
    return {"train-loss": received[0], "change": {"values": torch.ones_like(received)}}


class DrawsWhileScored(nn.Linear):
    def __init__(self):
        super().__init__(784, 10)

    def forward(self, images):
        return super().forward(functional.dropout(images.flatten(1), 0.5))
