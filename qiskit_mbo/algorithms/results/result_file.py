"""A result as a file."""

import base64
import dataclasses
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    OptimizationResult,
    OptimizationResultStatus,
    SolutionSample,
)

from qiskit_mbo._types import FilePath
from qiskit_mbo.algorithms.results.records import Details
from qiskit_mbo.algorithms.results.storage import (
    Stored,
    from_json,
    read_document,
    to_json,
    write_document,
)
from qiskit_mbo.sampling.devices.job_log import usual_seconds

_KIND = "result"
# Every Qiskit 2 reads this version.
_QPY_VERSION = 13


def save_result(
    result: OptimizationResult,
    circuit: QuantumCircuit | None,
    pool: list[SolutionSample],
    path: FilePath,
) -> None:
    buffer = io.BytesIO()
    if circuit is not None:
        qpy.dump(circuit, buffer, version=_QPY_VERSION)
    content = {
        "status": result.status.name,
        "objective": result.fval,
        "maximize": any(
            v.quadratic_program.objective.sense.value < 0 for v in result.variables[:1]
        ),
        "variables": [
            [v.name, v.vartype.name, v.lowerbound, v.upperbound] for v in result.variables
        ],
        "x": result.x,
        "details": {item.name: getattr(result, item.name) for item in dataclasses.fields(Details)},
        **{
            name: [[s.x, s.fval, s.probability, s.status.name] for s in samples]
            for name, samples in (("samples", result.samples), ("pool", pool))
        },
        "circuit": base64.b64encode(buffer.getvalue()).decode() or None,
    }
    write_document(path, _KIND, to_json(content))


def load_result(path: FilePath, make: Callable[..., Stored]) -> Stored:
    return read_document(path, _KIND, partial(_parse, make))


def _parse(make: Callable[..., Stored], content: Any) -> Stored:
    program = QuadraticProgram()
    for name, kind, lower, upper in content["variables"]:
        variable = program.continuous_var(float(lower), float(upper), name)
        variable.vartype = variable.Type[kind]
    if content["maximize"]:
        program.maximize()
    details = from_json(Details, content["details"])
    if "qpu_seconds" not in content["details"] and details.job_ids:  # Version 1 did not count them.
        seconds = usual_seconds(details.jobs_used, details.shots_used)
        details = dataclasses.replace(details, qpu_seconds=seconds)
    return make(
        x=np.array(content["x"], dtype=float),
        fval=float(content["objective"]),
        variables=program.variables,
        feasible=content["status"] == "SUCCESS",
        details=details,
        samples=_samples(content["samples"]),
        make_pool=partial(first_of, _samples(content.get("pool", []))),
        make_circuit=content["circuit"] and partial(_read_circuit, content["circuit"]),
    )


def _samples(rows: list[tuple[list[float], float, float, str]]) -> list[SolutionSample]:
    return [
        SolutionSample(np.array(x, dtype=float), float(fval), share, OptimizationResultStatus[name])
        for x, fval, share, name in rows
    ]


def first_of(answers: list[SolutionSample], count: int) -> list[SolutionSample]:
    return answers[:count]


def _read_circuit(text: str) -> QuantumCircuit:
    return qpy.load(io.BytesIO(base64.b64decode(text)))[0]
