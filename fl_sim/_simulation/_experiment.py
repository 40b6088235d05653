"""Everything that a run's settings imply, built and checked before anything is written."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from flwr.serverapp.strategy import Strategy
from torch import nn

from fl_sim._base._errors import UserError
from fl_sim._base._seeding import seeded_globals
from fl_sim._data._dataset import Dataset
from fl_sim._data._loading import load_dataset
from fl_sim._data._partition import Partition, default_samples, device_samples
from fl_sim._data._validation import hold_out, samples_left
from fl_sim._learning import _models
from fl_sim._learning._flops import count_work
from fl_sim._learning._training._recipe import Recipe
from fl_sim._settings._cell import wrapper_options
from fl_sim._settings._fleet import ModelWork, build_fleet, own_p_max_dbm
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._settings_io import updated
from strategies import Fleet, ResourceAware
from strategies._internal import OptionUnitWarning, expect_upload, upload_bits

# Every participant's model is in memory when a round is aggregated.
MAX_COHORT_BYTES = 8 << 30


@dataclass(frozen=True, eq=False)
class Experiment:
    """`settings` are resolved: what was left to depend on the data or the model is filled in."""

    settings: Settings
    dataset: Dataset
    fleet: Fleet
    model: nn.Module
    initial_weights: _models.Weights
    work: ModelWork
    recipe: Recipe


def prepare(settings: Settings) -> Experiment:
    data, train, name = settings.data, settings.train, settings.model.name
    dataset = load_dataset(data.name, data.dir, data.options)
    model = _models.build_model(name, dataset, settings.seed, settings.model.options)
    with seeded_globals(settings.seed, "lazy layers"):
        work = count_work(name, model, dataset)
    weights = _models.weights_of(model)
    for key in (key for key, array in weights.items() if not np.isfinite(array).all()):
        raise UserError(
            f"model.name is {name!r}, whose {key} is not finite and cannot be averaged. If it is a constant, "
            "such as a mask, register it with persistent=False."
        )
    fleet = build_fleet(settings, work)
    _check_cohort_size(settings, len(fleet), sum(array.nbytes for array in weights.values()))

    learning_rate = train.learning_rate or _models.LEARNING_RATES.get(name, _models.OTHER_LEARNING_RATE)
    filled: dict[str, float | None] = {"fleet.devices": len(fleet), "train.learning-rate": learning_rate}
    available = samples_left(len(dataset.train), data.validation_samples)
    if fleet.samples is None:
        filled["data.samples-per-device"] = default_samples(data, len(fleet), available)
    if settings.fleet.p_max_dbm is None:
        filled["fleet.p-max-dbm"] = own_p_max_dbm(fleet)
    settings = updated(settings, filled)
    sizes = device_samples(settings.data, fleet, settings.seed)
    partition = Partition(data, dataset.train.labels, sizes, settings.seed)
    if data.validation_samples is not None:
        partition, held_out = hold_out(partition, data.validation_samples)
        dataset = replace(dataset, validation=dataset.train.subset(held_out))
    recipe = Recipe(
        examples=dataset.train,
        partition=partition,
        local_iterations=train.local_iterations,
        learning_rate=learning_rate,
        batch_size=train.batch_size,
        seed=settings.seed,
        torch_device=_torch_device(train.device),
    )
    return Experiment(settings, dataset, fleet, model.to(recipe.torch_device), weights, work, recipe)


def wrapped_strategy(inner: Strategy, experiment: Experiment) -> ResourceAware:
    sizes = experiment.recipe.partition.sizes
    options = wrapper_options(experiment.settings, experiment.fleet, sizes, experiment.work)
    with warnings.catch_warnings(action="ignore", category=OptionUnitWarning):  # the settings have warned
        strategy = ResourceAware(inner, **options)
    expect_upload(strategy, upload_bits(experiment.initial_weights, options["compression"]))
    return strategy


def _check_cohort_size(settings: Settings, devices: int, model_bytes: int) -> None:
    is_counted = settings.selection.name != "all" and not is_import_path(settings.selection.name)
    cohort = devices if not is_counted else min(settings.selection.count, devices)
    if settings.compression.keep_fraction < 1.0:
        # Error feedback keeps a model's worth of values for each device that has trained.
        cohort = min(devices, cohort * settings.rounds)
    if cohort * model_bytes > MAX_COHORT_BYTES:
        raise UserError(
            f"The models of {cohort:,} devices would take {cohort * model_bytes / 2**30:.0f} GB at once, "
            f"and the limit is {MAX_COHORT_BYTES >> 30} GB. Select fewer devices per round, or use fewer."
        )


def _torch_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except Exception as error:  # each backend raises its own kind
        cause = str(error).splitlines()[0]
        raise UserError(f"train.device is {name!r}, which torch cannot use: {cause} Use 'cpu'.") from error
