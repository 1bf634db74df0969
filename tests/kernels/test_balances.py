"""The exact balances and the queue, against an audit in fractions after every transaction."""

import pytest
from hypothesis import Phase, given, settings

from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement
from qiskit_mbo.settlement.model import outcome
from support.batches import batches, queue_by_hand


@settings(phases=[Phase.generate], max_examples=60)
@given(batches())
def test_gross_settlement_and_the_queue_match_their_plain_twin(settlement):
    gross, queue, has_ended = outcome.baselines(settlement._batch, settlement._objective.order)
    ids = settlement._batch.transactions.id
    assert (set(ids[gross.whole]), set(ids[queue.whole])) == queue_by_hand(settlement)
    assert has_ended


@pytest.mark.parametrize(("turns", "settled"), [(1e9, 50), (100, 3)])
def test_a_queue_that_needs_a_pass_for_each_payment(turns, settled, monkeypatch):
    monkeypatch.setattr(outcome, "_MAX_TURNS", turns)
    payments = [Transaction(f"T{n}", f"P{n}", f"P{n + 1}", 1) for n in reversed(range(50))]
    accounts = [Account(f"P{n}", balance=int(n == 0)) for n in range(51)]
    report = TransactionSettlement(payments, accounts).verify([])
    assert (report.gross_rate.count, report.queue_rate.count) == (1 / 50, settled / 50)
    assert ("stopped before its last pass" in str(report)) == (settled < 50)
