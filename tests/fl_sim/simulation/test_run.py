"""Whole runs on the local engine."""

import math
import tomllib

import numpy as np
import pytest

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._runner import continue_run, create_run
from tests.fl_sim.training import SMALL, STATEFUL, assert_identical, events, summary, table, train, weights
from tests.loopback import ROOT

NOISE_W_PER_HZ = 10 ** (-174 / 10) / 1000
USERS = "tests.fl_sim.users_module"


@pytest.fixture(scope="module")
def default_run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), {"rounds": 5})


@pytest.mark.parametrize(
    ("settings", "parameters", "flops"),
    [
        ({"radio.fading": "rayleigh", "data.size-spread": 0.7, "train.local-iterations": 3}, 7850, 31360),
        ({"model.name": "mlp", "train.batch-size": 16}, 199210, 4 * 784 * 200 + 6 * 200 * 200 + 6 * 200 * 10),
        ({"model.name": "cnn"}, 5994, 4 * 24 * 24 * 8 * 25 + 6 * 8 * 8 * 16 * 8 * 25 + 6 * 256 * 10),
    ],
)
def test_every_row_follows_the_papers_equations(tmp_path, settings, parameters, flops):
    devices = table(train(tmp_path, SMALL | settings), "devices")
    assert len(devices) == 3 * 6
    for row in devices.itertuples():
        snr = row.gain * row.power_w / (NOISE_W_PER_HZ * row.bandwidth_hz)
        upload_s = 32 * parameters / (row.bandwidth_hz * math.log2(1 + snr))
        compute_s = row.cycles / row.frequency_hz
        compute_j = 1e-28 * row.cycles * row.frequency_hz**2
        expected = [upload_s, row.power_w * upload_s, compute_s, compute_j]
        found = [row.upload_time_s, row.upload_energy_j, row.compute_time_s, row.compute_energy_j]
        np.testing.assert_allclose(found, expected, rtol=1e-12)
        np.testing.assert_allclose(
            [row.time_s, row.energy_j], [sum(expected[::2]), sum(expected[1::2])], rtol=1e-12
        )
        assert row.local_iterations == settings.get("train.local-iterations", 10)
        assert 1e4 <= row.cycles / (row.local_iterations * row.samples) * 31360 / flops <= 3e4
        assert row.frequency_hz <= 2e9 and 1e-3 <= row.power_w <= 10**1.2 / 1000 * (1 + 1e-12)
    assert summary(tmp_path)["model"]["flops_per_sample"] == flops

    by_round, rounds = devices.groupby("round"), table(tmp_path, "rounds")
    assert (by_round.samples.sum() == 6 * 40).all()
    assert (by_round.bandwidth_hz.sum() <= 20e6 * (1 + 1e-9)).all()
    np.testing.assert_allclose(rounds.energy_j, by_round.energy_j.sum(), rtol=1e-12)
    np.testing.assert_array_equal(rounds.time_s, by_round.time_s.max())
    np.testing.assert_allclose(rounds.total_energy_j, rounds.energy_j.cumsum(), rtol=1e-12)
    assert summary(tmp_path)["time_s"] == pytest.approx(rounds.time_s.sum(), rel=1e-12)
    assert rounds.gap.between(0, 1e-6).all()


def test_the_default_run_learns_and_says_on_what(default_run):
    result = summary(default_run)
    assert result["initial_accuracy"] < 0.3 < 0.84 < result["accuracy"]
    assert result["data"]["name"] == "mnist-sample"
    assert (result["data"]["train_samples"], result["data"]["test_samples"]) == (4000, 1000)
    assert (result["format_version"], result["status"]) == (2, "finished")


def test_the_saving_is_against_a_real_full_speed_run(default_run, tmp_path):
    real = summary(train(tmp_path, {"rounds": 5, "allocation.method": "full-speed"}))
    assert summary(default_run)["full_speed_energy_j"] == pytest.approx(real["energy_j"], rel=1e-12)
    assert summary(default_run)["full_speed_time_s"] == pytest.approx(real["time_s"], rel=1e-12)


def test_tensorboard_has_the_rounds(default_run):
    logged, rounds = events(default_run), table(default_run, "rounds")

    def series(tag):
        return np.array([(step, value) for name, step, value in logged if name == tag])

    np.testing.assert_allclose(series("model/accuracy")[1:], rounds[["round", "accuracy"]], rtol=1e-6)
    np.testing.assert_allclose(series("energy/upload_j")[:, 1], rounds.upload_energy_j, rtol=1e-6)
    np.testing.assert_allclose(
        series("accuracy_against/energy_mj")[1:, 0], rounds.total_energy_j * 1e3, atol=0.5
    )
    np.testing.assert_allclose(series("accuracy_against/time_ms")[1:, 0], rounds.total_time_s * 1e3, atol=0.5)
    assert series("data")[0, 1].string_val[0].strip() == b"mnist-sample"
    bandwidth = series("allocation/bandwidth_mhz")[0, 1]
    assert (sum(bandwidth.bucket), bandwidth.sum) == (50, pytest.approx(20.0))


def test_a_stored_configuration_repeats_its_run_and_another_seed_does_not(tmp_path):
    first = train(tmp_path / "first", STATEFUL)
    assert_identical(first, train(tmp_path / "again", {}, config=first / "config.toml"))
    other = train(tmp_path / "other", STATEFUL | {"seed": 1})
    assert summary(other)["energy_j"] != summary(first)["energy_j"]
    assert tomllib.loads((first / "config.toml").read_text())["train"]["learning-rate"] == 0.5


def test_two_methods_meet_the_same_channels_and_train_the_same_model(tmp_path):
    one, other = (
        train(tmp_path / method, SMALL | {"radio.fading": "rician", "allocation.method": method})
        for method in ("zhou2022", "random-power")
    )
    assert table(one, "devices").gain.equals(table(other, "devices").gain)
    assert (one / "model.safetensors").read_bytes() == (other / "model.safetensors").read_bytes()
    assert summary(one)["energy_j"] < summary(other)["energy_j"]


def test_a_setting_with_no_effect_gets_a_warning(tmp_path):
    with pytest.warns(RunWarning) as caught:
        settings = {"data.dirichlet-alpha": 0.1, "selection.name": "random", "selection.count": 2}
        create_run(load_settings(None, SMALL | settings | {"out": str(tmp_path)}))
    assert [str(w.message) for w in caught] == [
        "data.dirichlet-alpha has no effect unless data.split is dirichlet."
    ]


def test_a_run_is_never_overwritten(default_run):
    before = (default_run / "rounds.csv").read_bytes()
    with pytest.raises(UserError, match="never overwritten"):
        train(default_run, SMALL)
    assert (default_run / "rounds.csv").read_bytes() == before


def test_a_name_cannot_lead_out_of_the_runs_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {create_run(load_settings(None, SMALL | {"name": "../../x"}))[0].resolve() for _ in range(2)}
    assert len(folders) == 2
    assert {folder.parent for folder in folders} == {tmp_path.resolve() / "runs"}


@pytest.mark.parametrize(
    ("key", "column", "limit"),
    [("accuracy", "accuracy", 0.7), ("energy-j", "total_energy_j", 0.03), ("time-s", "total_time_s", 0.1)],
)
def test_a_run_stops_at_the_first_round_that_reaches_its_limit(tmp_path, key, column, limit):
    reached = table(train(tmp_path, SMALL | {"rounds": 50, f"stop.{key}": limit}), "rounds")[column] >= limit
    assert reached.tolist() == [False] * (len(reached) - 1) + [True]
    assert "reached" in summary(tmp_path)["stop_reason"]


def test_a_run_ends_when_every_battery_is_empty(tmp_path):
    train(tmp_path, SMALL | {"rounds": 100, "fleet.battery-j": 0.005})
    result = summary(tmp_path)
    assert 1 < result["rounds"] < 100 and "every battery is empty" in result["stop_reason"]
    np.testing.assert_allclose(table(tmp_path, "devices").groupby("device").energy_j.sum(), 0.005, rtol=1e-12)


def test_a_round_with_nobody_in_it_keeps_the_model(tmp_path):
    with pytest.warns(RunWarning, match="No update ever arrived"):
        train(tmp_path, SMALL | {"allocation.deadline-s": 1e-4, "radio.fading": "rayleigh"})
    assert set(table(tmp_path, "devices").status) == {"excluded"}
    assert table(tmp_path, "rounds").loss.tolist() == [summary(tmp_path)["initial_loss"]] * 3


@pytest.mark.parametrize(("model", "rate"), [("mlp", 1e4), ("logistic", 1e37)])
def test_divergence_stops_the_run_and_keeps_its_output(tmp_path, model, rate):
    settings = SMALL | {"model.name": model, "train.learning-rate": rate, "out": str(tmp_path)}
    with pytest.raises(UserError, match=r"diverged in round 1.*Lower train.learning-rate"):
        continue_run(*create_run(load_settings(None, settings)))
    assert summary(tmp_path)["status"] == "diverged"
    assert all(np.isfinite(array).all() for array in weights(tmp_path).values())


def test_a_poll_is_charged_as_one_forward_pass(tmp_path):
    settings = {"selection.name": "power-of-choice", "selection.count": 2, "allocation.method": "full-speed"}
    devices = table(train(tmp_path, SMALL | settings), "devices")
    assert devices.groupby("round").status.agg(sorted).tolist() == [["ok", "ok", "polled", "polled"]] * 3
    ok = devices[devices.status == "ok"]
    upload_s = 32 / (5e6 * np.log2(1 + ok.gain * ok.power_w / (NOISE_W_PER_HZ * 5e6)))
    # Logistic regression's forward pass is half of one of the 10 iterations.
    np.testing.assert_allclose(ok.poll_energy_j, ok.compute_energy_j / 20 + ok.power_w * upload_s, rtol=1e-12)


def test_users_own_data_model_and_method(tmp_path):
    settings = SMALL | {
        "data.name": f"{USERS}:blobs",
        "model.name": f"{USERS}:network",
        "allocation.method": f"{USERS}:half_speed",
        "compression.bits": 8,
        "rounds": 8,
    }
    first = train(tmp_path / "first", settings)
    assert summary(first)["accuracy"] > 0.9
    assert summary(first)["model"]["flops_per_sample"] == 4 * 5 * 8 + 6 * 8 * 3
    assert set(table(first, "devices").frequency_hz) == {1e9}
    assert weights(first)["1.num_batches_tracked"] == 80
    assert_identical(first, train(tmp_path / "again", settings))


def test_a_fleet_file_and_a_trace_drive_the_run(tmp_path):
    files = {"fleet.file": str(ROOT / "runs/fleet.csv"), "radio.trace": str(ROOT / "runs/trace.csv")}
    devices = table(train(tmp_path, files | {"rounds": 2}), "devices")
    listed = devices.merge(table(ROOT / "runs", "fleet"), on="device").merge(
        table(ROOT / "runs", "trace"), on=["round", "device"]
    )
    assert len(listed) == len(devices) > 0
    np.testing.assert_array_equal(listed.samples_x, listed.samples_y)
    np.testing.assert_allclose(10 * np.log10(listed.gain), listed.gain_db)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.samples-per-device": 500}, r"25,000 samples.*has 4,000"),
        ({"fleet.devices": 5000}, r"5,000 samples.*data.reuse"),
        ({"fleet.devices": 900_000, "data.reuse": True}, "limit is 8 GB"),
        ({"fleet.devices": 10**9}, "less than or equal to 1000000"),
        ({"allocation.energy-weight": 1}, "no best allocation"),
        ({"selection.name": "random", "selection.count": 51}, "fleet has 50"),
        ({"allocation.spare-batteries": True}, "no device has a battery"),
        ({"model.name": "missing_module:make"}, "cannot be imported"),
        ({"model.name": f"{USERS}:network"}, r"cannot train on inputs of shape \(1, 28, 28\)"),
        ({"data.name": f"{USERS}:network"}, r"must return \(train, test\)"),
        ({"data.dir": "somewhere"}, "data.name=mnist"),
        ({"train.device": "abacus"}, "torch cannot use"),
    ],
)
def test_a_mistake_is_explained_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path / "run", settings)
    assert not (tmp_path / "run").exists()
