"""Quick access to Flower's records, for the code that runs once per client per round.

A record checks each key and value that passes, at microseconds apiece, which was most of a round with many
small clients. These go straight to the dict inside it. pyproject.toml bounds Flower's version for that.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

Record = TypeVar("Record", bound=ArrayRecord | ConfigRecord | MetricRecord | RecordDict)

# Records derive from abstract classes, which makes isinstance slow.
_is_subclass: Callable[[type, type], bool] = cache(issubclass)
_blank: Callable[[type], dict[str, Any]] = cache(lambda kind: dict(vars(kind())))


def entries(record: ConfigRecord | MetricRecord | RecordDict | ArrayRecord) -> dict[str, Any]:
    """The record's own dict. Only read an ArrayRecord's, since that record must notice its changes."""
    inside: dict[str, Any] = record.__dict__["_data"]
    return inside


def filled(kind: type[Record], items: Mapping[str, Any]) -> Record:
    """A new record, of items that are known to suit it."""
    record = object.__new__(kind)
    record.__dict__.update(_blank(kind), _data=dict(items))
    return record


def records_of(content: RecordDict, kind: type) -> dict[str, Any]:
    return {name: record for name, record in entries(content).items() if _is_subclass(type(record), kind)}
