"""Records kept field by field, so that a million of them are small and quick to work on."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal
from functools import cache
from itertools import repeat
from operator import attrgetter, is_not
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.records import Account, Transaction

Objects = NDArray[np.object_]
"""NumPy does its arithmetic on these with the objects' own, so decimals stay exact."""

Record = TypeVar("Record", Transaction, Account)
_Value = TypeVar("_Value")

_BLANKS = {Transaction: asdict(Transaction("?", "?", "?", 0)), Account: asdict(Account("?"))}
"""The fields of each kind of record, with their values where none is given."""


def objects(values: Iterable[object]) -> Objects:
    return np.fromiter(values, dtype=object)


def repeated(value: object, count: int) -> Objects:
    """One value ``count`` times, in the memory of one. It cannot be written to."""
    return np.broadcast_to(objects([value]), count)


def filled(values: Objects) -> Mask:
    """Which values are not ``None``, zero, false or empty."""
    return np.full(len(values), bool(values[0])) if _is_repeated(values) else values.astype(bool)


def given(values: Objects) -> Mask:
    """Which values are not ``None``."""
    if _is_repeated(values):
        return np.full(len(values), values[0] is not None)
    return np.fromiter(map(is_not, values.tolist(), repeat(None)), bool, len(values))


def mapped(function: Callable[[_Value], object], values: Iterable[_Value]) -> Objects:
    """``function`` of each value, worked out once for values that are equal."""
    if isinstance(values, np.ndarray) and _is_repeated(values):
        return repeated(function(values[0]), len(values))
    return objects(map(cache(function), values))


def numbered(values: Iterable[_Value], numbers: Mapping[_Value, int]) -> Indices:
    listed = values.tolist() if isinstance(values, np.ndarray) else values
    return np.fromiter(map(numbers.__getitem__, listed), np.intp)


def grouped(values: Collection[_Value]) -> dict[_Value, Indices]:
    """The positions of each value, in the order of their first appearance."""
    numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    codes = numbered(values, numbers)
    ends = np.cumsum(np.bincount(codes))
    return dict(zip(numbers, np.split(np.argsort(codes, kind="stable"), ends), strict=False))


def total(sizes: Objects) -> Decimal:
    return sum(sizes.tolist(), ZERO)


class Columns(Generic[Record]):
    """``columns.amount`` has every record's amount, and ``columns[3]`` is one record.

    The values are taken as they are: whoever makes the columns has checked them.

    Attributes:
        details: The other columns by name, with ``None`` for a record that has no such detail.
    """

    def __init__(
        self,
        kind: type[Record],
        size: int,
        arrays: Mapping[str, Objects],
        details: Mapping[str, Objects] | None = None,
    ) -> None:
        self._kind: type[Record] = kind
        self._size, self.details = size, dict(details or {})
        self.arrays = {
            name: arrays[name] if name in arrays else repeated(blank, size)
            for name, blank in _BLANKS[kind].items()
            if name != "details"
        }
        vars(self).update(self.arrays)

    @classmethod
    def of(cls, kind: type[Record], records: Sequence[Record]) -> Self:
        arrays = {name: objects(map(attrgetter(name), records)) for name in _BLANKS[kind]}
        details = defaultdict[str, Objects](lambda: np.full(len(records), None))
        for position, pairs in enumerate(arrays.get("details", ())):
            for name, text in pairs:
                details[name][position] = text
        return cls(kind, len(records), arrays, details)

    def __len__(self) -> int:
        return self._size

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Objects: ...

    def __getitem__(self, position: int) -> Record:
        record, put = object.__new__(self._kind), object.__setattr__
        for name, values in self.arrays.items():
            put(record, name, values[position])
        if self._kind is Transaction:
            details = ((name, texts[position]) for name, texts in self.details.items())
            put(record, "details", tuple(pair for pair in details if pair[1] is not None))
        return record

    def __iter__(self) -> Iterator[Record]:
        return map(self.__getitem__, range(self._size))

    def having(self, **arrays: Objects) -> Self:
        """The same records with other values in some fields."""
        return type(self)(self._kind, self._size, self.arrays | arrays, self.details)

    def take(self, positions: Indices) -> Self:
        def part(values: Objects) -> Objects:
            is_repeated = _is_repeated(values)
            return repeated(values[0], len(positions)) if is_repeated else values[positions]

        arrays = {name: part(values) for name, values in self.arrays.items()}
        details = {name: part(texts) for name, texts in self.details.items()}
        return type(self)(self._kind, len(positions), arrays, details)

    def followed_by(self, other: Self) -> Self:
        def joined(first: Objects, second: Objects) -> Objects:
            if _is_repeated(first) and _is_repeated(second) and first[0] is second[0]:
                return repeated(first[0], len(first) + len(second))
            return np.concatenate([first, second])

        if not (self and other):
            return other or self
        details = {
            name: joined(*(c.details.get(name, repeated(None, len(c))) for c in (self, other)))
            for name in self.details | other.details
        }
        arrays = {name: joined(values, other.arrays[name]) for name, values in self.arrays.items()}
        return type(self)(self._kind, len(self) + len(other), arrays, details)


def _is_repeated(values: Objects) -> bool:
    return values.strides == (0,) and len(values) > 0
