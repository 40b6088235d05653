"""Validation samples are the training set's, and no device's."""

import numpy as np
import pytest

from fl_sim._base._errors import UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import prepare
from tests.fl_sim.training import SMALL, summary, train

VALIDATION = {"data.validation-samples": 200}


def held(experiment):
    partition = experiment.recipe.partition
    return np.concatenate([partition.rows(device) for device in range(len(partition.sizes))])


@pytest.mark.parametrize(
    ("settings", "is_spare"),
    [
        (SMALL, True),
        (SMALL | {"data.split": "dirichlet"}, True),
        (SMALL | {"data.reuse": True}, True),
        ({"fleet.devices": 50}, False),
        ({"fleet.devices": 50, "data.reuse": True}, False),
    ],
)
def test_no_device_holds_a_validation_sample(settings, is_spare):
    plain, validated = (prepare(load_settings(None, settings | more)) for more in ({}, VALIDATION))
    images = validated.dataset.train.inputs
    scored = {image.tobytes() for image in validated.dataset.scored.inputs}
    assert len(scored) == 200 and scored <= {image.tobytes() for image in images}
    assert not scored & {image.tobytes() for image in images[held(validated)]}
    assert np.array_equal(held(plain), held(validated)) == is_spare


def test_the_summary_tells_validation_from_test_whatever_the_seed(tmp_path):
    plain, first, second = (
        summary(train(tmp_path / str(number), SMALL | {"rounds": 1} | more))
        for number, more in enumerate([{}, VALIDATION, VALIDATION | {"seed": 1}])
    )
    assert first["data"] == second["data"] and first["data"]["checksum"] != plain["data"]["checksum"]
    assert first["data"]["validation"] and "validation" not in plain["data"]
    assert first["data"]["test_samples"] == 200 and first["loss"] != plain["loss"]


@pytest.mark.parametrize("count", [3900, 4000])
def test_too_many_are_refused(count):
    with pytest.raises(UserError, match=r"data\.validation-samples"):
        prepare(load_settings(None, SMALL | {"data.validation-samples": count}))
