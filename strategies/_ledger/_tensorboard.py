"""TensorBoard events as bytes, so that the caller decides when they reach the disk. Needs no torch."""

import io
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.summary.writer.record_writer import RecordWriter

from strategies._ledger._account import ENERGY_DETAILS, ENERGY_PARTS, RoundAccount

_BINS = 16


def event_file_name() -> str:
    return f"events.out.tfevents.{time.time():.6f}.fl-sim.{os.getpid()}"


def file_header() -> bytes:
    return _framed(Event(wall_time=time.time(), file_version="brain.Event:2"))


def summary_event(step: int, values: Iterable[Any]) -> bytes:
    return _framed(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))


def scalar_event(step: int, scalars: Mapping[str, float]) -> bytes:
    return summary_event(step, _scalars(scalars))


def text_event(tag: str, text: str) -> bytes:
    """TensorBoard renders Markdown, in which an indented line stays as typed."""
    tensor = TensorProto(dtype=DT_STRING, string_val=[f"    {text}".encode()])
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="text"))
    return summary_event(0, [Summary.Value(tag=tag, metadata=metadata, tensor=tensor)])


def account_event(account: RoundAccount, total_energy_j: float, total_time_s: float) -> bytes:
    totals = account.totals
    scalars = {
        "energy/round_j": totals["energy_j"],
        "energy/compute_j": totals["compute_energy_j"],
        "energy/upload_j": totals["upload_energy_j"],
        "energy/total_j": total_energy_j,
        "time/round_s": totals["time_s"],
        "time/total_s": total_time_s,
        "devices/participants": totals["participants"],
        "devices/aggregated": totals["aggregated"],
    }
    # A run that has no such part is spared the flat line.
    for part in (*ENERGY_PARTS, *ENERGY_DETAILS):
        if energy_j := totals[f"{part}_energy_j"]:
            scalars[f"energy/{part}_j" if part in ENERGY_PARTS else f"energy_within_parts/{part}_j"] = (
                energy_j
            )
    if totals["downlink_time_s"]:
        scalars["time/downlink_s"] = totals["downlink_time_s"]
    histograms = []
    if granted := [row for row in account.rows if row.had_grant]:
        scalars["time/mean_compute_s"] = sum(row.compute_time_s for row in granted) / len(granted)
        scalars["time/mean_upload_s"] = sum(row.upload_time_s for row in granted) / len(granted)
        histograms = [
            _histogram("allocation/frequency_ghz", [row.frequency_hz / 1e9 for row in granted]),
            _histogram("allocation/power_mw", [row.power_w * 1e3 for row in granted]),
            _histogram("allocation/bandwidth_mhz", [row.bandwidth_hz / 1e6 for row in granted]),
        ]
    return summary_event(account.round, _scalars(scalars) + histograms)


def _scalars(scalars: Mapping[str, float]) -> list[Any]:
    return [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]


def _histogram(tag: str, values: Sequence[float]) -> Any:
    data = np.array(values)
    low, high = data.min(), data.max()
    # Equal values still need a bar of some width.
    margin = 0.01 * high if high - low < 1e-6 * high else 0.0
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    counts = np.bincount(np.searchsorted(edges[1:-1], data), minlength=_BINS)
    histogram = HistogramProto(
        min=edges[0],
        max=edges[-1],
        num=len(data),
        sum=data.sum(),
        sum_squares=data @ data,
        bucket_limit=edges[1:].tolist(),
        bucket=counts.tolist(),
    )
    return Summary.Value(tag=tag, histo=histogram)


def _framed(event: Any) -> bytes:
    buffer = io.BytesIO()
    RecordWriter(buffer).write(event.SerializeToString())
    return buffer.getvalue()
