"""Rounds that are booked for the whole cohort give the ledger that each client's messages give."""

import pytest

from tests.fl_sim.training import (
    SMALL,
    WITHOUT_MESSAGES,
    assert_same_ledger_and_close_weights,
    table,
    train,
)


@pytest.mark.parametrize(
    ("settings", "statuses"),
    [
        (SMALL, {"ok"}),
        (WITHOUT_MESSAGES, {"ok", "polled", "late"}),
        (SMALL | {"fleet.battery-j": 0.003, "fleet.battery-spread": 0.8, "rounds": 6}, {"ok", "drained"}),
        (SMALL | {"aggregation.name": "fedmedian", "train.batch-size": 16, "train.local-steps": 5}, {"ok"}),
        (SMALL | {"aggregation.name": "fedyogi", "model.name": "cnn", "radio.payload-bits": 28100}, {"ok"}),
        (SMALL | {"selection.name": "price-aware", "selection.count": 3, "fleet.hardware": "phones"}, {"ok"}),
    ],
)
def test_the_ledger_is_that_of_the_wrapper_and_mod(tmp_path, monkeypatch, settings, statuses):
    with monkeypatch.context() as patch:
        patch.delattr("fl_sim._simulation._server.Server._exchange_messages")
        direct = train(tmp_path / "direct", settings)
    monkeypatch.setattr("fl_sim._simulation._server.needs_messages", lambda settings: True)
    assert statuses <= set(table(direct, "devices").status)
    assert_same_ledger_and_close_weights(direct, train(tmp_path / "messages", settings))
