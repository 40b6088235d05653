"""What a user's part remembers between rounds: whatever it has changed since it was built."""

import copy
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, SimpleNamespace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fl_sim._base._own._namespaces import Explorer, Namespace
from fl_sim._base._own._values import (
    STORABLE,
    Arrays,
    Digest,
    UnstorableError,
    decoded,
    digest,
    encoded,
    fill,
    packed,
    unpacked,
)

# A namespace's label, and a name in it.
Place = tuple[str, str]

# Larger values are data, of which a spare copy would cost too much.
_MAX_SPARE_BYTES = 16 << 20


class Saved(NamedTuple):
    """`refusal` says why the memory could not be stored. `shared` names what other parts can read too."""

    values: list[Any]
    refusal: str
    shared: list[str]

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]]) -> "Saved":
        return cls(*unpacked(arrays)[0]) if arrays else cls([], "", [])


class _Start(NamedTuple):
    """A place when the part was built. `spare` is its content, if that can be stored and is small."""

    value: Any
    digest: Digest | None
    spare: tuple[Any, list[bytes]] | None


class Memory:
    """`is_shared` says that `root` outlives the run, and not just its module's variables."""

    def __init__(self, root: Any, package: str, is_shared: bool) -> None:
        self._explorer, self._is_shared = Explorer(package), is_shared
        # An object that shows no attributes, such as one with slots, is watched as one value.
        is_open = self._explorer.has_namespaces(root)
        self._root = root if is_open else SimpleNamespace(object=root, kind=type(root))
        self.refusal, self.was_changed_by_a_run = "", False
        self._changed: set[Place] = set()
        self._at_start = {place: self._start(value) for place, (_, value) in self._places().items()}

    def changes(self, shared_only: bool = False) -> list[str]:
        return [".".join(place) for place, space, _ in self._changes() if space.is_shared or not shared_only]

    def saved(self) -> Arrays:
        """Empty for a part that remembers nothing."""
        values, blobs, refusal, shared = [], list[bytes](), self.refusal, []
        for place, space, value in self._changes():
            self._changed.add(place)
            shared += [".".join(place)] * space.is_shared
            first = self._at_start[place].value if place in self._at_start else None
            is_alike = type(value) is type(first)
            try:
                values.append([*place, is_alike, value is first, encoded(value, blobs, can_fill=is_alike)])
            except UnstorableError as error:
                refusal = refusal or (
                    f"keeps an object of the type {error} in {'.'.join(place)}, and a checkpoint holds "
                    f"only {STORABLE}"
                )
        return packed(Saved(values, refusal, shared), blobs) if values or refusal else {}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Raises LookupError if the part no longer has the places that it had."""
        saved, blobs = unpacked(arrays)
        spaces = {space.label: space for space in self._explorer.namespaces(self._root, self._is_shared)}
        for label, name, is_alike, is_in_place, stored in Saved(*saved).values:
            # Other names may refer to the first value. They see a change only if it was made in place.
            first = spaces[label].values.get(name)
            target = copy.deepcopy(first) if is_alike and not is_in_place else first
            if not (is_alike and fill(target, stored, blobs)):
                spaces[label].assign(name, decoded(stored, blobs))
            elif not is_in_place:
                spaces[label].assign(name, target)
            self._changed.add((label, name))

    def forget(self) -> None:
        """Put back what the part has changed, as far as that is possible."""
        for place, space, value in list(self._changes()):
            if (start := self._at_start.get(place)) is None:
                space.remove(place[1])
                continue
            if value is not start.value:
                space.assign(place[1], start.value)
            if start.spare:
                fill(start.value, *start.spare)
        self._changed.clear()

    def checksum(self) -> int:
        """Of its code and its values, so that two closures or objects that differ get different names."""
        crc = 0
        for space in self._explorer.namespaces(self._root, self._is_shared):
            if space.code is not None:
                crc = zlib.crc32(repr(_described(space.code)).encode(), crc)
        digests = [start.digest for start in self._at_start.values()]
        return zlib.crc32(repr([digest(self._root), *digests]).encode(), crc)

    def _start(self, value: Any) -> _Start:
        found, blobs = self._digest(value), list[bytes]()
        if found and found.size_bytes <= _MAX_SPARE_BYTES:
            with suppress(UnstorableError):
                return _Start(value, found, (encoded(value, blobs, can_fill=True), blobs))
        return _Start(value, found, None)

    def _changes(self) -> Iterator[tuple[Place, Namespace, Any]]:
        for place, (space, value) in self._places().items():
            start, found = self._at_start.get(place), self._digest(value)
            is_same = start and found and type(value) is type(start.value) and found == start.digest
            if place in self._changed or not is_same:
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
