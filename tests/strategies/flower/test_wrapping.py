"""The wrapper changes nothing of what an app learns, and books what its clients did."""

import random
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import adaptiveclipping_mod, fixedclipping_mod
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import strategy as flower

from allocator import Problem, solve
from strategies import (
    Compression,
    Fleet,
    Grant,
    RadioChannel,
    RandomSelection,
    ResourceAware,
    accounting_mod,
    current_grant,
)
from tests.loopback import ROOT
from tests.strategies.federation import (
    MODEL_BITS,
    Federation,
    altered,
    client_app,
    device_of,
    evaluate,
    initial_model,
    plain_fedavg,
    run,
    samples_of,
    train,
)

NOISE_W_PER_HZ = 10**-20.4


def private(kind, **options):
    def build(**sampling):
        sampled = int(6 * sampling["fraction_train"])
        return kind(flower.FedAvg(**sampling), noise_multiplier=0.1, num_sampled_clients=sampled, **options)

    return build


STRATEGIES = {
    "FedAvg": (flower.FedAvg, []),
    "FedProx": (partial(flower.FedProx, proximal_mu=0.1), []),
    "FedAvgM": (partial(flower.FedAvgM, server_momentum=0.9), []),
    "FedAdam": (flower.FedAdam, []),
    "FedYogi": (flower.FedYogi, []),
    "FedAdagrad": (flower.FedAdagrad, []),
    "FedMedian": (flower.FedMedian, []),
    "FedTrimmedAvg": (flower.FedTrimmedAvg, []),
    "Krum": (flower.Krum, []),
    "MultiKrum": (partial(flower.MultiKrum, num_nodes_to_select=2), []),
    "QFedAvg": (partial(flower.QFedAvg, client_learning_rate=0.1), []),
    "server-fixed": (private(flower.DifferentialPrivacyServerSideFixedClipping, clipping_norm=5.0), []),
    "server-adaptive": (private(flower.DifferentialPrivacyServerSideAdaptiveClipping), []),
    "client-fixed": (
        private(flower.DifferentialPrivacyClientSideFixedClipping, clipping_norm=5.0),
        [fixedclipping_mod],
    ),
    "client-adaptive": (
        private(flower.DifferentialPrivacyClientSideAdaptiveClipping),
        [adaptiveclipping_mod],
    ),
}


def observed(strategy, mods, train_mods, handler=train):
    """What a run gives, and what its handlers were sent."""
    seen = []

    def watched(message, context):
        seen.append((device_of(context), list(message.content), dict(message.content["config"])))
        return handler(message, context)

    app = ClientApp(mods=mods)
    app.train(mods=train_mods)(watched)
    app.evaluate()(evaluate)
    # Flower samples and adds noise from the global generators.
    random.seed(1)
    np.random.seed(1)  # noqa: NPY002
    result = strategy.start(Federation(6, app), initial_model(), 3, train_config=ConfigRecord({"lr": 0.5}))
    return result, seen


def assert_same_run(build, train_mods, handler=train):
    plain, plain_seen = observed(build(), [], train_mods, handler)
    strategy = ResourceAware(build())
    wrapped, wrapped_seen = observed(strategy, [accounting_mod], train_mods, handler)

    assert wrapped_seen == plain_seen
    assert list(wrapped.arrays) == list(plain.arrays) == ["weight", "bias"]
    for name, array in plain.arrays.items():
        assert wrapped.arrays[name].data == array.data != initial_model()[name].data
    assert wrapped.evaluate_metrics_clientapp == plain.evaluate_metrics_clientapp
    rounds = strategy.ledger.rounds_dataframe().set_index("round")
    assert {r: dict(metrics) for r, metrics in wrapped.train_metrics_clientapp.items()} == {
        r: {**metrics, "energy-j": rounds.energy_j[r], "time-s": rounds.time_s[r]}
        for r, metrics in plain.train_metrics_clientapp.items()
    }
    rows = strategy.ledger.to_dataframe()
    trained = sorted((config["server-round"], device) for device, _, config in plain_seen)
    assert list(zip(rows["round"], rows.device, strict=True)) == trained
    assert set(rows.status) == {"ok"}


@pytest.mark.usefixtures("quick_garbage_collection")
@pytest.mark.parametrize("fraction", [1.0, 0.5])
@pytest.mark.parametrize("name", STRATEGIES)
def test_a_strategy_gives_the_same_bytes_and_metrics_wrapped_as_unwrapped(name, fraction):
    build, train_mods = STRATEGIES[name]
    assert_same_run(partial(build, fraction_train=fraction, fraction_evaluate=0.5), train_mods)


@pytest.mark.parametrize("name", ["FedAvg", "FedMedian", "server-fixed"])
def test_a_client_with_no_examples_counts_as_it_does_unwrapped(name):
    empty = altered(lambda content: content["metrics"].update({"num-examples": 0}))
    assert_same_run(partial(STRATEGIES[name][0], fraction_train=1.0), [], empty)


def test_the_ledger_equals_the_papers_formulas_on_the_real_work():
    fleet = Fleet.random(4, seed=3)
    outcome = run(Federation(4, run_config={"local-epochs": 3}), fleet=fleet)
    for row in outcome.rows.itertuples():
        cycles = 3 * fleet.cycles_per_sample[row.device] * samples_of(row.device)
        snr = fleet.gain[row.device] * row.power_w / (NOISE_W_PER_HZ * row.bandwidth_hz)
        upload_s = MODEL_BITS / (row.bandwidth_hz * np.log2(1 + snr))
        assert (row.samples, row.payload_bits) == (samples_of(row.device), MODEL_BITS)
        assert row.time_s == pytest.approx(cycles / row.frequency_hz + upload_s, rel=1e-9)
        assert row.energy_j == pytest.approx(1e-28 * cycles * row.frequency_hz**2 + row.power_w * upload_s)


def test_the_first_allocation_guesses_and_the_second_is_optimal_for_the_real_work():
    fleet = Fleet.random(4)
    cycles = fleet.cycles_per_sample * [samples_of(device) for device in range(4)]
    best = solve(Problem(gain=fleet.gain, cycles=cycles, payload_bits=MODEL_BITS, energy_weight=0.8))
    rounds = run(fleet=fleet, energy_weight=0.8).rounds
    first, second = 0.8 * rounds.energy_j + 0.2 * rounds.time_s
    assert second == pytest.approx(best.objective, rel=1e-9)
    assert first > 1.01 * second


def test_the_upload_size_is_that_of_the_reply():
    def bias_only(message, context):
        reply = train(message, context)
        reply.content["arrays"] = ArrayRecord({"bias": Array(np.ones(5, dtype=np.float16))})
        return reply

    assert list(run(Federation(2, client_app(bias_only)), rounds=1).rows.payload_bits) == [80, 80]
    assert list(run(Federation(2), rounds=1, payload_bits=28.1e3).rows.payload_bits) == [28.1e3] * 2


@pytest.mark.parametrize(
    ("metric", "option", "run_config", "charged"),
    [(7, 5, 3, 7), (None, 5, 3, 5), (None, None, 3, 3), (None, None, "3", 3), (None, None, None, 1)],
)
def test_local_iterations_come_from_the_reply_the_option_or_the_app(metric, option, run_config, charged):
    handler = altered(lambda content: metric and content["metrics"].update({"local-iterations": metric}), 0)
    grid = Federation(1, client_app(handler), run_config=run_config and {"local-epochs": run_config})
    assert list(run(grid, local_iterations=option).rows.local_iterations) == [charged] * 2


def test_the_loss_booked_is_the_training_loss():
    def both(content):
        content["metrics"] = MetricRecord({"val_loss": 9.0, "train_loss": 2.0, "num-examples": 1})

    assert list(run(Federation(1, client_app(altered(both, 0))), rounds=1).rows.train_loss) == [2.0]


@pytest.mark.parametrize("options", [{}, {"compression": Compression()}])
def test_custom_record_keys_and_weight_key(options):
    keys = {"arrays_key": "model", "weight_key": "rows"}
    inner = plain_fedavg(arrayrecord_key="model", configrecord_key="settings", weighted_by_key="rows")
    custom = run(Federation(4, client_app(partial(train, **keys))), inner=inner, **options)
    usual = run(**options)
    assert custom.rows.drop(columns="train_loss").equals(usual.rows.drop(columns="train_loss"))
    np.testing.assert_allclose(custom.model[0], usual.model[0], atol=1e-5)


def test_a_strategy_without_weights_takes_the_count_from_the_node():
    class KeepFirst(flower.Strategy):
        configure_train = staticmethod(plain_fedavg().configure_train)

        def aggregate_train(self, server_round, replies):
            return replies[0].content["arrays"], None

        def configure_evaluate(self, *args):
            return []

        aggregate_evaluate = summary = lambda *args: None

    grid = Federation([{"num-examples": 42}], client_app(altered(lambda content: content.pop("metrics"), 0)))
    assert run(grid, inner=KeepFirst(), rounds=1).rows[["status", "samples"]].values.tolist() == [["ok", 42]]


def test_a_handler_reads_the_grant_that_the_ledger_books():
    grants = []

    def handler(message, context):
        grants.append(current_grant(context))
        return (train if message.metadata.message_type == "train" else evaluate)(message, context)

    grid = Federation(2, client_app(handler, evaluate_handler=handler))
    fleet = Fleet.random(2, battery_j=3.0)
    rows = run(grid, rounds=1, inner=flower.FedAvg(), fleet=fleet, deadline_s=0.5).rows

    assert grants[2:] == [None, None]  # evaluation has no grant
    for grant in grants[:2]:
        row = rows.iloc[grant.device]
        assert isinstance(grant, Grant)
        assert (grant.server_round, grant.deadline_s, grant.battery_j) == (1, 0.5, 3.0)
        for name in ("frequency_hz", "power_w", "bandwidth_hz", "gain"):
            assert getattr(grant, name) == row[name]
    assert not any(context.state for context in grid.contexts.values())


def test_the_mod_does_nothing_under_a_plain_strategy():
    results = [observed(flower.FedAvg(), mods, [])[0] for mods in ([], [accounting_mod])]
    assert results[0] == results[1]


def test_nodes_are_probed_once_and_without_the_model():
    grid = Federation(3, client_app(evaluate_handler=None))
    run(grid, rounds=3)
    assert [len(message.content.array_records) for message in grid.sent] == [0] * 3 + [1] * 9


def test_costs_do_not_depend_on_node_ids():
    options = {"channel": RadioChannel(fading="rayleigh"), "selection": RandomSelection(3), "rounds": 4}
    first, second = (run(Federation(6, id_seed=seed), **options).rows for seed in (1, 2))
    assert first.drop(columns="train_loss").equals(second.drop(columns="train_loss"))
    assert not first.gain.equals(run(Federation(6), seed=1, **options).rows.gain)


def test_own_fleet_channel_method_and_selection():
    def channel(fleet, devices, server_round, seed):
        return fleet.gain[devices] / server_round

    def method(problem, share):
        return share * problem.f_max_hz, problem.p_max_w, problem.bandwidth_hz / len(problem)

    rows = run(
        fleet=Fleet(gain=[1e-9, 2e-9, 3e-9, 4e-9], f_max_hz=1e9, p_max_w=0.1, names=list("abcd")),
        channel=channel,
        method=method,
        method_options={"share": 0.25},
        selection=lambda candidates: candidates.devices[candidates.server_round % 2 :: 2],
        bandwidth_hz=1e6,
    ).rows
    assert list(rows.device) == list("bdac")
    assert list(rows.gain) == [2e-9, 4e-9, 1e-9 / 2, 3e-9 / 2]
    assert rows[["frequency_hz", "power_w", "bandwidth_hz"]].values.tolist() == [[2.5e8, 0.1, 5e5]] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "optimul"}, "Did you mean 'optimal'"),
        ({"method": 3}, "method is 3"),
        ({"energy_weight": 2}, "energy_weight is 2"),
        ({"deadline_s": -1}, "deadline_s is -1"),
        ({"seed": 0.5}, "whole number"),
        ({"fleet": 50}, r"Fleet.random\(50\)"),
        ({"channel": "rayleigh"}, "RadioChannel"),
        ({"selection": RandomSelection}, r"RandomSelection\(10\)"),
        ({"compression": 8}, r"Compression\(bits=8\)"),
        ({"local_iterations": 0}, "above 0"),
        ({"payload_bits": 1e3, "compression": Compression(bits=8)}, "Give only one"),
        ({"spare_batteries": True, "method": "zhou2022"}, "weighs devices"),
    ],
)
def test_a_bad_option_is_refused_before_any_round(options, message):
    with pytest.raises(ValueError, match=message):
        ResourceAware(flower.FedAvg(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": lambda fleet, devices, *_: -100.0 + 0 * devices}, "linear gain above 0"),
        ({"selection": lambda candidates: [7]}, "from candidates.devices"),
        ({"method": lambda problem: (3e9, 0.01, 1e6)}, "frequency_hz of device 0"),
    ],
)
def test_a_bad_answer_from_a_users_function_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_the_wrong_kind_of_strategy_points_to_the_other_wrapper():
    with pytest.raises(TypeError, match="use LegacyResourceAware"):
        ResourceAware(LegacyFedAvg())


def test_a_round_that_an_outer_wrapper_keeps_from_the_ledger_is_reported(caplog):
    inside = ResourceAware(flower.FedAvg(fraction_evaluate=0.0))
    outside = flower.DifferentialPrivacyServerSideFixedClipping(inside, 0.1, 1.0, 2)
    outside.start(Federation(2, client_app(altered(lambda content: 1 / 0))), initial_model(), 2)
    assert "Put ResourceAware outside other wrappers" in caplog.text


def test_imports_stay_light_through_a_whole_run(tmp_path):
    script = f"""
import sys
loaded = lambda *names: [name for name in names if name in sys.modules]
sys.modules["scipy"] = None  # the light distribution has none
import allocator
assert not loaded("flwr", "torch"), loaded("flwr", "torch")
import strategies
assert not loaded("torch", "cvxpy", "fl_sim"), loaded("torch", "cvxpy", "fl_sim")
from tests.strategies.federation import run
ledger = run(ledger=strategies.Ledger(tensorboard_dir={str(tmp_path)!r})).strategy.ledger
ledger.to_csv({str(tmp_path / "ledger.csv")!r})
assert not loaded("torch", "cvxpy", "fl_sim"), loaded("torch", "cvxpy", "fl_sim")
try:
    run(method="zhou2022")
except ValueError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "pip install scipy" in done.stdout, done.stderr
    assert len(list(tmp_path.iterdir())) == 2
