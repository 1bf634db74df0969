"""How a transaction that may settle in part appears in the program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Protocol

from qiskit_mbo._types import Floats
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.batch.parts import Division, share_of
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.model.builder import DecimalProgram

# A count of steps is written in digits of this base, as solvers lose their way in wider integers.
_BASE = 2**13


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


class Encoding(Protocol):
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
