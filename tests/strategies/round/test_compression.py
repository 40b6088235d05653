import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from strategies import Compression, ResourceAware, accounting_mod
from strategies._round._compression import compress, decompress, upload_bits
from tests.strategies.federation import (
    Federation,
    altered,
    assert_average_of,
    client_app,
    plain_fedavg,
    run,
    statuses,
)

ZEROS = [np.zeros((30, 30), np.float32), np.zeros(100, np.float32)]


def an_update(seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=array.shape).astype(np.float32) for array in ZEROS]


def flat(model):
    return np.concatenate([array.ravel() for array in model])


def through(compression, update, unsent=None, seed=0):
    sent, unsent = compress(compression, update, ZEROS, unsent, np.random.default_rng(seed))
    return flat(decompress(compression, sent, ZEROS)), unsent


@pytest.mark.parametrize(
    ("bits", "keep_fraction", "by_hand"),
    [
        (32, 1.0, 1000 * 32),
        (8, 1.0, 1000 * 8 + 4 * 32),  # a scale for each 256 values
        (3, 1.0, 1000 * 3 + 4 * 32),
        (32, 0.1, 100 * 32 + 100 * 10),  # 10 bits tell 1,000 places apart
        (4, 0.3, 300 * 4 + 300 * 10 + 2 * 32),
        (2, 1e-9, 8 + 16 + 32),  # one value and its index, each padded to whole bytes
    ],
)
def test_the_size_is_a_hand_count_and_the_length_of_the_bytes(bits, keep_fraction, by_hand):
    compression = Compression(bits=bits, keep_fraction=keep_fraction)
    sent, _ = compress(compression, an_update(), ZEROS, None, np.random.default_rng(0))
    assert upload_bits(ZEROS, compression) == 8 * sent.nbytes == by_hand


@pytest.mark.parametrize("bits", [2, 4, 16])
def test_quantisation_is_unbiased_and_within_one_step(bits):
    update, draws = an_update(), 200
    errors = np.array(
        [through(Compression(bits=bits), update, seed=n)[0] - flat(update) for n in range(draws)]
    )
    step = np.abs(flat(update)).max() / (2 ** (bits - 1) - 1)
    assert step / 2 < np.abs(errors).max() <= step * 1.01
    # Without bias, averaging n draws divides the mean squared error by n.
    assert np.mean(errors.mean(axis=0) ** 2) == pytest.approx(np.mean(errors**2) / draws, rel=0.25)


def test_top_k_sends_exactly_the_largest_values():
    values = flat(an_update())
    received, unsent = through(Compression(keep_fraction=0.05), an_update())
    is_large = np.abs(values) >= np.sort(np.abs(values))[-50]
    np.testing.assert_array_equal(received, np.where(is_large, values, 0))
    np.testing.assert_array_equal(unsent, np.where(is_large, 0, values))


@pytest.mark.parametrize("bits", [2, 8, 32])
def test_error_feedback_loses_nothing_and_stays_bounded(bits):
    compression, unsent, balance = Compression(bits=bits, keep_fraction=0.1), None, np.zeros(1000)
    for seed in range(150):
        received, unsent = through(compression, an_update(seed), unsent, seed)
        balance += flat(an_update(seed)) - received
    np.testing.assert_allclose(unsent, balance, atol=1e-4)
    assert unsent.std() < 4  # never sending would give 12


@pytest.mark.parametrize("compression", [Compression(), Compression(bits=16)])
def test_a_round_trip_keeps_shapes_types_and_integers(compression):
    old = [np.ones((2, 3), np.float64), np.array(7), np.zeros(0, np.float32), np.ones(4, np.float16)]
    old += [np.array([True, False]), np.array(1.0, np.float32)]
    new = [old[0] * 1.5, np.array(2**40), old[2], old[3] * 2, ~old[4], np.array(0.5, np.float32)]
    sent, _ = compress(compression, new, old, None, np.random.default_rng(0))
    for actual, expected in zip(decompress(compression, sent, old), new, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-4, strict=True)


def test_an_update_of_zero_stays_zero():
    assert not through(Compression(bits=4, keep_fraction=0.5), ZEROS)[0].any()


@pytest.mark.parametrize("options", [{"bits": 1}, {"bits": 24}, {"keep_fraction": 0}, {"keep_fraction": 10}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Compression(**options)


def test_the_ledger_charges_the_bytes_that_cross_the_wire():
    sizes = []

    def watch(message, context, call_next):
        reply = call_next(message, context)
        sizes.extend(8 * a.numpy().nbytes for r in reply.content.array_records.values() for a in r.values())
        return reply

    grid = Federation(4, client_app(mods=[watch, accounting_mod]))
    rows = run(grid, compression=Compression(bits=8, keep_fraction=0.2)).rows
    assert sizes == list(rows.payload_bits) == [41 * 8 + 41 * 8 + 32] * 8  # 41 of 205 values
    assert rows.upload_time_s.sum() < run().rows.upload_time_s.sum() / 4


def test_the_server_averages_what_was_sent():
    assert_average_of(range(4), run(rounds=1, compression=Compression()).model)
    exact, coarse = (run(rounds=1, compression=c).model[0] for c in (None, Compression(bits=6)))
    assert 1e-3 < np.abs(coarse - exact).max() < 0.1


def test_a_client_carries_what_it_did_not_send_into_later_rounds():
    """Also where a counter, like those of batch normalisation, comes back from averaging as a float."""
    change = np.arange(1.0, 12.0, dtype=np.float32)

    def change_once(message, context):
        weight, count = message.content["arrays"].to_numpy_ndarrays()
        weight = weight + change * (message.content["config"]["server-round"] == 1)
        arrays = ArrayRecord([weight, np.array(count + 1, dtype=np.int64)])
        return Message(RecordDict({"a": arrays, "m": MetricRecord({"num-examples": 1})}), reply_to=message)

    strategy = ResourceAware(plain_fedavg(), compression=Compression(keep_fraction=0.25))
    model = ArrayRecord([np.zeros(11, np.float32), np.array(0)])
    result = strategy.start(Federation(1, client_app(change_once)), model, 8)
    assert set(strategy.ledger.to_dataframe().status) == {"ok"}
    np.testing.assert_array_equal(result.arrays["0"].numpy(), change)


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize(("values", "status"), [(np.ones(2), "invalid"), (np.full(5, 1e300), "rejected")])
def test_an_update_that_cannot_be_compressed_is_left_out(values, status):
    app = client_app(altered(lambda content: content["arrays"].update({"bias": Array(values)})))
    outcome = run(Federation(3, app), rounds=1, compression=Compression())
    assert statuses(outcome.rows, 1) == {0: "ok", 1: status, 2: "ok"}
    assert_average_of([0, 2], outcome.model)


def test_numpy_scalars_give_the_layout_that_clients_compute():
    given = Compression(bits=np.uint8(8), keep_fraction=np.float32(0.05))
    model = [np.zeros(7850, dtype=np.float32)]
    assert upload_bits(model, given) == upload_bits(
        model, Compression(bits=8, keep_fraction=float(np.float32(0.05)))
    )


def test_a_mask_of_infinities_travels_whole():
    model = {"weight": ZEROS[0], "mask": np.array([0.0, -np.inf], np.float32)}
    sent, _ = compress(Compression(bits=8), model, model, None, np.random.default_rng(0))
    assert decompress(Compression(bits=8), sent, model)[1].tolist() == [0.0, -np.inf]


def test_a_large_update_that_is_mostly_zeros_keeps_its_largest_values():
    zeros, update = [np.zeros(1_200_000, np.float32)], np.zeros(1_200_000, np.float32)
    update[::1000] = np.random.default_rng(0).permutation(1200) + 1
    top = Compression(keep_fraction=1e-4)
    sent, _ = compress(top, [update], zeros, None, np.random.default_rng(0))
    np.testing.assert_array_equal(decompress(top, sent, zeros)[0], np.where(update > 1080, update, 0))
