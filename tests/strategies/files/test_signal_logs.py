"""Signal logs in the shapes that loggers and public data sets have. All values are invented."""

import gzip
import shutil
import warnings

import numpy as np
import pytest

from strategies import Fleet, TraceChannel
from strategies._files import _signal_logs
from strategies._files._formats import _archives

pytestmark = pytest.mark.filterwarnings("error")

FLEET = Fleet(gain=[1e-9, 1e-9], names=("car", "desk"))
GAINS_DB = [[-99, -116], [-103, -117]]
DRIVE = {
    "car.csv": "Time,Speed,Mode,RSRP,RSRQ,SNR,RSSI\n1,31,LTE,-84,-11,9.0,-66\n2,33,LTE,-88,-12,7,-\n"
    "3,35,5G,-200,-,-,-\n4,35,5G,-96,-10,5.0,-\n",
    "desk.csv": "Time,Speed,Mode,RSRP,RSRQ,SNR,RSSI\n1,0,LTE,-101,-13,2,-80\n2,0,LTE,-102,-13,1,-81\n"
    "3,0,LTE,-100,-12,2,-79\n",
}


@pytest.fixture
def read(tmp_path):
    """Gives the gains in dB, and the warnings."""

    def read(content, fleet=FLEET, **options):
        path = tmp_path / "logs"
        if isinstance(content, dict):
            path.mkdir(exist_ok=True)
            for name, text in content.items():
                (path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        else:
            (path := tmp_path / "log.csv").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        with warnings.catch_warnings(record=True, action="always") as caught:
            gain = TraceChannel.from_csv(path, fleet, **{"reference_power_dbm": 15} | options).gain
        return np.round(10 * np.log10(gain), 9).tolist(), [str(warning.message) for warning in caught]

    return read


def test_a_folder_of_drive_logs(read):
    gains_db, (unread, missing) = read(DRIVE | {"README.txt": "Our drive", ".hidden.csv": ""})
    assert gains_db == [*GAINS_DB, [-103, -115]]
    assert "'Time', 'Speed', 'Mode', 'RSRQ', 'SNR', 'rssi_dbm' are not read" in unread
    assert "1 of 7 readings are missing" in missing and "car.csv, row 4." in missing


def test_a_folder_may_be_zipped_and_its_logs_gzipped(read, tmp_path):
    expected = read({f"{name}.gz": gzip.compress(text.encode()) for name, text in DRIVE.items()})[0]
    shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "logs")
    assert read((tmp_path / "packed.zip").read_bytes())[0] == expected == [*GAINS_DB, [-103, -115]]


@pytest.mark.parametrize(("rule", "third_db"), [("hold", -103), ("interpolate", -107), ("skip", -111)])
@pytest.mark.parametrize("sign", ["-", "", "0", "-200", "N/A", "nan", "2147483647", "\u2013"])
def test_missing_readings_follow_the_rule(read, rule, third_db, sign):
    gains_db, notices = read(
        DRIVE | {"car.csv": DRIVE["car.csv"].replace("-200", sign)}, missing_readings=rule
    )
    assert gains_db[2] == [third_db, -115] and "car.csv, row 4." in notices[-1]


def test_a_sentinel_among_gains_is_named(read):
    content = "round,device,gain_db\n1,0,-95\n1,1,-100\n2,0,-95\n2,1,-200"
    gains_db, (notice,) = read(content)
    assert gains_db == [[-95, -100]] * 2 and "log.csv, row 5." in notice
    with pytest.raises(ValueError, match="row 5"):
        read(content, missing_readings="error")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("round,car,desk\n0,-84,-101\n1,-88,-102\n2,-90,", {}),
        ("time_s;desk (dBm);car (dBm)\n0,5;-101;-84\n1,5;-102 dBm;-88", {}),
        (",0,1\n0,-84,-101\n1,-88,-102", {}),
        ("car_rsrp desk_rsrp\n-84 -101\n-88 -102".replace(" ", "\t"), {}),
        ("car,desk\n-99,-116\n-103,-117", {"reference_power_dbm": 0}),
        ("car gain (dB),desk gain (dB)\n-99,-116\n-103,-117", {"reference_power_dbm": None}),
        ("car_path_loss_db,desk_path_loss_db\n99,116\n103,117", {"reference_power_dbm": None}),
        ("round,device,RSRP (dBm)\n0,car,-84\n0,desk,-101\n1,car,-88\n1,desk,-102\n2,car,-90", {}),
        ("device,rssi\ncar,-84\ncar,-88\ndesk,-101\ndesk,-102\nspare,-70", {}),
        (
            "device,nr_ssRsrp,rsrp\ncar,-84,-1\ncar,-88,-1\ndesk,-101,-1\ndesk,-102,-1",
            {"signal_column": "nr_ssRsrp"},
        ),
        ("device,rsrp(dBm),nr_rsrp(dBm)\ncar,-84,0\ncar,-88,0\ndesk,-101,0\ndesk,-102,0", {}),
        ("device,Level (dBm)\ncar,-84\ncar,-88\ndesk,-101\ndesk,-102", {"signal_column": "level"}),
        ('{"car": [-84, -88, -90], "desk": [-101, -102]}', {}),
        ('{"car": {"10": -88, "2": -84}, "desk": {"10": -102, "2": -101}}', {}),
        ("Drive test, March\nBand,78\n\ntime,car,desk\n1,-84,-101\n2,-88,-102", {}),
        ("# exported\ncar;desk\n-84,0;-101\ncar;desk\n-88;-102", {}),
        ("round,car,desk\n2,-90,\n0,-84,-101\n1,-88,-102", {}),
        ({"all.csv": "car,desk\n-84,-101\n-88,-102"}, {}),
        ({"car.txt": "time rsrp snr\n1 -84 3\n2 -88 4", "desk.txt": "RSRP\n-101\n-102"}, {}),
    ],
)
def test_every_shape_gives_the_same_gains(read, content, options):
    gains_db, notices = read(content, **options)
    assert gains_db == GAINS_DB and not any("missing" in notice for notice in notices)


@pytest.mark.parametrize(
    ("content", "devices"),
    [
        ("time,phone,notebook,Note 10\n1,-80,-90,-95", ["phone", "notebook", "Note 10"]),
        ("car_rsrp,car_rssi,car_rsrq,desk_rsrp,desk SNR (dB)\n-80,-60,-17,-90,-16", ["car", "desk"]),
        ("gps_lat,gps_long,car,desk,mean,jitter,errors\n-33.9,-70.6,-80,-90,-85,0.002,0", ["car", "desk"]),
        ("car,desk,van\n-80,99,\n-81,2147483647,\n-82,-90,", ["car", "desk"]),
    ],
)
def test_a_wide_table_says_which_columns_are_devices(tmp_path, content, devices):
    (path := tmp_path / "wide.csv").write_text(content)
    with pytest.warns(UserWarning, match=f"devices {', '.join(map(repr, devices))}. It leaves out"):
        assert [log.label for log in _signal_logs.read_logs(path, 15, None)] == devices


def test_a_round_with_no_reading_at_all_is_not_lost_unnoticed(read):
    gains_db, notices = read('{"car": [-84, null, -88], "desk": [-101, null, -102]}')
    assert gains_db == [GAINS_DB[0], *GAINS_DB] and "2 of 6 readings are missing" in notices[-1]
    assert "no round in row 3" in read("car,desk\n-84,-101\n,\n-88,-102")[1][0]


def test_a_file_that_a_folder_does_not_read_is_named(read):
    assert "'van.xls' is not read" in read(DRIVE | {"van.xls": "", "LICENSE": ""})[1][0]


def test_a_fleet_without_names_takes_the_logs_in_order_and_spare_ones_are_named(read):
    logs = {f"ue{number}.csv": f"rsrp\n-{70 + number}" for number in (10, 2, 1)}
    gains_db, (order, spare) = read(logs, Fleet.random(2))
    assert gains_db == [[-86, -87]] and "'ue1', 'ue2'" in order and "does not use: 'ue10'" in spare


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (DRIVE, {"reference_power_dbm": None}, "RSRP or RSSI minus the transmit power"),
        ("car,desk\n-84,-101", {"reference_power_dbm": None}, "does not say what its column 'car' holds"),
        ("round,device,gian_db\n1,car,-90", {}, "Did you mean 'gain_db'"),
        ("rond,device,rsrp\n1,car,-90", {}, "Did you mean 'round'"),
        ("Time,Level,RSRQ,SNR\n1,-84,-17,3", {}, "name it as radio.signal-column"),
        (DRIVE, {"signal_column": "level"}, "no column 'level'"),
        ({"car.csv": "rsrp\n-84", "desk.csv": "rssi\n-70"}, {}, "one reference power cannot fit both"),
        (
            {"car.csv": "rsrp\n-84", "desk.csv": "rsrp\n-\n0"},
            {},
            "all others of device 'desk' have no reading",
        ),
        ({"car.csv": "rsrp\n84", "desk.csv": "rsrp\n90"}, {}, "is negative"),
        ({"car.csv": "rsrp\n-84", "car.txt": "rsrp\n-84"}, {}, "two logs of device 'car'"),
        ({"car.pdf": ""}, {}, "holds no table"),
        ("time,ue,rsrp\n1,car,-84\n1,desk,-101", {}, "'ue', which seems to name devices"),
        ("ue,1,2\ncar,-84,-88\ndesk,-101,-102", {}, "'ue', which seems to name devices"),
        ("device,rsrp\ncar,-84\ndesk,-101\nCar,-88", {}, "row 4.*an earlier row has 'car'"),
        ("time,car,desk\ns,dBm,dBm\n1,-84,-101", {}, "row 2.*Move the units into the header"),
        ("time,car,desk\n1,-84,-101\nMean,-84,-101", {}, "row 3.*summary"),
        ("time car desk\n1 -84 -101\n2 -102", {}, "row 3 ends before"),
        ("time,Level (dBm),Tx power (dBm)\n1,-84,-20", {}, "name it as radio.signal-column"),
        ("car_rsrp,desk_rssi\n-84,-70", {}, "one reference power cannot fit both"),
        ("round,car,car\n1,-84,-101", {}, "two columns for device 'car'"),
        ("device,gain_db\ncar,-84 dBm", {}, "'-84 dBm', which is not a number"),
        ("round,car,desk\n0,-84,-101\n2,-84,-101", {}, "'car' in round 1"),
        ({"car.csv": "round,rsrp\n0,-84", "desk.csv": "round,rsrp\n1,-101"}, {}, "desk.csv has none"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message) as raised:
        read(content, **options)
    assert "Did you mean 'gain'" not in str(raised.value)


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [(_archives, "MAX_TABLE_BYTES", 200), (_archives, "MAX_FILES", 1), (_signal_logs, "MAX_TRACE_ROWS", 6)],
)
def test_the_limits_hold_for_a_folder_as_a_whole(read, monkeypatch, module, limit, value):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(ValueError, match="limit"):
        read(DRIVE)
