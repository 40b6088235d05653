"""The one door to this package's private code, for `strategies` and `fl_sim`. It may change in any release.

They share the model's equations and the paper's defaults, so that there is one copy of each.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from allocator._model import _cost, _paper
from allocator._model._allocation import TOLERANCE, device_costs
from allocator._model._problem import DEVICE_FIELDS
from allocator._model._units import Floats, Ints, db_to_ratio, dbm_to_w, ratio_to_db, w_to_dbm
from allocator._solve import METHODS, RANDOM_METHODS

__all__ = [
    "DEVICE_FIELDS",
    "METHODS",
    "RANDOM_METHODS",
    "TOLERANCE",
    "Floats",
    "Ints",
    "_cost",
    "_paper",
    "db_to_ratio",
    "dbm_to_w",
    "device_costs",
    "entry_point",
    "least_bandwidth_hz",
    "marginal_cost",
    "ratio_to_db",
    "w_to_dbm",
]

# These need numba, which is slow to load, so import them where they are used.
_COMPILED = {
    "entry_point": "allocator._numerics._jit",
    "least_bandwidth_hz": "allocator._exact._admission",
    "marginal_cost": "allocator._exact._marginal",
}

if TYPE_CHECKING:
    from allocator._exact._admission import least_bandwidth_hz
    from allocator._exact._marginal import marginal_cost
    from allocator._numerics._jit import entry_point
else:

    def __getattr__(name: str) -> Any:
        if name not in _COMPILED:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return resolve_name(f"{_COMPILED[name]}:{name}")
