"""Ready-made batches: the paper's three cases, and made-up ones like a day's trades."""

import datetime
import math
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from itertools import chain

import numpy as np
from numpy.random import Generator

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.application import TransactionSettlement
from qiskit_mbo.settlement.batch.batch import Day, assemble
from qiskit_mbo.settlement.batch.columns import Columns, filled, grouped, mapped, objects, repeated
from qiskit_mbo.settlement.batch.exact import ONE, Number, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Transaction, to_date

PAPER_CASES = ("dvp", "facility", "payments")

_MAX_SIZE = 2_000_000  # The rows that the readers take.
_USUAL_DATE = datetime.date(2026, 3, 17)
_CURRENCY = "EUR"
# Days from the business date: most are due on it, some failed earlier, and some are tomorrow's.
_DAYS = {0: 0.87, -1: 0.06, -4: 0.03, 1: 0.04}
_SHARE_OF_PAYMENTS = 0.25
_SHARE_WITH_EACH_RULE = 0.05
_SHARE_WITH_FACILITY = 0.3
_SHARE_WITH_LOTS = 0.4
_HAIRCUTS = 0.02, 0.05, 0.1


def paper_case(name: str) -> TransactionSettlement:
    """A batch of Braine, Egger, Glick and Woerner, IEEE TQE 2 (2021), to be settled by count.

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
        trades = [
            Transaction(f"T{number}", f"P{payer}", f"P{payee}", amount)
            for number, (payer, payee, amount) in enumerate(payments, start=1)
        ]
        held = {"P1": 5, "P2": 1, "P3": 2, "P4": 3, "P5": 2, "P6": 1}
        return TransactionSettlement(trades, [Account(party, None, held[party]) for party in held])
    trades = [
        Transaction("T1", "P1", "P2", 1, "C", "S", 2),
        Transaction("T2", "P3", "P2", 1, "C", "S", 2),
        Transaction("T3", "P1", "P3", 1, "C", "S", 2),
    ]
    buyer = [Account("P1", "C", 2), Account("P1", "S", 0)]
    if name == "facility":
        cash = Account("P1", "C", 0, credit_limit=2, facility="F1", exchange_factor=1, pool_limit=0)
        buyer = [cash, Account("P1", "S", 1, facility="F1", exchange_factor=2, pool_limit=0)]
    others = [Account("P2", "C"), Account("P2", "S", 3), Account("P3", "C"), Account("P3", "S")]
    return TransactionSettlement(trades, buyer + others)


@exactly
def generate_batch(
    size: int,
    *,
    seed: int | np.random.Generator | None = None,
    rules: bool = False,
    liquidity: float = 1.0,
    objective: str = "count",
    blend: Number | None = None,
    date: datetime.date | str | None = None,
    oldest_first: bool = False,
) -> TransactionSettlement:
    """Make up a batch in euros, of which about four in five transactions can settle.

    A few large parties do most of the trading, amounts are log-normal, and a quarter of the
    transactions are plain payments. Each account holds about what it needs on a net basis.

    Args:
        size: The number of transactions.
        seed: The same seed gives the same batch.
        rules: Add facilities with haircuts, links, priorities, holds, dates, and partial
            settlement with lots and minimum parts.
        liquidity: Scales every opening balance. Less lets less settle.
        objective: As for :class:`TransactionSettlement`, and so are ``blend`` and ``oldest_first``.
        date: The business date, around which the dates lie. Without it they lie around
            2026-03-17, and all count as due. With it, the ids hold it, as in ``T20260317-1``, so
            that one day's fails can join the next day's batch.

    >>> len(generate_batch(40, seed=1).transactions)
    40
    """
    if not isinstance(size, int | np.integer) or not 0 <= size <= _MAX_SIZE:
        raise InputError(f"size must be a whole number from 0 to {_MAX_SIZE:,}, not {size!r}")
    if not 0 <= liquidity <= 1000:
        raise InputError(f"liquidity must be from 0 to 1000, not {liquidity!r}")
    if isinstance(seed, int) and seed < 0:
        raise InputError(f"seed must not be negative, but is {seed}")
    today, rng = to_date(date, "date"), np.random.default_rng(seed)
    if today and not 1900 < today.year < 9999:
        raise InputError(f"date must be in the years 1901 to 9998, not {today}")
    prices = rng.lognormal(3.4, 0.7, max(1, round(math.sqrt(size) / 3))).round(2)
    items = _trades(size, prices, f"T{today:%Y%m%d}-" if today else "T", rng)
    accounts = _accounts(items, liquidity, rng)
    if rules:
        items = _with_rules(items, rng)
        _pool_accounts(accounts, prices, rng)
        items = _with_dates_and_lots(items, today or _USUAL_DATE, rng)
    batch = assemble(items, Columns.of(Account, accounts), Day(today, oldest_first))
    return TransactionSettlement._of(batch, Objective(batch, objective, None, blend))


def _cents(amount: float) -> Decimal:
    return Decimal(max(1, round(100 * amount))).scaleb(-2)


def _trades(size: int, prices: Floats, prefix: str, rng: Generator) -> Columns[Transaction]:
    parties = objects(f"P{number + 1}" for number in range(max(2, round(1.3 * math.sqrt(size)))))
    activity = np.arange(1, len(parties) + 1) ** -0.7
    activity /= activity.sum()
    payers, payees = rng.choice(parties, (2, size), p=activity)
    while (same := payers == payees).any():
        payees[same] = rng.choice(parties, same.sum(), p=activity)
    amounts, securities = rng.lognormal(8.4, 1.2, size), rng.integers(len(prices), size=size)
    delivers, spreads = rng.random(size) >= _SHARE_OF_PAYMENTS, rng.uniform(0.98, 1.02, size)
    quantities = (amounts / prices[securities]).round().clip(1) * delivers
    amounts = np.where(delivers, quantities * prices[securities] * spreads, amounts)
    columns = {"id": objects(f"{prefix}{number + 1}" for number in range(size))}
    columns |= {"payer": payers, "payee": payees, "amount": objects(map(_cents, amounts.tolist()))}
    columns |= {"currency": repeated(_CURRENCY, size), "quantity": mapped(Decimal, quantities)}
    columns["security"] = mapped(lambda n: f"SEC{n}" if n else None, (securities + 1) * delivers)
    return Columns(Transaction, size, columns)


def _accounts(items: Columns[Transaction], liquidity: float, rng: Generator) -> list[Account]:
    """By party, and for each its cash and then its securities."""
    outflows, inflows = defaultdict[AccountKey, float](float), defaultdict[AccountKey, float](float)
    cash = zip(items.payer, items.payee, items.currency, items.amount, strict=True)
    securities = zip(items.payee, items.payer, items.security, items.quantity, strict=True)
    for giver, taker, asset, size in chain(cash, securities):
        outflows[giver, asset] += float(size)
        inflows[taker, asset] += float(size)
    accounts, keys = [], [key for key in outflows | inflows if key[1]]
    for key in sorted(keys, key=lambda key: (int(key[0][1:]), len(key[1]), key[1])):
        net = max(0.0, outflows[key] - inflows[key])
        need = net * rng.uniform(0.4, 1.3) + outflows[key] * rng.uniform(0, 0.08)
        accounts.append(Account(*key, round(liquidity * need)))
    return accounts


def _with_rules(items: Columns[Transaction], rng: Generator) -> Columns[Transaction]:
    kinds = (rng.random(len(items)) / _SHARE_WITH_EACH_RULE).astype(int)
    after, group, hold = items.after.copy(), items.group.copy(), items.hold.copy()
    priority, partial = items.priority.copy(), (kinds == 5).astype(object)
    priority[(kinds == 3) | (kinds == 4)] = 1
    for at, kind in enumerate(kinds.tolist()):
        if kind == 0 and at:
            after[at] = (items.id[rng.integers(at)],)
        elif kind == 1 and at and not (partial[at - 1] or hold[at - 1]):
            group[at] = group[at - 1] = group[at - 1] or f"G{items.id[at - 1][1:]}"
        elif kind == 2:
            hold[at] = rng.random() < 0.4
    return items.having(after=after, group=group, hold=hold, priority=priority, partial=partial)


def _with_dates_and_lots(
    items: Columns[Transaction], today: datetime.date, rng: Generator
) -> Columns[Transaction]:
    days = objects(today + datetime.timedelta(offset) for offset in _DAYS)
    dates = days[rng.choice(len(days), len(items), p=list(_DAYS.values()))]
    for members in (at for name, at in grouped(items.group).items() if name):
        dates[members] = dates[members[0]]
    lots, minimums = items.lot_size.copy(), items.minimum_part.copy()
    for index in np.flatnonzero(filled(items.partial)):
        # A round number, of which the transaction has from ten to a hundred.
        size = items.quantity[index] or items.amount[index]
        lot = Decimal(10 ** max(0, size.adjusted() - 1))
        lots[index] = lot if rng.random() < _SHARE_WITH_LOTS else None
        minimums[index] = 2 * lot if rng.random() < _SHARE_WITH_LOTS else None
    return items.having(date=dates, lot_size=lots, minimum_part=minimums)


def _pool_accounts(accounts: list[Account], prices: Floats, rng: Generator) -> None:
    """Let some parties borrow cash against their largest holding."""
    price_of = {f"SEC{number}": price for number, price in enumerate(prices.tolist(), start=1)}
    units = [price_of.get(str(account.asset), 0.0) for account in accounts]
    worth = np.array([float(account.balance) for account in accounts]) * units
    for own in grouped([account.party for account in accounts]).values():
        cash, best = own[0], own[worth[own].argmax()]
        if worth[best] and rng.random() < _SHARE_WITH_FACILITY:
            limit, factor = Decimal(round(worth[best])), _cents(units[best])
            money, collateral, cut = accounts[cash], accounts[best], _cents(rng.choice(_HAIRCUTS))
            accounts[cash] = replace(money, facility="F1", exchange_factor=ONE, credit_limit=limit)
            accounts[best] = replace(collateral, facility="F1", exchange_factor=factor, haircut=cut)
