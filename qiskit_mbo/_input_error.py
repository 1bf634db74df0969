"""The errors that need no import of Qiskit, and the check of a count."""

from numbers import Integral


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
