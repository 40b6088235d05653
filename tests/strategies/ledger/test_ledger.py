"""The ledger balances, reaches pandas, CSV and TensorBoard whole, and restores a run."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from strategies import (
    BestChannel,
    ChannelEstimate,
    Compression,
    Fleet,
    Ledger,
    PowerOfChoice,
    PriceAware,
    RadioChannel,
    RandomSelection,
    ResourceAware,
)
from tests.loopback import ROOT
from tests.strategies.federation import Federation, initial_model, plain_fedavg, run

SELECTIONS = [None, RandomSelection(3), BestChannel(2), PowerOfChoice(2), PriceAware(2)]


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    battery_j=st.sampled_from([1e-5, 3e-4, 2e-3, 1.0]),
    silent=st.sets(st.integers(0, 4), max_size=2),
    options=st.fixed_dictionaries(
        {
            "deadline_s": st.sampled_from([None, 0.002, 0.004, 0.02]),
            "energy_weight": st.sampled_from([0.0, 0.5, 0.99]),
            "channel": st.sampled_from(
                [RadioChannel(), RadioChannel(fading="rayleigh", speed_m_per_round=9)]
            ),
            "estimate": st.sampled_from([ChannelEstimate(), ChannelEstimate(delay_rounds=1, error_db=4)]),
            "selection": st.sampled_from(SELECTIONS),
            "compression": st.sampled_from([None, Compression(bits=4, keep_fraction=0.3)]),
            "spare_batteries": st.booleans(),
        }
    ),
)
def test_the_ledger_balances_and_no_limit_is_passed(seed, battery_j, silent, options):
    fleet = Fleet.random(5, seed=seed, battery_j=battery_j * np.arange(1, 6))
    grid = Federation(5)
    events = {2: lambda: grid.silent.update(grid.nodes[device] for device in silent)}
    outcome = run(grid, rounds=4, after_round=events, fleet=fleet, seed=seed, **options)
    rows, rounds, ledger = outcome.rows, outcome.rounds.set_index("round"), outcome.strategy.ledger

    def same(actual, expected):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12 * battery_j)

    assert not rows.duplicated(["round", "device"]).any()
    assert (rows.filter(regex="_j$|_s$") >= 0).all(axis=None)
    same(rows.energy_j, rows.compute_energy_j + rows.upload_energy_j + rows.poll_energy_j)
    same(rows.time_s, rows.compute_time_s + rows.upload_time_s + rows.poll_time_s)
    same(rows.upload_energy_j, rows.power_w * rows.upload_time_s)
    same(rows.compute_energy_j, 1e-28 * rows.frequency_hz**3 * rows.compute_time_s)
    same(rows.battery_j + rows.groupby("device").energy_j.cumsum(), fleet.battery_j[rows.device])
    assert (rows.battery_j[rows.status.isin(["drained", "empty"])] == 0).all()

    by_round = rows.groupby("round")
    same(by_round.energy_j.sum(), rounds.energy_j)
    same(by_round.time_s.max(), rounds.time_s)
    same([ledger.energy_j, ledger.time_s], [rows.energy_j.sum(), rounds.time_s.sum()])
    same([m["energy-j"] for m in outcome.result.train_metrics_clientapp.values()], rounds.energy_j)
    assert by_round.bandwidth_hz.sum().max() <= 20e6 * (1 + 1e-9)
    assert rounds.time_s.max() <= (options["deadline_s"] or np.inf) * (1 + 1e-8)

    done = rows[rows.status == "ok"]
    rate = done.bandwidth_hz * np.log2(1 + done.gain * done.power_w / (10**-20.4 * done.bandwidth_hz))
    np.testing.assert_allclose(rate * done.upload_time_s, done.payload_bits, rtol=1e-6)
    np.testing.assert_allclose(done.frequency_hz * done.compute_time_s, done.cycles, rtol=1e-9)


def test_the_full_speed_figures_are_what_that_method_books():
    optimal, full_speed = run().rounds, run(method="full-speed").rounds
    np.testing.assert_allclose(optimal.full_speed_energy_j, full_speed.energy_j, rtol=1e-12)
    np.testing.assert_allclose(optimal.full_speed_time_s, full_speed.time_s, rtol=1e-12)
    assert (optimal.gap < 1e-6).all() and full_speed.gap.isna().all()


def test_the_csv_holds_the_dataframe_at_full_precision(tmp_path):
    outcome = run(selection=PowerOfChoice(2), fleet=Fleet.random(4, battery_j=1.0))
    outcome.strategy.ledger.to_csv(tmp_path / "ledger.csv")
    floats = outcome.rows.select_dtypes(float).columns
    read = pd.read_csv(tmp_path / "ledger.csv", converters=dict.fromkeys(floats, lambda x: float(x or "nan")))
    read = read.fillna({"work_source": ""})
    assert read.drop(columns="note").equals(outcome.rows.drop(columns="note"))


def test_a_name_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", 'a,"b"\nç']
    run(Federation([{"device-name": name} for name in names]), rounds=1).strategy.ledger.to_csv(
        tmp_path / "l"
    )
    with (tmp_path / "l").open(newline="", encoding="utf-8") as file:
        assert [row["device"] for row in csv.DictReader(file)] == ["'=1+1", names[1]]


def test_tensorboard_reads_what_is_written_live_or_afterwards(tmp_path):
    outcome = run(rounds=3, ledger=Ledger(tensorboard_dir=tmp_path / "live"))
    outcome.strategy.ledger.to_tensorboard(tmp_path / "after")
    rounds, last = outcome.rounds, outcome.rows[outcome.rows["round"] == 3]
    for name in ("live", "after"):
        events = EventAccumulator(str(tmp_path / name), {"histograms": 0}).Reload()
        expected = {"energy/round_j": rounds.energy_j, "time/total_s": rounds.time_s.cumsum()}
        for tag, values in expected.items():
            assert [event.step for event in events.Scalars(tag)] == [1, 2, 3]
            assert [event.value for event in events.Scalars(tag)] == pytest.approx(list(values), rel=1e-6)
        histogram = events.Histograms("allocation/bandwidth_mhz")[-1].histogram_value
        assert list(histogram.bucket) == list(np.histogram(last.bandwidth_hz, bins=16)[0])
        assert histogram.sum == pytest.approx(20)


def test_a_ledger_may_keep_only_its_last_round():
    whole, short = run(rounds=3), run(rounds=3, ledger=Ledger(keep_rounds=False))
    assert set(short.rows["round"]) == {3}
    assert short.strategy.ledger.energy_j == whole.strategy.ledger.energy_j


def test_the_reference_names_every_column():
    page = (ROOT / "docs" / "plugin-reference.md").read_text(encoding="utf-8")
    columns = [*Ledger().to_dataframe(), *Ledger().rounds_dataframe()]
    assert "energy_j" in columns and [name for name in columns if f"`{name}`" not in page] == []


@pytest.mark.parametrize("selection", [None, PriceAware(2), PowerOfChoice(2)])
@pytest.mark.parametrize("through_csv", [False, True])
def test_a_restored_run_books_what_an_unbroken_one_does(selection, through_csv, tmp_path):
    nodes = [{"partition-id": n, "battery-j": 2e-3, "num-examples": 300} for n in range(6)]
    options = {"channel": RadioChannel(fading="rayleigh"), "selection": selection, "spare_batteries": True}
    unbroken, first = (run(Federation(nodes), rounds=rounds, **options) for rounds in (6, 2))
    first.strategy.ledger.to_csv(tmp_path / "ledger.csv")

    second = ResourceAware(plain_fedavg(), **options)
    second.restore(pd.read_csv(tmp_path / "ledger.csv") if through_csv else first.rows)
    second.start(Federation(nodes, id_seed=9), first.result.arrays, 4)
    expected = unbroken.rows[unbroken.rows["round"] > 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(second.ledger.to_dataframe(), expected, rtol=1e-4, atol=0)


def test_restoring_keeps_named_nodes_on_their_devices():
    first = run(Federation([{"device-name": name} for name in "bc"]))
    second = ResourceAware(plain_fedavg())
    second.restore(first.rows)
    second.start(Federation([{"device-name": name} for name in "ac"]), initial_model(), 1)
    assert second.ledger.to_dataframe()[["device", "device_index"]].values.tolist() == [["c", 1], ["a", 2]]


def test_restoring_refuses_rows_that_do_not_fit():
    outcome = run()
    with pytest.raises(ValueError, match="no device 2 in a fleet of 2"):
        ResourceAware(plain_fedavg(), fleet=Fleet.random(2)).restore(outcome.rows)
    with pytest.raises(ValueError, match="lack device"):
        ResourceAware(plain_fedavg()).restore(outcome.rounds)
