"""Every optimiser and schedule, on both trainers, against a plain torch loop."""

import copy
import itertools

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from fl_sim._learning._training._autograd import train_device
from fl_sim._learning._training._cohort import Cohort
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from tests.fl_sim.training import SMALL, table, train

ROUND, DEVICE, BATCH = 3, 1, 16


def plain_loop(experiment, make_optimizer, steps, mu):
    recipe, model = experiment.recipe, copy.deepcopy(experiment.model)
    rows = recipe.partition.rows(DEVICE)
    inputs = torch.tensor(experiment.dataset.train.inputs[rows] / 255.0, dtype=torch.float32)
    labels = torch.tensor(experiment.dataset.train.labels[rows])
    optimizer = make_optimizer(model.parameters())
    batches = (batch for order in recipe.orders(ROUND, DEVICE) for batch in order.split(BATCH))
    for batch in itertools.islice(batches, steps):
        optimizer.zero_grad()
        pairs = zip(model.parameters(), experiment.model.parameters(), strict=True)
        distance = sum(((new - old.detach()) ** 2).sum() for new, old in pairs)
        (cross_entropy(model(inputs[batch]), labels[batch]) + mu / 2 * distance).backward()
        optimizer.step()
    return model.state_dict()


@pytest.mark.parametrize("model", ["logistic", "mlp", "lenet"])
@pytest.mark.parametrize(
    ("settings", "make_optimizer", "steps", "mu"),
    [
        ({"momentum": 0.9}, lambda p: torch.optim.SGD(p, 0.05, momentum=0.9), 6, 0.0),
        ({"weight-decay": 0.1}, lambda p: torch.optim.SGD(p, 0.05, weight_decay=0.1), 6, 0.5),
        ({"learning-rate-decay": 0.5}, lambda p: torch.optim.SGD(p, 0.05 / 4), 6, 0.0),
        ({"local-steps": 4}, lambda p: torch.optim.SGD(p, 0.05), 4, 0.0),
        ({"local-steps": 20}, lambda p: torch.optim.SGD(p, 0.05), 20, 0.5),
        ({"optimizer": "adam", "learning-rate": ""}, torch.optim.Adam, 6, 0.5),
        (
            {"optimizer": "adam", "learning-rate": 1e-3, "weight-decay": 0.1, "local-steps": 2},
            lambda p: torch.optim.Adam(p, weight_decay=0.1),
            2,
            0.0,
        ),
        (
            {"optimizer": "adamw", "learning-rate": 1e-3, "weight-decay": 2.0},
            lambda p: torch.optim.AdamW(p, weight_decay=2.0),
            6,
            0.0,
        ),
    ],
)
def test_both_trainers_follow_a_plain_loop(model, settings, make_optimizer, steps, mu):
    chosen = {"local-iterations": 2, "batch-size": BATCH, "learning-rate": 0.05} | settings
    experiment = prepare(load_settings(None, SMALL | {"model.name": model, "train": chosen}))
    start, recipe = experiment.initial_weights, experiment.recipe
    cohort = Cohort(model, experiment.model, recipe, threads=2)
    together = cohort.train(start, [0, DEVICE], ROUND, mu)[DEVICE]
    cohort.close()
    alone = train_device(copy.deepcopy(experiment.model), recipe, start, ROUND, DEVICE, mu)
    for name, expected in plain_loop(experiment, make_optimizer, steps, mu).items():
        step = np.linalg.norm(expected.numpy() - start[name])
        for update in (together, alone):
            assert np.linalg.norm(update.weights[name] - expected.numpy()) < 2e-3 * step


def test_local_steps_are_charged_and_planned_for_the_samples_processed(tmp_path):
    (fleet := tmp_path / "fleet.csv").write_text("gain_db,samples\n-90,10\n-95,40\n-100,200")
    common = {"rounds": 1, "fleet.file": str(fleet), "train.batch-size": BATCH}
    rows = table(train(tmp_path / "steps", common | {"train.local-steps": 4}), "devices")
    one_pass = table(train(tmp_path / "pass", common | {"train.local-iterations": 1}), "devices")
    processed = np.array([4 * 10, 16 + 16 + 8 + 16, 4 * 16])
    np.testing.assert_allclose(rows.cycles, one_pass.cycles / one_pass.samples * processed)
    # At the optimum all finish together, which they would not if the plan had assumed other work.
    np.testing.assert_allclose(rows.time_s, rows.time_s[0], rtol=1e-6)
