"""Choose a study's folder, which is never that of another study."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fl_sim._analysis._provenance import read_provenance
from fl_sim._base._errors import UserError
from fl_sim._base._folders import RUNS, slug, slug_in_any_script
from fl_sim._settings._settings_io import DEFAULTS, PATH_KEYS
from fl_sim._store._run_folder import is_free, made_and_locked
from fl_sim._store._runs import Sweep, is_sweep, read_sweep
from fl_sim._study._file import Study
from strategies._internal import quoted


def usual_folder(study: Study) -> Path:
    return RUNS / slug_in_any_script(study.name)


def default_folder(study: Study) -> Path:
    """The folder under runs/ that the study has begun, or else the first of its names that no sweep has."""
    usual = usual_folder(study)
    # Version 0.1 kept only the ASCII letters of a name.
    pattern = re.compile(rf"{re.escape(usual.name)}(-\d+)?|{re.escape(slug(study.name))}", re.IGNORECASE)
    sweeps = [path for path in sorted(RUNS.glob("*")) if pattern.fullmatch(path.name) and is_sweep(path)]
    namesakes = {path: _study_file(path) for path in sweeps if read_sweep(path).name == study.name}
    own = [path for path, file in namesakes.items() if file == study.file]
    own += [path for path, file in namesakes.items() if not file and _has_cells_of(study, read_sweep(path))]
    numbered = (usual.with_name(f"{usual.name}-{number}") for number in itertools.count(2))
    unused = filter(is_free, numbered)
    return own[0] if own else next(unused) if is_sweep(usual) else usual


def check_folder(folder: Path, study: Study) -> None:
    if not is_sweep(folder):
        if not is_free(folder):
            raise UserError(f"{folder} exists, and is not a sweep's folder. Choose another with --out.")
        return
    sweep, file = read_sweep(folder), _study_file(folder)
    if not (file == study.file if file else sweep.name == study.name or _has_cells_of(study, sweep)):
        raise UserError(
            f"{folder} belongs to the study {quoted(sweep.name)}{f' in {file}' if file else ''}, whose "
            "report this one would replace. Choose another folder with --out."
        )


@contextmanager
def claimed(folder: Path, study: Study) -> Iterator[None]:
    """Make the sweep's folder if need be, and keep other sweeps out of it."""
    with made_and_locked(folder):
        check_folder(folder, study)
        yield


def _study_file(sweep: Path) -> Path | None:
    """None if it was not recorded, or is no longer there."""
    recorded = read_provenance(sweep).study_file
    return (sweep / recorded).resolve() if recorded and (sweep / recorded).is_file() else None


def _has_cells_of(study: Study, sweep: Sweep) -> bool:
    """Then the study's report leaves out nothing of the sweep's."""
    cells = {_cell_text(cell.label, cell.given) for cell in study.cells}
    return all(_cell_text(cell.label, cell.settings) in cells for cell in sweep.cells)


def _cell_text(label: str, given: Mapping[str, Any]) -> str:
    """Files go by their names, since the whole project may have moved."""
    chosen = {key: value for key, value in given.items() if value != DEFAULTS.get(key, "")}
    values = {key: Path(str(value)).name if key in PATH_KEYS else value for key, value in chosen.items()}
    return json.dumps([label, values], sort_keys=True)
