"""Drafting a mapping: the guess about each file, written as commented TOML."""

import json
import re
from collections.abc import Iterator, Sequence

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import Faults, printable
from qiskit_mbo.settlement.files import carried, reading, words
from qiskit_mbo.settlement.files.cells import Cell
from qiskit_mbo.settlement.files.fields import FieldReader
from qiskit_mbo.settlement.files.guessing.guess import HARMLESS, Guess
from qiskit_mbo.settlement.files.headers import ACCOUNTS, TRANSACTIONS
from qiskit_mbo.settlement.files.mapping import IGNORE, UNEXPLAINED, ColumnRule, ReadingOptions
from qiskit_mbo.settlement.files.tables import Column

_PREFACE = f"""\
# How to read these files. Check it, save it, and give it as --mapping.
# A column is a field, or "{IGNORE}". One with unsure = true is refused until you have checked its
# entry and deleted that key. An entry in braces may also have:
#   codes = {{ S1 = "pending", S9 = "cancelled" }}   what each cell means; another one is refused
#   scale = 1000, or 0.01 for pence                a factor for its numbers
#   negate = true                                  yes is no, or the sign is the other
#   keep = ["LIVE"], drop = ["TEST"]               which rows are read
# Beside decimal, a source may have same_trade = ["Match Ref"] and constants = {{ currency = "EUR" }}.
# The statuses are pending, matched, unmatched, hold, cancelled and settled."""
_STATUS_NAMES = {"waiting": "pending", "sound": "matched"}


@exactly
def draft(paths: Sequence[FilePath], options: ReadingOptions) -> str:
    """A mapping for files of transactions and accounts, in any order."""
    faults, guesses = Faults(limit=None), list[Guess]()
    for path in paths:
        found, errors = list[Guess](), list[InputError]()
        for vocabulary in (TRANSACTIONS, ACCOUNTS):
            try:
                tables = reading.open_tables(path, vocabulary, options, faults)
                found += [
                    reading.GUESSES[vocabulary](t, vocabulary, options, faults) for t in tables
                ]
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        kinds = [(g, options.finder(g.vocabulary).kind(g.table.header)) for g in found]
        known = [guess for guess, kind in kinds if kind == guess.vocabulary.kind]
        if len({(g.table.name, *g.table.header) for g in known}) < len(
            {g.vocabulary for g in known}
        ):
            known = known[:1]
        # Failing all else, the last of several files holds the accounts, as in the other commands.
        guesses += known or [found[-1 if path == paths[-1] and len(paths) > 1 else 0]]
    reading.complete_rules(
        *([g for g in guesses if g.vocabulary is v] for v in (TRANSACTIONS, ACCOUNTS))
    )
    alike: dict[tuple[str, ...], list[Guess]] = {}
    for guess in guesses:
        if not carried.is_ours(guess.table):
            alike.setdefault((guess.vocabulary.kind, *guess.table.header), []).append(guess)
    if not alike:
        raise InputError("these files were written by qiskit-mbo, and need no mapping")
    parts = ["\n".join(_source(own, number)) for number, own in enumerate(alike.values(), start=1)]
    return "\n\n".join([_PREFACE, *parts]) + "\n"


def _source(alike: list[Guess], number: int) -> Iterator[str]:
    guess, table, reader = alike[0], alike[0].table, FieldReader(alike[0])
    name = f"{guess.vocabulary.kind}.source{number}"
    yield _comment(
        f"Drafted from {table.name}. The fields are {', '.join(guess.vocabulary.fields)}."
    )
    for error in guess.faults.errors:
        if error.startswith(f"{table.name}: no "):
            yield _comment(f"TO DO: it has {error[len(table.name) + 2 :].split(' among ')[0]}.")
    yield f"[{name}]"
    orders = reader.date_reader.orders if "date" in guess else []
    settings = {
        "files": table.path and table.code_page and re.sub(r"[\d[\]]+", "*", table.path.name),
        "sheet": [own.table.sheet for own in alike if own.table.sheet and guess.options.sheet],
        "encoding": table.code_page,
        "decimal": reader.number_reader.mark,
        "date_order": orders[0] if len(orders) == 1 else None,
        "same_trade": [column.label for column in guess.same_trade],
    }
    yield from (f"{key} = {_toml(value)}" for key, value in settings.items() if value)
    yield f"\n[{name}.columns]"
    # Where several columns share a field, their order counts.
    columns = dict.fromkeys([*guess.rules, *(c for c in table.columns if c.header or c.sample)])
    entries = [
        _entry([(own, own.table.columns[table.columns.index(c)]) for own in alike]) for c in columns
    ]
    yield from (text for _, text in sorted(entries, key=lambda entry: entry[0]))


def _entry(alike: list[tuple[Guess, Column]]) -> tuple[int, str]:
    """A column's place among the others, the doubtful first, and its lines."""
    guess, column = max(
        alike,
        key=lambda pair: (
            pair[0].doubts.get(pair[1], HARMLESS).refuses,
            pair[0].field_of(pair[1]) != IGNORE,
        ),
    )
    rule, doubt = guess.rules.get(column, ColumnRule()), guess.doubts.get(column, HARMLESS)
    field = rule.field if rule.field != IGNORE or not doubt.refuses else doubt.field or IGNORE
    if (
        doubt.refuses
        and field == IGNORE
        and guess.vocabulary is TRANSACTIONS
        and column.says("status", "maybe_status")
    ):
        field = "status"
    texts = dict.fromkeys(text for _, own in alike for text in own.texts)
    codes = (
        {text: _meaning(field, text) for text in texts}
        if field in ("status", "side", "sign")
        else {}
    )
    entry = {
        "field": field,
        "codes": codes,
        "scale": rule.scale != 1 and float(rule.scale),
        "negate": rule.negate,
        "unsure": doubt.refuses,
    }
    entry = {key: value for key, value in entry.items() if value}
    line = f"{_toml(column.label)} = {_toml(entry if len(entry) > 1 else field)}  {_comment(str(column) or 'blank')}"
    if not doubt.problem:
        return 2, line
    heading = "CHECK" if doubt.refuses else "Note"
    return int(
        not doubt.refuses
    ), f"{_comment(f'{heading} {column.label!r}: {doubt.problem}.')}\n{line}"


def _meaning(field: str, cell: Cell) -> str:
    word = words.word_of(cell)
    if field == "status":
        status = words.status_of(cell) or UNEXPLAINED
        return _STATUS_NAMES.get(status, status)
    if field == "sign":
        return {1: "long", -1: "short"}.get(words.SIGNS.get(word, 0), UNEXPLAINED)
    # Some words mean one thing in a trade and another in a payment, or free of payment too.
    ways = {known.get(word) for known in (words.PAYS_FOR_SECURITIES, words.PAYS_CASH)} - {None}
    if len(ways) > 1 or word in words.AGAINST_PAYMENT:
        return word
    return ("buy" if ways.pop() else "sell") if ways else UNEXPLAINED


def _toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{k if re.fullmatch('[a-z_]+', k) else _toml(k)} = {_toml(v)}"
            for k, v in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)


def _comment(text: str) -> str:
    return f"# {printable(text, 400)}"
