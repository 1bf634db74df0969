"""The result of a run, as an object, as text and as a file."""

import base64
import html
import io
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult, SolutionSample
from qiskit_optimization.algorithms import OptimizationResultStatus as Status
from qiskit_optimization.minimum_eigensolvers import SamplingVQEResult
from qiskit_optimization.problems import Variable

from qiskit_mbo._input_error import check_count
from qiskit_mbo._text import counted, printable
from qiskit_mbo._types import FilePath, Floats
from qiskit_mbo.algorithms.results import storage
from qiskit_mbo.algorithms.results.records import POOL_SIZE, Contribution, HistoryEntry, Strategy
from qiskit_mbo.algorithms.results.storage import Json, from_json
from qiskit_mbo.sampling.devices.job_log import usual_seconds

_SHOWN_VARIABLES = 24
# Every Qiskit 2 reads this version.
_QPY_VERSION = 13


@dataclass(eq=False, repr=False)
class Details:
    """A result's own attributes. Files store them by name: a change here is a new version."""

    num_qubits: int
    sampler: str
    shots_used: int = 0
    jobs_used: int = 0
    qpu_seconds: float = 0.0
    job_ids: list[str] = field(default_factory=list)
    stop_reason: str = "converged"
    found_by: str = ""
    contributions: dict[str, Contribution] = field(default_factory=dict)
    history: list[HistoryEntry] = field(default_factory=list)
    seconds: float = 0.0
    slacks: dict[str, float] = field(default_factory=dict)
    penalties: dict[str, float] = field(default_factory=dict)
    violations: dict[str, float] = field(default_factory=dict)
    angles: Floats = field(default_factory=lambda: np.zeros(0))
    qubit_names: list[str] = field(default_factory=list)
    kept_constraints: list[str] = field(default_factory=list)
    strategy: Strategy | None = None
    assumed_bounds: dict[str, float] = field(default_factory=dict)
    objective_values: list[float] = field(default_factory=list)
    coupling_share: float = 1.0


class MixedBinaryResult(Details, OptimizationResult):
    """What an optimizer of this package found, in the problem's own variables and sense.

    ``x`` is the best feasible point of the whole run. If there was none, it is the least violating
    and ``status`` is ``INFEASIBLE``, which does not prove that no feasible point exists.
    ``samples`` is the distribution of the final circuit, best first. Results are made by ``solve``
    and :meth:`load`.

    Attributes:
        num_qubits: The width of the circuit, or of the widest window.
        sampler: What ran the circuits.
        shots_used: The shots spent, calibration and retries included.
        jobs_used: The jobs submitted, likewise.
        qpu_seconds: The QPU time that the service billed, or else an estimate of what a device
            would have taken. It is 0 on the built-in sampler.
        job_ids: The ids of the jobs. The built-in sampler has none.
        stop_reason: ``converged``, ``maxiter``, ``no_qubits``, ``time_limit``, ``budget``,
            ``interrupted``, ``callback``, ``sampler_failed`` or ``workers_failed``.
        found_by: The key in ``contributions`` of the part that first reached ``x``.
        contributions: What the circuits, and each heuristic that was switched on, added.
        history: An entry for each evaluation.
        seconds: The time taken.
        slacks: The room left at ``x`` in each inequality that can bind, by constraint name.
        penalties: The weight on each constraint that can bind; 0 if presolve left nothing to
            penalize.
        violations: How far ``x`` passes each constraint that it breaks.
        angles: The angles of the final circuit.
        qubit_names: The variable on each qubit. Bit k of an integer ``n`` is ``n@k``.
        kept_constraints: The constraints that the circuit keeps by its construction, or that some
            window's did.
        strategy: Which circuit, heuristics and decomposition ran, and why. Older files give
            ``None``.
        assumed_bounds: For each variable with no bound to derive, the size that it was assumed not
            to pass.
        objective_values: The value of each priority of a model with several objectives, the highest
            first.
        coupling_share: The share of the couplings' weight that QAOA's cost layer kept on a device,
            or else 1.
        min_eigen_solver_result: The solver's result of the last step 3, if any. No file stores it.
    """

    min_eigen_solver_result: SamplingVQEResult | None = None

    def __init__(
        self,
        x: Floats,
        fval: float,
        variables: list[Variable],
        status: Status,
        details: Details,
        make_pool: Callable[[], list[SolutionSample]],
        samples: list[SolutionSample] | None = None,
        make_circuit: Callable[[], QuantumCircuit] | None = None,
    ) -> None:
        OptimizationResult.__init__(self, x, fval, variables, status, samples=samples)
        vars(self).update(vars(details))
        self._make_circuit, self._make_pool = make_circuit, make_pool

    @cached_property
    def circuit(self) -> QuantumCircuit | None:
        """The final circuit with its angles bound and no measurements, if there was one."""
        return self._make_circuit() if self._make_circuit else None

    def pool(self, k: int = POOL_SIZE) -> list[SolutionSample]:
        """The best ``k`` distinct feasible answers that the run met, best first.

        There are at most 100. They differ in a binary or an integer, and each has its own best
        continuous values. Their ``probability`` is 0, as they come from the whole run. With
        local search on, their near neighbors are costed too when this is first called.
        """
        check_count("k", k, 1, required=True)
        return self._pool[:k]

    @cached_property
    def _pool(self) -> list[SolutionSample]:
        if self.status is not Status.SUCCESS or self.x is None or self.fval is None:
            return []
        whole = np.array([each.vartype is not Variable.Type.CONTINUOUS for each in self.variables])
        distinct: dict[bytes, SolutionSample] = {}
        for answer in [SolutionSample(self.x, self.fval, 0.0, self.status), *self._make_pool()]:
            distinct.setdefault((answer.x[whole].round() + 0.0).tobytes(), answer)
        return sorted(distinct.values(), key=lambda each: self._sense * each.fval)[:POOL_SIZE]

    @property
    def _sense(self) -> int:
        return self.variables[0].quadratic_program.objective.sense.value if self.variables else 1

    def __getstate__(self) -> dict[str, object]:
        # These two are worked out from kernels and from the user's functions, which do not pickle.
        built = {"circuit": self.circuit, "_pool": self._pool}
        return vars(self) | built | {"_make_circuit": None, "_make_pool": None}

    def save(self, path: FilePath) -> None:
        """Write the result as a versioned JSON file, in one step."""
        circuit = io.BytesIO()
        if self.circuit is not None:
            qpy.dump(self.circuit, circuit, version=_QPY_VERSION)
        variables = [[v.name, v.vartype.name, v.lowerbound, v.upperbound] for v in self.variables]
        content = {
            "status": self.status.name,
            "objective": self.fval,
            "maximize": self._sense < 0,
            "variables": variables,
            "x": self.x,
            "details": details_of(self),
            "samples": [[s.x, s.fval, s.probability, s.status.name] for s in self.samples],
            "pool": [[s.x, s.fval, s.probability, s.status.name] for s in self._pool],
            "circuit": base64.b64encode(circuit.getvalue()).decode() or None,
        }
        storage.write_document(path, "result", storage.to_json(content))

    @staticmethod
    def load(path: FilePath) -> "MixedBinaryResult":
        """Read what :meth:`save` wrote. A damaged file raises ``InputError``."""
        return storage.read_document(path, "result", _stored_result)

    def _summary(self) -> list[tuple[str, str]]:
        values = list(self.variables_dict.items())
        lines = [("status", self.status.name), ("objective", f"{self.fval:.15g}")]
        if len(values) > _SHOWN_VARIABLES:
            nonzero = [pair for pair in values if pair[1]]
            lines.append((f"{len(nonzero):,} of {len(values):,} not 0", _listed(nonzero)))
        else:
            lines.append(("variables", _listed(values)))
        if self.objective_values:
            lines.append(("objectives", ", ".join(f"{v:.15g}" for v in self.objective_values)))
        if self.violations:
            lines.append(("violations", _listed(list(self.violations.items()))))
        return lines + search_summary(self)

    def __str__(self) -> str:
        return labelled_lines(self._summary())

    def __repr__(self) -> str:
        return (
            f"<MixedBinaryResult: fval={self.fval:.15g}, status={self.status.name}, "
            f"{len(self.variables)} variables, {self.num_qubits} qubits>"
        )

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = (
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._summary()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def details_of(result: MixedBinaryResult) -> Details:
    return Details(**{item.name: vars(result)[item.name] for item in fields(Details)})


def _stored_result(content: Json) -> MixedBinaryResult:
    def samples(key: str) -> list[SolutionSample]:
        rows = from_json(list[tuple[Floats, float, float, str]], content.get(key, []))
        return [SolutionSample(x, fval, share, Status[name]) for x, fval, share, name in rows]

    program = QuadraticProgram()
    for name, kind, lower, upper in content["variables"]:
        program.continuous_var(float(lower), float(upper), name).vartype = Variable.Type[kind]
    if content["maximize"]:
        program.maximize()
    details = from_json(Details, content["details"])
    if "qpu_seconds" not in content["details"] and details.job_ids:  # Version 1 did not count them.
        details.qpu_seconds = usual_seconds(details.jobs_used, details.shots_used)
    circuit = io.BytesIO(base64.b64decode(content["circuit"] or ""))
    return MixedBinaryResult(
        from_json(Floats, content["x"]),
        float(content["objective"]),
        program.variables,
        Status[content["status"]],
        details,
        make_pool=samples("pool").copy,
        samples=samples("samples"),
        make_circuit=content["circuit"] and (lambda: qpy.load(circuit)[0]),
    )


def search_summary(result: MixedBinaryResult) -> list[tuple[str, str]]:
    """What ran, why it stopped, and what each part gained."""
    work = f"{counted(result.num_qubits, 'qubit')}, {result.shots_used:,} shots, {result.sampler}"
    lines = [
        ("sampling", printable(work) if result.num_qubits else "none needed"),
        ("stopped", f"{result.stop_reason} after {result.seconds:.2f} s"),
    ]
    if result.qpu_seconds:
        bill = f"{counted(result.jobs_used, 'job')}, about {result.qpu_seconds:,.0f} QPU seconds"
        lines.insert(1, ("device time", bill))
    if assumed := [(f"|{name}| <", size) for name, size in result.assumed_bounds.items()]:
        lines.append(("assumed", _listed(assumed)))
    if kept := result.kept_constraints:
        more = f" and {len(kept) - _SHOWN_VARIABLES:,} more" if len(kept) > _SHOWN_VARIABLES else ""
        lines.append(("kept rows", printable(", ".join(kept[:_SHOWN_VARIABLES])) + more))
    for name, contribution in result.contributions.items():
        found = "; found the answer" if name == result.found_by and result.num_qubits else ""
        lines.append((name.replace("_", " "), f"{contribution}{found}"))
    return lines


def labelled_lines(lines: list[tuple[str, str]], indent: str = "") -> str:
    """Labels in one column, and their texts wrapped in a second."""
    width = max(len(label) for label, _ in lines) + len(indent) + 2
    return "\n".join(
        textwrap.fill(
            text, 100, initial_indent=(indent + label).ljust(width), subsequent_indent=" " * width
        )
        or indent + label
        for label, text in lines
    )


def status_of(feasible: bool) -> Status:
    return Status.SUCCESS if feasible else Status.INFEASIBLE


def _listed(pairs: list[tuple[str, float]]) -> str:
    shown = [f"{printable(name)}={value:.10g}" for name, value in pairs[:_SHOWN_VARIABLES]]
    return ", ".join(shown + ["…"] * (len(pairs) > _SHOWN_VARIABLES))
