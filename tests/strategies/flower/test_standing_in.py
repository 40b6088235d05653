"""The wrappers stand in for an app's own strategy, and keep what the app relies on."""

import copy
import inspect

import pandas as pd
import pytest
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg

from strategies import Compression, Fleet, Ledger, LegacyResourceAware, RandomSelection, ResourceAware
from strategies._flower import _flower_internals
from tests.strategies.federation import Federation, initial_model, plain_fedavg, run


class Saving(FedAvg):
    def start(self, grid, arrays, *, checkpoints):
        self.summary()
        result = super().start(grid, arrays, num_rounds=checkpoints)
        self.saved = result.arrays
        return result


def test_an_own_start_runs_with_its_own_arguments_and_is_booked():
    plain, strategy = Saving(fraction_evaluate=0.0), ResourceAware(Saving(fraction_evaluate=0.0))
    plain.start(Federation(2), initial_model(), checkpoints=2)
    result = strategy.start(Federation(2), initial_model(), checkpoints=2)
    assert strategy.saved == plain.saved != initial_model()
    assert result.train_metrics_clientapp[2]["energy-j"] == strategy.ledger.rounds_dataframe().energy_j[1]
    assert vars(strategy.inner).keys() == vars(plain).keys()


def test_a_start_that_goes_past_the_wrapper_is_reported(caplog):
    class OwnLoop(FedAvg):
        def start(self):
            return "done"

    assert ResourceAware(OwnLoop()).start() == "done" and "Nothing was booked" in caplog.text


@pytest.mark.parametrize(("wrapper", "base"), [(ResourceAware, FedAvg), (LegacyResourceAware, LegacyFedAvg)])
def test_attributes_methods_and_type_are_the_inner_strategys(wrapper, base):
    class Mine(base):
        def where(self):
            return self.save_path

    strategy = wrapper(Mine())
    strategy.save_path, strategy.min_evaluate_clients = "out", 7
    assert strategy.where() == "out" and strategy.inner.min_evaluate_clients == 7
    assert (
        isinstance(strategy, Mine)
        and isinstance(strategy, wrapper)
        and {"where", "ledger"} <= {*dir(strategy)}
    )
    twin = copy.deepcopy(strategy)
    assert type(twin) is wrapper and twin.where() == "out" and twin.inner is not strategy.inner
    with pytest.raises(AttributeError, match="missing"):
        _ = strategy.missing
    assert {"inner", "fleet", "deadline_s"} <= inspect.signature(wrapper).parameters.keys()


def test_a_round_that_gives_no_model_is_not_booked_as_aggregated(caplog, tmp_path):
    private = DifferentialPrivacyServerSideFixedClipping(plain_fedavg(), 0.1, 1.0, 4)
    fleet = Fleet(gain=[1e-10] * 4, battery_j=[9, 9, 9, 1e-9])
    outcome = run(rounds=1, inner=private, fleet=fleet, ledger=Ledger(tensorboard_dir=tmp_path))
    assert list(outcome.rows.status) == ["rejected"] * 3 + ["drained"] and list(
        outcome.rounds.aggregated
    ) == [0]
    assert "3 updates arrived, but the inner strategy returned no model" in caplog.text


def test_a_privacy_wrapper_is_offered_only_the_selected_nodes():
    class Counting(DifferentialPrivacyServerSideFixedClipping):
        def aggregate_train(self, server_round, replies):
            self.replies = len(replies)
            return super().aggregate_train(server_round, replies)

    inner, offered = plain_fedavg(), []
    inner._construct_messages = lambda record, nodes, kind: (
        offered.append(len(nodes)) or FedAvg._construct_messages(inner, record, nodes, kind)
    )
    outcome = run(rounds=1, inner=Counting(inner, 0.1, 1.0, 2), selection=RandomSelection(2))
    # An accountant compares both counts with num_sampled_clients.
    assert offered == [2] and outcome.strategy.replies == 2


def test_node_ids_map_to_devices_and_an_empty_one_is_not_evaluated():
    grid = Federation(3)
    outcome = run(grid, inner=FedAvg(), fleet=Fleet(gain=[1e-10] * 3, battery_j=[9, 9, 1e-9]))
    assert outcome.strategy.device_of_node == {node: device for device, node in enumerate(grid.nodes)}
    evaluated = {m.metadata.dst_node_id for m in grid.sent if m.metadata.message_type == "evaluate"}
    assert evaluated == set(grid.nodes[:2])


def test_the_deadline_may_change_with_the_round():
    fleet, deadlines = Fleet.random(4, samples=[100, 130, 160, 190]), {1: 0.5, 2: 1e-7, 3: 0.25}
    outcome = run(rounds=3, fleet=fleet, energy_weight=1.0, deadline_s=deadlines.get)
    assert list(outcome.rounds.time_s) == pytest.approx([0.5, 0.0, 0.25]) and not outcome.strategy.stop_reason
    with pytest.raises(ValueError, match=r"deadline_s\(1\) is -1"):
        run(deadline_s=lambda server_round: -1)


@pytest.mark.parametrize("read", [str, pd.read_csv, lambda path: pd.read_csv(path).iloc[:, :24]])
def test_restoring_keeps_names_that_look_like_numbers(read, tmp_path):
    nodes, fleet = [{"device-name": name} for name in ("007", "010", "1e3")], Fleet.random(3, battery_j=1.0)
    whole = run(Federation(nodes), rounds=3, fleet=fleet).rows
    run(Federation(nodes), rounds=2, fleet=fleet).strategy.ledger.to_csv(tmp_path / "ledger.csv")
    strategy = ResourceAware(plain_fedavg(), fleet=fleet)
    strategy.restore(read(tmp_path / "ledger.csv"))
    strategy.start(Federation(nodes), initial_model(), 1)
    rows = strategy.ledger.to_dataframe()
    assert list(rows.device) == ["007", "010", "1e3"]
    assert list(rows.battery_j) == pytest.approx(list(whole.battery_j[6:]), rel=1e-12)


def test_restoring_from_the_wrong_file_names_it(tmp_path):
    with pytest.raises(ValueError, match=r"Cannot read .*absent\.csv"):
        ResourceAware(plain_fedavg()).restore(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ({"noise_w_per_hz": 1e-13}, "whole band"),
        ({"bandwidth_hz": 20}, "MHz"),
        ({"payload_bits": 28.1}, "kbit"),
    ],
)
def test_an_option_in_another_unit_gets_a_warning(option, advice):
    with pytest.warns(UserWarning, match=advice):
        ResourceAware(plain_fedavg(), **option)


def test_flowers_public_api_gives_the_same_run_as_the_quick_path(monkeypatch):
    assert _flower_internals._is_quick
    quick = run(compression=Compression(bits=8, keep_fraction=0.5))
    monkeypatch.setattr(_flower_internals, "_is_quick", False)
    public = run(compression=Compression(bits=8, keep_fraction=0.5))
    pd.testing.assert_frame_equal(public.rows, quick.rows, rtol=1e-4)
    assert public.model[0] == pytest.approx(quick.model[0], abs=0.05)
