"""Plan with the paper's model, and pay by the real one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from allocator._exact._admission import least_bandwidth_hz
from allocator._exact._optimal import optimal
from allocator._methods._hurry import hurried
from allocator._model._allocation import Allocation, InfeasibleError, priced, require_minimiser
from allocator._model._problem import Problem, on_paper
from allocator._model._units import Floats


def planned_on_paper(problem: Problem, method: Callable[[Problem], Allocation]) -> Allocation:
    """The method's plan for the paper's model at its real cost, with no bound or price.

    A plan made on Shannon's rate often ends on the deadline, and so misses it at the real rate. Refusing
    it would not help: without the late device, the next plan ends on the deadline again. So late devices
    hurry, and pay for that. InfeasibleError is left for a deadline that no allocation meets.
    """
    if not problem._is_real:
        return replace(method(problem), lower_bound=None, bandwidth_price=None)
    paper = on_paper(problem)
    try:
        require_minimiser(paper)
    except ValueError as error:
        raise ValueError(
            f"This method plans with the paper's model, which has no constant draws. {error}"
        ) from None
    try:
        plan = method(paper)
    except InfeasibleError:
        optimal(problem)  # raises with the real shortest round
        raise
    try:
        paid = priced(problem, plan.frequency_hz, plan.power_w, plan.bandwidth_hz)
    except InfeasibleError as error:
        bandwidth_hz = _enough_bandwidth_hz(problem, plan.bandwidth_hz, error.deadline_s)
        paid = priced(problem, *hurried(problem, plan.frequency_hz, plan.power_w, bandwidth_hz), bandwidth_hz)
    return replace(paid, history=plan.history)


def _enough_bandwidth_hz(problem: Problem, planned_hz: Floats, deadline_s: float) -> Floats:
    """Top up each device that is late even at full speed, from unused band and then from others' surplus."""
    least_hz = least_bandwidth_hz(problem, deadline_s)
    if (planned_hz >= least_hz).all():
        return planned_hz
    spare_hz = problem.bandwidth_hz - least_hz.sum()
    if not spare_hz > 0.0:
        # Either the deadline leaves one choice, or this raises with the shortest round and who limits it.
        return optimal(problem).bandwidth_hz
    surplus_hz = np.maximum(planned_hz - least_hz, 0.0)
    enough_hz: Floats = least_hz + surplus_hz * (spare_hz / max(spare_hz, surplus_hz.sum()))
    return enough_hz
