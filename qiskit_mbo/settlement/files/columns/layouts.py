"""Who pays and who is paid, in the three usual layouts of transactions."""

from collections.abc import Set

import numpy as np

from qiskit_mbo.settlement.files.cells.text import folded, text_of
from qiskit_mbo.settlement.files.cells.words import PAYS_CASH, PAYS_FOR_SECURITIES, SIGNS, word_of
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.headers import words_in
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare
from qiskit_mbo.settlement.files.columns.vocabularies import VAGUE_SIDES

_SIDES = PAYS_CASH.keys() | PAYS_FOR_SECURITIES.keys()
_THEIRS = hints.Hint("counterparty contra* their* broker agent custodian")
_SIGN = hints.Hint("sign vorzeichen signe signo")
_TRADING = hints.Hint("buy* sell* purchaser käufer verkäufer acheteur vendeur comprador vendedor")


def find_sides(roles: Roles, parties: Set[str]) -> None:
    """Leaves a ``payer`` with a ``payee`` or a ``deliverer``, or else the columns of a blotter."""
    for field in ("payer", "payee"):
        roles.adopt(field, list(roles.spare(field)))
    if "payer" not in roles or "payee" not in roles or is_vague(roles, "payee"):
        roles.adopt("deliverer", list(roles.spare("deliverer")))
    if "deliverer" in roles and "payee" in roles and is_vague(roles, "payee"):
        # What a deliverer's receiver gets is the securities, so it is the one that pays.
        receiver = roles.fields.pop("payee")
        if "payer" not in roles or is_vague(roles, "payer"):
            roles.fields["payer"] = receiver
    if roles.fields.keys() & {"payer", "payee", "deliverer"} and not roles.is_chosen("side"):
        roles.require("payer", *["payee"] * ("deliverer" not in roles))
        for spare in roles.spare("deliverer") if "payee" in roles else ():
            if spare.content.names(parties) and spare.content.differs_from(roles["payee"]):
                roles.refuse(spare, "another party than the one that is paid would deliver")
        return
    for field in ("account", "counterparty"):
        named = list(roles.spare(field))
        roles.adopt(field, [spare for spare in named if spare.content.names(parties)] or named)
    holders = [spare for spare in roles.spare() if spare.content.names(parties)]
    if "counterparty" in roles and len(holders) == 1 and not _THEIRS(holders[0].header):
        roles.adopt("account", holders)
    sides = [s for s in roles.spare() if s.field == "side" or not hints.FREE_TEXT(s.header)]
    sides = [spare for spare in sides if not _THEIRS(spare.header)]
    known = [s for s in sides if 2 * len(s.content.words & _SIDES) >= len(s.content.words)]
    roles.adopt("side", known or list(roles.spare("side")))
    if "counterparty" in roles:
        roles.require("account", "side")
    else:
        roles.require("payer", "payee")


def party_fields(roles: Roles) -> list[str]:
    if "side" in roles:
        return ["account", "counterparty"]
    return ["payer", "payee" if "payee" in roles else "deliverer"]


def names_traders(roles: Roles) -> bool:
    """Whether the headers of the parties speak of trading, and not of paying."""
    if "side" in roles:
        return not roles.content("side").words.isdisjoint(("buy", "sell", "b", "s"))
    return "deliverer" in roles or _TRADING(roles["payer"].header)


def check_direction(roles: Roles) -> None:
    """Refuse "sender" and "receiver" beside securities, where each side sends something."""
    sides = ("payer", "payee")
    if roles.has_values("security") and all(s in roles and is_vague(roles, s) for s in sides):
        first, second = (roles[side].header for side in sides)
        roles.faults.error(
            roles.table.name,
            f"{first!r} is ambiguous in a file with securities: it could send the cash or the "
            f"securities. If it sends the cash, give the column mapping payer={first} (--column); "
            f"if the securities, payee={first} and payer={second}",
        )


def judge_side(roles: Roles, spare: Spare) -> None:
    """A side beside a payer and a payee may turn some rows round, or be one party's own view."""
    content = spare.content
    if _SIGN(spare.header) and any(SIGNS.get(word_of(c)) == -1 for c in content.column.cells):
        roles.refuse(spare, "a sign beside a payer and a payee may turn rows round")
        return
    if hints.FREE_TEXT(spare.header) or not content.is_among(_SIDES):
        return
    if spare.field != "side" and all(len(word) == 1 for word in content.words):
        return
    pays = spare.content.column.map(
        lambda cell: (PAYS_FOR_SECURITIES | PAYS_CASH).get(word_of(cell))
    )
    outgoing, incoming = (np.equal(pays, way) for way in (True, False))
    if outgoing.any() and incoming.any() and not ("side" in roles or names_traders(roles)):
        one, other = (roles[field].map(text_of) for field in party_fields(roles))
        views = ({*a[outgoing], *b[incoming]} for a, b in ((one, other), (other, one)))
        if all(len(view) > 1 for view in views):
            problem = "a direction beside a payer and a payee may turn rows round"
            roles.refuse(spare, f"{problem}. For a blotter, map account, counterparty and side")
    roles.close(spare)


def is_vague(roles: Roles, field: str) -> bool:
    header = roles[field].header
    spelled = "".join(word for word in words_in(header) if word not in ("code", "no", "number"))
    is_told = roles.is_chosen("payer") or roles.is_chosen("payee")
    return not is_told and not VAGUE_SIDES.isdisjoint((folded(header), spelled))
