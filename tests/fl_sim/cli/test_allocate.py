import csv
import io
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from fl_sim._base._errors import UserError
from fl_sim._cli._allocate import HONOURED
from fl_sim._cli._commands.allocate import allocate
from fl_sim._settings._settings_io import DEFAULTS
from strategies import Fleet

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLE = Path(__file__).parents[3] / "runs/fleet.csv"
APP = typer.Typer()
APP.command()(allocate)


def run(path, *flags):
    arguments = [
        *([str(path)] if path else []),
        *(flag if flag.startswith("--") else f"--set={flag}" for flag in flags),
    ]
    return CliRunner().invoke(APP, arguments, catch_exceptions=False).stdout


@pytest.fixture
def bare(tmp_path):
    path = tmp_path / "fleet.csv"
    path.write_text("gain_db\n-90\n-115\n")
    return path


def test_json_is_priced_by_the_papers_equations():
    result = json.loads(run(SAMPLE, "--json", "allocation.energy-weight=0.7"))
    given = np.genfromtxt(SAMPLE, delimiter=",", names=True)
    f, p, band = (np.array(result[name]) for name in ("frequency_hz", "power_w", "bandwidth_hz"))
    gain = 10 ** (-(128.1 + 37.6 * np.log10(given["distance_m"] / 1000)) / 10)
    upload_s = 28_100 / (band * np.log2(1 + gain * p / (10**-20.4 * band)))
    cycles = 10 * given["cycles_per_sample"] * given["samples"]
    energy_j, time_s = (1e-28 * cycles * f**2 + p * upload_s).sum(), (cycles / f + upload_s).max()
    assert [result["energy_j"], result["time_s"]] == pytest.approx([energy_j, time_s], rel=1e-9)
    assert [result["objective"], result["lower_bound"]] == pytest.approx([0.7 * energy_j + 0.3 * time_s] * 2)
    assert band.sum() == pytest.approx(20e6)
    at_most = np.isclose(f, given["f_max_ghz"] * 1e9, rtol=1e-6)
    assert ["f_max" in limits for limits in result["at_limit"]] == at_most.tolist()


def test_the_table_gives_totals_limits_and_assumptions(bare):
    flags = ("allocation.energy-weight=1", "allocation.deadline-s=0.25")
    table, result = run(bare, *flags), json.loads(run(bare, "--json", *flags))
    total = next(line for line in table.splitlines() if line.startswith("whole round")).split()[2:]
    assert list(map(float, total[:3])) == pytest.approx([20, result["energy_j"], 0.25], rel=1e-3)
    assert total[3:] == ["bandwidth", "deadline"]
    for text in ("Gap:", "28.1 kbit", "500 samples per device", "drawn from 10,000 to 30,000"):
        assert text in table


def test_full_speed_is_at_its_limits_and_proves_nothing(bare):
    result = json.loads(run(bare, "--json", "allocation.method=full-speed"))
    assert result["at_limit"] == [["f_max", "p_max"]] * 2
    assert result["lower_bound"] is None


def test_names_stay_text(tmp_path):
    names = ["=1+1", "[red]x[/red]", "\x1b[2Ja\u202eb", 'a,"b"\nc']
    with (tmp_path / "fleet.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("device", "gain"), *((name, 1e-9) for name in names)])
    table = run(file.name)
    assert "[red]x[/red]" in table and r"\x1b[2Ja\u202eb" in table
    assert table.replace("\n", "").isprintable()
    rows = list(csv.DictReader(io.StringIO(run(file.name, "--csv"))))
    result = json.loads(run(file.name, "--json"))
    assert [row["device"] for row in rows] == ["'=1+1", *names[1:]]
    assert result["device"] == names
    assert [float(row["power_w"]) for row in rows] == result["power_w"]


def test_a_missed_deadline_names_the_device():
    with pytest.raises(UserError, match="limited by device 'field-sensor'"):
        run(SAMPLE, "allocation.deadline-s=0.01")


CHANGES = {
    "seed": 1,
    "data.samples-per-device": 100,
    "fleet.cycles-per-sample-min": 2e4,
    "fleet.cycles-per-sample-max": 2e4,
    "fleet.f-min-ghz": 1.9,
    "fleet.f-max-ghz": 0.1,
    "fleet.p-min-dbm": 12,
    "fleet.p-max-dbm": 0,
    "fleet.kappa": 1e-27,
    "radio.bandwidth-mhz": 1,
    "radio.noise-dbm-per-hz": -165,
    "radio.payload-bits": 1e6,
    "train.local-iterations": 1,
    "allocation.method": "full-speed",
    "allocation.energy-weight": 0.1,
    "allocation.deadline-s": 0.08,
    "fleet.hardware": "phones",
    "fleet.cpu-static-w": 0.1,
    "fleet.radio-circuit-w": 0.5,
    "fleet.amplifier-efficiency": 0.25,
    "fleet.base-w": 0.1,
    "radio.rate-efficiency": 0.5,
    "radio.max-bits-per-hz": 1,
}


ON_PHONES = {"allocation.assume": "paper", "radio.downlink-power-dbm": -30, "fleet.radio-receive-w": 2}


def test_phones_and_the_downlink_are_priced_and_named(bare):
    flags = ("fleet.hardware=phones", "radio.downlink=true")
    silent, usual = (json.loads(run(bare, "--json", *some)) for some in (flags[:1], flags))
    snr = min(usual["assumptions"]["gain"]) * 10**1.6 / (10**-20.4 * 20e6)
    assert usual["time_s"] - silent["time_s"] == pytest.approx(28.1e3 / (20e6 * math.log2(1 + snr)))
    assert usual["energy_j"] == pytest.approx(sum(usual["device_energy_j"])) != silent["energy_j"]
    assert usual["assumptions"]["cost_model"] == "phones" and "phones" in run(bare, *flags)
    assert usual["low_level_hz"][0] <= usual["frequency_hz"][0] <= usual["high_level_hz"][0]
    for key, value in ON_PHONES.items():
        assert json.loads(run(bare, "--json", *flags, f"{key}={value}"))["energy_j"] != usual["energy_j"], key


def test_every_setting_is_honoured_or_refused(bare):
    usual = json.loads(run(bare, "--json"))["objective"]
    for key, value in CHANGES.items():
        assert json.loads(run(bare, "--json", f"{key}={value}"))["objective"] != usual, key
    with pytest.raises(UserError, match="has 2"):
        run(bare, "fleet.devices=3")
    with pytest.warns(UserWarning, match="battery holds 1e-06 J"):
        run(bare, "fleet.battery-j=1e-6")
    law = {"radio.path-loss-1km-db": 100, "radio.path-loss-exponent": 2}
    (placed := bare.with_name("placed.csv")).write_text("distance_m\n100\n")
    answer = json.loads(run(placed, "--json", *(f"{key}={value}" for key, value in law.items())))
    assert answer["assumptions"]["gain"] == pytest.approx([1e-8], rel=1e-12)
    cell = {"fleet.radius-m": 90, "fleet.shape": "square", "fleet.shadowing-db": 3}
    answer = json.loads(run(None, "--json", *(f"{key}={value}" for key, value in cell.items())))
    assert (
        answer["assumptions"]["gain"]
        == Fleet.random(radius_m=90, shape="square", shadowing_db=3).gain.tolist()
    )
    placed.write_text("RSRP\n-85\n")
    answer = json.loads(run(placed, "--json", "radio.reference-power-dbm=15"))
    assert answer["assumptions"]["gain"] == pytest.approx([1e-10], rel=1e-12)
    assert set(HONOURED) == {
        *CHANGES,
        *ON_PHONES,
        *law,
        *cell,
        "radio.reference-power-dbm",
        "fleet.devices",
        "fleet.battery-j",
        "radio.downlink",
    }
    for key in DEFAULTS.keys() - HONOURED:
        with pytest.raises(UserError, match=f"cannot honour {key}"):
            run(bare, f"{key}=7")


@pytest.mark.parametrize("key", ["selection.options.k", "model.options.width", "aggregation.options.eta"])
def test_the_options_of_other_parts_are_refused(bare, key):
    with pytest.raises(UserError, match=f"cannot honour {key}"):
        run(bare, f"{key}=1")


def test_with_no_file_it_prices_the_papers_cell_and_says_so():
    assert "50 devices placed at random in a disc of radius 250 m" in run(None)


def test_a_setting_that_the_file_overrides_is_reported():
    with pytest.warns(UserWarning, match="gives p_max_dbm for every device"):
        run(SAMPLE, "fleet.p-max-dbm=5")
    with pytest.raises(UserError, match="gives every device's samples"):
        run(SAMPLE, "data.samples-per-device=5")


def test_the_command_prints_only_json_and_needs_no_torch(tmp_path):
    (tmp_path / "mine.py").write_text("def method(p):\n    print('hello')\n    return 1e9, 0.01, 1e6\n")
    (tmp_path / "fleet.csv").write_text("distance_m\n0.2\n")
    code = "import sys; sys.modules['torch'] = None; from fl_sim._cli import main; main()"
    flags = ["allocate", "fleet.csv", "--json", "--set", "allocation.method=mine:method"]
    done = subprocess.run([sys.executable, "-c", code, *flags], cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(done.stdout)["frequency_hz"] == [1e9]
    assert "hello" in done.stderr and "looks like kilometres" in done.stderr
