"""Showing how far a solve has come: in a terminal, in a notebook, or as lines in a log."""

import html
import math
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from threading import Event, Lock, Thread
from typing import Protocol

from qiskit_mbo.algorithms.results.records import HistoryEntry

Callback = Callable[[HistoryEntry], None]

# A run that ends sooner shows no bar, unless one was asked for.
_QUIET_SECONDS = 2.0
_BAR_WIDTH = 20
# A solve within a solve leaves the display to the outer one.
_ON_SHOW = Lock()


class Display(Protocol):
    interval: float

    def draw(self, share: float, text: str) -> None: ...

    def close(self) -> None: ...


class TerminalBar:
    interval = 0.25

    def __init__(self) -> None:
        self._width = 0

    def draw(self, share: float, text: str) -> None:
        bar = ("#" * int(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
        line = f"[{bar}] {share:4.0%}  {text}"[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line.ljust(self._width)}", end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def close(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)


class NotebookBar:
    interval = 0.5

    def __init__(self) -> None:
        from IPython.display import display

        # The place is taken now, in the caller's thread, so that it lies in the caller's cell.
        self._place = display({"text/plain": ""}, raw=True, display_id=True)

    def draw(self, share: float, text: str) -> None:
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
        self._place.update({"text/html": bar, "text/plain": f"{share:.0%} {text}"}, raw=True)

    def close(self) -> None:
        self._place.update({"text/plain": ""}, raw=True)


class LogLines:
    interval = 10.0

    def draw(self, share: float, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def _display(progress: bool | None) -> Display | None:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    if hasattr(shell, "kernel"):
        return NotebookBar()
    if sys.stderr and sys.stderr.isatty():
        return TerminalBar()
    return LogLines() if progress else None


@contextmanager
def watched(
    callback: Callback | None,
    progress: bool | None,
    time_limit: float | None,
    task: str = "Solving",
) -> Iterator[Callback]:
    """A callback that feeds the display, and passes on entries whose share done heeds the clock."""
    began, latest, is_over = time.monotonic(), list[HistoryEntry](), Event()

    def share() -> float:
        planned = latest[0].progress if latest else 0.0
        return min(1.0, max(planned, (time.monotonic() - began) / (time_limit or math.inf)))

    def report(entry: HistoryEntry) -> None:
        latest[:] = [entry]
        if callback:
            callback(replace(entry, progress=share()))

    def show(display: Display) -> None:
        pause = display.interval if progress else _QUIET_SECONDS
        with suppress(OSError):
            while not is_over.wait(pause):
                display.draw(share(), f"{task}, {time.monotonic() - began:.0f} s{_best(latest)}")
                pause = display.interval
            display.close()

    with ExitStack() as stack:
        if _ON_SHOW.acquire(blocking=False):
            stack.callback(_ON_SHOW.release)
            if progress is not False and (display := _display(progress)):
                if progress:
                    with suppress(OSError):
                        display.draw(0.0, f"{task} ...")
                thread = Thread(target=show, args=[display], daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(is_over.set)
        yield report


def _best(latest: list[HistoryEntry]) -> str:
    if not latest:
        return ""
    return ", nothing feasible yet" if latest[0].best is None else f", best {latest[0].best:,.10g}"
