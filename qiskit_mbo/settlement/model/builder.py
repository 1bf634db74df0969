"""A program in exact decimals, and the ways to write a divisible transaction in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.extraction import unused_name
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.batch.parts import Division, share_of
from qiskit_mbo.settlement.batch.records import Part

Entries = tuple[Indices, Indices, Objects]
"""Those of a sparse matrix of decimals."""

# Floats hold whole numbers of this many digits exactly, and HiGHS accepts no larger coefficient.
_MAX_DIGITS = 15
# A count of steps is written in digits of this base, as solvers lose their way in wider integers.
_BASE = 2**13


def postings(batch: Batch, positions: Indices, amounts: Objects, quantities: Objects) -> Entries:
    """What moving these sizes of these transactions does: index, account and change of each leg."""
    legs, found = batch.legs[positions], []
    for sizes, giver, taker in ((amounts, 0, 1), (quantities, 2, 3)):
        moving = np.flatnonzero(filled(sizes) & (legs[:, giver] != legs[:, taker]))
        found += [(moving, legs[moving, giver], -sizes[moving])]
        found += [(moving, legs[moving, taker], sizes[moving])]
    return _joined(found)


def _joined(parts: Sequence[Entries]) -> Entries:
    first, second, values = map(np.concatenate, zip(*parts, strict=True))
    return first.astype(np.intp), second.astype(np.intp), values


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


class DecimalProgram:
    """Variables, and rows ``terms @ x ≥ least``. Use it inside a function marked ``@exactly``."""

    def __init__(self) -> None:
        self._names: dict[str, None] = {}
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._integral: list[bool] = []
        self._row_names: list[str] = []
        self._least: list[Decimal] = []
        self._equal: list[int] = []
        self._given_scales: dict[int, int] = {}
        self._blocks: list[Entries] = []
        self._entries: list[tuple[int, int, Decimal]] = []

    @property
    def num_variables(self) -> int:
        return len(self._names)

    def add_variables(
        self, names: Sequence[str], lower: ArrayLike, upper: ArrayLike, integral: ArrayLike
    ) -> None:
        for name in names:
            self._names[unused_name(_label(name), self._names)] = None
        self._lower += np.asarray(lower).tolist()
        self._upper += np.asarray(upper).tolist()
        self._integral += np.asarray(integral).tolist()

    def add_variable(self, name: str, upper: float, lower: float = 0, integral: bool = True) -> int:
        self.add_variables([name], [float(lower)], [float(upper)], [integral])
        return self.num_variables - 1

    def add_row(
        self,
        name: str,
        terms: Mapping[int, Decimal | int],
        least: Decimal | int = 0,
        *,
        equal: bool = False,
    ) -> None:
        row = len(self._row_names)
        self._entries += [(row, variable, Decimal(value)) for variable, value in terms.items()]
        self._row_names.append(name)
        self._least.append(Decimal(least))
        self._equal += [row] * equal

    def add_rows(
        self,
        names: Sequence[str],
        entries: Entries,
        least: Sequence[Decimal] | Objects,
        scale: int | None = None,
    ) -> range:
        """Add many rows, given the row among them, the variable and the value of each entry."""
        added = range(len(self._row_names), len(self._row_names) + len(names))
        self._blocks.append((entries[0] + added.start, *entries[1:]))
        self._row_names += names
        self._least.extend(least)
        if scale is not None:
            self._given_scales.update(dict.fromkeys(added, scale))
        return added

    def finish(self, gains: Floats) -> ProgramArrays:
        """The program that maximizes ``gains @ x``, with every row scaled."""
        count, least = len(self._row_names), objects(self._least)
        rows, columns, values = np.array(self._entries, dtype=object).reshape(-1, 3).T
        rows, columns, values = _joined([*self._blocks, (rows, columns, values)])
        powers = scales(np.r_[rows, np.arange(count)], np.r_[values, least], count)
        powers[list(self._given_scales)] = list(self._given_scales.values())
        factors = mapped(ONE.scaleb, powers.tolist())
        lower = _floats(least, factors) + 0.0
        upper = np.full(count, np.inf)
        upper[self._equal] = lower[self._equal]
        entries = _floats(values, factors[rows]), (rows, columns)
        return ProgramArrays.build(
            names=list(self._names),
            lower=self._lower,
            upper=self._upper,
            integral=self._integral,
            costs=-gains,
            rows=sparse.csr_array(entries, shape=(count, self.num_variables)),
            row_lower=lower,
            row_upper=upper,
            row_names=list(map(_label, self._row_names)),
            sense=-1,
        )


def _floats(numbers: Objects, factors: Objects) -> Floats:
    return np.fromiter(map(float, map(Decimal.__mul__, numbers, factors)), float, len(numbers))


def _label(name: str) -> str:
    return printable(name).replace(" ", "_")


@dataclass(frozen=True)
class Encoded:
    """What an encoding adds for one transaction, whose own variable is 1 if all of it settles.

    Attributes:
        moves: What each unit of each added variable settles.
        values: Given the part that settles, the value of the added variables and of its own.
        is_exact: Whether every allowed part can be written, with its very cash.
    """

    values: Callable[[Part | None], dict[int, float]]
    moves: dict[int, Part] = field(default_factory=dict)
    is_exact: bool = True


class PartEncoding(Protocol):
    is_integral: bool
    """Whether the transaction's own variable is a binary."""

    def encode(
        self, builder: DecimalProgram, position: int, name: str, division: Division
    ) -> Encoded: ...


class Shares:
    """One continuous variable, which takes no qubit and is rounded afterwards."""

    is_integral = False

    def encode(
        self, builder: DecimalProgram, position: int, name: str, division: Division
    ) -> Encoded:
        return Encoded(
            lambda part: {position: float(share_of(division.whole, part))}, is_exact=False
        )


class WholeUnits:
    """Integers, whose feasible values are the allowed parts and no others."""

    is_integral = True

    def encode(
        self, builder: DecimalProgram, position: int, name: str, division: Division
    ) -> Encoded:
        unit = ONE.scaleb(-division.digits)
        price = Fraction(division.whole.amount) / Fraction(unit) / division.size
        floor, excess = divmod(price, 1)
        delivered = division.step if division.whole.quantity else ZERO
        steps = _integer(builder, f"steps_{name}", division.most)
        moves = {v: Part(unit * floor * place, delivered * place) for v, place in steps.items()}
        taken = {variable: -place for variable, place in steps.items()}
        switch: dict[int, int] = {}
        if division.least > 1:
            switch[on := builder.add_variable(f"part_{name}", 1)] = 1
            builder.add_row(f"least_{name}", {**steps, on: -division.least})
            builder.add_row(f"most_{name}", {**taken, on: division.most})
            builder.add_row(f"part_or_whole_{name}", {on: -1, position: -1}, -1)
        else:
            builder.add_row(f"most_{name}", {**taken, position: -division.most}, -division.most)
        cash: dict[int, int] = {}
        parity: Sequence[int] = ()
        if excess:
            cash = _integer(builder, f"cash_{name}", round(excess * division.most) + 1)
            moves |= {variable: Part(unit * place, ZERO) for variable, place in cash.items()}
            parity = _round_cash(builder, name, price, steps, cash, division.most)

        def values(part: Part | None) -> dict[int, float]:
            count = 0 if part == division.whole else division.steps_in(part)
            paid = round(price * count)
            rest = paid - floor * count
            found = _digits(steps, count) | _digits(cash, rest) | _digits(switch, count > 0)
            odd = floor % 2 * count + rest
            found |= dict(zip(parity, (paid % 2, odd // 2), strict=False))
            return found | {position: part == division.whole}

        # Cash is never rounded up past an amount that is finer than the minor unit.
        return Encoded(values, moves, unit * round(price * division.most) <= division.whole.amount)


def share_at(point: Floats, position: int, division: Division, encoded: Encoded) -> float:
    """The share of a transaction that settles at a point of the program."""
    terms, size = size_terms(position, division, encoded)
    return sum(point[variable] * float(value) for variable, value in terms.items()) / float(size)


def size_terms(
    position: int, division: Division, encoded: Encoded
) -> tuple[dict[int, Decimal], Decimal]:
    """The quantity that settles, or for a payment the amount, as terms; and all of it."""
    if not encoded.moves:
        return {position: ONE}, ONE
    leg = bool(division.whole.quantity)
    terms = {variable: part[leg] for variable, part in encoded.moves.items() if part[leg]}
    return {position: division.whole[leg], **terms}, division.whole[leg]


def _integer(builder: DecimalProgram, name: str, most: int) -> dict[int, int]:
    """Variables that count from 0 to at least ``most``, and the place value of each."""
    places, place = {}, 1
    while place <= most:
        places[builder.add_variable(f"{name}_{place}", min(_BASE - 1, most // place))] = place
        place *= _BASE
    return places


def _digits(places: dict[int, int], number: int) -> dict[int, float]:
    return {variable: number // place % _BASE for variable, place in places.items()}


def _round_cash(
    builder: DecimalProgram,
    name: str,
    price: Fraction,
    steps: dict[int, int],
    cash: dict[int, int],
    most: int,
) -> Sequence[int]:
    """Make ``⌊price⌋·steps + cash`` the whole number nearest to ``price·steps``.

    With ``p/q`` the price's fraction, that is ``|q·cash − p·steps| ≤ q/2``. Ties need an even
    ``q``, and go to the even number: the two variables returned hold the parity and the half.
    """
    floor, (p, q) = price // 1, (price % 1).as_integer_ratio()
    error = {v: q * place for v, place in cash.items()}
    error |= {v: -p * place for v, place in steps.items()}
    parity, tighter = [], {}
    if q % 2 == 0:
        parity = [
            builder.add_variable(f"odd_{name}", 1),
            builder.add_variable(f"half_{name}", most),
        ]
        terms = {**cash, **(steps if floor % 2 else {}), parity[0]: -1, parity[1]: -2}
        builder.add_row(f"parity_{name}", terms, equal=True)
        tighter = {parity[0]: -1}
    builder.add_row(f"cash_least_{name}", error | tighter, -(q // 2))
    builder.add_row(f"cash_most_{name}", {v: -c for v, c in error.items()} | tighter, -(q // 2))
    return parity
