"""A client's work is counted, reported, or assumed and said to be."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from strategies import Compression, Fleet, PowerOfChoice, RandomSelection, ResourceAware
from tests.strategies.federation import Federation, altered, client_app, plain_fedavg, run, samples_of

DEFAULT_CYCLES = Fleet.random(4).cycles_per_sample
# Forward, the weights' gradients, and that of the second layer's input.
STEP_FLOPS = 2 * (2 * 20 * 32 + 3 * 32 * 2)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def network(torch):
    nn = torch.nn
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 2))


def torch_app(torch, **app):
    """It makes 3 passes over 320 samples, and reports its 32 batches."""

    def loaded(message, context):
        model = network(torch)
        model.load_state_dict(
            dict(
                zip(model.state_dict(), message.content["arrays"].to_torch_state_dict().values(), strict=True)
            )
        )
        seed = torch.Generator().manual_seed(context.node_config["partition-id"])
        inputs = 0.3 * torch.randn(320, 20, generator=seed)
        return model, inputs, (inputs[:, 0] > 0).long()

    def train(message, context):
        model, inputs, labels = loaded(message, context)
        optimiser = torch.optim.SGD(model.parameters(), 0.05)
        for batch in 3 * torch.arange(320).split(10):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimiser.step()
        values = (Array(tensor.numpy()) for tensor in model.state_dict().values())
        arrays = ArrayRecord(dict(zip(message.content["arrays"], values, strict=True)))
        return Message(
            RecordDict({"arrays": arrays, "m": MetricRecord({"num-examples": 32})}), reply_to=message
        )

    def evaluate(message, context):
        model, inputs, labels = loaded(message, context)
        loss = torch.nn.functional.cross_entropy(model(inputs), labels).item()
        return Message(RecordDict({"m": MetricRecord({"num-examples": 32, "loss": loss})}), reply_to=message)

    return client_app(train, evaluate_handler=evaluate, **app)


def torch_run(torch, rounds=1, model=None, run_config=None, **options):
    strategy, grid = (
        ResourceAware(plain_fedavg(), **options),
        Federation(2, torch_app(torch), run_config=run_config),
    )
    result = strategy.start(grid, model or ArrayRecord(network(torch).state_dict()), rounds)
    return strategy.ledger.to_dataframe(), result.arrays


def test_torch_is_counted_whatever_the_app_says_and_its_model_is_unchanged(torch, caplog):
    rows, arrays = torch_run(torch, rounds=2, run_config={"algorithm.epochs": 3})
    assert set(rows.work_source) == {"counted"} and "ResourceAware" not in caplog.text
    np.testing.assert_allclose(rows.cycles, DEFAULT_CYCLES[rows.device] * 3 * 320 * STEP_FLOPS / 31_360)
    # The second round is planned for that work, so the devices finish together.
    assert rows.time_s[2] == pytest.approx(rows.time_s[3], rel=1e-6) != rows.time_s[0]
    grid = Federation(2, torch_app(torch, mods=[]))
    assert plain_fedavg().start(grid, ArrayRecord(network(torch).state_dict()), 2).arrays == arrays


def test_a_poll_is_counted_too(torch):
    rows, _ = torch_run(torch, selection=PowerOfChoice(1), method="full-speed")
    forward_cycles = DEFAULT_CYCLES[:2] * 320 * 2 * (20 * 32 + 32 * 2) / 31_360
    np.testing.assert_allclose(rows.poll_energy_j, 1e-28 * forward_cycles * 2e9**2, rtol=1e-3)


def test_what_the_user_sets_wins_over_the_count(torch):
    rows, _ = torch_run(torch, fleet=Fleet.random(2, cycles_per_sample=(1e6, 1e6)), local_iterations=2)
    assert list(rows.cycles) == [2 * 32 * 1e6] * 2 and set(rows.work_source) == {"assumed"}
    counted, _ = torch_run(torch)
    doubled, _ = torch_run(torch, run_config={"local-epochs": 3}, local_iterations=6)
    np.testing.assert_allclose(doubled.cycles, 2 * counted.cycles)


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("compression", [Compression(bits=2), Compression(keep_fraction=0.01)], ids=str)
def test_running_statistics_travel_whole_and_are_charged_so(torch, compression, is_named):
    state = network(torch).state_dict()
    model = ArrayRecord(state if is_named else [tensor.numpy() for tensor in state.values()])
    rows, arrays = torch_run(torch, model=model, compression=compression)
    exact = torch_run(torch, model=model)[1].to_numpy_ndarrays()
    for place in (4, 5, 6):  # the mean, the variance and the counter
        np.testing.assert_array_equal(arrays.to_numpy_ndarrays()[place], exact[place])
    if is_named and compression.bits == 2:
        weights = 20 * 32 + 3 * 32 + 32 * 2 + 2
        assert set(rows.payload_bits) == {8 * -(-2 * weights // 8) + 4 * 32 + 2 * 32 * 32 + 64}


def reporting(metrics):
    return Federation(1, client_app(altered(lambda content: content["metrics"].update(metrics), 0)))


def test_any_framework_can_report_its_work(caplog):
    flops = run(reporting({"train-flops": 31_360e4})).rows
    cycles = run(reporting({"train-cycles": 5e9, "train-flops": 1})).rows
    assert (
        list(flops.cycles) == pytest.approx([DEFAULT_CYCLES[0] * 1e4] * 2)
        and list(cycles.cycles) == [5e9] * 2
    )
    assert {*flops.work_source, *cycles.work_source} == {"reported"} and "assumed" not in caplog.text
    assert set(run(reporting({"train-flops": -1})).rows.status) == {"invalid"}
    own = run(reporting({"train-flops": 1e12}), fleet=Fleet(gain=1e-10, cycles_per_sample=1e3)).rows
    assert list(own.cycles) == [1e3 * samples_of(0)] * 2


def test_newcomers_are_planned_for_the_work_that_others_reported():
    def heavy(content):
        content["metrics"]["train-flops"] = 100 * 31_360 * content["metrics"]["num-examples"]

    grid = Federation(2)
    grid.apps = {node: client_app(altered(heavy, device)) for device, node in enumerate(grid.nodes)}
    fleet = Fleet.random(2, samples=[samples_of(0), samples_of(1)])
    first_then_second = lambda candidates: [min(candidates.server_round - 1, 1)]  # noqa: E731
    rows = run(grid, rounds=3, fleet=fleet, selection=first_then_second, deadline_s=0.3).rows
    assert list(rows.device) == [0, 1, 1] and rows.frequency_hz[1] == pytest.approx(rows.frequency_hz[2])


def test_an_assumption_is_stated_once(caplog):
    assert set(run(rounds=3, selection=RandomSelection(2)).rows.work_source) == {"assumed"}
    assert caplog.text.count("work is assumed") == 1 and "train-flops" in caplog.text
    assert "implausibly" not in caplog.text and "looks like" not in caplog.text


def test_too_little_work_for_a_large_model_is_flagged(caplog):
    ResourceAware(plain_fedavg()).start(Federation(1), ArrayRecord([np.zeros(10**6, np.float32)]), 1)
    assert "implausibly little for a model of 1,000,000 values" in caplog.text


@pytest.mark.parametrize(
    "key", ["algorithm.local-epochs", "num-local-epochs", "epochs", "max-epochs", "local_steps"]
)
def test_epochs_under_another_key_are_charged_or_flagged(key, caplog):
    passes = run(Federation(1, run_config={key: 10}), rounds=1).rows.local_iterations[0]
    assert (passes, f"sets {key} = 10" in caplog.text) == (
        (10, False) if "local-epochs" in key else (1, True)
    )
