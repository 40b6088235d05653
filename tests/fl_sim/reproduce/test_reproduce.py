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
from fl_sim._reproduce._verdicts import Verdict, judge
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


def direct_energies_j(
    method, options, devices=50, radius_m=250, passes=5000, rounds=400, payload_bits=28.1e3, **fields
):
    fleets = [Fleet.random(devices, seed=cell_seed(0, draw), radius_m=radius_m) for draw in range(DRAWS)]
    problems = [
        Problem(gain=fleet.gain, cycles=passes * fleet.cycles_per_sample, payload_bits=payload_bits, **fields)
        for fleet in fleets
    ]
    return [rounds * solve(problem, method, **options).energy_j for problem in problems]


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
        (
            "10-frontier",
            "6.4 Mbit",
            0.9,
            {"payload_bits": 32 * 199_210, "passes": 5000 * 879_200 / 31_360, "energy_weight": 0.9},
        ),
        ("11-distance", "all", 251, {"payload_bits": 251e3}),
    ],
)
def test_a_point_equals_its_problems_solved_directly(folder, stem, group, value, changes):
    energies_j = direct_energies_j("zhou2022", {}, **changes)
    row = pd.read_csv(folder / f"{stem}.csv", index_col=[0, 1, 2]).loc[group, "zhou2022", value]
    assert row["energy_j"] == pytest.approx(np.mean(energies_j))
    interval = stats.ttest_1samp(energies_j, 0).confidence_interval()
    assert (row["energy_j_low"], row["energy_j_high"]) == pytest.approx(tuple(interval))


AT_200_S = {"p_max_w": 0.01, "energy_weight": 1, "deadline_s": 0.5}


@pytest.mark.parametrize(
    ("stem", "point", "start", "changes"),
    [
        ("01-power", ("w1 = 0.9", "zhou2022 from B/N", 12), "full-band", {"energy_weight": 0.9}),
        ("07-joint", ("all", "zhou2022 from B/2N", 200), "half-band", AT_200_S),
        ("07-joint", ("all", "comm-only", 200), "half-band", AT_200_S),
        ("07-joint", ("all", "comp-only", 200), "half-band", AT_200_S),
        ("12-full-band", ("all", "comm-only from B/N", 200), "full-band", AT_200_S),
        ("12-full-band", ("all", "comp-only from p_max/2 and B/N", 200), (0.005, 4e5), AT_200_S),
        ("12-full-band", ("all", "comp-only from p_max/2 and B/2N", 200), (0.005, 2e5), AT_200_S),
        (
            "13-models",
            ("logistic, 80 samples", "zhou2022 from B/N", 0.5),
            "full-band",
            {"passes": 800, "payload_bits": 32 * 7850},
        ),
        (
            "14-wide-cell",
            ("radius 500 m", "zhou2022 from B/N", 50),
            "full-band",
            {"radius_m": 500, "energy_weight": 0.1},
        ),
        (
            "15-high-power",
            ("all", "zhou2022 from B/2N", 20),
            "half-band",
            {"p_max_w": 0.1, "energy_weight": 1, "deadline_s": 0.375},
        ),
    ],
)
def test_a_curve_has_the_start_that_its_figure_names(folder, stem, point, start, changes):
    energies_j = direct_energies_j(point[1].split()[0], {"start": start}, **changes)
    row = pd.read_csv(folder / f"{stem}.csv", index_col=[0, 1, 2]).loc[point]
    assert row["energy_j"] == pytest.approx(np.mean(energies_j))


def test_from_the_full_band_the_algorithm_is_computation_only(folder):
    energies_j = pd.read_csv(folder / "12-full-band-draws.csv").groupby("method")["energy_j"].apply(list)
    assert energies_j["zhou2022 from B/N"] == pytest.approx(energies_j["comp-only from B/N"], rel=1e-9)


@pytest.mark.parametrize(
    ("statement", "word"),
    [
        ("The algorithm uses less energy than Scheme 1", "not testable"),
        ("Its lead over Scheme 1 grows as the deadline tightens", "not testable"),
        ("The lowest curve of time, w1 = 0.1, rises slightly instead", "not reproduced at our reading"),
        (
            "At every other weight and f_max the algorithm is faster than the benchmark",
            "not reproduced at our reading",
        ),
        ("From B/2N, communication only uses less energy than computation only", "fails"),
        ("From B/2N, joint optimisation uses less energy than computation only", "holds"),
        ("From B/N, joint optimisation uses less energy than computation only", "fails"),
        ("Computation only uses less energy with B/2N than with B/N", "fails"),
    ],
)
def test_clear_verdicts_need_few_draws(folder, statement, word):
    for page in (folder / "claims.md", DOCS / "paper.md"):
        (line,) = (
            line for line in page.read_text(encoding="utf-8").splitlines() if f"| {statement} |" in line
        )
        assert line.endswith(f"| **{word}** |")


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


def test_one_weight_against_a_claim_makes_it_fail():
    base = np.linspace(10, 20, 6)
    unclear = base + np.resize([1, -1], 6)
    assert judge((base, np.array([base + 1] * 5))).word == "holds"
    assert judge((base, np.array([base + 1] * 4 + [unclear]))).word == "undecided"
    assert judge((base, np.array([base + 1] * 4 + [base - 1]))).word == "fails"
    assert judge((base, base + 1), (base, unclear), (base, base - 1)).word == "fails"


def test_only_a_failure_is_put_down_to_our_reading():
    (claim,) = (claim for claim in CLAIMS if claim.statement.startswith("At 150 s"))
    verdicts = (Verdict(1, 0, 0), Verdict(0, 0, 1), Verdict(0, 1, 0))
    assert list(map(claim.word, verdicts)) == ["holds", "undecided", "not reproduced at our reading"]


def test_figures_are_chosen_by_number_or_name():
    assert [each.number for each in chosen_experiments(["Frontier", "07", "7", "01-power"])] == [1, 7, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"figures": ["17"]}, "no figure '17'.*11 distance"),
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
