"""Rows that hold no record: titles, comments, footers and control totals."""

import re
from collections.abc import Mapping, Sequence, Set
from decimal import Decimal

import numpy as np

from qiskit_mbo._text import figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, filled, grouped, total
from qiskit_mbo.settlement.batch.currencies import currency_in
from qiskit_mbo.settlement.files.cells import Cell, folded, numbers_in, text_of
from qiskit_mbo.settlement.files.mapping import MappedTable
from qiskit_mbo.settlement.files.tables import REPEATED_HEADER, row_ranges
from qiskit_mbo.settlement.files.words import ANSWERS, PARTY_FIELDS, says

_THINGS = "(?:row|record|line|trade|transaction|payment|instruction|item|account)(?:s|[(]s)?"
_COUNT = re.compile(rf"(?i)(\d[\d,]*) {_THINGS}\b|(?:^count|{_THINGS}(?: count)?)\W+(\d[\d,]*)\W*$")
_FOOTER = re.compile(
    r"\W*((report )?(generated|printed|exported|created|produced|run)\b|page \d|end\W*$|end of"
    r"|eof\b|confidential|source:|copyright|©|ende\b|seite \d|erstellt|fin d[eu])",
    re.IGNORECASE,
)
_MOST_MISMATCHES = 5  # After so many totals that do not add up, the user has been told enough.
_MOST_TRAILERS = 100  # Only the last rows with unknown parties are tried as totals.
_TITLE_CELLS = 4  # A row above the header with more cells than this is no total.
_FOOTER_WORDS = 2  # A count of rows or a page's foot has no more cells of text than this.

_Signings = Mapping[str, Sequence[Objects]]  # A field's values, in each way of signing them.


def _texts(cells: Sequence[Cell]) -> list[str]:
    return list(filter(None, map(text_of, cells)))


def _is_total(cells: Sequence[Cell]) -> bool:
    texts = _texts(cells)
    is_count = len(texts) <= _FOOTER_WORDS and _COUNT.search(" ".join(texts))
    return bool(is_count) or any(says(text, "totals") for text in texts)


def _figures(text: str) -> set[Decimal]:
    return numbers_in(text.split(":")[-1].strip())


def odd_transactions(mapped: MappedTable, parties: Set[str]) -> Mask:
    """The rows that lack a party, or start like a total and name none that is known."""
    one, other = (mapped[field] for field in mapped.sides)
    odd = ~(one.filled & other.filled)
    known = [column.where(lambda cell: text_of(cell) in parties) for column in (one, other)]
    for row in np.flatnonzero(~(odd | known[0] | known[1]))[-_MOST_TRAILERS:].tolist():
        odd[row] = says(text_of(mapped.table.columns[0][row]), "totals")
    return odd


def odd_accounts(mapped: MappedTable, trading: Set[str]) -> Mask:
    """The rows that may be no account. A party may be called Total, so that takes more."""
    party, balance = mapped["party"], mapped["balance"]
    odd = ~(party.filled & balance.filled)
    named = party.where(lambda cell: text_of(cell) not in trading and says(text_of(cell), "totals"))
    for row in np.flatnonzero(named & ~odd).tolist():
        assets = mapped["asset"].map(text_of) if "asset" in mapped else np.ones(len(odd))
        kin = ~named & ~odd & (assets == assets[row])
        values = list(filter(None, balance.map(numbers_in)[kin]))
        sums = [sum(map(min, values)), sum(map(max, values))]
        adds_up = kin.sum() > 1 and not numbers_in(balance[row]).isdisjoint(sums)
        odd[row] = adds_up or not assets[row]
        if not odd[row] and folded(text_of(party[row])) in ("total", "totals", "sum", "grandtotal"):
            mapped.faults.warn(
                f"{mapped.table.place(row)} is read as a party: as a total it would give "
                f"{text_of(balance[row])}, but the rows add up to {sums[0]}."
            )
    return odd


def set_aside(mapped: MappedTable, odd: Mask) -> None:
    """Of the rows that lack what a record needs, drop those that are known to be something else."""
    table, dropped = mapped.table, list[int]()
    titles = [_texts(cells) for cells in table.title.values()]
    headers = set(table.skipped.get(REPEATED_HEADER, ()))
    for (number, cells), texts in zip(table.title.items(), titles, strict=True):
        if len(texts) <= _TITLE_CELLS and any(map(_figures, texts)) and _is_total(cells):
            table.totals[number] = [*cells, *[""] * len(table.columns)]
    sizes = mapped.candidates("amount", "quantity", "balance")
    for row in np.flatnonzero(odd).tolist():
        cells = [column[row] for column in table.columns]
        texts, number = _texts(cells), int(table.numbers[row])
        line, figures = " ".join(texts), sum(bool(numbers_in(cell)) for cell in cells)
        is_end, is_alone = row == len(table) - 1, len(texts) == 1
        heads = (is_end and not table.is_last) or not headers.isdisjoint((number + 1, number + 2))
        is_bare = figures == len(texts) == sum(column[row] != "" for column in sizes)
        is_telling = says(line, "doubtful", "bars") or currency_in(line)
        if line.startswith("#") and not figures and (is_alone or line.startswith("# ")):
            why = "a comment"
        elif not any(char.isalnum() for char in line):
            why = "a dividing line"
        elif texts in titles or (len(texts) - figures <= _FOOTER_WORDS and _FOOTER.match(line)):
            why = "a page's head or foot"
        elif _is_total(cells) or (is_bare and is_end and row > 1):
            why = "a total"
            table.totals[number] = cells
        elif heads and is_alone and not (figures or is_telling):
            why = "the title of the next table"
        elif is_alone and cells[0] != "" and len(cells) > 2 and mapped.vocabulary is not ANSWERS:
            why = "a fault"
            problem = f"{line[:60]!r} stands alone in its row. If it says something of other rows,"
            cure = "give that a column; then delete the row, or put # before it"
            mapped.faults.error(table.place(row), f"{problem} {cure}")
        else:
            continue
        dropped.append(row)
        table.skipped.setdefault(why, []).append(number)
    table.drop_rows(np.isin(np.arange(len(table)), dropped))
    if table.short and len(short := np.intersect1d(table.short, table.numbers)):
        mapped.faults.warn(
            f"{table.name}, row {short[0]} has fewer cells than the header (rows like it: "
            f"{len(short):,}). The last columns are read as blank; check that it is not cut off."
        )


def check_totals(mapped: MappedTable, values: _Signings) -> None:
    """Warn of each total that the rows do not bear out.

    A total may be that of a run of rows next to it, or of the rows with a name that it has.
    """
    table, mismatches, named = mapped.table, list[str](), dict[str, list[Indices]]()
    for column in mapped.every("currency", "asset", "security", *PARTY_FIELDS):
        for name, rows in grouped(column.map(text_of)).items():
            named.setdefault(name, []).append(rows)
    every = np.arange(len(table))
    edges = [0, *table.numbers.searchsorted(list(table.totals)), len(table)]
    for index, (number, cells) in enumerate(table.totals.items()):
        line, (start, at, end) = " ".join(_texts(cells)), edges[index : index + 3]
        names = [*_texts(cells), *re.findall(r"[^\s:()]+", line), line.partition(" ")[2]]
        runs = [rows for name in names if name for rows in named.get(name, ())]
        runs += [*filter(len, (every[start:at], every[:at], every[at:end])), every]
        problems = _mismatches(mapped, cells, runs, values)
        if problems and not _is_total(cells):
            problem = f"the row names no party, and as a total it {problems[0]}"
            mapped.faults.error(f"{table.name}, row {number}", problem)
        mismatches += [f"{table.name}, row {number}: the total {text}" for text in problems]
        if len(mismatches) >= _MOST_MISMATCHES:
            break
    for mismatch in mismatches:
        mapped.faults.warn(f"{mismatch}. Rows may be missing or changed: check the file.")
    if not mismatches and (numbers := table.skipped.get("a total")):
        said = "is a total, and is" if len(numbers) == 1 else "are totals, and are"
        mapped.faults.warn(f"{table.name}, {row_ranges(numbers)} {said} left out.")


def _mismatches(
    mapped: MappedTable, row: Sequence[Cell], runs: list[Indices], values: _Signings
) -> list[str]:
    cells, counts = dict(zip(mapped.table.columns, row, strict=False)), {*map(len, runs)}
    parties = mapped.every(*PARTY_FIELDS)
    known, problems, has_sum = set[int | Decimal](counts), [], False
    for column in filter(cells.__contains__, mapped.every(*values)):
        rule = mapped.rules[column]
        sums = [abs(total(w[rows][filled(w[rows])])) for rows in runs for w in values[rule.field]]
        stated = numbers_in(cell := cells.pop(column))
        is_count = _COUNT.search(" ".join(_texts(row))) and not stated.isdisjoint(counts)
        if stated and not is_count and not any(abs(size * rule.scale) in sums for size in stated):
            given = f"gives {text_of(cell)} for {column.label!r}"
            problems.append(f"{given}, but the rows add up to {figure(sums[0])}")
        known, has_sum = known.union(sums), has_sum or bool(stated)
    # What is left is a count in words, or figures under columns that are not added up.
    if count := _COUNT.search(" ".join(_texts(list(cells.values())))):
        others = [(count[1] or count[2]).replace(",", "")]
    else:
        others = _texts([cells[c] for c in cells if not has_sum or c in parties])
    return problems or [
        f"gives {min(sizes)}, which is neither the number of rows, {max(counts):,}, nor their sum"
        for sizes in map(_figures, others)
        if sizes and known.isdisjoint(map(abs, sizes))
    ]


def check_unread(mapped: MappedTable, parties: Set[str]) -> None:
    """Refuse to pass over a title or a sheet whose rows name parties and hold numbers."""
    table, faults = mapped.table, mapped.faults
    own = [at for at, column in enumerate(table.columns) if mapped.field_of(column) in PARTY_FIELDS]

    def naming(cells: Sequence[Cell]) -> list[int]:
        found = [at for at, cell in enumerate(cells) if text_of(cell) in parties]
        return found if any(map(numbers_in, cells)) and len(_texts(cells)) > 1 else []

    for number, cells in table.title.items():
        line, found = " ".join(_texts(cells)), naming(cells)
        if len(found) > 1 or (found and found[0] in own and len(_texts(cells)) > len(own)):
            problem = "this looks like a record, but stands above the header"
            cure = "Move it below, give it a header of its own, or delete it"
            faults.error(f"{table.name}, row {number}", f"{problem}. {cure}")
        elif says(line, "doubtful"):
            faults.warn(f"{table.name}, row {number} says {line[:80]!r}, which is not acted on.")
    for name, rows in table.other_sheets.items():
        most, number = max((len(naming(cells)), -number) for number, cells in rows.items())
        if most > 1:
            problem = "this looks like a transaction, but the sheet has no known header"
            cure = "Give it one, or name the sheets to read with the sheet option (--sheet)"
            faults.error(f"{name}, row {-number}", f"{problem}. {cure}")
        elif most:
            faults.warn(f"{name} has figures for parties of the batch, but is not read.")
