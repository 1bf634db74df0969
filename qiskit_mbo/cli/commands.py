"""From a parsed command line to its command, and from its errors to an exit status."""

import time
from argparse import Namespace

from ..exceptions import InputError
from ..sampling.ledger import SamplingFailed
from . import batches, models
from .terminal import EXIT_BAD_INPUT, EXIT_NO_ANSWER, note

_COMMANDS = {
    "demo": batches.demo,
    "settle": batches.settle,
    "solve": models.solve,
    "verify": batches.verify,
    "generate": batches.generate,
}


def run_command(arguments: Namespace) -> int:
    arguments.loaded = time.monotonic()
    try:
        return _COMMANDS[arguments.command](arguments)
    except (InputError, SamplingFailed) as error:
        note(f"qiskit-mbo: error: {error}")
        return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_NO_ANSWER
