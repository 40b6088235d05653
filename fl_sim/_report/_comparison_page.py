"""The page that compares runs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from fl_sim._analysis._cost_to_accuracy import targets_for
from fl_sim._analysis._derived import CellSettings, derived_warnings
from fl_sim._analysis._groups import Group, by_metric, differing_keys, group_runs, setting_text
from fl_sim._report._charts._curve_charts import curve_charts
from fl_sim._report._code_warnings import code_warnings
from fl_sim._report._content import Page, Section, Table
from fl_sim._report._setting_sections import setting_sections
from fl_sim._report._tables import data_table, text_table
from fl_sim._report._target_section import target_section, target_warnings
from fl_sim._report._wording import MISSING, counted, listed, number
from fl_sim._store._runs import REPORT, Run, Sweep, SweepCell

_MAX_SETTING_COLUMNS = 4


def comparison_page(
    runs: Sequence[Run], sweeps: Sequence[Sweep], targets: Sequence[float], out: Path, hold_rounds: int = 1
) -> Page:
    """`out` is where the page will be, for its links to the runs' own pages."""
    groups = group_runs(runs)
    cells = {cell.folder.resolve(): cell for sweep in sweeps for cell in sweep.cells}
    unfinished = [cell for cell in cells.values() if cell.status != "finished"]
    sections = []
    if unfinished:
        sections.append(Section("Failed and pending cells", tables=[_unfinished_table(unfinished)]))
    cell_of = {run: cell for run in runs if (cell := cells.get(run.folder.resolve()))}
    derived = derived_warnings([CellSettings(cell.settings, run.settings) for run, cell in cell_of.items()])
    chosen, parts = targets_for(groups, targets, hold_rounds), by_metric(groups)
    for index, (metric, alike) in enumerate(parts.items(), 1):
        own = setting_sections(alike, chosen if targets else chosen[-1:], hold_rounds, list(derived))
        if curves := curve_charts(alike):
            own.append(Section(metric.title, curves))
        sections += own if len(parts) == 1 else [_of_metric(section, metric.name, index) for section in own]
    sections += [target_section(groups, target, hold_rounds) for target in reversed(chosen)]
    if groups:
        sections.append(Section("Settings that differ", tables=[_settings_table(groups)]))
        sections.append(Section("Data and runs", tables=[data_table(runs), _runs_table(groups, cells, out)]))

    title = ", ".join(sweep.name for sweep in sweeps if sweep.name) or "Comparison of runs"
    data = ", ".join(dict.fromkeys(run.summary["data"]["name"] for run in runs))
    lead = (
        f"{counted(len(runs), 'run')} on {data}, in {counted(len(groups), 'group')}. "
        "The runs of a group differ only in their seed."
        if runs
        else "There is no run to show."
    )
    warnings = [*code_warnings(runs, list(cell_of)), *derived.values(), *_warnings(runs, groups, unfinished)]
    warnings += target_warnings(groups, chosen, hold_rounds)
    return Page(title, lead, warnings, sections)


def _of_metric(section: Section, name: str, index: int) -> Section:
    """With a title and file names apart from those of the other metrics."""
    return replace(
        section,
        title=section.title if section.title.lower() == name.lower() else f"{section.title} ({name})",
        charts=[replace(chart, name=f"{chart.name}-metric{index}") for chart in section.charts],
        tables=[replace(table, name=f"{table.name}-metric{index}") for table in section.tables],
    )


def _warnings(runs: Sequence[Run], groups: Sequence[Group], unfinished: Sequence[SweepCell]) -> list[str]:
    warnings = []
    data = dict.fromkeys("{name} (checksum {checksum})".format_map(run.summary["data"]) for run in runs)
    if len(data) > 1:
        warnings.append(
            f"These runs used different data, so their accuracies are not comparable: {listed(list(data))}."
        )
    if len(metrics := by_metric(groups)) > 1:
        warnings.append(
            f"These runs have different metrics ({', '.join(metric.name for metric in metrics)}), so no "
            "target is priced. For that, report on the runs of one metric at a time."
        )
    if unfinished:
        failed = sum(cell.status == "failed" for cell in unfinished)
        opened = {run.folder.resolve() for run in runs}
        absent = sum(cell.folder.resolve() not in opened for cell in unfinished)
        warnings.append(
            f"The study has {counted(failed, 'failed cell')} and {len(unfinished) - failed} pending."
            + (f" Of these, {absent} left no run, and count in no figure below." if absent else "")
        )
    for status, what in (("running", "Unfinished"), ("diverged", "Diverged")):
        if names := [
            f"{group.label}, seed {run.settings['seed']}"
            for group in groups
            for run in group.runs
            if run.summary["status"] == status
        ]:
            warnings.append(f"{what}, and counted up to the last whole round: {listed(names)}.")
    if len({frozenset(_seeds(group)) for group in groups}) > 1:
        warnings.append(
            "The groups do not all have the same seeds. A seed draws the fleet and its channels, "
            "so part of a difference may come from that."
        )
    return warnings


def _seeds(group: Group) -> list[int]:
    return sorted(run.settings["seed"] for run in group.runs)


def _settings_table(groups: Sequence[Group]) -> Table:
    keys = differing_keys([group.settings for group in groups])
    exact = [(g.label, *(g.settings[key] for key in keys), ", ".join(map(str, _seeds(g)))) for g in groups]
    frame = pd.DataFrame(exact, columns=["label", *keys, "seeds"], dtype=object)
    if len(keys) <= _MAX_SETTING_COLUMNS:
        rows = [tuple(map(setting_text, row)) for row in exact]
        caption = "Every setting that differs between the groups."
        return Table("settings", caption, ("Group", *keys, "Seeds"), "l" * (len(keys) + 2), rows, frame)
    rows = []
    for index, group in enumerate(groups):
        changed = [key for key in keys if not index or group.settings[key] != groups[index - 1].settings[key]]
        rows.append(
            (group.label, _assignments({key: group.settings[key] for key in changed}), exact[index][-1])
        )
    caption = (
        "The first row gives every setting that differs between the groups. "
        "Each later row gives what changes from the row above. The CSV has them all."
    )
    return Table("settings", caption, ("Group", "Settings", "Seeds"), "lpl", rows, frame)


def _assignments(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={setting_text(value)}" for key, value in settings.items())


def _unfinished_table(cells: Sequence[SweepCell]) -> Table:
    rows = [
        (cell.label or cell.folder.name, _assignments(cell.settings), cell.status, cell.error)
        for cell in cells
    ]
    caption = "The cells of the study that did not finish."
    return text_table("unfinished", caption, ("Cell", "Settings", "Status", "Error"), "lplp", rows)


def _runs_table(groups: Sequence[Group], cells: Mapping[Path, SweepCell], out: Path) -> Table:
    exact, rows, links = [], [], []
    metrics = list(by_metric(groups))
    for group in groups:
        for run in group.runs:
            cell, summary = cells.get(run.folder.resolve()), run.summary
            source = cell.repriced_from if cell else ""
            status = "unfinished" if summary["status"] == "running" else summary["status"]
            start = (run.name, group.label, run.settings["seed"])
            figures = [summary[key] for key in ("rounds", "accuracy", "energy_j", "time_s")]
            exact.append((*start, status, *figures, run.folder.resolve().name, source))
            rounds, accuracy, energy_j, time_s = figures
            score = group.metric.value_text(accuracy) if rounds else MISSING
            shown = (
                f"{rounds:,}",
                score if len(metrics) == 1 else f"{group.metric.name} {score}",
                number(energy_j),
                number(time_s),
            )
            rows.append((*map(str, start), status + (", repriced" if source else ""), *shown))
            links.append(_link(run.folder / REPORT, out))
    columns = "name label seed status rounds accuracy energy_j time_s folder repriced_from".split()  # noqa: SIM905
    frame = pd.DataFrame(exact, columns=columns)
    if any(metric.is_own for metric in metrics):
        frame["metric"] = [group.metric.name for group in groups for _ in group.runs]
    scored = metrics[0].title if len(metrics) == 1 else "Metric"
    header = ("Run", "Group", "Seed", "Status", "Rounds", scored, "Energy (J)", "Time (s)")
    caption = "Each run at its end."
    return Table("runs", caption, header, "llrlrrrr", rows, frame, links)


def _link(page: Path, out: Path) -> str:
    try:
        relative = Path(os.path.relpath(page.resolve(), out.resolve()))
    except ValueError:  # on another drive
        return ""
    return f"./{quote(os.fsencode(relative.as_posix()))}" if page.is_file() else ""
