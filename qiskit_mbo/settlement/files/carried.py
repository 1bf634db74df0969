"""Our own files, and joining what they carry over to a new day's transactions."""

import re
from collections.abc import Sequence
from itertools import count

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, grouped
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import LIKE_THOUSANDS, text_of
from qiskit_mbo.settlement.files.fields import FieldReader
from qiskit_mbo.settlement.files.mapping import NUMBER_FIELDS, ReadingOptions
from qiskit_mbo.settlement.files.tables import Table
from qiskit_mbo.settlement.files.words import ACCOUNTS, OUR_HEADER

_OUR_ACCOUNTS = ["party", "asset", "balance"]


def is_ours(table: Table) -> bool:
    """``unsettled.csv`` is known by its columns, and the others by these and by their names."""
    name = table.path.name.lower() if table.path else ""
    if {*OUR_HEADER, words.REASON_COLUMN} <= set(table.header):
        return True
    if table.header[: len(OUR_HEADER)] == OUR_HEADER:
        return name == "settled.csv" and table.point_is_usual
    return "closing_accounts" in name and set(table.header) <= set(ACCOUNTS.sure)


def has_our_numbers(table: Table) -> bool:
    """Whether accounts have our headers, and numbers that can only be read as we write them."""
    columns = (column for column in table.columns if column.header in NUMBER_FIELDS)
    is_alike = table.header[:3] == _OUR_ACCOUNTS and set(table.header) <= set(ACCOUNTS.sure)
    return (
        is_alike
        and table.point_is_usual
        and all(
            re.fullmatch(r"-?[0-9]+(\.[0-9]+)?|unlimited", text)
            and not LIKE_THOUSANDS.fullmatch(text)
            for column in columns
            for text in filter(None, map(text_of, column.cells))
        )
    )


def own_options(
    table: Table, vocabulary: words.Vocabulary, options: ReadingOptions
) -> ReadingOptions:
    """Each field is under its own name, whatever the user has said of other files."""
    names = [*vocabulary.sure, "lot_size", "minimum_part"]
    # An earlier release carried a user's column of this name along, unread.
    if any(
        words.status_of(c) in words.STOPS
        for s in table.columns
        if s.header == "status"
        for c in s.sample
    ):
        names.append("status")
    return ReadingOptions(
        columns={name: name for name in names if name in table.header},
        # A spreadsheet may have saved it again, with other separators and decimal marks.
        decimal=None if table.point_is_usual else options.decimal,
        date_order=options.date_order,
        currency=options.currency,
        day=options.day,
    )


def join_days(
    items: Columns[Transaction], order: Indices, readers: Sequence[FieldReader]
) -> tuple[Columns[Transaction], Indices]:
    """Apply the rows that update or replace others, and keep carried groups apart.

    Args:
        items: A transaction for each row of the readers' tables.
        order: The rows that make up the batch. Both are returned as they are afterwards.
    """
    if len(readers) == 1 and "replaces" not in readers[0].mapped:
        return items, order
    faults, ids, sizes = readers[0].faults, items.id, [len(reader.table) for reader in readers]
    tables = np.repeat(np.arange(len(readers)), sizes)
    is_old = np.repeat([reader.mapped.is_ours for reader in readers], sizes)
    status, dates, groups = items.status.copy(), items.date.copy(), items.group.copy()
    old = dict(zip(ids[is_old], np.flatnonzero(is_old), strict=True))
    stands_for = np.arange(len(items))
    again = [row for row in np.flatnonzero(~is_old).tolist() if ids[row] in old]
    if again and not any(reader.mapped.options.update_carried for reader in readers):
        faults.advice = "To let a new row update or cancel a carried one, give --update-carried."
    elif again:
        for row in again:
            if status[row] == "cancelled":
                status[old[ids[row]]] = "cancelled"
            elif (before := old[ids[row]]) == stands_for[before]:
                # It keeps its place in the queue, its group and its age.
                stands_for[before], tables[row] = row, tables[before]
                dates[row] = dates[row] or dates[before]
                groups[row] = groups[row] or groups[before]
            else:
                faults.error(readers[tables[row]].table.name, f"{ids[row]!r} is updated twice")
        order = stands_for[np.setdiff1d(order, again)]
        faults.warn(
            f"New rows update or cancel {some(ids[again].tolist())} of those carried over. "
            "Their sizes are taken as what is left to settle."
        )
    replaced = np.concatenate([reader.names("replaces") for reader in readers])
    if named := set(replaced[filled(replaced) & (replaced != ids)]):
        rows = [row for row in order.tolist() if ids[row] in named and status[row] != "settled"]
        status[rows] = "cancelled"
        if absent := sorted(named.difference(ids)):
            faults.warn(f"{some(absent)}, which other rows replace or cancel, is not in the batch.")
    _keep_groups_apart(groups, tables, order, readers)
    return items.having(status=status, date=dates, group=groups), order


def _keep_groups_apart(
    groups: Objects, tables: Indices, order: Indices, readers: Sequence[FieldReader]
) -> None:
    """A group that was carried over is complete, so its name in another file is a new group's."""
    members, renamed, joined = order[filled(groups[order])], {}, []
    taken = set(groups)
    for name, at in grouped(groups[members]).items():
        sharing = list(dict.fromkeys(tables[members[at]].tolist()))
        for table in [table for table in sharing if readers[table].mapped.is_ours]:
            if len(sharing) > 1:
                fresh = (f"{name}_carried{f'_{n}' * (n > 1)}" for n in count(1))
                taken.add(new := next(new for new in fresh if new not in taken))
                groups[members[at][tables[members[at]] == table]] = renamed[name] = new
                sharing.remove(table)
        joined += [name] * (len(sharing) > 1)
    if renamed:
        readers[0].faults.warn(
            f"The carried group {some([*renamed])} is kept apart from the same name in another "
            f"file, as {some([*renamed.values()])}."
        )
    if joined:
        readers[0].faults.warn(f"Group {some(joined)} is in several tables, and settles as one.")
