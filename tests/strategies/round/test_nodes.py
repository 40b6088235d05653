"""Nodes describe themselves, come and go, fail and talk nonsense. The round goes on."""

import math

import numpy as np
import pytest
from flwr.app import Array, Error, Message
from flwr.clientapp.mod import fixedclipping_mod, message_size_mod
from flwr.common.constant import ErrorCode
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, QFedAvg

from strategies import Fleet, accounting_mod
from tests.strategies.federation import (
    MODEL_BITS,
    Federation,
    altered,
    assert_average_of,
    client_app,
    initial_model,
    plain_fedavg,
    run,
    statuses,
    train,
)

ALL_OK = dict.fromkeys(range(4), "ok")


def test_a_node_reports_its_own_gain_and_limits():
    config = {"partition-id": 1, "gain-db": -110, "f-max-hz": 5e8, "p-max-dbm": 20, "kappa": 2e-28}
    config |= {"cycles-per-sample": 1e3, "battery-j": 2, "device-name": "kitchen"}
    fleet = Fleet.random(2)
    rows = run(Federation([{"partition-id": 0}, config]), rounds=1, method="full-speed", fleet=fleet).rows
    row = rows.iloc[1]
    assert list(rows.device) == [0, "kitchen"]
    assert list(rows.gain) == pytest.approx([fleet.gain[0], 1e-11], rel=1e-12, abs=0)
    assert (row.frequency_hz, row.power_w, row.cycles) == pytest.approx((5e8, 0.1, 130e3))
    assert row.compute_energy_j == pytest.approx(2e-28 * 130e3 * 5e8**2)
    assert row.battery_j == 2 - row.energy_j
    assert fleet.f_max_hz[1] == 2e9  # the user's fleet is not written to


def test_a_count_in_the_node_configuration_makes_the_first_allocation_exact():
    rounds = run(Federation([{"partition-id": n, "num-examples": 100 + 30 * n} for n in range(3)])).rounds
    assert rounds.energy_j[0] == rounds.energy_j[1]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"gain": -100}, "dB"),
        ({"gain-db": 100}, "gain-db is 100"),
        ({"gain": math.nan}, "gain is nan"),
        ({"f-max-hz": "fast"}, "f-max-hz is 'fast'"),
        ({"p-min-w": 5.0}, "p_min_w"),
        ({"battery-j": 0}, "battery_j"),
        ({"num-examples": 1e200}, "num-examples"),
        ({"partition-id": "1"}, "whole number"),
        ({"partition-id": -1}, "whole number"),
        ({"partition-id": 2}, "larger fleet"),
        ({"device-name": "c"}, "no device named 'c'"),
    ],
)
def test_a_node_with_an_unsound_configuration_is_left_out(config, cause, caplog):
    grid = Federation([{"partition-id": 0}, {"partition-id": 1} | config])
    rows = run(grid, fleet=Fleet.random(2, names=["a", "b"])).rows
    assert statuses(rows, 2) == {-1: "invalid", "a": "ok"}
    assert cause in rows.note[0] and str(grid.nodes[1]) in rows.note[0]
    assert caplog.text.count("leaves out node") == 1


def test_an_apps_own_device_key_is_not_a_name():
    grid = Federation([{"partition-id": n, "device": "cpu"} for n in range(4)])
    assert statuses(run(grid).rows, 1) == ALL_OK


@pytest.mark.parametrize("id_seed", range(3))
def test_named_nodes_get_the_same_devices_whatever_their_ids(id_seed):
    grid = Federation([{"device-name": "b"}, {}, {"device-name": "a"}, {"partition-id": 1}], id_seed=id_seed)
    assert list(run(grid, rounds=1).rows.device) == ["a", 1, "b", 3]


def test_nodes_join_and_leave_and_the_default_fleet_grows():
    grid = Federation(2)
    events = {1: lambda: grid.join({"partition-id": 120}), 2: lambda: grid.leave(grid.nodes[0])}
    rows = run(grid, rounds=3, after_round=events).rows
    assert [list(statuses(rows, r)) for r in (1, 2, 3)] == [[0, 1], [0, 1, 120], [1, 120]]
    assert set(rows.status) == {"ok"}
    assert list(rows.gain) == list(Fleet.random(121).gain[rows.device])


def test_a_restarted_node_is_the_same_device_with_the_same_battery():
    config = {"partition-id": 0, "battery-j": 1.0}
    grid = Federation([config])

    def restart():
        grid.silent.add(grid.nodes[0])
        grid.join(config)

    rows = run(grid, rounds=3, after_round={1: restart, 2: lambda: grid.leave(grid.nodes[0])}).rows
    assert [statuses(rows, r) for r in (1, 2, 3)] == [{0: "ok"}, {-1: "duplicate", 0: "ok"}, {0: "ok"}]
    assert rows.battery_j.iloc[-1] == pytest.approx(1.0 - rows.energy_j.sum(), abs=1e-15)


def test_a_duplicate_takes_over_once_its_twin_has_gone():
    grid, twins = Federation(1), []
    events = {1: lambda: twins.append(grid.join({"partition-id": 0})), 3: lambda: grid.leave(twins[0])}
    rows = run(grid, rounds=4, after_round=events).rows
    assert [statuses(rows, r) for r in (3, 4)] == [{-1: "duplicate", 0: "ok"}, {0: "ok"}]


def test_a_node_that_says_nothing_gives_way_to_one_that_claims_its_device():
    grid = Federation([{}])
    rows = run(grid, rounds=3, after_round={1: lambda: grid.join({"partition-id": 0})}).rows
    assert statuses(rows, 3) == {0: "ok", 1: "ok"}


@pytest.mark.parametrize(("how", "cause"), [("silent", "no reply came in time"), ("gone", "offline")])
def test_a_lost_node_is_charged_all_its_planned_work(how, cause):
    grid = Federation()
    events = {2: lambda: getattr(grid, how).add(grid.nodes[1]), 3: getattr(grid, how).clear}
    outcome = run(grid, rounds=4, after_round=events)
    assert [statuses(outcome.rows, r) for r in (3, 4)] == [ALL_OK | {1: "lost"}, ALL_OK]
    _, usual, lost, _ = outcome.rows[outcome.rows.device == 1].itertuples()
    assert (lost.energy_j, lost.time_s) == (usual.energy_j, usual.time_s)
    assert cause in lost.note
    assert list(outcome.rounds.aggregated) == [4, 4, 3, 4]


def test_a_node_that_misses_the_probe_costs_nothing_and_is_asked_again():
    grid = Federation()
    grid.silent.update(grid.nodes)
    outcome = run(grid, after_round={1: grid.silent.clear})
    assert list(outcome.rows.status) == ["lost"] * 4 + ["ok"] * 4
    assert outcome.rounds.energy_j[0] == 0
    assert_average_of(range(4), outcome.model)


def crash(content):
    raise MemoryError("out of memory")


def metric(name, value):
    return lambda content: content["metrics"].update({name: value})


def bias(values):
    return lambda content: content["arrays"].update({"bias": Array(np.array(values, dtype=np.float32))})


@pytest.mark.parametrize(
    ("change", "status", "cause", "samples"),
    [
        (crash, "failed", "out of memory", 500),
        (metric("num-examples", math.nan), "invalid", "num-examples is nan", 500),
        (metric("num-examples", -5), "invalid", "num-examples is -5", 500),
        (metric("num-examples", 1e300), "invalid", "num-examples is 1e+300", 500),
        (metric("num-examples", [1, 2]), "invalid", "num-examples is [1, 2]", 500),
        (metric("local-iterations", math.inf), "invalid", "local-iterations is inf", 500),
        (lambda content: content["metrics"].pop("num-examples"), "invalid", "no num-examples", 500),
        (lambda content: content.pop("metrics"), "invalid", "no num-examples", 500),
        (lambda content: content.pop("arrays"), "invalid", "no ArrayRecord", 500),
        (bias([math.nan] * 5), "diverged", "NaN", 130),
        (bias([1.0]), "rejected", "shapes", 130),
        (lambda content: content["arrays"].pop("bias"), "rejected", "names", 130),
        (lambda content: content["metrics"].pop("train_loss"), "rejected", "keys", 130),
    ],
)
def test_a_bad_reply_is_booked_and_left_out_of_the_average(change, status, cause, samples, caplog):
    outcome = run(Federation(4, client_app(altered(change))), rounds=1)
    assert statuses(outcome.rows, 1) == ALL_OK | {1: status}
    assert_average_of([0, 2, 3], outcome.model)
    row = outcome.rows.iloc[1]
    assert cause in row.note and cause in caplog.text
    # Its own figures if they are sound, and otherwise the work that was planned.
    cycles = samples * Fleet.random().cycles_per_sample[1]
    assert row.compute_energy_j == pytest.approx(1e-28 * cycles * row.frequency_hz**2)
    assert row.upload_energy_j > 0 and (status == "rejected" or row.payload_bits == MODEL_BITS)


@pytest.mark.parametrize("id_seed", range(4))
def test_of_two_replies_that_differ_the_fuller_one_counts(id_seed):
    app = client_app(altered(lambda content: content["metrics"].pop("train_loss")))
    assert statuses(run(Federation(2, app, id_seed=id_seed)).rows, 2) == {0: "ok", 1: "rejected"}


@pytest.mark.usefixtures("quick_garbage_collection")
@pytest.mark.parametrize("loss", [math.nan, -1.0])
def test_a_bad_loss_does_not_spoil_qfedavg(loss):
    outcome = run(Federation(4, client_app(altered(metric("train_loss", loss)))), inner=QFedAvg(0.1))
    assert statuses(outcome.rows, 2) == ALL_OK | {1: "rejected"}
    assert np.isfinite(outcome.model[0]).all()


def test_a_round_with_no_examples_keeps_the_model_and_does_not_stall_the_next():
    counts = iter([0, 100])
    handler = altered(lambda content: content["metrics"].update({"num-examples": next(counts)}), 0)
    outcome = run(Federation(1, client_app(handler)))
    assert list(outcome.rows.status) == ["rejected", "ok"]
    assert outcome.rows.time_s[1] < 0.1
    assert_average_of([0], outcome.model)


@pytest.mark.parametrize(
    "change",
    [{"upload_energy_j": math.nan}, {"compute_time_s": -1.0}, {"status": 3}, {"upload_energy_j": 9.0}],
)
def test_a_garbled_report_is_not_believed(change):
    def garble(message, context, call_next):
        reply = call_next(message, context)
        if "arrays" in reply.content:
            reply.content["fl-sim"].update(change)
        return reply

    grid = Federation(1)
    grid.join({"partition-id": 1}, client_app(mods=[garble, accounting_mod]))
    rows = run(grid, rounds=1, fleet=Fleet.random(2, battery_j=1.0)).rows
    assert statuses(rows, 1) == {0: "ok", 1: "invalid"}
    assert 0 < rows.energy_j[1] < 0.1


def test_an_error_reply_reaches_the_inner_strategy():
    def refuse(message, context):
        return Message(Error(ErrorCode.UNKNOWN, "busy"), reply_to=message)

    grid = Federation(2)
    grid.join({"partition-id": 2}, client_app(refuse))
    # Flower's privacy wrappers release nothing from a round with an error.
    outcome = run(grid, inner=DifferentialPrivacyServerSideFixedClipping(plain_fedavg(), 0.1, 1.0, 3))
    assert statuses(outcome.rows, 2) == {0: "rejected", 1: "rejected", 2: "failed"}
    assert outcome.result.arrays == initial_model()


@pytest.mark.parametrize("mods", [[], [fixedclipping_mod, accounting_mod]])
def test_an_app_without_the_mod_in_front_is_told_what_to_add(mods):
    with pytest.raises(RuntimeError, match=r"first in its mods: `ClientApp\(mods=\[accounting_mod\]\)`"):
        run(Federation(2, client_app(mods=mods)))


def test_one_client_without_the_mod_is_left_out_with_one_warning(caplog):
    grid = Federation(2)
    grid.join({"partition-id": 2}, client_app(mods=[]))
    assert statuses(run(grid).rows, 2) == {-1: "no-mod", 0: "ok", 1: "ok"}
    assert caplog.text.count("ClientApp(mods=[accounting_mod])") == 1


def test_an_app_that_crashes_on_the_probe_is_not_blamed_on_the_mod():
    def crashed(message, context):
        return Message(Error(ErrorCode.CLIENT_APP_CRASHED, "ClientApp stopped responding."), reply_to=message)

    assert statuses(run(Federation(1, crashed)).rows, 2) == {-1: "failed"}


def test_the_mod_works_behind_one_that_only_watches():
    grid = Federation(4, client_app(train, [message_size_mod, accounting_mod]))
    assert run(grid, rounds=1).rows.equals(run(rounds=1).rows)
