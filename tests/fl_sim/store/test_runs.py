import json
import shutil

import pandas as pd
import pytest

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._store import _csv_chunks
from fl_sim._store._runs import device_chunks, load_run, load_runs
from tests.fl_sim.stored_runs import store_run, store_sweep

ODD_NAMES = ["NA", "007", "=1+1", "'quoted", 'two\n"lines", too', "nan", "-5"]


def test_names_stay_text_and_numbers_keep_every_bit(tmp_path):
    energies_j = [0.1 + 0.2, 1 / 3, 2.2250738585072014e-308, 0.0014555141066186013, 5.0, 6.0, 7.0]
    run = load_run(store_run(tmp_path / "a", [0.5], energies_j=energies_j, names=ODD_NAMES))
    assert run.devices["device"].tolist() == ODD_NAMES
    assert run.devices["energy_j"].tolist() == energies_j
    assert run.devices["battery_j"].isna().all()
    assert (run.name, run.settings["allocation.energy-weight"]) == ("a", 0.5)


def test_small_chunks_give_the_same_rows(tmp_path, monkeypatch):
    run = load_run(store_run(tmp_path / "a", energies_j=[1.0] * 7, names=ODD_NAMES))
    whole = run.devices
    monkeypatch.setattr(_csv_chunks, "CHUNK_BYTES", 150)
    chunks = list(device_chunks(run))
    assert max(map(len, chunks)) <= 2
    pd.testing.assert_frame_equal(pd.concat(chunks, ignore_index=True), whole)


@pytest.mark.parametrize("cut_after", [b"\n3,", b'\n3,"two\n', b"\n3,b,ok,1e"])
def test_an_interrupted_run_ends_at_its_last_whole_round(tmp_path, cut_after):
    folder = store_run(tmp_path / "a", names=["two\nlines", "b"], status="running")
    devices, rounds = folder / "devices.csv", folder / "rounds.csv"
    content = devices.read_bytes()
    devices.write_bytes(content[: content.index(cut_after) + len(cut_after)])
    rounds.write_bytes(rounds.read_bytes()[:-1])
    run = load_run(folder)
    assert run.rounds["round"].tolist() == [1, 2]
    assert run.devices["round"].tolist() == [1, 1, 2, 2]
    assert [run.summary[key] for key in ("rounds", "accuracy", "energy_j", "time_s")] == [2, 0.8, 8.0, 4.0]


def test_a_run_killed_before_its_first_round_opens(tmp_path):
    folder = store_run(tmp_path / "a", [], status="running")
    (folder / "rounds.csv").unlink()
    (folder / "devices.csv").write_text("round,dev")
    run = load_run(folder)
    assert run.rounds.empty
    assert run.devices.empty


@pytest.mark.parametrize("table", ["rounds", "devices"])
@pytest.mark.parametrize("damage", [lambda lines: lines[:-2], lambda lines: ["a,b\n", "1,2\n"]])
def test_a_finished_run_with_a_damaged_table_is_refused(tmp_path, table, damage):
    path = store_run(tmp_path / "a") / f"{table}.csv"
    path.write_text("".join(damage(path.read_text().splitlines(keepends=True))))
    with pytest.raises(UserError, match=rf"{table}\.csv.*Restore"):
        getattr(load_run(path.parent), table)


def test_newer_formats_are_refused(tmp_path):
    summary = store_run(tmp_path / "a") / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 3}))
    for folder in (summary.parent, store_sweep(tmp_path / "sweep", [], format_version=2)):
        with pytest.raises(UserError, match="Upgrade fl-sim"):
            load_runs(folder)


def test_a_sweep_gives_its_started_runs_once_and_in_order(tmp_path):
    store_run(tmp_path / "z")
    store_run(tmp_path / "a", status="diverged")
    cells = [{"folder": "z", "label": "first"}, {"folder": "gone", "status": "pending"}]
    store_sweep(tmp_path, [*cells, {"folder": "a", "status": "failed"}])
    with pytest.warns(RunWarning, match="gone"):
        runs = load_runs(tmp_path, tmp_path / "z")
    assert [(run.name, run.label) for run in runs] == [("z", "first"), ("a", "")]

    with pytest.raises(UserError, match="is a sweep"):
        load_run(tmp_path)
    shutil.rmtree(tmp_path / "z")
    with pytest.raises(UserError, match="not a run folder"):
        load_runs(tmp_path)
