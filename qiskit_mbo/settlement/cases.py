"""The three cases of Braine, Egger, Glick and Woerner, IEEE TQE 2 (2021)."""

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.application import TransactionSettlement
from qiskit_mbo.settlement.batch.records import Account, Transaction

PAPER_CASES = ("dvp", "facility", "payments")


def paper_case(name: str) -> TransactionSettlement:
    """One of the paper's batches, to be settled by count.

    Args:
        name: ``"dvp"`` has three trades that settle best by leaving out the first. ``"facility"``
            has the same trades, paid for on credit against collateral. ``"payments"`` has seven
            payments in gridlock.

    >>> paper_case("dvp").verify(["T2", "T3"]).feasible
    True
    """
    if name not in PAPER_CASES:
        raise InputError(f"the paper's cases are {', '.join(PAPER_CASES)}, not {name!r}")
    if name == "payments":
        payments = [(1, 2, 4), (1, 3, 3), (1, 4, 2), (2, 5, 3), (2, 6, 3), (5, 6, 6), (6, 5, 4)]
        return TransactionSettlement(
            [
                Transaction(f"T{number}", f"P{payer}", f"P{payee}", amount)
                for number, (payer, payee, amount) in enumerate(payments, start=1)
            ],
            [
                Account(f"P{number}", balance=balance)
                for number, balance in enumerate([5, 1, 2, 3, 2, 1], start=1)
            ],
        )
    trades = [
        Transaction("T1", "P1", "P2", 1, "C", "S", 2),
        Transaction("T2", "P3", "P2", 1, "C", "S", 2),
        Transaction("T3", "P1", "P3", 1, "C", "S", 2),
    ]
    buyer = [Account("P1", "C", 2), Account("P1", "S", 0)]
    if name == "facility":
        buyer = [
            Account("P1", "C", 0, credit_limit=2, facility="F1", exchange_factor=1, pool_limit=0),
            Account("P1", "S", 1, facility="F1", exchange_factor=2, pool_limit=0),
        ]
    others = [Account("P2", "C"), Account("P2", "S", 3), Account("P3", "C"), Account("P3", "S")]
    return TransactionSettlement(trades, buyer + others)
