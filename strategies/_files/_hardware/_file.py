"""Read a hardware file of any kind, with the options that may follow its name."""

import os
import re
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from strategies._files._hardware._level_table import VOLTAGE_RANGE_V, read_level_table
from strategies._files._hardware._measured import Hardware
from strategies._files._hardware._power_profile import read_power_profile
from strategies._files._text import MEGABYTE, FilePath, quoted, read_text

MAX_HARDWARE_BYTES = MEGABYTE
_SUFFIXES = (".csv", ".tsv", ".txt", ".xml")
_OPTIONS = re.compile(r"(?:#\w+=[^#/\\]*)*$")


def built_in_name(choice: FilePath) -> str | None:
    """The name, if the choice is paper or phones. A file that is called so needs a Path, or ./ before it."""
    name = choice.casefold() if isinstance(choice, str) else None
    return name if name in ("paper", "phones") else None


def may_name_hardware(text: str, folder: Path = Path()) -> bool:
    """Whether it is, or is nearly, a built-in name or a file's, and not a description such as "Pixel 6"."""
    path = HardwareFile.named(text).path
    is_near_miss = bool(get_close_matches(text.casefold(), ("paper", "phones"), cutoff=0.85))
    return is_near_miss or path.suffix.lower() in _SUFFIXES or os.path.isfile(folder / path)  # noqa: PTH113


class HardwareFile(NamedTuple):
    """A file, and the text after its name, such as "#cluster=0#voltage=3.85"."""

    path: Path
    options: str = ""

    @classmethod
    def named(cls, name: FilePath) -> "HardwareFile":
        text = os.fspath(name)
        options = _OPTIONS.search(text)
        assert options is not None
        return cls(Path(text[: options.start()]), options[0])

    def __fspath__(self) -> str:
        return f"{self.path}{self.options}"

    def read(self) -> Hardware:
        cluster, voltage_v = self._chosen()
        text = read_text(self.path, MAX_HARDWARE_BYTES)
        reader = read_power_profile if text.lstrip().startswith("<") else read_level_table
        return reader(self.path, text, cluster, voltage_v)

    def _chosen(self) -> tuple[int | None, float | None]:
        cluster = voltage_v = None
        least, most = VOLTAGE_RANGE_V
        for option in self.options.split("#")[1:]:
            if match := re.fullmatch(r"cluster=([0-9]{1,3})", option):
                cluster = int(match[1])
            elif (match := re.fullmatch(r"voltage=([0-9]*\.?[0-9]+)", option)) and (
                least <= float(match[1]) <= most
            ):
                voltage_v = float(match[1])
            else:
                raise ValueError(
                    f"{self.path} is followed by the option {quoted(option)}. Give #cluster=0 with a number "
                    f"from 0, or #voltage=3.7 with volts from {least:g} to {most:g}."
                )
        return cluster, voltage_v
