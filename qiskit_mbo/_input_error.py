"""The errors that need no import of Qiskit, and the check of a count."""

from numbers import Integral


class InputError(ValueError):
    """A file, value or setting is wrong. The message names the cause and the place."""

    __module__ = "qiskit_mbo.exceptions"


class SamplingFailed(RuntimeError):
    """A job failed in a way that trying again cannot mend, or it failed at every try."""


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but ``None`` or a whole number from ``least``."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
