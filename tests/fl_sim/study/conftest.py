"""Sweeps whose jobs are done in this process."""

import json

import pytest

from fl_sim._study._command import sweep_in_terminal
from fl_sim._study._job import do_job
from tests.fl_sim.training import SMALL

BASE = "[settings]\n" + "".join(f"{key} = {value}\n" for key, value in SMALL.items())


class HereWorkers:
    count = cores = 1

    def __init__(self):
        self.jobs, self.stop_after_round = [], None

    def do(self, job, on_progress):
        def note(rounds):
            self.rounds_trained += 1
            if rounds == self.stop_after_round:
                raise KeyboardInterrupt

        self.jobs.append(job)
        return do_job(job, note)

    def stop(self):
        pass


@pytest.fixture
def workers(monkeypatch, tmp_path):
    here = HereWorkers()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fl_sim._study._command.LocalWorkers", lambda jobs: here)
    # Drawing would take most of the time, and one job's threads would outlast the test.
    for module in ("_report._write", "_study._command"):
        monkeypatch.setattr(f"fl_sim.{module}.write_report", lambda _, out: (out / "report.html").touch())
    monkeypatch.setattr("torch.set_num_threads", lambda threads: None)
    return here


@pytest.fixture
def sweep(workers, tmp_path):
    def run(text, top="", **overrides):
        workers.jobs, workers.rounds_trained = [], 0
        (tmp_path / "study.toml").write_text(f"{top}\n{BASE}{text}\n")
        sweep_in_terminal(tmp_path / "study.toml", overrides, None, None, None)
        (listing,) = (tmp_path / "runs").glob("*/sweep.json")
        cells = json.loads(listing.read_text())["cells"]
        return [cell | {"folder": listing.parent / cell["folder"]} for cell in cells]

    return run
