"""What the user has said about the input."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.batch import Day
from qiskit_mbo.settlement.files.cells.dates import DATE_ORDERS
from qiskit_mbo.settlement.files.columns.vocabularies import checked_choices

Names = str | Iterable[str] | None
"""One name or several."""


@dataclass(frozen=True)
class Options:
    """``columns`` has a header for each field, and ``ignored`` has headers."""

    columns: Mapping[str, str] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()
    sheets: tuple[str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    currency: str | None = None
    day: Day = field(default_factory=Day)

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str] | None,
        ignored: Names,
        sheets: Names,
        decimal: str | None,
        encoding: str | None,
        date_order: str | None = None,
        currency: str | None = None,
        day: Day | None = None,
    ) -> Self:
        """From the keywords as the user gave them."""
        if decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
        if date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order must be {' or '.join(DATE_ORDERS)}, not {date_order!r}")
        names = checked_choices(columns or {}), _several(ignored), _several(sheets)
        return cls(*names, decimal, encoding, date_order, currency, day or Day())


def _several(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names or ()))
