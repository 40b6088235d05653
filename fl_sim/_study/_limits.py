"""Give a training up before its end, once it is no longer worth finishing."""

import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

# Fewer rounds than this show no trend.
_TREND_FROM_ROUND = 20


class LimitReachedError(Exception):
    """The run is left as if it had been interrupted."""


@dataclass(frozen=True)
class Limits:
    """A run's cost is its energy times `per_joule`, plus its simulated time times `per_second`.

    `most_wall_s` is real time. A run is also given up if its score rises too slowly to reach `aim`.
    """

    per_joule: float = 1.0
    per_second: float = 0.0
    most_cost: float = math.inf
    most_wall_s: float = math.inf
    aim: float | None = None

    def cost(self, energy_j: float, time_s: float) -> float:
        return self.per_joule * energy_j + self.per_second * time_s


class Watch:
    """Follows a run from its first round. `sign` makes a higher score the better one."""

    def __init__(self, limits: Limits, most_rounds: int, hold_rounds: int, sign: int) -> None:
        self._limits, self._most_rounds, self._sign = limits, most_rounds, sign
        self._started_s = time.monotonic()
        self._recent: deque[float] = deque(maxlen=hold_rounds)
        self._best: list[float] = []

    def check(self, row: Mapping[str, Any]) -> None:
        """Takes a row of rounds.csv."""
        limits = self._limits
        self._recent.append(self._sign * row["accuracy"])
        # The mean is never below the value that is held, and one lucky round does not lift it far.
        self._best.append(max([fmean(self._recent), *self._best[-1:]]))
        cost = limits.cost(row["total_energy_j"], row["total_time_s"])
        if cost > limits.most_cost:
            raise LimitReachedError("cost")
        if self._is_too_slow(cost):
            raise LimitReachedError("trend")
        if time.monotonic() - self._started_s > limits.most_wall_s:
            raise LimitReachedError("clock")

    def _is_too_slow(self, cost: float) -> bool:
        """Learning slows down, so the pace of the later half of the rounds is a generous forecast."""
        done, aim = len(self._best), self._limits.aim
        if aim is None or done < max(_TREND_FROM_ROUND, 2 * len(self._recent)):
            return False
        affordable = done * self._limits.most_cost / cost if cost else math.inf
        pace = (self._best[-1] - self._best[done // 2 - 1]) / (done - done // 2)
        return self._best[-1] + pace * (min(self._most_rounds, affordable) - done) < self._sign * aim
