"""Generated batches with every rule, by value, beside HiGHS under the same limit."""

import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

from common import table, timed
from large import Outcome, _cost, _settle

from qiskit_mbo import HighsOptimizer
from qiskit_mbo.settlement import generate_batch

# The transactions, the limit in seconds, and how many seeds from 0.
CASES = ((128, 10, 3), (2_000, 30, 2), (20_000, 90, 1))
_HEADER = [
    *("Transactions", "Limit", "Seeds", "Priority 1, worst", "Priority 0, mean", "Worst"),
    *("Greedy start", "Local search", "Circuits or windows", "Time", "Memory"),
    *("HiGHS's time", "Its memory"),
]


def targets() -> str:
    """Each class as a share of HiGHS's, and each part's gain as a share of our answer."""
    return table(_HEADER, [_row(*case) for case in CASES])


def night() -> str:
    """400,000 transactions, with the two solvers side by side on one core each. Linux only."""

    def on_core(core: int, solver: str) -> Outcome:
        os.sched_setaffinity(0, {core})
        return _settle(*paths, "--objective", "value", "--time-limit", 600, "--solver", solver)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        paths = generate_batch(400_000, seed=0, rules=True).to_files(folder).values()
        solvers = {"**Defaults**": "quantum", "HiGHS": "highs"}
        outcomes = list(pool.map(on_core, sorted(os.sched_getaffinity(0)), solvers.values()))
    rows = [
        [name, *(f"{_worth(outcome, priority):,.0f}" for priority in "10"), *_cost(outcome)]
        for name, outcome in zip(solvers, outcomes, strict=True)
    ]
    return table(["Solver", "Priority 1", "Priority 0", "Time", "Memory"], rows)


def cluster() -> str:
    """The case of 20,000 with its windows on a local Dask cluster."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as local:
        return table(_HEADER, [_row(20_000, 90, 1, "--scheduler", local.scheduler_address)])


def unlimited() -> str:
    """The time of 128 transactions with no limit, with rules and without."""
    rows = []
    for objective in ("count", "value"):
        plain, ruled = (
            statistics.median(_run(128, seed, rules, objective).seconds for seed in range(5))
            for rules in (False, True)
        )
        rows.append([objective, f"{plain:.1f} s", f"{ruled:.1f} s", f"{ruled / plain:.2f}×"])
    return table(["By", "Plain", "With rules", "Ratio"], rows)


def stress(seeds: int = 2) -> str:
    """The default stress test of 2,000 transactions by value, and its base beside HiGHS in 30 s."""
    rows = []
    for rules, seed in product((False, True), range(seeds)):
        batch = generate_batch(2_000, seed=seed, rules=rules, objective="value")
        result, seconds = timed(partial(batch.stress, seed=0))
        highs, base = batch.solve(HighsOptimizer(time_limit=30)), result.base
        shares = base.gross_rate.value, base.queue_rate.value, base.rate.value, highs.rate.value
        cells = [f"{share:.1%}" for share in (*shares, result.enough)]
        rows.append(["yes" if rules else "no", seed, *cells, f"{seconds:.0f} s"])
    header = [
        "Rules",
        "Seed",
        "Gross",
        "Queue",
        "Annealed",
        "HiGHS",
        "Liquidity to match the queue",
    ]
    return table([*header, "All scenarios"], rows)


def _row(size: int, limit: int, seeds: int, *flags: str) -> list[str]:
    ours, highs = (
        [_run(size, seed, True, "value", "--time-limit", limit, *words) for seed in range(seeds)]
        for words in (flags, ("--solver", "highs"))
    )
    high, low = (
        [
            _worth(one, priority) / _worth(other, priority)
            for one, other in zip(ours, highs, strict=True)
        ]
        for priority in "10"
    )
    start, local = (
        statistics.mean(_gain(one, aid) for one in ours) for aid in ("greedy_start", "local_search")
    )
    shares = min(high), statistics.mean(low), min(low), start, local, abs(1 - start - local)
    costs = [text for runs in (ours, highs) for text in _cost(_median_cost(runs))]
    return [f"{size:,}", f"{limit} s", str(seeds), *(f"{share:.2%}" for share in shares), *costs]


def _run(size: int, seed: int, rules: bool, objective: str, *flags: object) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        paths = generate_batch(size, seed=seed, rules=rules).to_files(folder).values()
        return _settle(*paths, "--objective", objective, *flags)


def _worth(outcome: Outcome, priority: str) -> float:
    return outcome.report["objective_by_priority"][priority]


def _gain(outcome: Outcome, aid: str) -> float:
    return outcome.report["searches"][0]["contributions"][aid]["gain"] / outcome.objective


def _median_cost(runs: list[Outcome]) -> Outcome:
    seconds = statistics.median(run.seconds for run in runs)
    return Outcome({}, seconds, statistics.median(run.megabytes for run in runs))
