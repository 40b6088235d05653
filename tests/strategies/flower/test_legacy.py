"""The adapter for flwr.server.strategy, with a real NumPyClient under Flower's own Server."""

from types import SimpleNamespace

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAdam, FedAvg, FedMedian
from flwr.serverapp.strategy import FedAvg as MessageFedAvg

from strategies import (
    Compression,
    Fleet,
    LegacyResourceAware,
    PowerOfChoice,
    RadioChannel,
    accounting_mod,
    current_grant,
    with_accounting,
)
from tests.strategies.federation import (
    Federation,
    assert_average_of,
    device_of,
    initial_model,
    run,
    samples_of,
    statuses,
    step,
)


class Client(NumPyClient):
    def __init__(self, context, change):
        self.node_context, self.device, self.change = context, device_of(context), change

    def fit(self, parameters, config):
        assert config == {"lr": 0.5}
        trained, loss = step(parameters, self.device)
        reply = trained, samples_of(self.device), {"train_loss": loss}
        return self.change(self.node_context, *reply) if self.change and self.device == 1 else reply

    def evaluate(self, parameters, config):
        return step(parameters, self.device)[1], samples_of(self.device), {}


def inner(kind=FedAvg):
    return kind(
        initial_parameters=ndarrays_to_parameters(initial_model().to_numpy_ndarrays()),
        on_fit_config_fn=lambda server_round: {"lr": 0.5},
        fit_metrics_aggregation_fn=lambda replies: {"keys": " ".join({k for _, m in replies for k in m})},
    )


def serve(
    strategy,
    rounds=2,
    mods=(accounting_mod,),
    change=None,
    wrap=lambda client_fn: client_fn,
    nodes=4,
    server=Server,
):
    grid = Federation(nodes, ClientApp(wrap(lambda context: Client(context, change).to_client()), list(mods)))
    clients = SimpleClientManager()
    for node in grid.nodes:
        clients.register(GridClientProxy(node, grid, run_id=1))
    server = server(client_manager=clients, strategy=strategy)
    history, _ = server.fit(rounds, timeout=None)
    return parameters_to_ndarrays(server.parameters), history


@pytest.mark.parametrize("kind", [FedAvg, FedAdam, FedMedian])
def test_the_same_model_and_metrics_wrapped_as_unwrapped(kind):
    strategy = LegacyResourceAware(inner(kind))
    (plain, plain_history), (wrapped, history) = serve(inner(kind), mods=[]), serve(strategy)
    # This server sums replies in the order in which its threads end.
    for expected, actual in zip(plain, wrapped, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-5)
    np.testing.assert_allclose(history.losses_distributed, plain_history.losses_distributed, rtol=1e-5)
    rounds = strategy.ledger.rounds_dataframe()
    assert history.metrics_distributed_fit == {
        "keys": [(1, "train_loss"), (2, "train_loss")],
        "energy-j": list(enumerate(rounds.energy_j, 1)),
        "time-s": list(enumerate(rounds.time_s, 1)),
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"selection": PowerOfChoice(2)},
        {"compression": Compression(bits=8, keep_fraction=0.5)},
        {"deadline_s": 0.004, "channel": RadioChannel(fading="rayleigh")},
        {"deadline_s": 1e-5},
        {"fleet": Fleet.random(4, battery_j=2e-4)},
    ],
    ids=lambda options: " ".join(options),
)
def test_both_wrappers_book_the_same_ledger(options):
    strategy, modern = LegacyResourceAware(inner(), **options), run(rounds=3, **options)
    model, _ = serve(strategy, rounds=3)
    assert (
        strategy.ledger.to_dataframe()
        .drop(columns="train_loss")
        .equals(modern.rows.drop(columns="train_loss"))
    )
    assert strategy.stop_reason == modern.strategy.stop_reason
    np.testing.assert_allclose(model[0], modern.model[0], atol=0.05 if "compression" in options else 1e-5)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda context, arrays, count, metrics: 1 / 0, "failed"),
        (lambda context, arrays, count, metrics: (arrays, -1, metrics), "invalid"),
        (lambda context, arrays, count, metrics: ([a * np.nan for a in arrays], count, metrics), "diverged"),
        (lambda context, arrays, count, metrics: (arrays[:1], count, metrics), "rejected"),
    ],
)
def test_a_bad_client_is_booked_and_left_out(change, status):
    strategy = LegacyResourceAware(inner())
    model, _ = serve(strategy, rounds=1, change=change)
    rows = strategy.ledger.to_dataframe()
    assert statuses(rows, 1) == {0: "ok", 1: status, 2: "ok", 3: "ok"}
    assert rows.energy_j[1] > 0
    assert_average_of([0, 2, 3], model)


def test_a_numpy_client_reads_its_grant():
    grants = []
    strategy = LegacyResourceAware(inner())
    serve(strategy, rounds=1, change=lambda context, *reply: grants.append(current_grant(context)) or reply)
    assert [grant.frequency_hz for grant in grants] == [strategy.ledger.to_dataframe().frequency_hz[1]]


def test_mistakes_in_adopting_it_are_explained():
    with pytest.raises(RuntimeError, match=r"mods=\[accounting_mod\]"):
        serve(LegacyResourceAware(inner()), mods=[])
    with pytest.raises(TypeError, match="use ResourceAware"):
        LegacyResourceAware(MessageFedAvg())


@pytest.mark.parametrize(
    "options", [{}, {"selection": PowerOfChoice(2)}, {"compression": Compression(bits=8, keep_fraction=0.5)}]
)
def test_a_wrapped_client_fn_books_what_the_mod_books(options):
    by_mod, by_function = (LegacyResourceAware(inner(), **options) for _ in range(2))
    expected, _ = serve(by_mod)
    model, _ = serve(by_function, mods=[], wrap=with_accounting)
    ledgers = [
        strategy.ledger.to_dataframe().drop(columns="train_loss") for strategy in (by_mod, by_function)
    ]
    assert ledgers[0].equals(ledgers[1])
    np.testing.assert_allclose(model[0], expected[0], atol=0.05 if "compression" in options else 1e-5)


def test_a_client_fn_of_a_cid_is_called_with_it_and_not_for_a_probe():
    made = []

    def client_fn(cid):
        made.append(cid)
        return Client(SimpleNamespace(node_config={"partition-id": int(cid)}), None)

    # start_simulation gives its partition ids as text.
    strategy = LegacyResourceAware(inner())
    strategy.fraction_evaluate = 0.0
    serve(
        strategy, 1, [], wrap=lambda _: with_accounting(client_fn), nodes=[{"partition-id": n} for n in "10"]
    )
    assert sorted(made) == ["0", "1"] and list(strategy.ledger.to_dataframe().samples) == [100, 130]


def test_a_restored_run_counts_on():
    first, second = (LegacyResourceAware(inner()) for _ in range(2))
    serve(first)
    second.restore(first.ledger.to_dataframe())
    serve(second)
    assert list(second.ledger.rounds_dataframe()["round"]) == [3, 4]
