"""Columns that may keep an instruction from settling, or its cash from moving."""

import re

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.columns import filled
from qiskit_mbo.settlement.files.cells.text import folded
from qiskit_mbo.settlement.files.cells.words import (
    AGAINST_PAYMENT,
    DOUBTFUL,
    FLAGS,
    OWN_FLAGS,
    STOPS,
    status_of,
    word_of,
)
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.content import is_something
from qiskit_mbo.settlement.files.columns.headers import words_in
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare, is_unknown

_CALLED_OFF = re.compile(
    r"\W*(cancell?ed|void|storniert|annul[eé]e?|cancelad[oa]|anulad[oa]|annullat[oa]|unmatched"
    r"|do not settle)\b(\W*$)?",
    re.IGNORECASE,
)
_STOPPING_FLAGS = {word for word, flag in (FLAGS | OWN_FLAGS["hold"]).items() if flag}
_REASON = hints.Hint("reason code grund motif motivo")
_WITH_PAYMENT = {"dwp", "rwp", "deliverywithpayment", "receivewithpayment"}


def judge_status(roles: Roles, spare: Spare) -> None:
    header, content = spare.header, spare.content
    is_status = hints.STATUS(header) or hints.MAYBE_STATUS(header)
    if hints.FREE_TEXT(header) and not is_status:
        return
    found = [status_of(cell) for cell in content.cells]
    stops = any(status in STOPS for status in found)
    qualifiers = [w for w in words_in(header) if not (hints.STATUS(w) or hints.MAYBE_STATUS(w))]
    is_ours = is_status and all(map(hints.ABOUT_THE_INSTRUCTION, qualifiers))
    says_nothing = not (is_status or hints.KIND(header)) and is_unknown(spare)
    # Under a header that says nothing, it takes words of two kinds to show a status.
    is_evident = says_nothing and stops and (len(set(found)) > 1 or "cancelled" in found)
    if None not in found and (is_ours or is_evident):
        roles.statuses.append(spare.at)
    elif stops and None not in found:
        roles.refuse(spare, "these words may keep rows from settling", "status")
    elif stops or any(len(word) < 25 and DOUBTFUL.search(word) for word in content.words):
        _refuse_unknown(roles, spare, found)
    elif is_ours and (hints.STATUS(header) or any(found)):
        if content.varies or len(roles.table) == 1:
            _refuse_unknown(roles, spare, found)
        else:
            roles.warn(spare, f"gives every row the unknown status {content}")


def _refuse_unknown(roles: Roles, spare: Spare, found: list[str | None]) -> None:
    word = spare.content.cells[found.index(None)] if None in found else ""
    roles.refuse(
        spare,
        f"it is not known whether a row marked {str(word)[:40]!r} may settle; the known statuses "
        "include pending, matched, unmatched, hold, cancelled and settled",
    )


def judge_remarks(roles: Roles, spare: Spare) -> None:
    """Free text passes, unless a cell is nothing but a word that calls its row off."""
    if not hints.FREE_TEXT(spare.header):
        return
    column = spare.content.column
    matches = column.map(lambda cell: isinstance(cell, str) and _CALLED_OFF.match(cell))
    if not (marked := filled(matches)).any():
        return
    found = list(matches[marked & ~_stopped(roles)])
    if bare := next((match[1] for match in found if match[2] is not None), None):
        roles.refuse(spare, f"a row is marked {bare!r}, which belongs in a column 'status'")
    elif found:
        roles.warn(spare, f"says {found[0].string[:60]!r}")


def judge_flags(roles: Roles, spare: Spare) -> None:
    header, content = spare.header, spare.content
    if hints.BARS(header) and content.says_something:
        is_mark = content.is_flags or (content.is_dates and not content.is_numbers)
        is_reason = _REASON(header) and not content.is_numbers
        if concerns_stopped_rows(roles, spare):
            roles.close(spare)
        elif is_mark or is_reason or DOUBTFUL.search(folded(header)):
            roles.refuse(
                spare, "it may keep rows from settling", "hold" if content.is_flags else None
            )
    elif hints.GATES(header) and content.is_flags and not hints.BARS(header):
        says_no = content.varies or not all(FLAGS[word] for word in content.words)
        if says_no and not (hints.PARTS(header) or hints.FREE_TEXT(header)):
            roles.refuse(spare, "it may keep rows from settling", "released")


def concerns_stopped_rows(roles: Roles, spare: Spare) -> bool:
    """Whether the column speaks only of rows that a status or a flag keeps out already."""
    return bool(_stopped(roles)[spare.content.column.where(is_something)].all())


def _stopped(roles: Roles) -> Mask:
    stopped = np.zeros(len(roles.table), dtype=bool)
    for at in [*roles.statuses, *([roles.fields["status"]] if "status" in roles else [])]:
        stopped |= roles.table.columns[at].where(lambda cell: status_of(cell) in STOPS)
    for field in roles.fields.keys() & {"hold", "cancelled"}:
        stopped |= roles[field].where(lambda cell: word_of(cell) in _STOPPING_FLAGS)
    return stopped


def judge_payment_type(roles: Roles, spare: Spare) -> None:
    """``FOP`` and ``DVP``: whether the cash of a row moves at all."""
    content = spare.content
    if not roles.has_values("security"):
        return
    free = {word for word in content.words if AGAINST_PAYMENT.get(word) is False}
    if content.words & _WITH_PAYMENT:
        roles.refuse(spare, "cash and securities that go the same way need a row each")
    elif not free or (hints.FREE_TEXT(spare.header) and free == {"free"}):
        return
    elif content.is_among(AGAINST_PAYMENT) and "payment_type" not in roles:
        roles.adopt("payment_type", [spare])
    else:
        roles.refuse(spare, "some rows look free of payment (FOP)", "payment_type")
