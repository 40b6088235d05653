"""Decode a text file as editors and spreadsheets save it."""

import codecs
import locale
import os
import re
import warnings
from pathlib import Path

FilePath = str | os.PathLike[str]
MEGABYTE = 1_000_000

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old format, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
}
# Five bytes have no character in this code page. Windows keeps them, so that names stay distinct.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_LONGEST_QUOTE = 60


def read_text(path: FilePath, max_bytes: int) -> str:
    """The file's text, with no byte-order mark and with lines that end in a line feed."""
    return text_of(read_bytes(path, max_bytes), path)


def text_of(data: bytes, path: FilePath) -> str:
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}. Save its content as plain text (a table as CSV).")
    text = _decoded(data, path).rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, or is damaged. Save it again as UTF-8 text.")
    # Files joined end to end have a mark in the middle.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    return text.lstrip("\ufeff")


def quoted(text: object) -> str:
    """A user's text for a message: short, and with no control character."""
    whole = str(text)
    return repr(whole if len(whole) <= _LONGEST_QUOTE else f"{whole[:_LONGEST_QUOTE]}...")


def read_bytes(path: FilePath, max_bytes: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            is_too_large = os.fstat(file.fileno()).st_size > max_bytes
            # A pipe has no size until it is read.
            data = b"" if is_too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if is_too_large or len(data) > max_bytes:
        raise too_large(path, max_bytes)
    return data


def too_large(what: object, max_bytes: int) -> ValueError:
    return ValueError(
        f"{what} is larger than the limit of {max_bytes / MEGABYTE:g} MB. Check that it is the right file, "
        "or shorten it."
    )


def _decoded(data: bytes, path: FilePath) -> str:
    known = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"{path} begins as {known.upper()}, but is cut short or damaged at byte {error.start}. "
                "Save it again as UTF-8 text."
            ) from None
    text, code_page = _from_code_page(data)
    # No file says which code page it is in. Digits are the same in all, so only names can come out wrong.
    if "\0" not in text and (found := re.search(r"[^\x00-\x7f][^\r\n]{0,20}", text)):
        lines = text[: found.end()].splitlines()
        warnings.warn(
            f"{path} is not valid UTF-8 and was read as {code_page}, so line {len(lines)} begins "
            f"{quoted(lines[-1])}. If that is wrong, save the file as UTF-8.",
            stacklevel=1,
        )
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of digits, separators and Latin letters is zero."""
    start = data[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _from_code_page(data: bytes) -> tuple[str, str]:
    """Windows saves in the code page of its language. On other systems, take the commonest one."""
    # A few bytes pasted into UTF-8 should not spoil the rest.
    mixed = data.decode("utf-8", "surrogateescape")
    valid = data.decode("utf-8", "ignore")
    if len(valid) - len(valid.encode("ascii", "ignore")) > 2 * (len(mixed) - len(valid)):
        strays = {0xDC00 + byte: _WINDOWS_1252[byte] for byte in range(128, 256)}
        return mixed.translate(strays), "UTF-8 mixed with Windows-1252"
    own = locale.getencoding()
    if own.startswith("cp"):
        try:
            return data.decode(own), own
        except UnicodeDecodeError:
            pass
    return data.decode("latin-1").translate(_WINDOWS_1252), "Windows-1252"
