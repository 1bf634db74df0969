"""The commands and their flags. Nothing heavy is imported here."""

import datetime
import math
from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from qiskit_mbo import __version__

# The function of each command, within this package, and its summary.
_COMMANDS = {
    "demo": ("batches:demo", "settle the three cases of the paper"),
    "settle": ("batches:settle", "choose which transactions of a batch settle"),
    "solve": ("solvers:solve", "solve an LP or MPS file"),
    "verify": ("reading:verify", "audit anyone's answer to a batch"),
    "stress": ("batches:stress", "find what settles with less liquidity, or without a party"),
    "map": ("reading:draft_mapping", "draft a mapping, which says how to read your files"),
    "compile": ("", "do nothing: the inner loops are compiled when the package is installed"),
    "generate": ("batches:generate", "make up a batch"),
}
_HEURISTICS = "presolve repair local-search warm-start greedy-start diving neighborhoods"
_SEED = "makes the outcome repeatable"
_Value = TypeVar("_Value")


def build_parser() -> ArgumentParser:
    """The parser of the whole command line."""
    # An abbreviated flag would stop working once a later release adds one that starts alike.
    parser = ArgumentParser(
        prog="qiskit-mbo",
        description="Mixed binary optimization and securities settlement, one qubit per binary.",
        epilog="Exit status: 0 for a feasible answer, 1 for none, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (function, summary) in _COMMANDS.items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
        own.set_defaults(function=function)
    _add_flags(commands.choices)
    return parser


def _add(groups: list[_ActionsContainer], usage: str, text: str, **options: Any) -> None:
    """Add an argument by its usage: NAME, --switch, --flag VALUE, --flag a|b or --flag MANY..."""
    name, _, value = usage.partition(" ")
    if not name.startswith("--"):
        name, options["metavar"] = options.pop("dest", name.lower()), name
    elif not value:
        options["action"] = "store_true"
    elif value.endswith("..."):
        options |= {"metavar": value.removesuffix("..."), "action": "append", "default": []}
        text += "; repeat"
    else:
        options |= {"choices": value.split("|")} if "|" in value else {"metavar": value}
    for group in groups:
        group.add_argument(name, help=text, **options)


def _add_flags(commands: dict[str, ArgumentParser]) -> None:
    """Each flag is declared once, with the commands that take it and its title in their help."""

    def flags_of(names: str, title: str = "") -> Callable[..., None]:
        parsers = [commands[name] for name in names.split()]
        return partial(_add, [own.add_argument_group(title) if title else own for own in parsers])

    add = flags_of("settle verify stress")
    add("TRANSACTIONS", "CSV or xlsx; several make one batch", nargs="+")
    add("ACCOUNTS", "the opening balances, CSV or xlsx")
    flags_of("verify")("ANSWER", "a list of ids, a settled.csv, or the output of --json")
    flags_of("map")("FILE", "transactions and accounts", dest="files", nargs="+")

    add = flags_of("settle verify stress", "batch")
    add("--objective count|value|weight|blend", "what to maximize (count)", default="count")
    add("--blend SHARE", "the share of value in the objective blend (0.5)")
    add("--rate ASSET=RATE...", "an asset's worth in a common unit", type=_pair)
    add("--date YYYY-MM-DD", "the business date; later trades wait", type=_date)
    add("--oldest-first", "within a priority, older trades come first")
    add("--highest-priority largest|smallest", "the top number (largest)")
    add("--update-carried", "a new row replaces the carried one of its id")
    add("--mapping FILE", "how to read the files, as drafted by the command map")

    add = flags_of("settle verify stress map", "reading the files")
    add("--column FIELD=HEADER...", "the header that holds a field", type=_pair)
    add("--ignore-column HEADER...", "a column to pass over")
    add("--sheet NAME...", "a sheet to read, where several fit")
    add("--currency CODE", "the currency of rows that name none")
    add("--decimal MARK", "'.' or ',', if files leave doubt", choices=(".", ","))
    add("--encoding NAME", "that of CSV files not in Unicode, such as cp1252")
    add("--date-order dmy|mdy|ymd", "that of dates, if files leave doubt")

    add = flags_of("generate")
    add("SIZE", "the number of transactions", type=_whole)
    add("--out DIR", "for transactions.csv, accounts.csv (batch)", default="batch")
    add("--rules", "add facilities, links, priorities, dates and parts")
    add("--date YYYY-MM-DD", "the day of the ids and dates (2026-03-17)", type=_date)
    add("--liquidity FACTOR", "scales all balances (1)", type=float, default=1.0)
    add("--overwrite", "replace files that exist")

    add = flags_of("solve")
    add("MODEL", "an LP or MPS file, plain or packed")
    add("--solutions K", "show the best K distinct answers", type=_positive)
    add("--big-m SIZE", "the bound to assume where none can be derived", type=float)

    add = flags_of("stress")
    add("--levels LIST", "of cash and credit (0,20,...,200)", type=_percentages)
    add("--parties N", "the largest to fail in turn (10)", type=_whole, default=10)
    add("--party NAME...", "one to fail in their place")
    add("--time-limit SECONDS", "for all scenarios together", type=_seconds)
    add("--seed N", _SEED, type=_whole)
    flags_of("demo generate")("--seed N", f"{_SEED} (0)", type=_whole, default=0)

    add = flags_of("settle solve", "search")
    solvers = "sampled circuits (the default), or an exact classical solver"
    add("--solver quantum|highs|scip", solvers, default="quantum")
    add("--seed N", _SEED, type=_whole)
    add("--time-limit SECONDS", "counted from the command's start", type=_seconds)
    add("--compare", "then run HiGHS or SCIP, and show the gap")
    add("--checkpoint FILE", "save the run as it goes; resume if the file exists")
    for name in _HEURISTICS.split():
        add(f"--no-{name}", f"switch off {name.replace('-', ' ')}")

    add = flags_of("settle solve demo", "device")
    backends = "aer, a fake backend such as fake_valencia, or a device of your saved IBM account"
    add("--backend NAME", backends)
    add("--mitigate-readout", "correct readout errors with mthree")

    add = flags_of("settle solve", "circuits")
    add("--ansatz ry|constrained|qaoa", "the circuit family (by the model)")
    add("--slack per_sample|joint", "joint is the paper's step 1")
    add("--reps N", "entangling layers, or QAOA layers", type=_whole)
    add("--alpha SHARE", "the share of best samples that CVaR averages", type=float)
    add("--shots N", "shots per evaluation", type=_positive)
    add("--sets-per-job N", "parameter sets that share a job", type=_positive)
    add("--max-shots N", "a cap on all shots", type=_positive)
    add("--max-jobs N", "a cap on all jobs", type=_positive)
    add("--max-qpu-seconds SECONDS", "a cap on the device's time", type=_seconds)
    add("--retries N", "how often a failed job is tried again", type=_whole)
    add("--dry-run", "print the circuit's size and the bill; stop")

    add = flags_of("settle solve", "large problems")
    add("--max-qubits N", "solve wider problems in windows (128)", type=_positive)
    add("--workers N", "windows solved at once (all cores)", type=_positive)
    add("--scheduler ADDRESS", "solve windows on this Dask cluster")

    flags_of("map")("--out FILE", "a new file for the draft", type=Path)
    flags_of("settle")("--out DIR", "write settled.csv, unsettled.csv and closing_accounts.csv")
    flags_of("settle verify stress")("--report FILE...", "write a .html or .xlsx report", type=Path)
    flags_of("settle solve verify stress")("--all-rows", "do not cut tables at 20 rows")
    pictures = "a .png, .svg or .pdf file for the main picture, or a folder for all pictures"
    flags_of("demo settle solve")("--plot PATH", pictures, type=Path)
    flags_of("demo settle solve verify stress")("--json", "print one JSON object")
    flags_of("demo settle solve stress")("--quiet", "show no progress")


def _checked(
    parse: Callable[[str], _Value], is_valid: Callable[[_Value], bool], expected: str, text: str
) -> _Value:
    with suppress(ValueError):
        if is_valid(value := parse(text)):
            return value
    raise ArgumentTypeError(f"expected {expected}, not {text!r}")


_whole = partial(_checked, int, lambda number: number >= 0, "a whole number from 0")
_positive = partial(_checked, int, lambda number: number >= 1, "a whole number from 1")
_seconds = partial(_checked, float, lambda s: 0 < s < math.inf, "a positive number of seconds")
_date = partial(_checked, datetime.date.fromisoformat, bool, "a date as YYYY-MM-DD")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _percentages(text: str) -> list[str]:
    parts = [part.strip("% ") for part in text.split(",")]
    if not all(part.replace(".", "", 1).isdecimal() for part in parts):
        raise ArgumentTypeError(f"expected percentages such as 50,100,150, not {text!r}")
    return [f"{part}e-2" for part in parts]
