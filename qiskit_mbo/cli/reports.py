"""``--report``, and printing a large report as JSON."""

import json
import sys
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from qiskit_mbo._input_error import InputError
from qiskit_mbo.cli.pictures import search_pictures
from qiskit_mbo.cli.terminal import note
from qiskit_mbo.settlement.report.destination import obstacle, refusal
from qiskit_mbo.settlement.report.report import Pairs, Presentable, SettlementReport, entries

_ENTRIES_AT_ONCE = 10_000


def check_reports(paths: Sequence[Path], inputs: Sequence[str]) -> None:
    """Refuse now, not after the search, a place that cannot take its report."""
    for path in paths:
        if path.suffix.lower() not in (".html", ".htm", ".xlsx"):
            raise InputError(f"--report: {path} is neither a .html nor a .xlsx file.")
        if problem := obstacle(path, map(Path, inputs)):
            raise refusal(path, problem)


def write_reports(paths: Sequence[Path], report: Presentable) -> None:
    for path in paths:
        if path.suffix.lower() == ".xlsx":
            report.to_excel(path)
        else:
            pictures = search_pictures(getattr(report, "result", None))
            report.to_html(path, pictures=[draw() for draw in pictures.values()])
        note(f"Wrote {path}")


def stream_json(report: SettlementReport) -> None:
    """Print ``report.to_dict()`` piece by piece, which takes a fraction of its memory."""
    write, encode = sys.stdout.write, json.JSONEncoder(allow_nan=False, check_circular=False).encode
    for number, (key, value) in enumerate(entries(report)):
        write(f"{', ' if number else '{'}{encode(key)}: ")
        if not isinstance(value, Iterator):
            write(encode(value))
            continue
        kind = dict if isinstance(value, Pairs) else list
        brackets = encode(kind())
        write(brackets[0])
        separator = ""
        while piece := kind(islice(value, _ENTRIES_AT_ONCE)):
            write(separator + encode(piece)[1:-1])
            separator = ", "
        write(brackets[1])
    print("}", flush=True)
