"""Workloads are those of real runs, and the schemes of the shipped study get the same starts."""

from dataclasses import replace

import numpy as np
import pytest

from allocator import InfeasibleError, solve
from fl_sim._data._dataset import Dataset, Examples
from fl_sim._learning._flops import count_work
from fl_sim._learning._models import build_model, weights_of
from fl_sim._learning._objective import Objective
from fl_sim._reproduce._experiments import MODELS
from fl_sim._reproduce._setting import Setting
from fl_sim._settings._settings import Train
from fl_sim._study._file import read_study
from fl_sim._study._plan import Blueprint
from tests.loopback import ROOT


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_upload_and_the_work_that_a_run_counts(name):
    digits = Examples(np.zeros((10, 1, 28, 28), np.uint8), np.arange(10))
    dataset = Dataset("digits", digits, digits)
    model = build_model(name, dataset, 0)
    assert MODELS[name] == {
        "payload_kbit": 8 * sum(array.nbytes for array in weights_of(model).values()) / 1e3,
        "flops_per_sample": count_work(name, model, dataset, Objective(Train())).flops_per_sample,
    }


def test_equal_upload_times_fill_the_band_at_full_power():
    problem = Setting(payload_kbit=251).problem(0)
    kept = solve(problem, "comp-only", start="equal-uploads")
    power_w, bandwidth_hz = kept.power_w, kept.bandwidth_hz
    rate = bandwidth_hz * np.log2(1 + problem.gain * power_w / (problem.noise_w_per_hz * bandwidth_hz))
    assert rate == pytest.approx(rate[0], rel=1e-6)
    assert bandwidth_hz.sum() == pytest.approx(20e6)
    assert (power_w == problem.p_max_w).all()


@pytest.mark.parametrize("method", ["zhou2022", "comm-only", "comp-only"])
@pytest.mark.parametrize("weight", [0.1, 0.9])
def test_every_scheme_keeps_the_best_of_the_same_starts(method, weight):
    problem = Setting(payload_kbit=251, samples=80, energy_weight=weight).problem(0)
    starts = ("full-band", "half-band", "equal-uploads")
    objectives = [solve(problem, method, start=start).objective for start in starts]
    assert solve(problem, method, start="best").objective == min(objectives)
    assert min(objectives) > solve(problem).objective


def test_a_deadline_is_missed_only_if_every_start_misses_it():
    problem = Setting(payload_kbit=6400, energy_weight=0.0).problem(0)
    round_s = solve(problem, "comp-only", start="equal-uploads").time_s
    assert solve(problem, "full-speed").time_s > 1.01 * round_s
    assert (
        solve(replace(problem, deadline_s=1.01 * round_s), "comp-only", start="best").time_s <= 1.01 * round_s
    )
    with pytest.raises(InfeasibleError):
        solve(replace(problem, deadline_s=0.9 * round_s), "comp-only", start="best")


def test_the_shipped_study_trains_once_per_seed():
    cells = read_study(ROOT / "runs" / "tradeoff.toml", {}).cells
    families = {Blueprint(cell.settings, "", {}).family for cell in cells}
    assert len(families) == len({cell.settings.seed for cell in cells})
