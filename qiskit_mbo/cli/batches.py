"""The commands on settlement batches."""

import time
from argparse import Namespace
from functools import partial
from typing import cast

from qiskit_mbo import settlement
from qiskit_mbo._text import counted
from qiskit_mbo.algorithms import DecompositionOptimizer, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.cli import reading, reports, solvers
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note, show, show_json
from qiskit_mbo.settlement import SettlementReport, TransactionSettlement

_STORIES = {
    "dvp": "delivery versus payment, where the first trade would block the other two",
    "facility": "the same trades, paid for on credit against collateral",
    "payments": "seven payments in gridlock",
}
# What a stress test keeps back for printing and exiting. Each report takes twice as much more.
_CLOSING_SECONDS = 1.0


def settle(arguments: Namespace) -> int:
    solvers.check_flags(arguments)
    reports.check_plot_path(arguments.plot, [*arguments.transactions, arguments.accounts])
    batch = _read_batch(arguments)
    if arguments.dry_run:
        return solvers.dry_run(arguments, batch.solve)
    if arguments.out is not None:
        batch.check_output(arguments.out)
    task = f"Settling {counted(len(batch._batch.transactions), 'transaction')}"
    with solvers.solver(arguments, task) as optimizer:
        report = batch.solve(optimizer)
    gap, pictures = None, solvers.search_pictures(report.result)
    try:
        if arguments.out is not None:
            note("Wrote " + ", ".join(map(str, batch.write_output(report, arguments.out).values())))
        reports.write_reports(arguments.report, report, *pictures.values())
        gap = solvers.compared(arguments, partial(batch.compare, report))
    finally:
        answer = _as_dict(report) if arguments.json else _as_text(report, arguments.all_rows)
        solvers.show_answer(answer, gap)
    _plot(arguments, batch, report)
    return EXIT_ANSWER if report.feasible else EXIT_NO_ANSWER


def stress(arguments: Namespace) -> int:
    batch, limit = _read_batch(arguments), arguments.time_limit
    closing = _CLOSING_SECONDS * (1 + 2 * len(arguments.report))
    left = limit and max(limit - (time.monotonic() - arguments.started) - closing, limit / 10)
    options = {"time_limit": left, "seed": arguments.seed, "progress": not arguments.quiet}
    report = batch.stress(arguments.levels, arguments.party or arguments.parties, **options)
    try:
        reports.write_reports(arguments.report, report)
    finally:
        if arguments.json:
            show_json(report.to_dict())
        else:
            show(report.to_text(None) if arguments.all_rows else report.to_text())
    return EXIT_ANSWER


def generate(arguments: Namespace) -> int:
    options = {name: vars(arguments)[name] for name in ("seed", "rules", "liquidity", "date")}
    batch = settlement.generate_batch(arguments.size, **options)
    show("\n".join(map(str, batch.to_files(arguments.out, overwrite=arguments.overwrite).values())))
    return EXIT_ANSWER


def demo(arguments: Namespace) -> int:
    reports.check_plot_path(arguments.plot)
    device = {"backend": arguments.backend, "mitigate_readout": arguments.mitigate_readout}
    inner, answers = SlackCyclingOptimizer(**device), {}
    for case, story in _STORIES.items():
        batch = settlement.paper_case(case)
        with watched(None, not arguments.quiet, None, f"Settling {case}") as callback:
            optimizer = DecompositionOptimizer(inner, seed=arguments.seed, callback=callback)
            report = batch.solve(optimizer)
        if arguments.json:
            answers[case] = _as_dict(report)
        else:
            title = f"{case}: {story}"
            show(f"{title}\n{'=' * len(title)}", f"{_as_text(report)}\n{_favourite(report)}\n")
        _plot(arguments, batch, report, case)
    if arguments.json:
        show_json(answers)
    return EXIT_ANSWER


def _favourite(report: SettlementReport) -> str:
    result = report.result
    if not isinstance(result, MixedBinaryResult) or result.circuit is None:
        return ""
    sample = max(result.samples, key=lambda sample: sample.probability)
    bits = "".join(str(round(x)) for x in sample.x[: len(report.settled) + len(report.unsettled)])
    return f"  The final circuit's most probable state is {bits}, at {sample.probability:.0%}."


def _read_batch(arguments: Namespace) -> TransactionSettlement:
    reports.check_reports(arguments.report, [*arguments.transactions, arguments.accounts])
    return TransactionSettlement._of(*reading.read(arguments, reading.reading_options(arguments)))


def _as_text(report: SettlementReport, all_rows: bool = False) -> str:
    blocks, count = [report.to_text(None) if all_rows else report.to_text()], len(report.results)
    for number, result in enumerate(cast(list[solvers.Result], report.results), start=1):
        title = f"Search {number} of {count}" if count > 1 else "Search"
        blocks.append(f"{title}\n{solvers.search_text(result)}")
    return "\n\n".join(blocks)


def _as_dict(report: SettlementReport) -> dict[str, object]:
    searches = [solvers.search_dict(cast(solvers.Result, result)) for result in report.results]
    return report.to_dict() | {"searches": searches}


def _plot(
    arguments: Namespace, batch: TransactionSettlement, report: SettlementReport, case: str = ""
) -> None:
    if arguments.plot:
        main: dict[str, reports.Picture] = {"batch": partial(batch.draw, report)}
        reports.save_pictures(arguments.plot, main | solvers.search_pictures(report.result), case)
