"""Read settings from TOML files and KEY=VALUE pairs, and write them back."""

import re
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import ValidationError

from fl_sim._base._errors import UserError
from fl_sim._settings._hints import hint
from fl_sim._settings._options import checked_option, is_option, option_from_text, option_key
from fl_sim._settings._setting_units import check_units
from fl_sim._settings._settings import Settings
from fl_sim._settings._toml import parse_toml
from strategies._internal import MEGABYTE, HardwareFile, built_in_name, quoted, read_text, readings

DEFAULTS = Settings().flat()
PATH_KEYS = ("out", "data.dir", "fleet.file", "radio.trace")
STUDY_KEYS = ("settings", "grid", "variants", "seeds", "targets")
MAX_TOML_BYTES = MEGABYTE
_SHORT = reprlib.Repr()
_SHORT.maxstring = 120
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables."""
    try:
        return parse_toml(read_text(path, MAX_TOML_BYTES), path)
    except ValueError as error:
        raise UserError(str(error)) from None


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `--set KEY=VALUE`. All but options stay text, since each setting knows its own type."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(
                f"--set {quoted(assignment)} has no value. Write it as KEY=VALUE, such as rounds=50."
            )
        value = value.strip()
        is_quoted = len(value) > 1 and value[0] + value[-1] in _QUOTES
        if is_quoted:
            values[key.strip()] = value[1:-1]
        else:
            values[key.strip()] = option_from_text(value) if is_option(_plain(key)) else value
    return values


def known_key(key: str) -> str:
    """The setting that `key` names. Case does not matter, and underscores and spaces count as hyphens."""
    plain = _plain(key)
    if plain in DEFAULTS:
        return plain
    if option := option_key(key, plain):
        return option
    if inside := [known for known in DEFAULTS if known.startswith(f"{plain}.")]:
        raise UserError(f"{quoted(key)} is a section, not a setting. Did you mean {inside[0]!r}?")
    raise UserError(
        f"There is no setting {quoted(key)}. {hint(plain, DEFAULTS)}docs/settings.md lists them all."
    )


def with_paths_from(base: Path, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` under their proper keys, with relative paths made absolute from `base`."""
    known = {known_key(key): value for key, value in flatten(values).items()}
    for key in PATH_KEYS:
        if isinstance(known.get(key), str | Path) and str(known[key]):
            known[key] = _absolute(key, str(known[key]), base)
    if isinstance(hardware := known.get("fleet.hardware"), str | Path) and str(hardware):
        file = HardwareFile.named(hardware)
        known["fleet.hardware"] = (
            built_in_name(hardware) or _absolute("fleet.hardware", str(file.path), base) + file.options
        )
    return known


def load_settings(config: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """A file's paths are relative to that file, and an override's to the working directory."""
    values = {}
    if config is not None:
        tables = read_toml(config)
        if found := [key for key in STUDY_KEYS if isinstance(tables.get(key), dict | list)]:
            raise UserError(f"{config} has {found[0]!r}, so it is a study. Use `fl-sim sweep {config}`.")
        try:
            refuse_doubles(tables)
            values = with_paths_from(config.parent, tables)
        except UserError as error:
            raise UserError(f"{config}: {error}") from error
    return settings_from(values | with_paths_from(Path.cwd(), overrides or {}))


def updated(settings: Settings, overrides: Mapping[str, Any]) -> Settings:
    return settings_from(settings.flat() | with_paths_from(Path.cwd(), overrides))


def settings_from(values: Mapping[str, Any]) -> Settings:
    """Settings from proper dotted keys."""
    given = {key: _typed(key, value) for key, value in values.items() if not _is_unset(key, value)}
    check_units(given)
    try:
        return Settings.model_validate(_nested(given))
    except ValidationError as error:
        raise UserError("\n".join(map(_explained, error.errors()))) from None


def changed_keys(before: Settings, after: Settings) -> list[str]:
    """Options that only one of them has count too."""
    old, new = before.flat(), after.flat()
    return [key for key in new | old if old.get(key) != new.get(key)]


def to_toml(values: Mapping[str, Any]) -> str:
    return tomli_w.dumps(_nested(values))


def _plain(key: str) -> str:
    return ".".join(re.sub(r"[\s_]+", "-", part.strip()) for part in key.lower().split("."))


def refuse_doubles(tables: Mapping[str, Any]) -> None:
    spelt: dict[str, str] = {}
    for key in flatten(tables):
        if (first := spelt.setdefault(known_key(key), key)) != key:
            raise UserError(f"{quoted(first)} and {quoted(key)} are the same setting. Keep one of them.")


def _absolute(key: str, path: str, base: Path) -> str:
    if any(char < " " for char in path):
        raise UserError(
            f"{key} is {quoted(path)}, which holds a control character. In TOML, a backslash between double "
            "quotes makes one: write the path with / or between single quotes."
        )
    try:
        return str((base / Path(path).expanduser()).resolve())
    except (OSError, RuntimeError, ValueError) as error:
        raise UserError(f"{key} is {quoted(path)}, which is not a usable path ({error}). Check it.") from None


def _typed(key: str, value: Any) -> Any:
    """A number for a numeric setting, however it was written. Anything else is left to the model."""
    if is_option(key):
        return checked_option(key, value)
    if isinstance(value, bool) and not isinstance(DEFAULTS[key], bool):
        raise UserError(f"{key} is {str(value).lower()}, but it is not a switch. Give it a value.")
    if isinstance(value, int) and abs(value) > 1e300:
        raise UserError(f"{key} has over 300 digits. Give a smaller number.")
    if not isinstance(value, str) or (kind := _kind(key)) not in (int, float):
        return value
    point, comma = readings(value)
    if point and comma and point != comma and ("," in value or kind is int):
        raise UserError(f"{key} is {quoted(value)}, which could mean {point} or {comma}. Write one of those.")
    if (number := point or comma) is None:
        return value
    return int(number) if re.fullmatch(r"[+-]?[0-9]{1,30}", number) else float(number)


def _kind(key: str) -> Any:
    kind: Any = Settings
    for part in key.split("."):
        kind = kind.model_fields[part.replace("-", "_")].annotation
    # An optional number is Annotated[float, ...] | None.
    while get_args(kind):
        kind = get_args(kind)[0]
    return kind


def _is_unset(key: str, value: Any) -> bool:
    if DEFAULTS.get(key, "") != "":
        return False
    is_text = key == "name" or key in PATH_KEYS or is_option(key)
    return value is None or (isinstance(value, str) and value.lower() in (("",) if is_text else ("", "none")))


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = key.split(".")
        table = tables
        for section in sections:
            table = table.setdefault(section, {})
        table[name] = value
    return tables


def _explained(error: Any) -> str:
    key = ".".join(map(str, error["loc"]))
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    return f"{key} is {_SHORT.repr(error['input'])}. {message}." if key in DEFAULTS else f"{message}."
