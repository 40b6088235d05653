"""Hold training samples out from the devices, to be scored in place of the test set."""

import dataclasses

import numpy as np

from allocator._internal import Ints
from fl_sim._base._errors import UserError
from fl_sim._data._own_partition import own_split
from fl_sim._data._partition import Partition, class_counts, has_class_labels
from strategies._internal import _keyed_random


def samples_left(available: int, validation_samples: int | None) -> int:
    if validation_samples is not None and validation_samples >= available:
        raise UserError(
            f"data.validation-samples is {validation_samples:,}, and the training set has {available:,}. "
            "Lower it."
        )
    return available - (validation_samples or 0)


def hold_out(partition: Partition, count: int, wanted_sizes: Ints | None = None) -> tuple[Partition, Ints]:
    """The devices' samples, unchanged if enough are spare, and the rows for validation.

    `wanted_sizes` are what a user's own split was asked for.
    """
    rng, labels = _keyed_random.generator(partition.seed, "validation"), partition.labels
    is_spare = np.ones(len(labels), dtype=bool)
    spare = len(labels)
    for device in range(len(partition.sizes)):
        rows = partition.rows(device)
        spare -= int(is_spare[rows].sum())
        is_spare[rows] = False
        if spare < count:
            held_out, kept = map(np.sort, np.split(rng.permutation(len(labels)), [count]))
            if wanted_sizes is not None:
                return own_split(partition.data, labels[kept], wanted_sizes, partition.seed, kept), held_out
            return dataclasses.replace(partition, labels=labels[kept], row_numbers=kept), held_out
    if not has_class_labels(labels):
        return partition, np.sort(rng.choice(np.flatnonzero(is_spare), count, replace=False))
    # A skewed split leaves skewed spares, so draw by the class shares of the whole set.
    classes, totals = np.unique(labels, return_counts=True)
    spares = [np.flatnonzero(is_spare & (labels == label)) for label in classes]
    counts = class_counts(rng, totals / len(labels), count, np.array([len(rows) for rows in spares]))
    drawn = [rng.permutation(rows)[:wanted] for rows, wanted in zip(spares, counts, strict=True)]
    return partition, np.sort(np.concatenate(drawn))
