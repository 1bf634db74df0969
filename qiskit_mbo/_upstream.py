"""The only place that touches protected names of the packages underneath."""

from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from docplex.mp.model import Model
    from qiskit_ibm_runtime import IBMBackend


def pass_manager_of(solver: Any) -> Any:
    """The pass manager of a ``SamplingVQE`` or ``QAOA`` from either package, or ``None``."""
    transpiler = getattr(solver, "_transpiler", None)
    if transpiler is None:
        return getattr(solver, "pass_manager", None)
    options = solver._transpiler_options
    return SimpleNamespace(run=partial(transpiler.run, **options)) if options else transpiler


def remove_pass_manager(solver: object) -> None:
    """Stop ``solver`` from transpiling: with a layout, it would cost the wrong qubits."""
    for name in ("pass_manager", "_transpiler"):
        if hasattr(solver, name):
            setattr(solver, name, None)


def attach_solution(model: "Model", solution: object, details: object, status: object) -> None:
    """Make ``solution``, or ``None``, the last one of a docplex model, as its own solve does."""
    model._set_solution(solution)
    model._solve_details = details
    model._last_solve_status = status


def instance_of(backend: "IBMBackend") -> str:
    """The instance of IBM's service that runs the jobs of ``backend``."""
    return backend._instance
