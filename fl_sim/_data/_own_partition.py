"""Devices whose samples the user decides: by a split of their own, or by a data set for each."""

import dataclasses

import numpy as np

from allocator._internal import Ints
from fl_sim._base._errors import UserError
from fl_sim._base._own._part import OwnPart
from fl_sim._base._seeding import seeded_globals
from fl_sim._data._partition import Partition
from fl_sim._settings._settings import Data, Settings
from strategies import Fleet
from strategies._internal import _keyed_random


def own_split(data: Data, labels: Ints, sizes: Ints, seed: int, row_numbers: Ints | None = None) -> Partition:
    """`sizes` are what the settings ask for, which the split may follow or not."""
    part = OwnPart.function("data.split", data.split, ("labels", "sizes", "rng"), data.split_options, seed)
    with seeded_globals(seed, "data.split"), part.errors():
        given = part(labels.copy(), sizes.copy(), _keyed_random.generator(seed, "data"))
        rows = [np.asarray(own) for own in (given.values() if isinstance(given, dict) else given)]
    if len(rows) != len(sizes):
        raise part.refuse(f"gave {len(rows)} lists of rows for {len(sizes)} devices. Give one for each.")
    for device, own in enumerate(rows):
        if not own.size:
            raise part.refuse(f"gave device {device} no samples. Give each at least one.")
        if own.ndim != 1 or own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= len(labels):
            raise part.refuse(
                f"gave device {device} something other than row numbers from 0 to {len(labels) - 1}."
            )
    if not data.reuse and len(np.unique(np.concatenate(rows))) < sum(map(len, rows)):
        raise part.refuse("gave out a sample more than once. Set data.reuse=true if you mean that.")
    partition = Partition.of_rows(data, labels, [own.astype(np.int64) for own in rows], seed)
    return dataclasses.replace(partition, row_numbers=row_numbers)


def check_natural_devices(settings: Settings, sizes: Ints) -> None:
    """Refuse settings that would pool or resize the devices' own data sets."""
    data = settings.data
    given = f"{data.name} gives a data set for each of {len(sizes):,} devices"
    if settings.fleet.devices not in (None, len(sizes)):
        raise UserError(f"fleet.devices is {settings.fleet.devices}, but {given}. Unset it.")
    for name in ("samples_per_device", "split", "size_spread", "reuse"):
        if getattr(data, name) != Data.model_fields[name].default:
            raise UserError(f"data.{name.replace('_', '-')} is set, but {given}. Leave it out.")


def check_file_samples(settings: Settings, fleet: Fleet, sizes: Ints) -> None:
    if len(fleet) != len(sizes):
        raise UserError(
            f"{settings.fleet.file} has {len(fleet):,} devices, and {settings.data.name} gives a data set "
            f"for each of {len(sizes):,}. Give it a row for each."
        )
    if fleet.samples is not None and not np.array_equal(fleet.samples, sizes):
        device = int(np.flatnonzero(fleet.samples != sizes)[0])
        raise UserError(
            f"{settings.fleet.file} gives device {device} {fleet.samples[device]:g} samples, and its data "
            f"set has {sizes[device]}. Remove the column of samples."
        )


def natural_partition(data: Data, labels: Ints, sizes: Ints, seed: int) -> tuple[Partition, Ints | None]:
    """The devices' rows, and those for validation, of which each device gives up the same share."""
    rows = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    if data.validation_samples is None:
        return Partition.of_rows(data, labels, rows, seed), None
    # Every device keeps a sample.
    spare = np.cumsum(sizes - 1)
    if data.validation_samples > spare[-1]:
        raise UserError(
            f"data.validation-samples is above the {spare[-1]:,} that the devices can spare. Lower it."
        )
    counts = np.diff(spare * data.validation_samples // spare[-1], prepend=0)
    rng = _keyed_random.generator(seed, "validation")
    held_out, kept = zip(
        *(
            map(np.sort, np.split(rng.permutation(own), [count]))
            for own, count in zip(rows, counts, strict=True)
        ),
        strict=True,
    )
    return Partition.of_rows(data, labels, list(kept), seed), np.concatenate(held_out)
