"""Read a number as people write it, in any country's style."""

import re
import unicodedata
from typing import NamedTuple

# Hyphens, dashes and the minus sign, which word processors and PDFs put in place of "-".
MINUS_SIGNS = dict.fromkeys((*range(0x2010, 0x2015), 0x2212, 0xFE63, 0xFF0D), "-")

NO_READING = ("-", "--", "---", "?", "n/a", "#n/a", "na", "nan", "none", "null", "inf", "-inf", "unknown")

_SHAPE = re.compile(r"([+-]?) ?([0-9.,][0-9.,' ]*)(e[+-]?[0-9]+)?")
# For each decimal mark: digits in groups of three or ungrouped, then the fraction.
_STYLES = {
    mark: re.compile(
        rf"([1-9][0-9]{{0,2}}([{other}' ])[0-9]{{3}}(?:\2[0-9]{{3}})*|[0-9]*)(?:[{mark}]([0-9]*))?"
    )
    for mark, other in (".,", ",.")
}


class Readings(NamedTuple):
    """A text as Python writes numbers, if the decimal mark is a point, and if it is a comma.

    None stands for no number. The two differ for a text such as 1,234.
    """

    with_point: str | None
    with_comma: str | None


def readings(text: str) -> Readings:
    if not text.isascii():
        # Normalising would turn the superscript of 10\N{SUPERSCRIPT THREE} into a plain digit.
        if any(char.isdigit() and not char.isdecimal() for char in text):
            return Readings(None, None)
        text = unicodedata.normalize("NFKC", text).translate(MINUS_SIGNS).replace("\u2019", "'")
    shape = _SHAPE.fullmatch(text.strip().lower())
    if shape is None:
        return Readings(None, None)
    sign, digits, exponent = shape.groups("")
    point, comma = (_plain(sign, style.fullmatch(digits), exponent) for style in _STYLES.values())
    return Readings(point, comma)


def _plain(sign: str, match: re.Match[str] | None, exponent: str) -> str | None:
    if match is None:
        return None
    whole, separator, fraction = match.groups("")
    if not (whole or fraction) or (separator and exponent):
        return None
    whole = whole.replace(separator, "") or "0"
    return f"{sign}{whole}{'.' if fraction else ''}{fraction}{exponent}"
