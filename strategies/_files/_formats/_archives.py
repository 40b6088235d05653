"""Folders, zip archives and gzip files, within limits that count what they unpack to."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from strategies._files._text import MEGABYTE, FilePath, read_bytes, too_large

MAX_TABLE_BYTES = 256 * MEGABYTE
MAX_FILES = 10_000
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".dat", ".xlsx", ".json", ".jsonl", ".ndjson", ".gz")
_BESIDE_TABLES = re.compile(
    r"[.~].*|__MACOSX|readme.*|licen[cs]e(\.\w+)?|thumbs\.db|desktop\.ini", re.IGNORECASE
)


def input_bytes(path: FilePath) -> bytes:
    """A file's content. A folder's tables come as a zip archive, whose bytes depend on nothing but them."""
    if not Path(path).is_dir():
        return read_bytes(path, MAX_TABLE_BYTES)
    files = sorted(
        (file for file in Path(path).iterdir() if _is_table(file.name) and file.is_file()), key=str
    )
    _check_sizes(path, [file.stat().st_size for file in files])
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for file in files:
            entry = zipfile.ZipInfo(file.name)
            entry.create_system = 0
            archive.writestr(entry, read_bytes(file, MAX_TABLE_BYTES))
    return packed.getvalue()


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_workbook(data: bytes, path: FilePath) -> bool:
    if not is_zip(data):
        return False
    with _opened(data, path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def unpacked_size(data: bytes, path: FilePath) -> int:
    with _opened(data, path) as archive:
        return sum(entry.file_size for entry in archive.infolist())


def tables_in(data: bytes, path: FilePath) -> Iterator[tuple[str, bytes]]:
    """The name and content of each table in a zip archive."""
    with _opened(data, path) as archive:
        if "mimetype" in archive.namelist():
            raise ValueError(f"{path} is an OpenDocument file. Save it as .xlsx or as CSV.")
        for entry in archive.infolist():
            if not entry.is_dir() and _is_table(name := PurePosixPath(entry.filename).name):
                # Asking for no more than is declared keeps a false size from unpacking further.
                with _damage_explained(path), archive.open(entry) as file:
                    content = file.read(entry.file_size)
                yield name, content


def left_out(data: bytes, path: FilePath) -> list[str]:
    """What a folder or its archive holds that is no table, but may have been meant as one."""
    if Path(path).is_dir():
        names = [file.name for file in Path(path).iterdir() if not (_is_table(file.name) and file.is_file())]
    else:
        with _opened(data, path) as archive:
            files = (PurePosixPath(entry.filename).name for entry in archive.infolist() if not entry.is_dir())
            names = [name for name in files if not _is_table(name)]
    return sorted(name for name in names if not _BESIDE_TABLES.fullmatch(name))


def without_suffixes(name: str) -> str:
    while name.lower().endswith(TABLE_SUFFIXES) and Path(name).suffix:
        name = Path(name).stem
    return name


def gunzipped(data: bytes, path: FilePath) -> bytes:
    """Anything else stays as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    with _damage_explained(path):
        content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise too_large(f"Unpacked, {path}", MAX_TABLE_BYTES)
    return content


def _opened(data: bytes, path: FilePath) -> zipfile.ZipFile:
    with _damage_explained(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_sizes(f"Unpacked, {path}", [entry.file_size for entry in archive.infolist()])
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in archive.infolist()):
        raise ValueError(f"{path} is packed by an unusual method. Unpack it first.")
    return archive


@contextmanager
def _damage_explained(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError, ValueError):
        raise ValueError(
            f"{path} is a workbook or an archive that is cut short, damaged or locked. Get a whole copy."
        ) from None


def _check_sizes(what: object, sizes: list[int]) -> None:
    if len(sizes) > MAX_FILES:
        raise ValueError(f"{what} has {len(sizes):,} files, and the limit is {MAX_FILES:,}. Take some out.")
    if sum(sizes) > MAX_TABLE_BYTES:
        raise too_large(what, MAX_TABLE_BYTES)


def _is_table(name: str) -> bool:
    return name.lower().endswith(TABLE_SUFFIXES) and not _BESIDE_TABLES.fullmatch(name)
