"""A batch as a mixed binary program: ``b + Σ xᵢvᵢ ≥ l`` for each account that could fall short."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.assembly import unused_name
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.assembly import Answer, Batch, Facility
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, decimals, exactly
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.batch.records import AccountKey
from qiskit_mbo.settlement.model.ledger import Ledger, moves_of

Terms = Mapping[int, Decimal]

# Floats hold whole numbers of this many digits exactly, and HiGHS accepts no larger coefficient.
_MAX_DIGITS = 15
_TIGHT = Decimal("1e-6")


@dataclass(frozen=True)
class Model:
    """The program's arrays: one variable per transaction, then the ``l`` of the facilities."""

    batch: Batch
    arrays: ProgramArrays
    limit_rows: tuple[tuple[int, ...], ...]

    def point(self, answer: Answer) -> Floats:
        """An answer as a value for each variable."""
        items = self.batch.transactions
        return self.point_at([float(share_of(item, answer.get(i))) for i, item in enumerate(items)])

    def point_at(self, shares: Sequence[float]) -> Floats:
        """The shares, then every ``l`` as high as its balance allows, within its bounds."""
        point = np.concatenate([shares, np.zeros(len(self.limit_rows))])
        room = self.arrays.rows @ point - self.arrays.row_lower
        highest = [room[list(rows)].min() for rows in self.limit_rows]
        point[len(shares) :] = np.maximum(highest, self.arrays.lower[len(shares) :])
        return point


@exactly
def build_model(
    batch: Batch,
    weights: Sequence[float],
    *,
    floors: Mapping[str, tuple[Terms, Decimal]] | None = None,
    fixed: Iterable[int] = (),
    answer: Answer | None = None,
) -> Model:
    """Maximize ``weights @ x`` within the batch's limits and rules.

    Args:
        batch: What to settle.
        weights: The objective's coefficient for each transaction.
        floors: Further rows ``terms @ x ≥ least``, by name.
        fixed: Positions that stay exactly as in ``answer``.
        answer: Where the fixed transactions stand.
    """
    answer = answer or {}
    held = {position for position, item in enumerate(batch.transactions) if item.hold}
    builder = _Builder(batch, held.union(fixed), answer)
    builder.add_limits()
    builder.add_links()
    for name, (terms, least) in (floors or {}).items():
        builder.add_row(name, terms, least, _scale(terms, least))
    return builder.finish([0.0 if i in held else weight for i, weight in enumerate(weights)])


def _scale(terms: Terms, least: Decimal) -> int:
    """The least power of ten that makes a row whole, short of making it too large for floats."""
    numbers = [*terms.values(), least]
    largest = max(map(abs, numbers))
    return min(max(map(decimals, numbers)), _MAX_DIGITS - 1 - largest.adjusted())


class _Builder:
    def __init__(self, batch: Batch, fixed: set[int], answer: Answer) -> None:
        self._batch = batch
        self._ledger = Ledger(batch, {i: answer[i] for i in fixed if i in answer})
        self._names: dict[str, None] = {}
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._limit_rows: list[tuple[int, ...]] = []
        self._row_names: list[str] = []
        self._row_lower: list[float] = []
        self._row_upper: list[float] = []
        self._starts, self._columns = [0], list[int]()
        self._values: list[float] = []
        self._terms: dict[AccountKey, dict[int, Decimal]] = defaultdict(dict)
        for position, item in enumerate(batch.transactions):
            if position in fixed:
                share = float(share_of(item, answer.get(position)))
                self._add_variable(f"x_{item.id}", share, share)
                continue
            self._add_variable(f"x_{item.id}", 0.0, 1.0)
            for key, change in moves_of(item).items():
                if change:
                    self._terms[key][position] = change

    def add_limits(self) -> None:
        pooled = {key for pool in self._batch.facilities for key in self._add_facility(pool)}
        for key in self._batch.accounts:
            if key in self._terms and key not in pooled:
                floor = self._ledger.floor[key]
                if self._worst(key) < floor:
                    terms, least = self._terms[key], floor - self._ledger.level[key]
                    self.add_row(f"balance_{key[0]}_{key[1]}", terms, least, _scale(terms, least))

    def add_links(self) -> None:
        for position, item in enumerate(self._batch.transactions):
            for target in item.after:
                terms = {self._batch.position[target]: ONE, position: -ONE}
                self.add_row(f"after_{item.id}_{target}", terms, ZERO)
        for name, members in self._batch.groups.items():
            for number, (one, other) in enumerate(pairwise(members), start=1):
                self.add_row(f"group_{name}_{number}", {one: ONE, other: -ONE}, ZERO, equal=True)

    def add_row(
        self, name: str, terms: Terms, least: Decimal, scale: int = 0, *, equal: bool = False
    ) -> int:
        self._columns += terms
        self._values += [float(value.scaleb(scale)) for value in terms.values()]
        self._starts.append(len(self._columns))
        self._row_names.append(_label(name))
        self._row_lower.append(float(least.scaleb(scale)) + 0.0)
        self._row_upper.append(self._row_lower[-1] if equal else np.inf)
        return len(self._row_names) - 1

    def finish(self, weights: Sequence[float]) -> Model:
        count, size = len(weights), len(self._names)
        integral = np.arange(size) < count
        integral[list(self._batch.divisible)] = False
        shape = (len(self._row_names), size)
        columns = np.array(self._columns, dtype=np.intp)
        arrays = ProgramArrays.build(
            names=list(self._names),
            lower=self._lower,
            upper=self._upper,
            integral=integral,
            costs=-np.concatenate([weights, np.zeros(size - count)]),
            rows=sparse.csr_array((np.array(self._values), columns, self._starts), shape=shape),
            row_lower=self._row_lower,
            row_upper=self._row_upper,
            row_names=self._row_names,
            sense=-1,
        )
        return Model(self._batch, arrays, tuple(self._limit_rows))

    def _add_variable(self, name: str, lower: float, upper: float) -> int:
        self._names[unused_name(_label(name), self._names)] = None
        self._lower.append(lower)
        self._upper.append(upper)
        return len(self._names) - 1

    def _worst(self, key: AccountKey) -> Decimal:
        """The closing balance if every debit settles and no credit does."""
        debits = (change for change in self._terms.get(key, {}).values() if change < 0)
        return sum(debits, self._ledger.level[key])

    def _add_facility(self, pool: Facility) -> list[AccountKey]:
        """Add ``r @ l ≥ p``. Returns the accounts that got an ``l``."""
        ledger = self._ledger
        if pool.pool_limit.is_infinite():
            return []
        worth = {key: ledger.worth(key, ledger.level[key]) for key in pool.accounts}
        # In floats, large balances that only just meet the limit could seem to miss it even if
        # nothing settles. Counting each l from its opening value takes them out of the row.
        relative = -ledger.shortfall(pool) < _TIGHT * sum(map(abs, worth.values()))
        pooled, terms, least = [], {}, ledger.floor[pool]
        for key in pool.accounts:
            moves = key in self._terms and self._batch.accounts[key].exchange_factor
            if moves:
                pooled.append(key)
                variable, factor = self._add_pooled_account(key, relative)
                terms[variable] = factor
            if relative or not moves:
                least -= worth[key]
        if terms:
            self.add_row(f"pool_{pool.party}_{pool.name}", terms, least, _scale(terms, least))
        return pooled

    def _add_pooled_account(self, key: AccountKey, relative: bool) -> tuple[int, Decimal]:
        """Add an ``l``, in its row's own scale. Returns it and its factor in the pool."""
        account, floor = self._batch.accounts[key], self._ledger.floor[key]
        factor, kept = account.exchange_factor or ZERO, 1 - account.haircut
        if floor.is_infinite():
            floor = min(ZERO, self._worst(key))
        ceilings = {"balance": (self._terms[key], self._ledger.level[key])}
        if floor == 0:
            factor *= kept
        elif kept != 1:
            # A haircut trims collateral but never debt: l ≤ min(balance, kept × balance).
            cut = {position: kept * change for position, change in self._terms[key].items()}
            ceilings["haircut"] = (cut, kept * self._ledger.level[key])
        origin = min(opening for _, opening in ceilings.values()) if relative else ZERO
        rows = {kind: (terms, origin - opening) for kind, (terms, opening) in ceilings.items()}
        sizes = [value for terms, least in rows.values() for value in (*terms.values(), least)]
        scale = _scale(dict(enumerate(sizes)), floor - origin)
        label = f"{key[0]}_{key[1]}"
        lowest = float((floor - origin).scaleb(scale)) + 0.0
        variable = self._add_variable(f"l_{label}", lowest, np.inf)
        unit = ONE.scaleb(-scale)
        self._limit_rows.append(
            tuple(
                self.add_row(f"{kind}_{label}", {**terms, variable: -unit}, least, scale)
                for kind, (terms, least) in rows.items()
            )
        )
        return variable, factor * unit


def _label(name: str) -> str:
    return printable(name).replace(" ", "_")
