"""Put an update through a user's own compression, and measure the bytes in between."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fl_sim._base._own._part import OwnPart
from fl_sim._base._seeding import seeded_globals
from fl_sim._learning._models import Weights
from fl_sim._settings._settings import Settings
from strategies._internal import _keyed_random


class Compressed(NamedTuple):
    """`weights` are the device's as far as the server can tell."""

    weights: Weights
    upload_bits: float
    state: Weights


class OwnCompression:
    """The server's side is a second object, which knows nothing but the bytes and the shapes."""

    def __init__(self, settings: Settings, buffers: Collection[str]) -> None:
        chosen, self._seed, self._buffers = settings.compression, settings.seed, buffers
        assert chosen.name is not None
        self.part, self.decoder = (
            OwnPart.made_by("compression.name", chosen.name, chosen.options, self._seed) for _ in range(2)
        )
        self.decoder.setting += "'s decoder"  # so that its memory has a name of its own
        if not all(callable(getattr(self.part.target, method, None)) for method in ("encode", "decode")):
            raise self.part.refuse(
                "makes no object with the methods encode(update, state, rng) and decode(sent, shapes). "
                "docs/own-parts.md has an example."
            )

    def __call__(
        self, trained: Weights, received: Weights, state: Weights, server_round: int, device: int
    ) -> Compressed:
        # An error in a running variance could make it negative, so statistics travel whole.
        names = [
            name for name, old in received.items() if old.dtype.kind == "f" and name not in self._buffers
        ]
        update = {name: trained[name] - received[name] for name in names}
        shapes = {name: received[name].shape for name in names}
        state = {name: array.copy() for name, array in state.items()}
        rng = _keyed_random.generator(self._seed, "quantisation", server_round, device)
        with seeded_globals(self._seed, "compression", server_round, device), self.part.errors():
            sent = self.part.target.encode(update, state, rng)
            if not isinstance(sent, bytes | bytearray):
                raise self.part.refuse(
                    f"encodes to a {type(sent).__name__}. Return bytes, as from .tobytes()."
                )
            decoded = self.decoder.target.decode(bytes(sent), shapes)
            if not isinstance(decoded, dict) or {k: tuple(np.shape(v)) for k, v in decoded.items()} != shapes:
                raise self.part.refuse("does not decode to a dict of arrays with the names and shapes given.")
            restored = {k: np.asarray(received[k] + np.asarray(decoded[k]), received[k].dtype) for k in names}
            state = {name: np.asarray(value) for name, value in state.items()}
        if any(not isinstance(name, str) or array.dtype.kind == "O" for name, array in state.items()):
            raise self.part.refuse("put something other than arrays under text keys in its state.")
        whole_bytes = sum(array.nbytes for name, array in trained.items() if name not in shapes)
        return Compressed(trained | restored, 8.0 * (len(sent) + whole_bytes), state)
