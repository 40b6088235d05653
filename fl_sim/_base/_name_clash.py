"""Explain a user's module that hides one of fl-sim's packages, before an import fails obscurely."""

from importlib.util import find_spec
from pathlib import Path

from fl_sim._base._errors import UserError


def refuse_name_clash() -> None:
    for package in ("allocator", "strategies"):
        spec = find_spec(package)
        if spec and spec.origin and not (Path(spec.origin).parent / "_internal.py").is_file():
            raise UserError(
                f"Your {spec.origin} hides fl-sim's own package {package}, since Python finds it first. "
                f"Rename yours, for example to my_{package}."
            )
