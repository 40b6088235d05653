import math

import pytest

from fl_sim import cost_to_accuracy, load_run
from fl_sim._analysis._groups import group_runs
from fl_sim._analysis._holding import crossing
from fl_sim._analysis._paired import paired_differences
from fl_sim._base._errors import UserError
from tests.fl_sim.stored_runs import store_run

LUCKY = [0.5, 0.91, 0.8, 0.9, 0.92, 0.9, 0.95]


@pytest.mark.parametrize(
    ("scores", "hold_rounds", "expected"),
    [
        (LUCKY, 1, (2, 2, True, False)),
        (LUCKY, 3, (2, 6, True, False)),
        (LUCKY, 5, (2, None, True, False)),
        ([0.9, 0.9, 0.1], 2, (1, 2, True, True)),
        ([0.9, math.nan, 0.9], 2, (1, None, True, False)),
        ([0.9, 0.9], 3, (1, None, False, False)),
        ([], 2, (None, None, False, False)),
    ],
)
def test_a_target_is_held_at_the_last_of_its_rounds(scores, hold_rounds, expected):
    assert crossing(scores, 0.9, hold_rounds) == expected


def test_the_held_cost_stands_beside_the_first_touch(tmp_path):
    runs = [load_run(store_run(tmp_path / "a", LUCKY))]
    (held,), (missed,) = (cost_to_accuracy(runs, [0.9], hold_rounds=n).to_dict("records") for n in (3, 5))
    # A round costs 4 J and 2 s.
    assert [held[key] for key in ("energy_j", "time_s", "first_energy_j", "lost")] == [24, 12, 8, 1]
    assert [missed[key] for key in ("reached", "touched", "energy_j_at_least", "first_rounds")] == [
        0,
        1,
        28,
        2,
    ]
    assert cost_to_accuracy(runs, hold_rounds=3)["target"].max() == 0.9


@pytest.mark.parametrize("hold_rounds", [0, 2.5, True, "5"])
def test_a_hold_is_a_count(hold_rounds):
    with pytest.raises(UserError, match=r"hold_rounds is .* whole number"):
        cost_to_accuracy([], [0.9], hold_rounds=hold_rounds)


def test_differences_pair_the_shared_seeds_and_drop_no_miss(tmp_path):
    needed = {32: {0: 2, 1: 9, 2: 5}, 8: {1: 6, 0: 1, 7: 30}, 4: {0: 1, 1: 1, 2: None}}
    runs = [
        load_run(
            store_run(
                tmp_path / f"{bits}-{seed}",
                [0.1] * (rounds - 1) + [0.9, 0.9] if rounds else [0.9, 0.1],
                {"seed": seed, "compression.bits": bits},
            )
        )
        for bits, by_seed in needed.items()
        for seed, rounds in by_seed.items()
    ]
    first, second = paired_differences(group_runs(runs), 0.9, 2).to_dict("records")
    assert [(row["label"], row["against"]) for row in (first, second)] == [
        ("bits=8", "bits=32"),
        ("bits=4", "bits=8"),
    ]
    # 1 and 3 rounds fewer, at 4 J each: the standard error is 4 J.
    assert (first["seeds"], first["energy_j_difference"], first["energy_j_lower"]) == (2, -8, 2)
    assert first["energy_j_difference_ci95"] == pytest.approx(4 * math.tan(0.475 * math.pi))
    assert first["time_s_ratio"] == pytest.approx((2 + 7) / (3 + 10))
    assert second["energy_j_lower"] == 1
