"""The errors this package raises."""

from qiskit_optimization import QiskitOptimizationError

from qiskit_mbo._input_error import InputError

__all__ = ["InputError", "UnboundedError", "UnsupportedModelError"]


class UnsupportedModelError(QiskitOptimizationError, InputError):
    """A model uses something that cannot be handled without changing its meaning."""

    def __str__(self) -> str:
        return str(self.message)


class UnboundedError(UnsupportedModelError):
    """The objective improves without limit over the feasible points."""
