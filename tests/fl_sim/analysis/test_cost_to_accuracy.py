import math

import pytest

from fl_sim import cost_to_accuracy, load_run
from fl_sim._base._errors import UserError
from tests.fl_sim.stored_runs import store_run

# Student's t at 97.5% has closed forms for one and two degrees of freedom.
T_1 = math.tan(0.475 * math.pi)
T_2 = 0.95 * math.sqrt(2 / (1 - 0.95**2))


@pytest.fixture
def run(tmp_path_factory):
    return lambda *given, **options: load_run(
        store_run(tmp_path_factory.mktemp("r") / "a", *given, **options)
    )


def test_means_and_intervals_are_those_of_the_first_crossing(run):
    histories = ([0.9, 0.1, 0.95], [0.5, 0.92], [0.1, 0.2, 0.3, 0.4, 0.899, 0.9])
    runs = [run(history, {"seed": seed}) for seed, history in enumerate(histories)]
    (row,) = cost_to_accuracy(runs, [0.9]).to_dict("records")
    # Rounds 1, 2 and 6 have mean 3 and variance 7. A round costs 4 J and 2 s.
    reach = T_2 * math.sqrt(7 / 3)
    assert (row["runs"], row["reached"], row["rounds"], row["energy_j"], row["time_s"]) == (3, 3, 3, 12, 6)
    assert [row["rounds_ci95"], row["energy_j_ci95"], row["time_s_ci95"]] == pytest.approx(
        [reach, 4 * reach, 2 * reach]
    )
    assert math.isnan(row["energy_j_at_least"])


def test_one_seed_has_no_interval(run):
    table = cost_to_accuracy([run()], [0.8])
    assert table["energy_j"].tolist() == [8.0]
    assert table.filter(like="ci95").isna().all(axis=None)


def test_a_miss_leaves_a_lower_bound_and_no_mean(run):
    runs = [run([0.9], {"seed": 0}), run([0.6] * 5, {"seed": 1})]
    easy, hard = cost_to_accuracy(runs, [0.9, 0.5]).to_dict("records")
    assert (easy["reached"], easy["energy_j"], easy["energy_j_ci95"]) == (2, 4.0, 0.0)
    assert (hard["runs"], hard["reached"], hard["energy_j_at_least"]) == (2, 1, (4 + 20) / 2)
    assert all(math.isnan(hard[column]) for column in ("energy_j", "time_s", "rounds", "energy_j_ci95"))


def test_a_run_that_diverged_at_once_counts_as_a_miss(run):
    table = cost_to_accuracy([run(), run([], {"seed": 1}, status="diverged")], [0.5])
    assert table[["runs", "reached"]].to_numpy().tolist() == [[2, 1]]


def test_groups_keep_their_order_and_ignore_only_seed_and_name(run):
    runs = [
        run([0.9] if seed else [0.1, 0.9], {"allocation.method": method, "seed": seed, "name": f"s{seed}"})
        for method in ("zhou2022", "optimal")
        for seed in (0, 1)
    ]
    table = cost_to_accuracy(runs, [0.9])
    assert table["label"].tolist() == table["allocation.method"].tolist() == ["zhou2022", "optimal"]
    assert table["rounds_ci95"].tolist() == pytest.approx([T_1 / 2] * 2)


def test_a_repeated_seed_or_other_data_never_narrows_an_interval(run):
    table = cost_to_accuracy([run(), run(), run(settings={"seed": 1}, checksum="12345678")], [0.5])
    assert table["runs"].tolist() == [1, 1, 1]
    assert table["label"].is_unique


def test_fleet_files_compare_by_content(run, tmp_path):
    runs = []
    for seed, distance_m in enumerate((10, 10, 20)):
        (path := tmp_path / f"{seed}.csv").write_text(f"distance_m\n{distance_m}\n50\n")
        runs.append(run(settings={"seed": seed, "fleet.file": str(path)}))
    assert cost_to_accuracy(runs, [0.5])["runs"].tolist() == [2, 1]


def test_the_limit_on_rounds_does_not_hide_the_rounds_needed(run):
    table = cost_to_accuracy([run(settings={"rounds": limit}) for limit in (3, 30)], [0.8])
    assert table[["max_rounds", "rounds"]].to_numpy().tolist() == [[3, 2], [30, 2]]


@pytest.mark.parametrize(
    ("bests", "stop", "expected"),
    [
        ([0.922], "", [0.9, 0.92]),
        ([0.58], "", [0.55, 0.58]),  # 100 * 0.58 is just below 58
        ([0.9], "", [0.85, 0.9]),
        ([0.614, 0.887, 0.93], "", [0.61, 0.85, 0.88]),
        ([0.891], 0.875, [0.85, 0.875]),
        ([0.0], "", []),
    ],
)
def test_default_targets(run, bests, stop, expected):
    runs = [run([best, best / 2], {"stop.accuracy": stop}) for best in bests]
    assert cost_to_accuracy(runs)["target"].unique().tolist() == expected


@pytest.mark.parametrize(("target", "advice"), [(85, "0.85 for 85%"), (0, "0.9 for"), (math.nan, "0.9 for")])
def test_a_target_must_be_a_fraction(target, advice):
    with pytest.raises(UserError, match=advice):
        cost_to_accuracy([], [target])


def test_runs_that_differ_in_much_go_by_their_folders(tmp_path):
    much = {"rounds": 5, "radio.fading": "rayleigh", "compression.bits": 8, "model.name": "mlp"}
    folders = [store_run(tmp_path / "plain"), store_run(tmp_path / "other", settings=much)]
    assert cost_to_accuracy(map(load_run, folders), [0.5])["label"].tolist() == ["plain", "other"]
