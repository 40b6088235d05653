"""`fl-sim init`: the example configurations, for an install that has no checkout."""

from pathlib import Path
from typing import Annotated

import typer

from fl_sim._base._errors import UserError

_FOLDER = "runs"
_PACKAGE = Path(__file__).parents[2]
# The wheel carries a copy of the checkout's files.
_SOURCES = (_PACKAGE / "_examples", _PACKAGE.parent / _FOLDER)


def init(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Where you will work. It is made if need be.")
    ],
) -> None:
    """Write the example configurations into DIR/runs, where the manual's commands expect them."""
    examples = next(filter(None, (sorted([*s.glob("*.toml"), *s.glob("*.csv")]) for s in _SOURCES)), None)
    if examples is None:
        raise UserError("This copy of fl-sim has lost its examples. Install it again.")
    target = folder if folder.name == _FOLDER else folder / _FOLDER
    written = 0
    try:
        target.mkdir(parents=True, exist_ok=True)
        for example in examples:
            copy = target / example.name
            if not copy.exists():
                written += bool(copy.write_bytes(example.read_bytes()))
            elif not copy.is_file() or copy.read_bytes() != example.read_bytes():
                typer.echo(f"Kept your own {copy}. To get the example, move it away and repeat the command.")
    except OSError as error:
        raise UserError(f"Cannot write to {target}: {error.strerror}. Choose another folder.") from error
    where = "" if target.parent == Path() else f" in {target.parent}"
    typer.echo(f"Wrote {written} examples to {target}. Now try `fl-sim run {_FOLDER}/fading.toml`{where}.")
