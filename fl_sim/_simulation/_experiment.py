"""Everything that a run's settings imply, built and checked before anything is written."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from fl_sim._base._errors import UserError
from fl_sim._base._own._part import OwnPart
from fl_sim._base._seeding import seeded_globals
from fl_sim._data._dataset import Dataset
from fl_sim._data._loading import load_dataset
from fl_sim._data._own_partition import (
    check_file_samples,
    check_natural_devices,
    natural_partition,
    own_split,
)
from fl_sim._data._partition import Partition, default_samples, device_samples
from fl_sim._data._validation import hold_out, samples_left
from fl_sim._learning import _models
from fl_sim._learning._flops import count_work
from fl_sim._learning._inputs import needs_two_samples, with_usable_inputs
from fl_sim._learning._objective import Objective, output_width
from fl_sim._learning._own_compression import OwnCompression
from fl_sim._learning._training._recipe import Recipe
from fl_sim._settings._fleet import ModelWork, build_fleet, own_p_max_dbm
from fl_sim._settings._local_work import Workload
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._settings_io import updated
from strategies import Fleet

# Every participant's model is in memory when a round is aggregated.
MAX_COHORT_BYTES = 8 << 30


@dataclass(frozen=True, eq=False)
class Experiment:
    """`settings` are resolved: what was left to depend on the data or the model is filled in.

    `initial_weights` and `buffers` cover only what travels between the server and the devices.
    """

    settings: Settings
    dataset: Dataset
    fleet: Fleet
    model: nn.Module
    initial_weights: _models.Weights
    buffers: set[str]
    work: ModelWork
    recipe: Recipe
    workload: Workload
    own_training: OwnPart | None
    own_compression: OwnCompression | None

    @property
    def device_parts(self) -> list[OwnPart]:
        """The user's parts that run on the devices."""
        compression = (
            (self.own_compression.part, self.own_compression.decoder) if self.own_compression else ()
        )
        return [part for part in (self.own_training, *compression, self.recipe.objective.own_loss) if part]

    @contextmanager
    def scoring(self, purpose: str, server_round: int, device: int = -1) -> Iterator[None]:
        """A user's model may draw while it is scored, as Monte Carlo dropout does."""
        objective, name = self.recipe.objective, self.settings.model.name
        may_draw = is_import_path(name) or objective.own_loss or objective.own_metric
        with (
            seeded_globals(self.settings.seed, purpose, server_round, device) if may_draw else nullcontext(),
            _models.explained_model_errors(name),
        ):
            yield


def prepare(settings: Settings) -> Experiment:
    data, train, name, seed = settings.data, settings.train, settings.model.name, settings.seed
    dataset = load_dataset(data.name, data.dir, data.options)
    if dataset.device_samples is not None:
        check_natural_devices(settings, dataset.device_samples)
        if settings.fleet.file is None:
            settings = updated(settings, {"fleet.devices": len(dataset.device_samples)})
    objective = Objective.of(train, seed)
    model = _models.build_model(name, dataset, seed, settings.model.options, output_width(train, dataset))
    dataset = with_usable_inputs(name, model, dataset)
    with seeded_globals(seed, "lazy layers"):
        work = count_work(name, model, dataset, objective)
        needs_two = needs_two_samples(model, dataset)
    if needs_two and train.batch_size == 1:
        raise UserError(f"model.name is {name!r}, whose BatchNorm needs two samples. Raise train.batch-size.")
    weights, kept = _travelling_and_kept(settings, model)
    fleet = build_fleet(settings, work)
    _check_cohort_size(settings, len(fleet), sum(array.nbytes for array in weights.values()))

    settings = _resolved(settings, fleet, dataset)
    partition, dataset = _shared_out(settings, fleet, dataset)
    torch_device = _torch_device(train.device)
    recipe = Recipe(
        dataset.train,
        partition,
        settings.train,
        objective,
        seed,
        torch_device,
        needs_two,
        kept,
        dataset.has_own_generator,
    )
    buffers = weights.keys() & dict(model.named_buffers(remove_duplicate=False))
    return Experiment(
        settings,
        dataset,
        fleet,
        model.to(torch_device),
        weights,
        buffers,
        work,
        recipe,
        Workload(None if partition.given_rows is None else partition.sizes.tolist(), needs_two),
        OwnPart.function("train.function", train.function, ("task",), train.options, seed)
        if train.function
        else None,
        OwnCompression(settings, buffers) if settings.compression.name else None,
    )


def cohort_size(settings: Settings, devices: int) -> int:
    """The most devices that can train in a round."""
    is_counted = settings.selection.name != "all" and not is_import_path(settings.selection.name)
    return min(settings.selection.count, devices) if is_counted else devices


def _travelling_and_kept(settings: Settings, model: nn.Module) -> tuple[_models.Weights, _models.Weights]:
    weights = _models.weights_of(model)
    for key in (key for key, array in weights.items() if not np.isfinite(array).all()):
        raise UserError(
            f"model.name is {settings.model.name!r}, whose {key} is not finite and cannot be averaged. If it "
            "is a constant, such as a mask, register it with persistent=False."
        )
    frozen = _models.frozen_names(model) if settings.train.upload == "trainable" else set()
    kept = {key: weights.pop(key) for key in list(weights) if key in frozen}
    return weights, kept


def _resolved(settings: Settings, fleet: Fleet, dataset: Dataset) -> Settings:
    data, train = settings.data, settings.train
    usual_rate = _models.LEARNING_RATES.get(settings.model.name, _models.OTHER_LEARNING_RATE)
    rate = train.learning_rate or (usual_rate if train.optimizer == "sgd" else _models.ADAM_LEARNING_RATE)
    filled: dict[str, float | None] = {"fleet.devices": len(fleet), "train.learning-rate": rate}
    available = samples_left(len(dataset.train), data.validation_samples)
    if fleet.samples is None and dataset.device_samples is None:
        filled["data.samples-per-device"] = default_samples(data, len(fleet), available)
    if settings.fleet.p_max_dbm is None:
        filled["fleet.p-max-dbm"] = own_p_max_dbm(fleet)
    return updated(settings, filled)


def _shared_out(settings: Settings, fleet: Fleet, dataset: Dataset) -> tuple[Partition, Dataset]:
    """The devices' samples, and the data set with those for validation."""
    data, labels, seed, held_out = settings.data, dataset.train.labels, settings.seed, None
    if dataset.device_samples is not None:
        check_file_samples(settings, fleet, dataset.device_samples)
        partition, held_out = natural_partition(data, labels, dataset.device_samples, seed)
    else:
        sizes, is_own = device_samples(data, fleet, seed), is_import_path(data.split)
        partition = (own_split if is_own else Partition)(data, labels, sizes, seed)
        if data.validation_samples is not None:
            partition, held_out = hold_out(partition, data.validation_samples, sizes if is_own else None)
    if held_out is not None:
        dataset = replace(dataset, validation=dataset.train.subset(held_out))
    return partition, dataset


def _check_cohort_size(settings: Settings, devices: int, model_bytes: int) -> None:
    cohort = cohort_size(settings, devices)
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
