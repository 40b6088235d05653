"""Key the global generators that users' code draws from, and leave them as they were."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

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


def generator_states() -> tuple[Any, ...]:
    """Of Python, NumPy and lastly torch. They compare equal until something is drawn."""
    numpy_state: Any = np.random.get_state()  # noqa: NPY002
    torch_state = sys.modules["torch"].get_rng_state().numpy().tobytes()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:], torch_state


@cache
def _has_accelerator() -> bool:
    torch = sys.modules["torch"]
    return bool(torch.cuda.is_available() or torch.backends.mps.is_available() or torch.xpu.is_available())
