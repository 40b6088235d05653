import random
import re
import warnings

import pytest

from fl_sim._base._errors import UserError
from fl_sim._settings._settings_io import (
    DEFAULTS,
    load_settings,
    parse_assignments,
    read_toml,
    to_toml,
    updated,
)
from tests.damage import CASES, PIECES, damaged_files, damaged_text

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """\
name = "Zoë 1,5 \u2212 x"  # a remark
rounds = 1200
[fleet]
p-min-dbm = -5.5
file = "cell/fleet.csv"
[allocation]
spare-batteries = true
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "config.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(path)

    return load


def from_flags(*assignments):
    return load_settings(None, parse_assignments(assignments))


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "unicode minus": CLEAN.replace("-5.5", "\u22125.5"),
    "decimal comma": CLEAN.replace("-5.5", "-5,5 # dBm"),
    "curly quotes": CLEAN.replace('"cell/fleet.csv"', "\u201ccell/fleet.csv\u201d"),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "capitals": CLEAN.replace("[fleet]", "[Fleet]").replace("p-min-dbm", "P_min_dBm").replace("true", "True"),
    "quoted number": CLEAN.replace("1200", '"1200"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_result(load, tmp_path, form):
    settings = load(FORMS[form])
    assert (settings.name, settings.rounds, settings.fleet.p_min_dbm) == ("Zoë 1,5 \u2212 x", 1200, -5.5)
    assert settings.allocation.spare_batteries
    assert settings.fleet.file == tmp_path.resolve() / "cell/fleet.csv"


def test_a_code_page_is_read_and_shown(load):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert load('name = "Zoë"'.encode("cp1252")).name == "Zoë"


def test_commas_in_a_list_stay_separators(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("a = [0,5]\nb = [\n1,5,\n\u22122]\nc = {d = 1,e = 2}\n", encoding="utf-8")
    assert read_toml(path) == {"a": [0, 5], "b": [1, 5, -2], "c": {"d": 1, "e": 2}}


def test_settings_survive_being_written(load):
    settings = updated(load(CLEAN), {"allocation.deadline-s": "0.1", "seed": str(2**63 - 1), "name": "1,5"})
    assert load(to_toml(settings.flat())) == settings
    assert (settings.seed, settings.name) == (2**63 - 1, "1,5")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "\nrounds = 1,200",
            "line 2, column 11). The line is 'rounds = 1,200'. That could mean 1200 or 1.200",
        ),
        ("engine = local", "Put text in quotes"),
        ("My study\nrounds = 3", "a remark after #"),
        ('out = "C:\\data"', "single quotes"),
        ('out = "C:\\new"', "single quotes"),
        ("rounds = 1\nrounds = 2", "once"),
        ("[fleet]\nf-max-ghz = 1\nf_max_ghz = 2", "are the same setting"),
        ("ronuds = 3", "Did you mean 'rounds'?"),
        ("[fleet]\np-max-w = 0.1", "in dBm: take 10 log10 of your value and add 30, and give the result as"),
        ("fleet.radius-km = 1.2", "in m: multiply your value by 1000, and give the result as fleet.radius-m"),
        ("fleet.f-max-mhz = 2000", "multiply your value by 0.001, and give the result as fleet.f-max-ghz"),
        ("fleet.battery-mah = 4000", "by 3.6 and by the voltage"),
        ("fleet.radius = 300", "If your value is in m, call it fleet.radius-m"),
        ("radio.rician-k-db = 6", "as a plain ratio: raise 10 to a tenth of your value"),
        ("stop.energy-kwh = 1", "multiply your value by 3.6e+06, and give the result as stop.energy-j"),
        ("radio.path-loss-db = 90", "'radio.path-loss-db'. docs/settings.md"),
        ("fleet.raduis-m = 300", "Did you mean 'fleet.radius-m'?"),
        ("radio.antenna-gain-db = 3", "no setting 'radio.antenna-gain-db'. docs/settings.md"),
        ("radio.carrier-mhz = 1800", "no setting 'radio.carrier-mhz'. docs/settings.md"),
        ("[fleet]\nrounds = 3", "above the first [section]"),
        ("model = 'mlp'", "is a section, not a setting. Did you mean 'model.name'?"),
        pytest.param("a = " + "[" * 5000, "nests", id="deep list"),
        pytest.param("a." * 50_000 + "a = 1", "nests", id="deep key"),
        pytest.param("#" * 1_000_001, "limit of 1 MB", id="large"),
    ],
)
def test_mistakes_in_a_file_are_named(load, content, message):
    with pytest.raises(UserError, match=re.escape(message)) as raised:
        load(content)
    assert "config.toml" in str(raised.value)


def test_flags_take_numbers_as_people_type_them():
    settings = from_flags(
        "rounds=1e3", "fleet.p_min_dbm = \u22123,5", "allocation.deadline-s=0,125", "name='a=b'"
    )
    assert (settings.rounds, settings.fleet.p_min_dbm) == (1000, -3.5)
    assert (settings.allocation.deadline_s, settings.name) == (0.125, "a=b")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("rounds", "has no value"),
        ("rounds=1.000", "could mean"),
        ("radio.payload-bits=28,100", "could mean 28100 or 28.100"),
        ("fleet.devices=1000001", "1000000"),
        ("fleet.f-max-ghz=2e9", "looks like Hz"),
        ("fleet.f-min-ghz=100", "looks like MHz"),
        ("fleet.f-max-ghz=2e-9", "divided by 1e9"),
        ("fleet.p-max-dbm=200", "looks like milliwatts"),
        ("radio.bandwidth-mhz=20e6", "looks like Hz"),
        ("radio.noise-dbm-per-hz=3.98e-21", "looks like watts"),
        ("radio.noise-dbm-per-hz=174", "lost minus"),
    ],
)
def test_mistakes_in_a_flag_are_named(assignment, message):
    with pytest.raises(UserError, match=re.escape(message)):
        from_flags(assignment)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("radio.noise-dbm-per-hz", -101, "noise power"),
        ("radio.noise-dbm-per-hz", -204, "dBW"),
        ("radio.bandwidth-mhz", 0.02, "GHz"),
        ("radio.bandwidth-mhz", 20000, "kHz"),
        ("radio.payload-bits", 28.1, "kbit"),
        ("fleet.p-max-dbm", 0.2, "watts"),
        ("fleet.radius-m", 0.25, "kilometres"),
    ],
)
def test_an_unusual_value_is_kept_with_a_warning(key, value, message):
    with pytest.warns(UserWarning, match=f"{key} is .* looks like .*{message}"):
        assert from_flags(f"{key}={value}").flat()[key] == value


def accepted(function, given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            function(given)
        except UserError:
            return False
    return True


def test_damaged_files_give_settings_or_a_message(load):
    assert 0 < sum(accepted(load, data) for data in damaged_files(CLEAN)) < CASES


def test_any_toml_value_gives_settings_or_a_message(load):
    values = [
        *PIECES,
        "[1]",
        "{a = 1}",
        "[]",
        '""',
        "'~nobody-here/x'",
        '"\\u0000"',
        "07:32:00",
        "-1",
        "0x" + "f" * 5000,
    ]
    rngs = map(random.Random, range(CASES))
    lines = (f"{rng.choice(list(DEFAULTS))} = {rng.choice(values)}" for rng in rngs)
    assert 0 < sum(accepted(load, line) for line in lines) < CASES


def test_damaged_flags_give_settings_or_a_message():
    def flag(rng):
        key, default = rng.choice(list(DEFAULTS.items()))
        value = damaged_text(str(default), rng)
        return damaged_text(f"{key}={value}", rng) if rng.random() < 0.2 else f"{key}={value}"

    assert 0 < sum(accepted(from_flags, flag(random.Random(seed))) for seed in range(CASES)) < CASES
