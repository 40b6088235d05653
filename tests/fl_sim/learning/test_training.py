"""Both trainers against torch's own optimiser, and aggregation against its formulas."""

import copy

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.flop_counter import FlopCounterMode

from fl_sim._data._dataset import Dataset, Examples
from fl_sim._learning._kernels._chain import chain_of
from fl_sim._learning._kernels._replay import quickest_forward
from fl_sim._learning._models import build_model
from fl_sim._learning._training._autograd import train_device
from fl_sim._learning._training._cohort import Cohort
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from tests.fl_sim.training import SMALL, train, weights


def experiment_of(settings):
    return prepare(load_settings(None, SMALL | settings))


def textbook_sgd(experiment, device, mu):
    recipe, model = experiment.recipe, copy.deepcopy(experiment.model)
    rows = recipe.partition.rows(device)
    inputs = torch.tensor(experiment.dataset.train.inputs[rows] / 255.0, dtype=torch.float32)
    labels = torch.tensor(experiment.dataset.train.labels[rows])
    optimiser = torch.optim.SGD(model.parameters(), lr=recipe.learning_rate)
    first_pass = []
    for iteration, order in enumerate(recipe.orders(1, device)):
        for batch in order.split(recipe.batch_size or len(rows)):
            optimiser.zero_grad()
            loss = cross_entropy(model(inputs[batch]), labels[batch])
            pairs = zip(model.parameters(), experiment.model.parameters(), strict=True)
            (loss + mu / 2 * sum(((new - old.detach()) ** 2).sum() for new, old in pairs)).backward()
            optimiser.step()
            first_pass += [loss.item()] * len(batch) * (iteration == 0)
    return model.state_dict(), np.mean(first_pass)


@pytest.mark.parametrize("model", ["logistic", "mlp", "cnn"])
@pytest.mark.parametrize(
    ("settings", "mu"),
    [
        ({}, 0.0),
        ({"data.size-spread": 0.5}, 0.5),
        ({"train.batch-size": 16}, 0.0),
        ({"train.batch-size": 16}, 0.5),
        # With one pass, the Gram matrix does not pay.
        ({"train.local-iterations": 1}, 0.0),
        ({"train.local-iterations": 1, "train.batch-size": 16}, 0.5),
    ],
)
def test_trainers_follow_textbook_sgd(model, settings, mu):
    common = {
        "model.name": model,
        "fleet.devices": 3,
        "train.local-iterations": 3,
        "train.learning-rate": 0.1,
    }
    experiment = experiment_of(common | settings)
    start, recipe = experiment.initial_weights, experiment.recipe
    cohort = Cohort(model, experiment.model, recipe, threads=2)
    together = cohort.train(start, [0, 2], 1, mu)
    cohort.close()
    for device in (0, 2):
        expected, loss = textbook_sgd(experiment, device, mu)
        for update in (
            together[device],
            train_device(copy.deepcopy(experiment.model), recipe, start, 1, device, mu),
        ):
            assert update.loss == pytest.approx(loss, rel=1e-5)
            for name, array in update.weights.items():
                np.testing.assert_allclose(array, expected[name], atol=2e-5)
                assert np.abs(array - start[name]).max() > 1e-4


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_dense_models_flops_are_what_torch_counts(model):
    experiment = experiment_of({"model.name": model})
    with FlopCounterMode(display=False) as counter:
        scores = experiment.model(torch.ones(1, 1, 28, 28))
        assert experiment.work.forward_flops_per_sample == counter.get_total_flops()
        scores.sum().backward()
    assert experiment.work.flops_per_sample == counter.get_total_flops()


def test_the_fused_cnn_has_torchs_outputs_and_gradients_on_odd_colour_images():
    torch.manual_seed(0)
    examples = Examples(torch.randn(7, 3, 21, 18).numpy(), np.arange(7))
    model = build_model("cnn", Dataset("noise", examples, examples), seed=0)
    inputs, labels = torch.from_numpy(examples.inputs), torch.from_numpy(examples.labels)
    fused = quickest_forward(model, chain_of(model, [inputs], is_training=True))
    assert fused is not model
    plain, quick = (cross_entropy(form(inputs), labels) for form in (model, fused))
    torch.testing.assert_close(quick, plain)
    torch.testing.assert_close(
        *(torch.autograd.grad(loss, list(model.parameters())) for loss in (quick, plain))
    )


def pooled_gradient(experiment, weight):
    """Of logistic regression's weight matrix over all the devices' samples, in closed form."""
    rows = np.concatenate([experiment.recipe.partition.rows(device) for device in range(6)])
    inputs = experiment.dataset.train.inputs[rows].reshape(len(rows), -1) / 255.0
    odds = np.exp(inputs @ weight.T + experiment.initial_weights["dense1.bias"])
    error = odds / odds.sum(1, keepdims=True) - np.eye(10)[experiment.dataset.train.labels[rows]]
    return error.T @ inputs / len(rows)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("fedavg", lambda change: change),
        ("fedprox", lambda change: change),
        ("fedavgm", lambda change: 0.3 * change),
        ("fedadagrad", lambda change: 0.3 * change / (abs(change) + 1e-3)),
        ("fedyogi", lambda change: 0.3 * 0.1 * change / (0.1 * abs(change) + 1e-3)),
    ],
)
def test_one_local_step_on_unequal_devices_is_a_step_on_the_pooled_data(tmp_path, name, step):
    settings = {"rounds": 1, "train.local-iterations": 1, "data.size-spread": 1.0, "aggregation.name": name}
    if name not in ("fedavg", "fedprox"):
        settings["aggregation.server-learning-rate"] = 0.3
    experiment = experiment_of(settings)
    start = experiment.initial_weights["dense1.weight"]
    expected = start + step(-0.5 * pooled_gradient(experiment, start))
    np.testing.assert_allclose(
        weights(train(tmp_path, SMALL | settings))["dense1.weight"], expected, atol=2e-5
    )


def test_fedprox_reaches_the_clients(tmp_path):
    start = experiment_of({}).initial_weights["dense1.weight"]
    plain, held = (
        np.linalg.norm(weights(train(tmp_path / name, SMALL | more))["dense1.weight"] - start)
        for name, more in (("a", {}), ("b", {"aggregation.name": "fedprox", "aggregation.proximal-mu": 1.0}))
    )
    assert held < 0.6 * plain
