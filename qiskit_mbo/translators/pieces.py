"""Variables and rows as a translator collects them, and the arrays that they make."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy import sparse

from qiskit_mbo.problems.form.arrays import ProgramArrays

# A coefficient by the indices of the variables it multiplies: one index, or two in rising order.
Terms = dict[tuple[int, ...], float]


@dataclass
class Column:
    name: str | None
    lower: float
    upper: float
    integral: bool

    @property
    def is_binary(self) -> bool:
        return self.integral and self.lower >= 0 and self.upper <= 1


class Row(NamedTuple):
    name: str | None
    terms: Terms
    lower: float
    upper: float
    line: int = 0


def on_line(line: int, message: str) -> str:
    """The message with its place in a file. What comes from no file is on line 0."""
    return f"line {line}: {message}" if line else message


def collect(entries: Iterable[tuple[Sequence[int], float]]) -> Terms:
    """Add up the coefficients of like terms."""
    terms: Terms = {}
    for indices, value in entries:
        key = tuple(sorted(indices))
        terms[key] = terms.get(key, 0.0) + value
    return terms


def limits(sense: str, rhs: float) -> tuple[float, float]:
    """The lower and upper limit of a row whose sense is ``LE``, ``GE`` or ``EQ``."""
    return -math.inf if sense == "LE" else rhs, math.inf if sense == "GE" else rhs


def unique_names(wanted: Sequence[str | None], prefix: str) -> list[str]:
    """A different name for each entry. The first to ask for a name keeps it."""
    reserved = set(wanted)
    last_number: dict[str, int] = {}
    names: dict[str, None] = {}
    for index, given in enumerate(wanted):
        name = stem = given or f"{prefix}{index}"
        if stem in names or (not given and stem in reserved):
            while name in reserved:
                last_number[stem] = last_number.get(stem, 1) + 1
                name = f"{stem}_{last_number[stem]}"
        reserved.add(name)
        names[name] = None
    return list(names)


def build_arrays(
    columns: Sequence[Column],
    rows: Sequence[Row],
    objective: Terms | None = None,
    constant: float = 0.0,
    sense: int = 1,
) -> ProgramArrays:
    """The arrays of a program. ``sense`` is −1 to maximize."""
    size = len(columns)
    pairs: dict[tuple[int, ...], int] = {}
    values: list[float] = []
    indices: list[int] = []
    starts = [0]
    for terms in [objective or {}, *(row.terms for row in rows)]:
        indices += [
            key[0] if len(key) == 1 else size + pairs.setdefault(key, len(pairs)) for key in terms
        ]
        values += terms.values()
        starts.append(len(values))
    matrix = sparse.csr_array(
        (values, indices, starts), shape=(len(rows) + 1, size + len(pairs)), dtype=float
    )
    return ProgramArrays.build(
        names=unique_names([column.name for column in columns], "x"),
        lower=[column.lower for column in columns],
        upper=[column.upper for column in columns],
        integral=[column.integral for column in columns],
        pairs=list(pairs),
        sense=sense,
        constant=sense * constant,
        costs=sense * matrix[:1].toarray()[0],
        rows=matrix[1:],
        row_lower=[row.lower for row in rows],
        row_upper=[row.upper for row in rows],
        row_names=unique_names([row.name for row in rows], "c"),
    )
