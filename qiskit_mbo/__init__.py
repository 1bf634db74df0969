"""Mixed binary optimization for Qiskit, with one qubit per binary variable."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algorithms import (
        DecompositionOptimizer,
        HighsOptimizer,
        MixedBinaryResult,
        SlackCyclingOptimizer,
    )
    from .converters import InequalityToSlackPenalty
    from .exceptions import InputError, UnboundedError, UnsupportedModelError
    from .problems import MixedBinaryProgram
    from .sampling import AnsatzSampler
    from .translators import (
        from_docplex_mp,
        from_opt_mapper,
        read_model,
        to_docplex_mp,
        to_docplex_solution,
    )

__version__ = "0.1.0"

__all__ = [
    "AnsatzSampler",
    "DecompositionOptimizer",
    "HighsOptimizer",
    "InequalityToSlackPenalty",
    "InputError",
    "MixedBinaryProgram",
    "MixedBinaryResult",
    "SlackCyclingOptimizer",
    "UnboundedError",
    "UnsupportedModelError",
    "from_docplex_mp",
    "from_opt_mapper",
    "read_model",
    "to_docplex_mp",
    "to_docplex_solution",
]

_HOMES = ("exceptions", "problems", "translators", "converters", "sampling", "algorithms")


def __getattr__(name: str) -> Any:
    # Qiskit takes a second to import, which `qiskit-mbo --help` must not pay.
    if name in __all__:
        for home in _HOMES:
            module = import_module(f".{home}", __name__)
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
