"""Published models in four classes, beside SCIP and HiGHS at the same time limit.

Run this file with methods and a folder to measure one method at a time: each run is kept in that
folder, and is not repeated.
"""

import argparse
import csv
import io
import json
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext, redirect_stdout
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from statistics import mean, median

from qiskit_mbo import cli

SECONDS = 15
# Every third model of a class was kept out of the tuning. The controls run on those alone.
HELD_OUT = slice(2, None, 3)
CONTROLS = ("Uniform", "No heuristics")


def run(instances: Path) -> str:
    with tempfile.TemporaryDirectory() as kept:
        return compare(instances, list(METHODS), Path(kept))


def compare(instances: Path, methods: list[str], kept: Path) -> str:
    folder = instances / "models" / "public"
    with (folder / "index.csv").open(newline="") as stream:
        models = list(csv.DictReader(stream))
    rows = []
    for kind in dict.fromkeys(model["class"] for model in models):
        own = [model for model in models if model["class"] == kind]
        for method in methods:
            taken = own[HELD_OUT] if method in CONTROLS else own
            traces = [_trace(method, folder / model["file"], kept) for model in taken]
            if traces.count(None) < len(traces):
                figures = _figures(taken, traces, is_control=method in CONTROLS)
                rows.append([kind.replace("_", " "), method, *figures])
    header = ["Class", "Method", "Answered", "Mean gap", "Held out", "Primal integral"]
    # Imported here, as it brings in Qiskit, which each run of ours must pay for itself.
    return import_module("common").table([*header, "First answer"], rows)


def _figures(models, traces, is_control):
    curves = [
        [(seconds, primal_gap(value, model)) for seconds, value in trace or ()]
        for model, trace in zip(models, traces, strict=True)
    ]
    gaps = [curve[-1][1] if curve else 1.0 for curve in curves]
    firsts = [curve[0][0] for curve in curves if curve]
    return [
        f"{len(firsts)} of {len(models)}",
        "" if is_control else f"{mean(gaps):.2%}",
        f"{mean(gaps if is_control else gaps[HELD_OUT]):.2%}",
        f"{mean(map(primal_integral, curves)):.1%}",
        f"{median(firsts):.2f} s" if firsts else "none",
    ]


def primal_gap(value: float, model: dict[str, str]) -> float:
    best = float(model["best"])
    short = value - best if model["sense"] == "min" else best - value
    if short <= 1e-6 * max(1, abs(best)):
        return 0.0
    return min(1.0, short / max(abs(value), abs(best)))


def primal_integral(curve: list[tuple[float, float]]) -> float:
    """The mean gap over the time limit, which is 1 until the first answer."""
    times = [0, *(min(seconds, SECONDS) for seconds, _ in curve), SECONDS]
    gaps = [1.0, *(gap for _, gap in curve)]
    return sum(gap * (times[i + 1] - times[i]) for i, gap in enumerate(gaps)) / SECONDS


def _trace(method: str, path: Path, kept: Path):
    """The time and value of each better answer, or ``None`` if the method refuses the model."""
    record = kept / f"{method}-{path.name}.json"
    if not record.exists():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            record.write_text(json.dumps(pool.submit(METHODS[method], path).result()))
    return json.loads(record.read_text())["trace"]


def _ours(path: Path, flags=(), is_uniform: bool = False):
    """The whole command, whose clock runs while it imports Qiskit and reads the file."""

    def note(entry):
        if entry.best is not None and (not trace or entry.best != trace[-1][1]):
            trace.append((time.perf_counter() - began, entry.best))

    def run_command(arguments):
        from qiskit_mbo.cli import solvers

        solvers.watched = lambda *_, **__: nullcontext(note)
        if is_uniform:
            import_module("rivals").untrained().start()
        return run_plainly(arguments)

    trace, began = [], time.perf_counter()
    run_plainly, cli.run_command = cli.run_command, run_command
    with redirect_stdout(io.StringIO()) as output:
        cli.main(["solve", str(path), f"--time-limit={SECONDS}", "--seed=0", "--json", *flags])
    seconds, answer = time.perf_counter() - began, json.loads(output.getvalue() or "{}")
    is_good = answer.get("status") == "SUCCESS" and seconds <= 1.1 * SECONDS
    return {"trace": [*trace, (seconds, answer["objective"])] if is_good else [], "answer": answer}


def _scip(path: Path):
    import pyscipopt

    def note(model, _):
        trace.append((time.perf_counter() - began, model.getSolObjVal(model.getBestSol())))

    trace, began, model = [], time.perf_counter(), pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParam("limits/time", SECONDS - (time.perf_counter() - began))
    model.attachEventHandlerCallback(note, [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND])
    model.optimize()
    last = [(time.perf_counter() - began, model.getObjVal())] if model.getNSols() else []
    return {"trace": trace + last}


def _highs(path: Path):
    import highspy

    def note(event):
        trace.append((time.perf_counter() - began, event.data_out.objective_function_value))

    trace, began, highs = [], time.perf_counter(), highspy.Highs()
    highs.silent()
    if highs.readModel(str(path)) == highspy.HighsStatus.kError or highs.getHessianNumNz():
        return {"trace": None}
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("time_limit", SECONDS - (time.perf_counter() - began))
    highs.cbMipImprovingSolution.subscribe(note)
    highs.run()
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return {"trace": []}
    return {"trace": [*trace, (time.perf_counter() - began, highs.getObjectiveValue())]}


METHODS = {
    "Defaults": _ours,
    "Uniform": partial(_ours, flags=["--no-warm-start", "--reps=0"], is_uniform=True),
    "No heuristics": partial(_ours, flags=["--no-warm-start", "--no-repair", "--no-local-search"]),
    "SCIP": _scip,
    "HiGHS": _highs,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", type=Path)
    parser.add_argument("kept", type=Path)
    parser.add_argument("methods", nargs="+", choices=METHODS)
    arguments = parser.parse_args()
    print(compare(arguments.instances, arguments.methods, arguments.kept))
