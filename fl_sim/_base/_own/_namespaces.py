"""Find the places where a user's function or object can keep something between calls."""

import functools
import inspect
import operator
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

OUR_PACKAGES = ("fl_sim", "strategies", "allocator")
_NEVER_THE_USERS = (*OUR_PACKAGES, "flwr", "torch", "numpy", "builtins")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_CONTAINERS = (dict, list, tuple, set)


class Namespace(NamedTuple):
    """`label` is the same in every process. What `is_shared` outlives a run, as a module's variables do."""

    label: str
    values: dict[str, Any]
    assign: Callable[[str, Any], None]
    is_shared: bool
    code: CodeType | None = None

    def remove(self, name: str) -> None:
        if isinstance(table := getattr(self.assign, "__self__", None), dict):
            table.pop(name, None)
        elif isinstance(self.assign, functools.partial):
            delattr(self.assign.args[0], name)


def is_library_file(path: Path) -> bool:
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return bool(_LIBRARY_FOLDERS & set(path.parts)) or path.is_relative_to(standard)


class Explorer:
    """Follows the user's own code only. `package` counts as theirs even if it is installed."""

    def __init__(self, package: str) -> None:
        self._package = package

    def namespaces(self, root: Any, is_shared: bool, label: str = "self") -> list[Namespace]:
        """Those of `root` and of all that it leads to. `is_shared` says whether `root` outlives the run."""
        found: list[Namespace] = []
        seen: dict[int, Any] = {}
        waiting = [(root, label, is_shared)]
        while waiting:
            thing, label, is_shared = waiting.pop()
            if id(thing) in seen or not self.has_namespaces(thing):
                continue
            seen[id(thing)] = thing
            waiting += [(inner, label, is_shared) for inner in (*_wrapped_by(thing), type(thing))]
            for space in self._own_namespaces(thing, label, is_shared):
                found.append(space)
                waiting += [(v, f"{space.label}.{k}", space.is_shared) for k, v in space.values.items()]
        return found

    def has_namespaces(self, thing: Any) -> bool:
        """Anything else is data."""
        if isinstance(thing, ModuleType):
            return False
        if isinstance(thing, type | FunctionType | MethodType | functools.partial | SimpleNamespace):
            return True
        if isinstance(thing, _CONTAINERS):
            return False
        if is_torch(thing, "nn.Module"):
            return True
        module = type(thing).__module__
        is_strategy = module.startswith("flwr.") and ".strategy" in module
        return (hasattr(thing, "__dict__") and (is_strategy or self._is_users(module))) or bool(
            _wrapped_by(thing)
        )

    def _own_namespaces(self, thing: Any, label: str, is_shared: bool) -> Iterator[Namespace]:
        if isinstance(thing, FunctionType):
            if self._is_users(thing.__globals__.get("__name__", "")):
                yield from self._of_function(thing, label)
        elif isinstance(thing, type):
            if self._is_users(thing.__module__):
                members = {k: v for k, v in vars(thing).items() if callable(v) or not k.endswith("__")}
                members.pop("_abc_impl", None)
                yield Namespace(thing.__qualname__, members, functools.partial(setattr, thing), True)
        elif isinstance(thing, functools.partial):
            yield Namespace(label, _numbered(thing.args) | thing.keywords, _cannot_assign, is_shared)
        elif is_torch(thing, "nn.Module"):
            yield Namespace(label, self._of_network(thing), functools.partial(setattr, thing), is_shared)
        elif not _wrapped_by(thing):
            yield Namespace(label, dict(vars(thing)), vars(thing).__setitem__, is_shared)

    def _of_network(self, network: Any) -> dict[str, Any]:
        """Its tensors and layers, and what the user's own class adds to those."""
        added = added_attributes(network) if self._is_users(type(network).__module__) else {}
        return {
            "training": network.training,
            **network._parameters,
            **network._buffers,
            **network._modules,
            **added,
        }

    def _of_function(self, function: FunctionType, label: str) -> Iterator[Namespace]:
        code, names = function.__code__, sorted(_names_in(function.__code__))
        tables = [function.__globals__]
        for value in map(function.__globals__.get, names):
            if isinstance(value, ModuleType) and self._is_users(value.__name__):
                tables.append(vars(value))
        for table in tables:
            used = {name: table[name] for name in names if name in table}
            yield Namespace(table.get("__name__", ""), used, table.__setitem__, True, code)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        enclosed = {}
        for name, cell in cells.items():
            with suppress(ValueError):  # a cell is empty until its variable is first assigned
                enclosed[name] = cell.cell_contents
        yield Namespace(
            f"{label} (closure)", enclosed, lambda k, v: setattr(cells[k], "cell_contents", v), True
        )
        defaults = _numbered(function.__defaults__ or ()) | (function.__kwdefaults__ or {})
        yield Namespace(f"{label} (defaults)", defaults, _cannot_assign, True)
        yield Namespace(f"{label} (attributes)", dict(vars(function)), vars(function).__setitem__, True)

    def _is_users(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package in _NEVER_THE_USERS:
            return False
        if package in (self._package, "__main__") or module not in sys.modules:
            return True
        file = getattr(sys.modules[module], "__file__", None)
        return file is not None and not _is_library(file)


def added_attributes(network: Any) -> dict[str, Any]:
    """Those that not every torch module has."""
    usual = vars(sys.modules["torch"].nn.Module())
    # A recurrent layer keeps a second list of its parameters.
    return {k: v for k, v in vars(network).items() if k not in usual and "_flat_weight" not in k}


def is_torch(thing: Any, kind: str) -> bool:
    """Without loading torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, operator.attrgetter(kind)(torch))


@functools.cache
def _is_library(file: str) -> bool:
    return is_library_file(Path(file).resolve())


def _wrapped_by(thing: Any) -> list[Any]:
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func]
    if isinstance(thing, type):
        return list(thing.__bases__)
    wrapped = inspect.getattr_static(thing, "__wrapped__", None)
    if isinstance(thing, staticmethod | classmethod):
        wrapped = thing.__func__
    return [] if wrapped is None else [wrapped]


def _names_in(code: CodeType) -> set[str]:
    nested = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)


def _numbered(values: tuple[Any, ...]) -> dict[str, Any]:
    return {str(place): value for place, value in enumerate(values)}


def _cannot_assign(name: str, value: Any) -> None:
    """Such a value can only have changed in place, and is put back in the same way."""
    raise TypeError(f"{name} cannot be assigned")
