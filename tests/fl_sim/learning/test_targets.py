"""Integer inputs, and targets other than one class per sample."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import fl_sim
from fl_sim._base._errors import UserError
from tests.fl_sim.training import events, summary, table, train, weights

FOUR = {"rounds": 3, "fleet.devices": 4}
SEQUENCES = FOUR | {"train.batch-size": 20, "train.learning-rate": 2, "train.local-iterations": 3}
TRUE_WEIGHTS = np.arange(1.0, 6.0)


def tokens(per_token=False, length=6):
    inputs = np.random.default_rng(0).integers(20, size=(600, length))
    targets = (inputs + 1) % 20 if per_token else inputs[:, -1]
    if per_token:
        targets[::2, -2:] = -100
    return (inputs[:400], targets[:400]), (inputs[400:], targets[400:])


class Tagger(nn.Module):
    def __init__(self, gives="last"):
        super().__init__()
        self.gives, self.vectors, self.scores = gives, nn.Embedding(20, 16), nn.Linear(16, 20)

    def forward(self, tokens):
        scores = self.scores(self.vectors(tokens))
        return {"last": scores[:, -1], "classes last": scores, "classes second": scores.mT}[self.gives]


def line(targets="value"):
    inputs = np.random.default_rng(0).normal(size=(600, 5))
    value = inputs @ TRUE_WEIGHTS
    sign = (value > 0).astype(int)
    chosen = {"value": value, "sign": sign, "float sign": sign * 1.0, "column": sign[:, None]}[targets]
    return (inputs[:400], chosen[:400]), (inputs[400:], chosen[400:])


def small_bytes():
    labels = np.arange(200) % 2
    inputs = np.stack([labels, 1 - labels], 1).astype(np.uint8)
    return (inputs, labels), (inputs, labels)


def linear(inputs, outputs):
    return nn.Linear(inputs, outputs)


def largest_error(outputs, targets):
    return (outputs[:, 0] - targets).abs().max()


def broadcast_error(outputs, targets):
    return (outputs - targets).abs().mean()


def bias(outputs, targets):
    return outputs.mean() - targets.mean()


class ForFloats(nn.Linear):
    """On integers it fails only in training, or it computes something else."""

    def __init__(self, step):
        super().__init__(2, 2)
        self.step = step

    def forward(self, inputs):
        if self.step == "dropout":
            return super().forward(nn.functional.dropout(inputs, 0.1, self.training).float())
        return super().forward((inputs * inputs.new_tensor(0.5)).float())


class Wrapping(Tagger):
    def forward(self, tokens):
        return SimpleNamespace(logits=super().forward(tokens))


def own(data, model, **options):
    named = {"data.name": f"{__name__}:{data}"} | ({"model.name": f"{__name__}:{model}"} if model else {})
    return named | {key.replace("_", ".options.", 1): value for key, value in options.items()}


@pytest.mark.parametrize("gives", ["last", "classes last", "classes second"])
def test_an_embedding_gets_integers_and_padding_is_not_scored(tmp_path, gives):
    settings = SEQUENCES | own("tokens", "Tagger", data_per_token=gives != "last", model_gives=gives)
    assert summary(train(tmp_path, settings))["accuracy"] == 1.0


@pytest.mark.parametrize(
    "model",
    [
        {},
        own("small_bytes", "linear", model_inputs=2, model_outputs=2),
        own("small_bytes", "ForFloats", model_step="dropout"),
        own("small_bytes", "ForFloats", model_step="scale"),
    ],
)
def test_a_model_that_needs_floats_still_gets_them(tmp_path, model):
    assert summary(train(tmp_path, FOUR | own("small_bytes", None) | model))["accuracy"] == 1.0


def test_own_training_may_hand_the_loss_wrapped_scores(tmp_path):
    settings = (
        SEQUENCES | own("tokens", "Wrapping") | {"train.function": "tests.fl_sim.own_parts:copy_of_training"}
    )
    assert summary(train(tmp_path, settings))["accuracy"] == 1.0


@pytest.mark.parametrize("metric", ["", "rmse", "mae", "r2", f"{__name__}:largest_error"])
def test_regression_finds_the_line_and_reports_its_metric(tmp_path, metric):
    settings = FOUR | own("line", None) | {"train.loss": "mse", "train.learning-rate": 0.05}
    folder = train(
        tmp_path, settings | {"train.metric": metric, "train.metric-goal": "min" if ":" in metric else ""}
    )
    model, (inputs, targets) = weights(folder), line()[1]
    np.testing.assert_allclose(model["dense1.weight"][0], TRUE_WEIGHTS, atol=0.25)
    errors = inputs @ model["dense1.weight"][0] + model["dense1.bias"] - targets
    name = metric.rpartition(":")[2] or "mse"
    expected = {
        "mse": np.mean(errors**2),
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae": np.abs(errors).mean(),
        "r2": 1 - np.mean(errors**2) / targets.var(),
        "largest_error": np.abs(errors).max(),
    }
    assert summary(folder)["accuracy"] == pytest.approx(expected[name], rel=1e-4)
    assert summary(folder)["metric"] == {"name": name, "higher_is_better": name == "r2"}
    assert f"model/{name}" in {tag for tag, _, _ in events(folder)}


def test_a_run_stops_once_an_error_is_low_enough(tmp_path):
    settings = own("line", None) | {"train.loss": "mse", "train.learning-rate": 0.02, "stop.accuracy": 2.5}
    folder = train(tmp_path, FOUR | settings | {"rounds": 20})
    errors = table(folder, "rounds").accuracy.tolist()
    assert errors[-1] <= 2.5 < min(errors[:-1])
    assert summary(folder)["stop_reason"] == "mse reached its target of 2.5"
    assert fl_sim.cost_to_accuracy([fl_sim.load_run(folder)], [2.5])["rounds"].tolist() == [len(errors)]


@pytest.mark.parametrize("targets", ["sign", "float sign"])
def test_one_logit(tmp_path, targets):
    settings = own("line", "linear", data_targets=targets, model_inputs=5, model_outputs=1)
    folder = train(
        tmp_path, FOUR | settings | {"train.loss": "binary-cross-entropy", "train.learning-rate": 1}
    )
    model, (inputs, labels) = weights(folder), line(targets)[1]
    logits = torch.tensor(inputs @ model["weight"][0] + model["bias"])
    assert summary(folder)["accuracy"] == np.mean((logits.numpy() > 0) == labels) > 0.95
    loss = -torch.log(torch.where(torch.tensor(labels) == 1, logits.sigmoid(), 1 - logits.sigmoid())).mean()
    assert summary(folder)["loss"] == pytest.approx(loss.item(), rel=1e-5)


def test_a_regression_on_zeros_and_ones_says_yes_above_a_half(tmp_path):
    fitted = {"train.loss": "mse", "train.metric": "accuracy", "train.learning-rate": 0.1}
    folder = train(tmp_path, FOUR | own("line", None, data_targets="sign") | fitted)
    model, (inputs, labels) = weights(folder), line("sign")[1]
    outputs = inputs @ model["dense1.weight"][0] + model["dense1.bias"]
    assert summary(folder)["accuracy"] == np.mean((outputs > 0.5) == labels) > 0.9


def test_a_metric_that_rightly_ignores_the_order_is_taken(tmp_path):
    metric = {"train.loss": "mse", "train.metric": f"{__name__}:bias", "train.metric-goal": "min"}
    assert abs(summary(train(tmp_path, FOUR | own("line", None) | metric))["accuracy"]) < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            own("line", None) | {"train.loss": "torch.nn:HuberLoss", "train.metric": "mae"},
            "loss .* broadcasts",
        ),
        (
            own("line", None)
            | {
                "train.loss": "mse",
                "train.metric": f"{__name__}:broadcast_error",
                "train.metric-goal": "min",
            },
            "metric .* broadcasts",
        ),
        (
            own("line", None, data_targets="float sign") | {"train.loss": "torch.nn:BCELoss"},
            "logits or probabilities",
        ),
        (own("line", None, data_targets="column"), r"targets\[:, 0\] for a column"),
        (own("line", None), "For regression, set train.loss=mse"),
        (own("line", "linear", data_targets="sign", model_inputs=5, model_outputs=1), "For one logit"),
        (
            own("line", "linear", model_inputs=5, model_outputs=9) | {"train.loss": "mse"},
            "one output for each",
        ),
        (own("line", None) | {"train.loss": "binary-cross-entropy"}, "targets from 0 to 1"),
        (own("line", None) | {"train.loss": "torch.nn:HuberLoss"}, "have no accuracy. Set train.metric"),
        (own("line", None) | {"train.loss": "mse", "data.split": "dirichlet"}, "one class number per sample"),
        (own("line", None) | {"train.metric": f"{__name__}:largest_error"}, "train.metric-goal"),
        (
            own("tokens", "Tagger", data_per_token=True, data_length=20, model_gives="classes last"),
            "which axis holds the classes",
        ),
    ],
)
def test_targets_that_would_be_misread_are_refused(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path, FOUR | settings)
