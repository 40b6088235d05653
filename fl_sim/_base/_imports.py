"""Find a user's own function by its import path."""

import sys
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from fl_sim._base._errors import UserError


def import_callable(path: str, setting: str) -> Callable[..., Any]:
    """`module:function`, from the installed packages or else the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = resolve_name(path)
    except Exception as error:  # importing runs the user's code
        raise UserError(
            f"{setting} is {path!r}, which cannot be imported: {type(error).__name__}: {error}. "
            "Run from the folder that holds the module, or install it."
        ) from error
    if not callable(found):
        raise UserError(f"{setting} is {path!r}, which is not a function. Name a function or a class.")
    function: Callable[..., Any] = found
    return function


def call_user_function(path: str, setting: str) -> Any:
    function = import_callable(path, setting)
    try:
        return function()
    except Exception as error:
        raise UserError(
            f"{setting} is {path!r}, and calling it with no arguments failed: {type(error).__name__}: {error}"
        ) from error
