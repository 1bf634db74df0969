"""The errors that need no import of Qiskit, and collecting several to report them at once."""

from numbers import Integral

from qiskit_mbo._text import printable

MAX_LISTED = 20
MAX_LINE = 600


class InputError(ValueError):
    """A file, value or setting is wrong. The message names the cause and the place."""

    __module__ = "qiskit_mbo.exceptions"


class SamplingFailed(RuntimeError):
    """A job failed in a way that trying again cannot mend, or it failed at every try."""


def check_count(name: str, value: object, least: int, *, required: bool = False) -> None:
    """Refuse anything but a whole number from ``least``, or ``None`` unless it is ``required``."""
    is_count = isinstance(value, Integral) and int(value) >= least
    if not is_count and (required or value is not None):
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")


def some(names: list[str], limit: int = 5) -> str:
    """List the first few names."""
    listed = ", ".join(printable(name, 40) for name in names[:limit])
    return listed if len(names) <= limit else f"{listed} and {len(names) - limit:,} more"


class FieldError(InputError):
    """One field of a record is wrong. Readers turn ``field`` into a column of a file."""

    def __init__(self, field: str, problem: str, record: str = "") -> None:
        super().__init__(field, problem, record)
        self.field, self.problem, self.record = field, problem, record

    def __str__(self) -> str:
        return f"{self.record}{': ' if self.record else ''}{self.field} {self.problem}"


class Faults:
    """The errors and warnings found so far. Too many errors in rows end the reading at once.

    Attributes:
        advice: A last line for the error.
    """

    def __init__(self, limit: int | None = MAX_LISTED) -> None:
        self._room = limit
        self.errors: list[str] = []
        self.warnings: list[str] = []
        self.advice = ""

    def error(self, place: str, problem: str, *, is_doubt: bool = False) -> None:
        """Doubts about columns are all listed, however many they are."""
        message = printable(f"{place}: {problem}", MAX_LINE)
        if message in self.errors:
            return
        if self._room is not None and not is_doubt:
            if not self._room:
                self._raise(f"More than {len(self.errors)} problems in the input; the first are:")
            self._room -= 1
        self.errors.append(message)

    def warn(self, message: str) -> None:
        self.warnings.append(printable(message, MAX_LINE))

    def raise_errors(self) -> None:
        if self.errors:
            self._raise(f"{len(self.errors)} problems in the input:" * (len(self.errors) > 1))

    def _raise(self, heading: str) -> None:
        listed = "\n  ".join(filter(None, [heading, *self.errors]))
        raise InputError(f"{listed}\n{self.advice}".rstrip())
