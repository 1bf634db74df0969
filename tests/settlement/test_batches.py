"""Records given in code: what is refused, which accounts open, and what a seed generates."""

import hashlib
from decimal import Decimal, Inexact, localcontext

import pytest

from qiskit_mbo import InputError
from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement, generate_batch

CASH = [Account("A", "EUR"), Account("B", "EUR")]
POOLED = {"facility": "F", "exchange_factor": 1}


def payment(id="T", payer="A", amount=1, currency="EUR", **rules):
    return Transaction(id, payer, "B", amount, currency, **rules)


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [
        ("amount", True, "must be a number"),
        ("amount", [1], "must be a number"),
        ("amount", "1e-31", "has more than 30 decimals"),
        ("payer", 1.5, "must be text"),
        ("priority", 1.5, "must be a whole number"),
        ("date", "March", "must be a date"),
        ("status", "late", "must be one of"),
    ],
)
def test_a_wrong_field_is_named(field, value, problem):
    with pytest.raises(InputError, match=f"transaction 'T': {field} {problem}"):
        payment(**{field: value})


@pytest.mark.parametrize(
    ("transactions", "accounts", "message"),
    [
        ([payment(), payment()], [], "2 .*duplicate id 'T', first at transaction 1"),
        ([], CASH[1:], "account 3: duplicate account of 'B' in 'EUR', first at account 2"),
        ([payment(after="T")], [], "after names 'T', the transaction itself"),
        ([payment(after="U")], [], "after names 'U', which is not in the batch"),
        ([payment(payer="a")], [], "unknown party 'a'; did you mean 'A'"),
        ([payment(currency="eur")], [], "'eur' is spelled 'EUR' elsewhere"),
        (
            [],
            [Account("A", "S", pool_limit=1, **POOLED), Account("A", "X", pool_limit=2, **POOLED)],
            "account 4: facility 'F' of 'A' has two pool limits, 1 and 2",
        ),
    ],
)
def test_records_that_do_not_fit_together_are_refused(transactions, accounts, message):
    with pytest.raises(InputError, match=message):
        TransactionSettlement(transactions, CASH + accounts)


def test_accounts_open_in_the_order_in_which_they_are_needed():
    trades = [payment("T1", security="Z", quantity=1), payment("T2", currency="CHF")]
    report = TransactionSettlement(trades, CASH).verify(["T1", "T2"])
    assert list(report.closing_balances.items())[2:] == [
        (("A", "Z"), 1),
        (("B", "Z"), -1),
        (("A", "CHF"), -1),
        (("B", "CHF"), 1),
    ]


def test_the_callers_decimal_context_changes_no_report():
    def reported():
        batch = generate_batch(30, seed=0, rules=True, objective="blend")
        report = batch.verify([item.id for item in batch.transactions[::2]])
        return report.to_text(None), report.to_dict(), report._repr_html_(), report.credit_used

    expected = reported()
    with localcontext(prec=2, traps=[Inexact]):
        assert reported() == expected


def test_a_seed_gives_the_batch_that_it_gave_in_the_last_release():
    batch = generate_batch(200, seed=7, rules=True)
    assert batch.transactions[0].amount == Decimal("7758.91")
    digest = hashlib.sha256(repr((batch.transactions, batch.accounts)).encode()).hexdigest()
    assert digest.startswith("844bdd643f8724d7")
