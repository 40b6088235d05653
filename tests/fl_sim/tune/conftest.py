"""Tunings of a tiny problem, whose jobs are done in this process."""

import json
import time
from types import SimpleNamespace

import pandas as pd
import pytest

from fl_sim._study._job import do_job
from fl_sim._tune._command import tune_in_terminal
from fl_sim._tune._task import Request
from fl_sim._tune._tuning import Budget

TINY = {"data.name": "tests.fl_sim.tune.parts:blobs", "fleet.devices": 4, "data.samples-per-device": 24}
TINY |= {"rounds": 12, "model.name": "logistic", "compression.bits": 32, "aggregation.name": "fedavg"}
TINY |= {"train.batch-size": "", "train.local-iterations": 1}


class HereWorkers:
    count = cores = 1

    def __init__(self):
        self.jobs, self.interrupt_at = [], None

    def do(self, job, on_progress):
        if len(self.jobs) == self.interrupt_at:
            raise KeyboardInterrupt
        self.jobs.append(job)
        return do_job(job, on_progress)

    def stop(self):
        pass


@pytest.fixture
def workers(monkeypatch, tmp_path):
    here = HereWorkers()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fl_sim._study._command.LocalWorkers", lambda jobs: here)
    monkeypatch.setattr("torch.set_num_threads", lambda threads: None)
    # These take most of the time of so short a run.
    monkeypatch.setattr("os.fsync", lambda file: None)
    monkeypatch.setattr("fl_sim._store._identity.version", lambda package: "0")
    monkeypatch.setattr("fl_sim._report._write.render", lambda chart, formats: {"svg": b""})
    monkeypatch.setattr("fl_sim._tune._final.HEATS", ((2, 2),))
    monkeypatch.setattr("fl_sim._tune._confirm._FRONTIER_WEIGHTS", 4)
    return here


@pytest.fixture
def tune(workers, tmp_path):
    def run(settings=(), trials=3, out="out", **asked):
        workers.jobs = []
        asked = {"accuracy": 0.8, "hold_rounds": 2, "fresh_seeds": 2} | asked
        request = Request(overrides=TINY | dict(settings), **asked)
        is_met = tune_in_terminal(request, Budget(3600, trials), tmp_path / out, None, None, time.monotonic())
        lines = (tmp_path / out / "journal.jsonl").read_text().splitlines()
        return SimpleNamespace(
            is_met=is_met,
            folder=tmp_path / out,
            entries=lambda kind: [entry for entry in map(json.loads, lines) if entry["kind"] == kind],
            table=lambda name: pd.read_csv(
                tmp_path / out / f"tables/{name}.csv", float_precision="round_trip"
            ),
        )

    return run
