"""`fl-sim reproduce`: every figure from a few draws, and the statistics behind the verdicts."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from allocator import Problem, solve
from fl_sim._base._errors import UserError
from fl_sim._cli._commands.reproduce import reproduce
from fl_sim._reproduce._claims import CLAIMS
from fl_sim._reproduce._experiments import EXPERIMENTS, chosen_experiments
from fl_sim._reproduce._measure import cell_seed, measure_draw
from fl_sim._reproduce._results import Results
from fl_sim._reproduce._run import write_results
from fl_sim._reproduce._verdicts import judge
from strategies import Fleet

DRAWS = 3
DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("figures")
    reproduce(draws=DRAWS, out=out, jobs=1)
    return out


@pytest.mark.parametrize("experiment", EXPERIMENTS, ids=lambda each: each.name)
def test_every_figure_has_its_files_and_none_beats_the_optimum(folder, experiment):
    assert (folder / f"{experiment.stem}.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / f"{experiment.stem}.pdf").read_bytes().startswith(b"%PDF")
    summary = pd.read_csv(folder / f"{experiment.stem}.csv")
    assert len(summary) == len(experiment.curves) * len(experiment.values)
    assert "optimal" in set(summary["method"])
    assert (summary["draws"] == DRAWS).all()
    assert (summary["excess_percent"] > -1e-6).all()


@pytest.mark.parametrize(
    ("stem", "group", "value", "changes"),
    [
        ("01-power", "w1 = 0.3", 10, {"p_max_w": 0.01, "energy_weight": 0.3}),
        ("02-frequency", "w1 = 0.5", 0.4, {"f_max_hz": 4e8}),
        ("03-devices", "w1 = 0.5", 20, {"devices": 20, "passes": 10 * 1250}),
        ("04-radius", "80 devices", 0.9, {"devices": 80, "radius_m": 900}),
        ("05-iterations", "50 rounds", 30, {"rounds": 50, "passes": 30 * 500}),
        ("06-samples", "w1 = 0.5", 100, {"passes": 10 * 100}),
        ("07-joint", "all", 200, {"p_max_w": 0.01, "energy_weight": 1, "deadline_s": 0.5}),
        ("08-scheme1", "T = 100 s", 12, {"energy_weight": 1, "deadline_s": 0.25}),
        ("10-frontier", "6.4 Mbit", 0.9, {"payload_bits": 6.4e6, "energy_weight": 0.9}),
        ("11-distance", "all", 251, {"payload_bits": 251e3}),
    ],
)
def test_a_point_equals_its_problems_solved_directly(folder, stem, group, value, changes):
    def total_j(seed, devices=50, radius_m=250, passes=5000, rounds=400, payload_bits=28.1e3, **fields):
        fleet = Fleet.random(devices, seed=seed, radius_m=radius_m)
        cycles = passes * fleet.cycles_per_sample
        problem = Problem(gain=fleet.gain, cycles=cycles, payload_bits=payload_bits, **fields)
        return rounds * solve(problem, "zhou2022").energy_j

    energies_j = [total_j(cell_seed(0, draw), **changes) for draw in range(DRAWS)]
    row = pd.read_csv(folder / f"{stem}.csv", index_col=[0, 1, 2]).loc[group, "zhou2022", value]
    assert row["energy_j"] == pytest.approx(np.mean(energies_j))
    interval = stats.ttest_1samp(energies_j, 0).confidence_interval()
    assert (row["energy_j_low"], row["energy_j_high"]) == pytest.approx(tuple(interval))


def test_every_claim_is_judged_and_documented(folder):
    for page in (folder / "claims.md", DOCS / "paper.md"):
        lines = page.read_text(encoding="utf-8").splitlines()
        for claim in CLAIMS:
            assert sum(f"| {claim.statement} |" in line and line.endswith("** |") for line in lines) == 1


def test_workers_change_nothing_and_load_no_torch(folder, tmp_path):
    script = (
        "import sys, pathlib; from fl_sim._cli._commands.reproduce import reproduce;"
        "assert 'numpy' not in sys.modules;"
        f"reproduce(['11'], draws={DRAWS}, out=pathlib.Path(sys.argv[1]), jobs=2);"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, capture_output=True)
    for name in ("11-distance-draws.csv", "11-distance.png"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def joint_results(draws, lost):
    """Figure 7, with comm-only made infeasible at 60 s on the draws in `lost`."""
    (experiment,) = chosen_experiments(["joint"])
    rows = [row for draw in range(draws) for row in measure_draw([experiment], 0, draw)[0]]
    for row in rows:
        if row["draw"] in lost and (row["method"], row["completion_s"]) == ("comm-only", 60):
            row.update(feasible=False, energy_j=np.nan)
    return Results.from_rows(experiment, rows)


def test_a_draw_that_one_method_cannot_meet_is_counted_and_left_out_for_all():
    results = joint_results(3, lost={1})
    summary = results.summary().set_index(["method", "completion_s"])
    assert summary["infeasible_draws"].sum() == summary.loc[("comm-only", 60), "infeasible_draws"] == 1
    assert (summary["averaged_draws"] == 2).all()
    energies_j = results.table.query("method == 'optimal' and completion_s == 400")["energy_j"].to_numpy()
    assert summary.loc[("optimal", 400), "energy_j"] == pytest.approx(energies_j[[0, 2]].mean())
    assert np.isnan(results.draws("energy_j")[:, 1]).all()


def test_a_deadline_that_no_method_meets_is_recorded():
    experiment = replace(chosen_experiments(["joint"])[0], values=(10, 400))
    table = pd.DataFrame(measure_draw([experiment], 0, 0)[0])
    assert (table["feasible"] == (table["completion_s"] == 400)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lost", [set(), {0}])
def test_one_draw_or_none_decides_nothing(tmp_path, lost):
    write_results([joint_results(1, lost)], tmp_path, 1, 0)
    assert set((tmp_path / "claims.md").read_text(encoding="utf-8").split("**")[1::2]) == {"undecided"}


def test_verdicts_follow_the_paired_t_test():
    rng = np.random.default_rng(0)
    base = rng.uniform(10, 1000, 12)
    for shift in np.linspace(-1.5, 1.5, 40):
        other = base + shift + rng.normal(size=12)
        test = stats.ttest_rel(other, base)
        expected = "undecided" if test.pvalue > 0.05 else "holds" if test.statistic > 0 else "fails"
        assert judge((base, other)).word == expected
    assert judge((base, base * (1 + 1e-12))).word == "fails"
    assert judge((base, np.array([base + 1, base - 1]))).word == "holds in part"


def test_figures_are_chosen_by_number_or_name():
    assert [each.number for each in chosen_experiments(["Frontier", "07", "7", "01-power"])] == [1, 7, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"figures": ["12"]}, "no figure '12'.*11 distance"),
        ({"draws": 0}, "--draws"),
        ({"seed": -1}, "--seed"),
        ({"jobs": 0}, "--jobs"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        reproduce(out=tmp_path / "new", **arguments)
    assert not (tmp_path / "new").exists()


def test_earlier_output_is_never_overwritten(folder):
    with pytest.raises(UserError, match="exists"):
        reproduce(["1"], draws=1, out=folder)
