"""Users' own models and data, beyond the plain case."""

import numpy as np
import pytest

from fl_sim._base._errors import UserError
from fl_sim._data._loading import load_dataset
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from tests.fl_sim import users_module
from tests.fl_sim.training import SMALL, summary, table, train, weights

USERS = users_module.__name__
BATCH_NORM = SMALL | {"data.name": f"{USERS}:blobs", "model.name": f"{USERS}:network"}


@pytest.mark.parametrize(
    ("model", "multiplications", "without_input_gradient"),
    [
        # The first step's state is zero, and needs no gradient either.
        ("Recurrent", 28 * 64 * (28 + 16) + 160, 28 * 64 * 28 + 64 * 16),
        ("attention", 6 * 28**3 + 2 * 28 * 28 * 8 + 7840, 3 * 28**3),
        ("depthwise", 784 * 10 + 784 * 10 * 9, 784 * 10),
    ],
)
def test_flops_equal_a_count_by_hand(model, multiplications, without_input_gradient):
    work = prepare(load_settings(None, SMALL | {"model.name": f"{USERS}:{model}"})).work
    assert work.forward_flops_per_sample == 2 * multiplications
    assert work.flops_per_sample == 6 * multiplications - 2 * without_input_gradient


def test_a_random_split_is_the_same_each_time_and_a_changed_function_is_called_again(monkeypatch):
    name = f"{USERS}:split_at_random"
    first, again = load_dataset(name, None), load_dataset(name, None)
    assert first is not again and first.checksum == again.checksum
    monkeypatch.setattr(users_module, "split_at_random", users_module.blobs)
    assert load_dataset(name, None).checksum != first.checksum


def test_a_server_optimiser_steps_the_parameters_and_not_the_buffers(tmp_path):
    settings = BATCH_NORM | {"rounds": 1, "data.size-spread": 0.5}
    stepping = {"aggregation.name": "fedavgm", "aggregation.server-learning-rate": 5}
    plain, stepped = (
        weights(train(tmp_path / "a", settings)),
        weights(train(tmp_path / "b", settings | stepping)),
    )
    np.testing.assert_allclose(stepped["1.running_var"], plain["1.running_var"], rtol=1e-6)
    assert not np.allclose(stepped["1.weight"], plain["1.weight"], rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.name": f"{USERS}:masked"}, "mask is not finite.*persistent=False"),
        (BATCH_NORM | {"train.batch-size": 1}, "BatchNorm needs two samples.*train.batch-size"),
    ],
)
def test_a_model_that_cannot_be_used_is_named(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path, settings)


def test_frozen_attention_is_counted():
    work = prepare(load_settings(None, SMALL | {"model.name": f"{USERS}:frozen_attention"})).work
    assert work.flops_per_sample == 1_900_416


@pytest.mark.parametrize("size", [1, 33])
def test_batch_norm_trains_where_a_batch_would_have_one_sample(tmp_path, size):
    settings = BATCH_NORM | {
        "data.samples-per-device": size,
        "train.batch-size": 16,
        "train.local-iterations": 1,
    }
    folder = train(tmp_path, settings | {"rounds": 1})
    assert set(table(folder, "devices").local_iterations) == {1}
    assert weights(folder)["1.num_batches_tracked"] == size // 16


def test_batch_norm_learns_under_top_k_as_a_plain_network_does(tmp_path):
    settings = {
        "rounds": 10,
        "fleet.devices": 4,
        "train.batch-size": 50,
        "train.local-iterations": 1,
        "model.name": f"{USERS}:dense",
    }
    folder = train(tmp_path, settings | {"model.options.batch_norm": True, "compression.keep-fraction": 0.01})
    assert summary(folder)["status"] == "finished" and summary(folder)["accuracy"] > 0.8
    assert weights(folder)["2.running_var"].min() > 0


def test_frozen_layers_can_stay_on_the_devices(tmp_path):
    settings = SMALL | {"rounds": 2, "train.local-iterations": 2, "model.name": f"{USERS}:frozen"}
    whole, head = (
        train(tmp_path / "a", settings),
        train(tmp_path / "b", settings | {"train.upload": "trainable"}),
    )
    assert set(table(whole, "devices").payload_bits) == {6_512_960}
    assert set(table(head, "devices").payload_bits) == {82_240}
    for name, array in weights(whole).items():
        np.testing.assert_allclose(weights(head)[name], array, atol=1e-6)
