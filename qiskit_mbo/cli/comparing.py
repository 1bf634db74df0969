"""``--compare``: showing an answer, with the classical solver's beside it."""

from argparse import Namespace
from collections.abc import Callable

from qiskit_mbo.algorithms.exact.comparison import Gap
from qiskit_mbo.cli.progress import progress
from qiskit_mbo.cli.terminal import show, show_json

_COMPARISON_SECONDS = 60.0


def show_answer(
    arguments: Namespace,
    as_dict: Callable[[], dict[str, object]],
    as_text: Callable[[], str],
    compare: Callable[[float], Gap],
    first: Callable[[], None] = lambda: None,
) -> None:
    """Print an answer, even if ``first`` fails or ``compare``, which takes a time limit."""
    gap = None
    try:
        first()
        if arguments.compare:
            with progress("Comparing with an exact solver", None, quiet=arguments.quiet):
                gap = compare(arguments.time_limit or _COMPARISON_SECONDS)
    finally:
        if arguments.json:
            show_json(as_dict() | {"comparison": gap and gap.to_dict()})
        else:
            show(as_text(), str(gap or ""))
