"""The command ``stress``."""

import time
from argparse import Namespace

from qiskit_mbo.cli.batches import read_batch
from qiskit_mbo.cli.reports import check_reports, write_reports
from qiskit_mbo.cli.terminal import EXIT_ANSWER, show, show_json

# For printing and exiting, and for the charts of each report.
_CLOSING_SECONDS = 1.0


def stress(arguments: Namespace) -> int:
    check_reports(arguments.report, [*arguments.transactions, arguments.accounts])
    batch, limit = read_batch(arguments), arguments.time_limit
    closing = _CLOSING_SECONDS * (1 + 2 * len(arguments.report))
    left = limit and max(limit - (time.monotonic() - arguments.started) - closing, limit / 10)
    options = {"time_limit": left, "seed": arguments.seed, "progress": not arguments.quiet}
    report = batch.stress(arguments.levels, arguments.party or arguments.parties, **options)
    try:
        write_reports(arguments.report, report)
    finally:
        if arguments.json:
            show_json(report.to_dict())
        else:
            show(report.to_text(None) if arguments.all_rows else report.to_text())
    return EXIT_ANSWER
