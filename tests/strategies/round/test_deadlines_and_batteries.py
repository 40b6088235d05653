import itertools
import math

import numpy as np
import pytest

from allocator import InfeasibleError, Problem, solve
from strategies import ChannelEstimate, Fleet, TraceChannel
from tests.strategies.federation import (
    MODEL_BITS,
    Federation,
    altered,
    assert_average_of,
    client_app,
    initial_model,
    run,
    samples_of,
    statuses,
)


def known_fleet(gain, **fields):
    """Its sample counts and cycles are the true ones, so the first allocation's work is no guess."""
    fields = {"cycles_per_sample": 2e4} | fields
    return Fleet(gain=gain, samples=[samples_of(device) for device in range(len(gain))], **fields)


def test_a_round_that_ends_on_its_deadline_is_not_late():
    rows = run(fleet=known_fleet(Fleet.random(4).gain), energy_weight=1.0, deadline_s=0.01).rows
    assert set(rows.status) == {"ok"}
    np.testing.assert_allclose(rows.time_s, 0.01, rtol=1e-8)


def test_a_late_upload_is_cut_off_charged_and_left_out():
    trace = TraceChannel([[1e-10] * 3, [1e-10, 1e-15, 1e-10]])
    options = {"channel": trace, "estimate": ChannelEstimate(delay_rounds=1), "deadline_s": 0.005}
    outcome = run(Federation(3), fleet=known_fleet([1e-10] * 3), **options)
    assert statuses(outcome.rows, 2) == {0: "ok", 1: "late", 2: "ok"}
    on_time, late = outcome.rows[outcome.rows.device == 1].itertuples()
    assert late.time_s == pytest.approx(0.005, rel=1e-12)
    assert late.compute_energy_j == on_time.compute_energy_j
    assert late.upload_energy_j == pytest.approx(late.power_w * (0.005 - late.compute_time_s))


def test_a_device_still_computing_at_the_deadline_pays_for_the_cycles_that_it_ran():
    app = client_app(altered(lambda content: content["metrics"].update({"num-examples": 10**6})))
    outcome = run(Federation(3, app), rounds=1, fleet=known_fleet([1e-10] * 3), deadline_s=0.005)
    late = outcome.rows.iloc[1]
    assert (late.status, late.compute_time_s, late.upload_energy_j) == ("late", 0.005, 0.0)
    assert late.energy_j == pytest.approx(1e-28 * late.frequency_hz**3 * 0.005)
    assert_average_of([0, 2], outcome.model)


@pytest.mark.parametrize("seed", range(4))
def test_admission_takes_as_many_as_any_subset_could_serve(seed):
    fleet = known_fleet(Fleet.random(6, seed=seed).gain)
    cell = {"bandwidth_hz": 6e5, "deadline_s": 0.005}

    def can_serve(devices):
        cycles = (fleet.cycles_per_sample * fleet.samples)[devices]
        try:
            solve(Problem(gain=fleet.gain[devices], cycles=cycles, payload_bits=MODEL_BITS, **cell))
        except InfeasibleError:
            return False
        return True

    most = max(n for n in range(1, 7) if any(can_serve(list(c)) for c in itertools.combinations(range(6), n)))
    grid = Federation(6)
    outcome = run(grid, rounds=1, fleet=fleet, payload_bits=MODEL_BITS, **cell)
    admitted, excluded = (outcome.rows[outcome.rows.status == status] for status in ("ok", "excluded"))
    assert len(admitted) == most < 6 and len(excluded) == 6 - most
    assert (excluded.energy_j == 0).all() and len(grid.sent) == 6 + most
    assert_average_of(list(admitted.device), outcome.model)


def test_a_weaker_method_admits_those_that_it_can_serve():
    options = {"fleet": known_fleet([1e-12, 1e-9, 1e-9, 1e-9]), "bandwidth_hz": 2e6, "deadline_s": 0.004}
    options["payload_bits"] = MODEL_BITS
    assert set(run(**options).rows.status) == {"ok"}
    assert statuses(run(method="full-speed", **options).rows, 1) == {0: "excluded", 1: "ok", 2: "ok", 3: "ok"}


def test_a_guessed_sample_count_shuts_nobody_out():
    # 500 samples, the first guess, would take 5 ms. The true 100 and 130 fit.
    outcome = run(Federation(2), rounds=3, fleet=Fleet(gain=[1e-10] * 2), deadline_s=0.002)
    assert statuses(outcome.rows, 2) == {0: "ok", 1: "ok"}
    assert outcome.strategy.stop_reason is None


def test_a_round_with_nobody_in_it_keeps_the_model_and_the_run_goes_on():
    trace = TraceChannel([[1e-18] * 2, [1e-10] * 2, [1e-18] * 2])
    outcome = run(Federation(2), rounds=3, channel=trace, deadline_s=0.1)
    assert list(outcome.rounds.aggregated) == [0, 2, 0]
    assert dict(outcome.result.train_metrics_clientapp[3]) == {"energy-j": 0.0, "time-s": 0.0}
    assert outcome.strategy.stop_reason is None
    assert_average_of([0, 1], outcome.model)


def test_a_hopeless_deadline_ends_the_run_and_says_why():
    outcome = run(rounds=5, fleet=known_fleet([1e-10] * 4), deadline_s=1e-4, payload_bits=MODEL_BITS)
    alone_s = 100 * 2e4 / 2e9 + MODEL_BITS / (20e6 * math.log2(1 + 1e-10 * 10**-1.8 / (10**-20.4 * 20e6)))
    assert f"takes {alone_s:.6g} s, with device 0 alone" in outcome.strategy.stop_reason
    assert len(outcome.rounds) == 1
    assert outcome.result.arrays == initial_model()


@pytest.mark.parametrize("runs_out_in", ["compute", "upload"])
def test_a_device_stops_when_its_battery_does(runs_out_in):
    usual = run(Federation(2), fleet=known_fleet([1e-10] * 2)).rows.iloc[1]
    battery_j = usual.compute_energy_j / 2 if runs_out_in == "compute" else usual.energy_j - 1e-7
    outcome = run(Federation(2), rounds=1, fleet=known_fleet([1e-10] * 2, battery_j=[math.inf, battery_j]))
    row = outcome.rows.iloc[1]
    assert (row.status, row.energy_j, row.battery_j) == ("drained", battery_j, 0.0)
    expected_s = usual.compute_time_s / 2 if runs_out_in == "compute" else usual.time_s - 1e-7 / row.power_w
    assert row.time_s == pytest.approx(expected_s)
    assert_average_of([0], outcome.model)


def test_the_run_ends_when_every_battery_is_empty(caplog):
    evaluated = []
    events = {r: lambda r=r: evaluated.append(r) for r in range(1, 51)}
    outcome = run(rounds=50, after_round=events, fleet=Fleet.random(4, battery_j=[1e-3, 2e-3, 3e-3, 9e-3]))
    assert outcome.strategy.stop_reason == "every battery is empty"
    assert caplog.text.count("every battery is empty") == 1
    assert outcome.strategy.ledger.energy_j == pytest.approx(15e-3, rel=1e-12)
    assert evaluated == list(outcome.rounds["round"]) and len(evaluated) < 50
    for _, rows in outcome.rows.groupby("device"):
        assert [status for status, _ in itertools.groupby(rows.status)][:2] == ["ok", "drained"]
    assert "empty" in set(outcome.rows.status)


def test_sparing_keeps_a_low_battery_alive_for_longer():
    fleet = known_fleet([1e-10] * 4, battery_j=[0.1, 0.1, 0.1, 0.005])
    plain, sparing = (run(rounds=30, fleet=fleet, spare_batteries=spare).rows for spare in (False, True))
    turns = [sum(rows[rows.device == 3].status == "ok") for rows in (plain, sparing)]
    assert turns[1] >= 2 * turns[0] > 0

    cycles, weights = fleet.cycles_per_sample * fleet.samples, [1, 1, 1, 20]
    best = solve(
        Problem(gain=fleet.gain, cycles=cycles, payload_bits=MODEL_BITS, device_energy_weight=weights)
    )
    np.testing.assert_allclose(sparing.frequency_hz[:4], best.frequency_hz, rtol=1e-6)


def test_sparing_changes_nothing_on_mains_power():
    assert (
        run(spare_batteries=True)
        .rows.drop(columns="train_loss")
        .equals(run().rows.drop(columns="train_loss"))
    )
