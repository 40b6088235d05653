"""When a run ends."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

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
    sign = 1.0 if settings.train.higher_is_better else -1.0
    if stop.accuracy is not None and _is_held(progress.accuracies, stop.accuracy, stop.hold_rounds, sign):
        held = f" in {stop.hold_rounds:,} rounds in a row" if stop.hold_rounds > 1 else ""
        target = format(stop.accuracy, ".2%" if settings.train.metric_name == "accuracy" else "g")
        return f"{settings.train.metric_label} reached its target of {target}{held}"
    if stop.energy_j is not None and progress.energy_j >= stop.energy_j:
        return f"energy reached its budget of {stop.energy_j:g} J"
    if stop.time_s is not None and progress.time_s >= stop.time_s:
        return f"time reached its budget of {stop.time_s:g} s"
    return ALL_ROUNDS_DONE if progress.rounds >= settings.rounds else None


def refuse_passed_stop(folder: Path, settings: Settings, progress: Progress) -> None:
    """A resumed run must be one that its settings would have given from the start."""
    then = dataclasses.replace(progress)
    for row in written_rounds(folder, progress.rounds - 1):
        then.rounds, then.energy_j, then.time_s = (
            int(row["round"]),
            row["total_energy_j"],
            row["total_time_s"],
        )
        then.accuracies.append(row["accuracy"])
        if reason := reason_to_stop(settings, then, None):
            raise UserError(
                f"With these settings, {folder} would have ended after round {then.rounds}, since "
                f"{reason}. Choose a limit that it has not passed."
            )


def _is_held(accuracies: Sequence[float], target: float, hold_rounds: int, sign: float) -> bool:
    last = itertools.islice(reversed(accuracies), hold_rounds)
    return len(accuracies) >= hold_rounds and all(sign * accuracy >= sign * target for accuracy in last)
