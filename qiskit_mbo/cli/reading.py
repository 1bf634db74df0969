"""The commands that only read batches. They do not import Qiskit, which takes seconds."""

import sys
from argparse import Namespace
from dataclasses import replace

from qiskit_mbo._input_error import InputError
from qiskit_mbo._text import counted
from qiskit_mbo._writing import refusal, write_file
from qiskit_mbo.cli.reports import check_reports, stream_json, write_reports
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note, show
from qiskit_mbo.settlement.batch.batch import Batch, Day
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.files.answers import verified
from qiskit_mbo.settlement.files.cells import folded
from qiskit_mbo.settlement.files.drafting import draft
from qiskit_mbo.settlement.files.mapping import ReadingOptions
from qiskit_mbo.settlement.files.reading import read_files
from qiskit_mbo.settlement.files.sources import sheet_names


def verify(arguments: Namespace) -> int:
    files = [*arguments.transactions, arguments.accounts]
    check_reports(arguments.report, [*files, arguments.answer])
    options = reading_options(arguments)
    # A sheet that only the answer has is not looked for in the batch's files.
    in_answer = sheet_names([arguments.answer]) if options.sheet else {}
    own = [sheet for sheet in options.sheet if folded(sheet) in in_answer]
    in_files = sheet_names(files) if own else {}
    others = [sheet for sheet in options.sheet if folded(sheet) in in_files or sheet not in own]
    batch, objective = read(arguments, replace(options, sheet=others))
    report = verified(arguments.answer, batch, objective, replace(options, sheet=own, day=Day()))
    for warning in report.warnings[len(batch.warnings) :]:
        note(f"warning: {warning}")
    try:
        write_reports(arguments.report, report)
    finally:
        if arguments.json:
            stream_json(report)
        else:
            show(report.to_text(None) if arguments.all_rows else report.to_text())
    return EXIT_ANSWER if report.feasible else EXIT_NO_ANSWER


def draft_mapping(arguments: Namespace) -> int:
    if arguments.out is not None and arguments.out.exists():
        raise refusal(arguments.out, "it exists already; choose another name")
    text = draft(arguments.files, reading_options(arguments))
    if arguments.out is None:
        # TOML is UTF-8, whatever the terminal's encoding.
        sys.stdout.buffer.write(text.encode())
    else:
        write_file(arguments.out, text.encode(), [])
        note(f"Wrote {arguments.out}")
    if unsure := text.count("\n# CHECK "):
        note(f"The draft is unsure of {counted(unsure, 'column')}, marked CHECK.")
    return EXIT_ANSWER


def reading_options(arguments: Namespace) -> ReadingOptions:
    decimal, encoding, order = arguments.decimal, arguments.encoding, arguments.date_order
    options = ReadingOptions(decimal, encoding, order, arguments.currency)
    columns, saved = _pairs("--column", arguments.column), getattr(arguments, "mapping", None)
    return options.naming(columns, arguments.ignore_column, arguments.sheet, saved)


def read(arguments: Namespace, options: ReadingOptions) -> tuple[Batch, Objective]:
    day = Day.of(arguments.date, arguments.oldest_first, arguments.highest_priority)
    options = replace(options, day=day, update_carried=arguments.update_carried)
    rates = _pairs("--rate", arguments.rate)
    batch = read_files(arguments.transactions, arguments.accounts, options)
    for warning in batch.warnings:
        note(f"warning: {warning}")
    return batch, Objective(batch, arguments.objective, rates, arguments.blend)


def _pairs(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name!r} twice: {values[name]!r} and {value!r}.")
    return values
