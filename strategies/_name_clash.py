"""Explain a user's module that hides the package allocator, before an import of it fails obscurely."""

from importlib.util import find_spec
from pathlib import Path

_spec = find_spec("allocator")
if _spec and _spec.origin and not (Path(_spec.origin).parent / "_internal.py").is_file():
    raise ImportError(
        f"Your {_spec.origin} hides fl-sim's own package allocator, since Python finds it first. Rename "
        "yours, for example to my_allocator."
    )
