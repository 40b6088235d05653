"""The one door to this package's private code, for `fl_sim`. It may change in any release.

The simulator comes here to draw, read and write as the public wrapper and mod do, and for direct rounds.
"""

from strategies._cell import _keyed_random
from strategies._cell._fleet import (
    LIMITS,
    PATH_LOSS_1KM_DB,
    PATH_LOSS_EXPONENT,
    REFERENCE_FLOPS_PER_SAMPLE,
    CyclesBasis,
    draw_cycles_per_sample,
    hardware_files,
)
from strategies._cell._fleet_devices import cost_model, problem_fields
from strategies._cell._fleet_hardware import DRAWS
from strategies._files._checks import is_number
from strategies._files._csv_text import escape, unescape
from strategies._files._fleet_file import DrawnPositionsWarning
from strategies._files._formats._archives import input_bytes
from strategies._files._hardware._file import HardwareFile, built_in_name
from strategies._files._numbers import MINUS_SIGNS, readings
from strategies._files._signal_logs import Log, read_logs
from strategies._files._text import MEGABYTE, quoted, read_text
from strategies._files._trace_file import trace_of
from strategies._files._unit_checks import UNIT_CHECKS, UnitCheck, above, between, failed_unit_checks
from strategies._flower._arrays import NUMPY_STYPE, record_of, values_of
from strategies._flower._flower_internals import entries, filled, records_of
from strategies._flower._node_subset import NodeSubset
from strategies._flower._turn import UPLOAD_BITS_METRIC
from strategies._flower._upload import has_diverged, infinities_in
from strategies._flower._wrapper import direct_rounds, expect_work
from strategies._ledger._account import ENERGY_DETAILS, ENERGY_PARTS, LATER_COLUMNS, RoundAccount, Row
from strategies._ledger._ledger import last_account
from strategies._ledger._reading import row_of_text
from strategies._ledger._tensorboard import (
    account_event,
    event_file_name,
    file_header,
    scalar_event,
    summary_event,
    text_event,
)
from strategies._round._compression import upload_bits
from strategies._round._direct import DirectRounds, Trained
from strategies._round._options import DOWNLINK_POWER_DBM, OptionUnitWarning
from strategies._round._protocol import RECORD as INSTRUCTION_RECORD
from strategies._round._work._flop_counter import counting_flops

__all__ = [
    "DOWNLINK_POWER_DBM",
    "DRAWS",
    "ENERGY_DETAILS",
    "ENERGY_PARTS",
    "INSTRUCTION_RECORD",
    "LATER_COLUMNS",
    "LIMITS",
    "MEGABYTE",
    "MINUS_SIGNS",
    "NUMPY_STYPE",
    "PATH_LOSS_1KM_DB",
    "PATH_LOSS_EXPONENT",
    "REFERENCE_FLOPS_PER_SAMPLE",
    "UNIT_CHECKS",
    "UPLOAD_BITS_METRIC",
    "CyclesBasis",
    "DirectRounds",
    "DrawnPositionsWarning",
    "HardwareFile",
    "Log",
    "NodeSubset",
    "OptionUnitWarning",
    "RoundAccount",
    "Row",
    "Trained",
    "UnitCheck",
    "_keyed_random",
    "above",
    "account_event",
    "between",
    "built_in_name",
    "cost_model",
    "counting_flops",
    "direct_rounds",
    "draw_cycles_per_sample",
    "entries",
    "escape",
    "event_file_name",
    "expect_work",
    "failed_unit_checks",
    "file_header",
    "filled",
    "hardware_files",
    "has_diverged",
    "infinities_in",
    "input_bytes",
    "is_number",
    "last_account",
    "problem_fields",
    "quoted",
    "read_logs",
    "read_text",
    "readings",
    "record_of",
    "records_of",
    "row_of_text",
    "scalar_event",
    "summary_event",
    "text_event",
    "trace_of",
    "unescape",
    "upload_bits",
    "values_of",
]
