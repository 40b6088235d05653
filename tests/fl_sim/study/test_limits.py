"""When a training is given up."""

import pytest

from fl_sim._study._limits import LimitReachedError, Limits, Watch


def rounds_until_limit(score, sign=1, hold_rounds=1, **limits):
    """Each round costs 2 J and 1 s."""
    watch = Watch(Limits(**limits), 100, hold_rounds, sign)
    for number in range(1, 101):
        try:
            watch.check({"accuracy": score(number), "total_energy_j": 2.0 * number, "total_time_s": number})
        except LimitReachedError as error:
            return number, str(error)
    return None


def test_cost_and_real_time_are_limited():
    assert rounds_until_limit(float, per_joule=0.5, per_second=3.0, most_cost=20.0) == (6, "cost")
    assert rounds_until_limit(float, most_wall_s=-1.0) == (1, "clock")


def test_lucky_rounds_do_not_keep_a_run_going():
    def score(number):
        return 0.5 if number % 3 else 0.9

    assert rounds_until_limit(score, aim=0.9) is None
    assert rounds_until_limit(score, hold_rounds=3, aim=0.9) == (20, "trend")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slowing_score_is_given_up_only_if_it_would_not_have_got_there(sign):
    def score(number):
        return sign * (1 - 1 / number)

    assert rounds_until_limit(score, sign, aim=score(100)) is None
    assert rounds_until_limit(score, sign, aim=score(50), most_cost=100.0) == (51, "cost")
    # After an even round r, the forecast for round 100 is 1 - 1/r + 2 (100 - r) / r^2.
    assert rounds_until_limit(score, sign, aim=sign * 1.051) == (40, "trend")
