"""Name the functions and objects that a Python program gives as settings."""

import copy
import functools
import re
import sys
from typing import Any

from fl_sim._base._errors import UserError
from fl_sim._base._imports import GIVEN, GIVEN_MODULE
from fl_sim._base._own._memory import Memory

# These settings name a function that makes the part, so a finished part needs one around it.
_MADE_PARTS = {
    "model.name": "forward",
    "aggregation.name": "aggregate_evaluate",
    "compression.name": "encode",
}


def name_for(setting: str, given: Any) -> str:
    """Its import path if it has one. Otherwise a name that holds in this process only."""
    module, name = getattr(given, "__module__", ""), getattr(given, "__qualname__", "")
    found = functools.reduce(
        lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module)
    )
    if found is given and module != "__main__":
        return f"{module}:{name}"
    is_finished = not isinstance(given, type) and hasattr(given, _MADE_PARTS.get(setting, ""))
    if not (is_finished or callable(given)):
        raise UserError(
            f"{setting} is a {type(given).__name__}. Give a name, or a function that makes the part."
        )
    plain = re.sub(r"\W", "", getattr(given, "__name__", type(given).__name__))
    key = f"{plain}_{Memory(given, '__main__', is_shared=True).checksum():08x}"
    # Each run changes its own copy.
    GIVEN[key] = (lambda: copy.deepcopy(given)) if is_finished else given
    return f"{GIVEN_MODULE}:{key}"
