"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qiskit_mbo.algorithms import HistoryEntry
from qiskit_mbo.cli.terminal import note

_SECONDS_BETWEEN_LINES = 10

Report = Callable[[HistoryEntry], None]


@contextmanager
def progress(task: str, time_limit: float | None, *, quiet: bool) -> Iterator[Report | None]:
    """A callback for an optimizer, which shows how far ``task`` has come."""
    if quiet:
        yield None
    elif sys.stderr.isatty():
        with _bar(task, time_limit) as report:
            yield report
    else:
        yield _lines(task)


@contextmanager
def _bar(task: str, time_limit: float | None) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    began = time.monotonic()
    columns = (
        TextColumn(task, markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        row = bar.add_task("", total=None)

        def report(entry: HistoryEntry) -> None:
            share = max(entry.progress, (time.monotonic() - began) / (time_limit or float("inf")))
            bar.update(row, total=1.0, completed=min(share, 0.99), description=_standing(entry))

        yield report


def _lines(task: str) -> Report:
    note(f"{task} ...")
    began = last = time.monotonic()

    def report(entry: HistoryEntry) -> None:
        nonlocal last
        if (now := time.monotonic()) >= last + _SECONDS_BETWEEN_LINES:
            last = now
            note(f"{now - began:6.0f} s  {_standing(entry)}")

    return report


def _standing(entry: HistoryEntry) -> str:
    best = "nothing feasible yet" if entry.best is None else f"best {entry.best:,.10g}"
    return f"step {entry.evaluation:,}, {best}"
