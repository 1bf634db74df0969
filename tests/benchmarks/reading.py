"""Reading, auditing and diagnosing large batches, beside one pass of the ``csv`` module.

Each figure comes from a new process, so that the peak of memory is that of the work alone.
"""

import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path

from common import batch_files, table

SIZES = (40_000, 100_000, 200_000, 400_000, 1_000_000)
_NUMBERS = {"amount", "quantity", "balance", "credit_limit", "exchange_factor", "haircut"}


def run(sizes: tuple[int, ...] = SIZES) -> str:
    """``verify`` of generated batches with rules, against what gross settlement settles."""
    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _in_new_process("prepare", folder, size)
            plain = _in_new_process("plain_pass", folder)
            seconds, imports, peak = _in_new_process("verify", folder)
        rows.append(
            [
                f"{size:,}",
                f"{plain:.2f} s",
                f"{seconds:.1f} s",
                f"{seconds / plain:.0f}×",
                f"{seconds / size * 1e6:.0f} µs",
                f"{peak / 1e6:,.0f} MB",
                f"{(peak - imports) / size:,.0f} B",
            ]
        )
    header = ["Transactions", "`csv` pass", "Read, audit, diagnose", "Ratio", "Time a row"]
    return table([*header, "Peak memory", "A row, past the imports"], rows)


def prepare(folder: Path, size: str) -> None:
    from qiskit_mbo.settlement import generate_batch

    batch = generate_batch(int(size), seed=0, rules=True)
    batch.to_files(folder)
    gross = batch._batch.transactions.id[batch.verify([])._gross.whole]
    batch.write_output(batch.verify(gross), folder)


def plain_pass(folder: Path) -> float:
    """The least of three times to split the batch's two files and make their decimals."""
    times = []
    for _ in range(3):
        began = time.process_time()
        for path in batch_files(folder):
            with path.open(newline="") as stream:
                rows = csv.reader(stream)
                numbers = [at for at, name in enumerate(next(rows)) if name in _NUMBERS]
                for row in rows:
                    for at in numbers:
                        if row[at]:
                            Decimal(row[at].replace("unlimited", "inf"))
        times.append(time.process_time() - began)
    return min(times)


def verify(folder: Path) -> list[float]:
    """The seconds up to the printed report, and the bytes at their peak before and after."""
    from qiskit_mbo.settlement import TransactionSettlement

    imports, began = _peak(), time.process_time()
    report = TransactionSettlement.from_files(*batch_files(folder)).verify(folder / "settled.csv")
    assert "Exact audit: passed" in report.to_text()
    return [time.process_time() - began, imports, _peak()]


def _peak() -> int:
    # Linux only. ``getrusage`` would count the memory of the parent process too.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _in_new_process(*words: object):
    command = [sys.executable, __file__, *map(str, words)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])))
