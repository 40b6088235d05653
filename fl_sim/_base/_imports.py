"""Find a user's own function by its import path, and call it."""

import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.machinery import PathFinder
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from allocator import InfeasibleError
from fl_sim._base._errors import UserError

_OUR_FOLDERS = tuple(str(Path(__file__).parents[2] / name) + os.sep for name in ("fl_sim", "strategies"))
# What a Python program has given in place of an import path.
GIVEN_MODULE = "__python__"
GIVEN: dict[str, Any] = {}


def import_callable(path: str, setting: str) -> Callable[..., Any]:
    """`module:function`, from the installed packages or else the working directory."""
    module, _, name = path.partition(":")
    if module == GIVEN_MODULE:
        if name not in GIVEN:
            raise UserError(
                f"{setting} is {path!r}, an object that was given to fl_sim.run and exists only in that "
                "process. To use it in another, put it in a module that can be imported, and name it as "
                "'module:function'."
            )
        given: Callable[..., Any] = GIVEN[name]
        return given
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = resolve_name(path)
    except Exception as error:  # importing runs the user's code
        raise UserError(
            f"{setting} is {path!r}, which cannot be imported: {type(error).__name__}: {error}. "
            + _import_advice(module.partition(".")[0], error)
        ) from error
    if not callable(found):
        raise UserError(f"{setting} is {path!r}, which is not a function. Name a function or a class.")
    function: Callable[..., Any] = found
    return function


def call_user_function(path: str, setting: str, options: Mapping[str, Any]) -> Any:
    function = import_callable(path, setting)
    check_arguments(function, path, setting, (), options)
    with explained_user_errors(path, setting):
        return function(**options)


def check_arguments(
    function: Callable[..., Any], path: str, setting: str, given: tuple[str, ...], options: Mapping[str, Any]
) -> None:
    """`given` names the arguments that fl-sim passes by position."""
    try:
        signature = inspect.signature(getattr(function, "forward", function) if given else function)
    except (TypeError, ValueError):  # a compiled function may not tell
        return
    try:
        signature.bind_partial(*given, **options)
        signature.bind(*given, **options)
    except TypeError as error:
        known = list(signature.parameters)[len(given) :]
        unknown = [name for name in options if name not in known]
        nearest = get_close_matches(unknown[0], known, n=1) if unknown else []
        call = ", ".join([*given, *(f"{name}={value!r}" for name, value in options.items())])
        fix = f"Did you mean {nearest[0]!r}?" if nearest else "Change its arguments or its options."
        raise UserError(
            f"{setting} is {path!r}, which cannot be called with {f'({call})' if call else 'no arguments'}: "
            f"{error}. {fix}"
        ) from None


@contextmanager
def explained_user_errors(path: str, setting: str) -> Iterator[None]:
    """Name the part and the line, in place of a traceback. A method may say that it has no allocation."""
    try:
        yield
    except (UserError, InfeasibleError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        theirs = [
            f for f in frames if not f.filename.startswith(_OUR_FOLDERS) and "-packages" not in f.filename
        ]
        place = f" in {Path(theirs[-1].filename).name}, line {theirs[-1].lineno}" if theirs else ""
        raise UserError(
            f"{setting} is {path!r}, which failed{place}: {type(error).__name__}: "
            f"{str(error).rstrip('.')}. Fix it. FL_SIM_TRACEBACK=1 shows the traceback."
        ) from error


def _import_advice(package: str, error: Exception) -> str:
    here, used = PathFinder.find_spec(package, [str(Path.cwd())]), sys.modules.get(package)
    origin = getattr(used, "__file__", None)
    if (
        here
        and here.origin
        and used
        and (not origin or Path(origin).resolve() != Path(here.origin).resolve())
    ):
        return f"Your {here.origin} has the name of the installed module {package}, which wins. Rename yours."
    if isinstance(error, ModuleNotFoundError):
        return "Run from the folder that holds the module, or install it."
    return "Check the name, and the module's code."
