"""Large batches through the whole command, beside HiGHS given the same time."""

import json
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from common import table

from qiskit_mbo import DecompositionOptimizer
from qiskit_mbo.settlement import generate_batch

GROWTH = (1_000, 10_000, 100_000)
UBIN_OPTIMUM = 4527


@dataclass
class Outcome:
    report: dict
    seconds: float
    megabytes: float

    @property
    def objective(self) -> float:
        return self.report["objective"]


def ubin(instances: Path) -> str:
    """Project Ubin's 5,000 payments in gridlock, by count."""
    files = ("payments_4banks_5000.csv", "balances_4banks_5000.csv")
    outcomes = _both([instances / "batches" / "ubin" / name for name in files], "count")
    rows = (
        [name, f"{outcome.objective / UBIN_OPTIMUM:.2%}", *_cost(outcome)]
        for name, outcome in zip(("**Defaults**", "HiGHS"), outcomes, strict=True)
    )
    return table(["Solver", "Share of the optimum", "Time", "Memory"], rows)


def growth() -> str:
    """Generated batches by count."""
    rows = []
    for size in GROWTH:
        with tempfile.TemporaryDirectory() as folder:
            ours, highs = _both(
                list(generate_batch(size, seed=0).to_files(folder).values()), "count"
            )
        bound = highs.report["searches"][0]["bound"]
        figures = [f"{ours.objective:,}", *_cost(ours), f"{highs.objective:,}", *_cost(highs)]
        rows.append([f"{size:,}", *figures, "none" if bound is None else f"{int(bound + 1e-6):,}"])
    header = ["Transactions", "Settled", "Time", "Memory", "HiGHS settled", "Its time"]
    return table([*header, "Its memory", "Its bound"], rows)


def workers() -> str:
    """Windows per second once the workers are up, in rounds that take turns."""
    program = generate_batch(10_000, seed=0).to_quadratic_program()
    rounds = [[_rate(program, count) for count in (1, 2)] for _ in range(3)]
    rows = [[f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}×"] for one, two in rounds]
    return table(["Windows per second, one worker", "Two workers", "Ratio"], rows)


def _rate(program, count: int) -> float:
    times = []

    def note(entry) -> None:
        times.append(time.perf_counter())
        if entry.evaluation == 300:
            raise StopIteration

    DecompositionOptimizer(workers=count, local_search=False, seed=0, callback=note).solve(program)
    return 200 / (times[-1] - times[-201])


def _both(paths: Sequence[Path], objective: str) -> tuple[Outcome, Outcome]:
    ours = _settle(*paths, "--objective", objective)
    limit = ["--time-limit", f"{ours.seconds:.1f}"]
    return ours, _settle(*paths, "--objective", objective, "--solver", "highs", *limit)


def _settle(*words: object) -> Outcome:
    command = [sys.executable, "-m", "qiskit_mbo", "settle", *map(str, words)]
    with tempfile.TemporaryFile() as output:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen([*command, "--seed", "0", "--json", "--quiet"], stdout=output)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.25)
        seconds = time.perf_counter() - began
        output.seek(0)
        report = json.load(output)
    assert report["status"] == "SUCCESS"
    return Outcome(report, seconds, peak / 1e6)


def _cost(outcome: Outcome) -> list[str]:
    return [f"{outcome.seconds:,.0f} s", f"{outcome.megabytes:,.0f} MB"]
