"""An answer as a table, all of whose statements are checked against the batch."""

from functools import partial

import numpy as np

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.batch import Reading
from qiskit_mbo.settlement.batch.columns import (
    Objects,
    filled,
    given,
    grouped,
    mapped,
    total,
)
from qiskit_mbo.settlement.batch.currencies import ALL_CODES, meanings_of
from qiskit_mbo.settlement.files import other_rows, records
from qiskit_mbo.settlement.files.answers.claims import UNKNOWN, Claims
from qiskit_mbo.settlement.files.answers.judging import (
    SIZES,
    judge_against_batch,
    judge_answer,
    outcome_of,
    pass_over_copies,
)
from qiskit_mbo.settlement.files.cells.text import Cell, NotationError, is_blank, text_of
from qiskit_mbo.settlement.files.cells.words import (
    PARTLY_SETTLED,
    word_of,
)
from qiskit_mbo.settlement.files.columns import hints, layouts
from qiskit_mbo.settlement.files.columns.content import is_something
from qiskit_mbo.settlement.files.columns.fields import FieldReader
from qiskit_mbo.settlement.files.columns.options import Options
from qiskit_mbo.settlement.files.columns.roles import Roles
from qiskit_mbo.settlement.files.columns.vocabularies import ANSWERS
from qiskit_mbo.settlement.files.tables.table import Table


def read_statement(table: Table, claims: Claims, options: Options) -> Reading:
    batch, faults = claims.batch, claims.faults
    roles = Roles(table, ANSWERS, options, faults)
    positions, totals = _find_rows(roles, claims)
    pass_over_copies(roles, batch, positions)
    doubtful = judge_answer(roles, batch)
    reader = FieldReader(roles)
    place, ids = partial(reader.place, field="answer_id"), roles["answer_id"]
    claims.refuse_unknown(place, positions, lambda row: text_of(ids[row]))
    faults.raise_errors()

    for spare in doubtful:
        judge_against_batch(roles, spare, batch, positions)
    pays = _check_names(reader, claims, positions)
    sizes = {f: records.read_sizes(reader, f, pays) for f in ("amount", "quantity")}
    sizes |= {f"settled_{f}": records.read_sizes(reader, f"settled_{f}", pays) for f in [*sizes]}
    stated = dict(sizes)
    if (free := records.read_free(reader, filled(batch.transactions.security[positions]))).any():
        sizes["amount"] = np.where(free, np.array(None), sizes["amount"])
    _check_marks(reader, claims, positions)
    own = batch.transactions.arrays
    wholes = (_same(sizes[f"settled_{field}"], own[field][positions]) for field in SIZES)
    settles = _settling(reader, sizes, any(whole.any() for whole in wholes))
    if totals:
        ways = {f: [stated[f], np.where(settles, stated[f], np.array(None))] for f in stated}
        other_rows.check_totals(roles, totals, ways)
    faults.raise_errors()
    _claim(reader, claims, positions, settles, sizes)
    currencies, paid = batch.transactions.currency[positions], claims.answer.sizes()[0][positions]
    moved = grouped(currencies[settles]).items()
    sums = {currency: total(paid[settles][rows]) for currency, rows in moved if currency}
    return roles.account(claims.path, sums)


def _find_rows(roles: Roles, claims: Claims) -> tuple[Indices, list[other_rows.ControlTotal]]:
    """The position in the batch of each row that is no total or comment."""
    index, table, ids = claims.index(), roles.table, list(roles.spare("answer_id"))
    roles.adopt("answer_id", [spare for spare in ids if spare.content.names(index)][:1] or ids)
    roles.require("answer_id")
    for name, rows in {table.name: table.title, **table.other_sheets}.items():
        for number, cells in rows:
            if (first := text_of(cells[0])) in index and not first.isdigit():
                problem = f"{first!r} stands under no header; give it one, or use --sheet"
                roles.faults.error(f"{name}, row {number}", problem)
    roles.faults.raise_errors()
    positions = roles["answer_id"].map(lambda id: index.get(text_of(id), UNKNOWN)).astype(np.intp)
    totals = other_rows.set_aside(roles, positions == UNKNOWN)
    return positions[np.isin(table.numbers, roles.table.numbers)], totals


def _settling(reader: FieldReader, sizes: dict[str, Objects], states_whole: bool) -> Mask:
    """The rows of which something settles."""

    def outcome(cell: Cell) -> bool | None:
        if not is_blank(cell) and outcome_of(cell) is None:
            raise NotationError(f"it is not known whether {text_of(cell)[:60]!r} means settled")
        return None if is_blank(cell) else outcome_of(cell)

    roles, moved = reader.roles, (sizes["settled_amount"], sizes["settled_quantity"])
    stated, moves = given(moved[0]) | given(moved[1]), filled(moved[0]) | filled(moved[1])
    if not roles.statuses:
        # A blank is the whole only in an answer that gives figures for nothing but parts.
        if states_whole or (stated.any() and roles.fields.keys() & {"amount", "quantity"}):
            reader.reject(~stated, "answer_id", "nothing says how much settled; write 0 for none")
        return np.ones(len(stated), dtype=bool)
    said = [reader.values("settled", outcome, at) for at in roles.statuses]
    yes, no = (np.any([np.equal(words, way) for words in said], axis=0) for way in (True, False))
    reader.reject(yes & no, "answer_id", "the row is marked both as settled and as not")
    reader.reject(yes & stated & ~moves, "answer_id", "the row is settled, but with nothing")
    # A transaction that settled in part is often still called pending.
    return yes | moves


def _check_names(reader: FieldReader, claims: Claims, positions: Indices) -> Mask | None:
    """Returns the rows in which a blotter's own account pays."""
    roles, items, pays = reader.roles, claims.batch.transactions, None
    delivers = filled(items.security[positions])
    own = {
        field: items.arrays[field][positions]
        for field in ("payer", "payee", "currency", "security")
    }
    stated = {field: reader.names(field) for field in own}
    either_way = np.zeros(len(positions), dtype=bool)
    if roles.fields.keys() >= {"account", "counterparty", "side"} or (
        "deliverer" in roles and "payer" in roles
    ):
        stated["payer"], stated["payee"], pays = records.read_sides(reader, delivers)
    elif "deliverer" in roles and "payee" not in roles:
        stated["payee"] = reader.names("deliverer")
    elif roles.fields.keys() & {"account", "counterparty"}:
        stated["payer"], stated["payee"] = reader.names("account"), reader.names("counterparty")
        either_way[:] = True
    elif all(side in roles and layouts.is_vague(roles, side) for side in ("payer", "payee")):
        either_way = delivers
    turned = either_way & ((stated["payer"] == own["payee"]) | (stated["payee"] == own["payer"]))
    one, other = own["payer"], own["payee"]
    own["payer"], own["payee"] = np.where(turned, other, one), np.where(turned, one, other)
    for field, names in stated.items():
        differs = given(names) & (names != own[field])
        if field == "currency":
            differs &= filled(items.amount[positions]) & (own[field] != UNNAMED_CURRENCY)
        _contradict(claims, positions, differs, field, names, own[field])
    return pays


def _check_marks(reader: FieldReader, claims: Claims, positions: Indices) -> None:
    own = claims.batch.transactions.currency[positions]
    for marks in reader.marks.values():
        pairs = zip(own, marks, strict=True)
        differs = mapped(
            lambda p: p[1] and p[0] in ALL_CODES and p[0] not in meanings_of(p[1]), pairs
        )
        _contradict(claims, positions, filled(differs), "currency", marks, own)


def _contradict(
    claims: Claims, positions: Indices, rows: Mask, field: str, stated: Objects, own: Objects
) -> None:
    claims.violations += [
        f"{claims.batch.transactions.id[positions[row]]} has {field} {stated[row]} in the answer, "
        f"but {own[row] or 'none'} in the batch"
        for row in np.flatnonzero(rows).tolist()
    ]


def _same(stated: Objects, own: Objects) -> Mask:
    # Comparing a decimal with None is several times as slow as with another decimal.
    return np.equal(stated, own, out=np.zeros(len(own), dtype=bool), where=given(stated))


def _claim(
    reader: FieldReader,
    claims: Claims,
    positions: Indices,
    settles: Mask,
    sizes: dict[str, Objects],
) -> None:
    roles, items = reader.roles, claims.batch.transactions
    has_own = given(sizes["settled_amount"]) | given(sizes["settled_quantity"])
    in_full, moved = settles.copy(), []
    for field in ("amount", "quantity"):
        whole, instructed = items.arrays[field][positions], sizes[field]
        moved.append(np.where(has_own, sizes[f"settled_{field}"], instructed))
        in_full &= ~given(moved[-1]) | _same(moved[-1], whole)
        if has_own.any():
            agrees = ~given(instructed) | _same(instructed, whole) | _same(moved[-1], instructed)
            _contradict(claims, positions, has_own & ~agrees, field, instructed, whole)
    for at in roles.statuses:
        partly = roles.table.columns[at].where(lambda cell: word_of(cell) in PARTLY_SETTLED)
        failed = roles.table.columns[at].where(lambda cell: outcome_of(cell) is False)
        problem = "it is marked as settled in part, but no smaller amount or quantity is given"
        reader.reject(partly & in_full, "answer_id", problem)
        reader.reject(
            failed & in_full, "answer_id", "it is marked as not settled, but all of it moved"
        )
    for spare in roles.spare():
        is_own = spare.header not in items.details and hints.REMAINDERS(spare.header)
        if is_own and spare.content.is_numbers:
            left = in_full & spare.content.column.where(is_something)
            reader.reject(left, "answer_id", f"all of it settled, yet {spare.header!r} is not 0")
    rows, ids = np.flatnonzero(settles), items.id[positions]
    parts = {
        i: (moved[0][rows[i]], moved[1][rows[i]]) for i in np.flatnonzero(~in_full[rows]).tolist()
    }
    claims.add(lambda index: reader.place(rows[index], "answer_id"), positions[rows], parts)
    twice = ~settles & claims.answer.whole[positions]
    reader.reject(twice, "answer_id", lambda row: f"{ids[row]!r} is listed as settled too")
