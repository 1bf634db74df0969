"""A program in exact decimals, and the integers that count a part of a transaction in it."""

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.extraction import unused_name
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.batch.records import Division, Part

# Floats hold whole numbers of this many digits exactly, and HiGHS accepts no larger coefficient.
_MAX_DIGITS = 15
# A count of steps is written in digits of this base, as solvers lose their way in wider integers.
_BASE = 2**13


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
        self.variables: dict[str, tuple[float, float, bool]] = {}
        self.rows: list[DecimalRow] = []

    def add_variable(self, name: str, upper: float, lower: float = 0, integral: bool = True) -> int:
        self.variables[unused_name(_label(name), self.variables)] = lower, upper, integral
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
        lower, upper, integral = np.reshape(list(self.variables.values()), (-1, 3)).T.copy()
        return ProgramArrays.build(
            names=list(self.variables),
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
