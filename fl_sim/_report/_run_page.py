"""The page of one run."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fl_sim._analysis._cost_to_accuracy import cost_to_accuracy
from fl_sim._analysis._groups import group_runs, setting_text
from fl_sim._analysis._metric import Metric, metric_of
from fl_sim._report._charts._cell_chart import cell_chart
from fl_sim._report._charts._run_charts import accuracy_chart, bandwidth_chart, fairness_chart, timeline_chart
from fl_sim._report._content import Page, Section, Table
from fl_sim._report._tables import cost_cells, data_table, last_round, text_table, touch_caption, touch_cells
from fl_sim._report._target_section import target_warnings
from fl_sim._report._usage import device_usage, fullest_round, jain_index
from fl_sim._report._wording import COST_TITLES, MISSING, counted, number
from fl_sim._settings._settings_io import DEFAULTS
from fl_sim._store._cost_models import cost_model_sentence
from fl_sim._store._runs import Run

_ENERGY_TITLES = {
    "compute": "Energy of computing",
    "cpu_static": "of which the CPU's static draw",
    "upload": "Energy of uploading",
    "radio_circuit": "of which the radio's circuits",
    "poll": "Energy of polling",
    "downlink": "Energy of receiving the model",
    "base": "Energy of the base draw",
}


def run_page(run: Run, targets: Sequence[float], hold_rounds: int = 1) -> Page:
    summary, settings, metric = run.summary, run.settings, metric_of(run)
    lead = (
        f"{summary['model']['name']} ({summary['model']['parameters']:,} parameters) on "
        f"{summary['data']['name']}, with {counted(settings['fleet.devices'], 'device')} and the method "
        f"{settings['allocation.method']}. {cost_model_sentence(summary)}"
    )
    warnings = []
    if summary["status"] == "finished":
        lead += f" It ended because {summary['stop_reason']}."
    elif summary["status"] == "running":
        warnings.append(f"This run is unfinished: it has {counted(len(run.rounds), 'whole round')} so far.")
    else:
        warnings.append(f"This run stopped because {summary['stop_reason']}. The rounds before are shown.")
    setup = Section(
        "Data and settings", tables=[data_table([run]), _settings_table(run)], text=_versions(run)
    )
    if run.rounds.empty:
        return Page(run.name, lead, warnings, [setup])

    usage = device_usage(run)
    accuracy = [accuracy_chart(run, cost) for cost in ("energy_j", "time_s")]
    costs = cost_to_accuracy([run], targets, hold_rounds)
    asked = metric.checked_targets([*targets, *({settings["stop.accuracy"]} - {""})])
    warnings += target_warnings(group_runs([run]), asked, hold_rounds)
    tables = [*([_cost_table(costs, metric, hold_rounds)] if len(costs) else []), _totals_table(run)]
    sections = [Section(f"{metric.title} and cost", accuracy, tables)]
    if usage.energy_j.any():
        charts = [fairness_chart(usage.energy_j)]
        try:
            charts.insert(0, cell_chart(run, usage))
        except (ValueError, OSError) as error:
            warnings.append(f"There is no map, since the fleet cannot be rebuilt: {error}")
        sections.append(Section("The cell and fairness", charts))
    if len(rows := fullest_round(run)):
        charts = [
            timeline_chart(rows, settings["allocation.deadline-s"] or None),
            bandwidth_chart(rows, settings["radio.bandwidth-mhz"] * 1e6),
        ]
        text = (
            f"Round {rows['round'].iloc[0]} has {counted(len(rows), 'participant')}, and no round has more."
        )
        sections.append(Section("One round", charts, text=text))
    else:
        warnings.append("No device took part in any round.")
    headlines = [
        (f"Final {metric.name}", metric.value_text(summary["accuracy"])),
        ("Energy", f"{number(summary['energy_j'])} J"),
        ("Time", f"{number(summary['time_s'])} s"),
        ("Rounds", f"{len(run.rounds):,}"),
        ("Updates aggregated", "{:,} of {:,}".format(*run.rounds[["aggregated", "participants"]].sum())),
        ("Jain's index of energy", f"{jain_index(usage.energy_j):.3f}" if usage.energy_j.any() else MISSING),
    ]
    return Page(run.name, lead, warnings, [*sections, setup], headlines)


def _cost_table(costs: pd.DataFrame, metric: Metric, hold_rounds: int) -> Table:
    caption = f"The cost up to {last_round(hold_rounds)} {metric.reaching} each {metric.name}."
    if not costs["reached"].all():
        caption += " Where the run never got there, > stands before all that it spent."
    records = costs.to_dict("records")
    touches = [touch_cells(row) for row in records]
    return Table(
        "cost-to-accuracy",
        caption + touch_caption(hold_rounds),
        ("Run", metric.title, "Held" if hold_rounds > 1 else "Reached", *COST_TITLES.values(), *touches[0]),
        "lrlrrr" + "r" * len(touches[0]),
        [
            (
                row["label"],
                metric.target_text(row["target"]),
                "yes" if row["reached"] else "no",
                *cost_cells(row),
                *touch.values(),
            )
            for row, touch in zip(records, touches, strict=True)
        ],
        costs,
    )


def _totals_table(run: Run) -> Table:
    sums = run.rounds.sum()
    exact = [
        ("Energy (J)", run.summary["energy_j"], sums["full_speed_energy_j"]),
        *(
            (f"{title} (J)", sums[f"{part}_energy_j"], float("nan"))
            for part, title in _ENERGY_TITLES.items()
            if sums[f"{part}_energy_j"]
        ),
        ("Time (s)", run.summary["time_s"], sums["full_speed_time_s"]),
    ]
    frame = pd.DataFrame(exact, columns=["quantity", "this_run", "full_speed"])
    frame["saving"] = 1 - frame["this_run"] / frame["full_speed"].where(frame["full_speed"] > 0)
    caption = "Totals, beside the same work at top frequency and power with the band split equally."
    if (gap := run.summary.get("largest_gap")) is not None:
        caption += f" The largest proven gap of an allocation from the optimum is {gap:.1e}."
    rows = [
        (title, number(spent), number(reference), MISSING if pd.isna(saving) else f"{saving:.1%}")
        for title, spent, reference, saving in frame.itertuples(index=False)
    ]
    return Table("totals", caption, ("Total", "This run", "At full speed", "Saving"), "lrrr", rows, frame)


def _settings_table(run: Run) -> Table:
    values, folder = dict(run.settings), run.folder.resolve()
    for key in ("fleet.file", "radio.trace", "fleet.hardware"):
        if values[key] and Path(values[key]).is_relative_to(folder):
            values[key] = Path(values[key]).relative_to(folder).as_posix()
    defaults = dict.fromkeys(values, "") | DEFAULTS
    rows = [
        (key, setting_text(values[key]), "" if values[key] == defaults[key] else setting_text(defaults[key]))
        for key in sorted(values, key=lambda key: values[key] == defaults[key])
    ]
    caption = "Every setting. Those that differ from their default come first."
    return text_table("settings", caption, ("Setting", "Value", "Default"), "lll", rows)


def _versions(run: Run) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run.summary.get("versions", {}).items())
    return f"Run with {versions}." if versions else ""
