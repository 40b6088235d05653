"""Data sets by device, and random augmentation."""

import numpy as np
import pytest
import torch

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from fl_sim._simulation._runner import _adopt_settings, reopen_run
from fl_sim._store._run_folder import write_summary
from tests.fl_sim.training import summary, table, train

USERS = {"data.name": "tests.fl_sim.users_module:three_users"}
SEEN = []


def classes_held(experiment):
    partition, labels = experiment.recipe.partition, experiment.dataset.train.labels
    return [np.bincount(labels[partition.rows(device)], minlength=3).tolist() for device in range(3)]


def test_each_device_keeps_its_own_users_samples():
    experiment = prepare(load_settings(None, USERS))
    assert len(experiment.fleet) == 3 and len(experiment.dataset.test) == 100
    assert classes_held(experiment) == [[30, 0, 0], [0, 50, 0], [0, 0, 20]]


def test_each_user_gives_up_the_same_share_for_validation():
    experiment = prepare(load_settings(None, USERS | {"data.validation-samples": 10}))
    held_out = np.bincount(experiment.dataset.validation.labels)
    assert held_out.sum() == 10 and np.abs(held_out - [3, 5, 2]).max() <= 1
    assert (np.diag(classes_held(experiment)) + held_out).tolist() == [30, 50, 20]


@pytest.mark.parametrize(
    ("settings", "fleet_file", "message"),
    [
        ({"fleet.devices": 4}, "", "fleet.devices is 4, but .* each of 3"),
        ({"data.split": "dirichlet"}, "", "data.split is set"),
        ({"data.samples-per-device": 10}, "", "data.samples-per-device is set"),
        ({}, "gain_db\n-90\n-90", "has 2 devices"),
        ({}, "gain_db,samples\n-90,30\n-90,40\n-90,20", "device 1 40 samples, and its data set has 50"),
    ],
)
def test_settings_that_would_pool_the_users_are_refused(tmp_path, settings, fleet_file, message):
    if fleet_file:
        (tmp_path / "fleet.csv").write_text(fleet_file)
        settings = {"fleet.file": str(tmp_path / "fleet.csv")}
    with pytest.raises(UserError, match=message):
        prepare(load_settings(None, USERS | settings))


class Noisy(torch.utils.data.Dataset):
    def __init__(self, noise):
        self.noise = noise

    def __len__(self):
        return 40

    def __getitem__(self, index):
        SEEN.append(float(self.noise()))
        return torch.tensor([index % 2, SEEN[-1]]), index % 2


def noisy(source):
    noise = {
        "torch": lambda: torch.randn(()),
        "numpy": np.random.normal,
        "own": np.random.default_rng().normal,
    }
    return Noisy(noise[source]), (np.eye(2), np.arange(2))


@pytest.mark.parametrize(("source", "batch_size"), [("torch", ""), ("numpy", 4)])
def test_augmentation_is_drawn_afresh_in_each_pass_and_follows_the_seed(tmp_path, source, batch_size):
    settings = {
        "data.name": f"{__name__}:noisy",
        "data.options.source": source,
        "train.batch-size": batch_size,
    }
    settings |= {"rounds": 2, "fleet.devices": 4, "train.local-iterations": 3}
    draws = []
    for number, seed in enumerate((0, 0, 1)):
        train(tmp_path / str(number), settings | {"seed": seed})
        draws.append(SEEN[-2 * 3 * 40 :])
    assert len(set(draws[0])) == 240 and draws[0] == draws[1] and not set(draws[0]) & set(draws[2])
    assert table(tmp_path / "0", "rounds").equals(table(tmp_path / "1", "rounds"))


class Reseeding(torch.utils.data.Dataset):
    def __len__(self):
        return 30

    def __getitem__(self, index):
        torch.default_generator.manual_seed(index)
        return torch.randn(5), index % 3


def made_up(is_stored):
    stored = torch.utils.data.default_collate([Reseeding()[index] for index in range(30)])
    return stored if is_stored else Reseeding(), stored


def test_a_data_set_that_seeds_torch_does_not_fix_the_models_draws(tmp_path):
    settings = {"data.name": f"{__name__}:made_up", "model.name": "tests.fl_sim.users_module:network"}
    settings |= {"rounds": 2, "fleet.devices": 2, "train.local-iterations": 2}
    read, stored = (
        train(tmp_path / str(on), settings | {"data.options.is_stored": on}) for on in (False, True)
    )
    assert table(read, "rounds").equals(table(stored, "rounds"))


def test_resuming_a_run_of_the_first_release_says_what_was_corrected(tmp_path):
    settings = {
        "data.name": "tests.fl_sim.users_module:augmented_users",
        "rounds": 1,
        "train.local-iterations": 1,
    }
    write_summary(train(tmp_path, settings), summary(tmp_path) | {"format_version": 1})
    with pytest.warns(RunWarning, match="drew random samples only once"):
        _adopt_settings(tmp_path, reopen_run(tmp_path, {"rounds": 2}))


def test_a_generator_that_the_seed_cannot_reach_gets_a_warning():
    with pytest.warns(RunWarning, match="generator of its own"):
        prepare(
            load_settings(
                None, {"data.name": f"{__name__}:noisy", "data.options.source": "own", "fleet.devices": 2}
            )
        )


def odd(kind):
    pair = np.eye(4), np.arange(4)
    return {
        "triple": ((*pair, pair[1]), pair),
        "loader": (torch.utils.data.DataLoader(Noisy(float)), pair),
        "empty user": ([pair, (np.zeros((0, 4)), np.zeros(0, int))], pair),
        "ragged": ([pair, (np.eye(3), np.arange(3))], pair),
        "names": ((pair[0], list("abcd")), pair),
        "negative": ((pair[0], pair[1] - 1), pair),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("triple", "tuple of 3 items"),
        ("loader", "give its .dataset"),
        ("empty user", "device 1 has no samples"),
        ("ragged", "differ in shape"),
        ("names", "not class numbers"),
        ("negative", "not class numbers from 0"),
    ],
)
def test_unusable_data_is_explained(kind, message):
    with pytest.raises(UserError, match=message):
        prepare(load_settings(None, {"data.name": f"{__name__}:odd", "data.options.kind": kind}))
