"""Mixed binary optimization for Qiskit, with one qubit per binary variable."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qiskit_mbo.algorithms import (
        DecompositionOptimizer,
        HighsOptimizer,
        MixedBinaryResult,
        ScipOptimizer,
        SlackCyclingOptimizer,
        TailFollowingVQE,
    )
    from qiskit_mbo.converters import InequalityToSlackPenalty
    from qiskit_mbo.exceptions import InputError, UnboundedError, UnsupportedModelError
    from qiskit_mbo.problems import MixedBinaryProgram
    from qiskit_mbo.sampling import AnsatzSampler
    from qiskit_mbo.translators import (
        from_docplex_mp,
        from_opt_mapper,
        read_model,
        to_docplex_mp,
        to_docplex_solution,
    )

__version__ = "0.3.0"

__all__ = [
    "AnsatzSampler",
    "DecompositionOptimizer",
    "HighsOptimizer",
    "InequalityToSlackPenalty",
    "InputError",
    "MixedBinaryProgram",
    "MixedBinaryResult",
    "ScipOptimizer",
    "SlackCyclingOptimizer",
    "TailFollowingVQE",
    "UnboundedError",
    "UnsupportedModelError",
    "from_docplex_mp",
    "from_opt_mapper",
    "read_model",
    "to_docplex_mp",
    "to_docplex_solution",
]

_HOMES = ("exceptions", "problems", "translators", "converters", "sampling", "algorithms")


def __getattr__(name: str) -> object:
    # Qiskit takes a second to import, which `qiskit-mbo --help` must not pay.
    if name in __all__:
        for home in _HOMES:
            module = import_module(f".{home}", __name__)
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
