"""The measured channel that the settings name."""

import warnings
import zlib
from functools import lru_cache
from pathlib import Path

from fl_sim._base._errors import UserError
from fl_sim._settings._settings import Radio, Settings
from strategies import Fleet, TraceChannel
from strategies._internal import Log, input_bytes, read_logs, trace_of


def logged_devices(radio: Radio) -> list[str]:
    return [log.label for log in _logs(radio)]


def trace_channel(settings: Settings, fleet: Fleet) -> TraceChannel:
    radio, rounds = settings.radio, settings.rounds
    assert radio.trace is not None
    names = fleet.names or ()
    trace = trace_of(radio.trace, _logs(radio), len(fleet), names, radio.missing_readings, radio.trace_repeat)
    if len(trace.gain) < rounds and not radio.trace_repeat:
        raise UserError(
            f"{radio.trace} has {len(trace.gain)} rounds for device {trace.shortest}, and the run has "
            f"{rounds}. Lower rounds, or set radio.trace-repeat=true."
        )
    return TraceChannel(trace.gain, radio.trace_repeat)


def _logs(radio: Radio) -> list[Log]:
    assert radio.trace is not None
    checksum = zlib.crc32(input_bytes(radio.trace))
    logs, notices = _read(radio.trace, checksum, radio.reference_power_dbm, radio.signal_column)
    for notice in notices:
        warnings.warn(notice, stacklevel=1)
    return logs


@lru_cache(maxsize=1)
def _read(
    path: Path, checksum: int, reference_power_dbm: float | None, column: str | None
) -> tuple[list[Log], list[str]]:
    """A run asks several times, and a long trace takes seconds to parse."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        logs = read_logs(path, reference_power_dbm, column)
    return logs, [str(warning.message) for warning in caught or ()]
