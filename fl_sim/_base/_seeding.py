"""Key the global generators that users' code draws from, and leave them as they were."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from strategies._internal import _keyed_random


@contextmanager
def seeded_globals(seed: int, purpose: str, server_round: int = 0, device: int = -1) -> Iterator[None]:
    import torch  # only here, since repricing needs it only for users' own parts

    key = _keyed_random.key(seed, purpose, server_round, device)
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(key)
    np.random.seed(key % 2**32)  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(key)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
