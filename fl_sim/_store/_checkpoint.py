"""A run's state after a round, in one safetensors file with a checksum.

Batteries and selection history are not in it, since devices.csv holds them. Channels and all other random
draws have no state. What users' own parts remember is in `own`.
"""

import json
import time
import warnings
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._store._recorder import Progress, Recorder, first_altered_file
from fl_sim._store._run_folder import CHECKPOINTS, CONFIG, write_atomically

Arrays = dict[str, NDArray[Any]]

_PARTS = ("model", "optimiser", "clients", "own")
# Waiting for the disk guards against a power cut, and is too slow to do in every quick round.
_SYNC_EVERY_S = 5.0


@dataclass
class Checkpoint:
    """`identity` holds what must not change during a run. `stop_reason` is set once nobody can take part."""

    progress: Progress
    identity: dict[str, Any]
    model: Arrays
    optimiser: Arrays = field(default_factory=dict)
    clients: Arrays = field(default_factory=dict)
    stop_reason: str | None = None
    own: Arrays = field(default_factory=dict)


class CheckpointWriter:
    """Keeps the last two checkpoints, and the last that is known to have reached the disk."""

    def __init__(self, folder: Path, recorder: Recorder) -> None:
        self._directory, self._recorder = folder / CHECKPOINTS, recorder
        self._directory.mkdir(exist_ok=True)
        self._synced_round, self._synced_at_s = recorder.progress.rounds, time.monotonic()

    def write(self, checkpoint: Checkpoint, is_last: bool) -> None:
        number = checkpoint.progress.rounds
        durable = is_last or time.monotonic() - self._synced_at_s > _SYNC_EVERY_S
        if durable:
            self._recorder.sync()
            self._synced_round, self._synced_at_s = number, time.monotonic()
        write_atomically(self._directory / f"round-{number:07d}.safetensors", _encoded(checkpoint), durable)
        for path, other in _numbered(self._directory):
            if other not in (number, number - 1, self._synced_round):
                path.unlink()


def latest_checkpoint(folder: Path) -> Checkpoint | None:
    """The newest valid checkpoint, or None if the run has none yet."""
    faults = []
    for path, _ in _numbered(folder / CHECKPOINTS):
        try:
            checkpoint = _decoded(path)
        except (SafetensorError, OSError, ValueError, KeyError, TypeError):
            faults.append(f"{path} is damaged.")
            continue
        if altered := first_altered_file(folder, checkpoint.progress):
            faults.append(f"{folder / altered} has changed since {path.name} was written.")
            continue
        if faults:
            going_on = f"Going on from the checkpoint of round {checkpoint.progress.rounds}."
            warnings.warn(" ".join([*faults, going_on]), RunWarning, stacklevel=2)
        return checkpoint
    if faults:
        fix = f"No checkpoint is usable. Restore the files, or start over: `fl-sim run {folder / CONFIG}`."
        raise UserError(" ".join([*faults, fix]))
    return None


def _numbered(directory: Path) -> list[tuple[Path, int]]:
    """Newest first."""
    paths = sorted(directory.glob("round-*.safetensors"), reverse=True)
    return [(path, int(path.stem[6:])) for path in paths if path.stem[6:].isdecimal()]


def _encoded(checkpoint: Checkpoint) -> bytes:
    arrays = {
        f"{part}/{name}": np.asarray(array, order="C")
        for part in _PARTS
        for name, array in getattr(checkpoint, part).items()
    }
    facts = {"identity": checkpoint.identity, "stop_reason": checkpoint.stop_reason, "order": list(arrays)}
    state = json.dumps(facts | {"progress": asdict(checkpoint.progress)})
    return save(arrays, metadata={"state": state, "crc32": _checksum(state, arrays)})


def _decoded(path: Path) -> Checkpoint:
    with safe_open(path, framework="numpy") as file:
        metadata = file.metadata()
        state = json.loads(metadata["state"])
        arrays = {key: file.get_tensor(key) for key in state["order"]}
    if _checksum(metadata["state"], arrays) != metadata["crc32"]:
        raise ValueError("wrong checksum")
    parts: dict[str, Any] = {part: {} for part in _PARTS}
    for key, array in arrays.items():
        part, _, name = key.partition("/")
        parts[part][name] = array
    return Checkpoint(
        Progress(**state["progress"]), state["identity"], stop_reason=state["stop_reason"], **parts
    )


def _checksum(state: str, arrays: Arrays) -> str:
    crc = zlib.crc32(state.encode())
    for array in arrays.values():
        crc = zlib.crc32(array.data, zlib.crc32(f"{array.dtype.str}{array.shape}".encode(), crc))
    return f"{crc:08x}"
