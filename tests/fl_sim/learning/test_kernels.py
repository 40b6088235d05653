"""Users' models on the quick kernels, against their own `forward` under torch's autograd."""

import copy
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from fl_sim._base._own._given import name_for
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._kernels._chain import chain_of
from fl_sim._learning._kernels._conv_pool import conv_pool_relu
from fl_sim._learning._kernels._small_maps import use_products_on_small_maps
from fl_sim._learning._training import _cohort
from fl_sim._learning._training._autograd import train_device
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from tests.fl_sim.training import SMALL


class Written(nn.Module):
    """Two dense layers, and `forward` as a function of the model and the flat inputs."""

    def __init__(self, forward):
        super().__init__()
        self.a, self.b, self.written = nn.Linear(784, 10), nn.Linear(10, 10), forward

    def forward(self, images):
        return self.written(self, images.view(images.size(0), -1))


def dense(*between, outputs=10):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 12), *between, nn.Linear(12, outputs))


def convolutional(*layers):
    return nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(10))


def digit_values():
    rng = np.random.default_rng(0)
    inputs = rng.random((300, 784), dtype=np.float32)
    pair = inputs, (inputs[:, :2] > 0.5).astype(np.float32)
    return pair, pair


def assert_trains_as_written(make_model, settings, mu=0.0):
    """Gives the cohort's way of training."""
    chosen = {"train.local-iterations": 2, "train.learning-rate": 0.05, "train.batch-size": 16} | settings
    name = name_for("model.name", make_model)
    experiment = prepare(load_settings(None, SMALL | chosen | {"model.name": name}))
    start, recipe = experiment.initial_weights, experiment.recipe
    cohort = _cohort.Cohort(name, experiment.model, recipe, threads=1)
    chain = cohort._chain_for([0, 3])
    updates = cohort.train(start, [0, 3], 2, mu)
    cohort.close()
    for device, update in updates.items():
        with seeded_globals(recipe.seed, "training", 2, device):
            expected = train_device(copy.deepcopy(experiment.model), recipe, start, 2, device, mu)
        assert update.loss == pytest.approx(expected.loss, rel=1e-4)
        for key, array in expected.weights.items():
            assert np.linalg.norm(update.weights[key] - array) <= 1e-3 * np.linalg.norm(array - start[key])
    if cohort._convolutional_network(chain, start):
        return "convolutional"
    return "dense" if cohort._dense_network(chain, start) else "chain" if chain else "own"


@pytest.mark.parametrize(
    "make_model",
    [
        lambda: dense(),
        lambda: dense(nn.ReLU(inplace=True), nn.Dropout(0.4)),
        lambda: dense(nn.Dropout(0.2), nn.Tanh(), nn.Linear(12, 12), nn.Sigmoid(), nn.Dropout(0.5)),
        lambda: dense(nn.LeakyReLU(0.3)),
        lambda: dense(nn.GELU("tanh"), nn.SiLU(), nn.GELU()),
        lambda: Written(lambda model, x: functional.log_softmax(model.b(torch.relu(model.a(x))), dim=1)),
    ],
)
@pytest.mark.parametrize(
    ("settings", "mu"),
    [({}, 0.3), ({"train.batch-size": ""}, 0.0), ({"train.momentum": 0.9, "train.local-steps": 4}, 0.0)],
)
def test_a_users_dense_network_gets_the_dense_kernel(make_model, settings, mu):
    assert assert_trains_as_written(make_model, settings, mu) == "dense"


@pytest.mark.parametrize("loss", ["mse", "mae", "binary-cross-entropy"])
def test_the_dense_kernel_knows_every_built_in_loss(loss):
    settings = {"train.loss": loss, "data.name": name_for("data.name", digit_values)}
    assert assert_trains_as_written(lambda: dense(nn.Tanh(), outputs=2), settings) == "dense"


def pooled(depth, channels=3):
    return [nn.Conv2d(depth, channels, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]


def pooled_twice(outputs=10):
    dense_layers = nn.Linear(147, 12), nn.Tanh(), nn.Dropout(0.3), nn.Linear(12, outputs)
    return nn.Sequential(*pooled(1), *pooled(3), nn.Flatten(), *dense_layers)


def with_a_shared_convolution():
    shared = pooled(3)
    return convolutional(*pooled(1), *shared, *shared)


def with_a_frozen_convolution():
    model = pooled_twice()
    model[0].requires_grad_(False)
    return model


def image_values():
    (inputs, targets), _ = digit_values()
    pair = inputs.reshape(-1, 1, 28, 28), targets
    return pair, pair


@pytest.mark.parametrize(
    ("settings", "mu"),
    [({}, 0.3), ({"train.batch-size": ""}, 0.0), ({"train.momentum": 0.9, "train.local-steps": 4}, 0.3)],
)
def test_pooled_convolutions_and_then_dense_layers_need_no_autograd(settings, mu):
    assert assert_trains_as_written(pooled_twice, settings, mu) == "convolutional"


def test_pooled_convolutions_train_on_a_regression():
    settings = {"train.loss": "mse", "data.name": name_for("data.name", image_values)}
    assert assert_trains_as_written(lambda: pooled_twice(outputs=2), settings) == "convolutional"


@pytest.mark.parametrize(
    ("images", "filters", "padding"),
    [
        ((3, 1, 3, 2), (1, 1, 2, 1), (0, 0)),  # one cell, narrower than a vector
        ((5, 17, 47, 40), (35, 17, 3, 5), (1, 2)),  # several tiles and runs of cells, and spare lanes
    ],
)
def test_the_pooled_convolution_has_torchs_outputs_and_gradients(images, filters, padding):
    # Small whole numbers leave nothing to rounding, and make many ties.
    rng = np.random.default_rng(0)
    shapes = images, filters, filters[:1]
    given = [
        torch.tensor(rng.integers(-2, 3, shape), dtype=torch.float32, requires_grad=True) for shape in shapes
    ]
    exact = functional.conv2d(*(tensor.double() for tensor in given), padding=padding)
    found, expected = conv_pool_relu(*given, padding), functional.max_pool2d(exact, 2).relu().float()
    assert expected.any() and torch.equal(found, expected)
    errors = torch.tensor(rng.integers(1, 4, expected.shape), dtype=torch.float32)
    gradients = (torch.autograd.grad(outputs, given, errors) for outputs in (found, expected))
    torch.testing.assert_close(*gradients, atol=0.0, rtol=0.0)


@pytest.mark.parametrize("corner", range(4))
def test_a_nan_anywhere_in_a_pooled_cell_stays(corner):
    images = torch.ones(1, 1, 3, 2)
    images[0, 0, corner // 2 * 2, corner % 2] = torch.nan
    assert conv_pool_relu(images, torch.ones(1, 1, 2, 1), torch.ones(1), (0, 0)).isnan().all()


@pytest.mark.parametrize(
    "make_model",
    [
        with_a_shared_convolution,
        with_a_frozen_convolution,
        lambda: convolutional(*pooled(1), nn.Dropout(0.3)),
        lambda: convolutional(nn.Conv2d(1, 20, (2, 5)), nn.Dropout2d(0.3), nn.MaxPool2d(2), nn.ReLU()),
        lambda: convolutional(nn.Conv2d(1, 3, 3, stride=2), nn.ReLU(), nn.MaxPool2d(2)),
        lambda: convolutional(nn.Conv2d(1, 3, 4), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
        lambda: convolutional(nn.Conv2d(1, 3, 3), nn.MaxPool2d(2, stride=1), nn.ReLU(), nn.AvgPool2d(2)),
        lambda: Written(lambda model, x: model.b(model.b(model.a(x).tanh()))),
        lambda: nn.Sequential(nn.Dropout(0.2), *dense(nn.ReLU())),
    ],
)
def test_other_chains_of_layers_train_as_written(make_model):
    assert assert_trains_as_written(make_model, {}) == "chain"


@pytest.mark.parametrize(
    ("size", "options", "is_product"),
    [
        ((1, 1), {"kernel_size": 3, "padding": 1}, True),
        ((2, 2), {"kernel_size": 3, "padding": 1, "stride": 2, "bias": False}, True),
        ((4, 2), {"kernel_size": (3, 2), "stride": 2}, True),
        ((2, 2), {"kernel_size": 3, "padding": 1}, True),
        ((3, 1), {"kernel_size": (3, 5), "padding": (1, 2)}, True),
        ((3, 3), {"kernel_size": 3, "padding": 1}, False),
        ((2, 2), {"kernel_size": 3, "padding": 1, "padding_mode": "circular"}, False),
        ((2, 2), {"kernel_size": 3, "padding": 2, "dilation": 2}, False),
    ],
)
def test_a_convolution_on_a_small_map_keeps_its_outputs_and_gradients(size, options, is_product):
    torch.manual_seed(0)
    plain, inputs = nn.Conv2d(128, 160, **options), torch.randn(3, 128, *size, requires_grad=True)
    use_products_on_small_maps(quick := copy.deepcopy(plain))
    found, expected = quick(inputs), plain(inputs)
    assert ("Convolution" not in found.grad_fn.name()) == is_product and found.is_contiguous()
    torch.testing.assert_close(found, expected)
    errors = torch.randn_like(expected)
    torch.testing.assert_close(
        torch.autograd.grad(found, [inputs, *quick.parameters()], errors),
        torch.autograd.grad(expected, [inputs, *plain.parameters()], errors),
    )


def with_one_bias_for_all():
    model = dense(nn.ReLU())
    model[3].bias = nn.Parameter(torch.zeros(1))
    return model


def hooked():
    model = dense(nn.ReLU())
    model[1].register_forward_hook(lambda layer, inputs, outputs: 2 * outputs)
    return model


def with_a_rising_dropout():
    model = dense(nn.Dropout(0.1))
    model.register_forward_hook(lambda whole, *_: setattr(whole[2], "p", whole[2].p + 0.01))
    return model


def with_a_gradient_hook():
    model = dense(nn.ReLU())
    model[3].register_full_backward_hook(lambda layer, errors, _: (-errors[0],))
    return model


@pytest.mark.parametrize(
    "make_model",
    [
        lambda: Written(lambda model, x: model.b(hidden := model.a(x)) + hidden),
        lambda: Written(lambda model, x: model.b(model.a(x).detach())),
        lambda: Written(lambda model, x: model.b(model.a(x).relu() if x.sum() > 0 else model.a(x))),
        lambda: Written(lambda model, x: model.b(model.a(x).relu() if len(x) > 1 else model.a(x))),
        lambda: Written(lambda model, x: model.b(model.a(x).relu() if random.random() < 2 else model.a(x))),
        with_one_bias_for_all,
        hooked,
        with_a_rising_dropout,
        with_a_gradient_hook,
    ],
)
def test_whatever_else_a_model_does_makes_it_no_chain(make_model):
    assert chain_of(make_model(), [torch.ones(1, 1, 28, 28), torch.ones(4, 1, 28, 28)], True) is None


def test_a_model_that_treats_the_last_short_batch_differently_trains_as_written():
    def forward(model, x):
        return model.b(model.a(x).tanh() if len(x) == 8 else model.a(x))

    assert assert_trains_as_written(lambda: Written(forward), {}) == "own"


def test_a_device_that_diverges_and_is_late_does_not_reach_the_mean():
    experiment = prepare(load_settings(None, SMALL | {"model.name": "mlp"}))
    recipe, start = experiment.recipe, experiment.initial_weights
    inputs = recipe.examples.inputs.astype(np.float32)
    inputs[recipe.partition.rows(1)] = 1e30
    recipe = replace(recipe, examples=replace(recipe.examples, inputs=inputs))
    cohort = _cohort.Cohort("mlp", experiment.model, recipe, threads=1)
    each = cohort.train(start, [0, 1, 2], 1, 0.0)
    mean = cohort.train_for_mean(start, {0: 0.25, 1: 0.0, 2: 0.75}, 1, 0.0)[0].weights
    cohort.close()
    assert np.isnan(each[1].weights["dense1.weight"]).any()
    for key, array in mean.items():
        np.testing.assert_allclose(
            array, 0.25 * each[0].weights[key] + 0.75 * each[2].weights[key], atol=1e-6
        )
