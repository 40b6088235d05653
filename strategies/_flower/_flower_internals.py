"""Quick access to Flower's records, for the code that runs once per client per round.

A record checks each key and value that passes, at microseconds apiece, which was most of a round with many
small clients. These go straight to the dict inside it, if a trial at import shows that this release of Flower
keeps its records so. Otherwise they use the public API.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping, MutableMapping
from functools import cache
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

Record = TypeVar("Record", bound=ArrayRecord | ConfigRecord | MetricRecord | RecordDict)

# Records derive from abstract classes, which makes isinstance slow.
_is_subclass: Callable[[type, type], bool] = cache(issubclass)
_blank: Callable[[type], dict[str, Any]] = cache(lambda kind: dict(vars(kind())))


def _has_known_layout() -> bool:
    samples: list[Any] = [
        ConfigRecord({"key": 1}),
        MetricRecord({"key": 1}),
        ArrayRecord({"key": Array(np.zeros(1))}),
        RecordDict({"key": ConfigRecord()}),
    ]
    try:
        return all(
            type(vars(record)["_data"]) in (dict, OrderedDict)
            # A blank record's other attributes are shared among the quick ones.
            and all(
                callable(value) or value is None
                for key, value in _blank(type(record)).items()
                if key != "_data"
            )
            and dict(_quickly_filled(type(record), vars(record)["_data"]).items()) == dict(record.items())
            for record in samples
        )
    except Exception:  # another layout may fail in any way
        return False


def _quickly_filled(kind: type[Record], items: Mapping[str, Any]) -> Record:
    record = object.__new__(kind)
    record.__dict__.update(_blank(kind), _data=dict(items))
    return record


_is_quick = _has_known_layout()


def entries(record: ConfigRecord | MetricRecord | RecordDict | ArrayRecord) -> MutableMapping[str, Any]:
    """The record's own dict. Only read an ArrayRecord's, since that record must notice its changes."""
    inside: MutableMapping[str, Any] = record.__dict__["_data"] if _is_quick else record
    return inside


def filled(kind: type[Record], items: Mapping[str, Any]) -> Record:
    """A new record, of items that are known to suit it."""
    return _quickly_filled(kind, items) if _is_quick else kind(dict(items))


def records_of(content: RecordDict, kind: type) -> dict[str, Any]:
    return {name: record for name, record in entries(content).items() if _is_subclass(type(record), kind)}
