"""Open stored runs and sweeps. Needs no torch."""

import json
import math
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._store._csv_chunks import csv_chunks
from fl_sim._store._run_folder import CONFIG, DEVICES, ROUNDS, SUMMARY, read_settings, read_summary
from strategies._internal import ENERGY_DETAILS, ENERGY_PARTS, LATER_COLUMNS, Row, unescape

REPORT = "report.html"
SWEEP = "sweep.json"
SWEEP_FORMAT_VERSION = 1

_ROUND_TYPES = dict.fromkeys(("round", "participants", "aggregated"), "int64") | dict.fromkeys(
    ("accuracy", "loss", "energy_j", "time_s", "total_energy_j", "total_time_s", "gap"), "float64"
)
_DEVICE_TYPES = (
    dict.fromkeys(Row._fields, "float64")
    | dict.fromkeys(("round", "device_index"), "int64")
    | dict.fromkeys(("device", "status", "note", "work_source"), "str")
)


@dataclass(frozen=True, eq=False)
class Run:
    """A run folder, as `run`, `load_run` and `load_runs` give it.

    `rounds` and `devices` are read at first use. Those of an interrupted run end at its last whole round.

    Attributes:
        folder: Where the run is.
        name: The setting `name`, or else the folder's.
        settings: Every setting under its dotted key, with "" for unset.
        summary: The content of summary.json, such as `accuracy`, `energy_j` (joules) and `time_s` (seconds).
        label: A study's name for the variant, or "".

    Example:
        >>> import fl_sim
        >>> run = fl_sim.run({"rounds": 2, "fleet.devices": 3}, progress=False)
        >>> len(run.rounds), len(run.devices)
        (2, 6)
    """

    folder: Path
    name: str
    settings: dict[str, Any] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    label: str = ""

    @cached_property
    def rounds(self) -> pd.DataFrame:
        """One row per round."""
        path, expected = self.folder / ROUNDS, self.summary["rounds"]
        rounds = pd.concat(csv_chunks(path, _ROUND_TYPES, may_be_absent=not expected), ignore_index=True)
        if rounds["round"].tolist() != list(range(1, len(rounds) + 1)) or (
            self.summary["status"] != "running" and len(rounds) < expected
        ):
            raise UserError(f"{path} lacks some rounds. Restore it, or repeat the run from its {CONFIG}.")
        for column in (*(f"{part}_energy_j" for part in (*ENERGY_PARTS, *ENERGY_DETAILS)), "downlink_time_s"):
            if column not in rounds:
                rounds[column] = 0.0
        return rounds if self.summary["status"] == "running" else rounds.iloc[:expected]

    @cached_property
    def devices(self) -> pd.DataFrame:
        """One row per device per round."""
        return pd.concat(device_chunks(self), ignore_index=True)


@dataclass(frozen=True)
class SweepCell:
    folder: Path
    label: str
    settings: dict[str, Any]
    status: str
    error: str
    repriced_from: str


@dataclass(frozen=True)
class Sweep:
    name: str
    targets: tuple[float, ...]
    cells: tuple[SweepCell, ...]


def load_run(folder: str | PathLike[str]) -> Run:
    """Open one run.

    Args:
        folder: The run's folder, finished or not.

    Example:
        >>> import fl_sim
        >>> _ = fl_sim.run({"rounds": 1, "fleet.devices": 2}, out="first", progress=False)
        >>> fl_sim.load_run("first").summary["status"]
        'finished'
    """
    if is_sweep(Path(folder)):
        raise UserError(
            f"{folder} is a sweep. Open it with load_runs, or give the folder of one of its runs."
        )
    return _open(Path(folder))


def load_runs(*folders: str | PathLike[str]) -> list[Run]:
    """Open runs and sweeps, in the order given and each run once.

    A sweep gives every run that it has started, failed ones too, so that they count as missing a target.

    Args:
        *folders: The folders of runs and of sweeps.

    Example:
        >>> import fl_sim
        >>> _ = fl_sim.run({"rounds": 1, "fleet.devices": 2}, out="first", progress=False)
        >>> [run.name for run in fl_sim.load_runs("first", "./first")]
        ['first']
    """
    runs, absent = open_folders([Path(folder) for folder in folders])
    if absent:
        message = (
            f"{len(absent)} of the sweep's cells have no run to open, the first being {absent[0].folder}."
        )
        warnings.warn(message, RunWarning, stacklevel=2)
    return runs


def open_folders(folders: Collection[Path]) -> tuple[list[Run], list[SweepCell]]:
    """The runs, and the sweeps' unfinished cells that have none."""
    runs: dict[Path, Run] = {}
    absent = []
    for folder in folders:
        if not is_sweep(folder):
            runs.setdefault(folder.resolve(), _open(folder))
            continue
        for cell in read_sweep(folder).cells:
            try:
                runs[cell.folder.resolve()] = _open(cell.folder, cell.label)
            except UserError:
                if cell.status == "finished":
                    raise
                absent.append(cell)
    return list(runs.values()), absent


def is_sweep(folder: Path) -> bool:
    return (folder / SWEEP).is_file()


def read_sweep(folder: Path) -> Sweep:
    path = folder / SWEEP
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] <= SWEEP_FORMAT_VERSION:
            cells = tuple(
                SweepCell(
                    folder / cell["folder"],
                    str(cell["label"] or ""),
                    dict(cell["settings"]),
                    str(cell["status"]),
                    str(cell.get("error") or ""),
                    str(cell.get("repriced_from") or ""),
                )
                for cell in stored["cells"]
            )
            return Sweep(str(stored["name"]), tuple(map(float, stored["targets"] or ())), cells)
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged. Restore it, or give the folders of the sweep's runs.") from error
    raise UserError(
        f"{folder} has format version {stored['format_version']}, and this fl-sim reads up to version "
        f"{SWEEP_FORMAT_VERSION}. Upgrade fl-sim to open it."
    )


def device_chunks(run: Run, columns: Collection[str] = Row._fields) -> Iterator[pd.DataFrame]:
    """devices.csv in pieces of bounded size, at least one. `columns` must include `round`."""
    last_round, last_seen = len(run.rounds), 0
    path = run.folder / DEVICES
    absent = set(LATER_COLUMNS) if run.summary["format_version"] == 1 else set()
    types = {column: _DEVICE_TYPES[column] for column in columns if column not in absent}
    for chunk in csv_chunks(path, types, only_typed=True, may_be_absent=not last_round):
        rows = chunk[chunk["round"] <= last_round].copy()
        for column in filter(absent.__contains__, columns):
            rows[column] = math.nan if (default := Row._field_defaults[column]) is None else default
        for column in {"device", "note"} & types.keys():
            escaped = rows[column].str.startswith("'")
            if escaped.any():
                rows.loc[escaped, column] = rows.loc[escaped, column].map(unescape)
        last_seen = int(rows["round"].iloc[-1]) if len(rows) else last_seen
        yield rows
    if run.rounds["participants"].iloc[last_seen:].any():
        raise UserError(f"{path} lacks some rounds. Restore it, or repeat the run from its {CONFIG}.")


def _open(folder: Path, label: str = "") -> Run:
    summary = read_summary(folder)
    if missing := {"status", "rounds", "data", "model"} - summary.keys():
        raise UserError(
            f"{folder / SUMMARY} has no {min(missing)!r}. Restore it, or repeat the run from its {CONFIG}."
        )
    with warnings.catch_warnings(action="ignore"):  # the run has already warned of odd settings
        settings = read_settings(folder).flat()
    del settings["out"]
    run = Run(folder, settings["name"] or folder.resolve().name, settings, summary, label)
    if summary["status"] == "running":
        summary |= _figures_so_far(run.rounds)
    return run


def _figures_so_far(rounds: pd.DataFrame) -> dict[str, Any]:
    """summary.json is written only when a run starts and when it ends."""
    if rounds.empty:
        return {"rounds": 0, "accuracy": None, "energy_j": 0.0, "time_s": 0.0}
    last = rounds.iloc[-1]
    return {
        "rounds": len(rounds),
        "accuracy": float(last["accuracy"]),
        "loss": float(last["loss"]),
        "energy_j": float(last["total_energy_j"]),
        "time_s": float(last["total_time_s"]),
        "full_speed_energy_j": float(rounds["full_speed_energy_j"].sum()),
        "full_speed_time_s": float(rounds["full_speed_time_s"].sum()),
        "largest_gap": float(rounds["gap"].max()) if rounds["gap"].notna().any() else None,
    }
