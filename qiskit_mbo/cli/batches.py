"""The commands on settlement batches."""

from argparse import Namespace
from functools import partial
from typing import cast

from qiskit_mbo._text import counted
from qiskit_mbo.algorithms import DecompositionOptimizer, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.cli import reading
from qiskit_mbo.cli.answers import Result, progress, search_dict, search_text, show_answer
from qiskit_mbo.cli.dry_run import dry_run
from qiskit_mbo.cli.reports import (
    Pictures,
    check_plot_path,
    check_reports,
    save_pictures,
    search_pictures,
    write_reports,
)
from qiskit_mbo.cli.solvers import check_flags, solver
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note, show, show_json
from qiskit_mbo.settlement import (
    PAPER_CASES,
    SettlementReport,
    TransactionSettlement,
    generate_batch,
    paper_case,
)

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
    return EXIT_ANSWER if report.feasible else EXIT_NO_ANSWER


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
    result = report.result
    if not isinstance(result, MixedBinaryResult) or result.circuit is None:
        return ""
    sample = max(result.samples, key=lambda sample: sample.probability)
    bits = "".join(str(round(x)) for x in sample.x[: len(report.settled) + len(report.unsettled)])
    return f"  The final circuit's most probable state is {bits}, at {sample.probability:.0%}."


def read_batch(arguments: Namespace) -> TransactionSettlement:
    return TransactionSettlement._of(*reading.read(arguments, reading.reading_options(arguments)))


def _as_text(report: SettlementReport, all_rows: bool = False) -> str:
    count = len(report.results)
    searches = (
        f"Search{f' {number} of {count}' if count > 1 else ''}\n{search_text(cast(Result, result))}"
        for number, result in enumerate(report.results, start=1)
    )
    return "\n\n".join([report.to_text(None) if all_rows else report.to_text(), *searches])


def _as_dict(report: SettlementReport) -> dict[str, object]:
    searches = [search_dict(cast(Result, result)) for result in report.results]
    return report.to_dict() | {"searches": searches}


def _plot(
    arguments: Namespace, batch: TransactionSettlement, report: SettlementReport, case: str = ""
) -> None:
    if arguments.plot is not None:
        pictures: Pictures = {
            "batch": partial(batch.draw, report),
            **search_pictures(report.result),
        }
        save_pictures(arguments.plot, pictures, case)
