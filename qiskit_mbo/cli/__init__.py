"""The ``qiskit-mbo`` command."""

import time
from collections.abc import Sequence
from pkgutil import resolve_name

from qiskit_mbo.cli.arguments import build_parser
from qiskit_mbo.cli.terminal import (
    EXIT_INTERRUPTED,
    EXIT_NO_ANSWER,
    drop_output,
    note,
    plain_streams,
)

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    started = time.monotonic()
    arguments = build_parser().parse_args(argv)
    arguments.started = started
    try:
        with plain_streams():
            # The commands bring in Qiskit, which --help must not wait for.
            return resolve_name("qiskit_mbo.cli.commands:run_command")(arguments)
    except KeyboardInterrupt:
        note("Interrupted before there was an answer.")
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        drop_output()
        return EXIT_NO_ANSWER
