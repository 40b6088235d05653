import numpy as np
import pytest
from scipy import stats

from strategies import (
    BestChannel,
    ChannelEstimate,
    Fleet,
    PowerOfChoice,
    PriceAware,
    RadioChannel,
    RandomSelection,
    TraceChannel,
)
from tests.strategies.federation import (
    Federation,
    altered,
    assert_average_of,
    client_app,
    plain_fedavg,
    run,
    samples_of,
    statuses,
)


def same_work(message, context):
    """Every device is as useful as the next."""
    change = {"num-examples": 100, "train_loss": 1.0}
    device = context.node_config["partition-id"]
    return altered(lambda content: content["metrics"].update(change), device)(message, context)


def longest_wait(rows, devices, rounds):
    turns = (rows[(rows.device == device) & (rows.status == "ok")]["round"] for device in range(devices))
    return max(np.diff([0, *each, rounds]).max() for each in turns)


def test_random_selection_is_uniform_and_messages_only_the_chosen():
    grid = Federation(8)
    outcome = run(grid, rounds=80, selection=RandomSelection(2))
    assert set(outcome.rounds.aggregated) == {2} and len(grid.sent) == 8 + 160
    assert stats.chisquare(np.bincount(outcome.rows.device, minlength=8)).pvalue > 0.01
    assert outcome.rows.groupby("round").device.apply(tuple).nunique() > 20


def test_selection_narrows_the_inner_strategys_own_sample():
    offered = []

    def first(candidates):
        offered.append(list(candidates.devices))
        return candidates.devices[:1]

    rows = run(Federation(8), rounds=6, inner=plain_fedavg(fraction_train=0.5), selection=first).rows
    assert {len(devices) for devices in offered} == {4}
    assert list(rows.device) == [devices[0] for devices in offered]


def test_a_cohort_below_the_inner_minimum_does_not_wait_for_nodes():
    outcome = run(rounds=1, inner=plain_fedavg(min_train_nodes=3), selection=lambda candidates: [2])
    assert_average_of([2], outcome.model)


@pytest.mark.parametrize("kind", [RandomSelection, BestChannel, PowerOfChoice, PriceAware])
def test_a_count_may_exceed_the_fleet_but_not_be_zero(kind):
    assert list(run(selection=kind(9)).rounds.aggregated) == [4, 4]
    with pytest.raises(ValueError, match="count is 0"):
        kind(0)


@pytest.mark.parametrize(("delay_rounds", "second"), [(0, [0, 2]), (1, [1, 3])])
def test_best_channel_goes_by_the_gain_that_the_allocator_sees(delay_rounds, second):
    trace = TraceChannel(1e-10 * np.array([[1, 4, 2, 3], [4, 1, 3, 2]]))
    rows = run(
        selection=BestChannel(2), channel=trace, estimate=ChannelEstimate(delay_rounds=delay_rounds)
    ).rows
    assert list(rows.device) == [1, 3, *second]


def test_power_of_choice_trains_the_highest_losses_and_charges_every_poll():
    fleet = Fleet.random(4, battery_j=1.0)
    selection = PowerOfChoice(2, pool=4, forward_share=0.25)
    outcome = run(rounds=1, fleet=fleet, selection=selection, method="full-speed")
    rows = outcome.rows
    assert statuses(rows, 1) == {0: "polled", 1: "polled", 2: "ok", 3: "ok"}
    assert_average_of([2, 3], outcome.model)

    cycles = 0.25 * fleet.cycles_per_sample * samples_of(np.arange(4))
    upload_s = 32 / (5e6 * np.log2(1 + fleet.gain * fleet.p_max_w / (10**-20.4 * 5e6)))
    np.testing.assert_allclose(rows.poll_energy_j, 1e-28 * cycles * 2e9**2 + fleet.p_max_w * upload_s, 1e-9)
    np.testing.assert_allclose(rows.poll_time_s, max(cycles / 2e9 + upload_s), 1e-9)
    np.testing.assert_allclose(rows.battery_j, 1.0 - rows.energy_j, 1e-14)
    assert outcome.rounds.time_s[0] > rows.poll_time_s[0] + rows.compute_time_s.max()


def test_power_of_choice_draws_its_pool_by_samples():
    nodes = [{"partition-id": n} for n in (0, 30)]  # 100 and 1,000 samples
    fleet = Fleet.random(31, samples=samples_of(np.arange(31)))
    rows = run(Federation(nodes), rounds=60, fleet=fleet, selection=PowerOfChoice(1, pool=1)).rows
    assert stats.binomtest(sum(rows.device == 0), 60, 1 / 11).pvalue > 0.01


def test_a_failed_poll_is_charged_and_explained():
    grid = Federation(2, client_app(evaluate_handler=None))
    rows = run(grid, rounds=1, selection=PowerOfChoice(1)).rows
    assert sorted(rows.status) == ["ok", "polled"]
    assert (rows.poll_energy_j > 0).all() and rows.note.str.contains(
        "poll failed.*No evaluate function"
    ).all()


@pytest.mark.parametrize("seed", range(2))
def test_price_aware_costs_less_than_random_and_starves_none(seed):
    options = {"fleet": Fleet.random(20, seed=seed), "channel": RadioChannel(fading="rayleigh"), "seed": seed}
    priced, uniform = (
        run(Federation(20, client_app(same_work)), rounds=40, selection=kind(4), payload_bits=1e6, **options)
        for kind in (PriceAware, RandomSelection)
    )
    cost = [
        outcome.strategy.ledger.energy_j + outcome.strategy.ledger.time_s for outcome in (priced, uniform)
    ]
    assert set(priced.rounds.aggregated) == {4}
    assert cost[0] < 0.8 * cost[1]
    assert longest_wait(priced.rows, 20, 40) <= 25


@pytest.mark.parametrize("deadline_s", [None, 0.2])
def test_patience_bounds_the_wait_of_a_very_costly_device(deadline_s):
    # Within the deadline device 0 needs nearly the whole band, so it cannot train beside another.
    fleet = Fleet(gain=[5.84e-15] + [1e-9] * 5, samples=100)
    options = {"fleet": fleet, "deadline_s": deadline_s, "payload_bits": 6e3, "bandwidth_hz": 1e5}
    waits = [
        longest_wait(
            run(Federation(6, client_app(same_work)), 18, selection=selection, **options).rows, 6, 18
        )
        for selection in (PriceAware(2, patience=5), PriceAware(2, patience=100))
    ]
    assert waits[0] == 5 and waits[1] > 10


def test_price_aware_prefers_the_more_useful_of_equally_costly_devices():
    def handler(message, context):
        reply = same_work(message, context)
        reply.content["metrics"]["train_loss"] = 9.0 if context.node_config["partition-id"] == 2 else 1.0
        return reply

    fleet = Fleet(gain=[1e-10] * 4, samples=100)
    rows = run(Federation(4, client_app(handler)), rounds=20, fleet=fleet, selection=PriceAware(1)).rows
    assert sum(rows.device == 2) >= 10
