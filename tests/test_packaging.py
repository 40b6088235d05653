"""The wheel works when installed outside the checkout. It borrows this environment's dependencies."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import pandas as pd
import pytest

from tests.loopback import ROOT, run_isolated

pytestmark = pytest.mark.runtime

PACKAGES = ("allocator", "strategies", "fl_sim")


def call(*command, cwd=None):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """A new virtual environment that holds the wheel."""
    home = tmp_path_factory.mktemp("venv")
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel)
    # Python ignores the .pth files of a folder added in this way, so the editable install stays hidden.
    (site_packages,) = home.glob("lib/*/site-packages")
    (site_packages / "borrowed.pth").write_text("\n".join(map(sysconfig.get_path, ("purelib", "platlib"))))
    # Flower starts its own commands by name, and they must run in the new environment too.
    for entry in distribution("flwr").entry_points.select(group="console_scripts"):
        script = home / "bin" / entry.name
        script.write_text(
            f"#!{python}\nfrom {entry.module} import {entry.attr} as main\n"
            "if __name__ == '__main__':\n    raise SystemExit(main())\n"
        )
        script.chmod(0o755)
    return home


def run_installed(home, command, folder, **env):
    env |= {"PATH": f"{home / 'bin'}:/usr/sbin:/usr/bin:/sbin:/bin", "PYTHONPATH": ""}
    done = run_isolated(command, folder / "flower", cwd=folder, env=env)
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_the_wheel_holds_every_file_of_the_three_packages_and_no_other(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for package in PACKAGES for path in (ROOT / package).rglob("*") if path.is_file())
    examples = {f"fl_sim/_examples/{path.name}" for path in (ROOT / "runs").iterdir() if path.is_file()}
    sources = {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    assert packed == sources | examples


def test_the_light_distribution_has_the_plug_in_alone_and_installs_from_git(wheel, tmp_path):
    checkout = tmp_path / "checkout"
    for folder in ("plugin", "allocator", "strategies"):
        shutil.copytree(ROOT / folder, checkout / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "LICENSE", checkout)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), (*identity, "commit", "-m", "test")):
        call("git", *command, cwd=checkout)
    url = f"git+{checkout.as_uri()}#subdirectory=plugin"
    call(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        url,
        cwd=tmp_path,
    )
    (light,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(light) as small, zipfile.ZipFile(wheel) as whole:
        packed = {name for name in small.namelist() if ".dist-info/" not in name}
        assert packed == {name for name in whole.namelist() if name.startswith(PACKAGES[:2])}
        assert small.filename.split("-")[-4] == whole.filename.split("-")[-4]  # the version
        (metadata,) = (small.read(name).decode() for name in small.namelist() if name.endswith("/METADATA"))
    assert not [name for name in ("torch", "ray", "cvxpy", "simulation") if name in metadata]


def test_imports_come_from_the_installed_copy(installed, tmp_path):
    script = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = run_installed(installed, ["python", "-c", script], tmp_path).splitlines()
    assert [Path(file).is_relative_to(installed) for file in files] == [True] * 3


def test_fl_sim_runs(installed, tmp_path):
    run_installed(installed, ["fl-sim", "init", "."], tmp_path)
    named = set(re.findall(r"runs/[\w-]+\.\w+", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert named and all((tmp_path / name).is_file() for name in named)
    run_installed(
        installed, ["fl-sim", "run", "runs/fading.toml", "--set", "rounds=2", "--out", "out"], tmp_path
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    rounds = pd.read_csv(tmp_path / "out" / "rounds.csv")
    assert list(rounds["round"]) == [1, 2] and summary["accuracy"] > 0.5
    assert summary["energy_j"] == pytest.approx(rounds.energy_j.sum())
    assert (tmp_path / "out" / "report.html").exists()


def test_the_example_runs_under_flwr_run(installed, tmp_path):
    app = shutil.copytree(ROOT / "examples" / "numpy-regression", tmp_path / "app")
    # The server and the clients each import this, in processes of their own.
    with (app / "regression" / "__init__.py").open("a") as file:
        file.write(f"import strategies\nassert strategies.__file__.startswith({str(installed)!r})\n")
    command = ["flwr", "run", app, "--stream", "--run-config", f"rounds=2 ledger-dir='{tmp_path / 'out'}'"]
    command += ["--federation-config", "num-supernodes=4 client-resources-num-cpus=1"]
    # As by default, the SuperLink installs the app's dependencies. There must be none to fetch.
    output = run_installed(installed, command, tmp_path, FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="0")
    assert "No additional application dependencies" in output and "In all:" in output, output

    rows = pd.read_csv(tmp_path / "out" / "ledger.csv")
    assert set(rows.status) == {"ok"}, output
    last = rows[rows["round"] == 2]
    assert list(last.samples) == [200, 300, 400, 500]
    assert set(last.local_iterations) == {5} and set(last.payload_bits) == {100 * 64}
    assert last.bandwidth_hz.sum() == pytest.approx(20e6)
    assert f"In all: {rows.energy_j.sum():.4g} J" in output
    assert list((tmp_path / "out").glob("events.out.tfevents.*"))
