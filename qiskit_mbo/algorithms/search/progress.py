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

from qiskit_mbo.algorithms.results.records import Callback, HistoryEntry

#: Shows the share that is done and a text. An empty text wipes what it showed.
Display = Callable[[float, str], None]

# A run that ends sooner shows no bar, unless one was asked for.
_QUIET_SECONDS = 2.0
_BAR_WIDTH = 20
# A solve within a solve leaves the display to the outer one.
_ON_SHOW = Lock()


@contextmanager
def watched(
    callback: Callback | None,
    progress: bool | None,
    time_limit: float | None,
    task: str = "Solving",
) -> Iterator[Callback]:
    """A callback that feeds the display, and passes on entries whose share done heeds the clock."""
    began, is_over = time.monotonic(), Event()
    planned, best = 0.0, ""

    def share() -> float:
        return min(1.0, max(planned, (time.monotonic() - began) / (time_limit or math.inf)))

    def report(entry: HistoryEntry) -> None:
        nonlocal planned, best
        planned = entry.progress
        best = ", nothing feasible yet" if entry.best is None else f", best {entry.best:,.10g}"
        if callback:
            callback(replace(entry, progress=share()))

    def show(display: Display, interval: float) -> None:
        with suppress(OSError):
            if progress:
                display(0.0, f"{task} ...")
            elif is_over.wait(_QUIET_SECONDS):
                return
            while not is_over.wait(interval):
                display(share(), f"{task}, {time.monotonic() - began:.0f} s{best}")
            display(1.0, "")

    with ExitStack() as stack:
        if _ON_SHOW.acquire(blocking=False):
            stack.callback(_ON_SHOW.release)
            if progress is not False and (chosen := _display(progress)):
                thread = Thread(target=show, args=chosen, daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(is_over.set)
        yield report


def _display(progress: bool | None) -> tuple[Display, float] | None:
    """The display that suits the place, and the seconds between its updates."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    if hasattr(shell, "kernel"):
        return _notebook_bar(), 0.5
    if sys.stderr and sys.stderr.isatty():
        return _terminal_bar, 0.25
    return (_log_line, 10.0) if progress else None


def _notebook_bar() -> Display:
    from IPython.display import display

    # The place is taken now, in the caller's thread, so that it lies in the caller's cell.
    place = display({"text/plain": ""}, raw=True, display_id=True)

    def draw(share: float, text: str) -> None:
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
        shown = {"text/html": bar, "text/plain": f"{share:.0%} {text}"}
        place.update(shown if text else {"text/plain": ""}, raw=True)

    return draw


def _terminal_bar(share: float, text: str) -> None:
    bar = ("#" * int(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
    line, width = text and f"[{bar}] {share:4.0%}  {text}", shutil.get_terminal_size().columns - 1
    print(f"\r{line[:width].ljust(width)}", end="" if text else "\r", file=sys.stderr, flush=True)


def _log_line(share: float, text: str) -> None:
    if text:
        print(text, file=sys.stderr, flush=True)
