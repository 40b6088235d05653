"""Make output folders without ever writing over one."""

import itertools
import os
import re
import time
import unicodedata
from pathlib import Path

from fl_sim._base._errors import UserError

RUNS = Path("runs")
_LONGEST_SLUG = 60


def slug(name: str) -> str:
    """A folder name for any text, which cannot lead out of its parent."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", name)[:_LONGEST_SLUG].strip("-") or "run"


def slug_in_any_script(name: str) -> str:
    """As `slug`, but it keeps the letters, marks and digits of every script."""
    letters = unicodedata.normalize("NFC", name)
    kept = "".join(char if char == "_" or unicodedata.category(char)[0] in "LMN" else " " for char in letters)
    return re.sub(" +", "-", kept)[:_LONGEST_SLUG].strip("-") or "run"


def path_from(folder: Path, target: Path) -> str:
    """The way from `folder` to `target`, which stays true when both move together."""
    try:
        return Path(os.path.relpath(target.resolve(), folder.resolve())).as_posix()
    except ValueError:  # they are on different drives
        return str(target.resolve())


def check_unused(out: Path) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(f"{out} exists already, and output is never overwritten. Choose another folder.")


def new_folder(out: Path | None, name: str, parent: Path = RUNS) -> Path:
    """Make `out`, which must be new or empty, or else a folder in `parent` named by `name` and the time."""
    try:
        if out is None:
            return _numbered_folder(parent, f"{slug(name)}-{time.strftime('%Y%m%d-%H%M%S')}")
        check_unused(out)
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot create {out or parent}: {error.strerror}. Choose a folder that you can write to."
        ) from error
    return out


def _numbered_folder(parent: Path, stem: str) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = parent / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
