"""The least extra cash and securities that would let everything due settle."""

import math
from fractions import Fraction

import numpy as np

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, numbered, objects
from qiskit_mbo.settlement.batch.currencies import is_currency, minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, tidied
from qiskit_mbo.settlement.model.ledger import Ledger, Moves


@exactly
def funding_needed(batch: Batch) -> tuple[Indices, Objects]:
    """Accounts, and what to add to each: cash first, and in each asset the most first."""
    ledger = Ledger.after(batch, Answer(batch.transactions, fundable(batch)))
    accounts = batch.accounts
    count, openings = len(accounts), accounts.balance
    # Measured from the limit, not the floor: what opens too low must be made good first.
    needed = np.full(count, ZERO)
    for account in ledger.overdrawn():
        if account < count:
            needed[account] = ledger.allowed[account] - ledger.level[account]
    ledger.book({account: needed[account] for account in ledger.facility_of})
    for number, pool in enumerate(batch.facilities, start=count):
        opening = sum(ledger.worth(at, openings[at] + needed[at]) for at in pool.accounts)
        if ledger.level[number] < min(ledger.allowed[number], opening):
            for account, amount in _cover(batch, ledger, number).items():
                needed[account] += amount
    short = np.flatnonzero(needed)
    amounts = objects(map(tidied, needed[short]))
    assets = sorted(set(accounts.asset[short]), key=lambda name: (name not in batch.paying, name))
    places = numbered(accounts.asset[short], {name: place for place, name in enumerate(assets)})
    order = np.lexsort((-amounts.astype(float), places))
    return short[order], amounts[order]


def fundable(batch: Batch) -> Mask:
    """The live transactions, less those tied to one that is left out: no funding helps them."""
    free = batch.live.copy()
    blocked = np.flatnonzero(~free).tolist()
    while blocked:
        for follower in batch.followers(blocked.pop()):
            if free[follower]:
                free[follower] = False
                blocked.append(follower)
    return free


def _cover(batch: Batch, ledger: Ledger, number: int) -> Moves:
    """What makes up a facility's limit: in one account, and in cash, if that serves."""
    missing = Fraction(ledger.allowed[number] - ledger.level[number])
    members = batch.facilities[number - len(batch.accounts)].accounts
    choices = []
    for account in members:
        asset, debt = batch.accounts.asset[account], Fraction(max(-ledger.level[account], ZERO))
        # Repaying debt counts in full, and anything beyond it after the haircut.
        full, cut = (Fraction(ledger.worth(account, size) / size) for size in (-ONE, ONE))
        if full * debt >= missing:
            size = missing / full
        elif cut:
            size = debt + (missing - full * debt) / cut
        else:
            continue
        is_cash = asset in batch.paying or is_currency(asset)
        unit = minor_unit(asset) if is_cash else ONE
        amount = unit * math.ceil(size / Fraction(unit))
        choices.append((not is_cash, Fraction(amount) * full, account, amount))
    if choices:
        return dict([min(choices)[2:]])
    # Every haircut is total, so only repaying the debts helps.
    return {account: -ledger.level[account] for account in members if ledger.level[account] < 0}
