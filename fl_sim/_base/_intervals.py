"""Confidence intervals."""

from typing import Any

import numpy as np


def half_width(deviation: Any, count: Any) -> Any:
    """Half of Student's 95% interval for a mean. NaN for fewer than two draws."""
    from scipy.special import stdtrit

    return stdtrit(count - 1, 0.975) * deviation / np.sqrt(np.maximum(count, 1))
