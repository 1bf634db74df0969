"""Priorities that are not plain numbers, and the order of the classes."""

import datetime
from collections.abc import Iterable
from typing import NamedTuple, Self

from qiskit_mbo._input_error import InputError


class NamedPriority(int):
    """A priority given as a word or a code, or left blank.

    It is the number that it counts as when larger is higher, and it remembers its name: ``urgent``
    stays on top whichever way plain numbers run, and is written out as it came.
    """

    name: str

    def __new__(cls, number: int, name: str = "") -> Self:
        priority = super().__new__(cls, number)
        priority.name = name
        return priority


BLANK_PRIORITY = NamedPriority(0)


class Rank(NamedTuple):
    """A class of transactions, in which any gain outranks everything in the classes below."""

    priority: int
    date: datetime.date | None = None

    def __str__(self) -> str:
        return f"priority {self.priority}" + (f", due {self.date}" if self.date else "")


def priority_text(priority: int) -> str:
    return priority.name if isinstance(priority, NamedPriority) else str(priority)


def priority_order(priorities: Iterable[int], smallest_first: bool) -> dict[str, int]:
    """The number of each priority's class, by its text, the highest first."""
    numbers = {priority_text(priority): priority for priority in priorities}
    named = [p.name for p in numbers.values() if isinstance(p, NamedPriority) and p.name]
    plain = [p for p in numbers.values() if not isinstance(p, NamedPriority)]
    codes = [name for name in named if name.isdigit()]
    if plain and (clash := named if smallest_first else codes):
        raise InputError(
            f"the priorities {clash[0]!r} and {plain[0]} are not on one scale. Use names or "
            "numbers throughout, or read codes as numbers with the highest_priority option "
            "(--highest-priority)"
        )
    classes = {text: int(priority) for text, priority in numbers.items()}
    sign = 1 if smallest_first and plain else -1
    if smallest_first and "" in classes and len(classes) > 1:
        classes[""] = sign * (max(sign * n for text, n in classes.items() if text) + 1)
    return dict(sorted(classes.items(), key=lambda entry: sign * entry[1]))
