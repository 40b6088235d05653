"""Choose who trains, among the devices that the inner strategy offers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from allocator import InfeasibleError, Problem, solve
from allocator._internal import Floats, Ints
from strategies._files._checks import check_count, check_range


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """What a selection may know. Each function takes an array of devices, and gives a value for each.

    Attributes:
        server_round: The round, from 1.
        devices: The numbers of the devices on offer that have charge, in rising order.
        rng: A NumPy generator, keyed by the seed and the round.
        problem: The allocation problem that they would pose, at the gains that the allocator sees.
        samples: Their sample counts, known or guessed.
        last_loss: The training loss in their last upload, or NaN.
        last_round: Their last turn, or 0.
        poll_loss: `poll_loss(devices, forward_share)` has them evaluate the current model, and charges each
            for that and a 32-bit upload. Work that cannot be counted is taken to be that share of a local
            iteration. It is NaN where the poll fails.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import Candidates, ResourceAware
        >>> def longest_waiting(candidates: Candidates):
        ...     return candidates.devices[candidates.last_round(candidates.devices).argsort()[:10]]
        >>> strategy = ResourceAware(FedAvg(), selection=longest_waiting)
    """

    server_round: int
    devices: Ints
    rng: np.random.Generator
    problem: Callable[[Ints], Problem]
    samples: Callable[[Ints], Floats]
    last_loss: Callable[[Ints], Floats]
    last_round: Callable[[Ints], Ints]
    poll_loss: Callable[[Ints, float], Floats]


class Selection(Protocol):
    """Any function that takes `Candidates` and returns some of `candidates.devices`.

    Example:
        >>> from strategies import Selection
        >>> every_other: Selection = lambda candidates: candidates.devices[candidates.server_round % 2 :: 2]
    """

    def __call__(self, candidates: Candidates, /) -> ArrayLike: ...


@dataclass(frozen=True)
class _Counted:
    count: int

    def __post_init__(self) -> None:
        check_count("count", self.count, 1)

    def _best(self, devices: Ints, score: Floats) -> Ints:
        """Ties go to the lower device, and NaN comes last."""
        return devices[np.argsort(-score, kind="stable")[: self.count]]


@dataclass(frozen=True)
class RandomSelection(_Counted):
    """Select devices uniformly at random.

    Args:
        count: The devices to select in each round.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import RandomSelection, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), selection=RandomSelection(10))
    """

    def __call__(self, candidates: Candidates, /) -> Ints:
        devices = candidates.devices
        return candidates.rng.choice(devices, min(self.count, len(devices)), replace=False)


@dataclass(frozen=True)
class BestChannel(_Counted):
    """Select the devices with the highest gain, as the allocator sees it.

    Args:
        count: The devices to select in each round.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import BestChannel, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), selection=BestChannel(10))
    """

    def __call__(self, candidates: Candidates, /) -> Ints:
        return self._best(candidates.devices, candidates.problem(candidates.devices).gain)


@dataclass(frozen=True)
class PowerOfChoice(_Counted):
    """Poll a pool of devices, drawn in proportion to their samples, and take the highest losses.

    After Cho, Wang and Joshi's power-of-choice. The clients need an evaluate handler that reports a loss.

    Args:
        count: The devices to select in each round.
        pool: The devices to poll. By default twice `count`.
        forward_share: What evaluating costs where it is not counted, as a share of a local iteration.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import PowerOfChoice, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), selection=PowerOfChoice(10, pool=25))
    """

    pool: int | None = None
    forward_share: float = 1.0 / 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("forward_share", self.forward_share, 1e-6, 1.0)
        if self.pool is not None:
            check_count("pool", self.pool, self.count)

    def __call__(self, candidates: Candidates, /) -> Ints:
        samples = np.maximum(candidates.samples(candidates.devices), 1.0)
        size = min(self.pool or 2 * self.count, len(samples))
        pool = np.sort(
            candidates.rng.choice(candidates.devices, size, replace=False, p=samples / samples.sum())
        )
        return self._best(pool, candidates.poll_loss(pool, self.forward_share))


@dataclass(frozen=True)
class PriceAware(_Counted):
    """The `count` devices that offer most for what they would add to the round's objective.

    A device offers its samples, times its last loss, times the rounds since it last trained. Its cost is
    taken at the optimal allocation's prices of bandwidth and time.

    Args:
        count: The devices to select in each round.
        patience: A device that has waited this many rounds goes first, so that none starves. By default
            five times the rounds that it takes to give everyone a turn.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import PriceAware, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), selection=PriceAware(10))
    """

    patience: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.patience is not None:
            check_count("patience", self.patience, 1)

    def __call__(self, candidates: Candidates, /) -> Ints:
        devices = candidates.devices
        problem = candidates.problem(devices)
        waited = candidates.server_round - candidates.last_round(devices)
        loss = candidates.last_loss(devices)
        # A device not yet heard from is taken to be as useful as the best.
        loss = np.where(np.isnan(loss), 1.0 if np.isnan(loss).all() else np.nanmax(loss), loss)
        offer = candidates.samples(devices) * np.maximum(loss, 1e-12) * waited
        overdue = waited >= (self.patience or 5 * math.ceil(len(devices) / self.count))

        # Prices depend on the cohort, so start from the best channels and price the choice once more.
        cohort = self._best(devices, problem.gain)
        need_hz = _least_bandwidth_hz(problem)
        for _ in range(2):
            cost = _marginal_costs(problem, candidates.problem(np.sort(cohort)), need_hz)
            order = np.lexsort((-offer / np.maximum(cost, 1e-300), -waited * overdue, np.isinf(cost)))
            cohort = devices[self._first_that_fit(order, need_hz, problem.bandwidth_hz)]
        return cohort

    def _first_that_fit(self, order: Ints, need_hz: Floats, free_hz: float) -> Ints:
        """Choose a cohort that meets the deadline, or admission would always drop the same needy devices."""
        taken: list[int] = []
        for position in order[need_hz[order] <= free_hz]:
            if need_hz[position] <= free_hz:
                free_hz -= need_hz[position]
                taken.append(position)
                if len(taken) == self.count:
                    break
        return np.array(taken) if taken else order[: self.count]


def _least_bandwidth_hz(problem: Problem) -> Floats:
    from allocator._internal import least_bandwidth_hz

    return least_bandwidth_hz(problem, problem.deadline_s or math.inf)


def _marginal_costs(everyone: Problem, cohort: Problem, need_hz: Floats) -> Floats:
    from allocator._internal import marginal_cost

    try:
        allocation = solve(cohort)
    except InfeasibleError:
        # No prices exist, and what limits the cohort is bandwidth.
        return need_hz
    base_w = float(cohort.device_energy_weight @ cohort.base_w)
    return marginal_cost(everyone, allocation.bandwidth_price or 0.0, allocation.time_s, cohort_base_w=base_w)
