"""From a parsed command line to its command, and from its errors to an exit status."""

import time
from argparse import Namespace

from qiskit_mbo.cli import batches, models
from qiskit_mbo.cli.compiling import compile_kernels
from qiskit_mbo.cli.terminal import EXIT_BAD_INPUT, EXIT_NO_ANSWER, note
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.devices.ledger import SamplingFailed

_COMMANDS = {
    "demo": batches.demo,
    "settle": batches.settle,
    "solve": models.solve,
    "verify": batches.verify,
    "generate": batches.generate,
    "compile": compile_kernels,
}


def run_command(arguments: Namespace) -> int:
    arguments.loaded = time.monotonic()
    try:
        return _COMMANDS[arguments.command](arguments)
    except (InputError, SamplingFailed) as error:
        note(f"qiskit-mbo: error: {error}")
        return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_NO_ANSWER
    except MemoryError:
        note("qiskit-mbo: error: Memory ran out. Allow more, or split the input.")
        return EXIT_NO_ANSWER
