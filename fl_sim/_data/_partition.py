"""Share the training set among the devices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from allocator._internal import Floats, Ints, _paper
from fl_sim._base._errors import UserError
from fl_sim._settings._settings import Data
from strategies import Fleet
from strategies._internal import _keyed_random


def has_class_labels(labels: Ints) -> bool:
    return labels.ndim == 1 and labels.dtype.kind != "f"


def default_samples(data: Data, devices: int, available: int) -> int:
    """The paper's 500 per device, or as many as the data set can give."""
    return data.samples_per_device or max(min(_paper.SAMPLES, available // (1 if data.reuse else devices)), 1)


def device_samples(data: Data, fleet: Fleet, seed: int) -> Ints:
    """Each device's sample count: the fleet file's, or else drawn around `data.samples_per_device`."""
    if fleet.samples is not None:
        return fleet.samples.astype(np.int64)
    assert data.samples_per_device is not None
    return device_sizes(data.samples_per_device, data.size_spread, len(fleet), seed)


def device_sizes(mean: int, spread: float, devices: int, seed: int) -> Ints:
    """Log-normal sample counts of at least 1, which add up to exactly `mean` a device."""
    if not spread:
        return np.full(devices, mean)
    weights = np.exp(spread * _keyed_random.normal(seed, "size", 0, np.arange(devices)))
    edges = np.round(np.cumsum(weights) / weights.sum() * (mean - 1) * devices).astype(np.int64)
    return np.asarray(1 + np.diff(edges, prepend=0))


@dataclass(frozen=True, eq=False)
class Partition:
    """No two devices share a sample, unless `data.reuse` lets each draw from the whole set by itself.

    Where samples are held out, `labels` are those of the rest, and `row_numbers` their rows in the whole set.
    """

    data: Data
    labels: Ints
    sizes: Ints
    seed: int
    row_numbers: Ints | None = None
    given_rows: list[Ints] | None = None

    @classmethod
    def of_rows(cls, data: Data, labels: Ints, rows: list[Ints], seed: int) -> "Partition":
        """For devices whose rows the user has decided."""
        return cls(data, labels, np.array([len(own) for own in rows], dtype=np.int64), seed, given_rows=rows)

    def __post_init__(self) -> None:
        if self.given_rows is not None:
            return
        if self.data.split != "iid" and not has_class_labels(self.labels):
            raise UserError(
                f"data.split is {self.data.split!r}, which needs one class number per sample, and "
                f"{self.data.name} has other targets. Use iid, or your own split."
            )
        wanted = int(self.sizes.max() if self.data.reuse else self.sizes.sum())
        if wanted > len(self.labels):
            who = "One device needs" if self.data.reuse else f"The {len(self.sizes):,} devices need"
            fixes = "Lower data.samples-per-device or the fleet file's samples"
            fixes += "" if self.data.reuse else ", or set data.reuse=true to let devices share them"
            fixes += ", or set data.name=mnist" if self.data.name == "mnist-sample" else ""
            fixes += "" if self.row_numbers is None else ", or lower data.validation-samples"
            raise UserError(
                f"{who} {wanted:,} samples, and {self.data.name} has {len(self.labels):,} to train on. "
                f"{fixes}."
            )

    def rows(self, device: int) -> Ints:
        """The device's rows of the training set."""
        rows = self._drawn_rows(device) if self.given_rows is None else self.given_rows[device]
        return rows if self.row_numbers is None else self.row_numbers[rows]

    def _drawn_rows(self, device: int) -> Ints:
        if not self.data.reuse:
            return self._disjoint_rows[device]
        rng, size = _keyed_random.generator(self.seed, "data", 0, device), int(self.sizes[device])
        if self.data.split == "iid":
            return rng.choice(len(self.labels), size, replace=False)
        left = np.array([len(rows) for rows in self._rows_of_class])
        if self.data.split == "dirichlet":
            counts = class_counts(rng, self._dirichlet_shares(rng), size, left)
        else:
            shards = self.data.shards_per_device
            counts = class_counts(rng, rng.multinomial(shards, left / left.sum()) / shards, size, left)
        pairs = zip(self._rows_of_class, counts, strict=True)
        return np.concatenate([rng.choice(rows, count, replace=False) for rows, count in pairs if count])

    @cached_property
    def _order(self) -> Ints:
        return _keyed_random.generator(self.seed, "data").permutation(len(self.labels))

    @cached_property
    def _rows_of_class(self) -> list[Ints]:
        return [self._order[self.labels[self._order] == label] for label in np.unique(self.labels)]

    @cached_property
    def _disjoint_rows(self) -> list[Ints]:
        if self.data.split == "dirichlet":
            return self._dirichlet_rows()
        used = self._order[: self.sizes.sum()]
        if self.data.split == "iid":
            return np.split(used, np.cumsum(self.sizes)[:-1])
        # Cut the label-sorted samples into shards, and deal them out at random.
        shards = self.data.shards_per_device
        lengths = np.diff(self.sizes[:, None] * np.arange(shards + 1) // shards).ravel()
        dealt = _keyed_random.generator(self.seed, "shards").permutation(len(lengths))
        owners = np.repeat(dealt // shards, lengths[dealt])
        by_label = used[np.argsort(self.labels[used], kind="stable")]
        return np.split(by_label[np.argsort(owners, kind="stable")], np.cumsum(self.sizes)[:-1])

    def _dirichlet_rows(self) -> list[Ints]:
        left = np.array([len(rows) for rows in self._rows_of_class])
        shared = []
        for device, size in enumerate(self.sizes.tolist()):
            rng = _keyed_random.generator(self.seed, "data", 0, device)
            counts = class_counts(rng, self._dirichlet_shares(rng), size, left)
            spans = zip(self._rows_of_class, left - counts, left, strict=True)
            shared.append(np.concatenate([rows[start:end] for rows, start, end in spans]))
            left -= counts
        return shared

    def _dirichlet_shares(self, rng: np.random.Generator) -> Floats:
        return rng.dirichlet(np.full(len(self._rows_of_class), self.data.dirichlet_alpha))


def class_counts(rng: np.random.Generator, shares: Floats, size: int, left: Ints) -> Ints:
    """Draw `size` labels by `shares`. What a class cannot supply is drawn again among the others."""
    counts = np.zeros_like(left)
    while missing := size - int(counts.sum()):
        weights = (shares + 1e-12) * (counts < left)
        counts = np.minimum(counts + rng.multinomial(missing, weights / weights.sum()), left)
    return counts
