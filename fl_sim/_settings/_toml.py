"""Parse TOML, forgiving what word processors and other countries' keyboards do to it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from strategies._internal import MINUS_SIGNS, quoted, readings

_MAX_DEPTH = 20
# The parser's time and memory grow with the square of a key's length.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")
# Strings and comments come first, so that nothing inside them is touched.
_TOKEN = re.compile(
    r'''(?P<kept>"""(?:[^\\]|\\.)*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|\#[^\n]*)'''
    r"|[\u201c\u201e](?P<curly>[^\"\u201c\u201d\u201e\n]*+)[\u201c\u201d]"
    r"|\u2018(?P<single>[^'\u2018\u2019\n]*+)\u2019"
    r"|(?<==)(?P<value>[^\n\#\"'\[{=\u201c\u201e\u2018]++)(?=\#|\n|\Z)"
    r"|[^\x00-\x7f]",
    re.DOTALL,
)
_PLACE = re.compile(r"\(at line (\d+), column \d+\)")


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Valid TOML is read as it stands. Other text is corrected only where its meaning is certain."""
    too_deep = ValueError(
        f"{path} nests more than {_MAX_DEPTH} levels deep. Check that it is the right file."
    )
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            tables = tomllib.loads(_TOKEN.sub(_corrected, text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_advice(text, str(error))}") from None
    if _is_deeper(tables, _MAX_DEPTH):
        raise too_deep
    return tables


def _corrected(token: re.Match[str]) -> str:
    if token["kept"]:
        return token[0]
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if token["single"] is not None:
        return f"'{token['single']}'"
    if token["value"]:
        if token["value"].strip().lower() in ("true", "false"):
            return f" {token['value'].strip().lower()} "
        point, comma = readings(token["value"])
        if (point or comma) and not (point and comma and point != comma):
            return f" {point or comma} "
    return re.sub(r"\s", " ", token[0]).translate(MINUS_SIGNS)


def _advice(text: str, error: str) -> str:
    place = _PLACE.search(error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    _, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    point, comma = readings(value)
    if point and comma and point != comma and "," in value:
        advice = f"That could mean {point} or {comma}: write one of those"
    elif "\\" in value:
        advice = "Write a path with / or between single quotes"
    elif "overwrite" in error or "twice" in error:
        advice = "Give each setting and each [section] once"
    elif equals:
        advice = "Put text in quotes, and give a number with no unit"
    else:
        advice = "A line holds key = value, a [section], or a remark after #"
    return f" The line is {quoted(line.strip())}. {advice}."


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inside = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in inside)
