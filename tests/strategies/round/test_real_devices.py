"""Real devices and the downlink in the plug-in, against the model's equations."""

import math

import numpy as np
import pytest

from strategies import Fleet, PowerOfChoice, PriceAware, RadioChannel
from tests.strategies.federation import MODEL_BITS, Federation, run, samples_of

PARTS = [f"{part}_energy_j" for part in ("compute", "upload", "poll", "downlink", "base")]
TIMES = [f"{part}_time_s" for part in ("downlink", "poll", "compute", "upload")]
DRAWS = {
    "cpu_static_w": 0.1,
    "radio_circuit_w": 0.4,
    "amplifier_efficiency": 0.25,
    "base_w": 0.3,
    "radio_receive_w": 0.2,
}
LEVELS = [(5e8, 0.1), (1e9, 0.5), (2e9, 0.9)]  # the second is off the hull


def fleet_of(gain=(1e-10,) * 4, **fields):
    samples = [samples_of(device) for device in range(len(gain))]
    return Fleet(gain=gain, samples=samples, cycles_per_sample=2e4, **{"cpu_levels": LEVELS} | DRAWS | fields)


def download_s(gain):
    return MODEL_BITS / (20e6 * math.log2(1 + gain * 10**1.6 / (10**-20.4 * 20e6)))


def test_a_grant_mixes_the_two_levels_around_its_frequency():
    row = run(fleet=fleet_of(), method=lambda p: (1e9, p.p_max_w, 5e6)).rows.iloc[0]
    assert (row.low_level_hz, row.high_level_hz, row.high_level_share) == (5e8, 2e9, pytest.approx(2 / 3))
    levels_j = row.cycles * (0.1 / 5e8 / 3 + 0.9 / 2e9 * 2 / 3)
    assert row.compute_energy_j == pytest.approx(levels_j + 0.1 * row.cycles / 1e9)


@pytest.mark.parametrize("selection", [None, PowerOfChoice(2), PriceAware(2)], ids=lambda s: type(s).__name__)
@pytest.mark.parametrize("deadline_s", [None, 0.004])
def test_the_parts_add_up_and_batteries_hold_what_was_spent(selection, deadline_s):
    fleet = fleet_of(Fleet.random(4).gain, battery_j=0.012)
    channel = RadioChannel(fading="rayleigh")
    outcome = run(
        rounds=8, fleet=fleet, channel=channel, selection=selection, deadline_s=deadline_s, downlink=True
    )
    rows, rounds = outcome.rows, outcome.rounds.set_index("round")
    np.testing.assert_allclose(rows[PARTS].sum(axis=1), rows.energy_j, rtol=1e-9)
    np.testing.assert_allclose(rounds[PARTS].sum(axis=1), rounds.energy_j, rtol=1e-9)
    np.testing.assert_allclose(rows[TIMES].sum(axis=1), rows.time_s, rtol=1e-9)
    np.testing.assert_allclose(rows.groupby("device").energy_j.cumsum() + rows.battery_j, 0.012, rtol=1e-9)
    assert rows.battery_j.min() == 0.0 and rounds.time_s.max() <= (deadline_s or 1.0) * (1 + 1e-8)
    awake = rows[(rows.bandwidth_hz > 0) & (rows.battery_j > 0)]
    np.testing.assert_allclose(awake.base_energy_j, 0.3 * rounds.time_s[awake["round"]], rtol=1e-9)


def test_base_power_can_drain_a_battery_before_the_upload_ends():
    options = {"rounds": 1, "method": "full-speed"}
    usual = run(Federation(1), fleet=fleet_of([1e-10]), **options).rows.iloc[0]
    battery_j = usual.energy_j - usual.base_energy_j / 100
    row = run(Federation(1), fleet=fleet_of([1e-10], battery_j=battery_j), **options).rows.iloc[0]
    assert (row.status, row.battery_j, row.energy_j) == ("drained", 0.0, pytest.approx(battery_j))
    assert row.base_energy_j == pytest.approx(0.3 * row.time_s)


def test_the_weakest_participant_sets_the_broadcast():
    fleet = fleet_of([1e-9, 1e-13, 1e-10, 1e-11])
    free, charged = (run(fleet=fleet, downlink=is_on).rounds.iloc[1] for is_on in (False, True))
    assert charged.downlink_time_s == pytest.approx(download_s(1e-13))
    for total in ("", "full_speed_"):
        assert charged[f"{total}time_s"] - free[f"{total}time_s"] == pytest.approx(download_s(1e-13))
        assert charged[f"{total}energy_j"] - free[f"{total}energy_j"] == pytest.approx(
            4 * 0.5 * download_s(1e-13)
        )
    assert run(fleet=fleet, downlink=True, selection=lambda _: [0, 2]).rounds.downlink_time_s[
        0
    ] == pytest.approx(download_s(1e-10))


def test_a_device_that_would_hold_up_the_broadcast_is_left_out_of_it():
    # The second device's own round fits in the deadline. After its broadcast, the last two would not.
    fleet = fleet_of([1e-8, 2e-15, 1e-8, 1e-8], p_max_w=[0.2, 4.0, 0.2, 0.2], f_max_hz=None)
    options = {"fleet": fleet, "payload_bits": 600.0, "deadline_s": 0.0019 + download_s(1e-8) + 1e-4}
    assert download_s(2e-15) > 1e-4 and set(run(**options).rows.status) == {"ok"}
    rows = run(downlink=True, **options).rows
    assert rows.status[:4].value_counts().ok == 3 and rows.time_s.max() <= options["deadline_s"] * (1 + 1e-8)
    assert (rows.energy_j[rows.status == "excluded"] == 0).all()


def test_a_poll_leaves_out_a_device_whose_broadcast_would_use_up_the_round():
    # After its broadcast, 1 ms is left. That would do for the poll alone, but the poll gets a quarter.
    fleet = fleet_of([1e-8, 1e-16, 1e-8, 1e-8], p_max_w=4.0)
    options = {"selection": PowerOfChoice(2, pool=4), "deadline_s": download_s(1e-16) + 1e-3}
    totals = run(rounds=1, fleet=fleet, downlink=True, **options).rounds.iloc[0]
    assert (totals.aggregated, totals.downlink_time_s) == (2, pytest.approx(download_s(1e-8)))


def test_a_device_pays_for_hearing_one_of_two_broadcasts_also_at_full_speed():
    def one_polled_and_one_not(candidates):
        candidates.poll_loss([0], 0.3)
        return [0, 1]

    options = {
        "rounds": 1,
        "fleet": fleet_of([1e-13, 1e-10, 1e-9, 1e-9]),
        "selection": one_polled_and_one_not,
    }
    free, charged = (run(downlink=is_on, **options).rounds.iloc[0] for is_on in (False, True))
    both_s = download_s(1e-13) + download_s(1e-10)
    assert (charged.downlink_time_s, charged.downlink_energy_j) == pytest.approx((both_s, 0.2 * both_s))
    assert charged.full_speed_energy_j - free.full_speed_energy_j == pytest.approx((0.2 + 2 * 0.3) * both_s)


def test_the_rate_is_attenuated_and_capped():
    rows = run(fleet=fleet_of([1e-6, 1e-13, 1e-6, 1e-6]), rate_efficiency=0.6, max_bits_per_hz=4.0).rows
    shannon = np.log2(1 + rows.gain * rows.power_w / (10**-20.4 * rows.bandwidth_hz))
    assert (0.6 * shannon > 4.0).any() and (0.6 * shannon < 4.0).any()
    np.testing.assert_allclose(
        rows.upload_time_s, MODEL_BITS / rows.bandwidth_hz / np.minimum(0.6 * shannon, 4.0)
    )


def test_planning_on_paper_claims_no_gap_and_costs_more():
    real, paper = (
        run(fleet=fleet_of(), method_options={"assume": a}).rounds.iloc[1] for a in ("real", "paper")
    )
    assert real.gap < 1e-6 and math.isnan(paper.gap)
    assert paper.energy_j + paper.time_s > 1.01 * (real.energy_j + real.time_s)


def test_a_node_brings_its_own_hardware(tmp_path):
    (tmp_path / "board.csv").write_text("frequency_mhz,power_mw\n500,100\n1000,500\n2000,900\n")
    own = {name.replace("_", "-"): value for name, value in DRAWS.items()}
    nodes = [
        {"hardware": str(tmp_path / "board.csv"), **own},
        {"hardware": "phones"},
        {},
        {"hardware": "gone.xml"},
    ]
    grid = Federation([{"partition-id": device} | node for device, node in enumerate(nodes)])
    rows = run(grid, rounds=1, method="full-speed").rows.set_index("device")
    assert rows.compute_energy_j[0] == pytest.approx((0.9 + 0.1) * rows.cycles[0] / 2e9)
    assert rows.power_w[1] == pytest.approx(10**-0.7) and rows.radio_circuit_energy_j[1] > 0
    assert math.isnan(rows.high_level_hz[2]) and "no hardware file gone.xml" in rows.note[-1]


def test_an_apps_own_use_of_the_word_hardware_keeps_working(tmp_path):
    with pytest.warns(UserWarning, match="'gpu', is not read"):
        assert list(run(Federation([{"hardware": "gpu"}]), rounds=1).rows.status) == ["ok"]
    (tmp_path / "fleet.csv").write_text("gain_db,hardware\n-100,Pixel 6\n-90,Raspberry Pi 4.1\n")
    with pytest.warns(UserWarning, match="column is not read"):
        assert Fleet.from_csv(tmp_path / "fleet.csv").cpu_levels is None
