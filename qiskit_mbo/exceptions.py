"""The errors this package raises."""

from qiskit_optimization import QiskitOptimizationError


class InputError(ValueError):
    """A file, value or setting is wrong. The message names the cause and the place."""


class UnsupportedModelError(QiskitOptimizationError, InputError):
    """A model uses something that cannot be handled without changing its meaning."""

    def __str__(self) -> str:
        return str(self.message)


class UnboundedError(UnsupportedModelError):
    """The objective improves without limit over the feasible points."""
