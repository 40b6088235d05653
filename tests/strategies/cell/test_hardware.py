import dataclasses
import inspect
import json
import pickle
import re
import runpy
import shutil

import numpy as np
import pytest

from allocator import Problem
from strategies import Fleet
from strategies._cell._fleet import COLUMNS, LIMITS, hardware_files
from strategies._cell._fleet_devices import copy_first_devices, cost_model, problem_fields, update_device
from strategies._cell._node_hardware import HARDWARE_KEYS, flat_hardware, hardware_from_flat
from strategies._cell._phones import CHIPS, MODEMS
from tests.loopback import ROOT

pytestmark = pytest.mark.filterwarnings("error")

DEVICES = ROOT.parent / "shared/devices"
LEVELS = ((1e9, 0.25), (2.5e9, 1.0))
PHONE_W, PAPER_W = 10**2.3 / 1000, 10**1.2 / 1000


@pytest.fixture
def chip(tmp_path):
    path = tmp_path / "chips/a.csv"
    path.parent.mkdir()
    path.write_text("frequency_ghz,power_w\n1,0.25\n2.5,1\n")
    return path


@pytest.fixture
def write(tmp_path, chip):
    def write(text):
        (tmp_path / "fleet.csv").write_text(text)
        return tmp_path / "fleet.csv"

    return write


def described(fleet, devices=slice(None), columns=COLUMNS):
    levels = list(fleet.cpu_levels or [None] * len(fleet))
    return {name: getattr(fleet, name)[devices].tolist() for name in columns} | {"levels": levels[devices]}


def test_the_papers_fleet_passes_nothing_new():
    fleet = Fleet.random(5)
    assert tuple(problem_fields(fleet, np.arange(5))) == LIMITS
    assert fleet.cpu_levels is None and cost_model(fleet) == "paper"


def test_phones_are_drawn_evenly_by_seed_and_share_their_tables():
    fleet = Fleet.random(14_000, seed=3, hardware="phones")
    assert len(fleet.cpu_levels.tables) == 7 and cost_model(fleet) == "phones"
    pairs = np.column_stack([fleet.cpu_levels.table_index, fleet.radio_circuit_w])
    assert np.unique(pairs, axis=0, return_counts=True)[1] == pytest.approx([1000] * 14, abs=120)
    assert fleet.p_max_w == pytest.approx(PHONE_W)
    first = described(fleet, slice(20), COLUMNS[1:])
    assert described(Fleet.random(20, seed=3, hardware="phones"), columns=COLUMNS[1:]) == first
    assert described(Fleet.random(20, seed=4, hardware="phones"))["levels"] != first["levels"]
    assert fleet.gain.tolist() == Fleet.random(14_000, seed=3).gain.tolist()


@pytest.mark.skipif(not DEVICES.is_dir(), reason="needs the measured files in ../shared/devices")
def test_the_coefficients_and_the_documented_errors_are_those_of_the_fit():
    with pytest.warns(UserWarning, match="did not run at that frequency"):
        fits = runpy.run_path(str(ROOT / "benchmarks/fit_phones.py"))["fit_folder"](DEVICES)
    page = (ROOT / "docs/real-devices.md").read_text(encoding="utf-8")
    assert fits.keys() == (CHIPS | MODEMS).keys()
    for name, (fit, errors) in fits.items():
        assert (CHIPS | MODEMS)[name] == pytest.approx(fit, rel=1e-3, abs=1e-5)
        assert " | ".join(errors) in page


def test_a_given_field_wins_over_the_hardware():
    fleet = Fleet.random(3, hardware="phones", p_max_w=PAPER_W, radio_circuit_w=0.0, cpu_levels=LEVELS)
    assert fleet.p_max_w.tolist() == [PAPER_W] * 3 and not fleet.radio_circuit_w.any()
    assert list(fleet.cpu_levels) == [LEVELS] * 3 and (fleet.amplifier_efficiency < 1).all()
    assert cost_model(fleet) == "mixed"
    assert Fleet(gain=1e-9, p_min_w=[0.05, 0.1], hardware="phones").p_max_w == pytest.approx([PHONE_W] * 2)


@pytest.mark.parametrize("field", [{"f_max_hz": 2e9}, {"f_min_hz": 0.0}, {"kappa": 2e-28}])
def test_a_field_that_levels_replace_is_reported(chip, field):
    message = f"{next(iter(field))} of device 0 .* measured CPU levels"
    with pytest.warns(UserWarning, match=message):
        fleet = Fleet.random(2, hardware=chip, **field)
    assert (fleet.f_min_hz[0], fleet.f_max_hz[0]) == (1e9, 2.5e9)
    with pytest.warns(UserWarning, match=message):
        dataclasses.replace(Fleet.random(2, hardware=chip), **field)


def test_copies_keep_everything(chip):
    for hardware in ("paper", "phones", chip):
        fleet = Fleet.random(9, seed=5, hardware=hardware, p_max_w=0.1)
        for copy in (dataclasses.replace(fleet), pickle.loads(pickle.dumps(fleet))):
            assert described(copy) == described(fleet) and cost_model(copy) == cost_model(fleet)


@pytest.mark.parametrize("method", [Fleet.random, Fleet.from_csv])
def test_each_option_is_named_and_reaches_the_fleet(method, write):
    first = 1 if method == Fleet.random else write("gain\n1e-9")
    options = inspect.signature(method).parameters
    assert set(inspect.signature(Fleet).parameters) - set(options) <= {
        *("gain", "position_m", "_cycles_basis", "_first_device")
    }
    values = {"f_min_hz": 1e8, "f_max_hz": 1e9, "p_min_w": 0.002, "kappa": 3e-28, "samples": 7}
    for name in (*COLUMNS[2:], "samples"):
        value = values.get(name, 0.5)
        assert getattr(method(first, **{name: value}), name).tolist() == [value]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Fleet(gain=1e-9, hardware="phone"), "no hardware file phone. Give 'paper', 'phones'"),
        (lambda: Fleet(gain=1e-9, hardware=None), "hardware is None"),
        (lambda: Fleet(gain=1e-9, radio_receive_w=-1), "radio_receive_w of device 0 is -1"),
        (lambda: Fleet(gain=1e-9, amplifier_efficiency=25), "amplifier_efficiency of device 0 is 25"),
        (lambda: dataclasses.replace(Fleet.random(2), hardware="phones"), "when you first build"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        build()


def test_a_fleet_file_gives_hardware_and_draws_by_device(write):
    text = (
        "gain,hardware,Base (mW),f_max_ghz\n1e-9,paper,50,1\n1e-9,Phones,,\n1e-9,chips/a.csv,70,\n1e-9,,,\n"
    )
    fleet = Fleet.from_csv(write(text), seed=2, hardware="phones")
    phones = Fleet.random(4, seed=2, hardware="phones")
    assert list(fleet.cpu_levels) == [None, phones.cpu_levels[1], LEVELS, phones.cpu_levels[3]]
    assert fleet.base_w.tolist() == [0.05, 0, 0.07, 0] and fleet.f_max_hz[[0, 2]].tolist() == [1e9, 2.5e9]
    assert fleet.p_max_w == pytest.approx([PAPER_W, PHONE_W] * 2)
    assert fleet.radio_circuit_w.tolist() == [0, phones.radio_circuit_w[1], 0, phones.radio_circuit_w[3]]
    assert cost_model(fleet) == "mixed"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gain,hardware\n1e-9,paper\n1e-9,b.csv", "row 3, column hardware is 'b.csv'. There is no hardware"),
        ("gain,amplifier_efficiency\n1e-9,25", "looks like a percentage"),
        ("gain,amplifier_efficiency\n1e-9,0", "Give a number from 1e-06 to 1"),
        ("gain,cpu_static_w\n1e-9,-1", "Give a number from 0"),
    ],
)
def test_mistakes_in_a_fleet_file_are_named(write, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Fleet.from_csv(write(text))


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("gain,radio_circuit_w\n1e-9,500", {}, "looks like milliwatts"),
        ("gain,hardware,f_max_ghz\n1e-9,phones,1", {}, "measured CPU levels"),
        ("gain,hardware\n1e-9,paper", {"hardware": "phones"}, "gives hardware for every device"),
    ],
)
def test_doubtful_fleet_files_are_warned_of(write, text, arguments, message):
    with pytest.warns(UserWarning, match=message):
        Fleet.from_csv(write(text), **arguments)


def test_a_copied_fleet_file_opens_without_the_original_hardware_files(write, chip, tmp_path):
    path = write("gain,hardware\n1e-9,chips/a.csv#cluster=0\n1e-9,phones\n1e-9,./chips/a.csv")
    assert hardware_files(path) == {"chips/a.csv": chip}
    before = described(Fleet.from_csv(path))
    kept = shutil.move(chip, tmp_path / "hardware-0")
    assert described(Fleet.from_csv(path, _hardware_paths={"chips/a.csv": kept})) == before


def test_some_devices_make_a_problem():
    fleet, devices = Fleet.random(30, hardware="phones", base_w=np.arange(30) / 100), np.array([29, 4])
    problem = Problem(gain=[1e-9] * 2, cycles=1e8, payload_bits=1e5, **problem_fields(fleet, devices))
    assert list(problem.cpu_levels) == [fleet.cpu_levels[29], fleet.cpu_levels[4]]
    assert problem.base_w.tolist() == [0.29, 0.04]
    assert problem.amplifier_efficiency.tolist() == fleet.amplifier_efficiency[devices].tolist()


def sent(choice, device=0, seed=0):
    flat = json.loads(json.dumps(flat_hardware(choice)))
    assert set(flat) <= set(HARDWARE_KEYS) and not any(isinstance(value, str) for value in flat.values())
    return hardware_from_flat(flat, device, seed)


def test_hardware_that_nodes_send_gives_the_fleet_that_the_server_would_build(tmp_path):
    path = tmp_path / "power_profile.xml"
    path.write_text(
        '<device><item name="cpu.speeds">1000000</item><item name="cpu.active">100</item>'
        '<item name="radio.active">200</item><item name="cpu.idle">5</item></device>'
    )
    fleet = Fleet.random(6, seed=1, cpu_static_w=0.01)
    for choice in ("phones", f"{path}#voltage=4", "phones", "paper"):
        for device in range(6):
            update_device(fleet, device, {}, sent(choice, device, seed=1))
        assert described(fleet) == described(Fleet.random(6, seed=1, hardware=choice, cpu_static_w=0.01))
    assert fleet.cpu_levels is None


def test_a_node_changes_only_its_own_device_of_one_copy(chip):
    original = Fleet.random(3, hardware="phones")
    fleet, before = dataclasses.replace(original), described(original)
    with pytest.warns(UserWarning, match="f_max_hz of device 2 is 1e"):
        update_device(fleet, 2, {"base_w": 0.2, "f_max_hz": 1e9}, sent(chip))
    assert (fleet.cpu_levels[2], fleet.base_w[2], fleet.f_max_hz[2]) == (LEVELS, 0.2, 2.5e9)
    assert update_device(fleet, 2, {"samples": 40}).samples.tolist() == [40]
    assert (fleet.cpu_levels[2], fleet.base_w[2]) == (LEVELS, 0.2)
    with pytest.raises(ValueError, match="amplifier_efficiency"):
        update_device(fleet, 0, {"base_w": 0.1, "amplifier_efficiency": 2.0}, sent(chip))
    assert described(fleet, slice(2)) == described(original, slice(2)) and described(original) == before


@pytest.mark.parametrize(
    "change",
    [
        {"hardware-kind": 7},
        {"hardware-powers-w": [1.0]},
        {"hardware-powers-w": [1.0, -1.0]},
        {"hardware-frequencies-hz": 1e9},
        {"hardware-base-w": [1.0]},
    ],
)
def test_a_damaged_report_is_refused(chip, change):
    with pytest.raises(ValueError, match=r"hardware-|CPU levels"):
        hardware_from_flat(flat_hardware(chip) | change, 0, 0)


def test_a_larger_fleet_takes_over_the_first_devices(chip):
    small, large = Fleet.random(2), Fleet.random(5)
    for device in range(2):
        update_device(small, device, {"gain": 1e-7}, sent(chip))
    assert cost_model(small) == "measured"
    copy_first_devices(small, large)
    assert described(large, slice(2)) == described(small) and cost_model(large) == "mixed"
    assert described(large, slice(2, 5)) == described(Fleet.random(5), slice(2, 5))
