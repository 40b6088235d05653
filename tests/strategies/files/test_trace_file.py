import csv
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from strategies import Fleet, TraceChannel
from tests.damage import CASES, damaged_files

pytestmark = pytest.mark.filterwarnings("error")

RUNS = Path(__file__).parents[3] / "runs"
CLEAN = "round,device,gain_db\n2,b,-110\n1,a,-80\n2,a,-100\n1,b,-90\n"
GAINS = np.array([[1e-8, 1e-9], [1e-10, 1e-11]])


@pytest.fixture
def read(tmp_path):
    def read(content, names=("a", "b"), **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return TraceChannel.from_csv(path, Fleet(gain=[1e-9, 1e-9], names=names), **options)

    return read


def relabelled(first, second):
    return CLEAN.replace(",a,", f",{first},").replace(",b,", f",{second},")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (CLEAN, ("a", "b")),
        (
            CLEAN.replace(",", ";").replace("0\n", "0,0\r\n").replace("-", "\u2212").encode("utf-16"),
            ("a", "b"),
        ),
        ("Round,Device,Gain\n1,a,1e-8\n1,b,1E-09\n2,a,1e-10\n2,b,1e-11", ("a", "b")),
        (relabelled(0, 1), ("a", "b")),
        (relabelled(0, 1), None),
        (relabelled(1, 0), ("1", "0")),
        (relabelled("'=a", "b"), ("=a", "b")),
    ],
)
def test_devices_match_by_name_or_number_in_any_order(read, content, names):
    np.testing.assert_allclose(read(content, names).gain, GAINS, rtol=1e-14)


def test_a_trace_can_repeat(read):
    np.testing.assert_allclose(read(CLEAN, repeat=True)(None, np.arange(2), 3, 0), GAINS[0])


@pytest.mark.parametrize(
    ("content", "names", "message"),
    [
        (CLEAN.replace("2,", "1000000000,"), ("a", "b"), "no gain for device 'a' in round 2"),
        (CLEAN + "1,0,-85\n", ("a", "b"), "rows 3 and 6 both give device 'a' in round 1"),
        (CLEAN.replace("1,a,-80\n", ""), ("a", "b"), "no gain for device 'a' in round 1"),
        (CLEAN.replace("2,", "-1,"), ("a", "b"), "row 2, column round is '-1'. Rounds are whole numbers"),
        (relabelled("phone", "tablte"), ("phone", "tablet"), "no log of device 'tablet'. Is 'tablte' meant"),
        (relabelled(0, 2), None, "by number, from 0 to 1"),
        (relabelled(0, 1), ("1", "2"), "no log of device '2'"),
        (CLEAN.replace("gain_db", "gain"), ("a", "b"), "looks like dB"),
        (CLEAN.replace("-", ""), ("a", "b"), "looks like a path loss"),
        ("round,gain\n1,1e-9", ("a", "b"), "no log of device 'b'"),
    ],
)
def test_mistakes_are_named(read, content, names, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content, names)


def test_the_sample_trace_fits_the_sample_fleet():
    fleet = Fleet.from_csv(RUNS / "fleet.csv")
    gain = TraceChannel.from_csv(RUNS / "trace.csv", fleet).gain
    assert gain.shape == (20, 8)
    for row in csv.DictReader((RUNS / "trace.csv").read_text().splitlines()):
        read_db = 10 * np.log10(gain[int(row["round"]) - 1, fleet.names.index(row["device"])])
        assert read_db == pytest.approx(float(row["gain_db"]))


def test_damaged_files_give_a_sound_trace_or_a_message(read):
    loaded = 0
    for data in damaged_files(CLEAN):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                gain = read(data).gain
            except ValueError as error:
                assert "trace.csv" in str(error) and str(error).isprintable(), data
            else:
                assert gain.shape[1] == 2 and ((gain > 0) & (gain <= 1)).all(), data
                loaded += 1
    assert 0 < loaded < CASES
