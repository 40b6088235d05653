"""The one door to this package's private code, for `strategies` and `fl_sim`. It may change in any release.

They share the model's equations and the paper's defaults, so that there is one copy of each.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from allocator._model import _cost, _paper
from allocator._model._allocation import CostParts, cost_parts, device_costs, upload_times_s
from allocator._model._cpu_levels import CpuLevels
from allocator._model._level_table import CycleSplit, LevelTable, as_level_table, hull_levels, split_cycles
from allocator._model._problem import DEVICE_FIELDS
from allocator._model._units import TOLERANCE, Floats, Ints, db_to_ratio, dbm_to_w, ratio_to_db, w_to_dbm
from allocator._numerics._notice import COMPILE_LOG, announce_compiling
from allocator._solve import EXACT_METHODS, METHODS, RANDOM_METHODS

__all__ = [
    "COMPILE_LOG",
    "DEVICE_FIELDS",
    "EXACT_METHODS",
    "METHODS",
    "RANDOM_METHODS",
    "TOLERANCE",
    "CostParts",
    "CpuLevels",
    "CycleSplit",
    "Floats",
    "Ints",
    "LevelTable",
    "_cost",
    "_paper",
    "announce_compiling",
    "as_level_table",
    "cost_parts",
    "db_to_ratio",
    "dbm_to_w",
    "device_costs",
    "entry_point",
    "hull_levels",
    "least_bandwidth_hz",
    "marginal_cost",
    "ratio_to_db",
    "split_cycles",
    "upload_times_s",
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
