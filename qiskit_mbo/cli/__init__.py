"""The ``qiskit-mbo`` command."""

import errno
import time
from collections.abc import Sequence

from qiskit_mbo.cli.arguments import build_parser
from qiskit_mbo.cli.commands import run_command
from qiskit_mbo.cli.terminal import (
    EXIT_BAD_INPUT,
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
            return run_command(arguments)
    except KeyboardInterrupt:
        note("Interrupted before there was an answer.")
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        drop_output()
        return EXIT_NO_ANSWER
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        drop_output()
        note(f"qiskit-mbo: error: {error.filename or 'The output'}: {error.strerror}.")
        return EXIT_BAD_INPUT
