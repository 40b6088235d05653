"""Key the global generators that users' code draws from, and leave them as they were."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import numpy as np

from strategies._internal import _keyed_random


@contextmanager
def seeded_globals(seed: int, purpose: str, server_round: int = 0, device: int = -1) -> Iterator[None]:
    """That of torch too if it is loaded, since some commands do without it."""
    torch = sys.modules.get("torch")
    key = _keyed_random.key(seed, purpose, server_round, device)
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(key)
    np.random.seed(key % 2**32)  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]) if torch else nullcontext():
            if torch:
                # Seeding the accelerators too takes milliseconds, even where there are none.
                (torch if _has_accelerator() else torch.default_generator).manual_seed(key)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@cache
def _has_accelerator() -> bool:
    torch = sys.modules["torch"]
    return bool(torch.cuda.is_available() or torch.backends.mps.is_available() or torch.xpu.is_available())
