"""A model file made safe for HiGHS to read, with the parts that HiGHS would lose set aside."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Product(NamedTuple):
    first: str
    second: str
    coefficient: float


class Condition(NamedTuple):
    switch: str
    active: int
    both_ways: bool


@dataclass
class Screened:
    """Variables go by their name in ``text`` and rows by their position.

    Attributes:
        text: What HiGHS is to read.
        names: The user's name of each variable, where it differs.
        row_names: The user's name of each row.
        binaries: Variables declared binary, whatever their bounds.
        products: The quadratic part of a row.
        conditions: The binary that switches a row on.
    """

    text: str = ""
    names: dict[str, str] = field(default_factory=dict)
    row_names: list[str | None] = field(default_factory=list)
    binaries: set[str] = field(default_factory=set)
    products: dict[int, list[Product]] = field(default_factory=dict)
    conditions: dict[int, Condition] = field(default_factory=dict)


def quoted(text: str) -> str:
    """The start of a piece of the file, safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "…")
