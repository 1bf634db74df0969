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
from common import batch_files, optima, table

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


def targets(instances: Path) -> str:
    """The made-up batches of 1,000 and 10,000, and Ubin's."""
    made, ubin = instances / "batches" / "made", instances / "batches" / "ubin"
    cases = [
        (f"`{name}`", objective, batch_files(made / name), float(best))
        for name, objective, best, _ in optima(made)
        if name.startswith(("n1000_", "n10000_"))
    ]
    files = [ubin / "payments_4banks_5000.csv", ubin / "balances_4banks_5000.csv"]
    rows = []
    for label, objective, paths, best in [*cases, ("Ubin 5,000", "count", files, UBIN_OPTIMUM)]:
        ours, highs = _both(paths, objective)
        shares = [f"{outcome.objective / best:.2%}" for outcome in (ours, highs)]
        rows.append([label, objective, shares[0], *_cost(ours), shares[1], _cost(highs)[0]])
    header = ["Batch", "By", "Answer", "Time", "Memory", "HiGHS", "Its time"]
    return table(header, rows)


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
