"""Users' own parts give what the built-in ones give, and are charged for what they really do."""

import dataclasses
import functools

import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg, FedMedian

import fl_sim
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from strategies import RandomSelection
from tests.fl_sim import own_parts
from tests.fl_sim.training import SMALL, assert_same_ledger_and_close_weights, table, train, weights

OWN = own_parts.__name__
# Some devices are shut out, and some uploads are late.
HARD = SMALL | {
    "rounds": 4,
    "data.size-spread": 0.5,
    "radio.estimate-error-db": 3.0,
    "allocation.deadline-s": 0.006,
}
NETWORK = {
    "data.name": "tests.fl_sim.users_module:blobs",
    "model.name": "tests.fl_sim.users_module:network",
    "train.local-iterations": 2,
}


@pytest.fixture(scope="module")
def hard_run(tmp_path_factory):
    """Several tests compare with the same run."""
    run = functools.cache(lambda *items: train(tmp_path_factory.mktemp("built-in"), HARD | dict(items)))
    return lambda settings: run(*settings.items())


@pytest.mark.parametrize(
    ("built_in", "own"),
    [
        (
            {"selection.name": "random", "selection.count": 3},
            {"selection.name": f"{OWN}:copy_of_random", "selection.options.count": 3},
        ),
        (
            {"radio.estimate-error-db": 1.0},
            {"radio.estimate-error-db": 1.0, "radio.channel": f"{OWN}:copy_of_static"},
        ),
        (
            NETWORK | {"aggregation.name": "fedadam", "aggregation.server-learning-rate": 0.01},
            NETWORK | {"aggregation.name": f"{OWN}:copy_of_fedadam", "aggregation.options.eta": 0.01},
        ),
        ({"aggregation.name": "fedmedian"}, {"aggregation.name": "flwr.serverapp.strategy:FedMedian"}),
        ({}, {"data.split": f"{OWN}:copy_of_iid"}),
        (NETWORK, NETWORK | {"train.loss": f"{OWN}:copy_of_cross_entropy"}),
        (NETWORK, NETWORK | {"train.loss": "torch.nn:CrossEntropyLoss"}),
        (
            {"compression.keep-fraction": 0.1},
            {"compression.name": f"{OWN}:CopyOfTopK", "compression.options.keep_fraction": 0.1},
        ),
        (NETWORK, NETWORK | {"train.function": f"{OWN}:copy_of_training"}),
    ],
)
def test_a_copy_of_a_built_in_part_gives_its_bytes(tmp_path, hard_run, built_in, own):
    folders = hard_run(built_in), train(tmp_path, HARD | own)
    assert "ok" in set(table(folders[0], "devices").status)
    for name in ("rounds.csv", "devices.csv", "model.safetensors"):
        assert (folders[0] / name).read_bytes() == (folders[1] / name).read_bytes(), name


def test_the_hard_cell_has_late_and_excluded_devices(hard_run):
    statuses = table(hard_run({"compression.keep-fraction": 0.1}), "devices").status
    assert {"ok", "late", "excluded"} <= set(statuses)


@pytest.mark.parametrize(
    ("built_in", "own"),
    [
        ({}, {"train.function": f"{OWN}:copy_of_training"}),
        ({"model.name": "cnn"}, {"model.name": "cnn", "train.function": f"{OWN}:copy_of_training"}),
        ({"aggregation.name": "fedavgm"}, {"aggregation.name": f"{OWN}:copy_of_fedavgm"}),
    ],
)
def test_a_copy_on_another_kernel_gives_the_same_ledger(tmp_path, built_in, own):
    common = SMALL | {"rounds": 2, "train.local-iterations": 2}
    assert_same_ledger_and_close_weights(
        train(tmp_path / "a", common | built_in), train(tmp_path / "b", common | own)
    )


def test_own_training_is_charged_the_steps_that_it_takes(tmp_path):
    rows = table(train(tmp_path / "own", SMALL | {"train.function": f"{OWN}:random_steps"}), "devices")
    one_pass = table(train(tmp_path / "pass", SMALL | {"train.local-iterations": 1}), "devices")
    steps = 1 + (rows.device_index + rows["round"]) % 3
    np.testing.assert_allclose(rows.cycles, one_pass.cycles * steps * 8 / 40, rtol=1e-12)
    assert set(rows.work_source) == {"counted"}


def one_pass(task):
    return own_parts.copy_of_training(dataclasses.replace(task, batches=lambda: [next(task.batches())]))


def test_the_first_round_is_planned_for_the_work_of_own_training(tmp_path):
    own = train(tmp_path / "own", HARD | {"train.function": f"{__name__}:one_pass"})
    assert_same_ledger_and_close_weights(own, train(tmp_path / "one", HARD | {"train.local-iterations": 1}))


def test_own_compression_is_charged_its_bytes(tmp_path):
    settings = SMALL | {"rounds": 1, "fleet.devices": 1}
    start = prepare(load_settings(None, settings)).initial_weights
    plain = weights(train(tmp_path / "plain", settings))
    large = sum(int((np.abs(plain[name] - start[name]) > 0.02).sum()) for name in start)
    folder = train(tmp_path / "own", settings | {"compression.name": f"{OWN}:AboveThreshold"})
    assert table(folder, "devices").payload_bits.tolist() == [64 * large]
    assert sum(int((weights(folder)[name] != start[name]).sum()) for name in start) == large


def test_an_encoder_and_its_decoder_draw_in_step(tmp_path):
    dithered = train(tmp_path / "dithered", SMALL | {"rounds": 2, "compression.name": f"{OWN}:SharedDither"})
    for name, array in weights(train(tmp_path / "plain", SMALL | {"rounds": 2})).items():
        np.testing.assert_allclose(weights(dithered)[name], array, atol=1e-6)


class Scaled(FedAvg):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        return ArrayRecord({k: self.factor * v for k, v in arrays.to_torch_state_dict().items()}), metrics


def test_what_a_users_rule_makes_of_the_buffers_stands(tmp_path):
    def variance(name, own):
        return weights(train(tmp_path / name, SMALL | NETWORK | {"rounds": 1} | own))["1.running_var"]

    scaled = {"aggregation.name": f"{__name__}:Scaled", "aggregation.options.factor": 2}
    np.testing.assert_allclose(variance("scaled", scaled), 2 * variance("plain", {}), rtol=1e-5)
    legacy = variance("legacy", {"aggregation.name": "flwr.server.strategy:FedMedian"})
    np.testing.assert_array_equal(legacy, variance("median", {"aggregation.name": "fedmedian"}))
    with pytest.raises(UserError, match="running_var below zero"):
        variance("negative", scaled | {"aggregation.options.factor": -1})


def test_a_strategy_and_a_training_function_exchange_further_arrays(tmp_path):
    pair = {"aggregation.name": f"{OWN}:SendsCorrections", "train.function": f"{OWN}:takes_corrections"}
    with pytest.warns(RunWarning, match="downlink charges only the model"):
        rows = table(
            train(tmp_path, SMALL | pair | {"radio.downlink": True, "train.local-iterations": 1}), "devices"
        )
    assert set(rows.payload_bits) == {32 * (7850 + 100)}
    assert rows.train_loss.tolist() == [0] * 6 + [6] * 6 + [12] * 6


def proximal(task):
    start = [parameter.detach().clone() for parameter in task.model.parameters()]

    def loss(outputs, targets):
        distance = sum(
            ((new - old) ** 2).sum() for new, old in zip(task.model.parameters(), start, strict=True)
        )
        return task.loss(outputs, targets) + task.config["proximal-mu"] / 2 * distance

    return own_parts.copy_of_training(dataclasses.replace(task, loss=loss))


@pytest.mark.filterwarnings("error:In a trial")
def test_own_training_that_leaves_out_fedproxs_term_gets_a_warning(tmp_path):
    fedprox = SMALL | {
        "rounds": 1,
        "train.local-iterations": 3,
        "aggregation.name": "fedprox",
        "aggregation.proximal-mu": 0.5,
    }
    own = train(tmp_path / "own", fedprox | {"train.function": f"{__name__}:proximal"})
    assert_same_ledger_and_close_weights(own, train(tmp_path / "built-in", fedprox))
    with pytest.warns(RunWarning, match="proximal-mu as without"):
        train(tmp_path / "without", fedprox | {"train.function": f"{OWN}:copy_of_training"})


def uploads(folder, settings):
    """Each device's model after its first turn."""
    one = {"rounds": 1, "selection.name": "tests.fl_sim.simulation.test_own_parts:only"}
    return np.stack(
        [
            weights(train(folder / str(d), settings | one | {"selection.options.device": d}))["dense1.bias"]
            for d in range(7)
        ]
    )


def only(candidates, device):
    return [device]


def test_the_robust_rules_follow_their_definitions(tmp_path):
    settings = SMALL | {"rounds": 1, "fleet.devices": 7, "data.split": "dirichlet"}
    biases = uploads(tmp_path, settings)
    got = {
        name: weights(train(tmp_path / name, settings | {"aggregation.name": name}))["dense1.bias"]
        for name in ("fedmedian", "fedtrimmedavg", "krum", "multikrum", "bulyan")
    }
    close = {"rtol": 1e-4, "atol": 1e-6}
    np.testing.assert_allclose(got["fedmedian"], np.median(biases, 0), **close)
    np.testing.assert_allclose(got["fedtrimmedavg"], np.sort(biases, 0)[1:-1].mean(0), **close)
    assert sum(np.allclose(got["krum"], bias, **close) for bias in biases) == 1
    assert sum(np.allclose(got["multikrum"], (biases.sum(0) - bias) / 6, **close) for bias in biases) == 1
    assert (biases.min(0) < got["bulyan"]).all() and (got["bulyan"] < biases.max(0)).all()


@pytest.mark.parametrize(
    "own",
    [
        {"allocation.method": f"{OWN}:random_frequency"},
        {"model.name": f"{OWN}:DrawsWhileScored", "selection.name": "power-of-choice", "selection.count": 2},
        {"radio.channel": f"{OWN}:Wandering"},
        {"aggregation.name": f"{OWN}:noisy_privacy"},
        {"train.function": f"{OWN}:random_steps"},
    ],
)
def test_the_same_seed_gives_the_same_run(tmp_path, own):
    first, again = (train(tmp_path / name, SMALL | {"train.local-iterations": 1} | own) for name in "ab")
    for name in ("rounds.csv", "devices.csv", "model.safetensors"):
        assert (first / name).read_bytes() == (again / name).read_bytes(), name
    if "allocation.method" in own:
        assert table(first, "devices").frequency_hz.is_unique


def test_a_random_channel_shows_every_part_the_same_gains(tmp_path):
    settings = SMALL | {"radio.channel": f"{OWN}:Wandering"}
    everyone = table(train(tmp_path / "all", settings), "devices")
    best = {"selection.name": "best-channel", "selection.count": 2}
    chosen = table(train(tmp_path / "best", settings | best), "devices")
    assert sorted(chosen.gain) == sorted(everyone.groupby("round").gain.nlargest(2))
    late = table(train(tmp_path / "late", settings | {"radio.estimate-delay-rounds": 1}), "devices")
    assert late.estimated_gain[6:].tolist() == late.gain[:-6].tolist()


def test_the_python_api_takes_functions_and_objects(tmp_path, monkeypatch):
    monkeypatch.setattr("fl_sim._simulation._runner.report_on_run", lambda folder: None)

    def run(name, own):
        return fl_sim.run(SMALL | own, out=tmp_path / name, progress=False)

    def first(count):
        return lambda candidates: candidates.devices[:count]

    named = run("named", {"selection.name": "random", "selection.count": 3, "aggregation.name": "fedmedian"})
    given = run("given", {"selection.name": RandomSelection(3), "aggregation.name": FedMedian()})
    assert given.devices.equals(named.devices) and given.rounds.equals(named.rounds)
    imported = run("imported", {"radio.channel": own_parts.copy_of_static})
    assert imported.settings["radio.channel"] == f"{OWN}:copy_of_static"
    two, again, three = (run(str(n), {"selection.name": first(count)}) for n, count in enumerate((2, 2, 3)))
    assert (len(two.devices), len(three.devices)) == (6, 9)
    assert (
        two.settings["selection.name"] == again.settings["selection.name"] != three.settings["selection.name"]
    )
    with pytest.raises(UserError, match="Flower's workers are other processes"):
        run("flower", {"selection.name": first(2), "engine": "flower"})


def decibels(fleet, devices, server_round, seed):
    return 10 * np.log10(fleet.gain[devices])


def no_torch(task):
    for parameter in task.model.parameters():
        parameter.data += 1


def same_rows(labels, sizes, rng):
    return [np.arange(size) for size in sizes]


class SendsArrays(own_parts.AboveThreshold):
    def encode(self, update, state, rng):
        return update


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radio.channel": "HERE:decibels"}, "Not decibels"),
        ({"radio.channel": "HERE:decibels", "radio.fading": "rayleigh"}, "gives every gain"),
        ({"train.function": "HERE:no_torch"}, "its work would be free"),
        ({"train.function": "HERE:only"}, r"cannot be called with \(task\)"),
        ({"data.split": "HERE:same_rows"}, "more than once.*data.reuse"),
        ({"compression.name": "HERE:SendsArrays"}, "Return bytes"),
        ({"compression.name": "HERE:SendsArrays", "compression.bits": 4}, "replaces compression.bits"),
        ({"selection.name": "HERE:only", "selection.options.devise": 1}, "Did you mean 'device'"),
        ({"aggregation.name": "builtins:dict"}, "Return a Flower strategy"),
        ({"aggregation.name": "flwr.serverapp.strategy:FedAvg", "fleet.devices": 1}, "wait for ever"),
        ({"aggregation.name": "bulyan"}, "needs 7 devices"),
    ],
)
def test_a_part_that_cannot_work_is_named(tmp_path, settings, message):
    settings = {k: v.replace("HERE", __name__) if isinstance(v, str) else v for k, v in settings.items()}
    with pytest.raises(UserError, match=message):
        train(tmp_path, SMALL | settings)


@pytest.mark.parametrize("speed", [0.0, 20.0])
def test_the_path_loss_law_sets_every_gain(tmp_path, speed):
    cell = SMALL | {"fleet.shadowing-db": 0.0, "fleet.speed-m-per-round": speed}
    paper = table(train(tmp_path / "paper", cell), "devices").gain
    distance_km = 10 ** ((-10 * np.log10(paper) - 128.1) / 37.6)
    law = {"radio.path-loss-1km-db": 100.0, "radio.path-loss-exponent": 2.5}
    gain = table(train(tmp_path / "own", cell | law), "devices").gain
    np.testing.assert_allclose(10 * np.log10(gain), -100.0 - 25.0 * np.log10(distance_km), rtol=1e-12)
