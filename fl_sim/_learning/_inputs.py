"""Find out, by trying a copy of a model, which inputs it can train on."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from fl_sim._base._seeding import seeded_globals
from fl_sim._data._dataset import Dataset, Examples
from fl_sim._learning._models import batch_norms
from fl_sim._learning._objective import outputs_of
from fl_sim._settings._settings import is_import_path

_TRIED_SAMPLES = 4
# float32 holds every integer up to this.
_LARGEST_EXACT = 1 << 24


def with_usable_inputs(name: str, model: nn.Module, dataset: Dataset) -> Dataset:
    """Integer inputs stay integers, unless the model was written for floats."""
    if dataset.train.form != "integers" or (is_import_path(name) and not _needs_floats(model, dataset.train)):
        return dataset
    return replace(
        dataset, train=replace(dataset.train, form="floats"), test=replace(dataset.test, form="floats")
    )


def needs_two_samples(model: nn.Module, dataset: Dataset) -> bool:
    """BatchNorm cannot train on a single value per channel."""
    return bool(batch_norms(model)) and _training_outputs(model, dataset.train, 1) is None


def _needs_floats(model: nn.Module, examples: Examples) -> bool:
    """It fails on integers, as a linear layer does, or it computes something else from them."""
    on_integers, on_floats = (
        _training_outputs(model, replace(examples, form=form), _TRIED_SAMPLES)
        for form in ("integers", "floats")
    )
    if not (isinstance(on_integers, torch.Tensor) and isinstance(on_floats, torch.Tensor)):
        # If both fail, the error with the data as it was given is the one to show.
        return on_integers is None and on_floats is not None
    is_exact = max(int(examples.inputs.max()), -int(examples.inputs.min())) <= _LARGEST_EXACT
    return is_exact and not torch.equal(on_integers, on_floats)


def _training_outputs(model: nn.Module, examples: Examples, samples: int) -> Any:
    """None if it fails."""
    inputs = torch.from_numpy(examples.features(np.arange(samples) % len(examples)))
    with suppress(Exception), seeded_globals(0, "trying the model"), torch.no_grad():
        return outputs_of(copy.deepcopy(model).train(), inputs)
    return None
