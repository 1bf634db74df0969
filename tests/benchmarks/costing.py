"""Samples costed in a second, and whole runs, beside those of release 0.1.0.

This file is also the script that each release runs, so it uses only what both have.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from common import MIXED_KINDS, table, timed

from qiskit_mbo import SlackCyclingOptimizer, read_model

RELEASE = "752cbda"
ROOT = Path(__file__).parents[2]
SECONDS = 3
WHOLE_RUNS = ("cap41.lp", "egout.mps")


def run(instances: Path) -> str:
    with tempfile.TemporaryDirectory() as old, ThreadPoolExecutor(2) as pool:
        subprocess.run(f"git archive {RELEASE} | tar -xC {old}", shell=True, check=True, cwd=ROOT)
        # The rates take one core each, and the whole runs have the machine to themselves.
        rates = list(pool.map(partial(_measured, instances, "rates"), (old, ROOT)))
        runs = [_measured(instances, "runs", source) for source in (old, ROOT)]
    rows = [
        [f"`{kind}`", f"{before:,.0f} a second", f"{now:,.0f} a second", f"{now / before:,.0f}×"]
        for kind, before, now in zip(MIXED_KINDS, *rates, strict=True)
    ] + [
        [
            f"`{Path(name).stem}`, to the end",
            f"{before:.1f} s",
            f"{now:.1f} s",
            f"{before / now:.0f}×",
        ]
        for name, before, now in zip(WHOLE_RUNS, *runs, strict=True)
    ]
    return table(["Model", "Release 0.1.0", "This release", "Speed-up"], rows)


def _measured(instances: Path, what: str, source: Path | str) -> list[float]:
    command = [sys.executable, __file__, what, str(instances / "models")]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def _rate(path: Path) -> float:
    options = {"repair": False, "local_search": False, "restarts": 10**9, "seed": 0}
    result = SlackCyclingOptimizer(time_limit=SECONDS, **options).solve(read_model(path))
    return result.shots_used / result.seconds


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    SlackCyclingOptimizer(maxiter=2).solve(read_model(folder / "egout.mps"))  # Loads the kernels.
    if sys.argv[1] == "rates":
        print([_rate(folder / "families" / f"{kind}_0.lp") for kind in MIXED_KINDS])
    else:
        solve = SlackCyclingOptimizer(seed=0).solve
        print([timed(solve, read_model(folder / name))[1] for name in WHOLE_RUNS])
