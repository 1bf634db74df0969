"""Rows that hold no record: titles, comments, footers and control totals."""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from qiskit_mbo._text import figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, filled, grouped, total
from qiskit_mbo.settlement.batch.currencies import currency_in
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import Cell, text_of, unaccented
from qiskit_mbo.settlement.files.cells.words import DOUBTFUL
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.roles import Roles
from qiskit_mbo.settlement.files.tables.table import REPEATED_HEADER, row_ranges

_TOTALS = hints.Hint(
    """total totals subtotal* sum summe gesamt* zwischensumme totale totaal totaux somme suma summa
    razem trailer trl checksum итого 合計 合计 总计 小計 합계"""
)
_THINGS = "(?:row|record|line|trade|transaction|payment|instruction|item|account)"
_COUNT = re.compile(
    rf"([\d,]+) {_THINGS}\(?s?\b|(?:^count|{_THINGS}s?(?: count)?)\W+([\d,]+)\W*$", re.IGNORECASE
)
_FOOTER = re.compile(
    r"\W*((report )?(generated|printed|exported|created|produced|run)\b|page \d|end\W*$|end of"
    r"|eof\b|confidential|source:|copyright|©|ende\b|seite \d|erstellt|fin d[eu])",
    re.IGNORECASE,
)
_PARTY_FIELDS = "party", "payer", "payee", "deliverer", "account", "counterparty"
_SIZE_FIELDS = "amount", "quantity", "balance"
_MOST_MISMATCHES = 5


@dataclass(frozen=True)
class ControlTotal:
    """A row of totals, which stood above the record at ``before``."""

    number: int
    before: int
    cells: Sequence[Cell]
    is_title: bool = False
    is_labelled: bool = True


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTALS(cell)


def set_aside(roles: Roles, odd: Mask, *, is_last: bool = True) -> list[ControlTotal]:
    """Of the rows that lack what a record needs, drop those known to be something else.

    The others stay, and are faults.
    """
    table, kept, totals = roles.table, np.ones(len(roles.table), dtype=bool), list[ControlTotal]()
    titles = [_texts(cells) for _, cells in table.title]
    totals += [
        ControlTotal(number, 0, [*cells, *[""] * len(table.columns)], is_title=True)
        for number, cells in table.title
        if _states_total(cells)
    ]
    dropped, headers = 0, set(table.skipped.get(REPEATED_HEADER, ()))
    sizes = {roles.fields[field] for field in _SIZE_FIELDS if field in roles}
    for row in np.flatnonzero(odd).tolist():
        cells = [column[row] for column in table.columns]
        texts, number = _texts(cells), int(table.numbers[row])
        line, figures = " ".join(texts), sum(bool(possible_values(cell)) for cell in cells)
        is_end = row == len(table) - 1
        heads = (is_end and not is_last) or not headers.isdisjoint((number + 1, number + 2))
        is_bare = figures == len(texts) == sum(cells[at] != "" for at in sizes)
        if line.startswith("#") and not figures and (len(texts) == 1 or line.startswith("# ")):
            why = "a comment"
        elif not any(char.isalnum() for char in line):
            why = "a dividing line"
        elif texts in titles or (len(texts) - figures < 3 and _FOOTER.match(line)):
            why = "a page's head or foot"
        elif any(map(is_total, cells)) or _is_count(texts):
            why = "a total"
            totals.append(ControlTotal(number, row - dropped, cells))
        elif is_bare and is_end and row > 1:
            why = "a total"
            totals.append(ControlTotal(number, row - dropped, cells, is_labelled=False))
        elif heads and len(texts) == 1 and not (figures or _calls_off(line) or currency_in(line)):
            why = "the title of the next table"
        elif len(texts) == 1 and cells[0] != "" and len(cells) > 2 and "answer_id" not in roles:
            roles.faults.error(
                table.place(row),
                f"{line[:60]!r} stands alone in its row. If it says something of other rows, give "
                "that a column; then delete the row, or put # before it",
            )
            why = "a fault"
        else:
            continue
        kept[row], dropped = False, dropped + 1
        table.skipped.setdefault(why, []).append(number)
    if dropped:
        roles.keep_rows(kept)
    if table.short and len(short := np.intersect1d(table.short, roles.table.numbers)):
        roles.faults.warn(
            f"{table.name}, row {short[0]} has fewer cells than the header (rows like it: "
            f"{len(short):,}). The last columns are read as blank; check that it is not cut off."
        )
    return totals


def _states_total(cells: Sequence[Cell]) -> bool:
    texts = _texts(cells)
    has_figure = any(possible_values(text.split(":")[-1].strip()) for text in texts)
    return has_figure and len(texts) < 5 and (any(map(is_total, cells)) or _is_count(texts))


def _is_count(texts: list[str]) -> bool:
    return len(texts) < 3 and bool(_COUNT.search(" ".join(texts)))


def _texts(cells: Sequence[Cell]) -> list[str]:
    return list(filter(None, map(text_of, cells)))


def _calls_off(text: str) -> bool:
    words = re.findall(r"\w+", unaccented(text))
    return any(map(DOUBTFUL.search, words)) or hints.BARS(text)


def check_totals(
    roles: Roles, totals: list[ControlTotal], values: Mapping[str, Sequence[Objects]]
) -> None:
    """Warn of each total that the rows do not bear out.

    Args:
        values: For each field that may be added up, its values in each way of signing them.
    """
    if not totals:
        return
    table, mismatches = roles.table, []
    sums = {
        roles.fields[field]: _Sums(
            roles, [np.where(filled(way), way, np.array(ZERO)) for way in ways]
        )
        for field, ways in values.items()
        if field in roles
    }
    parties = [roles.fields[field] for field in _PARTY_FIELDS if field in roles]
    edges = [0, *(row.before for row in totals), len(table)]
    for row, start, end in zip(totals, edges, edges[2:], strict=False):
        spans = [slice(start, row.before), slice(row.before), slice(row.before, end), slice(None)]
        spans = [span for span in spans if range(len(table))[span]] or spans
        counts = {len(range(len(table))[span]) for span in spans}
        problems = [
            f"gives {text_of(row.cells[at])} for {table.header[at]!r}, but the rows add up to "
            f"{figure(next(some.expected(row, spans)))}"
            for at, some in sums.items()
            if (stated := {abs(value) for value in possible_values(row.cells[at])})
            and stated.isdisjoint(counts if _COUNT.search(" ".join(_texts(row.cells))) else ())
            and not any(size in stated for size in some.expected(row, spans))
        ]
        problems = problems or _miscounts(row, counts, sums, spans, parties)
        if problems and not row.is_labelled:
            problem = f"the row names no party, and as a total it {problems[0]}"
            roles.faults.error(f"{table.name}, row {row.number}", problem)
        mismatches += [f"{table.name}, row {row.number}: the total {text}" for text in problems]
        if len(mismatches) >= _MOST_MISMATCHES:
            break
    for mismatch in mismatches:
        roles.faults.warn(f"{mismatch}. Rows may be missing or changed: check the file.")
    if not mismatches and (totals := [row for row in totals if not row.is_title]):
        rows = row_ranges([row.number for row in totals])
        said = "is a total, and is" if len(totals) == 1 else "are totals, and are"
        roles.faults.warn(f"{table.name}, {rows} {said} left out.")


def _miscounts(
    row: ControlTotal,
    counts: set[int],
    sums: Mapping[int, "_Sums"],
    spans: list[slice],
    parties: list[int],
) -> list[str]:
    """A count in words, or figures that stand under none of the columns that are added up."""
    texts = [text for at, cell in enumerate(row.cells) if at not in sums for text in _texts([cell])]
    if (count := _COUNT.search(" ".join(texts))) and (digits := count[1] or count[2]).strip(","):
        stated = [{Decimal(digits.replace(",", ""))}]
    elif not any(possible_values(row.cells[at]) for at in sums):
        stated = [
            values for text in texts if (values := possible_values(text.split(":")[-1].strip()))
        ]
    else:
        stated = list(filter(None, (possible_values(row.cells[at]) for at in parties)))
    known: set[int | Decimal] = set(counts)
    for some in sums.values() if stated else ():
        known.update(some.counts(row), some.expected(row, spans))
    return [
        f"gives {min(values)}, which is neither the number of rows, {max(counts):,}, nor their sum"
        for values in stated
        if known.isdisjoint(map(abs, values))
    ]


class _Sums:
    """What a total of one column may stand for: a run of rows, or those of a name that it has."""

    def __init__(self, roles: Roles, ways: list[Objects]) -> None:
        self._ways = ways
        self._named: dict[str, list[Indices]] = {}
        for field in ("currency", "asset", "security", *_PARTY_FIELDS):
            if field in roles:
                for name, rows in grouped(roles[field].map(text_of)).items():
                    self._named.setdefault(name, []).append(rows)
        self._named.pop("", None)

    def counts(self, row: ControlTotal) -> Iterator[int]:
        """The number of rows that have each name in the total."""
        return map(len, self._rows_named(row))

    def _rows_named(self, row: ControlTotal) -> list[Indices]:
        line = " ".join(_texts(row.cells))
        names = [*_texts(row.cells), *re.findall(r"[^\s:()]+", line), line.partition(" ")[2]]
        return [rows for name in names for rows in self._named.get(name, ())]

    def expected(self, row: ControlTotal, spans: list[slice]) -> Iterator[Decimal]:
        """The likeliest first."""
        runs: list[Indices | slice] = [*self._rows_named(row), *spans]
        for rows in runs:
            yield from (abs(total(way[rows])) for way in self._ways)


def check_unread(roles: Roles, parties: Set[str]) -> None:
    """Refuse to pass over a title or a sheet whose rows name parties and hold numbers."""
    table, faults = roles.table, roles.faults
    own = [roles.fields[f] for f in _PARTY_FIELDS if f in roles]

    def naming(cells: Sequence[Cell]) -> list[int]:
        found = [at for at, cell in enumerate(cells) if text_of(cell) in parties]
        return found if any(map(possible_values, cells)) and len(_texts(cells)) > 1 else []

    for number, cells in table.title:
        line, found = " ".join(_texts(cells)), naming(cells)
        if len(found) > 1 or (found and found[0] in own and len(_texts(cells)) > len(own)):
            faults.error(
                f"{table.name}, row {number}",
                "this looks like a record, but stands above the header. Move it below, give it a "
                "header of its own, or delete it",
            )
        elif hints.SCALES(line) or any(map(DOUBTFUL.search, unaccented(line).split())):
            faults.warn(f"{table.name}, row {number} says {line[:80]!r}, which is not acted on.")
    for name, rows in table.other_sheets.items():
        most, number = max((len(naming(cells)), -number) for number, cells in rows)
        if most > 1:
            faults.error(
                f"{name}, row {-number}",
                "this looks like a transaction, but the sheet has no known header. Give it one, "
                "or name the sheets to read with the sheet option (--sheet)",
            )
        elif most:
            faults.warn(f"{name} has figures for parties of the batch, but is not read.")
