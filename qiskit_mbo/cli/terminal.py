"""Standard output holds the answer; everything else goes to standard error."""

import io
import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from qiskit_mbo._text import printable

EXIT_ANSWER = 0
EXIT_NO_ANSWER = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


def note(text: str) -> None:
    """Write to standard error."""
    with suppress(OSError):  # A log on a full disk must not cost the answer.
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


def show(*blocks: str) -> None:
    """Write the blocks that have text to standard output, a blank line apart."""
    print("\n\n".join(filter(None, blocks)), flush=True)


def show_json(content: Mapping[str, object]) -> None:
    """Write one JSON object to standard output."""
    show(json.dumps(content, allow_nan=False))


@contextmanager
def plain_streams() -> Iterator[None]:
    """Spell out what the terminal cannot encode, and show warnings without source lines."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        yield


def drop_output() -> None:
    """Keep Python from failing again, at exit, on a closed pipe or a full disk."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
