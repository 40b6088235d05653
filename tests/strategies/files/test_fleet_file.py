import math
import random
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from strategies import Fleet
from strategies._files._numbers import readings
from tests.damage import CASES, damaged_files

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = Path(__file__).parents[3] / "runs/fleet.csv"
CLEAN = "device,gain_db,samples,f_max_ghz\nZoë,-100.5,1200,1.25\nb,-90,300,2\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "fleet.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Fleet.from_csv(path, **arguments)

    return read


def assert_clean(fleet):
    assert fleet.names == ("Zoë", "b")
    assert fleet.gain == pytest.approx([10**-10.05, 1e-9], rel=1e-14, abs=0)
    assert fleet.samples.tolist() == [1200, 300]
    assert fleet.f_max_hz.tolist() == [1.25e9, 2e9]


def with_header(header):
    return header + CLEAN[CLEAN.index("\n") :]


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "thousands by points": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands by commas": CLEAN.replace("1200", '"1,200"'),
    "thousands by spaces": CLEAN.replace("1200", "1\u202f200"),
    "three decimals": CLEAN.replace(",", ";").replace("-100.5", "-100,500").replace("1.25", "1,250"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "header in words": with_header("Device Name,Gain (dB),SAMPLES,f max [GHz]"),
    "unit twice": with_header("device,gain_db (dB),samples (count),f_max_ghz [GHz]"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "title": 'Gain per device, "samples\nsep=,\n\n' + CLEAN,
    "remarks": CLEAN + "# measured indoors, twice\n",
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "pandas index": "".join(f"{n},{row}\n" for n, row in zip(("", 0, 1), CLEAN.splitlines(), strict=True)),
    "notes": "".join(
        f"{row},{n}\n" for n, row in zip(("Notes", 3, '"a,\nb"'), CLEAN.splitlines(), strict=True)
    ),
    "two files joined": CLEAN.replace("\nb", "\n\ufeffdevice,gain_db,samples,f_max_ghz\nb"),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


def test_a_code_page_is_read_and_shown(read):
    with pytest.warns(UserWarning, match="Windows-1252, so line 2 begins 'Zoë"):
        assert_clean(read(CLEAN.replace("-", "\u2013").encode("cp1252")))


def test_the_code_page_of_windows_comes_first(read, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1251")
    with pytest.warns(UserWarning, match="cp1251"):
        assert read("device,gain\nШлюз,1e-9".encode("cp1251")).names == ("Шлюз",)


def test_a_stray_byte_spoils_nothing_else(read):
    with pytest.warns(UserWarning, match="mixed"):
        assert read("device,gain\nШлюз,1e-9\n".encode() + b"\xe9,1e-9").names == ("Шлюз", "é")


def test_a_lone_column_keeps_its_decimal_commas(read):
    assert np.hypot(*read("distance_m\n120,5\n80").position_m.T) == pytest.approx([120.5, 80])


def test_a_distance_gives_the_papers_path_loss_and_a_position(read):
    fleet = read("distance_m\n100\n1000\n", seed=3)
    assert -10 * np.log10(fleet.gain) == pytest.approx([128.1 - 37.6, 128.1])
    assert np.hypot(*fleet.position_m.T) == pytest.approx([100, 1000])
    assert fleet.names is None and fleet.samples is None
    assert fleet.cycles_per_sample.tolist() == Fleet.random(2, seed=3).cycles_per_sample.tolist()


def test_a_measured_gain_beats_the_distance(read):
    fleet = read("distance_m,gain\n100,1e-7\n")
    assert fleet.gain[0] == 1e-7 and np.hypot(*fleet.position_m[0]) == pytest.approx(100)


def test_both_spellings_of_a_limit_agree(read):
    usual = read("gain,f_min_ghz,f_max_ghz,p_min_dbm,p_max_dbm\n1e-9,0.1,1.5,0,20")
    si = read("gain,f_min_hz,f_max_hz,p_min_w,p_max_w\n1e-9,1e8,1.5e9,0.001,0.1")
    for name in ("f_min_hz", "f_max_hz", "p_min_w", "p_max_w"):
        assert getattr(usual, name) == pytest.approx(getattr(si, name))


def test_arguments_fill_in_what_the_file_leaves_out(read):
    with pytest.warns(UserWarning, match="row 3, column f_max_ghz is empty"):
        fleet = read("gain,f_max_ghz,battery_j\n1e-9,1,\n1e-9,,5\n", f_max_hz=3e9, kappa=2e-28)
    assert fleet.f_max_hz.tolist() == [1e9, 3e9]
    assert fleet.kappa.tolist() == [2e-28, 2e-28]
    assert fleet.battery_j.tolist() == [math.inf, 5]


def test_an_argument_that_no_device_takes_is_reported(read):
    with pytest.warns(UserWarning, match="gives f_max_ghz for every device"):
        assert_clean(read(CLEAN, f_max_hz=3e9))


def test_an_unknown_column_of_words_is_reported(read):
    with pytest.warns(UserWarning, match="'owner' is not read"):
        assert len(read("gain,owner\n1e-9,lab\n")) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "device;distance_m\n\na;1.234",
            "row 3, column distance_m is '1.234', which could mean 1234 or 1.234",
        ),
        ('distance_m,kappa\n"1,234",1e-28', "could mean 1234 or 1.234"),
        ("gain\tsamples\n1e-9\t1.000", "could mean 1000 or 1"),
        ("distance_m;f_max_ghz\n1.234;1,5\n20;1.5", "could mean"),
        ("device,distance_m\na,120,5", "row 2 has 3 cells, and the header has 2"),
        ("distance_m,samples\n120,5\n130", "row 3 ends before column samples"),
        ("distance_m,sampels\n120,5", "column 2: there is no column 'sampels'. Did you mean 'samples'?"),
        ("Distnace (km)\n0.1", "Did you mean 'distance_km'?"),
        ("distance\n0.1", "mean distance_m or distance_km, take the name with the unit that its values"),
        ("distance_mi\n0.1", "Convert its values to the unit of distance_m or distance_km"),
        ("gain,Battery (%)\n1e-9,80", "Convert its values"),
        ("gain_dbm\n-80", "Convert its values"),
        ("gain,battery_mah\n1e-9,4000", "Add a column voltage_v"),
        ("gain,battery_mah,voltage_v\n1e-9,4000,", "Give the voltage of this device's battery"),
        ("path_loss_db\n-90", "looks like a gain"),
        ("RSSI\n-70", "the RSRP or RSSI minus the transmit power"),
        ("colour,weight\nred,5", "no column that fl-sim knows"),
        ("distance_m (km)\n0.1", "no column 'distance_m (km)'"),
        ("gain,\n1e-9,5", "column 2 is '5', but that column has no name"),
        ("gain,Gain\n1e-9,1e-9", "second gain"),
        ("gain,gain_db\n1e-9,-90", "both gain_db and gain"),
        ("120,5\n130,6", "has no header"),
        ("120,5\ndistance_m,samples\n130,6", "above its header"),
        ("", "is empty"),
        ("gain\n", "no rows"),
        ("gain\n1e-9\nnan", "row 3, column gain is 'nan', which is not a number"),
        ("gain\n1e-9\n#N/A", "not a number"),
        ("distance_m\n1_0", "not a number"),
        ("distance_m\n10\u00b2", "not a number"),
        ("distance_m\n-3", "Give a number from 0"),
        ("gain,samples\n1e-9,2.5", "whole number"),
        ("gain,samples\n1e-9,", "column samples is empty"),
        ("device,gain\na,1e-9\na,1e-9", "row 3, column device is 'a', as in row 2"),
        ("device,distance_m\na,10\nTotal,10", "summary"),
        ('gain,device\n1e-9,"a\n2e-9,b\n', "row 2 has a cell that runs on"),
        ('device,gain\n"a,1e-9\nb,2e-9\n', "row 2 has a cell that runs on"),
        (
            "gain,p_min_dbm\n1e-9,20",
            "column p_min_dbm is '20'. That puts the device's lower limit, 0.1 W, above",
        ),
        (b"PK\x03\x04", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        ("gain\n-100", "looks like dB"),
        ("gain\n1e10", "looks like a path loss"),
        ("gain_db\n100", "looks like a path loss"),
        ("gain_db\n1e-10", "looks like a linear gain"),
        ("gain,p_min_w\n1e-9,-10", "looks like dBm"),
        ("gain,p_max_dbm\n1e-9,200", "looks like milliwatts"),
        ("gain,f_max_hz\n1e-9,2", "looks like GHz"),
        ("gain,f_max_ghz\n1e-9,2e9", "looks like Hz"),
        ("gain,f_max_ghz\n1e-9,2000", "looks like MHz"),
    ],
)
def test_mistakes_are_named(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)) as raised:
        read(content)
    assert "fleet.csv" in str(raised.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("gain,p_max_w\n1e-9,23", "row 2, column p_max_w is '23'. That looks like dBm"),
        ("gain,p_max_dbm\n1e-9,0.2", "looks like watts"),
        ("distance_m\n0.25", "looks like kilometres"),
        ("device,gain\n#old,1e-9", "counts as a device"),
    ],
)
def test_unusual_values_are_warned_of(read, content, message):
    with pytest.warns(UserWarning) as caught:
        read(content)
    assert message in str(caught[0].message)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": [1e-9, 100]}, "device 1 is 100. .* path loss"),
        ({"p_max_w": 12}, "dBm"),
        ({"f_max_hz": 2}, "GHz"),
    ],
)
def test_a_fleet_made_in_code_is_checked_too(fields, message):
    with pytest.warns(UserWarning, match=message):
        Fleet(**{"gain": 1e-9} | fields)


def test_limits_are_checked_before_the_rows_are_held(read, tmp_path):
    large = tmp_path / "large.csv"
    with large.open("wb") as file:
        file.truncate(256_000_001)
    many = tmp_path / "many.csv"
    many.write_text("distance_m\n" + "9\n" * 1_000_001)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 256 MB"):
            Fleet.from_csv(large)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        Fleet.from_csv(many)


def test_rows_are_counted_right_in_a_long_file(read):
    rows = [f"{10 + n}.5" for n in range(4500)]
    assert np.hypot(*read("\n".join(["distance_m", *rows])).position_m.T) == pytest.approx(
        np.arange(4500) + 10.5
    )
    with pytest.raises(ValueError, match="row 4502,"):
        read("\n".join(["distance_m", *rows, "x"]))


def test_numbers_in_any_style_are_read_right_or_refused(read):
    styles = [
        (",", ".", ""),
        (";", ",", ""),
        (";", ",", "."),
        ("\t", ",", " "),
        (";", ".", "'"),
        (",", ".", ","),
    ]
    refused = 0
    for seed in range(CASES):
        rng = random.Random(seed)
        separator, mark, group = rng.choice(styles)
        places = rng.randrange(5)
        values = [round(10 ** rng.uniform(0.1, 4.5), places) for _ in range(rng.randint(1, 4))]
        cells = [f"{value:,.{places}f}".translate({ord(","): group, ord("."): mark}) for value in values]
        try:
            fleet = read(f"gain{separator}battery_j\n" + "".join(f'1e-9{separator}"{c}"\n' for c in cells))
        except ValueError as error:
            assert "could mean" in str(error) and any(len(set(readings(c)) - {None}) == 2 for c in cells)
            refused += 1
        else:
            assert fleet.battery_j.tolist() == values
    assert refused < CASES / 4


def test_damaged_files_give_a_sound_fleet_or_a_message(read):
    loaded = 0
    for data in damaged_files(SAMPLE.read_text()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                fleet = read(data)
            except ValueError as error:
                assert "fleet.csv" in str(error) and str(error).isprintable(), data
            else:
                assert ((fleet.gain > 0) & (fleet.gain <= 1)).all(), data
                loaded += 1
    assert 0 < loaded < CASES
