"""The one door to this package's private code, for `fl_sim`. It may change in any release.

The simulator trains through the public wrapper and mod. It comes here to draw, read and write as they do.
"""

from strategies._cell import _keyed_random
from strategies._cell._fleet import LIMITS, draw_cycles_per_sample
from strategies._files._checks import is_number
from strategies._files._csv_text import escape, unescape
from strategies._files._numbers import MINUS_SIGNS, readings
from strategies._files._text import MEGABYTE, quoted, read_text
from strategies._files._unit_checks import UNIT_CHECKS, UnitCheck, above, between, failed_unit_checks
from strategies._flower._arrays import NUMPY_STYPE, record_of, values_of
from strategies._flower._flower_internals import entries, filled, records_of
from strategies._ledger._account import RoundAccount, Row
from strategies._ledger._ledger import last_account
from strategies._ledger._tensorboard import (
    account_event,
    event_file_name,
    file_header,
    scalar_event,
    summary_event,
    text_event,
)
from strategies._round._dry_run import DryRun

__all__ = [
    "LIMITS",
    "MEGABYTE",
    "MINUS_SIGNS",
    "NUMPY_STYPE",
    "UNIT_CHECKS",
    "DryRun",
    "RoundAccount",
    "Row",
    "UnitCheck",
    "_keyed_random",
    "above",
    "account_event",
    "between",
    "draw_cycles_per_sample",
    "entries",
    "escape",
    "event_file_name",
    "failed_unit_checks",
    "file_header",
    "filled",
    "is_number",
    "last_account",
    "quoted",
    "read_text",
    "readings",
    "record_of",
    "records_of",
    "scalar_event",
    "summary_event",
    "text_event",
    "unescape",
    "values_of",
]
