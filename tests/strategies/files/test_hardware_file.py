import re
import warnings

import numpy as np
import pytest

from strategies import Fleet
from tests.damage import CASES, damaged_files
from tests.loopback import ROOT

pytestmark = pytest.mark.filterwarnings("error")

DEVICES = ROOT.parent / "shared/devices"
TABLE = "frequency_mhz,power_mw\n600,150.5\n1200,400\n2400,1500\n"
LEVELS = [(6e8, 0.1505), (1.2e9, 0.4), (2.4e9, 1.5)]
FREQBENCH = """\
CPU,Frequency (kHz),CoreMarks (iter/s),CoreMarks/MHz,Power (mW),Energy (J),ULPMark-CM (iter/mJ),Time (s)
1,500000,2000,4,50,1,1,1
1,2200000,8800,4,300,1,1,1
4,1000000,8000,8,200,1,1,1
4,1500000,12000,8,400,1,1,1
4,2000000,16000,8,900,1,1,1
"""


def profile(entries):
    def entry(name, value):
        if not isinstance(value, list):
            return f'<item name="{name}">{value}</item>'
        return f'<array name="{name}">{"".join(f"<value>{each}</value>" for each in value)}</array>'

    lines = "\n".join(entry(*pair) for pair in entries.items())
    return f'<?xml version="1.0" encoding="utf-8"?>\n<device name="Android">\n{lines}\n</device>\n'


ONE_CLUSTER = {"cpu.speeds": [500000, 2000000], "cpu.active": [50, 300]}
CLUSTERS = {
    "cpu.speeds.cluster0": [500000, 2000000],
    "cpu.active.cluster0": [50, 300],
    "cpu.speeds.cluster1": [400000, 1000000],
    "cpu.active.cluster1": [20, 60],
}
ADDITIVE = {
    "cpu.suspend": 5,
    "cpu.idle": 2,
    "cpu.active": 10,
    "cpu.cluster_power.cluster0": 1,
    "cpu.cluster_power.cluster1": 3,
    "cpu.core_speeds.cluster0": [400000, 1000000],
    "cpu.core_power.cluster0": [20, 60],
    "cpu.core_speeds.cluster1": [500000, 2000000],
    "cpu.core_power.cluster1": [50, 300],
    "modem.controller.rx": 80,
    "modem.controller.tx": [100, 120, 150, 200, 300],
    "modem.controller.voltage": 3000,
}


@pytest.fixture
def read(tmp_path):
    def read(content, options=""):
        path = tmp_path / "chip.txt"
        content = profile(content) if isinstance(content, dict) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Fleet(gain=1e-9, hardware=f"{path}{options}")

    return read


def assert_levels(fleet, levels):
    np.testing.assert_allclose(fleet.cpu_levels[0], levels, rtol=1e-12)


def draws(fleet):
    names = ("cpu_static_w", "base_w", "radio_circuit_w", "amplifier_efficiency", "radio_receive_w")
    return [getattr(fleet, name)[0] for name in names]


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-16"),
        "My phone\n\nFreq [GHz];Power (W)\n2,4;1,5\n0,6;0,1505\n1,200;0,4\n",
        'Clock (kHz),P (mW)\n"600,000",150.5\n"1,200,000",400\n"2,400,000","1,500"\n',
        "f_hz power_w\n6e8 0.1505\n1.2e9 0.4\n2.4e9 1.5\n",
        "Frequency (MHz)\tCurrent (mA)\tVoltage (mV)\n600\t150.5\t1000\n1200\t200\t2000\n2400\t375\t4000\n",
        "frequency_mhz,voltage_v,power_mw\n600,0.6,150.5\n1200,0.8,400\n2400,1.1,1500\n",
    ],
)
def test_a_table_gives_its_levels_and_no_other_draw(read, content):
    fleet = read(content)
    assert_levels(fleet, LEVELS)
    assert draws(fleet) == [0, 0, 0, 1, 0]
    assert fleet.p_max_w == Fleet(gain=1e-9).p_max_w


def test_a_voltage_may_follow_the_name(read):
    assert_levels(read("frequency_mhz,current_ma\n1000,100\n", "#voltage=3.85"), [(1e9, 0.385)])


def test_freqbench_gives_the_core_that_scores_most(read):
    assert_levels(read(FREQBENCH), [(1e9, 0.2), (1.5e9, 0.4), (2e9, 0.9)])
    assert_levels(read(FREQBENCH, "#cluster=0"), [(5e8, 0.05), (2.2e9, 0.3)])


def test_a_level_at_which_the_core_stalled_is_left_out(read):
    with pytest.warns(UserWarning, match="row 5, .* did not run at that frequency"):
        assert_levels(read(FREQBENCH.replace("12000,8,400", "6000,4,210")), [(1e9, 0.2), (2e9, 0.9)])


@pytest.mark.parametrize("entries", [ONE_CLUSTER, CLUSTERS, ADDITIVE])
def test_each_android_form_gives_its_fastest_cluster(read, entries):
    with pytest.warns(UserWarning, match="3.7 V is assumed"):
        assert_levels(read(entries), [(5e8, 0.185), (2e9, 1.11)])


def test_the_additive_form_keeps_its_parts_apart(read):
    fleet = read(ADDITIVE, "#cluster=0#voltage=4")
    assert_levels(fleet, [(4e8, 0.08), (1e9, 0.24)])
    static_w, base_w, circuit_w, efficiency, receive_w = draws(fleet)
    assert [static_w, base_w, circuit_w, receive_w] == pytest.approx([0.044, 0.028, 0.3, 0.24])
    assert circuit_w + 10**2.3 / 1000 / efficiency == pytest.approx(0.9)


def test_an_old_profile_has_other_names_for_its_draws(read):
    entries = ONE_CLUSTER | {"cpu.idle": 3, "cpu.awake": 7, "radio.active": 200}
    assert draws(read(entries, "#voltage=4")) == pytest.approx([0, 0.04, 0.8, 1, 0.8])


@pytest.mark.parametrize(
    "entry", [{"radio.active": 0.1}, {"modem.controller.tx": [0] * 5}, {"cpu.idle": 0.1}]
)
def test_a_dummy_draw_is_left_out_with_a_warning(read, entry):
    with pytest.warns(UserWarning, match="dummy value"):
        assert draws(read(ONE_CLUSTER | entry, "#voltage=4")) == [0, 0, 0, 1, 0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("frequency,power\n600,150", "", "the unit that its values are in"),
        ("frequency_mhz\n600", "", "Give a frequency and a power"),
        ("600,150\n1200,400", "", "has no header"),
        (TABLE.replace("mhz", "khz"), "", "frequencies seem to be in another unit"),
        (TABLE.replace("mhz", "ghz"), "", "frequencies seem to be in another unit"),
        (TABLE.replace("mw", "w"), "", "1000 times too large"),
        ("frequency_mhz,power_mw\n2400,1.5", "", "1000 times too small"),
        (TABLE + "1200,410", "", "1200 MHz twice"),
        (TABLE + "300,", "", "row 5, column power_mw is empty"),
        ("frequency_mhz,power_mw\n600,100\n1200,100", "", "dummy value"),
        ("frequency_mhz,power_mw\n600,400\n1200,100", "", "same order"),
        ("frequency_mhz,current_ma\n600,100", "", "a current but no voltage"),
        ("frequency_mhz,current_ma,voltage_v\n600,100,3700", "", "3700 mV is 3.7 V"),
        (TABLE, "#voltage=3.7", "needs no voltage"),
        (TABLE, "#core=1", "Give #cluster=0"),
        (ONE_CLUSTER, "#voltage=3700", "volts from 0.3 to 60"),
        (FREQBENCH, "#cluster=4", "Choose one from 0 to 1"),
        ({"cpu.speeds": [400000], "cpu.active": [0.1]}, "", "dummy value of Android's default file"),
        (ONE_CLUSTER | {"cpu.active": [50]}, "", "cpu.active has 1 values, but cpu.speeds has 2"),
        (ONE_CLUSTER | {"cpu.active": [0, 50]}, "", "holds 0"),
        (ONE_CLUSTER | {"cpu.active": [50, "3,5"]}, "", "holds '3,5'"),
        (ONE_CLUSTER | {"cpu.active": [50000, 300000]}, "", "currents in mA"),
        (ONE_CLUSTER | {"cpu.speeds": [500, 2000]}, "", "speeds in kHz"),
        (ADDITIVE | {"modem.controller.tx": [100, 200]}, "", "has 2 values. Give 5"),
        (ADDITIVE | {"modem.controller.voltage": 3.7}, "", "Give it in mV"),
        (ADDITIVE | {"modem.controller.rx": 80000}, "", "too much for mA"),
        ({"cpu.scaling_step_power.policy0": [10, 20]}, "", "states no frequencies"),
        ({"screen.on": 100}, "", "has no array cpu.speeds"),
        (profile(ONE_CLUSTER)[:-5], "", "not valid XML"),
        ('<!DOCTYPE device [<!ENTITY a "1">]><device>&a;</device>', "", "entities"),
        pytest.param("<device>" + " " * 1_000_000, "", "limit of 1 MB", id="large"),
    ],
)
def test_mistakes_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=re.escape(message)) as raised:
        read(content, options)
    assert "chip.txt" in str(raised.value)


@pytest.mark.parametrize("text", [FREQBENCH, profile(ADDITIVE)], ids=["freqbench", "android"])
def test_damaged_files_give_levels_or_a_message(read, text):
    loaded = 0
    for data in damaged_files(text):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                assert 1e7 <= read(data).f_max_hz[0] <= 1e10, data
                loaded += 1
            except ValueError as error:
                assert "chip.txt" in str(error) and str(error).isprintable(), data
    assert 0 < loaded < CASES


@pytest.mark.skipif(not DEVICES.is_dir(), reason="needs the measured files in ../shared/devices")
@pytest.mark.parametrize(
    ("name", "top_mhz", "top_mw"),
    [
        ("freqbench/gs101.csv", 2850, 1516.85),
        ("freqbench/msm8996.csv", 2150.4, 2337.10),
        ("freqbench/sdm845.csv", 2803.2, 1297.84),
        ("freqbench/sm7250ab.csv", 2400, 894.92),
        ("freqbench/sm8150.csv", 2841.6, 1091.64),
        ("freqbench/sm8250.csv", 2841.6, 984.18),
        ("freqbench/sm8350.csv", 2841.6, 1635.91),
        ("android/2013_nexus5_hammerhead.xml", 2265.6, 386.2 * 3.7),
        ("android/2015_nexus6p_angler.xml", 1958.4, 701.696 * 3.7),
        ("android/2019_pixel4xl_coral.xml", 2841.6, (223.89 + 8.4 + 2.6) * 3.7),
        ("android/2021_pixel6_oriole.xml", 2802, (254.25 + 12.37 + 5.94) * 3.7),
    ],
)
def test_published_files_give_their_top_level(name, top_mhz, top_mw):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fleet = Fleet(gain=1e-9, hardware=DEVICES / name)
    frequency_hz, power_w = fleet.cpu_levels[0][-1]
    assert frequency_hz == pytest.approx(top_mhz * 1e6)
    assert power_w + fleet.cpu_static_w[0] == pytest.approx(top_mw / 1e3, rel=1e-5)
