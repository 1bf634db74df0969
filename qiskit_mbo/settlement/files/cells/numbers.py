"""Numbers as people write them in cells."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import Decimal, InvalidOperation

from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.files.cells.text import Cell, Figure, NotationError, unescape

# Once this many numbers have shown the decimal mark, any that disagree are faults.
_ENOUGH_VOTES = 1000
_DECORATED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{CURRENCY_MARK})? ?(?P<inner_sign>[-+])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?(?:[eE][-+]?[0-9]{1,3})?)(?P<last_sign>-)?"
    rf" ?(?P<after>{CURRENCY_MARK}|%)?(?(open)\))"
)
_PLAIN_CHARACTERS = str.maketrans(
    "\xa0\u202f\u2009’−–０１２３４５６７８９．，", "   '--0123456789.,"
)


def _digits_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    number = rf"(?:[0-9]+|{grouped}{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"(?:{number})(?:[eE][-+]?[0-9]+)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
_USUAL = {
    mark: re.compile(rf"(?:(?:{number})?+(?:\n|\Z))*+")
    for mark, other in (".,", ",.")
    for whole in [rf"[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}}){{1,5}}|[0-9]{{1,18}}"]
    for number in [rf"(?:{whole})(?:[{mark}][0-9]{{1,20}})?"]
} | {"": re.compile(r"(?:[0-9]{0,18}+(?:\n|\Z))*+")}


class NumberReader:
    """Reads a table's numbers with the one decimal mark that the table shows itself to use.

    Args:
        cells: The table's numbers, each with the number of a row that holds it.
        given: The decimal mark, if the user has said.
        point_is_usual: Whether ``1.234`` is a fraction, short of a sign to the contrary.

    Attributes:
        assumed_point: The first number that was read on that assumption.
    """

    def __init__(
        self, cells: Iterable[tuple[Cell, int]], given: str | None, point_is_usual: bool
    ) -> None:
        self._point_is_usual = point_is_usual
        self._mark, self._why = given, "the decimal option says"
        self.assumed_point: str | None = None
        votes: Counter[str] = Counter()
        first: dict[str, int] = {}
        for cell, row in () if given else cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                if len(marks := list(_readings(cell))) == 1:
                    votes[marks[0]] += 1
                    first.setdefault(marks[0], row)
                if votes.total() == _ENOUGH_VOTES:
                    break
        if votes:
            self._mark = votes.most_common(1)[0][0]
            self._why = f"row {first[self._mark]} shows"

    def usual(self, lines: str) -> Iterator[Decimal | None] | None:
        """A number for each line, if all are empty or bare, not negative and of a modest size."""
        if not _USUAL[self._mark or ""].fullmatch(lines):
            return None
        plain = (
            lines.replace(",", "")
            if self._mark == "."
            else lines.replace(".", "").replace(",", ".")
        )
        return ((Decimal(text) or ZERO) if text else None for text in plain.split("\n"))

    def read(self, text: str) -> Figure:
        """Raises ``NotationError`` if the text is no number, or could be either of two."""
        readings = _readings(text)
        if not readings:
            raise NotationError(f"{text[:60]!r} is not a number")
        if self._mark in readings:
            return readings[self._mark]
        if self._mark:
            raise NotationError(
                f"{text!r} does not fit {self._mark!r} as the decimal mark, which {self._why}"
            )
        values = sorted({figure.value for figure in readings.values()})
        if len(values) == 1:
            return next(iter(readings.values()))
        if self._point_is_usual and "," not in text:
            self.assumed_point = self.assumed_point or text
            return readings["."]
        raise NotationError(
            f"{text!r} is ambiguous: it could be {values[0]} or {values[1]}, and no other number "
            "shows the decimal mark. Set the decimal option (--decimal) to '.' or ','"
        )


def possible_values(cell: Cell) -> set[Decimal]:
    """What a cell may stand for under either decimal mark: nothing, if it is no number."""
    if isinstance(cell, str):
        return {figure.value for figure in _readings(cell).values()}
    value = cell.value if isinstance(cell, Figure) else cell
    return {value} if value.is_finite() else set()


def _readings(text: str) -> dict[str, Figure]:
    """What the text means under each decimal mark that it allows."""
    if len(text) > 100:
        return {}
    match = _DECORATED.fullmatch(unescape(text).translate(_PLAIN_CHARACTERS))
    if match is None:
        return {}
    signs = [match[name] for name in ("open", "sign", "inner_sign", "last_sign") if match[name]]
    if len(signs) > 1 or (match["before"] and match["after"]):
        return {}
    sign = "-" if signs and signs != ["+"] else ""
    readings = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(match["digits"]):
            digits = re.sub(rf"[^0-9eE+\-{mark}]", "", match["digits"]).replace(",", ".")
            try:
                readings[mark] = Figure(Decimal(sign + digits), match["before"] or match["after"])
            except InvalidOperation:
                continue
    return readings
