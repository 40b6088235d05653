"""When a run ends."""

import dataclasses
from pathlib import Path
from typing import Any

from fl_sim._base._errors import UserError
from fl_sim._settings._settings import Settings
from fl_sim._store._recorder import Progress, written_rounds

# Changing these alters where and how long a run goes on, and none of its rounds.
RESUMABLE_KEYS = (
    "rounds",
    "stop.accuracy",
    "stop.hold-rounds",
    "stop.energy-j",
    "stop.time-s",
    "engine",
    "data.dir",
    "train.device",
    "name",
)
ALL_ROUNDS_DONE = "all rounds are done"


def reason_to_stop(settings: Settings, progress: Progress, nobody_left: str | None) -> str | None:
    """A target or budget ends the run after the round that reaches it."""
    stop = settings.stop
    if nobody_left:
        return f"nobody can take part: {nobody_left}"
    if stop.accuracy is not None and progress.rounds and progress.accuracy >= stop.accuracy:
        return f"accuracy reached its target of {stop.accuracy:.2%}"
    if stop.energy_j is not None and progress.energy_j >= stop.energy_j:
        return f"energy reached its budget of {stop.energy_j:g} J"
    if stop.time_s is not None and progress.time_s >= stop.time_s:
        return f"time reached its budget of {stop.time_s:g} s"
    return ALL_ROUNDS_DONE if progress.rounds >= settings.rounds else None


def refuse_passed_stop(folder: Path, settings: Settings, progress: Progress) -> None:
    """A resumed run must be one that its settings would have given from the start."""
    for row in written_rounds(folder, progress.rounds - 1):
        totals: dict[str, Any] = {
            "energy_j": row["total_energy_j"],
            "time_s": row["total_time_s"],
            "accuracy": row["accuracy"],
        }
        if reason := reason_to_stop(
            settings, dataclasses.replace(progress, rounds=int(row["round"]), **totals), None
        ):
            raise UserError(
                f"With these settings, {folder} would have ended after round {row['round']:.0f}, since "
                f"{reason}. Choose a limit that it has not passed."
            )
