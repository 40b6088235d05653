"""Apps that aggregate in their own way keep their model, and are booked for what they did."""

import pickle

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.server import fit_clients
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.server.strategy.aggregate import aggregate
from flwr.serverapp.strategy import FedAvg

from strategies import Compression, Fleet, LegacyResourceAware, ResourceAware, accounting_mod
from tests.strategies.federation import (
    Federation,
    altered,
    assert_average_of,
    client_app,
    device_of,
    initial_model,
    plain_fedavg,
    run,
    train,
)
from tests.strategies.flower.test_legacy import Client, inner, serve


def one_drained():
    return Fleet(gain=[1e-10] * 4, battery_j=[9, 1e-9, 9, 9])


class SelfAggregating(Server):
    def fit_round(self, server_round, timeout):
        instructions = self.strategy.configure_fit(server_round, self.parameters, self.client_manager())
        results, failures = fit_clients(instructions, None, timeout, server_round)
        assert all(not result.metrics.keys() - {"train_loss"} for _, result in results)
        updates = [(parameters_to_ndarrays(result.parameters), result.num_examples) for _, result in results]
        return ndarrays_to_parameters(aggregate(updates)), {}, (results, failures)


@pytest.mark.parametrize("compression", [None, Compression()], ids=str)
def test_a_server_that_never_calls_aggregate_fit_gets_only_what_arrived_and_is_booked(compression):
    own, usual = (LegacyResourceAware(inner(), fleet=one_drained(), compression=compression) for _ in "ab")
    model, _ = serve(own, rounds=1, server=SelfAggregating)
    serve(usual, rounds=1)
    assert_average_of([0, 2, 3], model)
    assert own.ledger.to_dataframe().equals(usual.ledger.to_dataframe())


def test_the_error_of_a_legacy_client_is_in_the_ledger():
    strategy = LegacyResourceAware(inner())
    serve(strategy, rounds=1, change=lambda *reply: 1 / 0)
    assert "ZeroDivisionError" in strategy.ledger.to_dataframe().note[1]


def test_a_server_that_aggregates_twice_is_booked_once():
    class Twice(Server):
        def fit_round(self, server_round, timeout):
            _, _, (results, failures) = super().fit_round(server_round, timeout)
            return *self.strategy.aggregate_fit(server_round, results, failures), (results, failures)

    strategy = LegacyResourceAware(inner())
    assert_average_of(range(4), serve(strategy, rounds=1, server=Twice)[0])
    assert list(strategy.ledger.to_dataframe().status) == ["ok"] * 4


def test_clients_without_node_ids_are_booked():
    class Nameless(ClientProxy):
        """As those of start_server."""

        def __init__(self, proxy):
            super().__init__(f"client {proxy.cid}")
            vars(self).update(fit=proxy.fit, evaluate=proxy.evaluate, get_properties=proxy.get_properties)

        fit = evaluate = get_properties = get_parameters = reconnect = None

    grid = Federation(2, ClientApp(lambda context: Client(context, None).to_client(), [accounting_mod]))
    clients, strategy = SimpleClientManager(), LegacyResourceAware(inner())
    for node in grid.nodes:
        clients.register(Nameless(GridClientProxy(node, grid, run_id=1)))
    Server(client_manager=clients, strategy=strategy).fit(2, timeout=None)
    assert list(strategy.ledger.to_dataframe().samples) == [100, 130] * 2


def test_a_round_with_no_update_keeps_the_model_whatever_the_strategy_makes_of_none():
    class LegacyCareless(LegacyFedAvg):
        def aggregate_fit(self, server_round, results, failures):
            return ndarrays_to_parameters([]), None

    class Careless(FedAvg):
        def aggregate_train(self, server_round, replies):
            return ArrayRecord([np.zeros(1)]), None

    fleet = Fleet(gain=[1e-10] * 4, battery_j=1e-9)
    legacy, _ = serve(LegacyResourceAware(inner(LegacyCareless), fleet=fleet), rounds=1)
    for model in (legacy, run(rounds=1, inner=Careless(), fleet=fleet).model):
        np.testing.assert_array_equal(model[0], initial_model().to_numpy_ndarrays()[0])


def test_an_own_aggregation_gets_replies_of_every_kind():
    class Merging(FedAvg):
        def aggregate_train(self, server_round, replies):
            return ArrayRecord({k: a for reply in replies for k, a in reply.content["part"].items()}), None

    class Saving(FedAvg):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies)

    def one_layer_and_no_count(message, context):
        part = ArrayRecord({f"layer {device_of(context)}": Array(np.ones(3))})
        return Message(RecordDict({"part": part, "m": MetricRecord({"train-flops": 1e6})}), reply_to=message)

    outcome = run(Federation(3, client_app(one_layer_and_no_count)), 1, Merging(fraction_evaluate=0.0))
    assert len(outcome.model) == 3 and set(outcome.rows.status) == {"ok"}
    # One that leaves the averaging to Flower is still spared what would end its run.
    grid = Federation(3, client_app(altered(lambda content: content["arrays"].pop("bias"))))
    assert list(run(grid, 1, Saving(fraction_evaluate=0.0)).rows.status) == ["ok", "rejected", "ok"]


def test_serialised_models_may_differ_in_length():
    def trees(message, context):
        reply = train(message, context)
        reply.content["arrays"] = ArrayRecord([np.zeros(5 + device_of(context), np.uint8)])
        return reply

    # As under FedXgbBagging, whose aggregation is Flower's own. One reply is as long as the model sent.
    bagging = plain_fedavg()
    bagging.aggregate_train = lambda server_round, replies: (replies[0].content["arrays"], None)
    strategy = ResourceAware(bagging)
    strategy.start(Federation(3, client_app(trees)), ArrayRecord([np.zeros(5, np.uint8)]), 1)
    assert list(strategy.ledger.to_dataframe().status) == ["ok"] * 3


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_mask_of_infinities_is_no_divergence():
    def masked(arrays, device):
        return [np.full(2, np.inf if device == 1 else 1.0), arrays[1]]

    def handler(message, context):
        arrays = ArrayRecord(masked(message.content["arrays"].to_numpy_ndarrays(), device_of(context)))
        return Message(
            RecordDict({"arrays": arrays, "m": MetricRecord({"num-examples": 1})}), reply_to=message
        )

    model = [np.zeros(2), np.triu(np.full((2, 2), -np.inf), 1)]
    modern, legacy = ResourceAware(plain_fedavg()), LegacyResourceAware(inner())
    modern.start(Federation(2, client_app(handler)), ArrayRecord(model), 1)
    assert list(modern.ledger.to_dataframe().status) == ["ok", "diverged"]
    legacy.initial_parameters, legacy.fraction_evaluate = ndarrays_to_parameters(model), 0.0
    serve(legacy, rounds=1, change=lambda context, arrays, *rest: (model, *rest))
    assert legacy.ledger.to_dataframe().status[1] == "ok"


class Checkpointing(FedAvg):
    def aggregate_train(self, server_round, replies, scale=1):
        self.checkpoint_bytes = scale * len(pickle.dumps(self))
        return super().aggregate_train(server_round, replies)

    def configure_evaluate(self, server_round, arrays, config, grid):
        messages = self.configure_train(server_round, arrays, config, grid)
        return [Message(m.content, m.metadata.dst_node_id, "evaluate") for m in messages]

    def start(self, grid, arrays, rounds, evaluate_fn):
        result = super().start(grid, arrays, rounds - 1)
        replies = grid.send_and_receive(self.configure_train(rounds, arrays, ConfigRecord(), grid))
        self.aggregate_train(rounds, replies, scale=-1)
        return result


def test_a_strategys_steps_may_call_each_other_save_it_and_take_more_arguments(caplog):
    outcome = run(rounds=2, inner=Checkpointing())
    assert list(outcome.rounds.aggregated) == [4, 4] and "missing from the ledger" not in caplog.text
    assert outcome.strategy.checkpoint_bytes < 0
