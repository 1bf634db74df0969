"""Reading, auditing and diagnosing large batches, beside one pass of the ``csv`` module.

Each figure comes from a new process, so that the peak of memory is that of the work alone.
"""

import contextlib
import csv
import io
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZES = (40_000, 400_000)


def run(sizes: tuple[int, ...] = SIZES) -> str:
    """``verify`` of generated batches with rules, against what gross settlement settles."""
    from common import table

    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _in_new_process("prepare", folder, size)
            plain = _in_new_process("plain_pass", folder)
            seconds, peak = _in_new_process("verify", folder)
        times = f"{plain:.2f} s", f"{seconds:.1f} s", f"{seconds / plain:.0f}×"
        rows.append([f"{size:,}", *times, f"{peak / 1e6:,.0f} MB"])
    return table(["Transactions", "`csv` pass", "`verify`", "Ratio", "Peak memory"], rows)


def exports(seeds: range = range(1000, 1100)) -> str:
    """How made-up wide exports are read with no flags and no mapping."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from common import table

    from support.exports import outcome

    with tempfile.TemporaryDirectory() as folder:
        outcomes = [outcome(seed, Path(folder)) for seed in seeds]
    right, wrong = outcomes.count("right"), outcomes.count("misread")
    counts = [len(seeds), right, len(seeds) - right - wrong, wrong]
    return table(["Exports", "Read rightly", "Refused", "Misread"], [counts])


def batch_files(folder: Path) -> list[Path]:
    # The one in ``common`` would import Qiskit, whose start-up is not the command's.
    return [folder / "transactions.csv", folder / "accounts.csv"]


def prepare(folder: Path, size: str) -> None:
    from qiskit_mbo.settlement import generate_batch

    batch = generate_batch(int(size), seed=0, rules=True)
    batch.to_files(folder)
    gross = batch._batch.transactions.id[batch.verify([])._baselines.gross.whole]
    batch.write_output(batch.verify(gross), folder)


def plain_pass(folder: Path) -> float:
    """The least of three times to split the batch's two files into cells."""
    times = []
    for _ in range(3):
        began = time.process_time()
        for path in batch_files(folder):
            with path.open(newline="") as stream:
                for _ in csv.reader(stream):
                    pass
        times.append(time.process_time() - began)
    return min(times)


def verify(folder: Path) -> list[float]:
    """The seconds from the start of Python to the printed report, and the bytes at their peak."""
    from qiskit_mbo.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["verify", *map(str, [*batch_files(folder), folder / "settled.csv"])]) == 0
    return [time.process_time(), _peak()]


def _peak() -> int:
    # Linux only. ``getrusage`` would count the memory of the parent process too.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _in_new_process(*words: object):
    command = [sys.executable, __file__, *map(str, words)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])))
