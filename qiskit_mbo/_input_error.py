"""The error for bad input, apart from those that derive from Qiskit's and so must import it."""


class InputError(ValueError):
    """A file, value or setting is wrong. The message names the cause and the place."""

    __module__ = "qiskit_mbo.exceptions"
