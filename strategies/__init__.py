"""Allocate wireless resources in any Flower app, and account for its energy and time."""

from strategies import _name_clash  # noqa: F401  # first, since the others import allocator
from strategies._cell._channel import Channel, ChannelEstimate, RadioChannel, TraceChannel
from strategies._cell._fleet import Fleet
from strategies._flower._client_fn import with_accounting
from strategies._flower._legacy import LegacyResourceAware
from strategies._flower._mod import accounting_mod, current_grant
from strategies._flower._resource_aware import ResourceAware
from strategies._ledger._ledger import Ledger
from strategies._round._compression import Compression
from strategies._round._grant import Grant
from strategies._round._selection import (
    BestChannel,
    Candidates,
    PowerOfChoice,
    PriceAware,
    RandomSelection,
    Selection,
)

__all__ = [
    "BestChannel",
    "Candidates",
    "Channel",
    "ChannelEstimate",
    "Compression",
    "Fleet",
    "Grant",
    "Ledger",
    "LegacyResourceAware",
    "PowerOfChoice",
    "PriceAware",
    "RadioChannel",
    "RandomSelection",
    "ResourceAware",
    "Selection",
    "TraceChannel",
    "accounting_mod",
    "current_grant",
    "with_accounting",
]
