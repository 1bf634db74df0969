"""Collecting what is wrong with an input, so that the user hears of several faults at once."""

from qiskit_mbo import _text
from qiskit_mbo.exceptions import InputError

MAX_LISTED = 20
MAX_LINE = 600


def printable(text: str, width: int | None = None) -> str:
    """Spell out characters that a terminal would act on, and cut the text to ``width``."""
    text = _text.printable(text)
    return text if width is None or len(text) <= width else text[: width - 3] + "..."


def some(names: list[str], limit: int = 5) -> str:
    """List the first few names."""
    listed = ", ".join(printable(name, 40) for name in names[:limit])
    return listed if len(names) <= limit else f"{listed} and {len(names) - limit:,} more"


class Faults:
    """The errors and warnings found so far. Too many errors end the reading at once."""

    def __init__(self, limit: int | None = MAX_LISTED) -> None:
        self._limit = limit
        self.errors: list[str] = []
        self.warnings: list[str] = []

    def error(self, place: str, problem: str) -> None:
        message = printable(f"{place}: {problem}", MAX_LINE)
        if message in self.errors:
            return
        if len(self.errors) == self._limit:
            raise self._combined(f"More than {self._limit} problems in the input; the first are:")
        self.errors.append(message)

    def warn(self, message: str) -> None:
        self.warnings.append(printable(message, MAX_LINE))

    def raise_errors(self) -> None:
        if len(self.errors) == 1:
            raise InputError(self.errors[0])
        if self.errors:
            raise self._combined(f"{len(self.errors)} problems in the input:")

    def _combined(self, heading: str) -> InputError:
        return InputError("\n  ".join([heading, *self.errors]))
