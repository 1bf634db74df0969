"""The commands and their flags. Nothing heavy is imported here."""

import datetime
import math
from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer
from collections.abc import Callable
from functools import partial
from pathlib import Path

from qiskit_mbo import __version__

_EXIT_STATUS = "Exit status: 0 for a feasible answer, 1 for none, 2 for bad input."
_HEURISTICS = (
    *("presolve", "repair", "local-search", "warm-start"),
    *("greedy-start", "diving", "neighborhoods"),
)


def build_parser() -> ArgumentParser:
    """The parser of the whole command line."""
    # An abbreviated flag would stop working once a later release adds one that starts alike.
    parser = ArgumentParser(
        prog="qiskit-mbo",
        description="Mixed binary optimization and securities settlement, one qubit per binary.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *parts: Callable[[ArgumentParser], None]) -> None:
        own = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        for add in parts:
            add(own)

    settling = _batch, _out, _report, _rows, _search, _plot, _output, _circuits, _scale
    solving = _model, _rows, _search, _plot, _output, _circuits, _scale
    command("demo", "settle the three cases of the paper", _demo, _plot, _output)
    command("settle", "choose which transactions of a batch settle", *settling)
    command("solve", "solve an LP or MPS file", *solving)
    command("verify", "audit anyone's answer to a batch", _batch, _answer, _report, _rows, _json)
    stressing = _batch, _stress, _report, _rows, _output
    command("stress", "find what settles with less liquidity, or without a party", *stressing)
    command("map", "draft a mapping, which says how to read your files", _map, _reading)
    command("compile", "do nothing: the inner loops are compiled when the package is installed")
    command("generate", "make up a batch", _generate)
    return parser


def _demo(parser: ArgumentParser) -> None:
    _seed(parser, default=0)
    _backend(parser)


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="an LP or MPS file, gzipped or not")
    add = parser.add_argument
    add("--solutions", metavar="K", type=_positive, help="show the best K distinct answers")
    add("--big-m", metavar="SIZE", type=float, help="the bound to assume where none can be derived")


def _answer(parser: ArgumentParser) -> None:
    parser.add_argument(
        "answer", metavar="ANSWER", help="a list of ids, a settled.csv, or the output of --json"
    )


def _batch(parser: ArgumentParser) -> None:
    parser.add_argument(
        "transactions",
        metavar="TRANSACTIONS",
        nargs="+",
        help="CSV or xlsx; several make one batch",
    )
    parser.add_argument("accounts", metavar="ACCOUNTS", help="the opening balances, CSV or xlsx")
    add = parser.add_argument_group("batch").add_argument
    objectives = "count", "value", "weight", "blend"
    add("--objective", choices=objectives, default="count", help="what to maximize (count)")
    add("--blend", metavar="SHARE", help="the share of value in the objective blend (0.5)")
    worth = "an asset's worth in a common unit; repeat"
    add("--rate", metavar="ASSET=RATE", type=_pair, action="append", default=[], help=worth)
    add("--date", metavar="YYYY-MM-DD", type=_date, help="the business date; later trades wait")
    add("--oldest-first", action="store_true", help="within a priority, older trades come first")
    add("--highest-priority", choices=("largest", "smallest"), help="the top number (largest)")
    add(
        "--update-carried", action="store_true", help="a new row replaces the carried one of its id"
    )
    add("--mapping", metavar="FILE", help="how to read the files, as drafted by the command map")
    _reading(parser)


def _map(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="transactions and accounts")
    parser.add_argument("--out", metavar="FILE", type=Path, help="a new file for the draft")


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the files").add_argument
    repeat = partial(add, action="append", default=[])
    repeat(
        "--column", metavar="FIELD=HEADER", type=_pair, help="the header that holds a field; repeat"
    )
    repeat("--ignore-column", metavar="HEADER", help="a column to pass over; repeat")
    repeat("--sheet", metavar="NAME", help="a sheet to read, where several fit; repeat")
    add("--currency", metavar="CODE", help="the currency of rows that name none")
    add("--decimal", metavar="MARK", choices=(".", ","), help="'.' or ',', if files leave doubt")
    add("--encoding", metavar="NAME", help="that of CSV files not in Unicode, such as cp1252")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="that of dates, if files leave doubt")


def _report(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--report",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="write a .html or .xlsx report; repeat",
    )


def _out(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", help="write settled.csv, unsettled.csv and closing_accounts.csv"
    )


def _rows(parser: ArgumentParser) -> None:
    parser.add_argument("--all-rows", action="store_true", help="do not cut tables at 20 rows")


def _plot(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        metavar="PATH",
        type=Path,
        help="a .png, .svg or .pdf file for the main picture, or a folder for all pictures",
    )


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _output(parser: ArgumentParser) -> None:
    _json(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _seed(parser: _ActionsContainer, default: int | None = None) -> None:
    text = "makes the outcome repeatable" + ("" if default is None else f" ({default})")
    parser.add_argument("--seed", metavar="N", type=_whole, default=default, help=text)


def _search(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("search")
    add = group.add_argument
    add(
        "--solver",
        choices=("quantum", "highs", "scip"),
        default="quantum",
        help="sampled circuits (the default), or an exact classical solver",
    )
    _seed(group)
    add("--time-limit", metavar="SECONDS", type=_seconds, help="counted from the command's start")
    add("--compare", action="store_true", help="then run HiGHS or SCIP, and show the gap")
    add("--checkpoint", metavar="FILE", help="save the run as it goes; resume if the file exists")
    for name in _HEURISTICS:
        add(f"--no-{name}", action="store_true", help=f"switch off {name.replace('-', ' ')}")


def _backend(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--backend",
        metavar="NAME",
        help="aer, a fake backend such as fake_valencia, or a device of your saved IBM account",
    )
    parser.add_argument(
        "--mitigate-readout", action="store_true", help="correct readout errors with mthree"
    )


def _circuits(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("circuits")
    add = group.add_argument
    _backend(group)
    add("--ansatz", choices=("ry", "constrained", "qaoa"), help="the circuit family (by the model)")
    add("--slack", choices=("per_sample", "joint"), help="joint is the paper's step 1")
    add("--reps", metavar="N", type=_whole, help="entangling layers, or QAOA layers")
    add("--alpha", metavar="SHARE", type=float, help="the share of best samples that CVaR averages")
    add("--shots", metavar="N", type=_positive, help="shots per evaluation")
    add("--sets-per-job", metavar="N", type=_positive, help="parameter sets that share a job")
    add("--max-shots", metavar="N", type=_positive, help="a cap on all shots")
    add("--max-jobs", metavar="N", type=_positive, help="a cap on all jobs")
    add("--max-qpu-seconds", metavar="SECONDS", type=_seconds, help="a cap on the device's time")
    add("--retries", metavar="N", type=_whole, help="how often a failed job is tried again")
    add("--dry-run", action="store_true", help="print the circuit's size and the bill; stop")


def _scale(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("large problems").add_argument
    add("--max-qubits", metavar="N", type=_positive, help="solve wider problems in windows (128)")
    add("--workers", metavar="N", type=_positive, help="windows solved at once (all cores)")
    add("--scheduler", metavar="ADDRESS", help="solve windows on this Dask cluster")


def _stress(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--levels", metavar="LIST", type=_percentages, help="of cash and credit (0,20,...,200)")
    add("--parties", metavar="N", type=_whole, default=10, help="the largest to fail in turn (10)")
    add("--party", metavar="NAME", action="append", help="one to fail in their place; repeat")
    add("--time-limit", metavar="SECONDS", type=_seconds, help="for all scenarios together")
    _seed(parser)


def _percentages(text: str) -> list[str]:
    parts = [part.strip("% ") for part in text.split(",")]
    if not all(part.replace(".", "", 1).isdecimal() for part in parts):
        raise ArgumentTypeError(f"expected percentages such as 50,100,150, not {text!r}")
    return [f"{part}e-2" for part in parts]


def _generate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("size", metavar="SIZE", type=_whole, help="the number of transactions")
    add("--out", metavar="DIR", default="batch", help="for transactions.csv, accounts.csv (batch)")
    _seed(parser, default=0)
    add("--rules", action="store_true", help="add facilities, links, priorities, dates and parts")
    add(
        "--date", metavar="YYYY-MM-DD", type=_date, help="the day of the ids and dates (2026-03-17)"
    )
    add("--liquidity", metavar="FACTOR", type=float, default=1.0, help="scales all balances (1)")
    add("--overwrite", action="store_true", help="replace files that exist")


def _whole(text: str, least: int = 0) -> int:
    try:
        if (number := int(text)) >= least:
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a whole number from {least}, not {text!r}")


_positive = partial(_whole, least=1)


def _seconds(text: str) -> float:
    try:
        if 0 < (seconds := float(text)) < math.inf:
            return seconds
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a positive number of seconds, not {text!r}")


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"expected a date as YYYY-MM-DD, not {text!r}") from None


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()
