"""A repriced run against a fresh one, which is the only thing that it may be."""

import json
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._replay import NeedsTrainingError
from fl_sim._simulation._reprice import reprice
from fl_sim._simulation._rounds import run_rounds
from fl_sim._simulation._runner import reopen_run
from fl_sim._store._checkpoint import latest_checkpoint
from tests.fl_sim.training import SMALL, STATEFUL, events, summary, table, train

POLLED = SMALL | {"selection.name": "power-of-choice", "selection.count": 2}
PRICED = SMALL | {"rounds": 6, "selection.name": "price-aware", "selection.count": 3}
SPARSE = SMALL | {"compression.keep-fraction": 0.1, "compression.bits": 8, "aggregation.name": "fedavgm"}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing it would take most of the time."""
    monkeypatch.setattr("fl_sim._simulation._reprice.report_on_run", lambda folder: None)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    runs = {}

    def run_of(settings):
        key = json.dumps(settings, sort_keys=True)
        if key not in runs:
            runs[key] = train(tmp_path_factory.mktemp("trained"), settings)
        return runs[key]

    return run_of


def assert_equal_runs(repriced, fresh):
    for name in ("rounds.csv", "devices.csv", "model.safetensors", "config.toml"):
        assert (repriced / name).read_bytes() == (fresh / name).read_bytes(), name
    figures = summary(repriced)
    assert (repriced / figures.pop("repriced_from") / "summary.json").exists()
    assert figures == summary(fresh)
    assert events(repriced) == events(fresh)
    assert latest_checkpoint(repriced).identity == latest_checkpoint(fresh).identity


def training_of(folder):
    rows = table(folder, "devices").query("bandwidth_hz > 0")
    return list(zip(rows["round"], rows["device"], rows["status"] == "ok", strict=True))


@pytest.mark.parametrize(
    ("base", "change"),
    [
        (SMALL, {"allocation.method": "zhou2022", "allocation.energy-weight": 0.9}),
        (SMALL, {"allocation.method": "random-power", "radio.bandwidth-mhz": 5, "name": "other"}),
        (SMALL, {"radio.fading": "rayleigh", "radio.estimate-error-db": 3, "fleet.speed-m-per-round": 9}),
        (SMALL, {"radio.payload-bits": 28100, "fleet.radius-m": 500, "fleet.kappa": 2e-28}),
        (SMALL, {"allocation.deadline-s": 0.03, "allocation.energy-weight": 1}),
        (SMALL, {"fleet.battery-j": 1, "allocation.spare-batteries": True, "stop.energy-j": 50}),
        (SMALL, {"selection.name": "best-channel", "selection.count": 6}),
        (POLLED, {"allocation.energy-weight": 0.1}),
        (SPARSE, {"allocation.method": "full-speed"}),
        (STATEFUL, {"radio.bandwidth-mhz": 20.001}),
    ],
)
def test_a_repriced_run_equals_a_fresh_one(trained, tmp_path, base, change):
    repriced = reprice(trained(base), change | {"out": tmp_path / "repriced"})
    assert_equal_runs(repriced, train(tmp_path / "fresh", base | change))
    if "selection.name" not in change:
        assert summary(repriced)["energy_j"] != summary(trained(base))["energy_j"]


@pytest.mark.parametrize(
    ("base", "change", "reason"),
    [
        (SMALL, {"allocation.deadline-s": 0.008}, r"round 1 device \d would be shut out by the deadline"),
        (
            SMALL,
            {"allocation.deadline-s": 0.06, "allocation.energy-weight": 1, "radio.estimate-error-db": 2},
            "would miss the deadline",
        ),
        (SMALL, {"fleet.battery-j": 0.005}, "round 3 device 3 would run out of battery"),
        (SMALL, {"selection.name": "random", "selection.count": 5}, "would not be selected"),
        (PRICED, {"radio.fading": "rayleigh"}, r"in round \d device"),
        (POLLED, {"selection.pool": 6}, "polled losses"),
        (STATEFUL, {"fleet.battery-j": 1}, r"in round \d device"),
    ],
)
def test_a_change_that_alters_the_training_is_refused(trained, tmp_path, base, change, reason):
    with pytest.raises(NeedsTrainingError, match=reason):
        reprice(trained(base), change | {"out": tmp_path / "deep" / "repriced"})
    assert not list(tmp_path.iterdir())
    assert training_of(train(tmp_path / "fresh", base | change)) != training_of(trained(base))


@pytest.mark.parametrize(
    ("base", "change", "reason"),
    [
        (SMALL, {"stop.energy-j": 1e-6}, "would stop after round 1, since energy reached its budget"),
        (SMALL, {"rounds": 4}, "would go on after round 3"),
        (SMALL | {"stop.time-s": 0.04}, {"radio.bandwidth-mhz": 200}, "would go on after round 2"),
        (SMALL, {"seed": 1}, "seed is part of the training"),
        (SMALL, {"compression.bits": 8}, "compression.bits is part of the training"),
        (SMALL, {"train.local-iterations": 3}, "train.local-iterations is part of the training"),
        (SMALL, {"fleet.devices": 5}, "fleet.devices is part of the training"),
    ],
)
def test_another_end_or_another_training_is_refused(trained, tmp_path, base, change, reason):
    with pytest.raises(NeedsTrainingError, match=reason):
        reprice(trained(base), change | {"out": tmp_path / "repriced"})
    assert not list(tmp_path.iterdir())


def test_a_fleet_file_may_change_but_not_its_samples(tmp_path):
    def fleet(name, distance_m, samples):
        (tmp_path / name).write_text(f"device,distance_m,samples\n=a,50,30\nb,{distance_m},{samples}\n")
        return {"fleet.file": str(tmp_path / name)}

    source = train(tmp_path / "source", {"rounds": 2} | fleet("near.csv", 100, 50))
    far = fleet("far.csv", 200, 50)
    assert_equal_runs(
        reprice(source, far | {"out": tmp_path / "repriced"}), train(tmp_path / "fresh", {"rounds": 2} | far)
    )
    with pytest.raises(NeedsTrainingError, match="samples"):
        reprice(source, fleet("more.csv", 100, 51) | {"out": tmp_path / "refused"})


def test_a_repriced_run_extends_like_a_fresh_one(trained, tmp_path):
    change = {"allocation.energy-weight": 0.2, "fleet.battery-j": 1}
    repriced = reprice(trained(SPARSE), change | {"out": tmp_path / "repriced"})
    experiment = reopen_run(repriced, {"rounds": 5})
    with one_torch_thread(), closing(LocalGrid(experiment, 1)) as grid:
        run_rounds(repriced, experiment, grid, lambda row: None)
    fresh = train(tmp_path / "fresh", SPARSE | change | {"rounds": 5})
    for name in ("rounds.csv", "devices.csv", "model.safetensors"):
        assert (repriced / name).read_bytes() == (fresh / name).read_bytes(), name


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("devices.csv", "\n3,5,ok", "\n3,5,late", "has changed"),
        ("config.toml", "local-iterations = 10", "local-iterations = 5", "was run with train.local-it"),
        ("summary.json", '"finished"', '"running"', "has not finished"),
    ],
)
def test_an_altered_or_unfinished_run_is_refused(trained, tmp_path, name, old, new, message):
    source = Path(shutil.copytree(trained(SMALL), tmp_path / "source"))
    (source / name).write_text((source / name).read_text().replace(old, new))
    with pytest.raises(UserError, match=message):
        reprice(source, {"allocation.energy-weight": 0.1, "out": tmp_path / "repriced"})
    assert list(tmp_path.iterdir()) == [source]


def test_training_by_other_versions_is_pointed_out(trained, tmp_path):
    source = Path(shutil.copytree(trained(SMALL), tmp_path / "source"))
    figures = summary(source)
    figures["versions"]["torch"] = "1.0"
    (source / "summary.json").write_text(json.dumps(figures))
    with pytest.warns(RunWarning, match="other versions of torch"):
        reprice(source, {"out": tmp_path / "repriced"})


def test_a_folder_in_use_is_left_alone(trained):
    source = trained(SMALL)
    before = (source / "devices.csv").read_bytes()
    with pytest.raises(UserError, match="never overwritten"):
        reprice(source, {"allocation.energy-weight": 0.1, "out": source})
    assert (source / "devices.csv").read_bytes() == before


def test_the_command_writes_a_whole_run_without_torch(trained, tmp_path):
    command = ["-X", "importtime", "-m", "fl_sim", "reprice", trained(SMALL), "--set", "radio.fading=rician"]
    result = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
    (folder,) = (tmp_path / "runs").iterdir()
    assert f"{summary(folder)['energy_j']:.5g} J" in result.stdout and (folder / "report.html").exists()
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "fl_sim._simulation._replay" in loaded and "torch" not in loaded
