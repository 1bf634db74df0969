"""From a parsed command line to its command, and from its errors to an exit status."""

import time
from argparse import Namespace
from pkgutil import resolve_name

from qiskit_mbo._atomic import require_writable
from qiskit_mbo._input_error import InputError
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_BAD_INPUT, EXIT_NO_ANSWER, note

# Commands are loaded by name, so that each imports only what it uses. Qiskit takes a second.
_COMMANDS = {
    "demo": "batches:demo",
    "settle": "batches:settle",
    "solve": "models:solve",
    "verify": "reading:verify",
    "map": "reading:draft_mapping",
    "stress": "stress:stress",
    "generate": "batches:generate",
}


def run_command(arguments: Namespace) -> int:
    if arguments.command == "compile":
        note("There is nothing to compile: the inner loops were built with the package.")
        return EXIT_ANSWER
    command = resolve_name(f"qiskit_mbo.cli.{_COMMANDS[arguments.command]}")
    arguments.loaded = time.monotonic()
    try:
        if getattr(arguments, "checkpoint", None):
            require_writable(arguments.checkpoint, "checkpoint")
        return command(arguments)
    except InputError as error:
        note(f"qiskit-mbo: error: {error}")
        return EXIT_BAD_INPUT
    except MemoryError:
        note("qiskit-mbo: error: Memory ran out. Allow more, or split the input.")
    # Python works this class out only when there is an error to match.
    except resolve_name("qiskit_mbo.sampling.devices.job_log:SamplingFailed") as error:
        note(f"qiskit-mbo: error: {error}")
    return EXIT_NO_ANSWER
