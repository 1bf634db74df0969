"""The only place that touches protected names of the packages underneath."""

from typing import Any


class _Transpiler:
    def __init__(self, transpiler: Any, options: dict[str, Any]) -> None:
        self._transpiler, self._options = transpiler, options

    def run(self, circuits: Any) -> Any:
        return self._transpiler.run(circuits, **self._options)


def pass_manager_of(solver: Any) -> Any:
    """The pass manager of a ``SamplingVQE`` or ``QAOA`` from either package, or ``None``."""
    transpiler = getattr(solver, "_transpiler", None)
    if transpiler is None:
        return getattr(solver, "pass_manager", None)
    options = solver._transpiler_options
    return _Transpiler(transpiler, options) if options else transpiler


def native_data(circuit: Any) -> Any:
    """The object that the documentation of ``qk_circuit_borrow_from_python`` asks for."""
    return circuit._data


def remove_pass_manager(solver: Any) -> None:
    """Stop ``solver`` from transpiling: with a layout, it would cost the wrong qubits."""
    for name in ("pass_manager", "_transpiler"):
        if hasattr(solver, name):
            setattr(solver, name, None)
