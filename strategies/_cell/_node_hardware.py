"""A node's hardware as plain numbers and lists of floats, which is all that its reply can carry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from allocator._internal import as_level_table
from strategies._cell._fleet_hardware import DRAWS, PAPER, kinds_of
from strategies._cell._phones import PHONES, draw_phones
from strategies._files._checks import is_number
from strategies._files._hardware._measured import MAX_LEVELS, Hardware
from strategies._files._text import FilePath, quoted

_COST_MODELS = ("paper", "phones", "measured")
_KIND, _FREQUENCIES, _POWERS = "hardware-kind", "hardware-frequencies-hz", "hardware-powers-w"
# These have keys of their own, since a value that the node's configuration gives wins over them.
_DRAW_KEYS = {name: f"hardware-{name.replace('_', '-')}" for name in DRAWS}
HARDWARE_KEYS = (_KIND, _FREQUENCIES, _POWERS, *_DRAW_KEYS.values())


def flat_hardware(choice: FilePath) -> dict[str, float | list[float]]:
    """On the client: "paper", "phones" or a file, under some of `HARDWARE_KEYS`."""
    kind = kinds_of(choice)[0]
    flat: dict[str, float | list[float]] = {_KIND: _COST_MODELS.index(kind.cost_model)}
    if kind.cost_model == "measured" and kind.cpu_levels:
        flat[_FREQUENCIES], flat[_POWERS] = map(list, zip(*kind.cpu_levels, strict=True))
        flat |= {_DRAW_KEYS[name]: value for name, value in kind.fields.items()}
    return flat


def hardware_from_flat(flat: Mapping[str, Any], device: int, seed: int) -> Hardware | None:
    """On the server: what a node sent, or None. Its phone is the one that `Fleet.random` would draw."""
    if _KIND not in flat:
        return None
    if not is_number(flat[_KIND]) or flat[_KIND] not in range(len(_COST_MODELS)):
        raise ValueError(f"{_KIND} is {quoted(flat[_KIND])}. Use the same fl-sim on the node and the server.")
    name = _COST_MODELS[int(flat[_KIND])]
    if name != "measured":
        return PAPER if name == "paper" else PHONES[int(draw_phones(np.array([device]), seed)[0])]
    frequencies, powers = flat.get(_FREQUENCIES), flat.get(_POWERS)
    if not (
        isinstance(frequencies, list)
        and isinstance(powers, list)
        and len(frequencies) == len(powers) <= MAX_LEVELS
    ):
        raise ValueError(f"{_FREQUENCIES} and {_POWERS} must be lists of one length, {MAX_LEVELS:,} at most.")
    levels = as_level_table("the node's CPU levels", list(zip(frequencies, powers, strict=True)))
    for key in _DRAW_KEYS.values():
        if key in flat and not is_number(flat[key]):
            raise ValueError(f"{key} is {quoted(flat[key])}. Give a number.")
    fields = {name: float(flat[key]) for name, key in _DRAW_KEYS.items() if key in flat}
    return Hardware(cpu_levels=tuple(sorted(levels)), fields=fields)
