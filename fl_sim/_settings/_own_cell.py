"""Users' own allocation method, selection rule and channel, in the forms that the plug-in calls."""

from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from allocator._internal import Floats, Ints
from fl_sim._base._own._part import OwnPart
from fl_sim._base._seeding import seeded_globals
from fl_sim._settings._settings import Settings, is_import_path
from strategies import Fleet


def has_own_cell_parts(settings: Settings) -> bool:
    names = settings.allocation.method, settings.selection.name, settings.radio.channel or ""
    return any(map(is_import_path, names))


class OwnCell:
    """Each call gets global generators of its own, so one part's draws never shift another's."""

    def __init__(self, settings: Settings) -> None:
        self._seed, self._round = settings.seed, 1
        self._calls: Counter[str] = Counter()
        self.parts: list[OwnPart] = []
        allocation, selection, radio = settings.allocation, settings.selection, settings.radio
        self.method = self._seeded("allocation.method", allocation.method, "problem", allocation.options)
        self.selection = self._seeded("selection.name", selection.name, "candidates", selection.options)
        self.channel = None
        if radio.channel:
            arguments = ("fleet", "devices", "server_round", "seed")
            part = OwnPart.function("radio.channel", radio.channel, arguments, radio.options, self._seed)
            self.channel = _WholeRounds(part, radio.estimate_delay_rounds)
            # The gains that a late estimate still needs are state too.
            self.parts += [part, OwnPart("radio.estimate-delay-rounds", ":", self.channel.kept, {}, True)]

    def begin_round(self, server_round: int, fleet: Fleet) -> None:
        self._round = server_round
        self._calls.clear()
        if self.channel:
            self.channel.advance(fleet, server_round, self._seed)

    def _seeded(
        self, setting: str, path: str, argument: str, options: dict[str, Any]
    ) -> Callable[[Any], Any] | None:
        if not is_import_path(path):
            return None
        self.parts.append(part := OwnPart.function(setting, path, (argument,), options, self._seed))

        def call(given: Any) -> Any:
            self._calls[setting] += 1
            with seeded_globals(self._seed, setting, self._round, self._calls[setting]):
                return part(given)

        call.__name__ = path.rpartition(":")[2]
        return call


class _WholeRounds:
    """Asks once per round, in order and for all devices, so that every part sees the same gain."""

    def __init__(self, part: OwnPart, delay_rounds: int) -> None:
        self._part, self._delay_rounds = part, delay_rounds
        self.kept = SimpleNamespace(gains={})

    def advance(self, fleet: Fleet, server_round: int, seed: int) -> None:
        gains = self.kept.gains
        for number in (0, 1) if server_round == 1 and self._delay_rounds else (server_round,):
            gains[number] = self._asked(fleet, number, seed)
        gains.pop(server_round - self._delay_rounds - 1, None)

    def __call__(self, fleet: Fleet, devices: Ints, server_round: int, seed: int, /) -> Floats:
        return np.take(self.kept.gains[server_round], devices)

    def _asked(self, fleet: Fleet, server_round: int, seed: int) -> Floats:
        with seeded_globals(seed, "radio.channel", server_round):
            given = self._part(fleet, np.arange(len(fleet)), server_round, seed)
        with self._part.errors():
            gain = np.asarray(given, dtype=float).copy()
        if gain.shape != (len(fleet),):
            raise self._part.refuse(
                f"gave the shape {gain.shape} for {len(fleet)} devices. Give a gain for each."
            )
        for device in np.flatnonzero(~((gain > 0.0) & (gain <= 1.0))):
            raise self._part.refuse(
                f"gave {gain[device]:g} for device {device} in round {server_round}. Give the whole linear "
                "gain, above 0 and at most 1, such as fleet.gain[devices] times your fading. Not decibels."
            )
        return gain
