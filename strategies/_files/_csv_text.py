"""Keep users' text as text in a spreadsheet."""

import re

# An apostrophe is escaped as well, so that the escape can be undone.
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "'")
_INTEGER = re.compile(r"-\d+")


def escape(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_START) and not _INTEGER.fullmatch(text) else text


def unescape(text: str) -> str:
    return text.removeprefix("'")
