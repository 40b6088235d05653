"""MNIST and Fashion-MNIST, from IDX files."""

import gzip
import hashlib
import math
import struct
import warnings
import zlib
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fl_sim._base._errors import UserError
from fl_sim._data._dataset import Examples
from fl_sim._data._download import CLASS_NAMES, cached_folder, how_to_supply

MAX_IDX_BYTES = 2_000_000_000
STEMS = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
# MD5 sums of the published files once unpacked, in the order of STEMS.
PUBLISHED = {
    "mnist": (
        "6bbc9ace898e44ae57da46a324031adb",
        "a25bea736e30d166cdddb491f175f624",
        "2646ac647ad5339dbf082846283269ea",
        "27ae3e4e09519cfbb04c329615203637",
    ),
    "fashion-mnist": (
        "f4a8712d7a061bf5bd6d2ca38dc4d50a",
        "9018921c3c673c538a1fc5bad174d6f9",
        "8181f5470baa50b63fa0f6fddb340f0a",
        "15d484375f8d13e6eb1aabb0c3f46965",
    ),
}
_IMAGE_SHAPE = (28, 28)
_CLASSES = 10
# An IDX file begins with two zeros, 8 for unsigned bytes, and its number of dimensions.
_KINDS = {b"\0\0\x08\x03": "images", b"\0\0\x08\x01": "labels"}
_REPLACE = "Replace it with a whole copy."


@dataclass(frozen=True, eq=False)
class _IdxFile:
    path: Path
    values: NDArray[np.uint8]
    md5: str


def load_idx(name: str, directory: Path | None) -> tuple[Examples, Examples]:
    """The training and test sets: uint8 images of shape (N, 1, 28, 28), and int64 labels."""
    if directory is not None:
        return _load(name, directory)
    cache = cached_folder(name)
    try:
        return _load(name, cache)
    except UserError as error:
        raise UserError(f"{error} To download {name} again, delete {cache}.") from error


def _load(name: str, directory: Path) -> tuple[Examples, Examples]:
    try:
        paths = _find(name, directory)
    except OSError as error:
        raise UserError(f"Cannot read {directory}: {error.strerror}. Check data.dir.") from error
    files = [_read(path, stem.split("-")[1]) for path, stem in zip(paths, STEMS, strict=True)]
    _refuse_misnamed(name, files)
    train, test = _examples(*files[:2]), _examples(*files[2:])
    if files[0].md5 == files[2].md5:
        raise UserError(f"{paths[0]} and {paths[2]} hold the same images. Give the test set its own.")
    if own := [file.path.name for file, md5 in zip(files, PUBLISHED[name], strict=True) if file.md5 != md5]:
        swapped = " The test set is the larger: check that they are not swapped." * (len(test) > len(train))
        warnings.warn(
            f"The data in {paths[0].parent} is not the published {name}, from which it differs in "
            f"{', '.join(own)}. It has {len(train):,} training and {len(test):,} test images.{swapped}",
            stacklevel=1,
        )
    return train, test


def _find(name: str, directory: Path) -> list[Path]:
    if not directory.is_dir():
        raise UserError(f"data.dir is {directory}, which is not a folder. {how_to_supply(name)}")
    folders = (directory / CLASS_NAMES[name] / "raw", directory / "raw", directory)
    found = [{stem: path for stem in STEMS if (path := _spelt_any_way(folder, stem))} for folder in folders]
    best = max(found, key=len)
    if missing := [stem for stem in STEMS if stem not in best]:
        folder = folders[found.index(best)] if best else directory
        raise UserError(f"{folder} lacks {name}'s {', '.join(missing)}. {how_to_supply(name)}")
    return list(best.values())


def _spelt_any_way(folder: Path, stem: str) -> Path | None:
    spellings = (stem, stem.replace("-idx", ".idx"))
    paths = (folder / f"{spelling}{suffix}" for suffix in ("", ".gz") for spelling in spellings)
    return next((path for path in paths if path.is_file()), None)


def _read(path: Path, kind: str) -> _IdxFile:
    try:
        with path.open("rb") as file:
            # Browsers unpack a download and keep its name, so the content decides.
            return _parse(
                path, gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file, kind
            )
    except (EOFError, struct.error):
        raise UserError(f"{path} is cut short, as by an interrupted download. {_REPLACE}") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise UserError(f"{path} is damaged: {error}. {_REPLACE}") from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check data.dir.") from error


def _parse(path: Path, file: BufferedIOBase, kind: str) -> _IdxFile:
    magic = file.read(4)
    if len(magic) < 4:
        raise EOFError
    if magic not in _KINDS:
        raise UserError(f"{path} is not an IDX file of {kind} in bytes: it begins {magic!r}. {_REPLACE}")
    if _KINDS[magic] != kind:
        raise UserError(f"{path} holds {_KINDS[magic]}, not {kind}. Check whether two files are swapped.")
    sizes = file.read(4 * magic[3])
    shape = struct.unpack(f">{magic[3]}I", sizes)
    if kind == "images" and shape[1:] != _IMAGE_SHAPE:
        raise UserError(f"{path} holds images of {shape[1]} x {shape[2]} pixels. They must be 28 x 28.")
    if not 0 < math.prod(shape) <= MAX_IDX_BYTES:
        raise UserError(
            f"{path} says that it holds {shape[0]:,} {kind}. Give at least one, in no more than "
            f"{MAX_IDX_BYTES / 1e9:g} GB."
        )
    data = file.read(math.prod(shape))
    if len(data) < math.prod(shape):
        whole = len(data) // math.prod(shape[1:])
        raise UserError(f"{path} is cut short: it holds {whole:,} of its {shape[0]:,} {kind}. {_REPLACE}")
    # Reading to the end also makes gzip check its checksum.
    if file.read(1):
        raise UserError(f"{path} is damaged: it goes on after its {shape[0]:,} {kind}. {_REPLACE}")
    md5 = hashlib.md5(magic + sizes, usedforsecurity=False)
    md5.update(data)
    return _IdxFile(path, np.frombuffer(data, np.uint8).reshape(shape), md5.hexdigest())


def _refuse_misnamed(name: str, files: list[_IdxFile]) -> None:
    known = {
        md5: (owner, stem) for owner in PUBLISHED for md5, stem in zip(PUBLISHED[owner], STEMS, strict=True)
    }
    for file, stem in zip(files, STEMS, strict=True):
        owner, true_stem = known.get(file.md5, (name, stem))
        if owner != name:
            raise UserError(
                f"{file.path} belongs to {owner}, but data.name is {name}. "
                f"Set data.name={owner}, or give the files of {name}."
            )
        if true_stem != stem:
            raise UserError(
                f"{file.path} is really {name}'s {true_stem}: training and test files are swapped. Rename it."
            )


def _examples(images: _IdxFile, labels: _IdxFile) -> Examples:
    if len(images.values) != len(labels.values):
        raise UserError(
            f"{images.path} holds {len(images.values):,} images, but {labels.path} holds "
            f"{len(labels.values):,} labels. Give files that belong together."
        )
    if labels.values.max() >= _CLASSES:
        raise UserError(
            f"{labels.path} holds the label {labels.values.max()}, and labels go from 0 to 9. Replace it, or "
            "give other data as data.name='module:function'."
        )
    return Examples(images.values[:, np.newaxis], labels.values.astype(np.int64), "pixels")
