"""Channel and fleet statistics against theory. Draws are seeded. Bounds are about four standard errors."""

import numpy as np
import pytest
from scipy import stats

from strategies import ChannelEstimate, Fleet, RadioChannel, TraceChannel
from tests.strategies.federation import Federation, run

N = 20_000
DEVICES = np.arange(N)
FLAT = Fleet(gain=np.full(N, 1e-10))
FADINGS = [("rayleigh", 0.0), ("rician", 1.0), ("rician", 10.0)]


def fade(channel, server_round, seed=0):
    return channel(FLAT, DEVICES, server_round, seed) / 1e-10


def power_law(k):
    """|h|^2 is exponential under Rayleigh fading, and a scaled non-central chi-square under Rician."""
    return stats.ncx2(2, 2 * k, scale=1 / (2 * (k + 1))) if k else stats.expon()


def path_gain_db(distance_m):
    return -128.1 - 37.6 * np.log10(np.maximum(distance_m, 1.0) / 1e3)


def fits(sample, law):
    return stats.kstest(sample, law).pvalue > 1e-3


@pytest.mark.parametrize("correlation", [0.0, 0.9])
@pytest.mark.parametrize(("fading", "k"), FADINGS)
def test_fading_has_the_mean_distribution_and_outage_of_theory(fading, k, correlation):
    power = fade(RadioChannel(fading=fading, rician_k=k, correlation=correlation), 37)
    law = power_law(k)
    assert power.mean() == pytest.approx(1.0, abs=4 * law.std() / N**0.5)
    assert fits(power, law.cdf)
    for threshold in (0.1, 0.5):
        outage = law.cdf(threshold)
        assert np.mean(power < threshold) == pytest.approx(outage, abs=4 * (outage / N) ** 0.5)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.95])
@pytest.mark.parametrize(("fading", "k"), FADINGS)
def test_power_is_correlated_over_rounds_as_theory_says(fading, k, correlation):
    channel = RadioChannel(fading=fading, rician_k=k, correlation=correlation)
    # Round 1024 starts a new stretch of the process at each of these correlations.
    first = fade(channel, 1023)
    for lag in (1, 2, 7):
        r = correlation**lag
        expected = (r * r + 2 * k * r) / (1 + 2 * k)
        assert np.corrcoef(first, fade(channel, 1023 + lag))[0, 1] == pytest.approx(expected, abs=0.035)


def test_one_device_over_time_fades_as_many_do_at_once():
    channel = RadioChannel(fading="rayleigh")
    power = np.array([channel(FLAT, np.array([5]), r, 0)[0] for r in range(1, 2001)]) / 1e-10
    assert fits(power, "expon")
    assert abs(np.corrcoef(power[1:], power[:-1])[0, 1]) < 0.09


def test_devices_and_seeds_fade_independently():
    channel = RadioChannel(fading="rayleigh", correlation=0.9)
    power = fade(channel, 3)
    assert abs(np.corrcoef(power[1:], power[:-1])[0, 1]) < 0.03
    assert abs(np.corrcoef(power, fade(channel, 3, seed=1))[0, 1]) < 0.03


def test_a_gain_does_not_depend_on_who_else_is_asked():
    channel, fleet = RadioChannel(fading="rician", correlation=0.8, speed_m_per_round=3.0), Fleet.random(100)
    some = np.array([71, 4])
    np.testing.assert_allclose(channel(fleet, some, 9, 0), channel(fleet, np.arange(100), 9, 0)[some], 1e-12)


def distances_m(fleet, speed, server_round):
    """Read back from the gains of a fleet without shadowing."""
    gain = RadioChannel(speed_m_per_round=speed)(fleet, np.arange(len(fleet)), server_round, 0)
    return 1e3 * 10 ** ((-10 * np.log10(gain) - 128.1) / 37.6)


@pytest.mark.parametrize("server_round", [1, 8, 500])
@pytest.mark.parametrize("shape", ["disc", "square"])
def test_moving_devices_stay_in_the_cell_and_uniform(shape, server_round):
    distance_m = distances_m(Fleet.random(N, shape=shape, shadowing_db=0.0), 30.0, server_round)
    points = np.random.default_rng(0).uniform(-250, 250, (2, 3 * N))
    uniform_m = np.hypot(*points)
    edge_m = 250 if shape == "disc" else 250 * 2**0.5
    assert distance_m.max() <= edge_m * (1 + 1e-9)
    assert fits(distance_m, uniform_m[uniform_m <= edge_m])


@pytest.mark.parametrize("shape", ["disc", "square"])
def test_devices_move_at_their_speed(shape):
    fleet = Fleet.random(2000, shape=shape, shadowing_db=0.0)
    before, now, after = (distances_m(fleet, 2.0, server_round) for server_round in (400, 401, 402))
    assert np.abs(after - now).max() <= 2.0 + 1e-6
    # On a straight line the squared distance has a second difference of twice the squared speed.
    inside = (now > 5) & (now < 245)
    np.testing.assert_allclose((before**2 - 2 * now**2 + after**2)[inside], 2 * 2.0**2, rtol=1e-6)


def test_motion_starts_from_the_fleets_gains_and_needs_positions():
    fleet, channel = Fleet.random(50), RadioChannel(speed_m_per_round=5.0)
    np.testing.assert_allclose(channel(fleet, np.arange(50), 1, 0), fleet.gain, rtol=1e-9)
    with pytest.raises(ValueError, match="without positions"):
        channel(FLAT, DEVICES, 2, 0)


def test_the_random_fleet_is_the_papers_cell():
    fleet = Fleet.random(N)
    x, y = fleet.position_m.T
    shadowing_db = 10 * np.log10(fleet.gain) - path_gain_db(np.hypot(x, y))
    assert fits((x**2 + y**2) / 250**2, "uniform")
    assert fits(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf)
    assert fits(shadowing_db, stats.norm(0, 8).cdf)
    assert fits(fleet.cycles_per_sample, stats.uniform(1e4, 2e4).cdf)
    correlations = np.corrcoef([x, y, np.hypot(x, y), shadowing_db, fleet.cycles_per_sample])
    assert np.abs(correlations - np.eye(5)).max() < 0.03
    np.testing.assert_allclose(Fleet.random(7).gain, fleet.gain[:7], rtol=1e-12)


def test_a_noisy_estimate_is_normal_in_decibels_about_the_margin():
    estimate = ChannelEstimate(error_db=3.0, margin_db=2.0)
    first, second = (10 * np.log10(estimate.distort(np.ones(N), DEVICES, r, 0)) for r in (1, 2))
    assert fits(first, stats.norm(-2, 3).cdf)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


def test_the_allocator_sees_the_stale_gain_and_the_client_pays_by_the_true_one():
    trace = np.array([[1e-10, 2e-10], [1e-12, 3e-10], [5e-11, 1e-13]])
    options = {"rounds": 3, "fleet": Fleet.random(2, samples=[100, 130])}
    estimate = ChannelEstimate(delay_rounds=1, margin_db=10.0)
    rows = run(Federation(2), channel=TraceChannel(trace), estimate=estimate, **options).rows
    seen = trace[[0, 0, 1]] / 10
    np.testing.assert_array_equal(rows.gain, trace.ravel())
    np.testing.assert_allclose(rows.estimated_gain, seen.ravel(), rtol=1e-12)

    as_seen = run(Federation(2), channel=TraceChannel(seen), **options).rows
    np.testing.assert_allclose(rows.bandwidth_hz, as_seen.bandwidth_hz, rtol=1e-6)
    rate = rows.bandwidth_hz * np.log2(1 + rows.gain * rows.power_w / (10**-20.4 * rows.bandwidth_hz))
    np.testing.assert_allclose(rows.upload_time_s, rows.payload_bits / rate, rtol=1e-9)


@pytest.mark.parametrize("margin_db", [0.0, 10.0])
def test_uploads_miss_a_binding_deadline_at_the_outage_probability(margin_db):
    """An upload planned on an independent Rayleigh draw, less a margin m, is late with chance 1 / (1 + m)."""
    grid = Federation([{"partition-id": n, "num-examples": 100 + 30 * n} for n in range(20)])
    rows = run(
        grid,
        rounds=30,
        fleet=Fleet(gain=np.full(20, 1e-9), p_min_w=0.0),
        channel=RadioChannel(fading="rayleigh"),
        estimate=ChannelEstimate(delay_rounds=1, margin_db=margin_db),
        energy_weight=1.0,
        deadline_s=0.1,
    ).rows
    outage = 1 / (1 + 10 ** (margin_db / 10))
    assert np.mean(rows.status == "late") == pytest.approx(
        outage, abs=4 * (outage * (1 - outage) / 600) ** 0.5
    )


def test_a_trace_ends_or_repeats():
    gains = [[1e-9], [2e-9]]
    assert list(run(Federation(1), rounds=3, channel=TraceChannel(gains, repeat=True)).rows.gain) == [
        1e-9,
        2e-9,
        1e-9,
    ]
    with pytest.raises(ValueError, match="ends at round 2"):
        run(Federation(1), rounds=3, channel=TraceChannel(gains))
