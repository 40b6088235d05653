"""Users' models that show which process runs them, or that go wrong in one."""

import os
import signal
import tempfile
import time
from pathlib import Path

import torch
from torch import nn

FIRST_PROCESS = os.getpid()


class Residual(nn.Module):
    """It draws, and has statistics. Its pause leaves other processes the time to take a device."""

    def __init__(self, pause_s=0.002):
        super().__init__()
        self.pause_s = pause_s
        self.first, self.second, self.last = nn.LazyLinear(8), nn.Linear(8, 8), nn.Linear(8, 10)
        self.norm, self.dropout = nn.BatchNorm1d(8), nn.Dropout(0.3)

    def forward(self, inputs):
        time.sleep(self.pause_s)
        if self.training and os.getpid() != FIRST_PROCESS:
            self.in_worker()
        hidden = self.norm(self.first(inputs.flatten(1)))
        return self.last(hidden + self.second(self.dropout(hidden.relu())) + 0.1 * torch.randn_like(hidden))

    def in_worker(self):
        print("in a worker")


class CountsItsSteps(Residual):
    steps = 0

    def forward(self, inputs):
        self.steps += self.training
        return super().forward(inputs) * (1 + self.steps / 100)


class RaisesItsDropout(Residual):
    def forward(self, inputs):
        self.dropout.p += 0.002 * self.training
        return super().forward(inputs)


class TakesTwoThreads(Residual):
    def forward(self, inputs):
        torch.set_num_threads(2)
        torch.ones(1_000_000).sum()
        torch.set_num_threads(1)
        return super().forward(inputs)


class RecordsInAFile(torch.utils.data.Dataset):
    """Its pause lets another process move a position that they share."""

    def __init__(self):
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.file.write(torch.randn(240, 4).numpy().tobytes())

    def __len__(self):
        return 240

    def __getitem__(self, index):
        self.file.seek(16 * index)
        time.sleep(1e-4)
        return torch.frombuffer(bytearray(self.file.read(16)), dtype=torch.float32) + torch.rand(
            1
        ), index % 10


def records_in_a_file():
    return RecordsInAFile(), (torch.randn(10, 4), torch.arange(10))


class FailsInWorkers(Residual):
    def in_worker(self):
        raise RuntimeError("not here")


class Killed(Residual):
    def in_worker(self):
        if os.environ.get("KILL_WORKERS"):
            os.kill(os.getpid(), signal.SIGKILL)


class Hangs(Residual):
    def in_worker(self):
        Path(os.environ["HANGING_PID_FILE"]).write_text(str(os.getpid()))
        time.sleep(60)
