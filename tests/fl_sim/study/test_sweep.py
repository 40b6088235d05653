"""Sweeps, with their jobs done in this process. test_processes.py has real workers."""

import json
import re
from contextlib import suppress

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import fl_sim
from fl_sim._base._errors import UserError
from fl_sim._store._run_folder import locked
from fl_sim._study._command import sweep_in_terminal
from tests.fl_sim.study.checks import assert_equals_a_fresh_run, contents
from tests.fl_sim.training import SMALL, summary


def test_only_cells_that_train_differently_are_trained(sweep, workers, tmp_path):
    cells = sweep("[grid]\nallocation.deadline-s = ['', 1, 0.015]\nallocation.energy-weight = [0.2, 0.8]")
    loose, tight = cells[0]["folder"].name, cells[4]["folder"].name
    assert [cell["repriced_from"] for cell in cells] == [None, loose, loose, loose, None, tight]
    assert workers.rounds_trained == 2 * SMALL["rounds"]
    for index, cell in enumerate(cells):
        assert_equals_a_fresh_run(cell, tmp_path / f"fresh-{index}")


def test_starting_again_resumes_what_was_interrupted_and_skips_the_rest(sweep, workers, tmp_path):
    workers.stop_after_round = 2
    with suppress(KeyboardInterrupt):
        sweep("[grid]\nallocation.energy-weight = [0.2, 0.8]")
    workers.stop_after_round = None
    cells = sweep("[grid]\nallocation.energy-weight = [0.2, 0.8]")
    assert workers.rounds_trained == 1
    assert_equals_a_fresh_run(cells[0], tmp_path / "fresh")
    assert sweep("[grid]\nallocation.energy-weight = [0.2, 0.8]") == cells and not workers.jobs


def test_a_changed_study_reuses_only_equal_cells_and_overwrites_none(sweep, workers, tmp_path):
    (first,) = sweep("")
    before = contents(first["folder"])
    (longer,) = sweep("", rounds="4")
    assert summary(longer["folder"])["rounds"] == 4
    same, other = sweep("[grid]\nallocation.energy-weight = [0.5, 0.1]")
    assert same["folder"] == first["folder"] and other["repriced_from"] == first["folder"].name
    assert len(workers.jobs) == 1 and contents(first["folder"]) == before


def test_a_cell_is_not_reused_once_its_fleet_file_has_changed(sweep, tmp_path):
    for distance_m in (50, 200):
        (tmp_path / "fleet.csv").write_text("distance_m\n" + f"{distance_m}\n" * 6)
        (cell,) = sweep("fleet.file = 'fleet.csv'")
        assert_equals_a_fresh_run(cell, tmp_path / f"fresh-{distance_m}")


def test_a_failure_stops_nothing_else_and_shows_in_the_summary(sweep, capsys):
    variants = {
        "broken": "allocation.method = 'tests.fl_sim.study.methods:raises'",
        "diverging": "train.learning-rate = 1e30",
        "[b]sound[/b]": "",
    }
    text = "".join(f"[[variants]]\nlabel = '{label}'\n{line}\n" for label, line in variants.items())
    cells = sweep(text, top="targets = [0.1, 1.0]")
    assert [cell["status"] for cell in cells] == ["failed", "failed", "finished"]
    assert "no luck" in cells[0]["error"] and "diverged" in cells[1]["error"]
    shown = capsys.readouterr().out
    assert "2 failed, 1 trained" in shown and "Failed: broken, seed=0" in shown
    run = fl_sim.load_run(cells[2]["folder"])
    first, whole = run.rounds.iloc[0], run.summary
    figures = [f"{value:.4g}" for value in (whole["energy_j"], whole["time_s"], first.energy_j, first.time_s)]
    row = ["[b]sound[/b]", "1", f"{whole['accuracy']:.2%}", *figures[:2], "10%", *figures[2:]]
    lines = [line.split() for line in shown.splitlines()]
    assert lines[lines.index(row) + 1] == ["100%", "never", "never"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\ndata.samples-per-device = [40, 4000]", "samples-per-device=4000.*need 24,000 samples"),
        ("[grid]\nallocation.energy-weight = [0.5, 1]", "slower is always better"),
        ("[grid]\nallocation.energy-weight = [0.5, '0.50']", "have the same settings"),
    ],
)
def test_every_cell_is_checked_before_anything_is_written(sweep, tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        sweep(text)
    assert not (tmp_path / "runs").exists()


def test_names_cannot_lead_out_of_the_folder(sweep, tmp_path):
    text = "[[variants]]\nlabel = '../../a'\n[[variants]]\nlabel = '/A'\nallocation.energy-weight = 0.1"
    cells = sweep(text, top="name = '../../up'")
    assert [cell["folder"] for cell in cells] == [
        tmp_path / "runs/up" / n for n in ("a-seed-0", "A-seed-0_2")
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"runs", "study.toml"}


def test_a_folder_that_is_in_use_or_holds_other_things_is_refused(sweep, tmp_path):
    folder = tmp_path / "runs" / "study"
    folder.mkdir(parents=True)
    with locked(folder), pytest.raises(UserError, match="Another process is writing"):
        sweep("")
    (folder / "thesis.tex").write_text("mine")
    with pytest.raises(UserError, match="not a sweep's folder"):
        sweep("")


def test_hparams_has_each_run_with_its_settings_and_costs(sweep):
    cells = sweep("[grid]\nallocation.energy-weight = [0.2, 0.8]", top="targets = [0.1, 1.0]")
    for cell in cells:
        events = EventAccumulator(str(cell["folder"].parent / "hparams" / cell["folder"].name)).Reload()
        content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        shown = metadata.parse_session_start_info_plugin_data(content).hparams
        assert set(shown) == {"allocation.energy-weight", "seed"} and shown["seed"].string_value == "0"
        assert shown["allocation.energy-weight"].number_value == cell["settings"]["allocation.energy-weight"]
        run = fl_sim.load_run(cell["folder"])
        last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
        expected = {key: run.summary[key] for key in ("accuracy", "energy_j", "time_s")}
        expected |= {f"{key} to 10%": run.rounds[key][0] for key in ("energy_j", "time_s")}
        assert last == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[grid]\nfleet.devices = [10, 20, 40]\nallocation.method = ['optimal', 'zhou2022']",
            "400 with fleet.devices=10; 200 with fleet.devices=20; 100 with fleet.devices=40. .*"
            "add data.samples-per-device = 100",
        ),
        (
            "[grid]\nmodel.name = ['logistic', 'mlp']",
            "0.5 with model.name=logistic; 0.2 with model.name=mlp. .*Set train.learning-rate",
        ),
        ("[settings]\ndata.samples-per-device = 100\n[grid]\nfleet.devices = [10, 20]", None),
        ("[grid]\ntrain.learning-rate = ['', 0.1]\naggregation.name = ['fedavg', 'fedadam']", None),
    ],
)
def test_a_derived_setting_that_differs_is_warned_of_before_any_work(
    workers, tmp_path, recwarn, text, message
):
    def interrupt(job, on_progress):
        raise KeyboardInterrupt

    workers.do = interrupt
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(KeyboardInterrupt):
        sweep_in_terminal(tmp_path / "study.toml", {}, None, None, None)
    shown = [str(warning.message) for warning in recwarn if "differs between cells" in str(warning.message)]
    assert [bool(re.search(message, warning)) for warning in shown] == ([True] if message else [])


def test_a_studys_hold_reaches_its_stops_and_its_summary(sweep, capsys):
    (cell,) = sweep("stop.accuracy = 0.05", top="targets = [0.05]\nhold-rounds = 2")
    summary = json.loads((cell["folder"] / "summary.json").read_text())
    assert summary["rounds"] == 2
    # The cost of the target is that of the whole run.
    assert capsys.readouterr().out.count(f"{summary['energy_j']:,.4g}") == 2
