"""The rows ``b + Σ xᵢvᵢ ≥ l`` of the accounts that could fall short, and of the facilities."""

from decimal import Decimal

import numpy as np

from qiskit_mbo.settlement.batch.batch import Batch, Facility
from qiskit_mbo.settlement.batch.columns import objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.model.draft import Draft, scale_of
from qiskit_mbo.settlement.model.ledger import Entries, Ledger

_TIGHT = Decimal("1e-6")


class Limits:
    """Adds the rows to a draft.

    Args:
        ledger: Where the accounts stand if no variable moves.
        entries: The variable, the account and the change of each term.

    Attributes:
        ceilings: For the ``l`` of each pooled account, the rows that bound it from above.
    """

    def __init__(self, draft: Draft, batch: Batch, ledger: Ledger, entries: Entries) -> None:
        self._draft, self._accounts, self._ledger = draft, batch.accounts, ledger
        count = len(batch.accounts)
        order = np.argsort(entries[1], kind="stable")
        self._variables, owners = entries[0][order], entries[1][order]
        self._changes = entries[2][order]
        self._starts = np.searchsorted(owners, np.arange(count + 1))
        level, floor = objects(ledger.level[:count]), objects(ledger.floor[:count])
        # The closing balance if every debit settles and no credit does. Variables beyond the
        # transactions' own are parts of those, and add nothing to it.
        debits = (self._changes < np.array(ZERO)) & (self._variables < len(batch.transactions))
        self._worst = level.copy()
        np.add.at(self._worst, owners[debits], self._changes[debits])

        self.ceilings: dict[int, list[int]] = {}
        needed = (self._worst < floor) & (np.diff(self._starts) > 0)
        for number, pool in enumerate(batch.facilities, start=count):
            needed[self._add_facility(pool, number)] = False
        parties, assets = batch.accounts.party[needed], batch.accounts.asset[needed]
        names = [f"balance_{party}_{asset}" for party, asset in zip(parties, assets, strict=True)]
        used, rows = needed[owners], np.cumsum(needed) - 1
        terms = rows[owners[used]], self._variables[used], self._changes[used]
        draft.add_rows(names, terms, floor[needed] - level[needed])

    def _add_facility(self, pool: Facility, number: int) -> list[int]:
        """Add ``r @ l ≥ p``. Returns the accounts that got an ``l``."""
        ledger = self._ledger
        if pool.pool_limit.is_infinite():
            return []
        worth = {account: ledger.worth(account, ledger.level[account]) for account in pool.accounts}
        # In floats, large balances that only just meet the limit could seem to miss it even if
        # nothing settles. Counting each l from its opening value takes them out of the row.
        relative = -ledger.shortfall(number) < _TIGHT * sum(map(abs, worth.values()))
        pooled, terms, least = [], {}, ledger.floor[number]
        for account in pool.accounts:
            touched = self._starts[account] < self._starts[account + 1]
            moves = touched and self._accounts.exchange_factor[account]
            if moves:
                pooled.append(account)
                variable, factor = self._add_pooled_account(account, relative)
                terms[variable] = factor
            if relative or not moves:
                least -= worth[account]
        if terms:
            self._draft.add_row(f"pool_{pool.party}_{pool.name}", terms, least)
        return pooled

    def _add_pooled_account(self, position: int, relative: bool) -> tuple[int, Decimal]:
        """Add an ``l``, in its row's own scale. Returns it and its factor in the pool."""
        account, floor = self._accounts[position], self._ledger.floor[position]
        factor, kept = account.exchange_factor or ZERO, 1 - account.haircut
        if floor.is_infinite():
            floor = min(ZERO, self._worst[position])
        own = slice(*self._starts[position : position + 2])
        changes, level = self._changes[own], self._ledger.level[position]
        ceilings = {"balance": (changes, level)}
        if floor == 0:
            factor *= kept
        elif kept != 1:
            # A haircut trims collateral but never debt: l ≤ min(balance, kept × balance).
            ceilings["haircut"] = (changes * np.array(kept), kept * level)
        origin = min(opening for _, opening in ceilings.values()) if relative else ZERO
        rows = {kind: (terms, origin - opening) for kind, (terms, opening) in ceilings.items()}
        sizes = [np.append(terms, objects([least])) for terms, least in rows.values()]
        scale = scale_of(np.concatenate([*sizes, objects([floor - origin])]))
        label = f"{account.party}_{account.asset}"
        lowest = float((floor - origin).scaleb(scale)) + 0.0
        variable = self._draft.add_variable(f"l_{label}", np.inf, lowest, integral=False)
        unit, variables = ONE.scaleb(-scale), np.append(self._variables[own], variable)
        self.ceilings[variable] = []
        for kind, (terms, least) in rows.items():
            entries = np.zeros_like(variables), variables, objects([*terms, -unit])
            added = self._draft.add_rows([f"{kind}_{label}"], entries, [least], scale)
            self.ceilings[variable] += added
        return variable, factor * unit
