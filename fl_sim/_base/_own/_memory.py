"""What a user's part remembers between rounds: whatever it has changed since it was built."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_sim._base._own._namespaces import Explorer, Namespace
from fl_sim._base._own._values import Digest, UnstorableError, decoded, digest, encoded, fill

Arrays = dict[str, NDArray[Any]]
# A namespace's label, and a name in it.
Place = tuple[str, str]

_CONTENTS = "contents"
# Larger values are data, of which a spare copy would cost too much.
_MAX_SPARE_BYTES = 16 << 20


class Saved(NamedTuple):
    """`refusal` says why the memory could not be stored. `shared` names what other parts can read too."""

    values: list[Any]
    refusal: str
    shared: list[str]

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]]) -> "Saved":
        return cls(*json.loads(arrays[_CONTENTS].tobytes())) if arrays else cls([], "", [])


class Memory:
    """`is_shared` says that `root` outlives the run, and not just its module's variables."""

    def __init__(self, root: Any, package: str, is_shared: bool) -> None:
        self._root, self._explorer, self._is_shared = root, Explorer(package), is_shared
        self.refusal, self.was_changed_by_a_run = "", False
        self._changed: set[Place] = set()
        self._at_start: dict[Place, tuple[type, Digest | None]] = {}
        self._spares: list[Any] = []
        self._spare_blobs: list[bytes] = []
        for place, (_, value) in self._places().items():
            found = self._digest(value)
            self._at_start[place] = type(value), found
            if found and found.size_bytes <= _MAX_SPARE_BYTES and not self._explorer.has_namespaces(value):
                with suppress(UnstorableError):
                    self._spares.append([*place, encoded(value, self._spare_blobs, can_fill=True)])

    def changes(self, shared_only: bool = False) -> list[str]:
        return [".".join(place) for place, space, _ in self._changes() if space.is_shared or not shared_only]

    def saved(self) -> Arrays:
        """Empty for a part that remembers nothing."""
        values, blobs, refusal, shared = [], list[bytes](), self.refusal, []
        for place, space, value in self._changes():
            self._changed.add(place)
            shared += [".".join(place)] * space.is_shared
            try:
                can_fill = self._at_start.get(place, (None,))[0] is type(value)
                values.append([*place, encoded(value, blobs, can_fill)])
            except UnstorableError as error:
                refusal = refusal or (
                    f"keeps a {error} in {'.'.join(place)}, and a checkpoint holds only numbers, text, "
                    "arrays, tensors, random generators and containers of those"
                )
        if not (values or refusal):
            return {}
        contents = json.dumps(Saved(values, refusal, shared)).encode()
        named = {_CONTENTS: contents} | {str(number): blob for number, blob in enumerate(blobs)}
        return {name: np.frombuffer(blob, np.uint8) for name, blob in named.items()}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Raises LookupError if the part no longer has the places that it had."""
        blobs = [arrays[str(number)].tobytes() for number in range(len(arrays) - 1)]
        values = Saved.of(arrays).values
        self._put(values, blobs)
        self._changed |= {(label, name) for label, name, _ in values}

    def forget(self) -> None:
        """Put back what the part has changed, as far as that is possible."""
        changed = {place: space for place, space, _ in self._changes()}
        self._put([spare for spare in self._spares if tuple(spare[:2]) in changed], self._spare_blobs)
        for (_, name), space in ((p, s) for p, s in changed.items() if p not in self._at_start):
            if isinstance(table := getattr(space.assign, "__self__", None), dict):
                table.pop(name, None)
        self._changed.clear()

    def checksum(self) -> int:
        """Of its code and its values, so that two closures or objects that differ get different names."""
        crc = 0
        for space in self._explorer.namespaces(self._root, self._is_shared):
            if space.code is not None:
                crc = zlib.crc32(repr(_described(space.code)).encode(), crc)
        return zlib.crc32(repr([digest(self._root), *(d for _, d in self._at_start.values())]).encode(), crc)

    def _put(self, values: list[Any], blobs: list[bytes]) -> None:
        places = self._places()
        spaces = {space.label: space for space in self._explorer.namespaces(self._root, self._is_shared)}
        for label, name, stored in values:
            if not ((label, name) in places and fill(places[label, name][1], stored, blobs)):
                spaces[label].assign(name, decoded(stored, blobs))

    def _changes(self) -> Iterator[tuple[Place, Namespace, Any]]:
        for place, (space, value) in self._places().items():
            found = self._digest(value)
            if place in self._changed or found is None or (type(value), found) != self._at_start.get(place):
                yield place, space, value

    def _places(self) -> dict[Place, tuple[Namespace, Any]]:
        spaces = self._explorer.namespaces(self._root, self._is_shared)
        return {(s.label, name): (s, value) for s in spaces for name, value in s.values.items()}

    def _digest(self, value: Any) -> Digest | None:
        """What has namespaces of its own is watched through those."""
        return Digest(0, 0) if self._explorer.has_namespaces(value) else digest(value)


def _described(code: CodeType) -> list[Any]:
    """Without its file and its line numbers."""
    constants = [_described(value) if isinstance(value, CodeType) else value for value in code.co_consts]
    return [code.co_code, code.co_names, constants]
