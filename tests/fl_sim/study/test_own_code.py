"""A sweep after an edit to the user's own code."""

import importlib
import json
import sys
from contextlib import suppress
from unittest.mock import Mock

import pytest

import fl_sim
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._report._code_warnings import code_warnings
from fl_sim._study._job import Job
from fl_sim._study._own_code import OwnCode, check_code
from fl_sim._study._ray_workers import _do_with_files, _packed
from tests.fl_sim.study.checks import assert_equals_a_fresh_run, contents
from tests.fl_sim.training import SMALL, summary

RULE = "def m(p): return p.f_max_hz / 2, p.p_max_w, p.bandwidth_hz / len(p)\n"
MODEL = """
def net():
    from torch import nn
    from rule_parts.sizes import BIAS
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10, bias=BIAS))
"""
METHODS = "[grid]\nallocation.method = ['optimal', 'rule:m']"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a module, and forgets the imported ones as a new process would."""

    def forget():
        for name in [name for name in sys.modules if name.startswith("rule")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def write_module(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        forget()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write_module
    forget()


def forget_records(cell):
    """Leave sweep.json as version 0.1 wrote it."""
    path = cell["folder"].parent / "sweep.json"
    stored = json.loads(path.read_text())
    path.write_text(json.dumps({key: stored[key] for key in ("format_version", "name", "targets", "cells")}))


def report_warnings(cell):
    runs = fl_sim.load_runs(cell["folder"].parent)
    return code_warnings(runs, runs)


def test_an_edited_method_is_repriced_and_its_old_run_is_kept(sweep, workers, write, tmp_path):
    write("rule.py", RULE)
    built_in, old = sweep(METHODS)
    before = contents(old["folder"])
    assert not report_warnings(old)

    write("rule.py", RULE.replace("/ 2", "/ 10"))
    assert "rule has changed since 1 run used it" in report_warnings(old)[0]
    with pytest.warns(RunWarning, match="rule has changed, so the sweep runs 1 cell again: rule:m, seed=0"):
        same, new = sweep(METHODS)
    assert same == built_in and len(workers.jobs) == 1 and workers.rounds_trained == 0
    assert_equals_a_fresh_run(new, tmp_path / "fresh")
    assert summary(new["folder"])["energy_j"] < summary(old["folder"])["energy_j"]
    assert contents(old["folder"]) == before and not report_warnings(new)

    write("rule.py", f"# Back again.\n{RULE}")
    assert sweep(METHODS) == [built_in, old] and not workers.jobs


def test_only_an_edit_that_reaches_the_model_trains_again(sweep, workers, write, tmp_path):
    study = f"model.name = 'rule:net'\n{METHODS}"
    write("rule_parts/sizes.py", "BIAS = True")
    write("rule.py", RULE + MODEL)
    sweep(study)
    write("rule.py", RULE.replace("/ 2", "/ 10") + MODEL)
    with pytest.warns(RunWarning, match="1 cell again"):
        sweep(study)
    assert workers.rounds_trained == 0
    write("rule_parts/sizes.py", "BIAS = False")
    with pytest.warns(RunWarning, match="rule_parts.sizes has changed, so the sweep runs 2 cells again"):
        cells = sweep(study)
    assert workers.rounds_trained == SMALL["rounds"]
    assert_equals_a_fresh_run(cells[1], tmp_path / "fresh")


def test_an_outdated_report_goes_before_the_work_starts(sweep, workers, write):
    write("rule.py", RULE)
    folder = sweep("allocation.method = 'rule:m'")[0]["folder"].parent
    (folder / "report.html").write_text('<a href="figures/old.pdf">PDF</a>')
    (folder / "figures").mkdir()
    for name in ("old.pdf", "mine.pdf"):
        (folder / "figures" / name).touch()
    write("rule.py", RULE.replace("/ 2", "/ 10"))
    workers.do = Mock(side_effect=KeyboardInterrupt)
    with pytest.warns(RunWarning, match="1 cell again"), suppress(KeyboardInterrupt):
        sweep("allocation.method = 'rule:m'")
    assert not (folder / "report.html").exists() and not (folder / "hparams").exists()
    assert [path.name for path in (folder / "figures").iterdir()] == ["mine.pdf"]


def test_an_interrupted_run_is_not_finished_by_other_code(sweep, workers, write, tmp_path):
    write("rule.py", RULE)
    workers.stop_after_round = 2
    with suppress(KeyboardInterrupt):
        sweep("allocation.method = 'rule:m'")
    workers.stop_after_round = None
    write("rule.py", RULE.replace("/ 2", "/ 10"))
    with pytest.warns(RunWarning, match="1 cell again"):
        (cell,) = sweep("allocation.method = 'rule:m'")
    assert_equals_a_fresh_run(cell, tmp_path / "fresh")


def test_a_run_without_a_fingerprint_is_kept_with_a_warning_but_is_no_source(sweep, workers, write):
    write("rule_parts/sizes.py", "BIAS = True")
    write("rule.py", MODEL)
    (old,) = sweep("model.name = 'rule:net'")
    forget_records(old)
    assert "cannot be verified which version of rule:net" in report_warnings(old)[0]
    with pytest.warns(RunWarning, match="cannot be verified which version of rule:net made 1 run"):
        kept, added = sweep("model.name = 'rule:net'\n[grid]\nallocation.energy-weight = [0.5, 0.1]")
    assert kept["folder"] == old["folder"] and added["repriced_from"] is None and len(workers.jobs) == 1
    assert "cannot be verified" in report_warnings(old)[0]

    write("rule_parts/sizes.py", "BIAS = False")
    with pytest.warns(RunWarning, match="1 cell again"):
        (new,) = sweep("model.name = 'rule:net'")
    assert new["folder"] != old["folder"]


def test_two_versions_of_a_method_are_never_averaged(sweep, write):
    write("rule.py", RULE)
    (old,) = sweep("allocation.method = 'rule:m'")
    write("rule.py", RULE.replace("/ 2", "/ 10"))
    new = sweep("allocation.method = 'rule:m'", top="seeds = [1, 2]")
    runs = fl_sim.load_runs(*(cell["folder"] for cell in (old, *new)))
    assert fl_sim.cost_to_accuracy(runs, [0.1])["runs"].tolist() == [1, 2]
    assert "different versions of rule:m" in code_warnings(runs, [])[-1]


def test_a_cluster_task_refuses_other_code(write, tmp_path):
    write("rule.py", RULE)
    settings = {"allocation.method": "rule:m", "fleet.file": "", "radio.trace": "", "fleet.hardware": "paper"}
    job = Job(str(tmp_path / "cell"), settings, "", code=OwnCode().of(settings))
    write("rule.py", RULE.replace("/ 2", "/ 10"))
    outcome, made = _do_with_files(*_packed(job))
    assert outcome.status == "failed" and "rule is missing, or is not what" in outcome.error and not made


def test_libraries_do_not_count_but_a_node_may_have_installed_the_same_code(write, tmp_path, monkeypatch):
    text = f"import json, numpy, allocator\n{RULE}"
    settings = {"allocation.method": "rule:m", "model.name": "torch.nn:Identity", "name": "rule:m"}
    write("rule.py", text)
    code = OwnCode().of(settings)
    assert {key: list(modules) for key, modules in code.items()} == {"allocation.method": ["rule"]}
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    write("site-packages/rule.py", text)
    check_code(settings, code)
    write("site-packages/rule.py", f"{text}x = 1")
    with pytest.raises(UserError, match="not what the sweep began with"):
        check_code(settings, code)
