"""Find the user's own code that a cell's settings name, as this process would import it."""

import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from fl_sim._analysis._fingerprint import Fingerprint, Source, fingerprint
from fl_sim._analysis._provenance import Code, changed_modules, import_paths
from fl_sim._base._errors import UserError
from fl_sim._base._imports import import_callable
from fl_sim._base._own._namespaces import OUR_PACKAGES, is_library_file

# An imported module goes on running as it was read, whatever happens to its file.
_AS_IMPORTED: WeakKeyDictionary[ModuleType, Source] = WeakKeyDictionary()


class OwnCode:
    """Installed libraries are left out, except the modules in `also`."""

    def __init__(self, also: Collection[str] = ()) -> None:
        self._also = also
        self._fingerprints: dict[str, Fingerprint] = {}

    def of(self, settings: Mapping[str, Any]) -> Code:
        found = {key: self._fingerprint(path, key) for key, path in import_paths(settings).items()}
        return {key: modules for key, modules in found.items() if modules}

    def _fingerprint(self, import_path: str, key: str) -> Fingerprint:
        if import_path not in self._fingerprints:
            # The module may extend sys.path. An option may look like a function, and be mere text.
            if self._source(import_path.partition(":")[0]):
                with suppress(UserError):
                    import_callable(import_path, key)
            self._fingerprints[import_path] = fingerprint(import_path, self._source)
        return self._fingerprints[import_path]

    def _source(self, module: str) -> Source | None:
        path = module_file(module)
        if path is None or (module not in self._also and _is_library(module, path)):
            return None
        if (imported := sys.modules.get(module)) is None:
            return Source(path, path.read_bytes())
        return _AS_IMPORTED.setdefault(imported, Source(path, path.read_bytes()))


def check_code(settings: Mapping[str, Any], expected: Code) -> None:
    """Refuse to make a run under the fingerprints of other code than this process has."""
    # A cluster's nodes may have installed what the sweep's machine reads from a folder.
    own = OwnCode(also={module for modules in expected.values() for module in modules})
    if modules := changed_modules(expected, own.of({key: settings[key] for key in expected})):
        raise UserError(
            f"Your code in {', '.join(modules)} is missing, or is not what the sweep began with. "
            "Make it the same on every machine, and start the sweep again."
        )


def module_file(module: str) -> Path | None:
    """Imports nothing."""
    spec = _spec(module)
    path = Path(spec.origin).resolve() if spec and spec.has_location and spec.origin else None
    return path if path and path.is_file() else None


def _spec(module: str) -> ModuleSpec | None:
    parent, _, name = module.rpartition(".")
    if not name.isidentifier():
        return None
    if module in sys.modules:
        return getattr(sys.modules[module], "__spec__", None)
    if not parent:
        return find_spec(module) or PathFinder.find_spec(module, [str(Path.cwd())])
    package = _spec(parent)
    # By its last name alone, since a folder without __init__.py would look for its parent in sys.modules.
    folders = list(package.submodule_search_locations or ()) if package else []
    spec = PathFinder.find_spec(name, folders)
    if spec and not spec.has_location:
        spec.submodule_search_locations = [str(Path(folder, name)) for folder in folders]
    return spec


def _is_library(module: str, path: Path) -> bool:
    top = module.partition(".")[0]
    return (top in OUR_PACKAGES and top in sys.modules) or is_library_file(path)
