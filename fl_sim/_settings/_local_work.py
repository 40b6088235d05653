"""The batches that a device trains on in a round. Needs no torch, since repricing charges them too."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from allocator._internal import Floats, Ints
from fl_sim._settings._settings import Train


def batch_sizes(train: Train, samples: int, needs_two_samples: bool) -> list[list[int]]:
    """A list for each pass. A lone last sample joins the batch before, if the model needs two at once."""
    size = min(train.batch_size or samples, samples)
    whole, rest = divmod(samples, size)
    one_pass = [size] * whole
    if rest == 1 and needs_two_samples:
        one_pass[-1] += 1
    elif rest:
        one_pass.append(rest)
    if train.local_steps is None:
        return [one_pass] * train.local_iterations
    passes, steps = divmod(train.local_steps, len(one_pass))
    return [one_pass] * passes + ([one_pass[:steps]] if steps else [])


@dataclass(frozen=True)
class Workload:
    """What a run found out about its devices' work that its settings do not say. The summary keeps it.

    `work_scale` is the work of a user's own training over that of the built-in one, and `upload_bits` the
    size of an upload that their own code decides. Both are from a trial, and serve for a device's first turn.
    """

    device_samples: list[int] | None = None
    needs_two_samples: bool = False
    work_scale: float = 1.0
    upload_bits: float | None = None
    strategy_picks_devices: bool = False

    def unusual(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value != getattr(Workload, name)}

    def passes(self, train: Train, sizes: Ints) -> Floats:
        """The samples that each device processes, over the samples that it has."""
        distinct, places = np.unique(sizes, return_inverse=True)
        passes = [passes_of(train, size, self.needs_two_samples) for size in distinct.tolist()]
        return np.asarray(self.work_scale * np.array(passes)[places])


def passes_of(train: Train, samples: int, needs_two_samples: bool) -> float:
    if train.local_steps is None:
        return train.local_iterations
    return sum(map(sum, batch_sizes(train, samples, needs_two_samples))) / samples
