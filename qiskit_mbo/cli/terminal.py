"""Standard output holds the answer; everything else goes to standard error."""

import json
import sys
from collections.abc import Mapping
from contextlib import suppress

from qiskit_mbo._text import printable

EXIT_ANSWER = 0
EXIT_NO_ANSWER = 1
EXIT_BAD_INPUT = 2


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
