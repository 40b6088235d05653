"""Whole runs on real devices, recomputed from the model's equations."""

import itertools
import math

import pytest

import fl_sim
from fl_sim._settings._fleet import ModelWork, build_fleet
from fl_sim._simulation._reprice import reprice
from fl_sim._simulation._runner import continue_run, reopen_run
from fl_sim._store._run_folder import read_settings
from tests.fl_sim.training import SMALL, STATEFUL, assert_identical, events, summary, table, train

PHONES = {"fleet.hardware": "phones", "fleet.base-w": 0.2, "fleet.cpu-static-w": 0.05, "radio.downlink": True}
PHONES |= {"radio.rate-efficiency": 0.75, "radio.max-bits-per-hz": 5.55}
BOARD = "frequency_mhz,power_mw\n400,60\n900,210\n1500,640\n"


def least_joules_per_cycle(levels, frequency_hz):
    """The cheapest mix of any two levels that has this mean time per cycle."""
    costs = [p / f for f, p in levels if math.isclose(f, frequency_hz, rel_tol=1e-12)]
    for (slow_hz, slow_w), (fast_hz, fast_w) in itertools.combinations(sorted(levels), 2):
        if slow_hz <= frequency_hz <= fast_hz:
            fast_share = (1 / slow_hz - 1 / frequency_hz) / (1 / slow_hz - 1 / fast_hz)
            costs.append((1 - fast_share) * slow_w / slow_hz + fast_share * fast_w / fast_hz)
    return min(costs)


def rate(gain, power_w, bandwidth_hz):
    return bandwidth_hz * min(0.75 * math.log2(1 + gain * power_w / (10**-20.4 * bandwidth_hz)), 5.55)


@pytest.mark.parametrize("method", ["optimal", "zhou2022"])
def test_every_row_of_a_phones_run_follows_from_the_equations(method, tmp_path):
    folder = train(tmp_path, SMALL | PHONES | {"radio.fading": "rayleigh", "allocation.method": method})
    fleet, rows = build_fleet(read_settings(folder), ModelWork()), table(folder, "devices")
    assert len(rows) == 18 and fleet.p_max_w == pytest.approx(10**-0.7)
    for (_, cohort), totals in zip(rows.groupby("round"), table(folder, "rounds").itertuples(), strict=True):
        broadcast_s = 251_200 / rate(cohort.gain.min(), 10**1.6, 20e6)
        compute_s = 10 * 40 * fleet.cycles_per_sample / cohort.frequency_hz.to_numpy()
        upload_s = [251_200 / rate(*link) for link in cohort[["gain", "power_w", "bandwidth_hz"]].values]
        round_s = broadcast_s + max(compute_s + upload_s)
        for n, row in enumerate(cohort.itertuples()):
            cycles = 10 * 40 * fleet.cycles_per_sample[n]
            parts = (
                cycles * least_joules_per_cycle(fleet.cpu_levels[n], row.frequency_hz) + 0.05 * compute_s[n],
                (row.power_w / fleet.amplifier_efficiency[n] + fleet.radio_circuit_w[n]) * upload_s[n],
                fleet.radio_receive_w[n] * broadcast_s,
                0.2 * round_s,
            )
            booked = row.compute_energy_j, row.upload_energy_j, row.downlink_energy_j, row.base_energy_j
            assert min(parts) > 0 and booked == pytest.approx(parts, rel=1e-9)
            assert row.energy_j == pytest.approx(sum(parts), rel=1e-9)
            assert row.time_s == pytest.approx(broadcast_s + compute_s[n] + upload_s[n], rel=1e-9)
            mean_s = row.high_level_share / row.high_level_hz + (1 - row.high_level_share) / row.low_level_hz
            assert mean_s * row.frequency_hz == pytest.approx(1.0)
        assert (totals.energy_j, totals.time_s) == pytest.approx((cohort.energy_j.sum(), round_s), rel=1e-9)
    shown = {tag: value for tag, step, value in events(folder) if step == 3}
    shown_j = sum(shown[f"energy/{part}_j"] for part in ("compute", "upload", "downlink", "base"))
    assert shown_j == pytest.approx(shown["energy/round_j"], rel=1e-5)


def test_a_paper_run_reprices_to_the_run_on_phones(tmp_path):
    paper, phones = (
        train(tmp_path / "paper", SMALL),
        train(tmp_path / "phones", SMALL | {"fleet.hardware": "phones"}),
    )
    repriced = reprice(paper, {"fleet.hardware": "phones", "out": str(tmp_path / "repriced")})
    for name in ("devices.csv", "rounds.csv", "config.toml"):
        assert (repriced / name).read_bytes() == (phones / name).read_bytes()
    assert [summary(folder)["cost_model"] for folder in (paper, phones, repriced)] == [
        "paper",
        "phones",
        "phones",
    ]
    assert fl_sim.load_run(paper).settings["fleet.p-max-dbm"] == 12
    assert "Cost model: phones" in (repriced / "report.html").read_text(encoding="utf-8")


def test_a_run_keeps_its_hardware_files_and_resumes_without_the_originals(tmp_path, monkeypatch):
    monkeypatch.setattr("fl_sim._simulation._runner.report_on_run", lambda folder: None)
    (tmp_path / "board.csv").write_text(BOARD)
    (tmp_path / "other.csv").write_text(BOARD.replace("640", "900"))
    cells = ("other.csv", "phones", "paper", "", "", "")
    (tmp_path / "fleet.csv").write_text("distance_m,hardware\n" + "".join(f"90,{cell}\n" for cell in cells))
    settings = (
        STATEFUL | PHONES | {"fleet.file": tmp_path / "fleet.csv", "fleet.hardware": tmp_path / "board.csv"}
    )
    settings |= {"fleet.battery-j": 0.1}
    whole, cut = train(tmp_path / "whole", settings), train(tmp_path / "cut", settings | {"rounds": 3})
    for name in ("board.csv", "other.csv", "fleet.csv"):
        (tmp_path / name).unlink()
    continue_run(cut, reopen_run(cut, {"rounds": 8}))
    assert_identical(cut, whole)
    (cut / "inputs/hardware/board.csv").write_text(BOARD.replace("640", "641"))
    with pytest.raises(ValueError, match=r"began with fleet\.hardware"):
        continue_run(cut, reopen_run(cut, {"rounds": 9}))
