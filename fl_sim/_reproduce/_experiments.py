"""What each figure varies, which methods it compares and what it shows.

The paper's text gives few of its axes' ranges. Ours cover every value that it mentions.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fl_sim._base._errors import UserError
from fl_sim._reproduce._starts import (
    EQUAL_UPLOADS,
    FULL_BAND,
    HALF_BAND,
    HALF_POWER_FULL_BAND,
    HALF_POWER_HALF_BAND,
    started,
)

# With no start named, zhou2022 takes the better of B/N and B/2N, and the other schemes take B/2N.
ZHOU = "zhou2022"
COMM_ONLY = "comm-only"
COMP_ONLY = "comp-only"
OPTIMAL = "optimal"
FROM_FULL_BAND = started(ZHOU, FULL_BAND)
FROM_HALF_BAND = started(ZHOU, HALF_BAND)
FROM_EACH_START = (FROM_FULL_BAND, FROM_HALF_BAND, started(ZHOU, EQUAL_UPLOADS))

# Each maps a curve's label to the settings that it stands for.
Groups = Mapping[str, Mapping[str, Any]]
WEIGHTS: Groups = {f"w1 = {w}": {"energy_weight": w} for w in (0.9, 0.7, 0.5, 0.3, 0.1)}
FLEETS: Groups = {f"{n} devices": {"devices": n} for n in (20, 50, 80)}
ROUNDS: Groups = {f"{n} rounds": {"rounds": n} for n in (50, 100, 200, 300, 400)}
DEADLINES: Groups = {f"T = {s} s": {"completion_s": s} for s in (80, 100, 150)}
POWERS: Groups = {f"p_max = {p} dBm": {"p_max_dbm": p} for p in (12, 8, 5)}
# The built-in models on MNIST, with 32 bits per weight. They are written out since counting them needs torch.
MODELS: Groups = {
    "logistic": {"payload_kbit": 251.2, "flops_per_sample": 31_360},
    "mlp": {"payload_kbit": 6374.72, "flops_per_sample": 879_200},
    "cnn": {"payload_kbit": 191.808, "flops_per_sample": 1_704_960},
}
# The last is that of a default run, on mnist-sample.
WORKLOADS: Groups = {
    "the paper's": {},
    **MODELS,
    "logistic, 80 samples": {**MODELS["logistic"], "samples": 80},
}
UPLOADS: Groups = {"28.1 kbit": {}, "251 kbit": MODELS["logistic"], "6.4 Mbit": MODELS["mlp"]}
RADII: Groups = {f"radius {m} m": {"radius_km": m / 1e3} for m in (250, 500)}
ALL = "all"
BENCHMARK = "benchmark"


@dataclass(frozen=True)
class Curve:
    """One that is not drawn is still in the CSV files."""

    method: str
    group: str
    settings: Mapping[str, Any]
    is_drawn: bool = True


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

    @property
    def drawn_curves(self) -> list[Curve]:
        return [curve for curve in self.curves if curve.is_drawn]

    @property
    def algorithm(self) -> str:
        """The paper's algorithm, from the start that this experiment's claims are about."""
        return self.drawn_curves[0].method


def _curves(
    groups: Groups, methods: Sequence[str] = (ZHOU, OPTIMAL), undrawn: Sequence[str] = ()
) -> list[Curve]:
    return [
        Curve(method, group, settings, method in methods)
        for group, settings in groups.items()
        for method in (*undrawn, *methods)
    ]


_POWERS_DBM = range(5, 13)
_FREQUENCIES_GHZ = [step / 5 for step in range(1, 11)]
_DEVICES = range(20, 81, 10)
_SHARED_SAMPLES = {"total_samples": 25_000}
_COMPLETIONS_S = (60, 80, 100, 125, 150, 200, 300, 400)
_JOINT_SETTINGS = {"p_max_dbm": 10, "energy_weight": 1.0}
_INFEASIBLE = Panel("infeasible_draws", "linear")
_EXCESS = Panel("excess_percent", "symlog")
# The benchmarks split the band equally, so the algorithm starts there too.
_BESIDE_BENCHMARK = _curves(WEIGHTS, (FROM_FULL_BAND, OPTIMAL), undrawn=[ZHOU])
_BETTER_START = "zhou2022 takes the better of the starts B/N and B/2N."

EXPERIMENTS = (
    Experiment(
        1, "power", "p_max_dbm", _POWERS_DBM, [*_BESIDE_BENCHMARK, Curve("random-frequency", BENCHMARK, {})]
    ),
    Experiment(
        2,
        "frequency",
        "f_max_ghz",
        _FREQUENCIES_GHZ,
        [*_BESIDE_BENCHMARK, Curve("random-power", BENCHMARK, {})],
    ),
    Experiment(
        3, "devices", "devices", _DEVICES, _curves(WEIGHTS), settings=_SHARED_SAMPLES, note=_BETTER_START
    ),
    Experiment(
        4, "radius", "radius_km", [step / 10 for step in range(1, 16, 2)], _curves(FLEETS), note=_BETTER_START
    ),
    Experiment(5, "iterations", "local_iterations", range(10, 111, 20), _curves(ROUNDS), note=_BETTER_START),
    Experiment(
        6, "samples", "samples", (100, 250, 500, 750, 1000, 1500), _curves(WEIGHTS), note=_BETTER_START
    ),
    Experiment(
        7,
        "joint",
        "completion_s",
        _COMPLETIONS_S,
        _curves({ALL: {}}, (FROM_HALF_BAND, COMM_ONLY, COMP_ONLY, OPTIMAL), undrawn=[ZHOU]),
        (Panel("energy_j"), _EXCESS, Panel("upload_percent", "linear"), _INFEASIBLE),
        _JOINT_SETTINGS,
        note="All three schemes start from B/2N.",
    ),
    Experiment(
        8,
        "scheme1",
        "p_max_dbm",
        _POWERS_DBM,
        _curves(DEADLINES, (FROM_HALF_BAND, "yang2021", OPTIMAL), undrawn=[ZHOU]),
        (
            Panel("energy_j", "linear", x_label=r"$p_\mathrm{max}$ (dBm)"),
            replace(_INFEASIBLE, x_label=r"$p_\mathrm{max}$ (dBm)"),
        ),
        {"energy_weight": 1.0},
        row_per_group=True,
        note="Both start from B/2N. yang2021 is not the original Scheme 1.",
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
        note="The paper's workload, logistic and mlp, each with its own cycles.\n"
        f"Along a curve, $w_1$ runs from 0.01 (top left) to 0.99.\n{_BETTER_START}",
    ),
    Experiment(
        11,
        "distance",
        "payload_kbit",
        (10, 28.1, 100, 251, 1000, 2500, 6400, 25_000),
        _curves({ALL: {}}, (*FROM_EACH_START, OPTIMAL), undrawn=[ZHOU]),
        (replace(_EXCESS, x_scale="log"),),
        note="Only the upload grows. The cycles stay the paper's.",
    ),
    Experiment(
        12,
        "full-band",
        "completion_s",
        _COMPLETIONS_S,
        _curves(
            {ALL: {}},
            (*(started(method, FULL_BAND) for method in (ZHOU, COMM_ONLY, COMP_ONLY)), OPTIMAL),
            undrawn=[
                started(COMP_ONLY, start) for start in (HALF_BAND, HALF_POWER_FULL_BAND, HALF_POWER_HALF_BAND)
            ],
        ),
        (Panel("energy_j"), _EXCESS, _INFEASIBLE),
        _JOINT_SETTINGS,
    ),
    Experiment(
        13,
        "models",
        "energy_weight",
        (0.1, 0.3, 0.5, 0.7, 0.9),
        _curves(WORKLOADS, (*FROM_EACH_START, OPTIMAL)),
        (Panel("excess_percent", "linear"),),
        row_per_group=True,
    ),
    Experiment(
        14,
        "wide-cell",
        "devices",
        _DEVICES,
        _curves(RADII, (FROM_FULL_BAND, OPTIMAL)),
        (Panel("time_s", "linear"),),
        {**_SHARED_SAMPLES, "energy_weight": 0.1},
        note="$w_1$ is 0.1.",
    ),
    Experiment(
        15,
        "high-power",
        "p_max_dbm",
        range(6, 31, 2),
        _curves({ALL: {}}, (FROM_HALF_BAND, OPTIMAL)),
        (Panel("energy_j", "linear"),),
        {"energy_weight": 1.0, "completion_s": 150},
        note="The training has 150 s, and $w_1$ is 1.",
    ),
    Experiment(
        16,
        "wide-frequency",
        "f_max_ghz",
        _FREQUENCIES_GHZ,
        [*_curves(WEIGHTS, (FROM_FULL_BAND, OPTIMAL)), Curve("random-power", BENCHMARK, {})],
        (Panel("time_s"),),
        RADII["radius 500 m"],
        note="The radius is 500 m.",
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
