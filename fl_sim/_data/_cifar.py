"""CIFAR-10, from the files that torchvision keeps or from the binary version."""

import hashlib
import pickletools
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fl_sim._base._errors import UserError
from fl_sim._data._dataset import Examples
from fl_sim._data._download import CIFAR_FOLDER, cached_folder, how_to_supply

_TRAIN_FILES = tuple(f"data_batch_{number}" for number in range(1, 6))
_TEST_FILE = "test_batch"
_SHAPE = (3, 32, 32)
_IMAGE_BYTES = 3 * 32 * 32
_CLASSES = 10
_MAX_FILE_BYTES = 500_000_000
_PUBLISHED_SAMPLES = (50_000, 10_000)


def load_cifar10(directory: Path | None) -> tuple[Examples, Examples]:
    """The training and test sets: uint8 images of shape (N, 3, 32, 32), and int64 labels."""
    *train_paths, test_path = paths = _find(directory or cached_folder("cifar10"))
    batches, digests = zip(*map(_read, paths), strict=True)
    images, labels = zip(*batches, strict=True)
    train = Examples(np.concatenate(images[:-1]), np.concatenate(labels[:-1]), "pixels")
    test = Examples(images[-1], labels[-1], "pixels")
    if digests[-1] in digests[:-1]:
        twin = train_paths[digests.index(digests[-1])]
        raise UserError(f"{twin} and {test_path} hold the same images. Give the test set its own.")
    if (len(train), len(test)) != _PUBLISHED_SAMPLES or (not test_path.suffix and digests != _published()):
        warnings.warn(
            f"The data in {test_path.parent} is not the published cifar10. It has {len(train):,} training "
            f"and {len(test):,} test images.",
            stacklevel=1,
        )
    return train, test


def _published() -> tuple[str, ...]:
    from torchvision.datasets import CIFAR10

    return tuple(md5 for _, md5 in CIFAR10.train_list + CIFAR10.test_list)


def _find(directory: Path) -> list[Path]:
    if not directory.is_dir():
        raise UserError(f"data.dir is {directory}, which is not a folder. {how_to_supply('cifar10')}")
    folders = (directory, directory / CIFAR_FOLDER, directory / "cifar-10-batches-bin")
    choices = [
        [f / (name + suffix) for name in (*_TRAIN_FILES, _TEST_FILE)]
        for f in folders
        for suffix in ("", ".bin")
    ]
    best = max(choices, key=lambda paths: sum(map(Path.is_file, paths)))
    if missing := [path.name for path in best if not path.is_file()]:
        raise UserError(f"{best[0].parent} lacks cifar10's {', '.join(missing)}. {how_to_supply('cifar10')}")
    return best


def _read(path: Path) -> tuple[tuple[NDArray[np.uint8], NDArray[np.int64]], str]:
    """A batch's images and labels, and the MD5 sum of its file."""
    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise ValueError(f"it has over {_MAX_FILE_BYTES // 10**6} MB")
        content = path.read_bytes()
        pixels, labels = _binary_batch(content) if path.suffix else _python_batch(content)
        if not labels.size or pixels.size != labels.size * _IMAGE_BYTES:
            raise ValueError(f"it has {pixels.size:,} bytes of images for {labels.size:,} labels")
        if not 0 <= labels.min() <= labels.max() < _CLASSES:
            raise ValueError("its labels are not from 0 to 9")
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check data.dir.") from error
    except (ValueError, OverflowError) as error:
        raise UserError(
            f"{path} is not a whole batch of CIFAR-10: {error}. Replace it with a whole copy."
        ) from None
    return (pixels.reshape(-1, *_SHAPE), labels), hashlib.md5(content, usedforsecurity=False).hexdigest()


def _binary_batch(content: bytes) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    if len(content) % (1 + _IMAGE_BYTES):
        raise ValueError("it ends inside an image")
    records = np.frombuffer(content, np.uint8).reshape(-1, 1 + _IMAGE_BYTES)
    return records[:, 1:], records[:, 0].astype(np.int64)


def _python_batch(content: bytes) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The file is a pickle, and loading one can run any code. So only pick out its literal values."""
    pixels, labels, key = b"", [], b""
    for opcode, value, _ in pickletools.genops(content):
        if isinstance(value, str | bytes | bytearray):
            key = value.encode("latin-1") if isinstance(value, str) else bytes(value)
            pixels = max(pixels, key, key=len)
        elif key == b"labels" and opcode.name in ("INT", "BININT", "BININT1", "BININT2"):
            labels.append(value)
    return np.frombuffer(pixels, np.uint8), np.array(labels, dtype=np.int64)
