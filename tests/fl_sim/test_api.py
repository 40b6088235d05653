"""The names that `fl_sim` exports."""

import numpy as np
import pytest

import fl_sim
from tests.fl_sim.training import SMALL, assert_identical, train


def test_run_does_what_the_command_does_and_opens_the_result(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text("rounds = 9\nseed = 4")
    settings = SMALL | {"rounds": np.int64(2), "allocation": {"energy_weight": np.float64(0.2)}}
    run = fl_sim.run(settings, config=config, out=tmp_path / "api", progress=False)
    plain = SMALL | {"rounds": 2, "seed": 4, "allocation.energy-weight": 0.2}
    assert_identical(run.folder, train(tmp_path / "plain", plain))
    assert isinstance(run, fl_sim.Run) and (run.folder / "report.html").exists()
    costs = fl_sim.cost_to_accuracy(fl_sim.load_runs(run.folder), [0.1])
    assert costs["energy_j"].item() == pytest.approx(run.devices.query("round == 1")["energy_j"].sum())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'rounds'"):
        fl_sim.run({"round": 3})
    with pytest.raises(TypeError, match="config="):
        fl_sim.run("runs/paper.toml")
    with pytest.raises(AttributeError, match="load"):
        _ = fl_sim.load
