"""Made-up batches that look like a day's trades."""

import datetime
import math
import numbers
from dataclasses import replace
from decimal import Decimal

import numpy as np

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.application import TransactionSettlement
from qiskit_mbo.settlement.batch.assembly import assemble
from qiskit_mbo.settlement.batch.batch import Day
from qiskit_mbo.settlement.batch.columns import Columns, filled, grouped, objects
from qiskit_mbo.settlement.batch.exact import Number, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Transaction, to_date

_MAX_SIZE = 2_000_000  # The rows that the readers take.
_USUAL_DATE = datetime.date(2026, 3, 17)
_CURRENCY = "EUR"
# Days from the business date: most are due on it, some failed earlier, and some are tomorrow's.
_DAYS = {0: 0.87, -1: 0.06, -4: 0.03, 1: 0.04}
_SHARE_OF_PAYMENTS = 0.25
_SHARE_WITH_EACH_RULE = 0.05
_SHARE_WITH_FACILITY = 0.3
_SHARE_WITH_LOTS = 0.4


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
    if not isinstance(size, numbers.Integral) or not 0 <= size <= _MAX_SIZE:
        raise InputError(f"size must be a whole number from 0 to {_MAX_SIZE:,}, not {size!r}")
    if not 0 <= liquidity <= 1000:
        raise InputError(f"liquidity must be from 0 to 1000, not {liquidity!r}")
    if isinstance(seed, int) and seed < 0:
        raise InputError(f"seed must not be negative, but is {seed}")
    today, rng = to_date(date, "date"), np.random.default_rng(seed)
    if today and not 1900 < today.year < 9999:
        raise InputError(f"date must be in the years 1901 to 9998, not {today}")
    prices = rng.lognormal(3.4, 0.7, max(1, round(math.sqrt(size) / 3))).round(2).tolist()
    transactions = _trades(size, prices, f"T{today:%Y%m%d}-" if today else "T", rng)
    accounts = _accounts(transactions, liquidity, rng)
    items = Columns.of(Transaction, _with_rules(transactions, rng) if rules else transactions)
    if rules:
        accounts = _with_facilities(accounts, prices, rng)
        items = _with_dates_and_lots(items, today or _USUAL_DATE, rng)
    batch = assemble(items, Columns.of(Account, accounts), Day(today, oldest_first))
    return TransactionSettlement._of(batch, Objective(batch, objective, None, blend))


def _cents(amount: float) -> Decimal:
    return Decimal(max(1, round(100 * amount))).scaleb(-2)


def _trades(
    size: int, prices: list[float], prefix: str, rng: np.random.Generator
) -> list[Transaction]:
    parties = max(2, round(1.3 * math.sqrt(size)))
    activity = np.arange(1, parties + 1) ** -0.7
    activity /= activity.sum()
    payers, payees = rng.choice(parties, (2, size), p=activity)
    while (same := payers == payees).any():
        payees[same] = rng.choice(parties, same.sum(), p=activity)
    amounts = rng.lognormal(8.4, 1.2, size)
    securities = rng.integers(len(prices), size=size)
    securities[rng.random(size) < _SHARE_OF_PAYMENTS] = -1
    spreads = rng.uniform(0.98, 1.02, size)
    draws = (column.tolist() for column in (payers, payees, amounts, securities, spreads))
    trades = []
    for number, (payer, payee, amount, security, spread) in enumerate(zip(*draws, strict=True), 1):
        delivery: tuple[str | None, int | None] = None, None
        if security >= 0:
            quantity = max(1, round(amount / prices[security]))
            amount = quantity * prices[security] * spread
            delivery = (f"SEC{security + 1}", quantity)
        sides = (f"P{payer + 1}", f"P{payee + 1}")
        trades.append(
            Transaction(f"{prefix}{number}", *sides, _cents(amount), _CURRENCY, *delivery)
        )
    return trades


def _accounts(
    transactions: list[Transaction], liquidity: float, rng: np.random.Generator
) -> list[Account]:
    flows: dict[AccountKey, list[float]] = {}
    for item in transactions:
        legs = [(item.payer, item.payee, _CURRENCY, item.amount)]
        if item.security:
            legs.append((item.payee, item.payer, item.security, item.quantity))
        for giver, taker, asset, size in legs:
            flows.setdefault((giver, asset), [0.0, 0.0])[0] += float(size)
            flows.setdefault((taker, asset), [0.0, 0.0])[1] += float(size)
    accounts = []
    for key in sorted(flows, key=lambda key: (int(key[0][1:]), len(key[1]), key[1])):
        outflow, inflow = flows[key]
        need = max(0.0, outflow - inflow) * rng.uniform(0.4, 1.3) + outflow * rng.uniform(0, 0.08)
        accounts.append(Account(*key, round(liquidity * need)))
    return accounts


def _with_rules(transactions: list[Transaction], rng: np.random.Generator) -> list[Transaction]:
    ruled = list(transactions)
    kinds = (rng.random(len(ruled)) / _SHARE_WITH_EACH_RULE).astype(int).tolist()
    for index, (item, kind) in enumerate(zip(transactions, kinds, strict=True)):
        if kind == 0 and index:
            ruled[index] = replace(item, after=(ruled[rng.integers(index)].id,))
        elif kind == 1 and index and not (ruled[index - 1].partial or ruled[index - 1].hold):
            group = ruled[index - 1].group or f"G{ruled[index - 1].id[1:]}"
            ruled[index - 1] = replace(ruled[index - 1], group=group)
            ruled[index] = replace(item, group=group)
        elif kind == 2 and rng.random() < 0.4:
            ruled[index] = replace(item, hold=True)
        elif kind in (3, 4):
            ruled[index] = replace(item, priority=1)
        elif kind == 5:
            ruled[index] = replace(item, partial=True)
    return ruled


def _with_dates_and_lots(
    items: Columns[Transaction], today: datetime.date, rng: np.random.Generator
) -> Columns[Transaction]:
    days = objects(today + datetime.timedelta(offset) for offset in _DAYS)
    dates = days[rng.choice(len(days), len(items), p=list(_DAYS.values()))]
    for name, members in grouped(items.group).items():
        if name:
            dates[members] = dates[members[0]]
    lots, minimums = items.lot_size.copy(), items.minimum_part.copy()
    for index in np.flatnonzero(filled(items.partial)):
        # A round number, of which the transaction has from ten to a hundred.
        size = items.quantity[index] or items.amount[index]
        lot = Decimal(10 ** max(0, size.adjusted() - 1))
        lots[index] = lot if rng.random() < _SHARE_WITH_LOTS else None
        minimums[index] = 2 * lot if rng.random() < _SHARE_WITH_LOTS else None
    return items.having(date=dates, lot_size=lots, minimum_part=minimums)


def _with_facilities(
    accounts: list[Account], prices: list[float], rng: np.random.Generator
) -> list[Account]:
    """Let some parties borrow cash against their largest holding."""
    price_of = {f"SEC{number}": price for number, price in enumerate(prices, start=1)}
    by_party: dict[str, list[Account]] = {}
    for account in accounts:
        by_party.setdefault(account.party, []).append(account)

    def worth(account: Account) -> float:
        return float(account.balance) * price_of.get(str(account.asset), 0.0)

    for holdings in by_party.values():
        cash, collateral = holdings[0], max(holdings, key=worth)
        if worth(collateral) and rng.random() < _SHARE_WITH_FACILITY:
            limit = Decimal(round(worth(collateral)))
            holdings[0] = replace(
                cash, credit_limit=limit, facility="F1", exchange_factor=Decimal(1)
            )
            holdings[holdings.index(collateral)] = replace(
                collateral,
                facility="F1",
                exchange_factor=_cents(price_of[str(collateral.asset)]),
                haircut=_cents(rng.choice([0.02, 0.05, 0.1])),
            )
    return [account for holdings in by_party.values() for account in holdings]
