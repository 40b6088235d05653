"""What each figure varies, which methods it compares and what it shows.

The paper's text gives few of its axes' ranges. Ours cover every value that it mentions.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fl_sim._base._errors import UserError

ZHOU = "zhou2022"
FROM_FULL_BAND = "zhou2022 from B/N"
FROM_HALF_BAND = "zhou2022 from B/2N"
OPTIMAL = "optimal"
STARTS = {FROM_FULL_BAND: "full-band", FROM_HALF_BAND: "half-band"}

# Each maps a curve's label to the settings that it stands for.
Groups = Mapping[str, Mapping[str, Any]]
WEIGHTS: Groups = {f"w1 = {w}": {"energy_weight": w} for w in (0.9, 0.7, 0.5, 0.3, 0.1)}
FLEETS: Groups = {f"{n} devices": {"devices": n} for n in (20, 50, 80)}
ROUNDS: Groups = {f"{n} rounds": {"rounds": n} for n in (50, 100, 200, 300, 400)}
DEADLINES: Groups = {f"T = {s} s": {"completion_s": s} for s in (80, 100, 150)}
POWERS: Groups = {f"p_max = {p} dBm": {"p_max_dbm": p} for p in (12, 8, 5)}
UPLOADS: Groups = {
    "28.1 kbit": {"payload_kbit": 28.1},
    "251 kbit": {"payload_kbit": 251},
    "6.4 Mbit": {"payload_kbit": 6400},
}
ALL = "all"
BENCHMARK = "benchmark"


@dataclass(frozen=True)
class Curve:
    method: str
    group: str
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Panel:
    """One measure against the experiment's variable, or against the measure `x`."""

    y: str
    y_scale: str = "log"
    x: str | None = None
    x_scale: str = "linear"
    x_label: str | None = None
    x_max: float = float("inf")


@dataclass(frozen=True)
class Experiment:
    """`variable` is a field of Setting, or "iteration". With `row_per_group`, groups get their own axes."""

    number: int
    name: str
    variable: str
    values: Sequence[float]
    curves: Sequence[Curve]
    panels: Sequence[Panel] = (Panel("energy_j"), Panel("time_s"))
    settings: Mapping[str, Any] = field(default_factory=dict)
    row_per_group: bool = False
    note: str = ""

    @property
    def stem(self) -> str:
        return f"{self.number:02}-{self.name}"


def _curves(groups: Groups, methods: Sequence[str] = (ZHOU, OPTIMAL)) -> list[Curve]:
    return [Curve(method, group, settings) for group, settings in groups.items() for method in methods]


_POWERS_DBM = range(5, 13)
_INFEASIBLE = Panel("infeasible_draws", "linear")

EXPERIMENTS = (
    Experiment(
        1, "power", "p_max_dbm", _POWERS_DBM, [*_curves(WEIGHTS), Curve("random-frequency", BENCHMARK, {})]
    ),
    Experiment(
        2,
        "frequency",
        "f_max_ghz",
        [step / 5 for step in range(1, 11)],
        [*_curves(WEIGHTS), Curve("random-power", BENCHMARK, {})],
    ),
    Experiment(
        3, "devices", "devices", range(20, 81, 10), _curves(WEIGHTS), settings={"total_samples": 25_000}
    ),
    Experiment(4, "radius", "radius_km", [step / 10 for step in range(1, 16, 2)], _curves(FLEETS)),
    Experiment(5, "iterations", "local_iterations", range(10, 111, 20), _curves(ROUNDS)),
    Experiment(6, "samples", "samples", (100, 250, 500, 750, 1000, 1500), _curves(WEIGHTS)),
    Experiment(
        7,
        "joint",
        "completion_s",
        (60, 80, 100, 125, 150, 200, 300, 400),
        _curves({ALL: {}}, (ZHOU, "comm-only", "comp-only", OPTIMAL)),
        (
            Panel("energy_j"),
            Panel("excess_percent", "symlog"),
            Panel("upload_percent", "linear"),
            _INFEASIBLE,
        ),
        {"p_max_dbm": 10, "energy_weight": 1.0},
    ),
    Experiment(
        8,
        "scheme1",
        "p_max_dbm",
        _POWERS_DBM,
        _curves(DEADLINES, (ZHOU, FROM_HALF_BAND, "yang2021", OPTIMAL)),
        (Panel("energy_j", "linear"), _INFEASIBLE),
        {"energy_weight": 1.0},
        row_per_group=True,
    ),
    Experiment(
        9,
        "convergence",
        "iteration",
        range(31),
        _curves(POWERS, (FROM_HALF_BAND, OPTIMAL)),
        (
            Panel("residual", x_label="Step of Algorithm 1, in its first call"),
            Panel("excess_percent", "symlog", x_label="Iteration of Algorithm 2", x_max=4),
        ),
    ),
    Experiment(
        10,
        "frontier",
        "energy_weight",
        (0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99),
        _curves(UPLOADS),
        (Panel("energy_j", x="time_s", x_scale="log"),),
        note="Along a curve, $w_1$ runs from 0.01 (top left) to 0.99.",
    ),
    Experiment(
        11,
        "distance",
        "payload_kbit",
        (10, 28.1, 100, 251, 1000, 2500, 6400, 25_000),
        _curves({ALL: {}}, (ZHOU, FROM_FULL_BAND, FROM_HALF_BAND, OPTIMAL)),
        (Panel("excess_percent", "symlog", x_scale="log"),),
    ),
)


def chosen_experiments(figures: Iterable[str]) -> list[Experiment]:
    """The experiments with these names or numbers, in order, or all of them if none is named."""
    known = {key: each.number for each in EXPERIMENTS for key in (str(each.number), each.name, each.stem)}
    numbers = set()
    for figure in figures:
        key = figure.strip().lower()
        number = known.get(key, known.get(key.lstrip("0")))
        if number is None:
            choices = ", ".join(f"{each.number} {each.name}" for each in EXPERIMENTS)
            raise UserError(f"There is no figure {figure!r}. Give a number or a name: {choices}.")
        numbers.add(number)
    return [each for each in EXPERIMENTS if each.number in numbers or not numbers]
