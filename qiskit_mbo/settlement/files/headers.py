"""Which column holds which field."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files.tables import Cell, Table

REASON_COLUMN = "blocked_by"

_SENDERS = "sender from originator source sendingbank sendingparty"
_RECEIVERS = "receiver recipient to destination receivingbank receivingparty"
_CURRENCIES = "ccy curr cur currencycode settlementcurrency"
_SECURITIES = "isin securityid securitycode cusip sedol | instrument instrumentid | ticker symbol"
_PARTY_SUFFIXES = ("", "id", "account", "accountid", "bank", "bic", "party", "name")

_LOOKS_LIKE_A_RULE = re.compile(
    "hold(?!er|ing)|partial|priorit|urgen|after|depend|link|group|allornone|limit|collateral|haircut"
    "|facilit|pool|credit|overdraft|blocked|frozen|freeze|reserve|minimum|minbal|pledge|earmark"
    "|weight|cancel|status|direction|^side$|buysell|currenc|ccy|factor|rate$|deadline|cutoff"
)
_UNIT = re.compile(rf"(.+?)[\s_]*[(\[]?(?:\bin )?(?<![A-Za-z])({CURRENCY_MARK}|%)[)\]]?", re.DOTALL)


def _sides(names: str) -> str:
    return " ".join(name + suffix for name in names.split() for suffix in _PARTY_SUFFIXES)


def simplified(header: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def split_unit(header: str) -> tuple[str, str | None]:
    """Part a header such as ``Amount (EUR)`` into its name and its unit."""
    match = _UNIT.fullmatch(header) if len(header) < 100 else None
    return (match[1], match[2]) if match else (header, None)


@dataclass(frozen=True)
class Vocabulary:
    """The fields of a kind of table, with their other names: the likelier before each ``|``."""

    aliases: dict[str, str]
    required: tuple[str, ...]

    @cached_property
    def meanings(self) -> dict[str, tuple[str, int]]:
        meanings = {simplified(field): (field, 0) for field in self.aliases}
        for field, aliases in self.aliases.items():
            for rank, names in enumerate(aliases.split("|"), start=1):
                for name in names.split():
                    meanings.setdefault(name, (field, rank))
        return meanings

    def meaning(self, header: str, chosen: Mapping[str, str]) -> tuple[str, int] | None:
        """The field that a header names, and how sure that is: the lower, the surer."""
        name = simplified(header)
        for field, wanted in chosen.items():
            if field in self.aliases and (simplified(wanted) or wanted) == (name or header):
                return field, -1
        return self.meanings.get(name) or self.meanings.get(simplified(split_unit(header)[0]))

    def score(self, cells: Sequence[Cell], chosen: Mapping[str, str]) -> int:
        found = (self.meaning(cell.strip(), chosen) for cell in cells if isinstance(cell, str))
        ranks = dict(sorted((meaning for meaning in found if meaning), reverse=True))
        # Required fields count extra, the more so by their usual names: the "id" and "amount" of
        # a table of transactions could otherwise pass for a party and a balance.
        return len(ranks) + sum(3 if ranks[f] < 2 else 1 for f in self.required if f in ranks)


_IDS = "transactionid txid txnid | tradeid paymentid instructionid | reference ref | tradereference"
_IDS += " transactionreference traderef | uetr | transaction"

TRANSACTIONS = Vocabulary(
    {
        "id": _IDS,
        "payer": f"{_sides('payer buyer debtor')} purchaser debitaccount | {_sides(_SENDERS)}",
        "payee": f"{_sides('payee seller creditor beneficiary')} creditaccount"
        f"| {_sides(_RECEIVERS)}",
        "amount": "settlementamount cashamount paymentamount netamount consideration amt"
        "| value cash total sum totalamount",
        "currency": _CURRENCIES,
        "security": f"{_SECURITIES} | asset",
        "quantity": "qty units shares | nominal facevalue volume",
        "price": "unitprice tradeprice",
        "weight": "",
        "priority": "priorityclass prio",
        "after": "dependson settleafter",
        "group": "groupid allornonegroup",
        "hold": "onhold held",
        "partial": "allowpartial partialallowed partialsettlement",
    },
    required=("payer", "payee"),
)
ACCOUNTS = Vocabulary(
    {
        "party": "partyid participant participantid bank bankid member bic counterparty"
        "| account accountid accountnumber | id | owner holder accountholder partyname | name",
        "asset": f"assetid currency security {_CURRENCIES} {_SECURITIES}",
        "balance": "openingbalance startingbalance initialbalance opening"
        "| position holding holdings amount quantity closingbalance",
        "credit_limit": "overdraftlimit overdraft creditline",
        "facility": "facilityid pool",
        "exchange_factor": "factor",
        "pool_limit": "facilitylimit",
        "haircut": "",
    },
    required=("party", "balance"),
)
ANSWERS = Vocabulary(
    {
        "id": _IDS,
        "amount": "settledamount",
        "quantity": "settledquantity qty",
        "settled": "status settle settles",
    },
    required=("id",),
)


def checked_choices(columns: Mapping[str, str]) -> dict[str, str]:
    """The user's own names for columns, by field."""
    fields = {simplified(field): field for field in [*TRANSACTIONS.aliases, *ACCOUNTS.aliases]}
    if unknown := [name for name in columns if simplified(name) not in fields]:
        raise InputError(
            f"a column is mapped as field=header, and there is no field {some(unknown)}. "
            f"The fields are {', '.join(fields.values())}"
        )
    return {fields[simplified(name)]: str(header).strip() for name, header in columns.items()}


def find_columns(
    table: Table, vocabulary: Vocabulary, chosen: Mapping[str, str], faults: Faults
) -> dict[str, int]:
    """The position of each field that the table has."""
    candidates: dict[str, list[tuple[int, int]]] = {}
    for column, header in enumerate(table.header):
        if meaning := vocabulary.meaning(header, chosen):
            candidates.setdefault(meaning[0], []).append((meaning[1], column))
    found = {}
    for field, ranked in candidates.items():
        rank, found[field] = min(ranked)
        rivals = [repr(table.header[column]) for other, column in ranked if other == rank]
        if len(rivals) > 1:
            faults.error(
                table.name,
                f"columns {some(rivals)} could each be the {field}; "
                f"rename one, or choose with the column mapping {field}=HEADER (--column)",
            )
    for field in vocabulary.required:
        if field not in found:
            faults.error(table.name, missing_column(table, field))
    return found


def missing_column(table: Table, field: str) -> str:
    return (
        f"no {field} column among {some([repr(name) for name in table.header], 12)}; "
        f"name one {field!r}, or give the column mapping {field}=HEADER (--column)"
    )


def check_direction(
    table: Table, found: Mapping[str, int], chosen: Mapping[str, str], faults: Faults
) -> None:
    """Refuse "sender" and "receiver" beside securities, where each side sends something."""
    vague = set(_sides(f"{_SENDERS} {_RECEIVERS}").split())
    sides = [table.header[found[field]] for field in ("payer", "payee")]
    if all(simplified(side) in vague for side in sides) and not any(
        (TRANSACTIONS.meaning(side, chosen) or ("", 0))[1] < 0 for side in sides
    ):
        first, second = sides
        faults.error(
            table.name,
            f"{first!r} is ambiguous in a file with securities: it could send the cash or the "
            f"securities. If it sends the cash, give the column mapping payer={first} (--column); "
            f"if the securities, payee={first} and payer={second}",
        )


def warn_of_unused(
    table: Table, vocabulary: Vocabulary, found: Mapping[str, int], faults: Faults
) -> None:
    """Point out each filled column that may have been meant to change the answer."""
    fields = [simplified(field) for field in vocabulary.aliases if len(field) > 3]
    for column, header in enumerate(table.header):
        if column in found.values() or header == REASON_COLUMN:
            continue
        name = simplified(header)
        field = (vocabulary.meaning(header, {}) or ("", 0))[0]
        rival = field in ("amount", "balance", "asset", "quantity")
        misspelled = not field and difflib.get_close_matches(name, fields, 1, 0.8)
        suspect = rival or misspelled or _LOOKS_LIKE_A_RULE.search(name)
        if suspect and any(cells[column] != "" for _, cells in table.rows):
            faults.warn(
                f"{table.name}: column {printable(header, 60)!r} looks like a rule but is not "
                "used. If it is one, rename it or give a column mapping (--column)."
            )
