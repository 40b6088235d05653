"""The page that compares runs."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from fl_sim._analysis._cost_to_accuracy import default_targets, group_costs
from fl_sim._analysis._groups import Group, differing_keys, group_runs, setting_text
from fl_sim._report._charts._cost_charts import cost_charts, on_frontier, pareto_chart, target_name
from fl_sim._report._charts._curve_charts import curve_charts
from fl_sim._report._content import Page, Section, Table
from fl_sim._report._tables import cost_cells, data_table, text_table
from fl_sim._report._wording import COST_TITLES, MISSING, counted, listed, number, percent
from fl_sim._store._runs import REPORT, Run, Sweep, SweepCell

_MAX_SETTING_COLUMNS = 4


def comparison_page(
    runs: Sequence[Run], sweeps: Sequence[Sweep], targets: Sequence[float], out: Path
) -> Page:
    """`out` is where the page will be, for its links to the runs' own pages."""
    groups = group_runs(runs)
    cells = {cell.folder.resolve(): cell for sweep in sweeps for cell in sweep.cells}
    unfinished = [cell for cell in cells.values() if cell.status != "finished"]
    sections = []
    if unfinished:
        sections.append(Section("Failed and pending cells", tables=[_unfinished_table(unfinished)]))
    if curves := curve_charts(groups):
        sections.append(Section("Accuracy", curves))
    for target in reversed(targets or default_targets(groups)) if groups else ():
        sections.append(_target_section(groups, target))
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
    return Page(title, lead, _warnings(runs, groups, unfinished), sections)


def _warnings(runs: Sequence[Run], groups: Sequence[Group], unfinished: Sequence[SweepCell]) -> list[str]:
    warnings = []
    data = dict.fromkeys("{name} (checksum {checksum})".format_map(run.summary["data"]) for run in runs)
    if len(data) > 1:
        warnings.append(
            f"These runs used different data, so their accuracies are not comparable: {listed(list(data))}."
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


def _target_section(groups: Sequence[Group], target: float) -> Section:
    exact = group_costs(groups, [target])
    exact["pareto"] = on_frontier(exact)
    costs = exact.set_index("label")
    charts = cost_charts(groups, costs, target)
    if exact["pareto"].any() and len(groups) > 1:
        charts.insert(0, pareto_chart(groups, costs, target))
    caption = f"The cost up to the first round at or above {percent(target)} accuracy."
    if (exact["runs"] > 1).any():
        caption += " Mean over seeds ± half of Student's 95% interval."
    if (exact["reached"] < exact["runs"]).any():
        caption += " > marks a lower bound, in which a run that never got there counts for all that it spent."
    rows = [
        (row["label"], f"{row['reached']} of {row['runs']}", *cost_cells(row), "yes" if row["pareto"] else "")
        for row in exact.to_dict("records")
    ]
    header = ("Group", "Reached", *COST_TITLES.values(), "Pareto")
    table = Table(f"cost-{target_name(target)}", caption, header, "lrrrrl", rows, exact)
    return Section(f"Cost to {percent(target)}", charts, [table])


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
    for group in groups:
        for run in group.runs:
            cell, summary = cells.get(run.folder.resolve()), run.summary
            source = cell.repriced_from if cell else ""
            status = "unfinished" if summary["status"] == "running" else summary["status"]
            start = (run.name, group.label, run.settings["seed"])
            figures = [summary[key] for key in ("rounds", "accuracy", "energy_j", "time_s")]
            exact.append((*start, status, *figures, run.folder.resolve().name, source))
            rounds, accuracy, energy_j, time_s = figures
            shown = (
                f"{rounds:,}",
                f"{accuracy:.2%}" if rounds else MISSING,
                number(energy_j),
                number(time_s),
            )
            rows.append((*map(str, start), status + (", repriced" if source else ""), *shown))
            links.append(_link(run.folder / REPORT, out))
    columns = "name label seed status rounds accuracy energy_j time_s folder repriced_from".split()  # noqa: SIM905
    header = ("Run", "Group", "Seed", "Status", "Rounds", "Accuracy", "Energy (J)", "Time (s)")
    caption = "Each run at its end."
    return Table("runs", caption, header, "llrlrrrr", rows, pd.DataFrame(exact, columns=columns), links)


def _link(page: Path, out: Path) -> str:
    try:
        relative = Path(os.path.relpath(page.resolve(), out.resolve()))
    except ValueError:  # on another drive
        return ""
    return f"./{quote(os.fsencode(relative.as_posix()))}" if page.is_file() else ""
