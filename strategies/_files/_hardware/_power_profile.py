"""Read an Android power_profile.xml, which is in kHz and mA."""

import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from allocator._internal import Floats, LevelTable, dbm_to_w
from strategies._files._hardware._measured import MAX_LEVELS, Hardware, checked_levels, chosen_cluster
from strategies._files._text import FilePath, quoted

ASSUMED_VOLTAGE_V = 3.7
# The most that an ordinary LTE or 5G phone radiates.
PHONE_P_MAX_W = dbm_to_w(23.0)
# Android's ModemActivityInfo splits the radiated power at 0, 5, 15 and 20 dBm.
_TRANSMIT_LEVELS = 5
# What Android's own default file holds in place of measurements.
_DUMMY_MA = 0.1
_MODEM_RANGE_MA = (5.0, 5_000.0)
_MODEM_VOLTAGE_RANGE_MV = (1_000.0, 20_000.0)
_MOST_ITEM_MA = 5_000.0
_UNIT_ADVICE = "Give speeds in kHz and currents in mA, as Android does."


class _Cluster(NamedTuple):
    """The names of a cluster's two arrays, and of the items that are drawn on top while it runs."""

    speeds: str
    currents: str
    static: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profile:
    """The texts of each item and array. Only those that are used must be numbers."""

    path: FilePath
    texts: dict[str, list[str]]

    def values(self, name: str) -> Floats:
        """No values if the file lacks the name."""
        values = []
        for text in self.texts.get(name, ()):
            try:
                values.append(float(text))
            except ValueError:
                values.append(np.nan)
            if not 0.0 <= values[-1] < 1e100:
                raise ValueError(
                    f"{self.path}: {name} holds {quoted(text)}. Give a number of at least 0, such as 12.5."
                )
        return np.array(values)

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=1)


def read_power_profile(path: FilePath, text: str, cluster: int | None, voltage_v: float | None) -> Hardware:
    profile = parse_profile(path, text)
    clusters = _clusters(profile)
    speeds = [profile.values(each.speeds).max(initial=0.0) for each in clusters]
    chosen = clusters[chosen_cluster(str(path), speeds, cluster)]
    w_per_ma = (voltage_v or ASSUMED_VOLTAGE_V) / 1e3
    levels = _levels(profile, chosen, w_per_ma)
    # The sleeping phone, and what it adds to stay awake. Android renamed both with the additive form.
    base = ("cpu.suspend", "cpu.idle") if "cpu.suspend" in profile.texts else ("cpu.idle", "cpu.awake")
    currents_ma = {"cpu_static_w": _sum_ma(profile, chosen.static), "base_w": _sum_ma(profile, base)}
    fields = {name: current_ma * w_per_ma for name, current_ma in currents_ma.items() if current_ma}
    fields |= _modem_fields(profile, w_per_ma)
    if voltage_v is None:
        profile.warn(
            f"it gives the CPU's currents but no voltage, so {ASSUMED_VOLTAGE_V:g} V is assumed. To set the "
            f"voltage, put #voltage={ASSUMED_VOLTAGE_V:g} or your own value after the file's name."
        )
    return Hardware(cpu_levels=levels, fields=fields)


def parse_profile(path: FilePath, text: str) -> Profile:
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise ValueError(
            f"{path} declares a document type or entities, which are not read. Delete its <!DOCTYPE ...>."
        ) from None
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not valid XML: {error}. Correct it, or copy the file again.") from None
    # As in Android, the last of two entries of one name counts.
    texts = {
        entry.get("name", entry.tag): [
            (value.text or "").strip() for value in (entry.findall("value") if len(entry) else [entry])
        ]
        for entry in root
    }
    return Profile(path, texts)


def _clusters(profile: Profile) -> list[_Cluster]:
    def count(prefix: str) -> range:
        matches = (re.fullmatch(rf"{re.escape(prefix)}([0-9]{{1,2}})", name) for name in profile.texts)
        return range(max((int(match[1]) + 1 for match in matches if match), default=0))

    if additive := count("cpu.core_speeds.cluster"):
        return [
            _Cluster(
                f"cpu.core_speeds.cluster{n}",
                f"cpu.core_power.cluster{n}",
                ("cpu.active", f"cpu.cluster_power.cluster{n}"),
            )
            for n in additive
        ]
    if separate := count("cpu.speeds.cluster"):
        return [_Cluster(f"cpu.speeds.cluster{n}", f"cpu.active.cluster{n}") for n in separate]
    if "cpu.speeds" in profile.texts:
        return [_Cluster("cpu.speeds", "cpu.active")]
    if count("cpu.scaling_step_power.policy"):
        raise ValueError(
            f"{profile.path} gives its currents by scaling policy, and that form states no frequencies. Make "
            "a table of those currents and the phone's scaling_available_frequencies, and give that."
        )
    raise ValueError(
        f"{profile.path} has no array cpu.speeds, cpu.speeds.clusterN or cpu.core_speeds.clusterN. "
        "Give an Android power_profile.xml, or a table of frequency and power."
    )


def _levels(profile: Profile, cluster: _Cluster, w_per_ma: float) -> LevelTable:
    speeds_khz, currents_ma = profile.values(cluster.speeds), profile.values(cluster.currents)
    where = f"{profile.path}: {cluster.currents}"
    if (currents_ma == _DUMMY_MA).any():
        raise ValueError(
            f"{where} holds {_DUMMY_MA:g} mA, the dummy value of Android's default file. "
            "Give the profile of a real phone, from its device tree."
        )
    if len(speeds_khz) != len(currents_ma):
        raise ValueError(
            f"{where} has {len(currents_ma)} values, but {cluster.speeds} has {len(speeds_khz)}. "
            "Give one current per speed."
        )
    if not 0 < len(speeds_khz) <= MAX_LEVELS:
        raise ValueError(f"{where} has {len(currents_ma):,} values. Give from 1 to {MAX_LEVELS:,}.")
    for name, values in ((cluster.speeds, speeds_khz), (cluster.currents, currents_ma)):
        if not values.all():
            raise ValueError(f"{profile.path}: {name} holds 0, a dummy value. Give measured values above 0.")
    where = f"{profile.path}, with {cluster.speeds} and {cluster.currents},"
    return checked_levels(where, speeds_khz * 1e3, currents_ma * w_per_ma, _UNIT_ADVICE)


def _item(profile: Profile, name: str) -> float:
    """0 if the file lacks the name."""
    values = profile.values(name)
    if len(values) > 1:
        raise ValueError(f"{profile.path}: {name} has {len(values)} values. Give one, as an <item>.")
    return float(values.sum())


def _sum_ma(profile: Profile, names: tuple[str, ...]) -> float:
    total_ma = 0.0
    for name in names:
        current_ma = _item(profile, name)
        if current_ma > _MOST_ITEM_MA:
            raise ValueError(f"{profile.path}: {name} is {current_ma:g}, too much for mA. {_UNIT_ADVICE}")
        if current_ma == _DUMMY_MA:
            profile.warn(f"{name} is {_DUMMY_MA:g} mA, Android's dummy value, and is left out.")
        else:
            total_ma += current_ma
    return total_ma


def _modem_fields(profile: Profile, w_per_ma: float) -> dict[str, float]:
    fields = {}
    if _is_measured(profile, "modem.controller.tx"):
        w_per_ma = _modem_w_per_ma(profile) or w_per_ma
        transmit_ma = profile.values("modem.controller.tx")
        if len(transmit_ma) != _TRANSMIT_LEVELS:
            raise ValueError(
                f"{profile.path}: modem.controller.tx has {len(transmit_ma)} values. "
                f"Give {_TRANSMIT_LEVELS}, one for each of Android's levels of transmit power."
            )
        fields = _transmit_fields(transmit_ma * w_per_ma)
        if _is_measured(profile, "modem.controller.rx"):
            fields["radio_receive_w"] = _item(profile, "modem.controller.rx") * w_per_ma
    elif _is_measured(profile, "radio.active"):
        draw_w = _item(profile, "radio.active") * w_per_ma
        fields = {"radio_circuit_w": draw_w, "radio_receive_w": draw_w}
    elif "modem" in profile.texts:
        profile.warn("its <modem> element is not read. Give radio_circuit_w and radio_receive_w yourself.")
    return fields


def _transmit_fields(draw_w: Floats) -> dict[str, float]:
    """Each level is the whole modem's draw, so only the rise above the lowest one goes to the amplifier."""
    fields, rise_w = {"radio_circuit_w": float(draw_w[0])}, float(draw_w[-1] - draw_w[0])
    # Levels that rise by less than is radiated say nothing of the amplifier.
    if rise_w > PHONE_P_MAX_W:
        fields["amplifier_efficiency"] = PHONE_P_MAX_W / rise_w
    return fields


def _is_measured(profile: Profile, name: str) -> bool:
    currents_ma = profile.values(name)
    least, most = _MODEM_RANGE_MA
    if (currents_ma > most).any():
        raise ValueError(
            f"{profile.path}: {name} holds {currents_ma.max():g}, too much for mA. {_UNIT_ADVICE}"
        )
    if (currents_ma < least).any():
        profile.warn(
            f"{name} holds {currents_ma.min():g}, which is a dummy value or is not in mA. It is left out."
        )
        return False
    return currents_ma.size > 0


def _modem_w_per_ma(profile: Profile) -> float:
    """0 if the file states no voltage."""
    voltage_mv = _item(profile, "modem.controller.voltage")
    if voltage_mv and not _MODEM_VOLTAGE_RANGE_MV[0] <= voltage_mv <= _MODEM_VOLTAGE_RANGE_MV[1]:
        raise ValueError(
            f"{profile.path}: modem.controller.voltage is {voltage_mv:g}. Give it in mV, such as 3700."
        )
    return voltage_mv / 1e6
