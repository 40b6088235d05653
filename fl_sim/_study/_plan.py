"""Check every cell of a study, and find each its folder: the run that has its settings, or else a new one."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fl_sim._analysis._provenance import Code, CodeRecord, changed_modules
from fl_sim._base._errors import UserError
from fl_sim._base._folders import slug
from fl_sim._settings._settings import Settings
from fl_sim._simulation._reprice import shapes_training
from fl_sim._store._identity import run_identity
from fl_sim._store._run_folder import read_settings, read_summary
from fl_sim._store._runs import REPORT
from fl_sim._study._file import Cell, Study
from fl_sim._study._own_code import OwnCode
from strategies._internal import quoted

HPARAMS = "hparams"
Key = tuple[Any, ...]


@dataclass(frozen=True)
class Blueprint:
    """Resolved settings, with the data and the user's code that they name. These decide a run's results."""

    settings: Settings
    data_checksum: str
    code: Code

    @property
    def key(self) -> Key:
        """Equal for equal settings and inputs, wherever those were read from."""
        values = self.settings.flat() | run_identity(self.settings, self.data_checksum)
        ignored = ("name", "out", "data.dir", "fleet.file", "radio.trace")
        return _hashable({key: value for key, value in values.items() if key not in ignored})

    @property
    def family(self) -> Key:
        """Equal for runs that are likely to train alike. Only a replay can tell whether they do."""
        values = self.settings.flat()
        shared = {key: value for key, value in values.items() if key != "data.dir" and _binds_family(key)}
        code = {key: modules for key, modules in self.code.items() if _binds_family(key)}
        return (_hashable(shared), _hashable(code), self.data_checksum)


@dataclass(frozen=True)
class StoredRun:
    """Its blueprint has only the code that is known to have made it."""

    folder: Path
    blueprint: Blueprint
    is_finished: bool
    repriced_from: str | None
    record: CodeRecord | None


@dataclass(eq=False)
class Slot:
    """A cell, and how far the sweep has come with it. `is_begun` if an earlier sweep left a run of it.

    Not `is_verified` if nothing shows which code made that run. `edited` has the modules whose edits
    outdated an earlier run.
    """

    cell: Cell
    blueprint: Blueprint
    folder: Path
    is_begun: bool = False
    was_finished: bool = False
    is_verified: bool = True
    edited: tuple[str, ...] = ()
    status: str = "pending"
    error: str | None = None
    repriced_from: str | None = None


def checked_blueprints(study: Study) -> list[Blueprint]:
    """Make every check that a run makes before its first round."""
    from fl_sim._simulation._runner import new_experiment

    blueprints: dict[int, Blueprint] = {}
    first_with: dict[Key, Cell] = {}
    own_code = OwnCode()
    # One data set is in memory at a time, so take its cells together.
    for index, cell in sorted(enumerate(study.cells), key=lambda pair: _data_of(pair[1].settings)):
        # The torch device may exist only on the cluster, and is tried when the cell starts.
        train = cell.settings.train
        on_cpu = cell.settings.model_copy(update={"train": train.model_copy(update={"device": "cpu"})})
        try:
            experiment = new_experiment(on_cpu)
        except ValueError as error:
            raise UserError(f"In the cell {quoted(cell.title)}: {error}") from None
        resolved = experiment.settings
        train = resolved.train.model_copy(update={"device": train.device})
        blueprints[index] = Blueprint(
            resolved.model_copy(update={"train": train}),
            experiment.dataset.checksum,
            own_code.of(resolved.flat()),
        )
        if (twin := first_with.setdefault(blueprints[index].key, cell)) is not cell:
            raise UserError(
                f"The cells {quoted(twin.title)} and {quoted(cell.title)} have the same settings. Keep one."
            )
    return [blueprints[index] for index in range(len(blueprints))]


def stored_runs(sweep: Path, records: Mapping[str, CodeRecord]) -> Iterator[StoredRun]:
    """Every run in the folder, including those of earlier versions of the study."""
    for folder in sorted(sweep.iterdir()):
        try:
            with warnings.catch_warnings(action="ignore"):  # the run has already warned of odd settings
                summary, settings = read_summary(folder), read_settings(folder)
            record = records.get(folder.name)
            code = record.fingerprints if record and record.verified else {}
            blueprint = Blueprint(settings, summary["data"]["checksum"], code)
            _ = blueprint.key
            source, is_finished = summary.get("repriced_from"), summary["status"] == "finished"
            yield StoredRun(folder, blueprint, is_finished, source and Path(source).name, record)
        except (ValueError, KeyError, OSError):
            continue  # not a run, or a damaged one: it is neither used nor touched


def place(
    study: Study, blueprints: Iterable[Blueprint], sweep: Path, stored: Iterable[StoredRun]
) -> list[Slot]:
    runs_with: dict[Key, list[StoredRun]] = {}
    for stored_run in sorted(stored, key=lambda run: (bool(run.record), run.is_finished)):
        runs_with.setdefault(stored_run.blueprint.key, []).insert(0, stored_run)
    # In lower case, for file systems that ignore it.
    taken = {path.name.lower() for path in sweep.iterdir()}
    slots = []
    for cell, blueprint in zip(study.cells, blueprints, strict=True):
        earlier = runs_with.get(blueprint.key, [])
        edits = [changed_modules(r.record.fingerprints, blueprint.code) if r.record else [] for r in earlier]
        if [] in edits:
            run = earlier[edits.index([])]
            slots.append(Slot(cell, blueprint, run.folder, is_begun=True, repriced_from=run.repriced_from))
            slots[-1].is_verified = run.blueprint.code == blueprint.code
            if run.is_finished and (run.folder / REPORT).exists():
                slots[-1].status, slots[-1].was_finished = "finished", True
            continue
        variant, _, seed = cell.title.rpartition(", ")
        stem = f"{slug(variant)}-{slug(seed)}" if variant else slug(seed)
        names = (stem if number == 1 else f"{stem}_{number}" for number in itertools.count(1))
        name = next(name for name in names if name.lower() not in taken)
        taken.add(name.lower())
        nearest = min(edits, key=len) if edits else []
        slots.append(Slot(cell, blueprint, sweep / name, edited=tuple(nearest)))
    return slots


def _binds_family(key: str) -> bool:
    """A replay cannot check a changed selection rule against polled losses, which are not recorded."""
    return shapes_training(key) or key == "rounds" or key.startswith("selection.")


def _hashable(values: Mapping[str, Any]) -> Key:
    """With their keys, since runs differ in which options they have."""
    return tuple(sorted((key, repr(value)) for key, value in values.items()))


def _data_of(settings: Settings) -> tuple[str, str]:
    return settings.data.name, str(settings.data.dir)
