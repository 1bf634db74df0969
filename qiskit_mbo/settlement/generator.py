"""Made-up batches that look like a day's trades."""

import math
import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.application import TransactionSettlement
from qiskit_mbo.settlement.batch.exact import Number, exactly
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Transaction
from qiskit_mbo.settlement.files.tables import MAX_ROWS

_CURRENCY = "EUR"
_SHARE_OF_PAYMENTS = 0.25
_SHARE_WITH_EACH_RULE = 0.05
_SHARE_WITH_FACILITY = 0.3


@exactly
def generate_batch(
    size: int,
    *,
    seed: int | np.random.Generator | None = None,
    rules: bool = False,
    liquidity: float = 1.0,
    objective: str = "count",
    blend: Number | None = None,
) -> TransactionSettlement:
    """Make up a batch in euros, of which about four in five transactions can settle.

    A few large parties do most of the trading, amounts are log-normal, and a quarter of the
    transactions are plain payments. Each account holds about what it needs on a net basis.

    Args:
        size: The number of transactions.
        seed: The same seed gives the same batch.
        rules: Add facilities with haircuts, links, priorities, holds and partial settlement.
        liquidity: Scales every opening balance. Less lets less settle.
        objective: As for :class:`TransactionSettlement`, and so is ``blend``.

    >>> len(generate_batch(40, seed=1).transactions)
    40
    """
    if not isinstance(size, numbers.Integral) or not 0 <= size <= MAX_ROWS:
        raise InputError(f"size must be a whole number from 0 to {MAX_ROWS:,}, not {size!r}")
    if not 0 <= liquidity <= 1000:
        raise InputError(f"liquidity must be from 0 to 1000, not {liquidity!r}")
    if isinstance(seed, int) and seed < 0:
        raise InputError(f"seed must not be negative, but is {seed}")
    rng = np.random.default_rng(seed)
    prices = rng.lognormal(3.4, 0.7, max(1, round(math.sqrt(size) / 3))).round(2).tolist()
    transactions = _trades(size, prices, rng)
    accounts = _accounts(transactions, liquidity, rng)
    if rules:
        transactions = _with_rules(transactions, rng)
        accounts = _with_facilities(accounts, prices, rng)
    return TransactionSettlement(transactions, accounts, objective, blend=blend)


def _cents(amount: float) -> Decimal:
    return Decimal(max(1, round(100 * amount))).scaleb(-2)


def _trades(size: int, prices: list[float], rng: np.random.Generator) -> list[Transaction]:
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
        delivery: tuple[Any, ...] = ()
        if security >= 0:
            quantity = max(1, round(amount / prices[security]))
            amount = quantity * prices[security] * spread
            delivery = (f"SEC{security + 1}", quantity)
        sides = (f"P{payer + 1}", f"P{payee + 1}")
        trades.append(Transaction(f"T{number}", *sides, _cents(amount), _CURRENCY, *delivery))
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
            group = ruled[index - 1].group or f"G{index}"
            ruled[index - 1] = replace(ruled[index - 1], group=group)
            ruled[index] = replace(item, group=group)
        elif kind == 2 and rng.random() < 0.4:
            ruled[index] = replace(item, hold=True)
        elif kind in (3, 4):
            ruled[index] = replace(item, priority=1)
        elif kind == 5:
            ruled[index] = replace(item, partial=True)
    return ruled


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
