"""Rows that hold only at one value of a switch, written as plain rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit_optimization import INFINITY

from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form.activity import implied_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.missing_bounds import (
    Bounds,
    Relaxation,
    by_single_rows,
    with_missing_bounds,
)
from qiskit_mbo.problems.form.tolerances import EXACT_BELOW
from qiskit_mbo.translators.pieces import Column, Row, build_arrays, collect, limits, on_line


class Switched(NamedTuple):
    """A linear ``row`` with one limit, which holds when the ``switches`` add up to ``active``.

    At most one of the switches is ever 1. ``subject`` is what an error calls the row.
    """

    row: Row
    switches: tuple[int, ...]
    active: int
    subject: str


class BigM:
    """Moves the limit of a row that is switched off out to the furthest that the row can reach.

    That follows from the variables' own bounds if it can, and otherwise from the other rows.
    """

    def __init__(self, columns: Sequence[Column], rows: Sequence[Row | Switched]) -> None:
        self._columns, self._rows = columns, rows
        self._lower = [column.lower for column in columns]
        self._upper = [column.upper for column in columns]

    def plain(self, switched: Switched) -> Row:
        row, active = switched.row, switched.active
        sign, limit = (1, row.upper) if row.upper < math.inf else (-1, row.lower)
        reach = sign * max(self._reach(switched, sign), sign * limit) + 0.0
        shift = reach - limit if active else limit - reach
        terms = collect([*row.terms.items(), *(((index,), shift) for index in switched.switches)])
        lower, upper = limits("LE" if sign > 0 else "GE", reach if active else limit)
        return Row(row.name, terms, lower, upper, row.line)

    def _reach(self, switched: Switched, sign: int) -> float:
        """The largest value of ``sign`` times the row."""
        weights = {index: sign * value for (index,), value in switched.row.terms.items() if value}
        # At a switch of 1 the limit is a difference of two big numbers, which must not round it.
        largest = EXACT_BELOW if switched.active else INFINITY
        parts = _highest_parts(weights, self._lower, self._upper)
        if math.fsum(parts.values()) >= largest:
            parts = _highest_parts(weights, *self._implied_bounds)
        reach = math.fsum(parts.values())
        if reach >= largest:
            reach = self._relaxation.highest(weights)
        if reach < largest:
            return reach
        index = max(parts, key=parts.__getitem__)
        side = "an upper" if weights[index] > 0 else "a lower"
        advice = f"{side} bound" + " nearer to 0" * math.isfinite(parts[index])
        raise UnsupportedModelError(
            on_line(
                switched.row.line,
                f"{switched.subject} has no finite big-M: give variable "
                f"{self._implied.names[index]!r} {advice}. The constraints imply none.",
            )
        )

    @cached_property
    def _implied(self) -> ProgramArrays:
        arrays = build_arrays(self._columns, [row for row in self._rows if isinstance(row, Row)])
        everything = np.ones(arrays.num_variables, dtype=bool)
        return with_missing_bounds(arrays, everything, by_single_rows, self._by_either_value)

    @cached_property
    def _implied_bounds(self) -> tuple[list[float], list[float]]:
        lower, upper = by_single_rows(self._implied)
        return lower.tolist(), upper.tolist()

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._implied)

    def _by_either_value(self, arrays: ProgramArrays) -> Bounds:
        """The bounds that hold whether a switch is 0 or 1."""
        copies, cases = self._cases
        sources = [index for _, _, index in copies]
        low, high = implied_bounds(
            replace(cases, lower=arrays.lower[sources], upper=arrays.upper[sources])
        )
        lower, upper = arrays.lower.copy(), arrays.upper.copy()
        for (switches, active, index), on in copies.items():
            if active and (off := copies.get((switches, 0, index))) is not None:
                lower[index] = max(lower[index], min(low[on], low[off]))
                upper[index] = min(upper[index], max(high[on], high[off]))
        return lower, upper

    @cached_property
    def _cases(self) -> tuple[dict[tuple[tuple[int, ...], int, int], int], ProgramArrays]:
        """The switched rows, over a copy of each variable for each value of each switch."""
        copies: dict[tuple[tuple[int, ...], int, int], int] = {}
        rows = []
        for row, switches, active, _ in (row for row in self._rows if isinstance(row, Switched)):
            terms = collect(
                ([copies.setdefault((switches, active, index), len(copies))], value)
                for (index,), value in row.terms.items()
            )
            rows.append(row._replace(terms=terms))
        return copies, build_arrays([self._columns[index] for _, _, index in copies], rows)


def _highest_parts(
    weights: dict[int, float], lower: list[float], upper: list[float]
) -> dict[int, float]:
    return {i: weight * (upper[i] if weight > 0 else lower[i]) for i, weight in weights.items()}
