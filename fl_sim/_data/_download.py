"""Download a data set once, through torchvision, into the user's cache."""

import contextlib
import os
import shutil
import socket
import sys
from http.client import HTTPException
from pathlib import Path

from filelock import FileLock

from fl_sim._base._errors import UserError

CLASS_NAMES = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
HOW_TO_SUPPLY = (
    "Set data.dir to a torchvision root, or to a folder with the four IDX files (train-images-idx3-ubyte and "
    "so on), gzipped or not. data.name=mnist-sample needs no files."
)
_SILENCE_S = 30.0


def cached_folder(name: str) -> Path:
    """The folder of the data set's files. It appears whole, by a rename, or not at all."""
    folder = _cache() / name
    try:
        if not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")):
                if not folder.is_dir():
                    _download(name, folder)
    except (OSError, RuntimeError, HTTPException) as error:
        cause = " ".join(str(error).split())
        raise UserError(f"Cannot download {name} to {folder} ({cause}). {HOW_TO_SUPPLY}") from error
    return folder


def _cache() -> Path:
    given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(given) if given else Path.home() / ".cache") / "fl-sim"


def _download(name: str, folder: Path) -> None:
    from torchvision import datasets

    # torchvision takes a half-unpacked file for a whole one, so never let it see an earlier attempt.
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    print(f"Downloading {name} to {folder}", file=sys.stderr)
    # It also sets no timeout, and would wait for ever on a silent server.
    timeout_before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SILENCE_S)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            raw = Path(getattr(datasets, CLASS_NAMES[name])(partial, download=True).raw_folder)
        for archive in raw.glob("*.gz"):
            archive.unlink()
        raw.rename(folder)
    finally:
        socket.setdefaulttimeout(timeout_before)
        shutil.rmtree(partial, ignore_errors=True)
