"""The compiled kernel for logistic regression, against gradient descent in double precision."""

import numpy as np
import pytest
import torch
from scipy.special import log_softmax

from fl_sim._data._dataset import Examples
from fl_sim._learning._training import _dense_cohort
from fl_sim._learning._training._logistic import LogisticGroup
from tests.fl_sim.training import (
    SMALL,
    WITHOUT_MESSAGES,
    assert_identical,
    assert_same_ledger_and_close_weights,
    train,
)

CLASSES, STEPS, RATE = 10, 4, 0.3


def gradient_descent(inputs, labels, weight, bias, mu):
    inputs = np.c_[inputs, np.ones(len(inputs))]
    start = now = np.c_[weight, bias].astype(float)
    first_loss = -log_softmax(inputs @ start.T, 1)[np.arange(len(labels)), labels].mean()
    for _ in range(STEPS):
        errors = np.exp(log_softmax(inputs @ now.T, 1)) - np.eye(CLASSES)[labels]
        now = now - RATE * (errors.T @ inputs / len(inputs) + mu * (now - start))
    return now - start, first_loss


@pytest.mark.parametrize(
    ("form", "samples", "features", "spread", "mu"),
    [
        ("pixels", 37, 21, 0.3, 0.0),
        ("pixels", 32, 48, 0.3, 0.5),
        ("floats", 1, 3, 0.3, 0.0),
        # Most classes then have a share that underflows.
        ("floats", 19, 7, 100.0, 0.5),
    ],
)
def test_it_takes_the_steps_of_gradient_descent(form, samples, features, spread, mu):
    rng, rows = np.random.default_rng(0), np.arange(3 * samples).reshape(3, samples)
    shape = rows.size, features
    inputs = rng.integers(256, size=shape, dtype=np.uint8) if form == "pixels" else rng.normal(size=shape)
    examples = Examples(inputs, rng.integers(CLASSES, size=rows.size), form)
    start = [np.float32(spread * rng.normal(size=size)) for size in ((CLASSES, features), CLASSES)]
    [layer], losses = LogisticGroup(examples, rows).train(tuple(map(torch.tensor, start)), STEPS, RATE, mu)
    changes, expected_losses = zip(
        *(gradient_descent(examples.features(own), examples.labels[own], *start, mu) for own in rows),
        strict=True,
    )
    np.testing.assert_allclose(losses, expected_losses, rtol=1e-6)
    for weight, bias, change in zip(*layer.result(), changes, strict=True):
        np.testing.assert_allclose(np.c_[weight, bias], np.c_[*start] + change, rtol=1e-6, atol=1e-6 * spread)
    mean = np.c_[*layer.mean_change(torch.tensor([0.25, 0.0, 0.75]))]
    np.testing.assert_allclose(mean, 0.25 * changes[0] + 0.75 * changes[2], atol=1e-6 * spread)


def test_divergence_shows_in_its_own_device_alone():
    inputs = np.array([[1.0, 2.0], [1e30, 1e30]], np.float32)
    group = LogisticGroup(Examples(inputs, np.array([0, 1])), np.array([[0], [1]]))
    [layer], _ = group.train((torch.zeros(CLASSES, 2), torch.zeros(CLASSES)), STEPS, RATE, 0.0)
    assert layer.result()[0].isfinite().all((1, 2)).tolist() == [True, False]
    assert layer.mean_change(torch.tensor([1.0, 0.0]))[0].isfinite().all()


@pytest.mark.parametrize(
    "settings",
    [WITHOUT_MESSAGES, SMALL | {"aggregation.name": "fedmedian", "train.learning-rate-decay": 0.5}],
)
def test_a_large_fleet_gets_it_and_the_same_run(tmp_path, monkeypatch, settings):
    plain = train(tmp_path / "plain", settings)
    monkeypatch.setattr(_dense_cohort, "_LEAST_COMPILED_SAMPLES", 0)
    monkeypatch.delattr(_dense_cohort, "train_group")
    compiled = train(tmp_path / "compiled", settings)
    assert_same_ledger_and_close_weights(compiled, plain)
    assert_identical(compiled, train(tmp_path / "three cores", settings, cores=3))
