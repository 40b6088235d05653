"""Study files, sound and mistaken."""

import pytest

from fl_sim._base._errors import UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._study._file import read_study
from tests.loopback import ROOT

STUDY = """
seeds = [3, 4]
targets = [0.9, 0.8]
[settings]
rounds = 7
fleet.file = "fleet.csv"
[grid.allocation]
energy_weight = [0.1, "0.9"]
[[variants]]
label = "plain"
[[variants]]
label = "long"
rounds = 9
"""


def read(folder, text, **overrides):
    (folder / "levers.toml").write_text(text)
    return read_study(folder / "levers.toml", overrides)


def points(study):
    return [
        (c.label, c.settings.rounds, c.settings.allocation.energy_weight, c.settings.seed)
        for c in study.cells
    ]


def test_variants_are_crossed_with_the_grid_and_the_seeds(tmp_path):
    study = read(tmp_path, STUDY)
    assert (study.name, study.targets) == ("levers", (0.8, 0.9))
    assert points(study) == [
        (*variant, weight, seed)
        for variant in [("plain", 7), ("long", 9)]
        for weight in (0.1, 0.9)
        for seed in (3, 4)
    ]
    fleet = str(tmp_path / "fleet.csv")
    assert study.cells[-1].given == {
        "rounds": 9,
        "fleet.file": fleet,
        "allocation.energy-weight": 0.9,
        "seed": 4,
    }


def test_an_override_replaces_the_base_an_axis_or_the_seeds_but_not_a_variants_own(tmp_path):
    study = read(tmp_path, STUDY, rounds="2", seed="8", **{"allocation.energy-weight": "0.3"})
    assert points(study) == [("plain", 2, 0.3, 8), ("long", 9, 0.3, 8)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rounds = 5\n[data]\nsplit = 'iid'", "not a study. Use `fl-sim run"),
        ("seeds = [0]\nrounds = 5", r"Settings go under \[settings\]"),
        ("seeds = [0]\n[grids]", "Did you mean 'grid'"),
        ("seeds = 3", "Give a list"),
        ("seeds = [-1]", "seed is -1"),
        ("targets = [90]", "0.9 for 90%"),
        ("targets = 'high'", "Give a list of accuracies"),
        ("name = 3\nseeds = [0]", "Give one line"),
        ("[grid]\nrounds = 5", "Give a list"),
        ("[grid]\nrounds = []", "one or more"),
        ("[grid]\nround = [5]", "Did you mean 'rounds'"),
        ("[grid]\nrounds = [5, 0]", "In the cell 'rounds=0, seed=0': rounds is 0"),
        ("[grid]\nseed = [1]", "List the seeds at the top"),
        ("[grid]\nseeds = [1]", "Move it above"),
        ("[settings]\nout = '..'", "with --out"),
        ("[settings]\nrounds = [1, 2]", r"move it to \[grid\]"),
        ("[variants]\nrounds = 1", r"\[\[variants\]\]"),
        ("[[variants]]\nlabel = 'a'\n[[variants]]\nlabel = 'a'", "Two variants"),
        ("[grid]\nrounds = [1]\n[[variants]]\nlabel = 'a'\nrounds = 2", "Both the grid and variant 'a'"),
        (
            "[grid]\n"
            + "".join(
                f"{key} = {list(range(1, 1001))}\n" for key in ("rounds", "fleet.devices", "stop.time-s")
            ),
            "1,000,000,000 cells, and the limit is 2,000",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, text)


def test_an_override_that_would_do_nothing_is_refused(tmp_path):
    with pytest.raises(UserError, match="Every variant sets rounds"):
        read(tmp_path, "[[variants]]\nlabel = 'a'\nrounds = 2", rounds="3")


def test_the_shipped_study_works_offline_and_is_not_taken_for_a_run():
    path = ROOT / "runs" / "tradeoff.toml"
    assert {cell.settings.data.name for cell in read_study(path, {}).cells} == {"mnist-sample"}
    with pytest.raises(UserError, match=r"it is a study\. Use `fl-sim sweep"):
        load_settings(path)
