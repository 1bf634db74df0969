"""Small batches in coarse units, and every answer that their lots and minimum parts allow."""

import datetime
from decimal import Decimal
from fractions import Fraction
from itertools import product

import numpy as np

from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement
from support.batches import is_allowed

TODAY = datetime.date(2026, 3, 17)


def coarse_batch(seed, size=4):
    """In yen, so that a part's cash is rounded by much. The seed also picks the rules."""
    rng = np.random.default_rng(seed)

    def sometimes(value, chance, otherwise=None):
        return value if rng.random() < chance else otherwise

    def number(low, high):
        return int(rng.integers(low, high))

    transactions = []
    for index in range(size):
        sides = rng.permutation(list("ABC"))[:2].tolist()
        is_trade, partial = rng.random() < 0.7, bool(rng.random() < 0.6)
        legs = (number(5, 100), "JPY", "S", number(2, 7)) if is_trade else (number(2, 7), "JPY")
        transactions.append(
            Transaction(
                *(f"T{index}", *sides, *legs),
                partial=partial,
                lot_size=sometimes(2, 0.3 * partial),
                minimum_part=sometimes(2, 0.3 * partial),
                priority=sometimes(1, 0.2, 0),
                after=sometimes([f"T{(index + 1) % size}"], 0.1, ()),
                group=sometimes("G", 0.15),
                date=TODAY + datetime.timedelta(sometimes(number(-2, 2), 0.3, 0)),
            )
        )
    accounts = []
    for party in "ABC":
        cash, stock = {}, {}
        if rng.random() < 0.3:
            cash = {"facility": "F", "exchange_factor": 1, "credit_limit": number(10, 60)}
            stock = {"facility": "F", "exchange_factor": 9, "haircut": Decimal("0.1")}
        accounts += [Account(party, "JPY", number(0, 70), **cash)]
        accounts += [Account(party, "S", number(0, 7), **stock)]
    objective, oldest_first = ("value", "count")[seed % 2], seed % 3 == 0
    return TransactionSettlement(
        transactions, accounts, objective, date=TODAY, oldest_first=oldest_first
    ), oldest_first


def allowed_parts(item):
    """As ``(amount, quantity)``, from nothing to the whole."""
    yield 0, 0
    if item.date > TODAY:
        return
    size, lot, least = int(item.quantity or item.amount), item.lot_size or 1, item.minimum_part or 0
    for done in range(1, size if item.partial else 0):
        if done % lot == 0 and min(done, size - done) >= least:
            yield round(Fraction(item.amount) * done / size), done if item.quantity else 0
    yield item.amount, item.quantity


def worth(settlement, oldest_first, parts):
    """Class by class, the highest first."""
    totals = {}
    for item in settlement.transactions:
        if item.date <= TODAY:
            amount, quantity = map(Fraction, parts.get(item.id, (0, 0)))
            share = (quantity if item.quantity else amount) / Fraction(item.quantity or item.amount)
            rank = -item.priority, item.date if oldest_first else TODAY
            gain = amount if settlement.objective == "value" else share
            totals[rank] = totals.get(rank, 0) + gain
    return [totals[rank] for rank in sorted(totals)]


def best_worth(settlement, oldest_first):
    ids = [item.id for item in settlement.transactions]
    choices = product(*map(allowed_parts, settlement.transactions))
    answers = [dict(zip(ids, parts, strict=True)) for parts in choices]
    answers.sort(key=lambda parts: worth(settlement, oldest_first, parts), reverse=True)
    best = next(parts for parts in answers if is_allowed(settlement, parts))
    return worth(settlement, oldest_first, best)
