"""What sweep.json records of where its runs came from: the study's file, and the user's own code."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from fl_sim._analysis._fingerprint import Fingerprint, Source, fingerprint
from fl_sim._base._errors import UserError
from fl_sim._settings._settings import is_import_path
from fl_sim._store._runs import SWEEP, Run, is_sweep

# The fingerprint of each setting that names a user's code.
Code = dict[str, Fingerprint]


@dataclass(frozen=True)
class CodeRecord:
    """Not `verified` if the run is older than its record, which then only shows later edits."""

    fingerprints: Code
    verified: bool = True


@dataclass(frozen=True)
class Provenance:
    """`code` is by run folder, and `code_files` by module. Paths are relative to the sweep's folder."""

    study_file: str | None
    code: dict[str, CodeRecord]
    code_files: dict[str, str]


def read_provenance(sweep: Path) -> Provenance:
    """Empty for a folder that is no sweep, or whose sweep.json has no such keys."""
    try:
        stored = json.loads((sweep / SWEEP).read_bytes()) if is_sweep(sweep) else {}
        code = {
            folder: CodeRecord({k: dict(v) for k, v in record["fingerprints"].items()}, record["verified"])
            for folder, record in stored.get("code", {}).items()
        }
        files = {module: str(path) for module, path in stored.get("code_files", {}).items()}
        return Provenance(str(stored.get("study_file") or "") or None, code, files)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{sweep / SWEEP} is damaged. Restore it, or choose another --out.") from error


def import_paths(settings: Mapping[str, Any]) -> dict[str, str]:
    """The settings that name a function as `module:function`."""
    return {
        key: value
        for key, value in settings.items()
        if key != "name" and isinstance(value, str) and is_import_path(value)
    }


def code_records(runs: Iterable[Run]) -> dict[Run, CodeRecord]:
    """For those of `runs` whose sweep has a record of their code."""

    @cache
    def read(sweep: Path) -> dict[str, CodeRecord]:
        try:
            return read_provenance(sweep).code
        except UserError:  # the runs of a damaged sweep still open by themselves
            return {}

    folders = {run: run.folder.resolve() for run in runs if import_paths(run.settings)}
    found = {run: read(folder.parent).get(folder.name) for run, folder in folders.items()}
    return {run: record for run, record in found.items() if record}


def changed_modules(before: Code, now: Code) -> list[str]:
    pairs = [(before.get(key, {}), now.get(key, {})) for key in before | now]
    return sorted({name for old, new in pairs for name in old | new if old.get(name) != new.get(name)})


def edited_since(records: Mapping[Run, CodeRecord]) -> dict[Run, list[str]]:
    """The runs whose code is no longer as recorded, with the modules. Files that are gone show nothing."""
    read = cache(read_provenance)

    @cache
    def now(sweep: Path, import_path: str, modules: tuple[str, ...]) -> Fingerprint | None:
        try:
            paths = {module: sweep / read(sweep).code_files[module] for module in modules}
            sources = {module: Source(path, path.read_bytes()) for module, path in paths.items()}
        except (KeyError, OSError):
            return None
        return fingerprint(import_path, sources.get)

    edited = {}
    for run, record in records.items():
        sweep, named = run.folder.resolve().parent, import_paths(run.settings)
        current = {
            key: (key in named and now(sweep, named[key], tuple(recorded))) or recorded
            for key, recorded in record.fingerprints.items()
        }
        if modules := changed_modules(record.fingerprints, current):
            edited[run] = modules
    return edited
