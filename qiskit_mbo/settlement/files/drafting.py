"""Drafting a mapping: the guess about each file, written as commented TOML."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence

from qiskit_mbo._input_error import Faults, InputError
from qiskit_mbo._text import printable
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.files import reading, words
from qiskit_mbo.settlement.files.cells import Cell
from qiskit_mbo.settlement.files.guessing import HARMLESS, AccountGuess, Guess
from qiskit_mbo.settlement.files.guessing_transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import IGNORE, UNEXPLAINED, ColumnRule, ReadingOptions
from qiskit_mbo.settlement.files.records import FieldReader

_PREFACE = f"""\
# How to read these files. Check it, save it, and give it as --mapping.
# A column is a field, or "{IGNORE}". One with unsure = true is refused until you have checked its
# entry and deleted that key. An entry in braces may also have:
#   codes = {{ S1 = "pending", S9 = "cancelled" }}   what each cell means; another one is refused
#   scale = 1000, or 0.01 for pence                a factor for its numbers
#   negate = true                                  yes is no, or the sign is the other
#   keep = ["LIVE"], drop = ["TEST"]               which rows are read
# A source may also have same_trade = ["Match Ref"] and constants = {{ currency = "EUR" }}.
# The statuses are pending, matched, unmatched, hold, cancelled and settled."""
_STATUS_NAMES = {"waiting": "pending", "sound": "matched"}


@exactly
def draft(paths: Sequence[FilePath], options: ReadingOptions) -> str:
    """A mapping for files of transactions and accounts, in any order."""
    faults, guesses = Faults(limit=None), list[Guess]()
    for path in paths:
        guesses += _guesses(path, options, faults, is_last=path == paths[-1] and len(paths) > 1)
    trades = [guess for guess in guesses if isinstance(guess, TransactionGuess)]
    reading.complete_rules(trades, [guess for guess in guesses if guess not in trades])
    alike: dict[tuple[str, ...], list[Guess]] = {}
    for guess in guesses:
        if not guess.table.is_ours:
            alike.setdefault((guess.vocabulary.kind, *guess.table.header), []).append(guess)
    if not alike:
        raise InputError("these files were written by qiskit-mbo, and need no mapping")
    parts = ["\n".join(_source(own, number)) for number, own in enumerate(alike.values(), start=1)]
    return "\n\n".join([_PREFACE, *parts]) + "\n"


def _guesses(path: FilePath, options: ReadingOptions, faults: Faults, is_last: bool) -> list[Guess]:
    found, errors = list[Guess](), list[InputError]()
    # If its headers do not say, the last of several files holds accounts, as in other commands.
    for kind in (AccountGuess, TransactionGuess) if is_last else (TransactionGuess, AccountGuess):
        try:
            tables = reading.open_tables(path, kind.vocabulary, options, faults)
            found += [kind(table, options) for table in tables]
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if several := [error for error in errors if "--sheet" in str(error)]:
        raise several[0]
    kinds = {guess: options.finder(words.TRANSACTIONS).kind(guess.table.header) for guess in found}
    known = [guess for guess in found if kinds[guess] == guess.vocabulary.kind]
    held = [g for g in found if g.spare("balance") and not any(f.spare("amount") for f in found)]
    return known or held or found[:1]


def _source(alike: list[Guess], number: int) -> Iterator[str]:
    guess, table, reader = alike[0], alike[0].table, FieldReader(alike[0])
    name, fields = f"{guess.vocabulary.kind}.source{number}", ", ".join(guess.vocabulary.fields)
    yield _comment(f"Drafted from {table.name}. The fields are {fields}.")
    for error in guess.faults.errors:
        if missing := re.match(rf"{re.escape(table.name)}: no (\w+) column", error):
            yield _comment(f"CHECK which column is the {missing[1]}: none was found.")
    orders = reader.date_orders() if "date" in guess else []
    settings = {
        "files": table.path and table.code_page and re.sub(r"[\d[\]]+", "*", table.path.name),
        "sheet": [own.table.sheet for own in alike if own.table.sheet and guess.options.sheet],
        "encoding": table.code_page,
        "decimal": reader.decimal_mark[0],
        "date_order": orders[0] if len(orders) == 1 else None,
        "same_trade": [column.label for column in guess.same_trade],
    }
    yield f"[{name}]"
    yield from (f"{key} = {_toml(value)}" for key, value in settings.items() if value)
    yield f"\n[{name}.columns]"
    # Where several columns share a field, their order counts.
    columns = dict.fromkeys([*guess.rules, *(c for c in table.columns if c.header or c.sample)])
    entries = [_entry(alike, table.columns.index(column)) for column in columns]
    yield from (text for _, text in sorted(entries, key=lambda entry: entry[0]))


def _entry(alike: list[Guess], at: int) -> tuple[int, str]:
    """A column's place among the others, the doubtful first, and its lines."""
    columns = {guess: guess.table.columns[at] for guess in alike}
    doubts = {guess: guess.doubts.get(column, HARMLESS) for guess, column in columns.items()}
    guess = max(alike, key=lambda own: (doubts[own].refuses, columns[own] in own.rules))
    column, doubt = columns[guess], doubts[guess]
    rule = guess.rules.get(column, ColumnRule())
    field = doubt.field if doubt.refuses and doubt.field else rule.field
    if doubt.refuses and field == IGNORE and "a row marked" in doubt.problem:
        field = "status"
    texts = (text for own in columns.values() for text in own.texts)
    codes = {text: _meaning(field, text) for text in texts if field in ("status", "side", "sign")}
    scale = rule.scale != 1 and float(rule.scale)
    keys = {"codes": codes, "scale": scale, "negate": rule.negate, "unsure": doubt.refuses}
    keys = {key: value for key, value in keys.items() if value}
    value = _toml({"field": field, **keys} if keys else field)
    line = f"{_toml(column.label)} = {value}  {_comment(str(column) or 'blank')}"
    if not doubt.problem:
        return 2, line
    heading = _comment(f"{'CHECK' if doubt.refuses else 'Note'} {column.label!r}: {doubt.problem}.")
    return int(not doubt.refuses), f"{heading}\n{line}"


def _meaning(field: str, cell: Cell) -> str:
    word = words.word_of(cell)
    if field == "status":
        status = words.status_of(cell) or UNEXPLAINED
        return _STATUS_NAMES.get(status, status)
    if field == "sign":
        return {1: "long", -1: "short"}.get(words.SIGNS.get(word, 0), UNEXPLAINED)
    # Some words mean one thing in a trade and another in a payment, or free of payment too.
    ways = {known.get(word) for known in (words.PAYS_FOR_SECURITIES, words.PAYS_CASH)} - {None}
    if len(ways) > 1 or word in words.FREE_OF_PAYMENT:
        return word
    return ("buy" if ways.pop() else "sell") if ways else UNEXPLAINED


def _toml(value: object) -> str:
    if isinstance(value, dict):
        keys = {key: key if re.fullmatch("[a-z_]+", key) else _toml(key) for key in value}
        return "{ " + ", ".join(f"{keys[key]} = {_toml(value[key])}" for key in value) + " }"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)


def _comment(text: str) -> str:
    return textwrap.fill(printable(text, 600), 100, initial_indent="# ", subsequent_indent="# ")
