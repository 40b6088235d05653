"""The command as a user meets it."""

import os
import subprocess
import sys
import tomllib

import pytest

from tests.fl_sim.training import SMALL, as_flags, summary
from tests.loopback import ROOT


def fl_sim(*arguments, cwd, python_flags=(), env=None):
    command = [sys.executable, *python_flags, "-m", "fl_sim", *arguments]
    return subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, errors="replace", env=os.environ | (env or {})
    )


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


def test_the_version_is_the_projects(tmp_path):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert fl_sim("--version", cwd=tmp_path).stdout == f"fl-sim {version}\n"


def test_init_never_overwrites(tmp_path):
    assert "Wrote" in fl_sim("init", "work", cwd=tmp_path).stdout
    (edited := tmp_path / "work/runs/fading.toml").write_text("rounds = 1")
    again = fl_sim("init", "work", cwd=tmp_path).stdout
    assert "Kept your own work/runs/fading.toml" in again and "Wrote 0" in again
    assert edited.read_text() == "rounds = 1"


@pytest.mark.parametrize("name", ["allocator", "strategies"])
def test_a_module_that_hides_one_of_ours_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("def method(problem): ...")
    result = fl_sim("allocate", cwd=tmp_path)
    assert f"{name}.py hides fl-sim's own package" in result.stderr and "Traceback" not in result.stderr
    use = "import strategies" if name == "allocator" else "from fl_sim import run"
    program = subprocess.run([sys.executable, "-c", use], cwd=tmp_path, capture_output=True, text=True)
    assert f"{name}.py hides" in program.stderr.splitlines()[-1]


def test_a_label_that_the_output_cannot_encode_is_spelt_out(tmp_path):
    study = '[settings]\nrounds = 1\nfleet.devices = 2\n[[variants]]\nlabel = "\u03b1 = 0.3"'
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    result = fl_sim("sweep", "study.toml", cwd=tmp_path, env={"PYTHONIOENCODING": "cp1252"})
    assert result.returncode == 0 and "\\u03b1 = 0.3" in result.stdout, result.stderr
