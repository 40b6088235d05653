"""Turn paired comparisons into a verdict."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from allocator._internal import Floats
from fl_sim._base._intervals import half_width

# A smaller relative difference is rounding, or a solver's tolerance.
TIE = 1e-6
FAILS = "fails"


@dataclass(frozen=True)
class Verdict:
    """How many of a claim's comparisons the data support, contradict or leave open."""

    supported: int
    contradicted: int
    open: int

    @property
    def word(self) -> str:
        """A claim is about all its comparisons, such as every weight, so one against it is enough."""
        if self.contradicted:
            return FAILS
        return "undecided" if self.open else "holds"


def judge(*pairs: tuple[Floats | float, Floats | float]) -> Verdict:
    """Test that the first of each pair is below the second on average.

    The last axis runs over draws, and every other entry is a comparison of its own. It is supported if the
    95% interval of the paired difference lies above a tie, and contradicted if none of it does.
    """
    outcomes: Counter[str] = Counter()
    for pair in pairs:
        smaller, larger = (side.reshape(-1, side.shape[-1]) for side in np.broadcast_arrays(*pair))
        outcomes.update(map(_outcome, smaller, larger))
    return Verdict(outcomes["supported"], outcomes["contradicted"], outcomes["open"])


def _outcome(smaller: Floats, larger: Floats) -> str:
    margins = larger - smaller - TIE * np.abs(larger)
    margins = margins[~np.isnan(margins)]
    if len(margins) < 2:
        return "open"
    reach = half_width(margins.std(ddof=1), len(margins))
    if margins.mean() - reach > 0.0:
        return "supported"
    return "contradicted" if margins.mean() + reach <= 0.0 else "open"
