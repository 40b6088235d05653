"""The command as a user meets it."""

import subprocess
import sys

import pytest

from tests.fl_sim.training import SMALL, as_flags, summary


def fl_sim(*arguments, cwd, python_flags=()):
    command = [sys.executable, *python_flags, "-m", "fl_sim", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_a_run_prints_its_figures_and_fills_a_folder_under_runs(tmp_path):
    result = fl_sim("run", *as_flags(SMALL), cwd=tmp_path)
    (folder,) = (tmp_path / "runs").iterdir()
    figures = summary(folder)
    saving = 1 - figures["energy_j"] / figures["full_speed_energy_j"]
    for text in (
        "mnist-sample",
        f"{figures['accuracy']:.2%}",
        f"{figures['energy_j']:.5g} J",
        f"{saving:.1%}",
    ):
        assert text in result.stdout
    promised = "config.toml summary.json rounds.csv devices.csv model.safetensors tensorboard report.html"
    assert set(promised.split()) <= {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--set", "round=3"], "Did you mean 'rounds'"),
        (["run", "missing.toml"], "missing.toml"),
        (["resume", "."], "is not a run folder"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(tmp_path, arguments, message):
    result = fl_sim(*arguments, cwd=tmp_path)
    assert result.returncode == 1 and message in result.stderr and "Traceback" not in result.stderr


def test_help_loads_nothing_heavy(tmp_path):
    result = fl_sim("--help", cwd=tmp_path, python_flags=["-X", "importtime"])
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "resume" in result.stdout and "typer" in loaded
    assert not loaded & {"torch", "flwr", "numpy", "pandas", "pydantic"}
