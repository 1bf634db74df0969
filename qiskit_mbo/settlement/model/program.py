"""A batch as a mixed binary program, whose rows are built in exact decimals."""

from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._text import printable, unique_names
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.batch import Answer, Batch, Facility
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, rounded
from qiskit_mbo.settlement.batch.objective import Objective, Rank
from qiskit_mbo.settlement.batch.records import Division, Part
from qiskit_mbo.settlement.model.balances import Balances

# Floats hold whole numbers of this many digits exactly, and HiGHS accepts no larger coefficient.
_MAX_DIGITS = 15
# A count of steps is written in digits of this base, as solvers lose their way in wider integers.
_BASE = 2**13
_SHARE_DECIMALS = 18
# A share such as a third has no decimal. A floor on counted steps is lowered by this much for each
# part, and by this share of itself, so that it cuts off no answer that reaches it.
_FLOOR_SLACK = Decimal("1e-12")
# A facility with less than this share of its balances to spare only just meets its limit.
_TIGHT = Decimal("1e-6")


def scales(rows: Indices, numbers: Objects, count: int) -> Indices:
    """For each row, the least power of ten that makes it whole, short of too large for floats."""
    places = np.zeros(count, dtype=np.intp)
    digits, broken = 0, np.arange(len(numbers))
    while len(broken := broken[filled(numbers[broken] % ONE.scaleb(-digits))]):
        digits += 1
        places[rows[broken]] = digits
    largest = np.full(count, ZERO)
    np.maximum.at(largest, rows, np.abs(numbers))
    room = _MAX_DIGITS - 1 - np.fromiter(map(Decimal.adjusted, largest), np.intp)
    return np.minimum(places, room)


class DecimalRow(NamedTuple):
    """``terms @ x ≥ least``. In floats it is multiplied by ``10 ** scale``, if that is given."""

    name: str
    terms: Mapping[int, Decimal | int]
    least: Decimal | int = 0
    is_equality: bool = False
    scale: int | None = None


class DecimalProgram:
    """Variables and rows. Use it inside a function marked ``@exactly``."""

    def __init__(self) -> None:
        self.variables: list[tuple[str, float, float, bool]] = []
        self.rows: list[DecimalRow] = []

    def add_variable(self, name: str, upper: float, lower: float = 0, integral: bool = True) -> int:
        self.variables.append((_label(name), lower, upper, integral))
        return len(self.variables) - 1

    def finish(self, gains: Floats) -> ProgramArrays:
        """The program that maximizes ``gains @ x``, with every row scaled."""
        rows, count = self.rows, len(self.rows)
        owners = np.repeat(np.arange(count), [len(row.terms) for row in rows])
        columns = np.fromiter(chain.from_iterable(row.terms for row in rows), np.intp)
        values = objects(map(Decimal, chain.from_iterable(row.terms.values() for row in rows)))
        least = objects(Decimal(row.least) for row in rows)
        found = scales(np.r_[owners, :count], np.r_[values, least], count).tolist()
        powers = [found[at] if row.scale is None else row.scale for at, row in enumerate(rows)]
        factors = mapped(ONE.scaleb, powers)
        entries = (values * factors[owners]).astype(float), (owners, columns)
        floors = (least * factors).astype(float) + 0.0
        lower, upper, integral = np.fromiter((v[1:] for v in self.variables), (float, 3)).T.copy()
        return ProgramArrays.build(
            names=unique_names([variable[0] for variable in self.variables], "x"),
            lower=lower,
            upper=upper,
            integral=integral,
            costs=-gains,
            rows=sparse.csr_array(entries, shape=(count, len(gains))),
            row_lower=floors,
            row_upper=np.where([row.is_equality for row in rows], floors, np.inf),
            row_names=[_label(row.name) for row in rows],
            sense=-1,
        )


def _label(name: str) -> str:
    return printable(name).replace(" ", "_")


class WholeUnits:
    """Integers whose feasible values are the allowed parts of one transaction, and no others.

    The transaction's own variable, at ``position``, is 1 if all of it settles.

    Attributes:
        moves: What a unit of each added variable settles.
        terms: The quantity that settles, or for a payment the amount, out of ``size``.
        is_exact: Whether every allowed part can be written, with its very cash.
    """

    def __init__(
        self, program: DecimalProgram, position: int, name: str, division: Division
    ) -> None:
        self._program, self._position, self._name = program, position, name
        self._division, whole, unit = division, division.whole, ONE.scaleb(-division.digits)
        self._price = Fraction(whole.amount) / Fraction(unit) / division.size
        self._steps = steps = self._add_digits("steps", division.most)
        self._cash: dict[int, int] = {}
        self._switch: dict[int, int] = {}
        self._parity: list[int] = []
        if division.least > 1:
            switch = program.add_variable(f"part_{name}", 1)
            self._switch[switch] = 1
            self._add_row("least", steps | {switch: -division.least})
            self._add_row("most", _times(steps, -1) | {switch: division.most})
            self._add_row("part_or_whole", {switch: -1, position: -1}, -1)
        else:
            self._add_row("most", _times(steps, -1) | {position: -division.most}, -division.most)
        if self._price % 1:
            self._add_cash_rounding()
        paid, delivered = unit * (self._price // 1), division.step if whole.quantity else ZERO
        self.moves = {at: Part(paid * place, delivered * place) for at, place in steps.items()}
        self.moves |= {at: Part(unit * place, ZERO) for at, place in self._cash.items()}
        leg = bool(whole.quantity)
        self.size = whole[leg]
        self.terms = {at: part[leg] for at, part in {position: whole, **self.moves}.items()}
        # Cash is never rounded up past an amount that is finer than the minor unit.
        self.is_exact = unit * round(self._price * division.most) <= whole.amount

    def values(self, part: Part | None) -> dict[int, float]:
        """The values of the variables at which ``part`` settles."""
        is_whole, floor = part == self._division.whole, self._price // 1
        count = 0 if is_whole else self._division.steps_in(part)
        rest = round(self._price * count) - floor * count
        half, odd = divmod(floor % 2 * count + rest, 2)
        values = {self._position: float(is_whole)}
        values.update(zip(self._parity, (odd, half), strict=False))
        for digits, number in (self._steps, count), (self._cash, rest), (self._switch, count > 0):
            values |= {at: number // place % _BASE for at, place in digits.items()}
        return values

    def share(self, point: Floats) -> float:
        """The share of the transaction that settles at a point."""
        return sum(point[at] * float(value) for at, value in self.terms.items()) / float(self.size)

    def _add_cash_rounding(self) -> None:
        """Make ``⌊price⌋·steps + cash`` the whole number nearest to ``price·steps``.

        With ``p/q`` the price's fraction, that is ``|q·cash − p·steps| ≤ q/2``. Ties need an even
        ``q``, and go to the even number: two more variables hold the parity and the half.
        """
        floor, fraction = divmod(self._price, 1)
        (p, q), most, tighter = fraction.as_integer_ratio(), self._division.most, {}
        self._cash = self._add_digits("cash", round(fraction * most) + 1)
        if q % 2 == 0:
            odd = self._program.add_variable(f"odd_{self._name}", 1)
            half = self._program.add_variable(f"half_{self._name}", most)
            terms = self._cash | _times(self._steps, floor % 2) | {odd: -1, half: -2}
            self._program.rows.append(DecimalRow(f"parity_{self._name}", terms, is_equality=True))
            self._parity, tighter = [odd, half], {odd: -1}
        error = _times(self._cash, q) | _times(self._steps, -p)
        self._add_row("cash_least", error | tighter, -(q // 2))
        self._add_row("cash_most", _times(error, -1) | tighter, -(q // 2))

    def _add_digits(self, kind: str, most: int) -> dict[int, int]:
        """Add variables that count from 0 to at least ``most``. Returns their place values."""
        places, place = {}, 1
        while place <= most:
            upper = min(_BASE - 1, most // place)
            places[self._program.add_variable(f"{kind}_{self._name}_{place}", upper)] = place
            place *= _BASE
        return places

    def _add_row(self, kind: str, terms: dict[int, int], least: int = 0) -> None:
        self._program.rows.append(DecimalRow(f"{kind}_{self._name}", terms, least))


def _times(terms: dict[int, int], factor: int) -> dict[int, int]:
    return {variable: factor * value for variable, value in terms.items()}


class BatchProgram:
    """Maximize ``weights @ shares`` within the batch's limits and rules.

    The variables are one for each transaction, then those of the whole units, and then for each
    account in a facility an ``l``, which is the balance that it pledges.

    Args:
        batch: What to settle.
        objective: What a part is worth beside the whole.
        weights: What each transaction is worth to this program, in full.
        in_units: Count parts in whole units. Otherwise each is a continuous share, which takes no
            qubit and is rounded afterwards.
        floors: The least that the free transactions of some classes must be worth.
        fixed: The transactions that stay exactly as in ``answer``.
        answer: Where the fixed transactions stand.

    Attributes:
        has_parts: Whether any transaction is free to settle in part.
        is_exact: Whether the program holds every answer of the batch, and no other.
    """

    @exactly
    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        weights: Floats,
        in_units: bool = False,
        floors: Mapping[Rank, Decimal] | None = None,
        fixed: Mask | None = None,
        answer: Answer | None = None,
    ) -> None:
        self._batch, self._objective, self._program = batch, objective, DecimalProgram()
        self._free = free = batch.live if fixed is None else batch.live & ~fixed
        standing = (answer or Answer.nothing(batch.transactions)).only(~free)
        self._balances, ids = Balances(batch, standing), batch.transactions.id
        lower, integral = standing.shares(), ~batch.is_divisible | (free & in_units)
        ranges = np.column_stack([lower, np.maximum(lower, free), integral]).tolist()
        for id, (low, high, is_bit) in zip(ids, ranges, strict=True):
            self._program.add_variable(f"x_{id}", high, low, is_bit)
        self._units = {
            position: WholeUnits(self._program, position, ids[position], division)
            for position, division in batch.divisible.items()
            if in_units and free[position]
        }
        self.has_parts = bool((batch.is_divisible & free).any())
        is_counted = in_units or not self.has_parts
        self.is_exact = is_counted and all(units.is_exact for units in self._units.values())
        #: For each ``l``, the rows that bound it from above.
        self._ceilings: dict[int, range] = {}
        self._add_limits()
        self._add_links()
        for rank, least in (floors or {}).items():
            self._add_floor(rank, least)
        gains = np.zeros(len(self._program.variables))
        gains[: len(ids)] = weights * batch.live
        for position in self._units:
            ratio = weights[position] / float(objective.weights[position] or 1)
            for variable, worth in self._worth_of_units(position).items():
                gains[variable] = float(worth) * ratio
        self.arrays = self._program.finish(gains)
        del self._program  # The decimals take far more memory than the arrays.

    def point(self, answer: Answer) -> Floats:
        """An answer as a value for each variable."""
        point = np.zeros(self.arrays.num_variables)
        point[: len(answer.whole)] = answer.shares()
        for position, units in self._units.items():
            values = units.values(answer[position])
            point[list(values)] = list(values.values())
        return self.point_at(point)

    def point_at(self, values: Floats) -> Floats:
        """The first variables as given, and every ``l`` as high as its balance allows."""
        point, pledges = np.zeros(self.arrays.num_variables), list(self._ceilings)
        point[: len(values)] = values
        point[pledges] = 0.0
        room = self.arrays.rows @ point - self.arrays.row_lower
        highest = [room[rows].min() for rows in self._ceilings.values()]
        point[pledges] = np.maximum(highest, self.arrays.lower[pledges])
        return point

    def shares(self, point: Floats) -> Floats:
        """The share of each transaction that settles at a point."""
        point = np.where(self.arrays.integral, np.round(point), point)
        shares = point[: len(self._free)].copy()
        shares[list(self._units)] = [units.share(point) for units in self._units.values()]
        return shares

    def _add_limits(self) -> None:
        """Add ``b + Σ xᵢvᵢ ≥ l`` for each account that could fall short, and the facilities."""
        batch, balances = self._batch, self._balances
        changes = defaultdict[int, dict[int, Decimal]](dict)
        # The closing balances if every debit settles and no credit does.
        self._worst = balances.level.copy()
        for position in np.flatnonzero(self._free).tolist():
            for account, change in balances.moves(position).items():
                changes[account][position] = change
                if change < ZERO:
                    self._worst[account] += change
        for position, units in self._units.items():
            for variable, part in units.moves.items():
                for account, change in balances.moves(position, part).items():
                    changes[account][variable] = change
        for limit, pool in enumerate(batch.facilities, start=len(batch.accounts)):
            if pool.pool_limit.is_finite():
                pledging = [at for at in pool.accounts if batch.accounts.exchange_factor[at]]
                moving = {at: changes.pop(at) for at in pledging if at in changes}
                self._add_facility(pool, limit, moving)
        parties, assets = batch.accounts.party, batch.accounts.asset
        for account, terms in sorted(changes.items()):
            if self._worst[account] < balances.floor[account]:
                name = f"balance_{parties[account]}_{assets[account]}"
                self._program.rows.append(DecimalRow(name, terms, balances.shortfall(account)))

    def _add_facility(
        self, pool: Facility, limit: int, changes: dict[int, dict[int, Decimal]]
    ) -> None:
        """Add ``r @ l ≥ p``, with an ``l`` for each account that ``changes``."""
        balances = self._balances
        worth = {at: balances.worth(at, balances.level[at]) for at in pool.accounts}
        # In floats, large balances that only just meet the limit could seem to miss it even if
        # nothing settles. Counting each l from its opening value takes them out of the row.
        is_relative = -balances.shortfall(limit) < _TIGHT * sum(map(abs, worth.values()))
        constant = sum(value for at, value in worth.items() if is_relative or at not in changes)
        if terms := dict(self._add_pledge(at, changes[at], is_relative) for at in changes):
            name = f"pool_{pool.party}_{pool.name}"
            self._program.rows.append(DecimalRow(name, terms, balances.floor[limit] - constant))

    def _add_pledge(
        self, position: int, changes: dict[int, Decimal], is_relative: bool
    ) -> tuple[int, Decimal]:
        """Add an account's ``l``, in its row's own scale. Returns it and its factor in the pool."""
        account, program = self._batch.accounts[position], self._program
        level, floor = self._balances.level[position], self._balances.floor[position]
        factor, kept = account.exchange_factor or ZERO, 1 - account.haircut
        if floor.is_infinite():
            floor = min(ZERO, self._worst[position])
        ceilings = {"balance": (changes, level)}
        if floor == 0:
            factor *= kept
        elif kept != 1:
            # A haircut trims collateral but never debt: l ≤ min(balance, kept × balance).
            ceilings["haircut"] = {at: kept * size for at, size in changes.items()}, kept * level
        origin = min(opening for _, opening in ceilings.values()) if is_relative else ZERO
        numbers = [floor - origin]
        for terms, opening in ceilings.values():
            numbers += [origin - opening, *terms.values()]
        scale = int(scales(np.zeros(len(numbers), np.intp), objects(numbers), 1)[0])
        label, unit = f"{account.party}_{account.asset}", ONE.scaleb(-scale)
        lowest = float((floor - origin).scaleb(scale)) + 0.0
        pledge = program.add_variable(f"l_{label}", np.inf, lowest, integral=False)
        self._ceilings[pledge] = range(len(program.rows), len(program.rows) + len(ceilings))
        program.rows += [
            DecimalRow(f"{kind}_{label}", terms | {pledge: -unit}, origin - opening, scale=scale)
            for kind, (terms, opening) in ceilings.items()
        ]
        return pledge, factor * unit

    def _add_links(self) -> None:
        def settled(position: int) -> tuple[dict[int, Decimal], Decimal]:
            units = self._units.get(position)
            return (units.terms, units.size) if units else ({position: ONE}, ONE)

        ids, rows = self._batch.transactions.id, self._program.rows
        for follower, leaders in self._batch.leaders.items():
            for leader in leaders:
                (ahead, lead_size), (behind, size) = settled(leader), settled(follower)
                terms = {variable: value * size for variable, value in ahead.items()}
                terms |= {variable: -value * lead_size for variable, value in behind.items()}
                rows.append(DecimalRow(f"after_{ids[follower]}_{ids[leader]}", terms))
        for name, members in self._batch.groups.items():
            for number, (one, other) in enumerate(pairwise(members), start=1):
                rows.append(DecimalRow(f"group_{name}_{number}", {one: 1, other: -1}, 0, True))

    def _add_floor(self, rank: Rank, least: Decimal) -> None:
        """Keep the free transactions of one class worth ``least``."""
        objective, members = self._objective, self._objective.classes[rank]
        terms = {at: objective.weights[at] for at in members[self._free[members]].tolist()}
        added: dict[int, Decimal] = {}
        for position in terms.keys() & self._units.keys():
            added |= self._worth_of_units(position)
        if added and objective.name != "value":
            least -= _FLOOR_SLACK * (least + len(added))
        self._program.rows.append(DecimalRow(str(rank).replace(",", ""), terms | added, least))

    def _worth_of_units(self, position: int) -> dict[int, Decimal]:
        """What a unit of each variable that counts a part is worth in the objective."""
        objective, units = self._objective, self._units[position]
        if objective.name == "value":
            return {at: objective.value(position, part) for at, part in units.moves.items()}
        worth = Fraction(objective.weights[position]) / Fraction(units.size)
        return {
            at: rounded(worth * Fraction(units.terms[at]), _SHARE_DECIMALS) for at in units.moves
        }
