"""The scale on which the Gaussian process sees trials, and what it proposes."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from fl_sim._analysis._metric import ACCURACY
from fl_sim._study._limits import Limits
from fl_sim._tune._axes import Axis
from fl_sim._tune._bench import Result
from fl_sim._tune._pricing import Candidate
from fl_sim._tune._surrogate import log_excess, proposal
from fl_sim._tune._task import Goal

TASK = SimpleNamespace(goal=Goal(0.9, 5), metric=ACCURACY)


def run(energy_j, best=0.9, rounds=30):
    return Result("held" if best >= 0.9 else "stopped", rounds, energy_j, 2 * energy_j, best, 0.5)


def excess(*results):
    leader = Candidate({}, [run(1.0), run(4.0), run(1.0)])
    return log_excess(TASK, Candidate({}, results), leader, Limits(0.5, 0.5))


def test_a_trial_is_set_against_the_leader_on_the_seeds_that_it_ran():
    assert excess(run(2.0)) == excess(run(2.0), run(8.0)) == pytest.approx(math.log(2))
    assert excess(run(2.0), run(0.1, best=0.5, rounds=1)) == excess(run(2.0))
    assert excess(run(2.0)) < excess(run(2.0, 0.899)) < excess(run(2.0, 0.8)) < excess(Result("diverged"))


def test_the_proposal_lies_near_the_least_cost():
    space = {"rate": Axis("rate", (0.01, 10.0)).distribution}
    judged = [({"rate": rate}, math.log(rate / 0.5) ** 2 / 10 - 0.5) for rate in np.geomspace(0.011, 9, 8)]
    assert 0.25 < proposal(space, judged, [{"rate": 5.0}], seed=0)["rate"] < 1.0
