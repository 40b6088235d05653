"""Read settings from TOML files and KEY=VALUE pairs, and write them back."""

import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from fl_sim._errors import UserError
from fl_sim._settings import Settings

DEFAULTS = Settings().flat()
PATH_KEYS = ("out", "data.dir", "fleet.file", "radio.trace")


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise UserError(f"{path} is not valid TOML: {error}.") from error


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """The values of `--set KEY=VALUE`, still as text, since each setting knows its own type."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(f"--set {assignment} has no value. Write it as KEY=VALUE, such as rounds=50.")
        value = value.strip()
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
        values[key.strip()] = value[1:-1] if is_quoted else value
    return values


def known_key(key: str) -> str:
    """The setting that `key` names. Case and underscores do not matter."""
    plain = key.strip().lower().replace("_", "-")
    if plain in DEFAULTS:
        return plain
    same_end = [known for known in DEFAULTS if known.rpartition(".")[2] == plain.rpartition(".")[2]]
    nearest = get_close_matches(plain, same_end or DEFAULTS, n=1, cutoff=0.0)[0]
    raise UserError(
        f"There is no setting {key!r}. Did you mean {nearest!r}? docs/settings.md lists them all."
    )


def with_paths_from(base: Path, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` under their proper keys, with relative paths made absolute from `base`."""
    known = {known_key(key): value for key, value in flatten(values).items()}
    for key in PATH_KEYS:
        if isinstance(known.get(key), str | Path) and str(known[key]):
            known[key] = str((base / Path(known[key]).expanduser()).resolve())
    return known


def load_settings(config: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """A file's paths are relative to that file, and an override's to the working directory."""
    values = {}
    if config is not None:
        tables = read_toml(config)
        try:
            values = with_paths_from(config.parent, tables)
        except UserError as error:
            raise UserError(f"{config}: {error}") from error
    return settings_from(values | with_paths_from(Path.cwd(), overrides or {}))


def updated(settings: Settings, overrides: Mapping[str, Any]) -> Settings:
    return settings_from(settings.flat() | with_paths_from(Path.cwd(), overrides))


def settings_from(values: Mapping[str, Any]) -> Settings:
    """Settings from proper dotted keys."""
    for key, value in values.items():
        if isinstance(value, bool) and not isinstance(DEFAULTS[key], bool):
            raise UserError(f"{key} is {str(value).lower()}, but it is not a switch. Give it a value.")
    try:
        return Settings.model_validate(_nested({k: v for k, v in values.items() if not _is_unset(k, v)}))
    except ValidationError as error:
        raise UserError("\n".join(map(_explained, error.errors()))) from None


def to_toml(values: Mapping[str, Any]) -> str:
    return tomli_w.dumps(_nested(values))


def _is_unset(key: str, value: Any) -> bool:
    if DEFAULTS[key] != "":
        return False
    is_text = key == "name" or key in PATH_KEYS
    return value is None or (isinstance(value, str) and value.lower() in (("",) if is_text else ("", "none")))


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (tables.setdefault(section, {}) if section else tables)[name] = value
    return tables


def _explained(error: Any) -> str:
    key = ".".join(map(str, error["loc"]))
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    return f"{key} is {error['input']!r}. {message}." if key in DEFAULTS else f"{message}."
