"""A tuning's report. Every energy and time in it is from the fresh seeds and the test set."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from allocator._internal import Floats
from fl_sim._analysis._groups import setting_text
from fl_sim._base._intervals import half_width
from fl_sim._base._plot_style import COLOURS
from fl_sim._report._charts._cost_charts import cost_title, on_frontier
from fl_sim._report._charts._drawing import cost_axis, legend_below, wrapped
from fl_sim._report._content import Chart, Page, Section, Table
from fl_sim._report._tables import text_table
from fl_sim._report._wording import COST_TITLES, MISSING, counted, lower_bound, number
from fl_sim._tune._axes import WEIGHT
from fl_sim._tune._best import cautions, cost_text, verdict
from fl_sim._tune._confirm import START, Confirmation
from fl_sim._tune._pricing import Candidate
from fl_sim._tune._task import VALIDATION, Task
from fl_sim._tune._tuning import Tuning

_PICK = "The chosen settings"
_COSTS = ("energy_j", "time_s")
_INTERVALS = (
    "Means ± half of Student's 95% interval. > marks a lower bound, where a run missed the target or was "
    "stopped for taking far longer than the chosen settings."
)


def tuning_page(task: Task, tuning: Tuning, elapsed_s: float) -> Page:
    confirmation = tuning.confirmation
    pick = confirmation.pick
    sections = [Section("The chosen settings", tables=[choices_table(task, pick), _seeds_table(task, pick)])]
    if confirmation.weights:
        sections.append(_frontier_section(task, confirmation))
    if confirmation.contributions:
        sections.append(_contribution_section(confirmation))
    sections.append(Section("How they were found", text=_method(task, tuning, elapsed_s)))
    headlines = [("Held on", f"{pick.held} of {counted(len(pick.results), 'seed')}")]
    headlines += [(title, cost_text(pick, field)) for field, title in COST_TITLES.items()]
    lead = f"The goal is {task.goal_text}, on {task.start['data.name']}. {verdict(task, tuning)}"
    return Page(f"Tuning of {task.name}", lead, cautions(task, tuning), sections, headlines)


def choices_table(task: Task, pick: Candidate) -> Table:
    ranges = {axis.key: str(axis) for axis in task.axes}
    rows = []
    for key in sorted(pick.choice, key=lambda key: [*ranges, key].index(key)):
        rows.append((key, setting_text(pick.choice[key]), task.start_text(key), ranges.get(key, "")))
    caption = "The settings that were searched, and those that switch them on. best.toml has them all."
    return text_table("choices", caption, ("Setting", "Chosen", "Start", "Range"), "llll", rows)


def trials_text(tuning: Tuning) -> str:
    fates = Counter("stopped" if trial.fate == "missed" else trial.fate for trial in tuning.trials)
    words = {"held": "held the target on every seed", "stopped": "fell behind and were stopped"}
    parts = [f"{count:,} {words.get(fate, fate)}" for fate, count in fates.most_common()]
    return f"{counted(len(tuning.trials), 'trial')}: {', '.join(parts)}."


def _seeds_table(task: Task, pick: Candidate) -> Table:
    exact = [
        (seed, r.status, r.rounds, r.energy_j, r.time_s, r.best, r.folder)
        for seed, r in zip(task.fresh_seeds, pick.results, strict=True)
    ]
    rows = [
        (
            str(seed),
            status,
            f"{rounds:,}",
            number(j),
            number(s),
            MISSING if best is None else task.metric.value_text(best),
        )
        for seed, status, rounds, j, s, best, _ in exact
    ]
    return Table(
        "confirmation",
        "Each fresh seed, with the test set. A run that missed counts all that it spent.",
        ("Seed", "Outcome", "Rounds", "Energy (J)", "Time (s)", f"{task.metric.title} held"),
        "rlrrrr",
        rows,
        pd.DataFrame(exact, columns=["seed", "status", "rounds", *_COSTS, "accuracy_held", "folder"]),
    )


def _figures(pick: Candidate, others: Mapping[str, Candidate]) -> pd.DataFrame:
    """The pick first. Means are NaN where a seed missed, and ratios are then lower bounds."""
    rows = []
    for label, candidate in {_PICK: pick, **others}.items():
        count = len(candidate.results)
        row: dict[str, object] = {
            "label": label,
            "runs": count,
            "held": candidate.held,
        }
        for cost in _COSTS:
            mean, own = getattr(candidate, cost), getattr(pick, cost)
            is_held = candidate.held == count
            row[cost] = mean if is_held else math.nan
            row[f"{cost}_ci95"] = half_width(candidate.spread(cost), count) if is_held else math.nan
            row[f"{cost}_at_least"] = math.nan if is_held else mean
            row[f"{cost}_ratio"] = mean / own if own and pick.held == count else math.nan
        rows.append(row)
    return pd.DataFrame(rows)


def _cost_table(
    name: str, caption: str, first: str, pick: Candidate, others: Mapping[str, Candidate]
) -> Table:
    exact = _figures(pick, others)
    rows = []
    for row, candidate in zip(exact.to_dict("records"), (pick, *others.values()), strict=True):
        ratio = number if row["held"] == row["runs"] else lower_bound
        ratios = [MISSING if math.isnan(row[f"{c}_ratio"]) else ratio(row[f"{c}_ratio"]) for c in _COSTS]
        is_failed = any(result.status == "failed" for result in candidate.results)
        held = "cannot run" if is_failed else f"{row['held']} of {row['runs']}"
        rows.append((row["label"], held, *(cost_text(candidate, field) for field in COST_TITLES), *ratios))
    header = (first, "Held", *COST_TITLES.values(), "Energy ratio", "Time ratio")
    return Table(name, f"{caption} {_INTERVALS}", header, "lrrrrrr", rows, exact)


def _frontier_section(task: Task, confirmation: Confirmation) -> Section:
    pick = confirmation.paired_with(next(iter(confirmation.weights.values())))
    seeds = counted(len(pick.results), "fresh seed")
    caption = f"The chosen training at other weights, on {seeds}."
    table = _cost_table("frontier", caption, WEIGHT, pick, confirmation.weights)
    goal = task.metric.goal(task.goal.target, task.goal.hold_rounds)
    caption = (
        f"Energy against time to {goal}, as means over {seeds}. The frontier passes through the points that "
        "no other beats in both. Numbers give the energy weight."
    )
    points = table.exact
    if start := confirmation.start:
        points = pd.concat([points, _figures(start, {}).assign(label=START)], ignore_index=True)
        caption += f" The starting settings ran on {len(start.results)} of the seeds."
    if points["energy_j"].isna().any():
        caption += " Settings that missed the target on a seed are left out."
    points = points.dropna(subset=list(_COSTS))
    chart = Chart("frontier", caption, partial(_draw_frontier, points, goal, task.goal.within_s))
    return Section("Energy against time", [chart] if len(points) else [], [table])


def _contribution_section(confirmation: Confirmation) -> Section:
    others = confirmation.contributions
    pick = confirmation.paired_with(others[START])
    text = (
        "Each row undoes one choice, and keeps the others. The choices depend on each other, as the learning "
        "rate does on the batch size, so their ratios do not multiply to the whole saving. The full-speed "
        "row has the chosen training with no allocator."
    )
    caption = f"Ratios are to the chosen settings, on the first {counted(len(pick.results), 'fresh seed')}."
    table = _cost_table("contributions", caption, "With", pick, others)
    chart = Chart(
        "contributions",
        "The cost with one choice undone, over that of the chosen settings. A triangle is a lower bound.",
        partial(_draw_contributions, table.exact.iloc[1:]),
    )
    return Section("What each choice contributed", [chart], [table], text)


def _method(task: Task, tuning: Tuning, elapsed_s: float) -> str:
    def span(seeds: range) -> str:
        return f"{seeds[0]} to {seeds[-1]}"

    sampler = "Random search" if task.sampler == "random" else f"Optuna's {task.sampler.upper()} sampler"
    text = (
        f"{sampler} proposed {trials_text(tuning)} They ran on the seeds {span(task.search_seeds)}, and were "
        f"scored on {task.for_validation[VALIDATION]:,} training samples that no device held. "
    )
    if tuning.had_final:
        seeds = task.final_seeds(len(tuning.validated.results))
        text += f"The best trials were then compared on the seeds {span(seeds)}, in the same way. "
    return (
        f"{text}The test set and the fresh seeds, {span(task.fresh_seeds)}, had no part in the choice. "
        f"The tuning took {elapsed_s / 60:.1f} minutes."
    )


def _draw_frontier(points: pd.DataFrame, goal: str, within_s: float | None, figure: Figure) -> None:
    figure.set_figheight(2.5)
    axes = figure.subplots()
    cost_axis(axes, "x", points["time_s"], ends=[within_s or math.nan], margin=0.1)
    cost_axis(axes, "y", points["energy_j"], margin=0.1)
    axes.set(xlabel=cost_title("time_s", goal), ylabel=cost_title("energy_j", goal, 26))
    best = points[on_frontier(points)].sort_values("time_s")
    (frontier,) = axes.plot(best["time_s"], best["energy_j"], color="0.82", linewidth=3, zorder=1)
    entries = [(frontier, "Frontier")]
    weights = points[~points["label"].isin([START, _PICK])]
    for rows, label, marker, colour, size in (
        (weights, "Other energy weights", "o", COLOURS[0], 3.5),
        (points[points["label"] == START], START, "s", COLOURS[2], 4.5),
        (points[points["label"] == _PICK], _PICK, "*", COLOURS[1], 9),
    ):
        if len(rows):
            (handle,) = axes.plot(rows["time_s"], rows["energy_j"], marker, color=colour, markersize=size)
            entries.append((handle, label))
    to_axes = axes.transScale + axes.transLimits
    taken: list[Floats] = []
    for row in weights.itertuples():
        place = to_axes.transform((row.time_s, row.energy_j))
        if place[0] < 0.85 and all((np.abs(place - other) > (0.17, 0.06)).any() for other in taken):
            taken.append(place)
            point = row.time_s, row.energy_j
            axes.annotate(row.label, point, (3, 3), textcoords="offset points", size=6)
    if within_s and within_s <= axes.get_xlim()[1]:
        entries.append((axes.axvline(within_s, color="0.3", linestyle=":", linewidth=0.8), "The time limit"))
    legend_below(figure, entries)


def _draw_contributions(rows: pd.DataFrame, figure: Figure) -> None:
    places, is_held = np.arange(len(rows)), (rows["held"] == rows["runs"]).to_numpy()
    figure.set_figheight(0.6 + 0.25 * len(rows))
    panels = figure.subplots(1, 2, sharey=True)
    panels[0].set_yticks(places, [wrapped(label, 28, 3) for label in rows["label"]], size=6)
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    for axes, cost, title in zip(panels, _COSTS, ("Energy ratio", "Time ratio"), strict=True):
        ratios = rows[f"{cost}_ratio"].where(lambda ratio: ratio > 0).to_numpy()
        cost_axis(axes, "x", [1.0, *ratios], most_ticks=3, margin=0.1)
        axes.axvline(1.0, color="0.3", linewidth=0.8)
        axes.hlines(places, 1.0, ratios, color=COLOURS[0], linewidth=0.9)
        axes.plot(ratios[is_held], places[is_held], "o", color=COLOURS[0])
        axes.plot(ratios[~is_held], places[~is_held], ">", color=COLOURS[1], mfc="white", ms=4.5)
        axes.set_xlabel(title, fontsize=7)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
