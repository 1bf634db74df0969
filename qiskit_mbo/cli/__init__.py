"""The ``qiskit-mbo`` command: from a command line to its function, and from errors to a status."""

import errno
import io
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pkgutil import resolve_name

from qiskit_mbo._input_error import InputError, SamplingFailed
from qiskit_mbo.cli.arguments import build_parser
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_BAD_INPUT, EXIT_NO_ANSWER, note

__all__ = ["main"]

_EXIT_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = build_parser().parse_args(argv, Namespace(started=time.monotonic()))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            return run_command(arguments)
    except KeyboardInterrupt:
        note("Interrupted before there was an answer.")
        return _EXIT_INTERRUPTED
    except (InputError, SamplingFailed) as error:
        note(f"qiskit-mbo: error: {error}")
        return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_NO_ANSWER
    except MemoryError:
        note("qiskit-mbo: error: Memory ran out. Allow more, or split the input.")
        return EXIT_NO_ANSWER
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if is_full:
            note(f"qiskit-mbo: error: {error.filename or 'The output'}: {error.strerror}.")
        elif not isinstance(error, BrokenPipeError):
            raise
        # Python would otherwise fail again at exit, on the same closed pipe or full disk.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BAD_INPUT if is_full else EXIT_NO_ANSWER


def run_command(arguments: Namespace) -> int:
    if arguments.command == "compile":
        note("There is nothing to compile: the inner loops were built with the package.")
        return EXIT_ANSWER
    # A command is loaded by name, so that it imports only what it uses. Qiskit takes a second.
    command = resolve_name(f"qiskit_mbo.cli.{arguments.function}")
    arguments.loaded = time.monotonic()
    return command(arguments)
