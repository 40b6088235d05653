"""The options of users' own parts: keys such as `selection.options.k`, which exist only when given."""

import math
import tomllib
from typing import Any

import numpy as np

from fl_sim._base._errors import UserError
from strategies._internal import quoted

# The setting that names a part, and the table of its options.
OPTION_TABLES = {
    "data.name": "data.options",
    "model.name": "model.options",
    "allocation.method": "allocation.options",
    "selection.name": "selection.options",
    "data.split": "data.split-options",
    "radio.channel": "radio.options",
    "aggregation.name": "aggregation.options",
    "compression.name": "compression.options",
    "train.function": "train.options",
    "train.loss": "train.loss-options",
    "train.metric": "train.metric-options",
}


def is_option(key: str) -> bool:
    return key.rpartition(".")[0] in OPTION_TABLES.values()


def option_key(key: str, plain: str) -> str | None:
    """`key` as an option, or None. `plain` is its normal spelling, but a Python name keeps its case."""
    table = ".".join(plain.split(".")[:2])
    if table not in OPTION_TABLES.values():
        return None
    name = ".".join(key.split(".")[2:]).strip().replace("-", "_")
    if not name.isidentifier():
        raise UserError(
            f"{quoted(key)} is not an option. Give the name of a keyword argument, as in {table}.k = 3."
        )
    return f"{table}.{name}"


def option_from_text(text: str) -> Any:
    """A number, a switch or a list where the text is one, and otherwise the text."""
    try:
        value = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text) if any(map(str.isdigit, text)) else text
        except ValueError:
            return text
    return value if isinstance(value, int | float | list) else text


def checked_option(key: str, value: Any) -> Any:
    """Only what config.toml can hold, so that the run can be repeated from its folder."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [checked_option(key, item) for item in value]
    if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise UserError(f"{key} is {quoted(value)}. Give a finite number, a text, true, false or a list of them.")
