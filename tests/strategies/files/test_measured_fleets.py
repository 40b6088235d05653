"""Fleets in the units and the file forms that people have."""

import gzip
import io
import json
import random
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from strategies import Fleet
from strategies._files import _table
from strategies._files._formats import _archives, _json, _records
from tests.damage import CASES, damaged_bytes

pytestmark = pytest.mark.filterwarnings("error")

RECORDS = [
    {"device": "Zoë", "distance_km": 1.234, "samples": 1200, "f_max_mhz": 1843.2},
    {"device": "007", "distance_km": 0.05, "samples": 30, "f_max_mhz": 2000},
]
ROWS = [list(RECORDS[0]), *(list(record.values()) for record in RECORDS)]
CSV = "\n".join(",".join(map(str, row)) for row in ROWS).encode()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "fleet").write_bytes(content.encode() if isinstance(content, str) else content)
        return Fleet.from_csv(path, **options)

    return read


def workbook(*sheets, merged=()):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "field", "expected"),
    [
        ("distance_m,path_loss_db\n100,90", "gain", [1e-9]),
        ("Path Loss (dB)\n110", "gain", [1e-11]),
        ("distance_km\n1\n0.1", "gain", [10**-12.81, 10**-9.05]),
        ("gain,f max (MHz)\n1e-9,1800", "f_max_hz", [1.8e9]),
        ("gain,f_min_khz\n1e-9,300000", "f_min_hz", [3e8]),
        ("gain,P max [mW]\n1e-9,200", "p_max_w", [0.2]),
        ("gain,Battery (Wh)\n1e-9,15", "battery_j", [54_000]),
        ("gain,Battery (mAh),Voltage (V)\n1e-9,4000,3.85\n1e-9,,", "battery_j", [55_440, np.inf]),
        ("gain,battery_capacity_mah,battery_voltage_mv\n1e-9,1000,3700", "battery_j", [13_320]),
    ],
)
def test_units_in_the_header_are_converted(read, content, field, expected):
    np.testing.assert_allclose(getattr(read(content), field), expected, rtol=1e-12)


def test_a_received_power_is_a_gain_only_with_the_power_that_was_sent(read):
    content = "RSSI,distance_m\n-70,50\n-90,200"
    np.testing.assert_allclose(read(content, reference_power_dbm=20).gain, [1e-9, 1e-11])
    with pytest.warns(UserWarning, match="rssi_dbm is not read.*minus the transmit power") as caught:
        assert read(content).gain.tolist() == read("distance_m\n50\n200").gain.tolist()
    assert "Did you mean" not in str(caught[0].message)
    with pytest.raises(ValueError, match=r"row 3.*no reading"):
        read("RSRP\n-70\n-200", reference_power_dbm=15)


def test_a_table_with_no_channel_is_placed_like_a_random_cell(read):
    with pytest.warns(UserWarning, match="placed at random in a square of radius 80 m"):
        fleet = read("device,f_max_ghz\na,2.8\nb,1.4", seed=3, radius_m=80, shape="square")
    cell = Fleet.random(2, seed=3, radius_m=80, shape="square")
    assert fleet.gain.tolist() == cell.gain.tolist() and fleet.f_max_hz.tolist() == [2.8e9, 1.4e9]


def test_other_columns_get_one_notice_whose_hints_keep_the_unit(read):
    with pytest.warns(UserWarning) as caught:
        read("device,dist_m,RAM (GB),CPU (MHz),antenna_gain_dbi,year,snr_db,bw_mhz\na,50,8,2800,3,21,9,20")
    (notice,) = (str(warning.message) for warning in caught)
    assert "'RAM (GB)', 'CPU (MHz)', 'antenna_gain_dbi', 'year', 'snr_db'" in notice
    assert notice.endswith("are not read. If 'CPU (MHz)' is f_max_mhz, give it that name.")


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV),
        zipped({"in/fleet.csv": CSV, "__MACOSX/in/._fleet.csv": b"\0"}),
        workbook(ROWS, []),
        workbook([["Our devices"], [], *([None, *row, None] for row in ROWS)]),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS).encode("utf-16"),
        "\r\n".join(map(json.dumps, RECORDS)),
        json.dumps({"version": 2, "devices": RECORDS}),
        json.dumps({r["device"]: {k: v for k, v in r.items() if k != "device"} for r in RECORDS}),
        json.dumps({"devices": {r["device"]: r for r in RECORDS}}),
        json.dumps({key: {n: r[key] for n, r in enumerate(RECORDS)} for key in RECORDS[0]}),
        json.dumps({key: {r["device"]: r[key] for r in RECORDS} for key in list(RECORDS[0])[1:]}),
        json.dumps({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
    ],
    ids=lambda content: type(content).__name__,
)
def test_every_form_gives_the_fleet_of_the_csv_file(read, content):
    fleet = read(content)
    assert fleet.names == ("Zoë", "007") and fleet.samples.tolist() == [1200, 30]
    np.testing.assert_allclose(np.hypot(*fleet.position_m.T), [1234, 50])
    np.testing.assert_allclose(fleet.f_max_hz, [1.8432e9, 2e9])


def test_a_cell_merged_down_a_column_counts_for_each_of_its_rows(read):
    rows = [["Our devices"], ["distance_m", "battery_j"], [10, 15], [20], [30]]
    assert read(workbook(rows, merged=["A1:B1", "B3:B4"])).battery_j.tolist() == [15, 15, np.inf]


def test_further_sheets_are_reported(read):
    with pytest.warns(UserWarning, match="only the first sheet"):
        read(workbook(ROWS, ROWS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook([["distance_m"], [5], [], ["far"]]), "row 4, column distance_m is 'far'"),
        (workbook([["distance_m", "battery_j"], [5, "=15*3600"]]), "row 2.*calculate its formulas"),
        (workbook(ROWS)[:-30], "cut short"),
        (zipped({"xl/workbook.xml": "<"}), "workbook that cannot be read"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "several tables"),
        (zipped({"mimetype": "ods"}), "Save it as .xlsx"),
        ('[{"distance_m": 5}, {"distance_m": "far"}]', "record 2, column distance_m is 'far'"),
        ('[{"distance_m": 5},', "not JSON records"),
        ('[{"distance_m": 5, "distance_m": 6}]', "twice"),
        ('{"columns": ["distance_m"], "data": [[5]]}', "orient='split'"),
        ('{"distance_m": 5}\n{"distance_m": 6,}', "line 2"),
        ("[[1, 2]]", "something other than objects"),
        ("[" * 100_000, "not JSON records"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_faults_of_the_other_forms_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content", [workbook(ROWS), zipped({"fleet.csv": CSV}), gzip.compress(CSV)], ids=["xlsx", "zip", "gzip"]
)
def test_damaged_archives_give_the_fleet_or_a_message(read, content):
    refused = 0
    for seed in range(CASES // 5):
        try:
            with warnings.catch_warnings(action="ignore"):
                assert read(damaged_bytes(content, random.Random(seed))).samples.tolist() == [1200, 30]
        except ValueError as error:
            assert "fleet" in str(error)
            refused += 1
    assert refused


def test_empty_cells_count_towards_the_limit(read, monkeypatch):
    for module in (_table, _records):
        monkeypatch.setattr(module, "MAX_CELLS", 1000)
    for content in (
        workbook([["distance_m"], *[{1: 5, 100: ""}] * 20]),
        json.dumps([{"distance_m": 5, f"key{n}": 1} for n in range(40)]),
        "distance_m" + ",other" * 100 + "\n5" * 20,
    ):
        with pytest.raises(ValueError, match="limit of 1,000"):
            read(content)


def test_the_limits_count_what_a_file_unpacks_to(read, monkeypatch):
    for module in (_archives, _records):
        monkeypatch.setattr(module, "MAX_TABLE_BYTES", 100_000)
    monkeypatch.setattr(_json, "MAX_JSON_BYTES", 1000)
    long = b"distance_m\n" + b"5\n" * 60_000
    one_text_many_times = workbook([["distance_m", "note"], *[[5, "x" * 20_000]] * 6])
    for content in (
        gzip.compress(long),
        zipped({"fleet.csv": long}),
        zipped({"xl/workbook.xml": long}),
        one_text_many_times,
        json.dumps([{"distance_m": 5}] * 100).encode(),
    ):
        assert len(content) < 10_000
        with pytest.raises(ValueError, match="larger than the limit"):
            read(content)
