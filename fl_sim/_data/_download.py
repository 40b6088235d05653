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
CIFAR_FOLDER = "cifar-10-batches-py"
_SILENCE_S = 30.0


def how_to_supply(name: str) -> str:
    files = "the four IDX files (train-images-idx3-ubyte and so on), gzipped or not"
    if name == "cifar10":
        files = "its six unpacked batches (data_batch_1 and so on), in the Python or the binary version"
    return (
        f"Set data.dir to a torchvision root, or to a folder with {files}. data.name=mnist-sample needs no "
        "files."
    )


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
        raise UserError(f"Cannot download {name} to {folder} ({cause}). {how_to_supply(name)}") from error
    return folder


def _cache() -> Path:
    given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(given) if given else Path.home() / ".cache") / "fl-sim"


def _download(name: str, folder: Path) -> None:
    # torchvision takes a half-unpacked file for a whole one, so never let it see an earlier attempt.
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    print(f"Downloading {name} to {folder}", file=sys.stderr)
    # It also sets no timeout, and would wait for ever on a silent server.
    timeout_before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SILENCE_S)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            raw = _fetched(name, partial)
        for archive in raw.glob("*.gz"):
            archive.unlink()
        raw.rename(folder)
    finally:
        socket.setdefaulttimeout(timeout_before)
        shutil.rmtree(partial, ignore_errors=True)


def _fetched(name: str, root: Path) -> Path:
    from torchvision import datasets

    if name in CLASS_NAMES:
        return Path(getattr(datasets, CLASS_NAMES[name])(root, download=True).raw_folder)
    # Building torchvision's data set would load its pickles.
    cifar = datasets.CIFAR10
    datasets.utils.download_and_extract_archive(cifar.url, root, filename=cifar.filename, md5=cifar.tgz_md5)
    return root / CIFAR_FOLDER
