"""The commands on settlement batches."""

from argparse import Namespace
from functools import partial
from typing import Any

from qiskit_mbo._text import counted
from qiskit_mbo.algorithms import DecompositionOptimizer, SlackCyclingOptimizer
from qiskit_mbo.cli.comparing import show_answer
from qiskit_mbo.cli.dry_run import dry_run
from qiskit_mbo.cli.pictures import Pictures, check_plot_path, save_pictures, search_pictures
from qiskit_mbo.cli.progress import progress
from qiskit_mbo.cli.reports import check_reports, stream_json, write_reports
from qiskit_mbo.cli.searches import search_dict, search_text
from qiskit_mbo.cli.solvers import check_flags, solver
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note, show, show_json
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement import (
    PAPER_CASES,
    SettlementReport,
    TransactionSettlement,
    generate_batch,
    paper_case,
)
from qiskit_mbo.settlement.files.tables.sources import sheets_among

_STORIES = {
    "dvp": "delivery versus payment, where the first trade would block the other two",
    "facility": "the same trades, paid for on credit against collateral",
    "payments": "seven payments in gridlock",
}


def settle(arguments: Namespace) -> int:
    check_flags(arguments)
    check_plot_path(arguments.plot, [*arguments.transactions, arguments.accounts])
    check_reports(arguments.report, [*arguments.transactions, arguments.accounts])
    batch = read_batch(arguments)
    if arguments.dry_run:
        return dry_run(arguments, batch.solve)
    if arguments.out is not None:
        batch.check_output(arguments.out)
    with solver(
        arguments, f"Settling {counted(len(batch._batch.transactions), 'transaction')}"
    ) as optimizer:
        report = batch.solve(optimizer)

    def write() -> None:
        if arguments.out is not None:
            note("Wrote " + ", ".join(map(str, batch.write_output(report, arguments.out).values())))
        write_reports(arguments.report, report)

    show_answer(
        arguments,
        partial(_as_dict, report),
        partial(_as_text, report, arguments.all_rows),
        lambda seconds: batch.compare(report, time_limit=seconds),
        first=write,
    )
    _plot(arguments, batch, report)
    return _exit_status(report)


def verify(arguments: Namespace) -> int:
    files = [*arguments.transactions, arguments.accounts]
    check_reports(arguments.report, [*files, arguments.answer])
    own = sheets_among(arguments.sheet, [arguments.answer])
    shared = sheets_among(own, files)
    batch = read_batch(arguments, [s for s in arguments.sheet if s in shared or s not in own])
    report = batch.verify(
        arguments.answer,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        columns=_mapping("--column", arguments.column),
        ignore_columns=arguments.ignore_column,
        sheet=own,
    )
    for warning in report.warnings[len(batch.warnings) :]:
        note(f"warning: {warning}")
    try:
        write_reports(arguments.report, report)
    finally:
        stream_json(report) if arguments.json else show(_as_text(report, arguments.all_rows))
    return _exit_status(report)


def generate(arguments: Namespace) -> int:
    batch = generate_batch(
        arguments.size,
        seed=arguments.seed,
        rules=arguments.rules,
        liquidity=arguments.liquidity,
        date=arguments.date,
    )
    show("\n".join(map(str, batch.to_files(arguments.out, overwrite=arguments.overwrite).values())))
    return EXIT_ANSWER


def demo(arguments: Namespace) -> int:
    check_plot_path(arguments.plot)
    inner = SlackCyclingOptimizer(
        backend=arguments.backend, mitigate_readout=arguments.mitigate_readout
    )
    reports = {}
    for case in PAPER_CASES:
        batch = paper_case(case)
        with progress(f"Settling {case}", None, quiet=arguments.quiet) as callback:
            optimizer = DecompositionOptimizer(inner, seed=arguments.seed, callback=callback)
            reports[case] = report = batch.solve(optimizer)
        if not arguments.json:
            title = f"{case}: {_STORIES[case]}"
            show(f"{title}\n{'=' * len(title)}", f"{_as_text(report)}\n{_favourite(report)}\n")
        _plot(arguments, batch, report, case)
    if arguments.json:
        show_json({case: _as_dict(report) for case, report in reports.items()})
    return EXIT_ANSWER


def _favourite(report: SettlementReport) -> str:
    result: Any = report.result
    if result.circuit is None:
        return ""
    sample = max(result.samples, key=lambda sample: sample.probability)
    bits = "".join(str(round(x)) for x in sample.x[: len(report.settled) + len(report.unsettled)])
    return f"  The final circuit's most probable state is {bits}, at {sample.probability:.0%}."


def read_batch(arguments: Namespace, sheets: list[str] | None = None) -> TransactionSettlement:
    batch = TransactionSettlement.from_files(
        arguments.transactions,
        arguments.accounts,
        arguments.objective,
        rates=_mapping("--rate", arguments.rate),
        blend=arguments.blend,
        currency=arguments.currency,
        columns=_mapping("--column", arguments.column),
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        ignore_columns=arguments.ignore_column,
        sheet=arguments.sheet if sheets is None else sheets,
        date_order=arguments.date_order,
        date=arguments.date,
        oldest_first=arguments.oldest_first,
        highest_priority=arguments.highest_priority,
    )
    for warning in batch.warnings:
        note(f"warning: {warning}")
    return batch


def _mapping(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for name, value in pairs:
        if mapping.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name!r} twice: {mapping[name]!r} and {value!r}.")
    return mapping


def _as_text(report: SettlementReport, all_rows: bool = False) -> str:
    count = len(report.results)
    searches = (
        f"Search{f' {number} of {count}' if count > 1 else ''}\n{search_text(result)}"
        for number, result in enumerate(report.results, start=1)
    )
    return "\n\n".join([report.to_text(None) if all_rows else report.to_text(), *searches])


def _as_dict(report: SettlementReport) -> dict[str, Any]:
    return report.to_dict() | {"searches": [search_dict(result) for result in report.results]}


def _plot(
    arguments: Namespace, batch: TransactionSettlement, report: SettlementReport, case: str = ""
) -> None:
    if arguments.plot is not None:
        pictures: Pictures = {
            "batch": partial(batch.draw, report),
            **search_pictures(report.result),
        }
        save_pictures(arguments.plot, pictures, case)


def _exit_status(report: SettlementReport) -> int:
    return EXIT_ANSWER if report.feasible else EXIT_NO_ANSWER
