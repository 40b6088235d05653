"""Which folder a study gets."""

import json
from pathlib import Path

import pytest

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._study._command import sweep_in_terminal
from tests.fl_sim.study.checks import contents


@pytest.fixture
def start(workers, monkeypatch):
    """Starts a study, and gives the folders under runs/. Its cells stay pending."""
    monkeypatch.setattr("fl_sim._study._sweep.Schedule.run", lambda *_: None)
    monkeypatch.setattr("fl_sim._study._command.print_summary", lambda *_: None)

    def run(file, name, seeds=(0,), out=None):
        Path(file).write_text(f"name = '{name}'\nseeds = {list(seeds)}", encoding="utf-8")
        sweep_in_terminal(Path(file), {}, out, None, None)
        return sorted(path.name for path in Path("runs").iterdir())

    return run


def test_names_in_other_scripts_get_their_own_folders(start):
    start("a.toml", "带宽")
    assert start("b.toml", "ऊर्जा / мощность") == ["ऊर्जा-мощность", "带宽"]


@pytest.mark.parametrize("names", [("a+b", "a-b"), ("a-b", "a-b")])
def test_a_study_leaves_another_alone_and_finds_its_own_folder_again(start, names):
    start("first.toml", names[0])
    before = contents(Path("runs/a-b"))
    with pytest.warns(RunWarning, match="holds another study"):
        start("second.toml", names[1])
    assert start("second.toml", names[1], seeds=[5]) == ["a-b", "a-b-2"]
    with pytest.raises(UserError, match=r"belongs to the study .*first\.toml"):
        start("second.toml", names[1], out=Path("runs/a-b"))
    assert contents(Path("runs/a-b")) == before
    Path("runs/a-b").rename("runs/kept")
    assert start("second.toml", names[1]) == ["a-b-2", "kept"]


def test_a_renamed_file_goes_on(start):
    start("a.toml", "x")
    Path("a.toml").unlink()
    assert start("b.toml", "x") == ["x"]


def test_a_folder_of_version_0_1_goes_to_the_study_that_has_its_name_and_cells(start):
    cell = {"folder": "seed-0", "label": "", "settings": {"seed": 0}, "status": "pending"}
    Path("runs/run").mkdir(parents=True)
    listing = {"format_version": 1, "name": "带宽", "targets": [], "cells": [cell]}
    Path("runs/run/sweep.json").write_text(json.dumps(listing))
    start("a.toml", "能量")
    start("b.toml", "带宽", seeds=[1])
    assert start("c.toml", "带宽", seeds=[0, 1]) == ["run", "带宽", "能量"]
    assert len(json.loads(Path("runs/run/sweep.json").read_text())["cells"]) == 2
