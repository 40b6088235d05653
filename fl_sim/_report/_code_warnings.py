"""Warn where a sweep's runs may not come from the user's code as it is now."""

from collections.abc import Mapping, Sequence
from typing import Any

from fl_sim._analysis._provenance import code_records, edited_since, import_paths
from fl_sim._report._wording import counted, listed
from fl_sim._store._runs import Run


def code_warnings(runs: Sequence[Run], of_sweeps: Sequence[Run]) -> list[str]:
    """`of_sweeps` are those of `runs` that a sweep lists, and so should have a record of."""
    records, warnings = code_records(runs), []
    if edited := edited_since(records):
        modules = sorted({module for some in edited.values() for module in some})
        warnings.append(
            f"Your code in {', '.join(modules)} has changed since {counted(len(edited), 'run')} used it: "
            f"{listed([run.folder.name for run in edited])}. The numbers are those of the earlier code. "
            "Start the sweep again to bring them up to date."
        )
    versions: dict[str, set[str]] = {}
    for run, record in records.items():
        for key, path in import_paths(run.settings).items():
            versions.setdefault(path, set()).add(repr(record.fingerprints.get(key)))
    if mixed := [path for path, seen in versions.items() if len(seen) > 1]:
        warnings.append(
            f"These runs used different versions of {', '.join(mixed)}, which never share a group."
        )
    unverified = [run for run, record in records.items() if not record.verified]
    unverified += [run for run in of_sweeps if run not in records and import_paths(run.settings)]
    if unverified:
        warnings.append(unverified_warning({run.folder.name: run.settings for run in unverified}))
    return warnings


def unverified_warning(settings_by_folder: Mapping[str, Mapping[str, Any]]) -> str:
    named = {path for settings in settings_by_folder.values() for path in import_paths(settings).values()}
    return (
        f"It cannot be verified which version of {', '.join(sorted(named))} made "
        f"{counted(len(settings_by_folder), 'run')}, since no fingerprint was stored at the time: "
        f"{listed(list(settings_by_folder))}. If you have edited that code since, move those folders out "
        "of the sweep and start it again, or use another --out."
    )
