"""All that a client sends is charged, and a guess at its size shuts nobody out."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secagg_mod, secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import message_to_proto
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow, SecAggWorkflow
from flwr.serverapp.strategy import FedAdam, FedAvg

from strategies import Compression, Fleet, LegacyResourceAware, RandomSelection, ResourceAware, accounting_mod
from tests.strategies.federation import (
    MODEL_BITS,
    Federation,
    altered,
    client_app,
    device_of,
    run,
    samples_of,
)


@pytest.mark.parametrize(
    ("value", "extra_bytes"),
    [(bytes(900), 900), ([0.5] * 70, 560), ([b"ab", b"c"], 3), ("x" * 300, 300), ("a name", 0), (3.5, 0)],
    ids=lambda value: str(value)[:8],
)
@pytest.mark.parametrize("compression", [None, Compression()])
def test_data_beside_the_arrays_is_charged(value, extra_bytes, compression):
    handler = altered(lambda content: content.update({"more": ConfigRecord({"variate": value})}))
    rows = run(Federation(2, client_app(handler)), rounds=1, compression=compression).rows
    assert list(rows.payload_bits) == [MODEL_BITS, MODEL_BITS + 8 * extra_bytes]


@pytest.mark.parametrize("method", ["optimal", "full-speed"])
def test_clients_that_send_a_small_part_of_a_large_model_all_train(method):
    large = ArrayRecord([np.zeros(10**6, np.float32)])

    def head(message, context):
        content = {
            "arrays": ArrayRecord([np.ones(10**4, np.float32)]),
            "m": MetricRecord({"num-examples": 320}),
        }
        return Message(RecordDict(content), reply_to=message)

    class HeadOnly(FedAvg):
        def aggregate_train(self, server_round, replies):
            return large, None

    strategy = ResourceAware(HeadOnly(fraction_evaluate=0.0), deadline_s=0.2, method=method)
    strategy.start(Federation(3, client_app(head)), large, 2)
    assert list(strategy.ledger.rounds_dataframe().aggregated) == [3, 3] and strategy.stop_reason is None


def test_a_lowered_guess_takes_nobodys_place_and_is_learnt():
    cell = {"fleet": Fleet(gain=[1e-12] * 4, samples=[*map(samples_of, range(4))], cycles_per_sample=2e4)}
    cell |= {"bandwidth_hz": 2e6, "deadline_s": 0.0035}
    known, guessed = run(payload_bits=MODEL_BITS, **cell).rows, run(**cell).rows
    assert set(known.status) == {"ok", "excluded"}
    assert list(guessed.status) == [*known.status[:4].replace("excluded", "late"), *known.status[4:]]


def test_a_server_that_sends_float64_plans_for_the_float32_that_comes_back():
    def as_float32(content):
        content["arrays"] = ArrayRecord(
            {k: Array(a.numpy().astype("f4")) for k, a in content["arrays"].items()}
        )

    def rows_under(kind):
        grid = Federation(8)
        grid.apps = {node: client_app(altered(as_float32, device)) for device, node in enumerate(grid.nodes)}
        return run(grid, 3, kind(fraction_evaluate=0.0), selection=RandomSelection(2)).rows

    assert list(rows_under(FedAdam).energy_j) == list(rows_under(FedAvg).energy_j)


class Client(NumPyClient):
    def __init__(self, device):
        self.device = device

    def fit(self, parameters, config):
        return [np.full_like(parameters[0], 5.0 * (self.device == 4))], 320, {}


def secure_run(mods=(accounting_mod, secaggplus_mod), workflow=None, rounds=1, **options):
    """Gives the ledger's rows, the model's mean, and the bytes that device 0 put on the wire."""
    sent = []

    def meter(message, context, call_next):
        reply = call_next(message, context)
        if device_of(context) == 0 and message.metadata.message_type == "train":
            sent.append(message_to_proto(reply).ByteSize())
        return reply

    initial = ndarrays_to_parameters([np.zeros(5000, np.float32)])
    strategy = LegacyResourceAware(
        LegacyFedAvg(fraction_evaluate=0, min_fit_clients=5, initial_parameters=initial), **options
    )
    app = ClientApp(lambda context: Client(device_of(context)).to_client(), [meter, *mods])
    context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(rounds), strategy)
    DefaultWorkflow(fit_workflow=workflow or SecAggPlusWorkflow(3, 2))(Federation(5, app), context)
    return (
        strategy.ledger.to_dataframe(),
        context.state["parameters"].to_numpy_ndarrays()[0].mean(),
        sum(sent),
    )


@pytest.mark.parametrize(
    ("mod", "workflow"), [(secaggplus_mod, SecAggPlusWorkflow(3, 2)), (secagg_mod, SecAggWorkflow(3))]
)
def test_secure_aggregation_is_charged_for_all_its_stages(mod, workflow):
    rows, mean, sent_bytes = secure_run((accounting_mod, mod), workflow, rounds=2)
    assert set(rows.status) == {"ok"} and mean == pytest.approx(1.0, abs=1e-4)
    # What is not charged is the envelopes of the four messages.
    assert 0 < sent_bytes - rows.payload_bits[rows.device == 0].sum() / 8 < 2 * 1500
    assert rows.payload_bits[0] > 8 * (5000 * 8 + 1500)


def test_an_update_that_is_cut_off_stays_out_of_the_masked_sum():
    rows, mean, _ = secure_run(fleet=Fleet(gain=[1e-10] * 5, battery_j=[9, 9, 9, 9, 1e-9]))
    assert list(rows.status) == ["ok"] * 4 + ["drained"] and rows.energy_j[4] == 1e-9
    assert mean == pytest.approx(0.0, abs=1e-4)


def test_a_round_that_the_protocol_halts_is_booked():
    rows, mean, _ = secure_run(fleet=Fleet(gain=[1e-10] * 5, battery_j=[1e-9] * 4 + [9]))
    assert list(rows.status) == ["drained"] * 4 + ["rejected"] and mean == 0.0
    assert rows.payload_bits[4] > 5000 * 64


def test_what_cannot_work_with_secure_aggregation_is_refused():
    with pytest.raises(ValueError, match="cannot be compressed"):
        secure_run(compression=Compression(bits=8))
    with pytest.raises(ValueError, match="List it first"):
        secure_run(mods=(secaggplus_mod, accounting_mod))
