"""What a tuning is asked, and its axes."""

import pytest

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._tune._axes import Axis
from fl_sim._tune._task import Request, checked_task

OWN = {"data.name": "tests.fl_sim.tune.parts:blobs", "fleet.devices": 4, "data.samples-per-device": 40}


def task_of(settings=(), **asked):
    return checked_task(Request(overrides=OWN | dict(settings), **{"accuracy": 0.8} | asked))


def ranges(task):
    return {axis.key: axis.values for axis in task.axes}


def test_a_file_gives_the_start_and_set_fixes_an_axis(tmp_path):
    (tmp_path / "c.toml").write_text("train.local-iterations = 20\ncompression.bits = 8\nstop.accuracy = 0.7")
    task = task_of({"train.batch-size": 10, "selection.count": 2}, config=tmp_path / "c.toml", accuracy=None)
    assert ranges(task) == {
        "train.local-iterations": (1, 20),
        "train.learning-rate": (0.02, 2.0),
        "compression.bits": (2, 16),
        "aggregation.server-momentum": (0.0, 0.95),
        "allocation.energy-weight": (0.01, 0.9999),
    }
    assert task.switches == {"selection.name": "random", "aggregation.name": "fedavgm"}
    assert (task.goal.target, task.goal.hold_rounds, task.start["rounds"]) == (0.7, 5, 500)


def test_local_work_is_counted_in_steps_if_the_settings_do_so(tmp_path):
    (tmp_path / "c.toml").write_text("train.local-steps = 20")
    searched = ranges(task_of(config=tmp_path / "c.toml"))
    assert searched["train.local-steps"] == (1, 80) and "train.local-iterations" not in searched


def test_axes_that_cannot_apply_are_left_out():
    task = task_of({"radio.payload-bits": 1000, "aggregation.name": "fedadam", "selection.name": "all"})
    assert not task.switches
    assert {key.partition(".")[0] for key in ranges(task)} == {"train", "allocation"}


def test_vary_widens_an_axis_or_adds_one():
    task = task_of(
        vary=["train.learning_rate=1e-3..10", "train.batch-size=4,none", "radio.downlink=true,false"]
    )
    assert ranges(task)["train.learning-rate"] == (0.001, 10.0)
    assert ranges(task)["train.batch-size"] == (4, "") and ranges(task)["radio.downlink"] == (True, False)


def test_drawn_values_are_round_and_stay_in_range():
    assert [Axis("x", (0.123, 9.0)).value(drawn) for drawn in (0.1231, 0.4567, 8.76)] == [0.123, 0.46, 8.8]
    assert [Axis("compression.bits", (2, 32)).value(drawn) for drawn in (16, 17)] == [16, 32]


def test_no_two_stages_or_tunings_share_a_seed():
    tasks = [task_of({"seed": seed}, fresh_seeds=500) for seed in (0, 1)]
    seeds = [seed for t in tasks for seed in (*t.search_seeds, *t.final_seeds(100), *t.fresh_seeds)]
    assert len(set(seeds)) == len(seeds)


def test_devices_that_hold_all_the_data_give_some_up_for_the_search_alone():
    with pytest.warns(RunWarning, match="trains on 240 of the devices' 300"):
        task = task_of({"data.samples-per-device": 75})
    assert task.settings({}, task.search_seeds[0])["data.samples-per-device"] == 60
    assert task.settings({}, task.fresh_seeds[0])["data.samples-per-device"] == 75


@pytest.mark.parametrize(
    ("settings", "asked", "message"),
    [
        ({}, {"accuracy": None}, "There is no target"),
        ({}, {"accuracy": 90.5}, "90.5"),
        ({}, {"within_s": float("nan")}, "--within-s is nan"),
        ({}, {"within_s": 1.0, "least": "time"}, "leave it out"),
        ({"rounds": 9}, {}, "Raise rounds"),
        ({"engine": "flower"}, {}, "engine=local"),
        ({}, {"vary": ["train.learning-rate"]}, "has no values"),
        ({}, {"vary": ["train.learning-rat=1..2"]}, "Did you mean"),
        ({}, {"vary": ["train.learning-rate=2..1"]}, "the lower first"),
        ({}, {"vary": ["train.learning-rate=0..1"]}, "greater than 0"),
        ({}, {"vary": ["train.learning-rate=1"]}, "use --set"),
        ({}, {"vary": ["seed=1,2"]}, "its own seeds"),
        ({}, {"vary": ["selection.count=1..5"]}, "the fleet has 4"),
        ({"compression.bits": 4}, {"vary": ["compression.bits=2..8"]}, "given twice"),
    ],
)
def test_bad_requests_are_refused(settings, asked, message):
    with pytest.raises(UserError, match=message):
        task_of(settings, **asked)
